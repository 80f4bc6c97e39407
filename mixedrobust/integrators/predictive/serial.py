"""New rows, rewritten so that their errors are independent of their groups' past.

With c = Σ₁₁⁻¹Σ₁₂, a new error is c'e plus a fresh one, and e = y − Xβ − Zb. So a new response is

    c'y + (x − X'c)'β + (z − Z'c)'b + fresh error

The fresh errors have scale matrix Σ₂₂ − Σ₂₁Σ₁₁⁻¹Σ₁₂ and the group's mixing variable, in every family.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mixedrobust.arrays import Floats, Ints
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.laws.family import Parameters
from mixedrobust.problem.sample import Sample, sort_rows

_PAIRS_AT_ONCE = 500_000


@dataclass(frozen=True, eq=False)
class FreshRows:
    """Responses known + Xβ + Zb + sd·(a standard error that is independent of the past)."""

    known: Floats
    X: Floats
    Z: Floats
    sd: Floats


class Memory:
    """What the errors of `past` say about those of `new`. Every group of `new` has a row in `past`."""

    def __init__(
        self, past: Sample, new: Sample, correlation: Correlation | None, parameters: Parameters
    ) -> None:
        self._past, self._new, self._correlation = past, new, correlation
        self._dispersion, self._raw = parameters.dispersion, parameters.correlation
        self._codes = new.groupings[0].codes
        self._sd = np.exp(new.log_error_scale(self._dispersion))

    def fresh_rows(self) -> FreshRows:
        past, new, sd = self._past, self._new, self._sd
        if self._correlation is None:
            return FreshRows(np.zeros(len(sd)), new.X, new.groupings[0].Z, sd)
        order, starts = self._sorted
        columns = np.column_stack([past.y, past.X, past.groupings[0].Z])
        columns *= np.exp(-past.log_error_scale(self._dispersion))[:, None]
        process = self._correlation._process(past.times[order], starts)
        white = np.ascontiguousarray(process.whiten(columns[order].T, self._raw)[0].T)
        carried, explained = np.empty((len(sd), white.shape[1])), np.empty(len(sd))
        for rows in _batches(np.diff(self._white_edges)[self._codes], _PAIRS_AT_ONCE):
            links = self._links(self._correlation, rows)
            carried[rows], explained[rows] = links @ white, (links * links).sum(axis=1)
        known, X, Z = np.split(carried * sd[:, None], [1, 1 + new.X.shape[1]], axis=1)
        fresh = sd * np.sqrt(np.maximum(1 - explained, 1e-16))
        return FreshRows(known[:, 0], new.X - X, new.groupings[0].Z - Z, fresh)

    def fresh_scale(self, first: Ints, second: Ints) -> Floats:
        """The entries of the fresh errors' scale matrix, for pairs of new rows in one group."""
        shared = (first == second).astype(float)
        if self._correlation is not None:
            times, links = self._new.times, self._links(self._correlation, np.arange(len(self._codes)))
            others = self._correlation._at_lags(np.abs(times[first] - times[second]), self._raw)
            shared = np.where(first == second, 1, others) - (links @ links.T).toarray()[first, second]
        return shared * self._sd[first] * self._sd[second]

    @cached_property
    def _sorted(self) -> tuple[Ints, Ints]:
        return sort_rows(self._past.groupings[0].codes, self._past.time)

    @cached_property
    def _white_edges(self) -> Ints:
        """Where each group's whitened rows begin and end. An AR(p) has them for the gaps in time too."""
        assert self._correlation is not None
        order, starts = self._sorted
        process = self._correlation._process(self._past.times[order], starts)
        length = process.whiten(np.zeros((1, len(order))), self._raw)[0].shape[1]
        return np.append(process.white_starts, length)

    def _links(self, correlation: Correlation, rows: Ints) -> sparse.csr_array:
        """For each of these new rows, its whitened correlations with the past."""
        (order, starts), codes, edges = self._sorted, self._codes[rows], self._white_edges
        sizes = np.diff(starts, append=len(order))[codes]
        row, place = expand(sizes)
        earlier = order[starts[codes][row] + place]
        times = self._past.times[earlier]
        links = correlation._at_lags(np.abs(self._new.times[rows][row] - times), self._raw)
        if self._past.counts is not None:
            links *= self._past.counts[earlier] > 0
        white = correlation._process(times, np.cumsum(sizes) - sizes).whiten(links[None], self._raw)[0][0]
        row, place = expand(np.diff(edges)[codes])
        return sparse.csr_array((white, (row, edges[codes][row] + place)), shape=(len(rows), edges[-1]))


def expand(sizes: Ints) -> tuple[Ints, Ints]:
    """For runs of these sizes laid end to end: each entry's run, and its place in that run."""
    run = np.repeat(np.arange(len(sizes)), sizes)
    return run, np.arange(len(run)) - (np.cumsum(sizes) - sizes)[run]


def _batches(costs: Ints, budget: int) -> list[Ints]:
    """The items' positions, cut into consecutive batches that each cost about `budget`."""
    return np.split(np.arange(len(costs)), np.flatnonzero(np.diff(np.cumsum(costs) // budget)) + 1)
