"""Several factors with a dispersion or a correlation: the same equations, on whitened rows.

Whitening mixes the rows of a series, so each comes to involve every level that its series touches. A series
therefore lists the columns of Z that it touches, and its rows are held on that short list. The structure's
score needs E[ee' | y] within each series, and so Var[b | y] among those columns, which the selected inverse
has. Where the factors contain the series, the list is one level of each, and the pattern is that of Z'Z.
"""

from collections.abc import Sequence
from copy import copy

import numpy as np
from scipy.sparse import csr_array

from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.integrators.gaussian.several_factors import CrossedSystem
from mixedrobust.integrators.sparse.factorisation import Factorisation
from mixedrobust.integrators.sparse.pattern import Columns, Pattern
from mixedrobust.integrators.sparse.plan import plan_for
from mixedrobust.integrators.tolerances import WHITENED_ENTRIES, WHITENED_ENTRIES_PER_ROW
from mixedrobust.problem.groups import ExpectedErrors, Groups
from mixedrobust.problem.sample import Grouping


class WhitenedSystem(CrossedSystem):
    """`series` holds [X y], and `groupings` have their rows in its order, with weights folded in."""

    def __init__(self, series: Groups, groupings: Sequence[Grouping]) -> None:
        ordered = self._largest_first(groupings)
        self._series, self._layout, self._n = series, Columns(ordered), int(series.n.sum())
        Z, size, count = self._layout.design(ordered), self._layout.size, len(series.starts)
        row = np.repeat(np.arange(Z.shape[0]), np.diff(Z.indptr))
        touched, which = np.unique(
            np.repeat(np.arange(count), series.sizes)[row] * size + Z.indices, return_inverse=True
        )
        owner = touched // size
        place = np.arange(len(touched)) - np.searchsorted(owner, owner)
        width = int(place.max()) + 1
        if width * max(self._n, width * count) > WHITENED_ENTRIES + WHITENED_ENTRIES_PER_ROW * self._n:
            raise ModelError(
                f"A group of {series.correlation!r} runs across as many as {width:,} random effects, which "
                "links too many of them. Correlate the errors within smaller groups, or drop a factor."
            )
        # The list is padded with −1, where Z is zero.
        self._columns, self._local = np.full((width, count), -1), np.zeros((width, Z.shape[0]))
        self._columns[place, owner], self._local[place[which], row] = touched % size, Z.data
        first, second = (self._columns[index] for index in np.triu_indices(width))
        self._listed = second >= 0
        entries, self._entry = np.unique((first * size + second)[self._listed], return_inverse=True)
        pattern = Pattern(self._layout, *np.divmod(entries, size))
        self._plan = plan_for(pattern, np.zeros(len(entries)), reweighted=True)

    def at(self, structure: Floats) -> "WhitenedSystem":
        system, series, width = copy(self), self._series, len(self._local)
        white, logdet = series.whiten(np.vstack([self._local, series.rows]), structure)
        local, starts = np.ascontiguousarray(white[:width]), series.white_starts
        columns = self._columns.repeat(np.diff(starts, append=local.shape[1]), axis=1).T
        edges = np.r_[0, np.cumsum((columns >= 0).sum(1))]
        shape = (len(columns), self._layout.size)
        system._Z = csr_array((local.T[columns >= 0], columns[columns >= 0], edges), shape=shape)
        system._W = np.ascontiguousarray(white[width:].T)
        system._ZW, system._log_det = system._Z.T @ system._W, float(logdet.sum())
        products = np.vstack([np.add.reduceat(local[a:] * local[a], starts, axis=1) for a in range(width)])
        system._G = np.bincount(
            self._plan.entry_slots[self._entry], products[self._listed], len(self._plan.G)
        )
        system._structure = structure
        return system

    _G: Floats
    _structure: Floats

    def _factorise(self, roots: Sequence[Floats], sigma: float) -> Factorisation:
        return Factorisation(self._plan, [roots[f] / sigma for f in self._order], self._G.copy())

    def _structure_score(self, A: Factorisation, B: Floats, combinations: Floats) -> Floats:
        series, local, (width, count) = self._series, self._local, self._columns.shape
        upper, cov = np.zeros(self._listed.shape), np.empty((width, width, count))
        upper[self._listed] = A.values[self._plan.entry_slots[self._entry]]
        first, second = np.triu_indices(width)
        cov[first, second] = cov[second, first] = upper

        def by_row(effects: Floats) -> Floats:
            return np.array([np.einsum("an,an->n", b.repeat(series.sizes, axis=1), local) for b in effects])

        residuals = combinations.T @ series.rows - by_row((B @ combinations).T[:, self._columns])
        left, right = np.vstack([residuals, local]), np.vstack([residuals, by_row(cov)])
        return ExpectedErrors(series, left, right).score(self._structure)
