"""The law of what random effects add to each row's η, as a finite one that can be summed over.

A sum of independent shifts has a value for every pair. To keep them few, the values within a bin give way to
the two that have the same first three moments, which is Gauss's rule for that bin. The error of an
expectation then falls with the fourth power of the bins' width.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats, Ints
from mixedrobust.integrators.tolerances import (
    EXPONENTIAL_MEAN_DEPTHS,
    EXPONENTIAL_MEAN_TOLERANCE,
    FORECAST_CELLS_AT_ONCE,
    MOST_NORMAL_SHIFTS,
    NEGLIGIBLE_SHIFT,
)
from mixedrobust.laws.continuous import Continuous
from mixedrobust.laws.distribution import Distribution
from mixedrobust.laws.masses import Discrete
from mixedrobust.laws.mixing.interface import NodeRange

_POINTS, _WEIGHTS = special.roots_sh_legendre(4)
# In units of a law's scale: fine at zero for a skew law's edge, even over the bulk, and wide in the tails.
_PANEL_EDGES = np.unique(np.r_[np.arange(0, 14, 0.5), 2.0 ** np.arange(-12, 31)])
_BINS_IN_A_PANEL = 3
_CUT_OFF = 1e12  # a shape that stands for an infinite one


class Bins(NamedTuple):
    """For each row, their `width` at zero. They widen beyond its `core`, so a few hundred hold any tail.

    All that lies beyond `reach` on one side shares a bin.
    """

    width: Floats
    core: Floats
    reach: float = np.inf

    def take(self, rows: Ints | slice) -> "Bins":
        return Bins(self.width[rows], self.core[rows], self.reach)

    def numbers(self, values: Floats) -> Ints:
        core, values = self.core[:, None], np.clip(values, -self.reach, self.reach)
        return np.rint(np.arcsinh(np.arcsinh(values / core)) * core / self.width[:, None]).astype(np.intp)


@dataclass(frozen=True, eq=False)
class Shifts:
    """Both arrays are rows × values, and each row's probabilities add up to 1."""

    values: Floats
    probability: Floats

    @classmethod
    def normal(cls, variance: Floats, bins: Bins) -> "Shifts":
        """By the trapezoid rule, which reaches far enough for the mean of exp(2 × shift)."""
        sd = np.sqrt(variance)
        if not sd.any():
            return cls(np.zeros((len(sd), 1)), np.ones((len(sd), 1)))
        reach, density = 7 + 2 * min(sd.max(), 6), max(1.4, (sd / bins.width).max() / 2)
        x = np.linspace(-reach, reach, 2 * int(min(reach * density + 1, MOST_NORMAL_SHIFTS / 2)) + 1)
        weights = np.exp(-x * x / 2)
        return cls(sd[:, None] * x, np.broadcast_to(weights / weights.sum(), (len(sd), len(x))))

    @classmethod
    def of(cls, law: Distribution, Z: Floats, bins: Bins) -> "Shifts":
        """Of z'b."""
        if isinstance(law, Discrete):
            return cls(Z @ law.points.T, np.broadcast_to(law.weights, (len(Z), law.n_masses)))
        assert isinstance(law, Continuous)
        skew, spread = _skew_and_spread(law, Z)
        scale = np.hypot(skew, spread)
        x, volume = _standard_nodes(scale, bins)
        shapes, which = np.unique(
            np.round(skew / np.maximum(spread, scale / _CUT_OFF + 1e-300), 9), return_inverse=True
        )
        cells, skewed = np.tile(x, len(shapes)), bool(shapes.any())
        with np.errstate(all="ignore"):  # in unused moments, beyond a cut-off law's edge
            log_density = law.mixing.kernel(np.ones(1), skewed=skewed)(
                np.zeros(len(cells), np.intp), cells**2, cells * shapes.repeat(len(x)) if skewed else None
            ).log_density
        weights = np.nan_to_num(np.exp(log_density)).reshape(len(shapes), -1) * volume
        weights[(np.abs(shapes[:, None]) > _CUT_OFF / 2) & (shapes[:, None] * x < 0)] = 0
        weights /= weights.sum(1, keepdims=True)
        return cls((Z @ law.location)[:, None] + scale[:, None] * x, weights[which]).condensed(bins)

    def take(self, rows: Ints | slice) -> "Shifts":
        return Shifts(self.values[rows], self.probability[rows])

    def plus(self, other: "Shifts", bins: Bins) -> "Shifts":
        """The law of the sum of independent shifts."""
        pairs, pieces = self.values.shape[1] * other.values.shape[1], []
        size = max(1, FORECAST_CELLS_AT_ONCE // pairs)
        for rows in (slice(first, first + size) for first in range(0, len(self.values), size)):
            values = self.values[rows, :, None] + other.values[rows, None]
            probability = self.probability[rows, :, None] * other.probability[rows, None]
            piece = Shifts(values.reshape(-1, pairs), probability.reshape(-1, pairs))
            pieces.append(piece.condensed(bins.take(rows)))
        width = max(piece.values.shape[1] for piece in pieces)

        def stacked(arrays: list[Floats]) -> Floats:
            return np.vstack([np.pad(x, ((0, 0), (0, width - x.shape[1]))) for x in arrays])

        return Shifts(stacked([p.values for p in pieces]), stacked([p.probability for p in pieces]))

    def condensed(self, bins: Bins) -> "Shifts":
        """The same laws with two values in each bin. A value without any probability is zero."""
        kept = self.probability > NEGLIGIBLE_SHIFT
        numbers = bins.numbers(np.where(kept, self.values, 0))
        numbers -= numbers.min()
        shape = len(numbers), int(numbers.max()) + 1
        cells = (numbers + shape[1] * np.arange(shape[0])[:, None])[kept]
        values, probability = self.values[kept], self.probability[kept]
        total = np.bincount(cells, probability, shape[0] * shape[1])
        share = probability / total[cells]
        mean = np.bincount(cells, share * values, len(total))
        away = values - mean[cells]
        variance, third = (
            np.bincount(cells, share * power, len(total)) for power in (away**2, away**2 * away)
        )
        lean = third / (2 * variance + 1e-300)
        half_gap = np.sqrt(variance + lean**2)
        tilt = lean / (half_gap + 1e-300)
        values, probability = (
            np.hstack([low.reshape(shape), high.reshape(shape)])
            for low, high in (
                (mean + lean - half_gap, mean + lean + half_gap),
                (total * (1 + tilt) / 2, total * (1 - tilt) / 2),
            )
        )
        used = probability.any(axis=0)
        return Shifts(values[:, used], probability[:, used])

    def mean_of(self, terms: Floats) -> Floats:
        """The expectation of a function with these values, rows × values."""
        return np.einsum("rk,rk->r", self.probability, np.where(self.probability > 0, terms, 0))


def total_shifts(
    laws: Sequence[Distribution], loads: Sequence[Floats], variance: Floats, bins: Bins, *others: Shifts
) -> Shifts:
    """Of the sum of each factor's z'b, a normal variable and any `others`. `loads` has each factor's Z."""
    parts, centre = list(others), np.zeros(len(variance))
    for law, Z in zip(laws, loads, strict=True):
        if isinstance(law, Continuous) and law.mixing.normal and not law.skew.any():
            centre, variance = centre + Z @ law.location, variance + _skew_and_spread(law, Z)[1] ** 2
        elif Z.any():
            parts.append(Shifts.of(law, Z, bins))
    if variance.any() or centre.any() or not parts:
        normal = Shifts.normal(variance, bins)
        parts.append(Shifts(normal.values + centre[:, None], normal.probability))
    return reduce(lambda total, part: total.plus(part, bins), parts)


def log_mean_exp(law: Distribution, Z: Floats) -> Floats:
    """log E[exp z'b] for each row. It is infinite where the upper tail of z'b is too heavy."""
    if isinstance(law, Discrete):
        return special.logsumexp(Z @ law.points.T, axis=1, b=law.weights)
    assert isinstance(law, Continuous)
    skew, spread = _skew_and_spread(law, Z)

    def summed(depth: float) -> Floats:
        nodes = law.mixing.nodes(NodeRange(0.0, 1.0, 0.0, 0.0), depth)
        over_w = np.exp(-nodes.log_w)
        with np.errstate(over="ignore"):
            given_w = spread**2 * over_w / 2 + np.log(special.erfcx(-skew * np.sqrt(over_w / 2)))
        return np.logaddexp.reduce(nodes.log_weight + given_w, axis=0)

    # Where a tail is lighter than any power, a sum that grows with its reach shows that it is too heavy.
    near, far = map(summed, EXPONENTIAL_MEAN_DEPTHS)
    with np.errstate(invalid="ignore"):
        endless = ~(np.abs(far - near) < EXPONENTIAL_MEAN_TOLERANCE)
    endless |= np.isfinite(law.mixing.tail_index) & ((spread > 0) | (skew > 0))
    return np.where(endless, np.inf, Z @ law.location + far)


def tail_index(law: Distribution, Z: Floats) -> Floats:
    """For each row, the order below which z'b has moments."""
    if not isinstance(law, Continuous):
        return np.full(len(Z), np.inf)
    return np.where(np.hypot(*_skew_and_spread(law, Z)) > 0, law.mixing.tail_index, np.inf)


def effects_at(law: Distribution, uniform: Floats) -> Floats:
    """Effects with this law, from points × (q + 2) that are uniform in the unit cube."""
    if isinstance(law, Discrete):
        return law.points[np.searchsorted(np.cumsum(law.weights)[:-1], uniform[:, 0])]
    assert isinstance(law, Continuous)
    weights, w = law.mixing.atoms()
    w = w[np.searchsorted(np.cumsum(weights)[:-1], uniform[:, -1])]
    skewed = np.outer(special.ndtri((1 + uniform[:, -2]) / 2), law.skew)
    return law.location + (skewed + special.ndtri(uniform[:, :-2]) @ law.root.T) / np.sqrt(w)[:, None]


def _skew_and_spread(law: Continuous, Z: Floats) -> tuple[Floats, Floats]:
    """The a and c in z'b = z'μ + (a|T| + cN) / √W."""
    return Z @ law.skew, np.linalg.norm(Z @ law.root, axis=1)


def _standard_nodes(scale: Floats, bins: Bins) -> tuple[Floats, Floats]:
    """Gauss and Legendre's nodes and weights over the line, fine enough for each row's scale."""
    edges = _PANEL_EDGES
    if scale.any():
        row = np.argmax(scale / bins.width)
        places = np.arange(0, 2, _BINS_IN_A_PANEL * bins.width[row] / bins.core[row])
        of_bins = np.sinh(np.sinh(places)) * bins.core[row] / scale[row]
        edges = np.union1d(edges, of_bins[of_bins < min(edges[-1], bins.reach / scale[scale > 0].min())])
    widths = np.diff(edges)[:, None]
    x, volume = (edges[:-1, None] + widths * _POINTS).ravel(), (widths * _WEIGHTS).ravel()
    return np.r_[-x, x], np.r_[volume, volume]
