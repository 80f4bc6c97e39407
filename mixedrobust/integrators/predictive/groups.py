"""Forecasts with one grouping factor, from summaries of groups. Only those asked for are computed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.differences import FORWARD, derivatives
from mixedrobust.integrators.predictive.mixture import Mixture
from mixedrobust.integrators.predictive.serial import SerialErrors
from mixedrobust.integrators.tolerances import ESTIMATE_STEP, GROUP_QUANTILES_AT_ONCE, NEGLIGIBLE_TAIL_SHARE
from mixedrobust.parallel import map_chunks
from mixedrobust.problem.groups import Groups
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import Grouping, Sample, stack, with_blank_rows
from mixedrobust.search.likelihood import Likelihood

# From each new row's group, its z and its fresh error's scale, to the law of z'b plus that error.
PredictiveLaws = Callable[[Ints, Floats, Floats], Mixture]


@dataclass(frozen=True, eq=False)
class GroupMoments:
    """What an integrator knows of a chunk of groups, which lie along the first axis; standardised."""

    mean: Floats  # E[b | y]
    cov: Floats  # Var[b | y], where that is finite
    unbounded: Floats  # groups × q × any: z'b has infinite variance unless z is orthogonal to these
    error_factor: Floats  # E[1/W_e | y]
    slopes: Floats  # groups × q × sources: how b moves with each source of error in the estimates
    laws: Callable[[float], PredictiveLaws]  # given the least probability that matters


class Forecaster(NamedTuple):
    """The errors in the estimates are written in independent sources of unit variance."""

    beta_slopes: Floats  # p × sources
    group_moments: Callable[[Groups], GroupMoments]


class _RowMoments(NamedTuple):
    """For some new rows, in standardised units."""

    mean: Floats  # of z'b
    variance: Floats  # given the parameters
    slopes: Floats  # rows × sources of error in the estimates


class GroupForecast:
    """Forecasts of `new`, without its offset, given the rows of `past`."""

    def __init__(
        self, likelihood: Likelihood, theta: Floats, forecaster: Forecaster, past: list[Sample], new: Sample
    ) -> None:
        coordinates, correlation = likelihood.coordinates, likelihood.problem.correlation
        wanted, self._codes = np.unique(new.groupings[0].codes, return_inverse=True)
        known = with_blank_rows(stack([_of_groups(sample, wanted) for sample in past]), len(wanted))
        self._serial = SerialErrors(known, _of_groups(new, wanted), correlation, likelihood.decode(theta))
        self._chunks = Problem(known, correlation, coordinates).chunks
        self._forecaster = forecaster
        fresh, self._unit = self._serial.fresh_rows(), coordinates.unit
        self._fixed = fresh.known + fresh.X @ coordinates.beta_to_data(theta[likelihood.beta])
        self._X, self._Z = fresh.X @ coordinates.x_map, fresh.Z @ coordinates.z_maps[0]
        self._sd = fresh.sd / self._unit

    def summary(self, tail: float) -> Floats:
        """Rows × (mean, standard error, and the limits that leave `tail` on each side)."""
        table = np.empty((len(self._codes), 4))

        def fill(group_moments: GroupMoments, rows: Ints, groups: Ints) -> None:
            laws = group_moments.laws(NEGLIGIBLE_TAIL_SHARE * tail)
            for start in range(0, len(rows), GROUP_QUANTILES_AT_ONCE):
                some, group = (x[start : start + GROUP_QUANTILES_AT_ONCE] for x in (rows, groups))
                mean, variance, slopes = self._moments(group_moments, some, group)
                estimation = (slopes * slopes).sum(1)
                limits = laws(group, self._Z[some], self._sd[some]).widened(estimation).limits(tail)
                table[some] = np.column_stack([mean, np.sqrt(variance + estimation), *limits])

        self._by_chunk(fill)
        return self._unit * table + np.outer(self._fixed, [1, 0, 1, 1])  # the standard error does not shift

    def cov(self) -> Floats:
        """The covariance of the forecasts' errors; NaN for two rows of a group with infinite variances."""
        count = len(self._codes)
        variance, error_factor = np.empty((2, count))
        slopes, spread = np.empty((count, self._forecaster.beta_slopes.shape[1])), np.empty(self._Z.shape)

        def fill(group_moments: GroupMoments, rows: Ints, groups: Ints) -> None:
            _, variance[rows], slopes[rows] = self._moments(group_moments, rows, groups)
            spread[rows] = np.einsum("ra,rab->rb", self._Z[rows], group_moments.cov[groups])
            error_factor[rows] = group_moments.error_factor[groups]

        self._by_chunk(fill)
        first, second = np.nonzero(self._codes[:, None] == self._codes)
        fresh = self._serial.fresh_scale(first, second) / self._unit**2
        with np.errstate(invalid="ignore"):
            within = np.einsum("ra,ra->r", spread[first], self._Z[second]) + error_factor[first] * fresh
        undefined = np.isinf(variance[first]) & np.isinf(variance[second])
        cov = slopes @ slopes.T
        cov[first, second] += np.where(first == second, variance[first], np.where(undefined, np.nan, within))
        return self._unit**2 * (cov + cov.T) / 2

    def _moments(self, group_moments: GroupMoments, rows: Ints, groups: Ints) -> _RowMoments:
        Z, unbounded = self._Z[rows], group_moments.unbounded[groups]
        variance = np.einsum("ra,rab,rb->r", Z, group_moments.cov[groups], Z)
        variance += group_moments.error_factor[groups] * self._sd[rows] ** 2
        reach = np.linalg.norm(np.einsum("ra,rak->rk", Z, unbounded), axis=1)
        # Each column of Z has unit mean square, and the response unit variance.
        variance[reach > 1e-9 * np.linalg.norm(Z, axis=1)] = np.inf
        slopes = self._X[rows] @ self._forecaster.beta_slopes
        slopes += np.einsum("ra,ras->rs", Z, group_moments.slopes[groups])
        return _RowMoments(np.einsum("ra,ra->r", Z, group_moments.mean[groups]), variance, slopes)

    def _by_chunk(self, visit: Callable[[GroupMoments, Ints, Ints], None]) -> None:
        """Call `visit` with each chunk's moments, its new rows, and their groups within the chunk."""
        order = np.argsort(self._codes, kind="stable")
        edges = np.cumsum([0, *(len(chunk.n) for chunk in self._chunks)])
        row_edges = np.searchsorted(self._codes[order], edges)

        def visit_chunk(i: int) -> None:
            rows = order[row_edges[i] : row_edges[i + 1]]
            visit(self._forecaster.group_moments(self._chunks[i]), rows, self._codes[rows] - edges[i])

        map_chunks(visit_chunk, range(len(self._chunks)))


def _of_groups(sample: Sample, wanted: Ints) -> Sample:
    """The rows of those groups, coded by their places in `wanted`."""
    codes = sample.groupings[0].codes
    rows = np.flatnonzero(np.isin(codes, wanted))
    part = sample.take(rows)
    grouping = replace(part.groupings[0], codes=np.searchsorted(wanted, codes[rows]), n_levels=len(wanted))
    # The series keep their codes, which the past and the new rows share.
    series = sample.own_series and Grouping.without_effects(
        sample.own_series.codes[rows], sample.own_series.n_levels
    )
    return replace(part, groupings=(grouping,), own_series=series)


def slopes_along(function: Callable[[Floats], Floats], theta: Floats, root: Floats) -> Floats:
    """The function's derivative along each column of `root`, on a new last axis."""
    return np.moveaxis(derivatives(function, theta, ESTIMATE_STEP, directions=root.T, scheme=FORWARD), 0, -1)
