"""The values that a response may take, and integrals or sums of a density over them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import ClassVar

import numpy as np
from scipy import special

from mixedrobust.arrays import Bools, Floats
from mixedrobust.laws.response.rows import RowTraits
from mixedrobust.laws.tolerances import LATTICE_POINTS_AT_ONCE, MOST_LATTICE_POINTS, NEGLIGIBLE_LATTICE_TAIL

# It takes values of y with the rows along the first axes and points along a last one.
LogDensity = Callable[[Floats], Floats]

# Points ever farther to one side, from 1e-9 to 150, with the trapezoid rule's weights in their logarithm.
_LOG_STEP = 0.1
_AWAY = np.exp(np.arange(-21, 5, _LOG_STEP))


class Reading(Enum):
    """How a formula's left side becomes y."""

    MEASUREMENT = "measurement"  # a mean plus an error, which may be censored
    NUMBER = "number"
    EVENTS = "events"  # y is their share of the trials, which are the row's weight
    RANK = "rank"  # of a category, from 1


@dataclass(frozen=True)
class Support(ABC):
    description: str  # it completes "The response must be ..."
    low: float
    high: float
    reading: Reading

    discrete: ClassVar[bool]  # a law on it has probabilities, and not a density

    @abstractmethod
    def allows(self, y: Floats) -> Bools: ...

    @abstractmethod
    def step(self, rows: RowTraits) -> Floats | float:
        """The gap between neighbouring values; zero on an interval."""

    @abstractmethod
    def expectation(
        self, log_density: LogDensity, function: LogDensity, centre: Floats, rows: RowTraits
    ) -> Floats:
        """E[function(y)] for each row, whose law must have its mass about `centre`."""

    @abstractmethod
    def cdf(self, log_density: LogDensity, y: Floats, centre: Floats, rows: RowTraits) -> Floats:
        """P(Y ≤ y)."""


@dataclass(frozen=True)
class Interval(Support):
    """An open interval, with a map onto the whole line."""

    to_line: Callable[[Floats], Floats]
    from_line: Callable[[Floats], Floats]
    log_slope: Callable[[Floats], Floats]  # of `from_line`

    discrete = False

    def allows(self, y: Floats) -> Bools:
        return (self.low < y) & (y < self.high)

    def step(self, rows: RowTraits) -> float:
        return 0.0

    def expectation(
        self, log_density: LogDensity, function: LogDensity, centre: Floats, rows: RowTraits
    ) -> Floats:
        left, right = (self._to_one_side(log_density, function, centre, np.array(side)) for side in (-1, 1))
        return left + right

    def cdf(self, log_density: LogDensity, y: Floats, centre: Floats, rows: RowTraits) -> Floats:
        """The integral runs away from `centre`, so that it never has to find a far, thin peak."""
        side = np.where(y < centre, -1.0, 1.0)
        tail = self._to_one_side(log_density, np.ones_like, y, side)
        return np.where(side < 0, tail, 1 - tail)

    def _to_one_side(
        self, log_density: LogDensity, function: LogDensity, start: Floats, side: Floats
    ) -> Floats:
        line = self.to_line(start)[..., None] + side[..., None] * _AWAY
        with np.errstate(all="ignore"):
            y = self.from_line(line)
            terms = np.exp(log_density(y) + self.log_slope(line)) * function(y)
        return np.where(self.allows(y), np.nan_to_num(terms), 0) @ _AWAY * _LOG_STEP


@dataclass(frozen=True)
class Lattice(Support):
    """Whole numbers from `low` on, or whole numbers of events as shares of their trials."""

    discrete = True

    def allows(self, y: Floats) -> Bools:
        return (self.low <= y) & (y <= self.high) & ((y == np.round(y)) | (self.reading is Reading.EVENTS))

    def step(self, rows: RowTraits) -> Floats | float:
        return 1 / rows.trials if self.reading is Reading.EVENTS else 1.0

    def floor(self, y: Floats, rows: RowTraits) -> Floats:
        """The count, rank or number of events that is no greater than y, although a share is rounded."""
        return np.floor(y / self.step(rows) + 1e-6)

    def expectation(
        self, log_density: LogDensity, function: LogDensity, centre: Floats, rows: RowTraits
    ) -> Floats:
        return self._sum(log_density, function, np.full(centre.shape, self.high), rows)

    def cdf(self, log_density: LogDensity, y: Floats, centre: Floats, rows: RowTraits) -> Floats:
        return np.minimum(self._sum(log_density, np.ones_like, np.minimum(y, self.high), rows), 1)

    def _sum(self, log_density: LogDensity, function: LogDensity, last: Floats, rows: RowTraits) -> Floats:
        """Up to each row's `last` value, or until nothing is left of its law. NaN if that is too far."""
        last, step = self.floor(last, rows), np.asarray(self.step(rows))[..., None]
        total, mass = np.zeros(last.shape), np.zeros(last.shape)
        for first in range(int(self.low), MOST_LATTICE_POINTS, LATTICE_POINTS_AT_ONCE):
            if not ((first <= last) & (mass < 1 - NEGLIGIBLE_LATTICE_TAIL)).any():
                return total
            points = first + np.arange(LATTICE_POINTS_AT_ONCE, dtype=float)
            with np.errstate(all="ignore"):
                chances = np.where(points <= last[..., None], np.exp(log_density(points * step)), 0)
            total, mass = total + (chances * function(points * step)).sum(-1), mass + chances.sum(-1)
        return np.where((last < MOST_LATTICE_POINTS) | (mass >= 1 - NEGLIGIBLE_LATTICE_TAIL), total, np.nan)


def _log_cosh(x: Floats) -> Floats:
    return np.log(np.cosh(x))


def _log_logistic_density(x: Floats) -> Floats:
    return special.log_expit(x) + special.log_expit(-x)


REAL = Interval("a number", -np.inf, np.inf, Reading.NUMBER, np.arcsinh, np.sinh, _log_cosh)
POSITIVE = Interval("above zero", 0.0, np.inf, Reading.NUMBER, np.log, np.exp, np.asarray)
PROPORTIONS = Interval(
    "strictly between 0 and 1", 0.0, 1.0, Reading.NUMBER, special.logit, special.expit, _log_logistic_density
)
COUNTS = Lattice("a whole number, 0 or more", 0.0, np.inf, Reading.NUMBER)
SHARES = Lattice("between 0 and 1", 0.0, 1.0, Reading.EVENTS)
RANKS = Lattice("a category", 1.0, np.inf, Reading.RANK)
