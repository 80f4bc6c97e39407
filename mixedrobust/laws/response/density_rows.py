"""The rows' likelihoods for any smooth response law, from its density and that density's derivatives.

Z = E[p(y | η)] is a quadrature of the tilted law, which is the density times the cavity. A few Gauss–Hermite
nodes about a narrow cavity's mean serve most rows. The rest get trapezoid rules about the tilted mode, since
a large count is far sharper than its cavity. Each rule checks itself, and hands on the rows that it fails.
With ℓ = log p, and expectations under the tilted law,

    α = E[ℓ'] = (E η − m) / v        κ = −Cov(η, ℓ') / v = (v − Var η) / v²

The first forms are the accurate ones for a narrow cavity, and the second for a wide one.
"""

from collections.abc import Iterator
from functools import cache, cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from mixedrobust.arrays import Bools, Floats, Ints
from mixedrobust.laws.mixing.interface import normalised
from mixedrobust.laws.response.rows import RowLaw, RowTraits, Tilted, as_column, assembled
from mixedrobust.laws.tolerances import (
    CAVITY_RULES,
    LEAST_CAVITY_VARIANCE,
    MOST_TILTED_MODE_STEPS,
    NARROW_CAVITY,
    TILTED_CELLS_AT_ONCE,
    TILTED_ERROR,
    TILTED_MODE_TOLERANCE,
    TILTED_RULES,
)

_WIDEST = 2.0  # the width of a row whose likelihood has no peak, as a binary one's has not
_STRETCH = 3.0  # nodes are evenly spaced for about this many SDs from the mode, and spread out beyond
_CHECKING_WAVE = 2.2  # its length, in steps


class _Rule(NamedTuple):
    """For the integral of a function that is about as wide as the standard normal density."""

    points: Floats
    log_weights: Floats
    checks: Floats  # functions × nodes. Their means are below 1 in size if the rule is accurate enough


@cache
def _gauss_hermite(count: int) -> _Rule:
    """It errs by the integrand's Hermite coefficient of degree 2·count, which the last ones seen foretell."""
    points, weights = hermite_e.hermegauss(count)
    degrees = np.arange(count - 2, count)
    limits = np.sqrt(special.factorial(degrees)) * TILTED_ERROR ** (degrees / (2 * count))
    checks = hermite_e.hermevander(points, count - 1).T[degrees] / limits[:, None]
    return _Rule(points, np.log(weights) + points**2 / 2, checks)


@cache
def _trapezoid(count: int, reach: float) -> _Rule:
    """It errs by about the square of the integrand's waves of two steps, and by what lies beyond its ends."""
    end = np.arcsinh(reach / _STRETCH)
    t, step = np.linspace(-end, end, count, retstep=True)
    phase = 2 * np.pi / _CHECKING_WAVE * np.arange(count)
    waves = 10 * np.array([np.cos(phase), np.sin(phase)]) / np.sqrt(TILTED_ERROR)
    checks = np.vstack([waves, (np.abs(t) > end - step / 2) / TILTED_ERROR])
    return _Rule(_STRETCH * np.sinh(t), np.log(_STRETCH * step * np.cosh(t)), checks)


