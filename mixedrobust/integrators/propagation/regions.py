"""The regions of a design in which the correction lets true factors act together.

A member is a row, or a level whose law has a site. Members depend on each other through the effects that
they share. So for each set of grouping factors there is a layer of regions, in each of which the members
agree on all those factors. Members that agree on a further factor are dealt with in another layer, and
inclusion and exclusion takes such cells out of this one. Each pair of rows thus counts once.

With b nested in a, that leaves the levels of b, which share both effects, and the levels of a less those
of b. With crossed factors it leaves the levels of each less their common cells, and those cells.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mixedrobust.arrays import Bools, Floats, Ints
from mixedrobust.integrators.sparse.pattern import distinct
from mixedrobust.integrators.tolerances import LEAST_LINK_SHARE, MOST_SHARED_DIRECTIONS, UNSEEN_COLUMN
from mixedrobust.problem.sample import Grouping


class Members(NamedTuple):
    """Members of one kind, sorted by region."""

    factor: int | None  # whose levels they are; None for rows
    rows: Ints  # for a level, one of its rows in the region
    region: Ints


class Cells(NamedTuple):
    """Sets of two members or more, sorted by region."""

    incidence: sparse.csr_array  # cells × members, with the kinds of members in turn
    times: Floats  # how often each is added, or taken away
    region: Ints
    partial: Bools  # whether it is only a part of a level, which another factor crosses

    def take(self, cells: Ints) -> "Cells":
        return Cells(self.incidence[cells], self.times[cells], self.region[cells], self.partial[cells])


class Nested(NamedTuple):
    """Of a layer whose regions are divided by the levels of a finer factor."""

    bases: dict[int, Floats]  # as a layer's, for what one of those cells shares
    unit: Ints  # for each member, a number that it shares only with the others of its cell
    in_cell: list[Bools]  # for each kind of members, which of them have any others


@dataclass(frozen=True, eq=False)
class Layer:
    """The regions that share the effects of one set of factors. A whole region is one of its own cells."""

    # By factor, the finest first, directions × effects: what its b adds to the shared coefficients.
    bases: dict[int, Floats]
    rows: Ints  # one row of each region
    members: list[Members]  # the rows come first, if they are members
    cells: Cells
    whole_level: Bools  # whether each region is all of a level of the finest factor
    crossed: bool  # whether the levels of some other factor run across the regions
    nested: Nested | None  # if the cells are nested levels, and they and the regions have one direction each

    @property
    def dimension(self) -> int:
        return len(next(iter(self.bases.values())))

    @cached_property
    def inner_cells(self) -> Cells:
        """The cells that are not whole regions, with the first kind of members alone."""
        sizes = np.bincount(np.concatenate([members.region for members in self.members]))
        cells = self.cells.take(
            np.flatnonzero(np.diff(self.cells.incidence.indptr) < sizes[self.cells.region])
        )
        return cells._replace(incidence=cells.incidence[:, : len(self.members[0].rows)])


class Layers:
    """A design's layers for any kinds of members, each made once."""

    def __init__(self, groupings: Sequence[Grouping]) -> None:
        self._groupings = groupings
        self._known: dict[tuple[int | None, ...], list[Layer]] = {}

    def of(self, kinds: tuple[int | None, ...]) -> list[Layer]:
        """Those that have any region. A kind is a factor whose levels have sites, or None for the rows."""
        if kinds not in self._known:
            order = sorted(range(len(self._groupings)), key=lambda f: -self._groupings[f].n_levels)
            layers = (_layer(self._groupings, order, shared, kinds) for shared in _subsets(order) if shared)
            self._known[kinds] = [layer for layer in layers if layer is not None]
        return self._known[kinds]


def _subsets(factors: Sequence[int]) -> Iterator[tuple[int, ...]]:
    return (subset for size in range(len(factors) + 1) for subset in combinations(factors, size))


def _layer(
    groupings: Sequence[Grouping],
    finest_first: list[int],
    shared: tuple[int, ...],
    kinds: tuple[int | None, ...],
) -> Layer | None:
    codes = np.array([grouping.codes for grouping in groupings], np.intp)
    region = _combined(codes[list(shared)])
    parts = [
        _candidates(codes, region, kind, finest_first, shared)
        for kind in kinds
        if kind is None or finest_first.index(kind) <= finest_first.index(shared[0])
    ]
    if not any(len(members.rows) for members, _ in parts):
        return None
    member_region = np.concatenate([members.region for members, _ in parts])
    member_codes = np.hstack([member_codes for _, member_codes in parts])
    cells, cell_count = _cells(member_region, member_codes[[f for f in finest_first if f not in shared]])
    if not len(cell_count):
        return None
    cell_region = member_region[cells.indices[cells.indptr[:-1]]]
    live, order = np.unique(cell_region), np.argsort(cell_region, kind="stable")
    kept_members = [
        Members(members.factor, members.rows[kept], np.searchsorted(live, members.region[kept]))
        for members, _ in parts
        if (kept := np.isin(members.region, live)).any()
    ]
    incidence = cells[order][:, np.flatnonzero(np.isin(member_region, live))]
    rows, bases = _one_row_each(region)[live], _bases({f: groupings[f].Z for f in shared})
    others, finest = [f for f in finest_first if f not in shared], codes[shared[0]]
    crossed = not all(_lies_within(codes[f], region) for f in others)
    whole_level = np.bincount(region)[live] == np.bincount(finest)[finest[rows]]
    owner = np.searchsorted(live, cell_region[order])
    inner = np.diff(incidence.indptr) < np.bincount(member_region)[live][owner]
    kept_cells, nested = (
        Cells(incidence, cell_count[order], owner, (inner & crossed) | ~whole_level[owner]),
        None,
    )
    if others and not crossed and all(_lies_within(codes[f], codes[others[-1]]) for f in others):
        nested = _nested(_bases({f: groupings[f].Z for f in (others[-1], *shared)}), kept_members, kept_cells)
    return Layer(bases, rows, kept_members, kept_cells, whole_level, crossed, nested)


