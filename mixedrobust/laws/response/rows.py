"""What an integrator asks of a response law: each row's likelihood as a function of its η.

Quadrature needs the log density and its derivatives at given η. Expectation propagation needs
Z = E[p(y | η)] for η ~ N(m, v), and its derivatives.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mixedrobust.arrays import Bools, Floats, Ints


class RowTraits(NamedTuple):
    """All but η that sets each row's law."""

    log_dispersion: Floats  # zeros for a law that has none
    weights: Floats | None = None
    zero_logit: Floats | None = None  # of the chance of an extra zero

    @property
    def trials(self) -> Any:
        """For a law of events, whose weights they are."""
        return 1.0 if self.weights is None else self.weights

    def take(self, rows: Any, ndim: int = 1) -> "RowTraits":
        """Those of some rows, shaped to broadcast against arrays of `ndim` axes with the rows first."""
        return RowTraits._make(x if x is None else as_column(x[rows], ndim) for x in self)


class OpenSides(NamedTuple):
    """For each row, whether its likelihood never falls as η goes down, and as it goes up."""

    below: Bools
    above: Bools
    category: Ints | None = None  # from 0, if thresholds that are estimated close the other sides
    n_categories: int = 0


def as_column(values: Floats, ndim: int) -> Floats:
    """The rows' values, with axes of length one added up to `ndim`."""
    return values.reshape(*values.shape, *[1] * (ndim - values.ndim))


class Tilted(NamedTuple):
    """For each row, or for each of its values of η. At a known η, Z is the density itself."""

    log_z: Floats
    alpha: Floats  # ∂ log Z / ∂m
    by_log_scale: Floats  # ∂ log Z / ∂ log dispersion
    by_parameters: Floats  # with the law's coordinates along a first axis, if they were asked for
    weight: Floats  # how much the row counts, where an ordinary one has 1
    kappa: Any = None  # −∂² log Z / ∂m²
    response: Any = None  # E[y | data]


def at_known_eta(log_density: Floats, by_eta: Floats, by_log_dispersion: Floats | None = None) -> Tilted:
    """The terms of a law that discounts no row, and has no parameter but a dispersion, if that."""
    shape = log_density.shape
    by_log_scale = np.broadcast_to(0.0, shape) if by_log_dispersion is None else by_log_dispersion
    return Tilted(log_density, by_eta, by_log_scale, np.empty((0, *shape)), np.broadcast_to(1.0, shape))


def assembled(shape: tuple[int, ...], parts: Iterable[tuple[Any, Tilted]]) -> Tilted:
    """The terms of all the rows, from those of some at a time. Each part comes with its rows."""
    whole: list[Any] = []
    for rows, part in parts:
        whole = whole or [x if x is None else np.empty(x.shape[: x.ndim - len(shape)] + shape) for x in part]
        for field, values in zip(whole, part, strict=True):
            if field is not None:
                field[(slice(None),) * (field.ndim - len(shape)) + (rows,)] = values
    return Tilted(*whole)


class Cliffs(NamedTuple):
    """Where each row's likelihood falls away steeply, and over what width. Both are in η."""

    eta: Floats
    width: Floats
    inwards: float  # the sign of a step in η from there to where it is high


class RowLaw(ABC):
    """The likelihoods of all the rows of a sample, at known parameters."""

    scale: Floats  # the width in η of each row's likelihood
    working: Floats  # an η that suits each row's response
    log_concave: bool  # whether every row's log-likelihood is concave in η
    cliffs: Cliffs | None = None
    longest_step: float = np.inf  # in η, for Newton's method

    @abstractmethod
    def tilted(self, mean: Floats, variance: Floats) -> Tilted:
        """Log Z and its derivatives for every row, against η ~ N(mean, variance)."""

    @abstractmethod
    def given(self, rows: Ints, eta: Floats, *, responses: bool = False) -> Tilted:
        """The same without κ, for some rows at known values of η, which lie along further axes."""

    def log_density(self, rows: Ints, eta: Floats) -> Floats:
        """`log_z` of `given` alone, which may be quicker."""
        return self.given(rows, eta).log_z
