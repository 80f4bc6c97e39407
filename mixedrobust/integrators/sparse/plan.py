"""The order of elimination, chosen once from the pattern of Z'Z.

Each stage eliminates, all at once, levels of one factor that are not linked to each other. The
first takes the largest factor. Nested factors cause no fill-in, so they follow whole, in turn. In a
factor that fill-in has linked, a stage takes the levels with fewer links than all their neighbours,
as a multiple minimum degree ordering does. When no stage would save time, the rest is a dense tail.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import ModelError
from mixedrobust.integrators.sparse.coupling import Border, Pairs, ScalarPairs, pair_counts
from mixedrobust.integrators.sparse.pattern import Columns, Front, Pattern, cross_products
from mixedrobust.integrators.tolerances import BLAS_DENSITY, EXTRA_PAIRS_PER_ENTRY, MAX_PAIRS, MAX_TAIL
from mixedrobust.problem.sample import Grouping

# Rough nanoseconds for one evaluation. They steer the plan and never change the answer.
STAGE_COST = 300_000.0
ENTRY_COST = 8.0  # a stage's pass over the pattern, spread over the evaluations of a fit
PAIR_COST = 8.0
FLOP_COST = 0.03
CELL_COST = 8.0


@dataclass(frozen=True, eq=False)
class Stage:
    front: Front
    pairs: Pairs | ScalarPairs
    border: Border | None


@dataclass(frozen=True, eq=False)
class Elimination:
    """The stages and the tail. `G` holds Z'Z by slot, and the tail's square follows its last slot."""

    layout: Columns
    stages: list[Stage]
    tail: Ints  # sorted columns
    G: Floats
    entry_slots: Ints  # where G holds the entries of Z'Z

    def tail_of(self, values: Floats) -> Floats:
        """A view of the tail's square among values by slot."""
        n = len(self.tail)
        return values[len(values) - n * n :].reshape(n, n)


def make_plan(groupings: Sequence[Grouping], *, reweighted: bool = False) -> Elimination:
    """The order of elimination, for factors that are sorted by their number of effects, largest first.

    If `reweighted`, G may take other values later, and the inverse is found on all of its entries.
    """
    layout = Columns(groupings)
    return plan_for(*cross_products(layout, groupings), reweighted=reweighted)


def plan_for(pattern: Pattern, values: Floats, *, reweighted: bool) -> Elimination:
    """The plan for any pattern of whole blocks, with its values by slot. It uses up the pattern."""
    layout = pattern.layout
    budget = MAX_PAIRS + EXTRA_PAIRS_PER_ENTRY * len(values)
    stages: list[Stage] = []
    dense_from = layout.size  # columns that have been in a border must stay for the tail
    while choice := _next_stage(pattern, dense_from, budget, first=not stages):
        front, border_start = choice
        pairs = Pairs.eliminating(front, pattern, border_start)
        border = border_start + np.flatnonzero(pattern.live[border_start:])
        is_scalar = not (stages or reweighted) and layout.widths[front.factor] == 1
        listed = ScalarPairs(pairs, front, values) if is_scalar else pairs
        stages.append(Stage(front, listed, Border(front, border) if len(border) else None))
        dense_from = min(dense_from, border_start)
        # Charging for the pass over the pattern bounds the time spent on a hopeless design.
        budget -= len(pairs.partner) + len(pattern.slots) // 8
    tail = np.flatnonzero(pattern.live)
    if len(tail) > MAX_TAIL:
        sizes = " and ".join(f"{levels:,}" for levels in layout.n_levels)
        raise ModelError(
            f"Grouping factors with {sizes} levels are too large and too densely crossed: {len(tail):,} "
            f"random effects would share one dense matrix, and the limit is {MAX_TAIL:,}. "
            "Drop a random slope or a factor, merge rare levels, or fit a subset of the levels."
        )
    return _pack(pattern, stages, tail, values)


