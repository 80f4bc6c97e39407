"""A sample made ready for the integrators. Fits of several families to one design share it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from mixedrobust.arrays import Bools, Floats, Ints
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.laws.response.support import Reading
from mixedrobust.parallel import map_chunks
from mixedrobust.problem.compression import cells_of, compress
from mixedrobust.problem.coordinates import Coordinates
from mixedrobust.problem.groups import Groups
from mixedrobust.problem.pooling import pooled
from mixedrobust.problem.regression import Regression, plain_regression, robust_regression
from mixedrobust.problem.rows import Rows
from mixedrobust.problem.sample import Sample, sort_rows
from mixedrobust.problem.tolerances import (
    CHUNK_GROUPS,
    CHUNK_NUMBERS,
    PILOT_GROUPS,
    PILOT_ROWS,
    RUINED_SPREAD,
    UNSEEN,
    WITNESSES,
    WORTH_SPLITTING,
)

# Threads gain only when each NumPy call takes far longer than handing over the interpreter's lock.

Prepared = TypeVar("Prepared")


class Problem:
    """Whatever is derived from the sample is made when it is first needed.

    `outline` has the sample's counts and shapes, even where the rows are with other processes.
    """

    is_pilot = False  # its maxima serve only as starts for a larger problem

    def __init__(
        self, sample: Sample, correlation: Correlation | None = None, coordinates: Coordinates | None = None
    ) -> None:
        if correlation is not None and correlation._spacing is None:
            correlation = correlation._on(sample.schedule()[1])
        self.outline, self.correlation, self._coordinates = sample, correlation, coordinates
        self.nobs, self.p = sample.nobs, sample.X.shape[1]
        self.maxima: dict[Any, Any] = {}  # the maxima so far, which richer families start from
        self._prepared: dict[Any, Any] = {}
        self._whole_rows: Callable[[], Sample] | None = None

    @cached_property
    def sample(self) -> Sample:
        """With long groups compressed, which loses nothing for laws that see only their cross-products."""
        return (
            compress(self.given)
            if self.correlation is None and _worth_compressing(self.given)
            else self.given
        )

    @cached_property
    def coordinates(self) -> Coordinates:
        return self._coordinates or Coordinates(self.sample)

    @cached_property
    def whole(self) -> Sample:
        """The sample with all its rows, where `given` was cut from a compressed one."""
        return self.given if self._whole_rows is None else self._whole_rows()

    @cached_property
    def rows(self) -> Rows:
        return Rows.of(self.whole, self.coordinates)

    @cached_property
    def plain_regression(self) -> Regression:
        return plain_regression(self.rows)

    @cached_property
    def robust_regression(self) -> Regression:
        return robust_regression(self.rows, self.whole.y)

    @cached_property
    def without_wild_rows(self) -> "Problem":
        """In coordinates that wild rows have not set, for laws that discount them; or this problem itself."""
        if (
            self._coordinates is not None
            or not self.has_rows
            or self.robust_regression.spread > RUINED_SPREAD
        ):
            return self
        twin = self.in_coordinates(self.coordinates.moved_to(*self.robust_regression))
        twin.maxima = self.maxima
        return twin

    def suited_to(self, law: ResponseLaw) -> "Problem":
        """This problem, or its twin in the coordinates that the law needs."""
        return self.without_wild_rows if law.weighs_rows else self

    @cached_property
    def dispersion_patterns(self) -> Floats:
        """Rows of the standardised D, among which is every rare level's."""
        if not self.n_eta:
            return np.zeros((1, 0))
        sample = self.pilot.given
        assert sample.D is not None
        return np.unique(sample.D, axis=0) @ self.coordinates.d_map[:, 1:]

    @cached_property
    def zero_patterns(self) -> Floats:
        """Likewise for the standardised E."""
        if self.outline.E is None:
            return np.zeros((1, 0))
        return np.unique(np.asarray(self.pilot.given.E), axis=0) @ self.coordinates.e_map

    def in_coordinates(self, coordinates: Coordinates) -> "Problem":
        return Problem(self.given, self.correlation, coordinates)

    @cached_property
    def uncensored(self) -> "Problem":
        """With the stand-ins taken for responses."""
        return Problem(replace(self.given, bounds=None), self.correlation, self.coordinates)

    @property
    def given(self) -> Sample:
        """The sample as it came."""
        return self.outline

    def each(self, function: Callable[["Problem"], Prepared]) -> list[Prepared]:
        """The function's value on each part of the groups. This problem is all one part."""
        return [function(self)]

    @property
    def has_rows(self) -> bool:
        return self.given.counts is None or self._whole_rows is not None

    @property
    def censored(self) -> bool:
        return self.outline.bounds is not None

    @property
    def n_factors(self) -> int:
        return len(self.outline.groupings)

    @property
    def n_eta(self) -> int:
        return len(self.coordinates.d_map) - 1

    def prepared(self, prepare: Callable[["Problem"], Prepared]) -> Prepared:
        """What an integrator makes of this problem, made once for all its families."""
        if prepare not in self._prepared:
            self._prepared[prepare] = prepare(self)
        return self._prepared[prepare]

    @cached_property
    def by_groups(self) -> bool:
        """Whether it has one factor, whose levels are independent: no series runs across them."""
        return self.n_factors == 1 and self.outline.outermost == 0

    @property
    def q(self) -> int:
        """The effects that a chunk's groups carry."""
        return self.outline.groupings[0].Z.shape[1] if self.by_groups else 0

    @property
    def n_groups(self) -> int:
        """The levels of the largest factor; the rows if there is none."""
        groupings = self.outline.groupings or self.outline.all_groupings
        return max((grouping.n_levels for grouping in groupings), default=self.nobs)

    @cached_property
    def _sorted(self) -> tuple[Ints, Ints]:
        """By the only factor if its levels are independent; else by series, or with each row on its own."""
        sample = self.sample
        if not self.by_groups:
            codes = np.arange(len(sample.y)) if self.correlation is None else sample.series.codes
            return sort_rows(codes, sample.time)
        if sample.own_series is None:
            return sort_rows(sample.groupings[0].codes, sample.time)
        within = sample.schedule()[0]
        order, starts = sort_rows(sample.groupings[0].codes[within])
        return within[order], starts

    @cached_property
    def structure_range(self) -> tuple[Floats, Floats, Floats]:
        """The start and the bounds of the error structure's parameters."""
        eta = np.zeros(self.n_eta), np.full(self.n_eta, -np.inf), np.full(self.n_eta, np.inf)
        if self.correlation is None:
            return eta
        start, lower, upper = map(np.concatenate, zip(eta, self.correlation._range(), strict=True))
        return start, lower, upper

    @cached_property
    def structure_starts(self) -> list[Floats]:
        """Starts that the data suggest, the likeliest first."""
        if self.correlation is None:
            return [self.structure_range[0]]
        sample, coordinates = self.sample, self.coordinates
        residuals = (sample.y - sample.X @ coordinates.origin) / coordinates.unit
        residuals *= 1 if sample.weights is None else np.sqrt(sample.weights)
        order, schedule = sample.schedule()
        return [
            np.r_[np.zeros(self.n_eta), raw] for raw in self.correlation._starts(schedule, residuals[order])
        ]

    def off_plateau(self, structure: Floats) -> Floats:
        """Parameters near these from which a climb can tell whether the errors are correlated."""
        if self.correlation is None:
            return structure
        return np.r_[structure[: self.n_eta], self.correlation._off_plateau(structure[self.n_eta :])]

    def in_one_chunk(self) -> tuple[Ints, Groups]:
        """The order of the rows in it, and the chunk."""
        return self._sorted[0], self._groups(*self._sorted)

    @cached_property
    def pooled_chunks(self) -> list[Groups]:
        """For normal errors without random effects, which see the rows only through their products."""
        return map_chunks(pooled, self.chunks)

    @cached_property
    def chunks(self) -> list[Groups]:
        """The groups of the only factor, or else the series, in the order of their codes."""
        order, starts = self._sorted
        numbers = np.diff(starts, append=len(order)) * (self.q + self.p + 1)
        load = np.maximum(numbers / CHUNK_NUMBERS, 1 / CHUNK_GROUPS)
        total = np.cumsum(load)
        if total[-1] < WORTH_SPLITTING:
            return [self._groups(order, starts)]
        # An even number of like chunks keeps two threads equally busy.
        count = 2 * int(np.ceil(total[-1] / 2))
        edges = np.unique(
            np.r_[0, np.searchsorted(total, total[-1] * np.arange(1, count) / count), len(load)]
        )
        row_edges = np.append(starts, len(order))[edges]
        pieces = [
            (order[row_edges[i] : row_edges[i + 1]], starts[edges[i] : edges[i + 1]] - row_edges[i])
            for i in range(len(edges) - 1)
        ]
        return map_chunks(lambda piece: self._groups(*piece), pieces)

    def _groups(self, order: Ints, starts: Ints) -> Groups:
        sample, coordinates, q = self.sample, self.coordinates, self.q
        rows = slice(order[0], order[-1] + 1) if np.all(np.diff(order) == 1) else order
        counts = np.ones(len(order)) if sample.counts is None else sample.counts[rows]
        n = np.add.reduceat(counts, starts)
        logdet = 2 * np.log(coordinates.unit) * n
        if sample.weights is not None:
            logdet -= np.add.reduceat(counts * np.log(sample.weights[rows]), starts)
        D = np.empty((0, len(order)))
        if sample.D is not None:
            D = coordinates.d_map[:, 1:].T @ _columns(sample.D, rows)
        time = None if sample.time is None else sample.time[rows]
        totals = np.add.reduceat(D * counts, starts, axis=1)
        read, series = partial(_standardised, sample, coordinates, rows, q), None
        if q and sample.own_series is not None:
            series = np.union1d(starts, np.flatnonzero(np.diff(sample.own_series.codes[rows])) + 1)
        return Groups(read, q, starts, n, logdet, D, totals, time, self.correlation, series)

    def z_on_x(self, factor: int = 0) -> Floats:
        """The p × q change in β that does most to mimic a unit shift of each of a factor's effects."""
        sample, maps = self.sample, self.coordinates
        Z = sample.groupings[factor].Z
        weights = sample.weights if maps.moves_response else sample.counts
        cross = maps.centred(sample.X).T @ (Z if weights is None else Z * weights[:, None])
        # The standardised X has orthogonal columns of unit mean square.
        return maps.x_map.T @ cross @ maps.z_maps[factor] / maps.nobs

    @property
    def pilot(self) -> "Problem":
        """A fixed random share of many groups, on which to try starts; or this problem itself."""
        return self._share or self

    @cached_property
    def _share(self) -> "Problem | None":
        if self.is_pilot or not self.by_groups:
            return None
        groups = pilot_size(self.n_groups, len(self.sample.y))
        if self.n_groups <= 2 * groups:
            return None
        chosen = np.zeros(self.n_groups, bool)
        chosen[np.random.default_rng(0).choice(self.n_groups, groups, replace=False)] = True
        pilot = Problem(self.sample.take(self._rows_of(chosen)), self.correlation, self.coordinates)
        if self.has_rows and self.sample is not self.given:
            pilot._whole_rows = lambda: self.given.take(np.flatnonzero(chosen[self.given.groupings[0].codes]))
        pilot.structure_range, pilot.is_pilot = self.structure_range, True
        return pilot

    def _rows_of(self, chosen: Bools) -> Ints:
        """The rows of the chosen groups, and of a few more wherever a rare column would be missing."""
        sample, maps = self.sample, self.coordinates
        codes = sample.groupings[0].codes
        matrices = [(maps.centred(sample.X), maps.x_map), (sample.groupings[0].Z, maps.z_maps[0])]
        matrices += [] if sample.D is None else [(sample.D, maps.d_map)]
        matrices += [] if sample.E is None else [(sample.E, maps.e_map)]
        for matrix, standardise in matrices:
            for _ in standardise:
                part = matrix[chosen[codes]] @ standardise
                values, vectors = np.linalg.eigh(part.T @ part)
                missing = standardise @ vectors[:, values < UNSEEN * values[-1]]
                if not missing.size:
                    break
                for direction in missing.T:
                    chosen[codes[np.argpartition(-np.abs(matrix @ direction), WITNESSES)[:WITNESSES]]] = True
        return np.flatnonzero(chosen[codes])


