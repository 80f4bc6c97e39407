"""Grids for errors whose law is all but cut off on one side, with one or two effects.

Each row then bounds the effects by a line, and the integrand falls off a cliff at the nearest. A rule that
knows nothing of that needs thousands of nodes. Here each stretch of the boundary is a piece: its nodes crowd
about the cliff, and follow Gauss–Legendre's rule along it. Cliffs move with θ, so a grid serves only one θ.

In the coordinates of a group's normal approximation, v points inwards and t across. A row's cliff is the
line v = height + slope · t.
"""

from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats, Ints, expand, in_batches
from mixedrobust.integrators.quadrature.grid import Accuracy, Grid
from mixedrobust.integrators.quadrature.integrand import Batch, Integrand
from mixedrobust.integrators.quadrature.peaks import normal_approximation
from mixedrobust.integrators.quadrature.rules import CLIFF_RULES, cliff_level, cliff_rule
from mixedrobust.integrators.stacks import applied, flipped, log_diagonal
from mixedrobust.integrators.tolerances import (
    BEYOND_CLIFF_RULE,
    FARTHEST_CLIFF,
    MOST_CLIFF_CROSSINGS,
    NEAR_CLIFF,
    NEGLIGIBLE_PIECE,
    QUADRATURE_CELLS_AT_ONCE,
    ROUGH_STRETCH,
    STEEP_CLIFF,
)
from mixedrobust.laws.mixing.interface import normalised

_KNOTS = np.array([1, 2, 3.25, 5, 8, 14, 30, 80])  # in |t|, at which a stretch is divided


class _Stretches(NamedTuple):
    """They lie along the last axis."""

    unit: Ints
    row: Ints  # whose cliff it is, in the chunk
    placement: Floats  # its middle, the inward axis, and half its length
    log_volume: Floats
    across: Floats  # t at its middle

    def take(self, which: Ints) -> "_Stretches":
        return _Stretches._make(field[..., which] for field in self)


class _Measures(NamedTuple):
    """For each stretch."""

    log_integral: Floats
    outer: Floats  # its share that lies at the ends of its rule
    distance: Floats  # of its probability from the cliff at t = 0, where the nodes are densest


class CliffGrid(NamedTuple):
    grid: Grid
    levels: Ints  # of the rule for each row's cliff


def grid_along_cliffs(
    integrand: Integrand, accuracy: Accuracy, levels: Ints | None = None
) -> CliffGrid | None:
    """None unless the rows have steep cliffs that face one way, with all the probability inside them.

    With the `levels` of a nearby point, the likelihood is smooth between the two.
    """
    if (layout := _stretches(integrand)) is None:
        return None
    stretches, units = layout[0], integrand.units
    levels = cliff_level(layout[1]) if levels is None else levels
    for reach, tolerance in enumerate(BEYOND_CLIFF_RULE):
        rules = _Rules(integrand, levels, reach)
        log_integral, outer, distance = rules.measured(stretches, 0)
        shares, loglik = units.shares(stretches.unit, log_integral)
        if (doubt := np.bincount(stretches.unit, shares * outer)).max() < tolerance:
            break
    else:
        return None
    fineness = _fineness(np.bincount(stretches.unit, shares * distance), 1 if accuracy.rough else 2)
    if fineness.max() == len(CLIFF_RULES):
        return None
    stretches = stretches.take(
        np.flatnonzero(shares > (ROUGH_STRETCH if accuracy.rough else NEGLIGIBLE_PIECE))
    )
    if accuracy.reported:
        loglik, doubt = rules.refined(stretches, fineness, accuracy.tolerance)
    batches = rules.batches(stretches, fineness[stretches.unit], not accuracy.for_posterior)
    return CliffGrid(Grid(batches, loglik, doubt), levels)


def _fineness(distance: Floats, usual: int) -> Ints:
    """Nodes spread out with their distance from the cliff, so a posterior that is far needs a finer rule."""
    steps = np.array([step for _, step in CLIFF_RULES])
    return np.searchsorted(-steps, -steps[usual] / np.maximum(distance / NEAR_CLIFF, 1))