def _next_stage(pattern: Pattern, dense_from: int, budget: int, *, first: bool) -> tuple[Front, int] | None:
    """The first front, with the start of its best border, that fits the budget and saves time."""
    n = int(pattern.live.sum())
    overhead = STAGE_COST + ENTRY_COST * len(pattern.slots)
    for factor, levels in _candidates(pattern, dense_from, first):
        q = pattern.layout.widths[factor]
        levels = levels[: (n - 1) // q]  # LAPACK needs a tail that is not empty
        saving = _dense_cost(n) - _dense_cost(n - q * len(levels)) - overhead
        if saving > 0:
            front = pattern.front(factor, levels)
            # Later columns rarely cost under a third as much, so a stage may not outrun its share.
            share = min(3 * front.columns.size / max(n - MAX_TAIL, 1), 1)
            cost, border_start = min(
                _borders(pattern, front, dense_from, share * budget), default=(np.inf, 0)
            )
            if cost < saving:
                return front, border_start
    return None


def _candidates(pattern: Pattern, dense_from: int, first: bool) -> Iterator[tuple[int, Ints]]:
    """For each factor, the least linked first, levels that can be eliminated together."""
    layout, degrees = pattern.layout, pattern.degrees()
    typical = {
        factor: np.median(degree)
        for factor, (levels, degree) in enumerate(degrees)
        if len(levels) and layout.starts[factor] < dense_from
    }
    for factor in typical if first else sorted(typical, key=typical.__getitem__):
        levels, degree = degrees[factor]
        one, other = pattern.links_within(factor)
        # A level linked to nearly everything, such as "unknown", would fill in the whole matrix.
        most = 2 * typical[factor] if len(one) else max(20 * typical[factor], 500)
        rank = np.zeros(layout.n_levels[factor])
        # Ties broken in order would leave a chain of levels just one local minimum.
        rank[levels] = degree + np.random.default_rng(0).random(len(levels))
        beaten = np.zeros(len(rank), dtype=bool)
        beaten[np.where(rank[one] > rank[other], one, other)] = True
        yield factor, levels[(degree <= most) & ~beaten[levels]]


def _borders(pattern: Pattern, front: Front, dense_from: int, budget: float) -> Iterator[tuple[float, int]]:
    """The cost and the start of each border that is within the limits. The last is empty."""
    n_levels, q = front.columns.shape
    committed = _dense_cost(int(pattern.live[dense_from:].sum()))
    for start in pattern.layout.starts[front.factor + 1 :]:
        width = int(pattern.live[start:].sum())
        counts = pair_counts(front, start)
        n_pairs = int(counts.sum())
        if width <= MAX_TAIL and n_pairs <= budget:
            products = min(n_levels * width, np.count_nonzero(counts == 0) / BLAS_DENSITY) * width
            cost = q * (PAIR_COST * n_pairs + 3 * FLOP_COST * products + CELL_COST * n_levels * width)
            yield cost + CELL_COST * width**2 + max(_dense_cost(width) - committed, 0), int(start)


def _dense_cost(n: int) -> float:
    """The nanoseconds to factorise and invert a dense matrix of order n."""
    return FLOP_COST * n**3 + CELL_COST * n**2


def _pack(pattern: Pattern, stages: list[Stage], tail: Ints, values: Floats) -> Elimination:
    """The plan, with its slots renumbered so that the stages update the tail's square in place."""
    n, n_sparse = len(tail), pattern.n_slots - len(pattern.slots)
    is_sparse = np.ones(pattern.n_slots, dtype=bool)
    is_sparse[pattern.slots] = False
    slot = np.cumsum(is_sparse) - 1
    place = np.cumsum(pattern.live) - 1
    slot[pattern.slots] = n_sparse + place[pattern.rows] * n + place[pattern.cols]
    G = np.zeros(n_sparse + n * n)
    G[slot[: len(values)]] = values
    for stage in stages:
        for slots in (stage.front.own_slots, stage.front.link_slots, stage.pairs.slots):
            slots[:] = slot[slots]
    return Elimination(pattern.layout, stages, tail, G, slot[: len(values)])
