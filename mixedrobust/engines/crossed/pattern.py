"""Which entries of G = Z'Z are stored, and how that changes as levels are eliminated.

Only the upper triangle is kept, and always in whole blocks of one level by another. Each entry has
a slot in one flat vector of values; fill-in gets new slots at the end.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.engines.crossed.layout import Layout
from mixedrobust.engines.sample import Grouping


def distinct(keys: Ints, bound: int) -> tuple[Ints, Ints]:
    """The sorted distinct keys, all below `bound`, and each key's place among them."""
    if bound > 8 * len(keys):
        found, places = np.unique(keys, return_inverse=True)
        return found, places
    seen = np.zeros(bound, dtype=bool)
    seen[keys] = True
    found = np.flatnonzero(seen)
    place = np.empty(bound, dtype=np.intp)
    place[found] = np.arange(len(found))
    return found, place[keys]


def mirrored(upper: Floats) -> Floats:
    """The symmetric matrix, or stack of them, with this upper triangle."""
    whole = np.triu(upper)
    whole += np.triu(upper, 1).swapaxes(-1, -2)
    return whole


@dataclass(frozen=True, eq=False)
class Front:
    """Levels of one factor that are not linked to each other, and their links to other columns."""

    factor: int
    levels: Ints
    columns: Ints  # levels × q
    own_slots: Ints  # levels × q × q
    neighbours: Ints  # the sorted columns that any of the levels is linked to
    link_starts: Ints  # links are sorted by level, then by neighbour
    link_level: Ints  # places in `levels`
    link_neighbour: Ints  # places in `neighbours`
    link_slots: Ints  # links × q


class Pattern:
    """The entries among the columns that are still live, sorted by row and then by column."""

    def __init__(self, layout: Layout, rows: Ints, cols: Ints) -> None:
        self.layout = layout
        self.slots = np.argsort(rows * layout.size + cols, kind="stable")
        self.rows, self.cols = rows[self.slots], cols[self.slots]
        self.n_slots = len(rows)
        self.live = np.ones(layout.size, dtype=bool)

    def degrees(self) -> list[tuple[Ints, Ints]]:
        """For each factor, its live levels and how many other columns each is linked to."""
        size = self.layout.size
        counts = np.bincount(self.rows, minlength=size) + np.bincount(self.cols, minlength=size)
        found = []
        for count, live in zip(self.layout.split(counts), self.layout.split(self.live), strict=True):
            levels = np.flatnonzero(live[:, 0])
            found.append((levels, count[levels, 0] - count.shape[1] - 1))
        return found

    def links_within(self, factor: int) -> tuple[Ints, Ints]:
        """The pairs of one factor's levels that fill-in has linked."""
        start, stop = self.layout.starts[factor : factor + 2]
        span = slice(*np.searchsorted(self.rows, [start, stop]))
        inside = self.cols[span] < stop
        first, second = (self.layout.levels(factor, ends[span][inside]) for ends in (self.rows, self.cols))
        return first[first != second], second[first != second]

    def front(self, factor: int, levels: Ints) -> Front:
        """Gather the entries of some levels that are not linked to each other."""
        size, q = self.layout.size, self.layout.widths[factor]
        columns = self.layout.columns(factor, levels)
        place = np.full(size, -1)
        place[columns.ravel()] = np.arange(columns.size)
        chosen = place >= 0
        touched = np.flatnonzero(chosen[self.rows] | chosen[self.cols])
        rows, cols, slots = self.rows[touched], self.cols[touched], self.slots[touched]

        own = chosen[rows] & chosen[cols]
        own_slots = np.empty((columns.size, q), dtype=np.intp)
        first, second = place[rows[own]], place[cols[own]]
        own_slots[first, second % q] = own_slots[second, first % q] = slots[own]

        rows, cols, slots = rows[~own], cols[~own], slots[~own]
        level, effect = np.divmod(np.maximum(place[rows], place[cols]), q)
        other = np.where(chosen[rows], cols, rows)
        order = np.argsort((level * size + other) * q + effect, kind="stable").reshape(-1, q)
        neighbours, link_neighbour = distinct(other[order[:, 0]], size)
        link_level = level[order[:, 0]]
        link_starts = np.r_[0, np.cumsum(np.bincount(link_level, minlength=len(levels)))]
        return Front(
            factor, levels, columns, own_slots.reshape(-1, q, q),
            neighbours, link_starts, link_level, link_neighbour, slots[order],
        )  # fmt: skip

    def eliminate(self, front: Front, rows: Ints, cols: Ints) -> Ints:
        """Drop a front, make room for the sorted entries that it updates, and return their slots."""
        self.live[front.columns] = False
        kept = self.live[self.rows] & self.live[self.cols]
        old_rows, old_cols, old_slots = self.rows[kept], self.cols[kept], self.slots[kept]
        size = self.layout.size
        old_keys, keys = old_rows * size + old_cols, rows * size + cols
        # The last live column's diagonal entry has the largest key possible, so `at` is in range.
        at = np.searchsorted(old_keys, keys)
        new = old_keys[at] != keys
        slots = np.where(new, self.n_slots + np.cumsum(new) - 1, old_slots[at])
        self.n_slots += int(new.sum())
        self.rows = np.insert(old_rows, at[new], rows[new])
        self.cols = np.insert(old_cols, at[new], cols[new])
        self.slots = np.insert(old_slots, at[new], slots[new])
        return slots


def cross_products(layout: Layout, groupings: Sequence[Grouping]) -> tuple[Pattern, Floats]:
    """The pattern of Z'Z, and its values by slot."""
    rows, cols, values = [], [], []
    for (f, first), (g, second) in combinations_with_replacement(enumerate(groupings), 2):
        if f == g:
            left = right = np.arange(first.n_levels)
            cell = first.codes
        else:
            keys = first.codes.astype(np.intp) * second.n_levels + second.codes
            cells, cell = distinct(keys, first.n_levels * second.n_levels)
            left, right = np.divmod(cells, second.n_levels)
        left, right = layout.columns(f, left), layout.columns(g, right)
        for i, j in np.ndindex(layout.widths[f], layout.widths[g]):
            if f < g or i <= j:
                rows.append(left[:, i])
                cols.append(right[:, j])
                values.append(np.bincount(cell, first.Z[:, i] * second.Z[:, j], len(left)))
    return Pattern(layout, np.concatenate(rows), np.concatenate(cols)), np.concatenate(values)
