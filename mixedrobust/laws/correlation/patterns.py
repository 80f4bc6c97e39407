"""Structures with no quick recursion, whose matrices are factorised once for each pattern of times.

Series that were seen at the same times share a matrix C. Its entries are read from a short list of cells,
such as lags or pairs of occasions. With K = C⁻¹, m series in a pattern and E the sum of their ee',

    ∂ loglik / ∂C = ½ (KEK − mK)

which is added up by cell, and then carried to the parameters.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.differences import derivatives
from mixedrobust.errors import ModelError
from mixedrobust.laws.correlation.processes import Process, ProcessScore, Whitened
from mixedrobust.laws.correlation.schedule import Schedule
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.laws.tolerances import (
    CONFOUNDED_SLOPES,
    CORRELATION_STEP,
    PATTERN_ENTRIES,
    PATTERN_ENTRIES_PER_ROW,
    SHORT_SERIES,
)
from mixedrobust.triangles import triangle


@dataclass(frozen=True, repr=False)
class Patterned(Correlation):
    """Unless a subclass says otherwise, its cells are lags."""

    def _cells(self, first: Floats, second: Floats) -> Floats:
        """A number for each pair of times, which is the same where their entries of C must be."""
        return np.abs(first - second)

    def _values(self, cells: Floats, raw: Floats) -> Floats:
        """The entries of C in these cells."""
        return self._at_lags(cells, raw)

    def _slopes(self, cells: Floats, raw: Floats) -> Floats:
        """The slopes of the cells' values in `raw`, as parameters × cells."""
        return derivatives(partial(self._values, cells), raw, CORRELATION_STEP)

    def _score(self, cells: Floats, raw: Floats, by_cell: Floats) -> Floats:
        """The slopes in `raw` of a function whose slopes in the cells' values are `by_cell`."""
        return self._slopes(cells, raw) @ by_cell

    def _process(self, time: Floats, starts: Ints) -> Process:
        return Patterns(time, starts, self)

    def _confounded(self, schedule: Schedule, effects: list[Floats], dispersion: Floats) -> bool:
        """Whether, at an ordinary point, the slopes of the covariances of all pairs of rows are dependent."""
        first, second = schedule.pairs()
        cells, which = np.unique(
            self._cells(schedule.time[first], schedule.time[second]), return_inverse=True
        )
        start = self._range().start
        raw = start + 0.2 * np.cos(np.arange(len(start)) ** 2 + 1.0)
        values, counts = self._values(cells, raw), np.bincount(which)
        others = [values[which] * (d[first] + d[second]) for d in (np.ones(len(dispersion)), *dispersion.T)]
        for Z in effects:
            pairs = zip(*np.triu_indices(Z.shape[1]), strict=True)
            others += [Z[first, a] * Z[second, b] + Z[first, b] * Z[second, a] for a, b in pairs]
        means = np.array([np.bincount(which, column) / counts for column in others])
        within = triangle((others - means[:, which]).T)
        by_cell = np.vstack([self._slopes(cells, raw), means]) * np.sqrt(counts)
        columns = np.hstack([by_cell, np.vstack([np.zeros((len(raw), len(others))), within.T])])
        columns /= np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-300)
        rank_of_all, rank_of_others = [
            np.linalg.matrix_rank(part, tol=CONFOUNDED_SLOPES) for part in (columns, columns[len(raw) :])
        ]
        return bool(rank_of_all < rank_of_others + len(raw))


@dataclass(frozen=True, eq=False)
class _Batch:
    """Series of like length, sorted by pattern. Padding points one past the last row."""

    series: Ints
    rows: Ints  # series × length
    pattern: Ints
    firsts: Ints  # each pattern's first series
    cells: Ints  # patterns × length × length


