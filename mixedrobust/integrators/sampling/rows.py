"""A sample's rows about their fixed part, in the data's units, with any correlation taken out of them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mixedrobust.arrays import Floats
from mixedrobust.laws.family import Parameters
from mixedrobust.laws.response.errors import errors_of
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import Grouping


class Whitener:
    """Turns each row's error into one of unit scale that is uncorrelated with the others."""

    def __init__(self, problem: Problem, parameters: Parameters) -> None:
        sample, self._raw, self._process = problem.whole, parameters.correlation, None
        log_scale = np.log(errors_of(parameters.response).scale(0.0, sample.traits(parameters)))
        self._scale, self.counts = np.exp(log_scale), np.ones(len(sample.y))
        if sample.counts is not None:
            self.counts = sample.counts
        self.log_scales = self.counts * log_scale  # they add up to half the log determinant, group by group
        if problem.correlation is not None:
            self._codes, (self._order, schedule) = sample.series.codes, sample.schedule()
            self._process = problem.correlation._process(schedule.time, schedule.starts)
            log_dets = self._process.whiten(np.zeros((1, len(sample.y))), self._raw)[1]
            self.log_scales[self._order[schedule.starts]] += log_dets / 2

    def __call__(self, columns: Floats) -> Floats:
        white = columns / self._scale[:, None]
        if self._process is not None:
            for column in white.T:
                column[self._order] = self._process.innovations(column[self._order], self._raw)
        return white

    def of_sparse(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Each correlated group touches few columns, so all the groups share a few dense ones."""
        if self._process is None:
            return sparse.csr_array(matrix.multiply(1 / self._scale[:, None]))
        entries, width = matrix.tocoo(), matrix.shape[1]
        keys, which = np.unique(
            self._codes[entries.row].astype(np.int64) * width + entries.col, return_inverse=True
        )
        first = np.searchsorted(keys, self._codes.astype(np.int64) * width)
        place = which - first[entries.row]
        packed = np.zeros((matrix.shape[0], place.max() + 1))
        packed[entries.row, place] = entries.data
        row, place = np.nonzero(white := self(packed))
        return sparse.csr_array(
            (white[row, place], (row, keys[first[row] + place] % width)), shape=matrix.shape
        )


@dataclass(frozen=True, eq=False)
class IndependentRows:
    """Zb plus an error of that scale lies between `lower` and `upper`. There is at most one factor."""

    lower: Floats
    upper: Floats
    scale: Floats
    groupings: tuple[Grouping, ...]
    counts: Floats
    log_scales: Floats

    @classmethod
    def of(cls, problem: Problem, parameters: Parameters) -> "IndependentRows":
        sample, whiten = problem.whole, Whitener(problem, parameters)
        limits, groupings = sample.limits - (sample.X @ parameters.beta)[:, None], sample.groupings
        scale = errors_of(parameters.response).scale(0.0, sample.traits(parameters))
        if problem.correlation is not None:
            limits, scale = whiten(limits), np.ones(len(scale))
            groupings = tuple(replace(grouping, Z=whiten(grouping.Z)) for grouping in groupings)
        return cls(limits[:, 0], limits[:, 1], scale, groupings, whiten.counts, whiten.log_scales)
