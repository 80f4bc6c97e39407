"""Quicker routes to a binary row's Z = E F(±η), for the links that are symmetric about zero.

With the probit link Z = Φ(±m / √(1 + v)). With the logit link the chance p is bounded and smooth, so the
cavity's variance alone says how many Gauss–Hermite nodes it takes, and p' = p(1 − p) gives the slopes.
"""

from collections.abc import Iterator
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import hermite_e

from mixedrobust.arrays import Floats, Ints
from mixedrobust.laws.mixing.interface import normal_cdf
from mixedrobust.laws.response.density_rows import DensityRows
from mixedrobust.laws.response.rows import Tilted, assembled
from mixedrobust.laws.tolerances import FARTHEST_EXPONENT, LOGIT_RULES, TILTED_CELLS_AT_ONCE


class _BinaryRows(DensityRows):
    @cached_property
    def scale(self) -> Floats:  # type: ignore[override]
        """It is the same for every row."""
        first = DensityRows(self._law, self._y[:1], self._traits.take(slice(1)), False)
        return first.scale.repeat(len(self._y))


class ProbitRows(_BinaryRows):
    def tilted(self, mean: Floats, variance: Floats) -> Tilted:
        slope = (2 * self._y - 1) / np.sqrt(1 + variance)
        log_z, mills = normal_cdf(z := slope * mean)
        return _terms(self._y, log_z, slope * mills, slope**2 * mills * (z + mills))


class LogitRows(_BinaryRows):
    def tilted(self, mean: Floats, variance: Floats) -> Tilted:
        return assembled(mean.shape, self._by_variance(mean, np.maximum(variance, 0)))

    def _by_variance(self, mean: Floats, variance: Floats) -> Iterator[tuple[Ints, Tilted]]:
        rule = np.searchsorted([widest for _, widest in LOGIT_RULES], variance)
        rule[np.abs(mean) > FARTHEST_EXPONENT] = len(LOGIT_RULES)
        for number in np.flatnonzero(np.bincount(rule)[: len(LOGIT_RULES)]):
            every, count = np.flatnonzero(rule == number), LOGIT_RULES[number][0]
            for rows in np.array_split(every, 1 + len(every) * count // (2 * TILTED_CELLS_AT_ONCE)):
                yield rows, _logistic_normal(self._y[rows], mean[rows], variance[rows], count)
        if len(rows := np.flatnonzero(rule == len(LOGIT_RULES))):
            general = DensityRows(self._law, self._y[rows], self._traits.take(rows), self._slopes)
            yield rows, general.tilted(mean[rows], variance[rows])


BINARY_ROWS = {"logit": LogitRows, "probit": ProbitRows}  # by the link's name


def _logistic_normal(y: Floats, mean: Floats, variance: Floats, count: int) -> Tilted:
    (points, weights), sign = _normal_nodes(count), 2 * y - 1
    odds = points @ np.array([-sign * mean, np.sqrt(variance)])  # against the response; first as their log
    np.exp(odds, out=odds)
    chance = odds + 1
    np.reciprocal(chance, out=chance)
    slope = np.multiply(odds, chance, out=odds)
    slope *= chance
    z, first = weights @ chance, weights @ slope
    slope *= chance
    alpha = first / z
    return _terms(y, np.log(z), sign * alpha, alpha * alpha - alpha + 2 * (weights @ slope) / z)


@cache
def _normal_nodes(count: int) -> tuple[Floats, Floats]:
    """Nodes × (1, the point), and the weights."""
    points, weights = hermite_e.hermegauss(count)
    return np.column_stack([np.ones(count), points]), weights / weights.sum()


def _terms(y: Floats, log_z: Floats, alpha: Floats, kappa: Floats) -> Tilted:
    return Tilted(log_z, alpha, np.zeros(len(y)), np.empty((0, len(y))), np.ones(len(y)), kappa, y)
