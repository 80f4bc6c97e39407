"""The rows' likelihoods for any smooth response law, from its density and that density's derivatives.

Z = E[p(y | η)] is a quadrature about the mode of the tilted law, which is the density times the cavity: a
large count is far sharper than its cavity. With ℓ = log p, and expectations under the tilted law,

    α = E[ℓ']        κ = −Cov(η, ℓ') / v = (v − Var η) / v²

The first form of κ is the accurate one for a narrow cavity, and the second for a wide one.
"""

from functools import cached_property
from typing import Protocol

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.laws.mixing.interface import normalised
from mixedrobust.laws.response.rows import RowLaw, RowTraits, Tilted, as_column, assembled
from mixedrobust.laws.tolerances import (
    LEAST_CAVITY_VARIANCE,
    MOST_TILTED_MODE_STEPS,
    ROW_CELLS_AT_ONCE,
    TILTED_MODE_TOLERANCE,
    TILTED_NODES,
    TILTED_REACH,
)

_WIDEST = 2.0  # the width of a row whose likelihood has no peak, as a binary one's has not
_STRETCH = 3.0  # nodes are evenly spaced for about this many SDs from the mode, and spread out beyond


class Density(Protocol):
    """The part of a response law that is used here."""

    @property
    def log_concave(self) -> bool: ...

    def log_density(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats: ...

    def derivatives(self, y: Floats, eta: Floats, rows: RowTraits, slopes: bool) -> Tilted: ...

    def working_response(self, y: Floats, rows: RowTraits) -> Floats: ...


class DensityRows(RowLaw):
    longest_step = 2.0

    def __init__(self, law: Density, y: Floats, traits: RowTraits, slopes: bool, nodes: int = TILTED_NODES):
        self._law, self._y, self._traits, self._slopes, self._n_nodes = law, y, traits, slopes, nodes
        self.working, self.log_concave = law.working_response(y, traits), law.log_concave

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
        variance = np.maximum(variance, LEAST_CAVITY_VARIANCE * self.scale**2)
        batches = np.array_split(np.arange(len(mean)), 1 + len(mean) * self._n_nodes // ROW_CELLS_AT_ONCE)
        return assembled(
            mean.shape, ((at, self._by_quadrature(at, mean[at], variance[at])) for at in batches)
        )

    def _by_quadrature(self, rows: Ints, mean: Floats, variance: Floats) -> Tilted:
        mode, width = self._tilted_mode(rows, mean, variance)
        end = np.arcsinh(TILTED_REACH / _STRETCH)
        t, step = np.linspace(-end, end, self._n_nodes, retstep=True)
        away = (mode - mean)[:, None] + width[:, None] * (_STRETCH * np.sinh(t))
        at_nodes = self.given(rows, mean[:, None] + away)
        log_terms = at_nodes.log_z - away**2 / (2 * variance[:, None]) + np.log(_STRETCH * step * np.cosh(t))
        probability, log_z = normalised(log_terms, 1)

        def expected(values: Floats) -> Floats:
            return np.einsum("...rk,rk->...r", values, probability)

        away -= expected(away)[:, None]
        shrinkage = expected(away * away) / variance
        kappa = np.where(shrinkage < 0.5, 1 - shrinkage, -expected(away * at_nodes.alpha)) / variance
        return Tilted(
            log_z + np.log(width) - 0.5 * np.log(2 * np.pi * variance),
            expected(at_nodes.alpha),
            expected(at_nodes.by_log_scale),
            expected(at_nodes.by_parameters),
            np.ones(len(rows)),
            kappa,
            self._y[rows],
        )

    def _tilted_mode(self, rows: Ints, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Each tilted law's mode and its width there, by Newton's method with a bound on the step."""
        precision = 1 / variance + self.scale[rows] ** -2
        mode, width = (
            mean + (self.working[rows] - mean) / (self.scale[rows] ** 2 * precision),
            precision**-0.5,
        )
        longest, last = np.sqrt(variance), np.zeros(len(rows))
        for _ in range(MOST_TILTED_MODE_STEPS):
            slope, curvature = self._slope_and_curvature(rows, mode, 0.1 * width)
            width = (np.maximum(curvature, 0) + 1 / variance) ** -0.5
            step = (slope - (mode - mean) / variance) * width**2
            longest = longest * np.where(step * last < 0, 0.5, 1.5)
            last = np.clip(step, -longest, longest)
            mode = mode + last
            if not (np.abs(step) > TILTED_MODE_TOLERANCE * width).any():
                break
        return mode, width

    def _slope_and_curvature(self, rows: Ints, eta: Floats, step: Floats) -> tuple[Floats, Floats]:
        """ℓ' and −ℓ'' of the parabola through three values, which is all that placing nodes needs."""
        below, at, above = self.log_density(rows, eta[:, None] + step[:, None] * [-1, 0, 1]).T
        return (above - below) / (2 * step), (2 * at - below - above) / step**2