def _lies_within(inner: Ints, outer: Ints) -> bool:
    return bool((outer[_one_row_each(inner)][inner] == outer).all())


def _nested(bases: dict[int, Floats], members: list[Members], cells: Cells) -> Nested | None:
    """None unless the cells that are taken away lie apart, and share only one direction."""
    inner = cells.incidence[np.flatnonzero(cells.times < 0)].tocoo()
    times = np.bincount(inner.col, minlength=inner.shape[1])
    if len(next(iter(bases.values()))) > 1 or times.max() != 1:
        return None
    unit = inner.shape[0] + np.arange(inner.shape[1])
    unit[inner.col] = inner.row
    return Nested(bases, unit, np.split(times > 0, np.cumsum([len(each.rows) for each in members])[:-1]))


def _candidates(
    codes: Ints, region: Ints, kind: int | None, finest_first: list[int], shared: tuple[int, ...]
) -> tuple[Members, Ints]:
    """The members of one kind, and their levels as factors × members.

    A level's site joins the regions of coarser factors in which it has enough of its rows. Where it has no
    one level of a factor, it gets a code that nothing else has.
    """
    if kind is None:
        rows = np.argsort(region, kind="stable")
        return Members(None, rows, region[rows]), codes[:, rows]
    link = _combined(np.array([region, codes[kind]]))
    rows = _one_row_each(link)
    own = codes[:, rows]
    mixed = np.array([np.bincount(link, each) > 0 for each in codes != own[:, link]])
    mixed[finest_first[: finest_first.index(kind)]] = True
    share = np.bincount(link) / np.bincount(codes[kind])[own[kind]]
    kept = share >= (1 if kind in shared else LEAST_LINK_SHARE)
    unlike_any = codes.shape[1] * (1 + kind) + np.arange(len(rows))
    return Members(kind, rows[kept], region[rows[kept]]), np.where(mixed, unlike_any, own)[:, kept]


def _cells(region: Ints, other_codes: Ints) -> tuple[sparse.csr_array, Floats]:
    """The cells of two members or more, as cells × members, and their counts by inclusion and exclusion."""
    members = np.arange(len(region))
    marks = np.random.default_rng(0).integers(2**62, size=len(region))  # equal sums mean equal cells
    incidences, signs = [], []
    for further in _subsets(range(len(other_codes))):
        cell = _combined(np.vstack([region, other_codes[list(further)]]))
        incidence = sparse.csr_array((np.ones(len(cell), np.int8), (cell, members)))
        incidences.append(incidence[np.flatnonzero(np.bincount(cell) > 1)])
        signs.append(np.full(incidences[-1].shape[0], (-1.0) ** len(further)))
    cells = sparse.csr_array(sparse.vstack(incidences))
    _, first, copy_of = np.unique(cells @ marks, return_index=True, return_inverse=True)
    counts = np.bincount(copy_of, np.concatenate(signs), len(first))
    return cells[first[counts != 0]], counts[counts != 0]


def _combined(codes: Ints) -> Ints:
    """One code for each distinct column, in their sorted order."""
    combined = np.zeros(codes.shape[1], np.intp)
    for each in codes:
        width = int(each.max()) + 1
        combined = distinct(combined * width + each, (int(combined.max()) + 1) * width)[1]
    return combined


def _one_row_each(codes: Ints) -> Ints:
    rows = np.empty(codes.max() + 1, np.intp)
    rows[codes] = np.arange(len(codes))
    return rows


def _bases(columns: dict[int, Floats]) -> dict[int, Floats]:
    """By factor, the B for which Z = UB with one U for all. Of many columns, U keeps the principal ones."""
    widths, Z = [each.shape[1] for each in columns.values()], np.hstack(list(columns.values()))
    values, vectors = np.linalg.eigh(Z.T @ Z)
    rank = min(int((values > UNSEEN_COLUMN * values[-1]).sum()), max(MOST_SHARED_DIRECTIONS, *widths))
    return dict(zip(columns, np.split(vectors[:, -rank:].T, np.cumsum(widths)[:-1], axis=1), strict=True))
