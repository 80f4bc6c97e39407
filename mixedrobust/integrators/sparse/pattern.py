"""Which entries of G = Z'Z are stored, and how that changes as levels are eliminated.

The columns of Z = [Z₁ Z₂ …] run factor by factor, then level by level, then effect by effect. Only the
upper triangle of G is kept, and always in whole blocks of one level by another. Each entry has
a slot in one flat vector of values; fill-in gets new slots at the end.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mixedrobust.arrays import Floats, Ints
from mixedrobust.problem.sample import Grouping


class Columns:
    """Where each factor's effects lie among the columns of Z."""

    def __init__(self, groupings: Sequence[Grouping]) -> None:
        self.widths = [grouping.Z.shape[1] for grouping in groupings]
        self.n_levels = [grouping.n_levels for grouping in groupings]
        self.starts = np.r_[0, np.cumsum(np.multiply(self.widths, self.n_levels))]
        self.size = int(self.starts[-1])

    def columns(self, factor: int, levels: Ints) -> Ints:
        """The levels × q columns of some levels of one factor."""
        q = self.widths[factor]
        return self.starts[factor] + q * levels.astype(np.intp)[:, None] + np.arange(q)

    def levels(self, factor: int, columns: Ints) -> Ints:
        """The level of each of some columns of one factor."""
        return (columns - self.starts[factor]) // self.widths[factor]

    def split(self, values: Floats) -> list[Floats]:
        """Views, levels × q × … for each factor, of an array with a row for each column of Z."""
        parts = np.split(values, self.starts[1:-1])
        shapes = zip(self.n_levels, self.widths, strict=True)
        return [part.reshape(*shape, *values.shape[1:]) for part, shape in zip(parts, shapes, strict=True)]

    def design(self, groupings: Sequence[Grouping]) -> csr_array:
        """Sparse Z. A row whose level lies beyond this layout has no entry for that factor."""
        columns = np.hstack([self.columns(f, grouping.codes) for f, grouping in enumerate(groupings)])
        known = columns < np.repeat(self.starts[1:], self.widths)
        entries = np.hstack([grouping.Z for grouping in groupings]).astype(float, copy=False)
        row_starts = np.r_[0, np.cumsum(known.sum(axis=1))]
        return csr_array((entries[known], columns[known], row_starts), shape=(len(columns), self.size))


def distinct(keys: Ints, bound: int) -> tuple[Ints, Ints]:
    """The sorted distinct keys, all below `bound`, and each key's place among them."""
    if bound > 8 * len(keys):
        present, places = np.unique(keys, return_inverse=True)
        return present, places
    seen = np.zeros(bound, dtype=bool)
    seen[keys] = True
    present = np.flatnonzero(seen)
    place = np.empty(bound, dtype=np.intp)
    place[present] = np.arange(len(present))
    return present, place[keys]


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

    def __init__(self, layout: Columns, rows: Ints, cols: Ints) -> None:
        self.layout = layout
        self.slots = np.argsort(rows * layout.size + cols, kind="stable")
        self.rows, self.cols = rows[self.slots], cols[self.slots]
        self.n_slots = len(rows)
        self.live = np.ones(layout.size, dtype=bool)

    def degrees(self) -> list[tuple[Ints, Ints]]:
        """For each factor, its live levels and how many other columns each is linked to."""
        size = self.layout.size
        counts = np.bincount(self.rows, minlength=size) + np.bincount(self.cols, minlength=size)
        by_factor = []
        for count, live in zip(self.layout.split(counts), self.layout.split(self.live), strict=True):
            levels = np.flatnonzero(live[:, 0])
            by_factor.append((levels, count[levels, 0] - count.shape[1] - 1))
        return by_factor

    def links_within(self, factor: int) -> tuple[Ints, Ints]:
        """The pairs of one factor's levels that fill-in has linked."""
        start, stop = self.layout.starts[factor : factor + 2]
        span = slice(*np.searchsorted(self.rows, [start, stop]))
        inside = self.cols[span] < stop
        first, second = (self.layout.levels(factor, ends[span][inside]) for ends in (self.rows, self.cols))
        return first[first != second], second[first != second]

    def front(self, factor: int, levels: Ints) -> Front:
        """The entries of some levels that are not linked to each other."""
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


class Entries(NamedTuple):
    """The entries of Z'Z between effect i of factor f and effect j of factor g."""

    f: int
    i: int
    g: int
    j: int
    cell: Ints  # which of them each row adds to
    rows: Ints
    cols: Ints


def entries_of(layout: Columns, groupings: Sequence[Grouping]) -> Iterator[Entries]:
    """The entries of the upper triangle of Z'Z, for each pair of effects in turn."""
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
                yield Entries(f, i, g, j, cell, left[:, i], right[:, j])


def cross_products(layout: Columns, groupings: Sequence[Grouping]) -> tuple[Pattern, Floats]:
    """The pattern of Z'Z, and its values by slot, which are in the order of `entries_of`."""
    rows, cols, values = [], [], []
    for entries in entries_of(layout, groupings):
        rows.append(entries.rows)
        cols.append(entries.cols)
        values.append(
            np.bincount(
                entries.cell,
                groupings[entries.f].Z[:, entries.i] * groupings[entries.g].Z[:, entries.j],
                len(entries.rows),
            )
        )
    return Pattern(layout, np.concatenate(rows), np.concatenate(cols)), np.concatenate(values)
