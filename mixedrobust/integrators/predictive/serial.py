"""New rows, rewritten so that their errors are independent of their groups' past.

With c = Σ₁₁⁻¹Σ₁₂, a new error is c'e plus a fresh one, and e = y − Xβ − Zb. So a new response is

    c'y + (x − X'c)'β + (z − Z'c)'b + fresh error

The fresh errors have scale matrix Σ₂₂ − Σ₂₁Σ₁₁⁻¹Σ₁₂ and the group's mixing variable, in every family.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mixedrobust.arrays import Floats, Ints, expand, in_batches
from mixedrobust.integrators.tolerances import SERIAL_PAIRS_AT_ONCE
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.laws.family import Parameters
from mixedrobust.laws.response.errors import errors_of
from mixedrobust.problem.sample import Sample, sort_rows


@dataclass(frozen=True, eq=False)
class FreshRows:
    """Responses known + Xβ + Zb + sd·(a standard error that is independent of the past)."""

    known: Floats
    X: Floats
    Z: Floats
    sd: Floats


class Carried(NamedTuple):
    """What the past passes on to each new row, and what it leaves open."""

    columns: Floats  # c' times columns of the past
    fresh_sd: Floats  # the scale of the fresh error


class SerialErrors:
    """What the errors of `past` say about those of `new`. The two share the codes of their series."""

    def __init__(
        self, past: Sample, new: Sample, correlation: Correlation | None, parameters: Parameters
    ) -> None:
        self._past, self._new, self._correlation = past, new, correlation
        self._parameters, self._raw = parameters, parameters.correlation
        self._sd = self._scale(new)

    def _scale(self, sample: Sample) -> Floats:
        return errors_of(self._parameters.response).scale(0.0, sample.traits(self._parameters))

    def fresh_rows(self) -> FreshRows:
        """The new rows as above. There must be at most one grouping factor, which contains the series."""
        past, new = (
            np.column_stack([sample.y, sample.X, *(g.Z for g in sample.groupings)])
            for sample in (self._past, self._new)
        )
        carried, sd = self.carry(past)
        X, Z = np.split((new - carried)[:, 1:], [self._new.X.shape[1]], axis=1)
        return FreshRows(carried[:, 0], X, Z, sd)

    def carry(self, columns: Floats) -> Carried:
        """c' times columns that have the rows of `past`; and the scale of each fresh error."""
        sd, carried = self._sd, np.zeros((len(self._sd), columns.shape[1]))
        if self._correlation is None:
            return Carried(carried, sd)
        fresh_variance = self._correlation._scales(self._new.times, self._raw) ** 2
        if len(self._series.order):
            white = np.ascontiguousarray(self.whitened(columns).T)
            pairs = np.diff(self._series.white_edges)[self._new.series.codes]
            for rows in in_batches(pairs, SERIAL_PAIRS_AT_ONCE):
                links = self._links(np.arange(rows.start, rows.stop))
                carried[rows] = links @ white
                fresh_variance[rows] -= (links * links).sum(axis=1)
        return Carried(carried * sd[:, None], sd * np.sqrt(np.maximum(fresh_variance, 1e-16)))

    def carried(self, rows: Ints) -> sparse.csr_array:
        """For some new rows, c' as it applies to whitened rows, which are sorted by series and time."""
        return sparse.csr_array(self._links(rows).multiply(self._sd[rows, None]))

    def whitened(self, columns: Floats) -> Floats:
        """The transpose of columns of `past`, with the errors' scales and correlation divided out."""
        scaled = columns / self._scale(self._past)[:, None]
        # A row of zeros is for a process that cannot whiten nothing.
        rows = np.vstack([scaled[self._series.order].T, np.zeros(len(self._series.order))])
        return self._series.process.whiten(rows, self._raw).rows[:-1]

    def distances(self, residuals: Floats) -> tuple[Floats, Ints]:
        """For each new row, the squared distance of its series' past residuals, and their number."""
        series, codes = self._series, self._new.series.codes
        squares: Floats = np.zeros(len(series.white_edges) - 1)
        if len(series.order):
            owner = expand(np.diff(series.white_edges))[0]
            squares = np.bincount(owner, self.whitened(residuals[:, None])[0] ** 2, len(squares))
        return squares[codes], np.diff(series.edges)[codes]

    def fresh_scale(self, first: Ints, second: Ints) -> Floats:
        """The entries of the fresh errors' scale matrix, for pairs of new rows."""
        shared = (first == second).astype(float)
        if self._correlation is not None:
            times, codes, links = (
                self._new.times,
                self._new.series.codes,
                self._links(np.arange(len(self._sd))),
            )
            others = self._correlation._between(times[first], times[second], self._raw)
            own = self._correlation._scales(times, self._raw)[first] ** 2
            shared = np.where(first == second, own, np.where(codes[first] == codes[second], others, 0))
            shared -= (links @ links.T).toarray()[first, second]
        return shared * self._sd[first] * self._sd[second]

    def fresh_matrix(self) -> Floats:
        """The whole scale matrix of the fresh errors."""
        matrix = np.diag(self._sd**2)
        if self._correlation is not None:
            first, second = np.nonzero(self._new.series.codes[:, None] == self._new.series.codes)
            matrix[first, second] = self.fresh_scale(first, second)
        return matrix

    @cached_property
    def _series(self) -> "_Series":
        assert self._correlation is not None
        return _Series(self._past, self._new, self._correlation, self._raw)

    def _links(self, rows: Ints) -> sparse.csr_array:
        """For each of these new rows, its whitened covariances with the past."""
        correlation, series, codes = self._correlation, self._series, self._new.series.codes[rows]
        assert correlation is not None
        sizes, edges = np.diff(series.edges)[codes], series.white_edges
        if not sizes.any():
            return sparse.csr_array((len(rows), edges[-1]))
        row, place = expand(sizes)
        times = self._past.times[series.order[series.edges[codes][row] + place]]
        links = correlation._between(self._new.times[rows][row], times, self._raw)
        process = correlation._process(times, (np.cumsum(sizes) - sizes)[sizes > 0])
        white = process.whiten(links[None], self._raw).rows[0]
        row, place = expand(np.diff(edges)[codes])
        return sparse.csr_array((white, (row, edges[codes][row] + place)), shape=(len(rows), edges[-1]))


class _Series:
    """The past rows in order. By code, `edges` bound each series' rows, and `white_edges` its whitened ones.

    An AR(p) has whitened rows for the gaps in time too, and a new series has no rows.
    """

    def __init__(self, past: Sample, new: Sample, correlation: Correlation, raw: Floats) -> None:
        real = np.arange(len(past.y)) if past.counts is None else np.flatnonzero(past.counts)
        codes = past.series.codes[real]
        order, starts = sort_rows(codes, past.times[real])
        sizes = np.bincount(codes, minlength=new.series.codes.max() + 1)
        self.order, self.edges = real[order], np.r_[0, np.cumsum(sizes)]
        if len(real):
            self.process = correlation._process(past.times[self.order], starts)
            length = self.process.whiten(np.zeros((1, len(real))), raw).rows.shape[1]
            sizes[sizes > 0] = np.diff(self.process.white_starts, append=length)
        self.white_edges = np.r_[0, np.cumsum(sizes)]
