"""The correlation structures that users choose for the errors within a group."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import ClassVar, Self

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import DataError, ModelError
from mixedrobust.laws.choice import Choice, NotFittedError
from mixedrobust.laws.correlation.processes import Autoregression, Equicorrelated, Markov, Process, levinson
from mixedrobust.laws.terms import Kind, Term

MOST_LAGS = 50
_RAW_LIMIT = 7.0  # a correlation of 0.999998
_MOST_GRID_PER_ROW = 50


@dataclass(frozen=True, repr=False)
class Correlation(Choice, ABC):
    """A structure's `raw` parameters are unconstrained. `gaps` are the steps in time within groups."""

    _serial: ClassVar[bool] = True
    _positive: ClassVar[bool] = False
    _raw: Floats | None = field(default=None, kw_only=True, compare=False)

    def __post_init__(self) -> None:
        time = self._arguments().get("time")
        if time is not None and not isinstance(time, str):
            raise ModelError(f"time must be the name of a column; got a {type(time).__name__}.")

    @property
    def phi(self) -> Floats:
        """The estimated parameters."""
        if self._raw is None:
            raise NotFittedError(f"{self!r} has no estimates. Take them from fit.correlation.")
        return self._phi(self._raw)

    def _holding(self, raw: Floats | None) -> Self:
        return replace(self, _raw=raw)

    def _terms(self, raw: Floats) -> Iterator[Term]:
        kind: Kind = "probability" if self._positive else "correlation" if len(raw) == 1 else "coefficient"
        for number, value in enumerate(self._phi(raw), 1):
            yield Term(f"phi[{number}]", float(value), kind, "structure")

    def _contains(self, other: "Correlation") -> bool:
        """Whether the other structure, on the same times, is a special case of this one."""
        return type(other) is type(self)

    def _phi(self, raw: Floats) -> Floats:
        return np.tanh(raw)

    def _check_gaps(self, gaps: Floats) -> None:
        """Refuse times that the structure cannot describe."""
        return

    @abstractmethod
    def _range(self, gaps: Floats, largest_group: int) -> tuple[Floats, Floats, Floats]:
        """A start and the bounds for `raw`; or an error if the data cannot identify it."""

    @abstractmethod
    def _process(self, time: Floats, starts: Ints) -> Process:
        """The structure on rows sorted by group and time."""

    @abstractmethod
    def _at_lags(self, lags: Floats, raw: Floats) -> Floats:
        """The correlation of two different rows whose times are `lags` ≥ 0 apart."""


@dataclass(frozen=True, repr=False)
class AR(Correlation):
    """Stationary autoregressive errors. `phi` holds the coefficients of the lags.

    Args:
        order: The number of lags.
        time: A column of whole-number times, which may have gaps. Without it, row order is time.
    """

    order: int = 1
    time: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        order: object = self.order
        if isinstance(order, bool) or not isinstance(order, Integral) or not 1 <= self.order <= MOST_LAGS:
            raise ModelError(f"The order of AR must be a whole number from 1 to {MOST_LAGS}; got {order!r}.")

    def _phi(self, raw: Floats) -> Floats:
        return levinson(raw)[0][-1]

    def _contains(self, other: Correlation) -> bool:
        return other.order <= self.order if isinstance(other, AR) else isinstance(other, ContinuousAR)

    def _check_gaps(self, gaps: Floats) -> None:
        broken = np.abs(gaps - np.rint(gaps)) > 1e-8
        broken |= np.rint(gaps) == 0
        if broken.any():
            raise DataError(
                f"AR needs whole-number steps in time, but `{self.time}` has a step of "
                f"{gaps[broken][0]:g}. Number the occasions, or use ContinuousAR({self.time!r})."
            )
        if self.order > 1 and gaps.sum() > _MOST_GRID_PER_ROW * len(gaps) + 1e5:
            raise DataError(
                f"The rows fill less than 1/{_MOST_GRID_PER_ROW} of the steps in `{self.time}`, too few for "
                f"AR({self.order}). Count time in larger units, or use ContinuousAR({self.time!r})."
            )

    def _range(self, gaps: Floats, largest_group: int) -> tuple[Floats, Floats, Floats]:
        if largest_group <= self.order:
            raise ModelError(
                f"AR({self.order}) needs a group with more than {self.order} rows, and the largest has "
                f"{largest_group}. Lower the order."
            )
        step = int(np.gcd.reduce(np.rint(gaps).astype(np.int64)))
        if step > 1 and self.order > 1:
            raise DataError(
                f"Every step in `{self.time}` is a multiple of {step}, so the data cannot identify "
                f"AR({self.order}). Divide the times by {step}, or use ContinuousAR({self.time!r})."
            )
        typical = np.median(gaps)
        limit, start = np.full(self.order, _RAW_LIMIT + np.log(typical) / 2), np.zeros(self.order)
        start[0] = np.arctanh(0.2 ** (1 / typical))
        # Even steps show only φ², so its positive root is reported.
        return start, -limit * (step % 2), limit

    def _process(self, time: Floats, starts: Ints) -> Process:
        return (
            Markov(time, starts, self._at_lags)
            if self.order == 1
            else Autoregression(time, starts, self.order)
        )

    def _at_lags(self, lags: Floats, raw: Floats) -> Floats:
        steps = np.rint(lags).astype(np.int64)
        if self.order == 1:
            return np.tanh(raw[0]) ** steps
        predictors = levinson(raw)[0]
        acf = np.ones(steps.max(initial=0) + 1)
        for lag in range(1, len(acf)):
            memory = min(lag, self.order)
            acf[lag] = predictors[memory, :memory] @ acf[lag - memory : lag][::-1]
        return acf[steps]


@dataclass(frozen=True, repr=False)
class ContinuousAR(Correlation):
    """Errors whose correlation is `phi[0]` to the power of the time between them.

    Args:
        time: A numeric column of times.
    """

    _positive = True
    time: str

    def __post_init__(self) -> None:
        if self.time is None:
            raise ModelError("ContinuousAR needs the name of a column of times.")
        super().__post_init__()

    def _phi(self, raw: Floats) -> Floats:
        return self._at_lags(np.ones(1), raw)

    def _range(self, gaps: Floats, largest_group: int) -> tuple[Floats, Floats, Floats]:
        # raw is the log of the rate of decay, so that the unit of time only shifts it.
        start = np.array([-np.log(np.median(gaps))])
        return start, start - 2 * _RAW_LIMIT, np.array([np.log(25 / gaps.min())])

    def _process(self, time: Floats, starts: Ints) -> Process:
        return Markov(time, starts, self._at_lags)

    def _at_lags(self, lags: Floats, raw: Floats) -> Floats:
        return np.exp(-np.exp(raw[0]) * lags)


@dataclass(frozen=True, repr=False)
class Exchangeable(Correlation):
    """One correlation, `phi[0]`, between any two errors of a group. It may be negative."""

    _serial = False

    def _range(self, gaps: Floats, largest_group: int) -> tuple[Floats, Floats, Floats]:
        lowest = np.arctanh(-(1 - 1e-3) / (largest_group - 1))
        return np.array([0.1]), np.array([lowest]), np.array([_RAW_LIMIT])

    def _process(self, time: Floats, starts: Ints) -> Process:
        return Equicorrelated(time, starts)

    def _at_lags(self, lags: Floats, raw: Floats) -> Floats:
        return np.full(np.shape(lags), np.tanh(raw[0]))


CORRELATIONS: dict[str, type[Correlation]] = {
    kind.__name__: kind for kind in (AR, ContinuousAR, Exchangeable)
}