def pilot_size(n_groups: int, n_rows: int) -> int:
    return int(np.clip(PILOT_ROWS * n_groups / n_rows, 300, PILOT_GROUPS))


def _standardised(sample: Sample, coordinates: Coordinates, rows: Ints | slice, q: int) -> Floats:
    """[Z X y]' at some rows, with the weights folded in."""
    X = _columns(sample.X, rows)
    columns = np.empty((q + len(X) + 1, X.shape[1]))
    if q:
        np.matmul(coordinates.z_maps[0].T, _columns(sample.groupings[0].Z, rows), out=columns[:q])
    np.matmul(coordinates.x_map.T, X, out=columns[q:-1])
    columns[-1] = (sample.y[rows] - coordinates.origin @ X) / coordinates.unit
    if sample.weights is not None:
        columns *= np.sqrt(sample.weights[rows])
    return columns


def _columns(matrix: Floats, rows: Ints | slice) -> Floats:
    """matrix[rows].T, by the faster route for the matrix's layout."""
    if isinstance(rows, slice) or not matrix.flags.f_contiguous:
        return matrix[rows].T
    return matrix.T.take(rows, axis=1)


def _worth_compressing(sample: Sample) -> bool:
    if len(sample.groupings) != 1 or sample.counts is not None or sample.bounds is not None:
        return False
    if sample.reading is not Reading.MEASUREMENT:
        return False
    (grouping,) = sample.groupings
    width = grouping.Z.shape[1] + sample.X.shape[1] + 1

    def shrinks(cells: Ints) -> bool:
        return bool(3 * np.minimum(np.bincount(cells), width).sum() < len(cells))

    return len(sample.y) > 5000 and shrinks(grouping.codes) and shrinks(cells_of(sample))