class Patterns(Process):
    def __init__(self, time: Floats, starts: Ints, structure: Patterned) -> None:
        super().__init__(time, starts)
        self._structure, self._n = structure, len(time)
        self._latest: tuple[bytes, list[Floats], list[Floats]] | None = None
        octaves, by_octave, entries = np.ceil(np.log2(np.maximum(self.sizes / SHORT_SERIES, 1))), [], 0
        for octave in np.unique(octaves):
            series = np.flatnonzero(octaves == octave)
            place = np.arange(self.sizes[series].max())
            rows = np.where(place < self.sizes[series, None], starts[series, None] + place, self._n)
            order, firsts = sort_alike(np.append(time, np.inf)[rows])
            entries += len(firsts) * len(place) ** 2
            if entries > PATTERN_ENTRIES + PATTERN_ENTRIES_PER_ROW * self._n:
                raise ModelError(
                    f"{structure!r} needs a dense matrix for each pattern of times, and groups of up to "
                    f"{self.sizes.max():,} rows make those too large. AR and ContinuousAR take any length."
                )
            seen = rows[order[firsts]] < self._n
            times, both = np.append(time, time[0])[rows[order[firsts]]], seen[:, :, None] & seen[:, None]
            cells = structure._cells(times[:, :, None], times[:, None])[both]
            by_octave.append((series[order], rows[order], firsts, both, cells))
        self._cells = np.unique(np.concatenate([cells for *_, cells in by_octave]))
        self._batches: list[_Batch] = []
        self._place = np.empty(self._n + 1, np.intp)
        for series, rows, firsts, both, cells in by_octave:
            # Padding is independent of everything: the two cells after the last are 0 and 1.
            index = np.broadcast_to(
                len(self._cells) + np.eye(rows.shape[1], dtype=np.intp), both.shape
            ).copy()
            index[both] = np.searchsorted(self._cells, cells)
            pattern = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(series)))
            self._place[rows.ravel()] = sum(b.rows.size for b in self._batches) + np.arange(rows.size)
            self._batches.append(_Batch(series, rows, pattern, firsts, index))

    def _factors(self, raw: Floats) -> tuple[list[Floats], list[Floats]]:
        """For each batch, the patterns' Cholesky factors, and their inverses."""
        latest = self._latest
        if latest is None or latest[0] != raw.tobytes():
            values = np.r_[self._structure._values(self._cells, raw), 0, 1]
            roots = [np.linalg.cholesky(values[batch.cells]) for batch in self._batches]
            latest = self._latest = raw.tobytes(), roots, list(map(_lower_inverses, roots))
        return latest[1:]

    def _padded(self, u: Floats) -> list[Floats]:
        """For each batch, series × length × the rows of u."""
        by_row = np.ascontiguousarray(u.T)
        parts = [by_row.take(batch.rows, axis=0, mode="clip") for batch in self._batches]
        for part, batch in zip(parts, self._batches, strict=True):
            part[batch.rows == self._n] = 0
        return parts

    def _unpadded(self, parts: list[Floats]) -> Floats:
        """The inverse of `_padded`."""
        flat = [part.reshape(-1, part.shape[-1]) for part in parts]
        return (flat[0] if len(flat) == 1 else np.concatenate(flat)).take(self._place[:-1], axis=0).T

    def _multiplied(self, matrices: list[Floats], u: Floats) -> Floats:
        """u with each series multiplied by its pattern's matrix."""
        parts = zip(matrices, self._batches, self._padded(u), strict=True)
        return self._unpadded([matrix.take(batch.pattern, axis=0) @ part for matrix, batch, part in parts])

    def whiten(self, u: Floats, raw: Floats) -> Whitened:
        (roots, inverses), logdet = self._factors(raw), np.empty(len(self.starts))
        for batch, root in zip(self._batches, roots, strict=True):
            logdet[batch.series] = 2 * np.log(np.einsum("pii->pi", root)).sum(1)[batch.pattern]
        return Whitened(self._multiplied(inverses, u), logdet)

    def draw(self, raw: Floats, rng: np.random.Generator) -> Floats:
        return self._multiplied(self._factors(raw)[0], rng.standard_normal((1, self._n)))[0]

    def score(self, left: Floats, right: Floats, raw: Floats, repeats: Floats) -> ProcessScore:
        lefts, by_cell, misfits = self._padded(left), np.zeros(len(self._cells) + 2), []
        rights = lefts if right is left else self._padded(right)
        for batch, inverse, a, b in zip(self._batches, self._factors(raw)[1], lefts, rights, strict=True):
            K, E = inverse.transpose(0, 2, 1).copy() @ inverse, a @ b.transpose(0, 2, 1)
            misfits.append(np.einsum("gij,gij->gi", K.take(batch.pattern, axis=0), E)[..., None])
            counts = np.add.reduceat(repeats[batch.series], batch.firsts)
            slopes = K @ np.add.reduceat(E, batch.firsts) @ K - counts[:, None, None] * K
            by_cell += np.bincount(batch.cells.ravel(), slopes.ravel(), len(by_cell))
        raw_score = self._structure._score(self._cells, raw, by_cell[:-2] / 2)
        return ProcessScore(self._unpadded(misfits)[0], raw_score)

    def information(self, raw: Floats, repeats: Floats) -> Floats:
        """The matrix whose entries are ½ Σ m tr(K ∂C K ∂C), where log σ has ∂C = 2C."""
        structure = self._structure
        slopes = np.vstack([2 * structure._values(self._cells, raw), structure._slopes(self._cells, raw)])
        slopes, total = np.pad(slopes, [(0, 0), (0, 2)]), np.zeros((len(slopes),) * 2)
        for batch, inverses in zip(self._batches, self._factors(raw)[1], strict=True):
            counts = np.add.reduceat(repeats[batch.series], batch.firsts)
            for cells, inverse, count in zip(batch.cells, inverses, counts, strict=True):
                white = (inverse @ slopes[:, cells] @ inverse.T).reshape(len(slopes), -1)
                total += count / 2 * (white @ white.T)
        return total


def sort_alike(table: Floats) -> tuple[Ints, Ints]:
    """The order that puts equal rows of a table together, and where each run of them then starts."""
    order = np.lexsort(table.T)
    return order, np.flatnonzero(np.r_[True, (table[order[1:]] != table[order[:-1]]).any(axis=1)])


def _lower_inverses(roots: Floats) -> Floats:
    """The inverses of lower triangles; row by row if they are short, where LAPACK is slow."""
    if roots.shape[1] > len(roots):
        return np.linalg.inv(roots)
    inverses = np.zeros_like(roots)
    for i in range(roots.shape[1]):
        inverses[:, i, i] = scale = 1 / roots[:, i, i]
        inverses[:, i, :i] = np.einsum("pk,pkj->pj", roots[:, i, :i] * -scale[:, None], inverses[:, :i, :i])
    return inverses