class _Rules(NamedTuple):
    """The ladder of rules for the stretches of one integrand."""

    integrand: Integrand
    levels: Ints
    reach: int

    def refined(self, stretches: _Stretches, fineness: Ints, tolerance: float) -> tuple[Floats, Floats]:
        """Raise each group's `fineness` until two rules agree. Gives its value, and their difference."""
        loglik, doubt = np.full((2, len(fineness)), np.inf)
        first = np.minimum(fineness, len(CLIFF_RULES) - 2)
        for rung in range(len(CLIFF_RULES)):
            if not (doubtful := (doubt > tolerance) & (first <= rung)).any():
                continue
            some = stretches.take(np.flatnonzero(doubtful[stretches.unit]))
            finer = np.logaddexp.reduceat(self.measured(some, rung).log_integral, _firsts(some.unit))
            doubt[doubtful] = np.abs(finer - loglik[doubtful])
            loglik[doubtful], fineness[doubtful] = finer, rung
        return loglik, doubt

    def measured(self, stretches: _Stretches, fineness: int) -> _Measures:
        log_integral, outer, inwards = np.empty((3, len(stretches.unit)))
        for batch in self.batches(stretches, np.full(len(outer), fineness), for_score=False):
            terms = self.integrand.log_values(batch.pairs, batch.placement, batch.rule) + batch.log_weights
            probability, log_integral[batch.pieces] = normalised(terms, 1)
            outer[batch.pieces] = probability @ batch.rule.outer
            inwards[batch.pieces] = probability @ batch.rule.nodes[0]
        return _Measures(log_integral, outer, np.hypot(inwards, stretches.across))

    def batches(self, stretches: _Stretches, fineness: Ints, for_score: bool) -> list[Batch]:
        units, batches = self.integrand.units, []
        keys = self.levels[stretches.row] * len(CLIFF_RULES) + fineness
        for key in np.flatnonzero(np.bincount(keys)).tolist():
            alike = np.flatnonzero(keys == key)
            rule = cliff_rule(self.integrand.prior.q, *divmod(key, len(CLIFF_RULES)), self.reach)
            sizes = units.chunk.sizes[stretches.unit[alike]]
            for run in in_batches(sizes, QUADRATURE_CELLS_AT_ONCE // len(rule.log_weights)):
                some = stretches.take(alike[run])
                pairs = units.pairs(some.unit)
                precision = units.precision(pairs) if for_score else None
                batches.append(
                    Batch(alike[run], rule, pairs, some.placement, some.log_volume[:, None], precision)
                )
        return batches


def _firsts(units: Ints) -> Ints:
    return np.flatnonzero(np.diff(units, prepend=-1))


def _stretches(integrand: Integrand) -> tuple[_Stretches, Floats] | None:
    """They are sorted by unit. With them comes the width in v of each row's cliff."""
    units, q, pairs = integrand.units, integrand.prior.q, integrand.units.chunk.pairs
    if (cliffs := units.row_law.cliffs) is None or q > 2 or integrand.prior.skewed:
        return None
    mean, root = normal_approximation(integrand, pairs)
    loads = integrand.loads(pairs)
    eta = units.fixed[pairs.row] + (loads * mean.take(pairs.piece, axis=1)).sum(0)
    loads = cliffs.inwards * applied(flipped(root).take(pairs.piece, axis=2), loads)
    inward = pairs.sum_last(loads * units.precision(pairs))
    inward /= np.linalg.norm(inward, axis=0)
    rise = (loads * inward.take(pairs.piece, axis=1)).sum(0)
    width = cliffs.width[pairs.row] / rise
    if not ((rise > 0).all() and np.median(width) < STEEP_CLIFF):
        return None
    height, log_volume = cliffs.inwards * (cliffs.eta[pairs.row] - eta) / rise, log_diagonal(root)
    if q == 1:
        row = np.lexsort((height, pairs.piece))[np.cumsum(units.chunk.sizes) - 1]
        unit, middle, axes = pairs.piece[row], height[row], [inward * height[row], inward]
        t = np.zeros(len(row))
    else:
        if units.chunk.sizes @ units.chunk.sizes > MOST_CLIFF_CROSSINGS:
            return None
        across = np.array([-inward[1], inward[0]])
        slope = -(loads * across.take(pairs.piece, axis=1)).sum(0) / rise
        row, t, half = _boundary(
            units.chunk.starts[pairs.piece], units.chunk.sizes[pairs.piece], height, slope
        )
        unit, middle = pairs.piece[row], height[row] + slope[row] * t
        inward, across = inward[:, unit], across[:, unit]
        axes = [inward * middle + across * t, inward, (inward * slope[row] + across) * half]
        log_volume = log_volume[unit] + np.log(half)
    deepest = np.minimum.reduceat(middle, _firsts(unit))
    if len(deepest) < units.n_groups or not np.abs(deepest).max() < (FARTHEST_CLIFF if q > 1 else np.inf):
        return None
    placement = np.stack([applied(root[:, :, unit], axis) for axis in axes], axis=1)
    placement[:, 0] += mean[:, unit]
    return _Stretches(unit, row, placement, log_volume, t), width


def _boundary(first: Ints, count: Ints, height: Floats, slope: Floats) -> tuple[Ints, Floats, Floats]:
    """The stretches of t over which a line is the highest of the `count` from `first` that are its group's.

    For each, that is the line's row, the middle, and half the length.
    """
    own, within = expand(count)
    other, starts = first[own] + within, np.cumsum(count) - count
    lead, gain = height[own] - height[other], slope[own] - slope[other]
    crossing = -lead / np.where(gain, gain, 1)
    hidden = (gain == 0) & ((lead < 0) | ((lead == 0) & (other < own)))
    low = np.maximum.reduceat(np.where(gain > 0, crossing, np.where(hidden, np.inf, -np.inf)), starts)
    high = np.minimum.reduceat(np.where(gain < 0, crossing, np.inf), starts)
    rows = np.flatnonzero(low < high)
    ends = np.clip(np.r_[-_KNOTS[::-1], 0, _KNOTS], low[rows, None], high[rows, None])
    row, knot = np.nonzero(np.diff(ends) > 0)
    left, right = ends[row, knot], ends[row, knot + 1]
    return rows[row], (left + right) / 2, (right - left) / 2
