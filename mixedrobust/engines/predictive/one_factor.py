"""Forecasts with one grouping factor, in any family. Only the groups that are asked for are computed."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.engines.continuous import ContinuousLikelihood
from mixedrobust.engines.likelihood import Likelihood
from mixedrobust.engines.masses.likelihood import MassLikelihood
from mixedrobust.engines.predictive import continuous, masses
from mixedrobust.engines.predictive.outlook import Outlook
from mixedrobust.engines.predictive.serial import Memory
from mixedrobust.engines.predictive.stacking import stack, with_blank_rows
from mixedrobust.engines.sample import Sample
from mixedrobust.engines.workspace import Workspace
from mixedrobust.parallel import map_chunks

_QUANTILES_AT_ONCE = 500
_NEGLIGIBLE_SHARE = 1e-5  # of a tail's probability


class _Moments(NamedTuple):
    """For some new rows, in standardised units."""

    mean: Floats  # of z'b
    variance: Floats  # given the parameters
    slopes: Floats  # rows × sources of error in the estimates


class OneFactor:
    """Forecasts of `new`, without its offset, given the rows of `past`. `root` is a root of Var[θ]."""

    def __init__(
        self, likelihood: Likelihood, theta: Floats, root: Floats, past: list[Sample], new: Sample
    ) -> None:
        coordinates, correlation = likelihood.coordinates, likelihood.workspace.correlation
        asked, self._codes = np.unique(new.groupings[0].codes, return_inverse=True)
        known = with_blank_rows(stack([_of_groups(sample, asked) for sample in past]), len(asked))
        self._memory = Memory(known, _of_groups(new, asked), correlation, likelihood.decode(theta))
        self._chunks = Workspace(known, correlation, coordinates).chunks
        if isinstance(likelihood, MassLikelihood):
            self._forecaster = masses.forecaster(likelihood, theta, root)
        else:
            general = ContinuousLikelihood(likelihood.workspace, likelihood.family)
            self._forecaster = continuous.forecaster(general, theta, root)
        fresh, self._unit = self._memory.fresh_rows(), coordinates.unit
        self._fixed = fresh.known + fresh.X @ coordinates.beta_to_data(theta[likelihood.beta])
        self._X, self._Z = fresh.X @ coordinates.x_map, fresh.Z @ coordinates.z_maps[0]
        self._sd = fresh.sd / self._unit

    def summary(self, tail: float) -> Floats:
        """Rows × (mean, standard error, and the limits that leave `tail` on each side)."""
        table = np.empty((len(self._codes), 4))

        def fill(outlook: Outlook, rows: Ints, groups: Ints) -> None:
            laws = outlook.laws(_NEGLIGIBLE_SHARE * tail)
            for start in range(0, len(rows), _QUANTILES_AT_ONCE):
                some, group = (x[start : start + _QUANTILES_AT_ONCE] for x in (rows, groups))
                mean, variance, slopes = self._moments(outlook, some, group)
                estimation = (slopes * slopes).sum(1)
                limits = laws(group, self._Z[some], self._sd[some]).widened(estimation).limits(tail)
                table[some] = np.column_stack([mean, np.sqrt(variance + estimation), *limits])

        self._by_chunk(fill)
        return self._unit * table + np.outer(self._fixed, [1, 0, 1, 1])

    def cov(self) -> Floats:
        """Of the forecasts' errors. Two rows of a group whose variances are infinite have none."""
        count = len(self._codes)
        variance, error_factor = np.empty((2, count))
        slopes, spread = np.empty((count, self._forecaster.beta_slopes.shape[1])), np.empty(self._Z.shape)

        def fill(outlook: Outlook, rows: Ints, groups: Ints) -> None:
            _, variance[rows], slopes[rows] = self._moments(outlook, rows, groups)
            spread[rows] = np.einsum("ra,rab->rb", self._Z[rows], outlook.cov[groups])
            error_factor[rows] = outlook.error_factor[groups]

        self._by_chunk(fill)
        first, second = np.nonzero(self._codes[:, None] == self._codes)
        fresh = self._memory.fresh_scale(first, second) / self._unit**2
        with np.errstate(invalid="ignore"):
            within = np.einsum("ra,ra->r", spread[first], self._Z[second]) + error_factor[first] * fresh
        undefined = np.isinf(variance[first]) & np.isinf(variance[second])
        cov = slopes @ slopes.T
        cov[first, second] += np.where(first == second, variance[first], np.where(undefined, np.nan, within))
        return self._unit**2 * (cov + cov.T) / 2

    def _moments(self, outlook: Outlook, rows: Ints, groups: Ints) -> _Moments:
        Z, unbounded = self._Z[rows], outlook.unbounded[groups]
        variance = np.einsum("ra,rab,rb->r", Z, outlook.cov[groups], Z)
        variance += outlook.error_factor[groups] * self._sd[rows] ** 2
        reach = np.linalg.norm(np.einsum("ra,rak->rk", Z, unbounded), axis=1)
        # Each column of Z has unit mean square, and the response unit variance.
        variance[reach > 1e-9 * np.linalg.norm(Z, axis=1)] = np.inf
        slopes = self._X[rows] @ self._forecaster.beta_slopes
        slopes += np.einsum("ra,ras->rs", Z, outlook.slopes[groups])
        return _Moments(np.einsum("ra,ra->r", Z, outlook.mean[groups]), variance, slopes)

    def _by_chunk(self, visit: Callable[[Outlook, Ints, Ints], None]) -> None:
        """Call `visit` with each chunk's outlook, its new rows, and their groups within the chunk."""
        order = np.argsort(self._codes, kind="stable")
        edges = np.cumsum([0, *(len(chunk.n) for chunk in self._chunks)])
        row_edges = np.searchsorted(self._codes[order], edges)

        def one(i: int) -> None:
            rows = order[row_edges[i] : row_edges[i + 1]]
            visit(self._forecaster.outlook(self._chunks[i]), rows, self._codes[rows] - edges[i])

        map_chunks(one, range(len(self._chunks)))


def _of_groups(sample: Sample, asked: Ints) -> Sample:
    """The rows of those groups, coded by their places in `asked`."""
    codes = sample.groupings[0].codes
    rows = np.flatnonzero(np.isin(codes, asked))
    part = sample.take(rows)
    grouping = replace(part.groupings[0], codes=np.searchsorted(asked, codes[rows]), n_levels=len(asked))
    return replace(part, groupings=(grouping,))
