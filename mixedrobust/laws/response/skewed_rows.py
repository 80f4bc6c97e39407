"""What the row likelihoods of skewed errors share: their units, and the routes for censored rows."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from mixedrobust.arrays import Bools, Floats, Ints
from mixedrobust.laws.response.rows import Cliffs, RowLaw, Tilted, as_column, assembled
from mixedrobust.laws.response.scale_mixture_rows import nearest_zero
from mixedrobust.laws.tolerances import CLIFF_SHARE


class SkewedRows(RowLaw):
    """Responses lie between `lower` and `upper`. Private methods work in units of σ, on those bounds less η.

    They give the slope in the shape's coordinate at a fixed σ, as the last of `by_parameters`. `width` is
    the errors' width over σ, and `widening` the slope of its log, which turn that into one at a fixed width.
    """

    def __init__(self, lower: Floats, upper: Floats, sigma: Floats, width: float, widening: float) -> None:
        self.lower, self.upper, self.scale = lower, upper, sigma * width
        self._sigma, self._widening = sigma, widening

    def _mark_cliffs(self, place: float, width: float, long_side: float) -> None:
        """Given where the short side ends and how quickly, in units of σ. Censored rows have none."""
        if (width * self._sigma < CLIFF_SHARE * self.scale).all() and (self.lower == self.upper).all():
            self.cliffs = Cliffs(self.lower - place * self._sigma, width * self._sigma, -long_side)

    @abstractmethod
    def _seen(self, x: Floats, variance: Floats) -> Tilted:
        """For responses that were seen at x, with κ. Both arguments are flat."""

    @abstractmethod
    def _between(self, below: Floats, above: Floats, variance: Floats) -> Tilted:
        """The same for censored responses, with E[y] − η."""

    @abstractmethod
    def _seen_at_known(self, x: Floats) -> Tilted:
        """`_seen` without variance or κ, for an array of any shape."""

    def _between_at_known(self, below: Floats, above: Floats, responses: bool) -> Tilted:
        """`_between` likewise. E[y] − η may be left out unless `responses` are wanted."""
        flat = self._between(below.ravel(), above.ravel(), np.zeros(below.size))
        return Tilted._make(x.reshape(*x.shape[:-1], *below.shape) for x in flat)

    def _log_density(self, x: Floats) -> Floats:
        return self._seen_at_known(x).log_z

    @cached_property
    def working(self) -> Floats:  # type: ignore[override]
        return nearest_zero(self.lower, self.upper)

    def tilted(self, mean: Floats, variance: Floats) -> Tilted:
        sigma, seen = self._sigma, self.lower == self.upper
        below, above, variance = (self.lower - mean) / sigma, (self.upper - mean) / sigma, variance / sigma**2
        standard = _by_kind(
            seen,
            below.shape,
            lambda at: self._seen(below[at], variance[at])._replace(response=below[at]),
            lambda at: self._between(below[at], above[at], variance[at]),
        )
        return self._in_units(standard, sigma, seen)._replace(
            kappa=standard.kappa / sigma**2, response=mean + sigma * standard.response
        )

    def given(self, rows: Ints, eta: Floats, *, responses: bool = False) -> Tilted:
        lower, upper, sigma = (as_column(x[rows], eta.ndim) for x in (self.lower, self.upper, self._sigma))
        below, seen = (lower - eta) / sigma, lower == upper

        def censored(at: Ints | slice) -> Tilted:
            terms = self._between_at_known(below[at], (upper[at] - eta[at]) / sigma[at], responses)
            return terms._replace(kappa=None, response=terms.response if responses else None)

        def exact(at: Ints | slice) -> Tilted:
            terms = self._seen_at_known(below[at])
            return terms._replace(kappa=None, response=below[at] if responses else None)

        standard = self._in_units(_by_kind(seen.ravel(), below.shape, exact, censored), sigma, seen)
        return standard._replace(response=eta + sigma * standard.response) if responses else standard

    def log_density(self, rows: Ints, eta: Floats) -> Floats:
        lower, upper, sigma = (as_column(x[rows], eta.ndim) for x in (self.lower, self.upper, self._sigma))
        if not (lower == upper).all():
            return super().log_density(rows, eta)
        return self._log_density((lower - eta) / sigma) - np.log(sigma)

    def _in_units(self, standard: Tilted, sigma: Floats, seen: Bools) -> Tilted:
        if len(standard.by_parameters):
            standard.by_parameters[-1] -= self._widening * standard.by_log_scale
        return standard._replace(log_z=standard.log_z - np.log(sigma) * seen, alpha=standard.alpha / sigma)


def _by_kind(
    seen: Bools,
    shape: tuple[int, ...],
    exact: Callable[[Ints | slice], Tilted],
    censored: Callable[[Ints | slice], Tilted],
) -> Tilted:
    """The terms of all the rows, from one function of those that were seen and another of the rest."""
    if seen.all() or not seen.any():
        return (exact if seen.all() else censored)(slice(None))
    kinds = ((np.flatnonzero(seen), exact), (np.flatnonzero(~seen), censored))
    return assembled(shape, [(rows, terms(rows)) for rows, terms in kinds])


def log_difference(log_high: Floats, log_low: Floats) -> Floats:
    """log(exp(log_high) − exp(log_low))."""
    with np.errstate(divide="ignore"):
        return log_high + np.log(-np.expm1(np.minimum(log_low - log_high, 0)))