class Density(Protocol):
    """The part of a response law that is used here."""

    @property
    def log_concave(self) -> bool: ...

    def log_density(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats: ...

    def derivatives(self, y: Floats, eta: Floats, rows: RowTraits, slopes: bool) -> Tilted: ...

    def working_response(self, y: Floats, rows: RowTraits) -> Floats: ...


class DensityRows(RowLaw):
    """With `nodes`, every row gets one rule of that size about its tilted mode, unchecked."""

    longest_step = 2.0

    def __init__(self, law: Density, y: Floats, traits: RowTraits, slopes: bool, nodes: int | None = None):
        self._law, self._y, self._traits, self._slopes, self._n_nodes = law, y, traits, slopes, nodes
        self.log_concave = law.log_concave

    @cached_property
    def working(self) -> Floats:  # type: ignore[override]
        return self._law.working_response(self._y, self._traits)

    @cached_property
    def scale(self) -> Floats:  # type: ignore[override]
        rows = np.arange(len(self._y))
        curvature = self._slope_and_curvature(rows, self.working, np.full(len(rows), 1e-2))[1]
        return np.maximum(curvature, _WIDEST**-2) ** -0.5

    def log_density(self, rows: Ints, eta: Floats) -> Floats:
        return self._law.log_density(
            as_column(self._y[rows], eta.ndim), eta, self._traits.take(rows, eta.ndim)
        )

    def given(self, rows: Ints, eta: Floats, *, responses: bool = False) -> Tilted:
        y = as_column(self._y[rows], eta.ndim)
        terms = self._law.derivatives(y, eta, self._traits.take(rows, eta.ndim), self._slopes)
        return terms._replace(response=np.broadcast_to(y, eta.shape)) if responses else terms

    def tilted(self, mean: Floats, variance: Floats) -> Tilted:
        return assembled(mean.shape, self._parts(mean, np.maximum(variance, LEAST_CAVITY_VARIANCE)))

    def _parts(self, mean: Floats, variance: Floats) -> Iterator[tuple[Ints, Tilted]]:
        """Some rows at a time, with their terms. A row that a rule fails comes again, by a finer one."""
        pending, centre, width = np.ones(len(mean), bool), mean.copy(), np.sqrt(variance)

        def by_rule(rule: _Rule, chosen: Bools) -> Iterator[tuple[Ints, Tilted]]:
            every, size = np.flatnonzero(chosen), 1 + TILTED_CELLS_AT_ONCE // len(rule.points)
            for first in range(0, len(every), size):
                rows = every[first : first + size]
                terms, pending[rows] = self._summed(
                    rule, rows, mean[rows], variance[rows], centre[rows], width[rows]
                )
                yield rows, terms

        if self._n_nodes is None:
            yield from by_rule(_gauss_hermite(3), variance < NARROW_CAVITY)
            for count, widest in CAVITY_RULES:
                if pending.any():
                    yield from by_rule(_gauss_hermite(count), pending & (variance < widest * self.scale**2))
        if len(rows := np.flatnonzero(pending)):
            centre[rows], width[rows] = self._tilted_mode(rows, mean[rows], variance[rows])
            for count, reach in (
                TILTED_RULES if self._n_nodes is None else [(self._n_nodes, TILTED_RULES[0][1])]
            ):
                yield from by_rule(_trapezoid(count, reach), pending)

    def _summed(
        self, rule: _Rule, rows: Ints, mean: Floats, variance: Floats, centre: Floats, width: Floats
    ) -> tuple[Tilted, Bools]:
        """The terms by a rule at this centre and width, and the rows that it fails. Nodes come first here."""
        y, x = self._y[rows], rule.points
        away = centre - mean + np.multiply.outer(x, width)
        at_nodes = self._law.derivatives(y, mean + away, self._traits.take(rows), self._slopes)
        probability, log_z = normalised(
            at_nodes.log_z + rule.log_weights[:, None] - away * away / (2 * variance)
        )

        def expected(values: Floats) -> Floats:
            return np.einsum("...kr,kr->...r", values, probability)

        first, second = np.array([x, x * x]) @ probability
        pulls = probability * at_nodes.alpha
        alpha, shrinkage = pulls.sum(0), (second - first * first) * width**2 / variance
        narrow = shrinkage > 0.5
        terms = Tilted(
            log_z + 0.5 * np.log(width**2 / (2 * np.pi * variance)),
            np.where(narrow, alpha, (centre - mean + width * first) / variance),
            expected(at_nodes.by_log_scale),
            expected(at_nodes.by_parameters),
            np.ones(len(rows)),
            np.where(narrow, width * (first * alpha - x @ pulls), 1 - shrinkage) / variance,
            y,
        )
        return terms, ~(np.abs(rule.checks @ probability).max(0) < 1)

    def _tilted_mode(self, rows: Ints, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Each tilted law's mode and its width there, by Newton's method with a bound on the step."""
        precision = 1 / variance + self.scale[rows] ** -2
        mode = mean + (self.working[rows] - mean) / (self.scale[rows] ** 2 * precision)
        width, longest, last = precision**-0.5, np.sqrt(variance), np.zeros(len(rows))
        at = np.arange(len(rows))
        for _ in range(MOST_TILTED_MODE_STEPS):
            slope, curvature = self._slope_and_curvature(rows[at], mode[at], 0.1 * np.minimum(width[at], 1))
            width[at] = (np.maximum(curvature, 0) + 1 / variance[at]) ** -0.5
            step = (slope - (mode - mean)[at] / variance[at]) * width[at] ** 2
            longest[at] *= np.where(step * last[at] < 0, 0.5, 1.5)
            last[at] = np.clip(step, -longest[at], longest[at])
            mode[at] += last[at]
            if not len(at := at[np.abs(step) > TILTED_MODE_TOLERANCE * width[at]]):
                break
        return mode, width

    def _slope_and_curvature(self, rows: Ints, eta: Floats, step: Floats) -> tuple[Floats, Floats]:
        """ℓ' and −ℓ'' of the parabola through three values, which is all that placing nodes needs."""
        points = eta + np.multiply.outer([-1, 0, 1], step)
        below, at, above = self._law.log_density(self._y[rows], points, self._traits.take(rows))
        return (above - below) / (2 * step), (2 * at - below - above) / step**2
