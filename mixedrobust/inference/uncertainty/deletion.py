"""The fixed effects without each group in turn, at a cost that is linear in the groups.

A refit for every group costs the square of their number. But without group i the log-likelihood is the whole
less that group's own term, and with many groups its maximum is close to the fit's. So both are expanded about
the fit, in units u of one standard error: the whole to third order, and each group's term to second. With g
the score, H the information and T the third derivatives, the maximum solves

    (g − g_i) − (H − H_i) u + ½ T[u, u] = 0.

The passes over the data that give these serve all groups at once. A group is refitted after all if the terms
left out could matter, or if a parameter might leave a boundary. Such groups do not multiply as the data grow.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixedrobust.arrays import Bools, Floats, Ints
from mixedrobust.differences import derivatives, expansion
from mixedrobust.errors import MixedRobustError
from mixedrobust.inference.fit import Fit, refit, values_of
from mixedrobust.inference.tolerances import (
    EXPANSION_ERROR,
    EXPANSION_ITERATIONS,
    EXPANSION_STEP,
    MOST_EXPANDED_LEVERAGE,
    MOST_GROUPS_REFITTED,
    OFF_BOUNDARY_STEPS,
    OFF_PLATEAU_CHANGE,
    PLATEAU_CHANGE,
)
from mixedrobust.inference.uncertainty.bootstrap import for_refits
from mixedrobust.inference.uncertainty.curvature import steps_along
from mixedrobust.inference.uncertainty.refits import refitted_terms
from mixedrobust.laws.family import Parameters
from mixedrobust.laws.terms import Term
from mixedrobust.model import Model
from mixedrobust.model.subsets import Support, absorbing
from mixedrobust.parallel import run_tasks
from mixedrobust.problem.clusters import enclosing, is_nested
from mixedrobust.problem.sample import Grouping


class PartialChange(NamedTuple):
    """The combinations of the fixed effects that the other groups can estimate, and the change in those."""

    combinations: Floats
    change: Floats


@dataclass(frozen=True, eq=False)
class Deletions:
    """`change` is groups × fixed effects: each estimate with the group less that without it.

    A refit that failed has a row of NaN. `partial` has the groups without which some fixed effect is lost.
    """

    change: Floats
    partial: dict[int, PartialChange]
    others: Floats  # the change in the working values of the terms after the fixed effects
    failed: Bools


class _Refit(NamedTuple):
    combinations: Floats  # of the fixed effects, that are left
    estimable: Bools
    beta: Floats
    others: pd.Series


class _Derivatives(NamedTuple):
    scores: Floats  # g − g_i, for each group
    shares: Floats  # H_i
    information: Floats  # H
    third: Floats  # T


def deletions(fit: Fit, codes: Ints, n_jobs: int | None, progress: bool | None, label: str) -> Deletions:
    """The change in the estimates without each group. `codes` has the group of each of the sample's rows."""
    beta, estimates, count = fit.parameters.beta, _working(fit.terms), int(codes.max()) + 1
    changes, p = np.full((count, len(estimates)), np.nan), len(beta)
    pending, incomplete = np.ones(count, bool), {}
    if _can_expand(fit, codes):
        with fit.model.threads():
            moves, trusted = _expanded_moves(fit)
        # The groups may be numbered otherwise than the factor's levels.
        levels = enclosing(codes, _expandable(fit).codes)
        pending = ~trusted[levels]
        changes[~pending] = -moves[levels[~pending]] @ fit.term_jacobian.T
    task = partial(_refit_without, for_refits(fit.model), fit.parameters, codes)
    wanted = np.flatnonzero(pending)
    refits = run_tasks(task, wanted, n_jobs=n_jobs, progress=progress, label=label)
    for code, without in zip(wanted, refits, strict=True):
        if without is None:
            continue
        moved, pending[code] = without.combinations @ beta - without.beta, False
        # A coefficient that is still estimable is itself one of the combinations.
        changes[code, :p] = np.where(without.estimable, moved @ without.combinations, np.nan)
        others = estimates.iloc[p:] - without.others.reindex(estimates.index[p:])
        changes[code, p:] = others.where(np.isfinite(others))
        if not without.estimable.all():
            incomplete[int(code)] = PartialChange(without.combinations, moved)
    return Deletions(changes[:, :p], incomplete, changes[:, p:], pending)


def _refit_without(model: Model, start: Parameters, codes: Ints, code: int) -> _Refit | None:
    smaller = model.with_sample(model.sample.take(np.flatnonzero(codes != code)))
    support = Support.of(smaller)
    try:
        smaller = support.model(smaller)
        estimate = refit(smaller, support.start(start))
    except MixedRobustError:
        return None
    if estimate is None:
        return None
    beta, estimable = estimate.parameters.beta, support.estimable
    finite = ~np.isin(smaller.design.x_names, smaller.separation.terms if smaller.separation else [])
    estimable[list(support.fixed.kept)] &= finite
    others = refitted_terms(smaller, estimate.parameters, support)[len(beta) :]
    return _Refit(absorbing(support.fixed)[finite], estimable, beta[finite], _working(others))


def _working(terms: list[Term]) -> pd.Series:
    return values_of([term._replace(value=term.working) for term in terms])


def _expandable(fit: Fit) -> Grouping:
    """The levels that `group_posterior` speaks of."""
    sample = fit.model.sample
    return sample.groups if len(sample.groupings) > 1 and sample.groups else sample.all_groupings[0]


def _can_expand(fit: Fit, codes: Ints) -> bool:
    """Whether there are a maximum, independent levels of one factor, and enough of them to gain by it."""
    count, groupings = codes.max() + 1, fit.model.sample.all_groupings
    if count <= max(MOST_GROUPS_REFITTED, 2 * fit.estimate.n_params) or not (
        fit.estimate.converged and groupings
    ):
        return False
    groups = _expandable(fit)
    levels = groups.n_levels == count and is_nested(groups.codes, codes)
    return levels and fit.likelihood.group_posterior(fit.theta).loglik is not None


def _expanded_moves(fit: Fit) -> tuple[Floats, Bools]:
    """The move in θ without each group, and the groups that need no refit."""
    axes = fit.curvature.root
    scores, shares, information, third = _derivatives(fit, axes)
    leverage = np.sqrt(np.einsum("gjk,gjk->g", shares, shares))
    trusted = (leverage < MOST_EXPANDED_LEVERAGE) & np.isfinite(scores).all(axis=1) & np.isfinite(third).all()
    shares[~trusted], scores[~trusted] = 0, 0
    inverses = np.linalg.inv(np.subtract(information, shares, out=shares))
    moves = first = np.einsum("gjk,gk->gj", inverses, scores)
    for _ in range(EXPANSION_ITERATIONS):
        bend = np.column_stack([((moves @ layer) * moves).sum(axis=1) for layer in third]) / 2
        moves = first + np.einsum("gjk,gk->gj", inverses, bend)
    # The next terms are smaller than the last by about the factor that made it small.
    length, correction = np.linalg.norm(moves, axis=1), np.linalg.norm(moves - first, axis=1)
    trusted &= correction * (correction + leverage * length) <= EXPANSION_ERROR * length
    moves = moves @ axes.T
    trusted &= ~_may_leave_boundary(fit, moves)
    return moves, trusted


def _group_logliks(fit: Fit, theta: Floats) -> Floats:
    return np.asarray(fit.likelihood.group_posterior(theta).loglik)


def _derivatives(fit: Fit, axes: Floats) -> _Derivatives:
    """The expansion's coefficients along the axes, by central differences."""
    likelihood, count = fit.likelihood, axes.shape[1]
    sizes = steps_along(likelihood, fit.theta, axes, EXPANSION_STEP, reach=2)

    def score_and_logliks(theta: Floats) -> Floats:
        return np.concatenate([likelihood(theta)[1] @ axes, _group_logliks(fit, theta)])

    value, slopes, second = expansion(score_and_logliks, fit.theta, sizes, axes.T)
    whole, groups = slice(count), slice(count, None)
    information, third = -(slopes[whole] + slopes[whole].T) / 2, second[whole]
    # An approximate score is not zero at the maximum of the corrected value, whose own score is.
    total = value[whole] if likelihood.exact else 0
    scores, shares = total - slopes[groups], np.negative(second[groups], out=second[groups])
    if fit.model.family.reml:
        scores += _restriction_scores(fit, axes.T, sizes, shares, third)
    return _Derivatives(scores, shares, information, third)


def _restriction_scores(fit: Fit, axes: Floats, sizes: Floats, shares: Floats, third: Floats) -> Floats:
    """The slopes of what REML's −½ log det A gains without each group, which is ½ tr(A⁻¹A_i).

    That term, with A = X'V⁻¹X, is no sum over groups. `axes` are rows, and A is the identity along those
    that move only β.
    """
    p = len(fit.parameters.beta)
    of_beta = ~axes[:, p:].any(axis=1)

    def leverages(theta: Floats) -> Floats:
        # The log-likelihood is quadratic in β, so long steps are exact, and lose least to rounding.
        ends = (theta + sign * axis for axis in axes[of_beta] for sign in (1, -1))
        return 2 * p * _group_logliks(fit, theta) - sum(_group_logliks(fit, end) for end in ends)

    scores = np.einsum("gjk,mjk->gm", shares[:, of_beta][:, :, of_beta], third[:, of_beta][:, :, of_beta])
    scores[:, ~of_beta] += derivatives(leverages, fit.theta, sizes[~of_beta], directions=axes[~of_beta]).T
    return scores / 2


def _may_leave_boundary(fit: Fit, moves: Floats) -> Bools:
    """The groups without which a step off some boundary would lose less than half of what it does now."""
    loglik, score = fit.likelihood(fit.theta)
    logliks, may_leave = _group_logliks(fit, fit.theta), np.zeros(len(moves), bool)
    for point in _off_boundaries(fit):
        moved_loglik, moved_score = fit.likelihood(point)
        relief = logliks - _group_logliks(fit, point) + moves @ (moved_score - score)
        may_leave |= relief > (loglik - moved_loglik) / 2
    return may_leave


def _off_boundaries(fit: Fit) -> Iterator[Floats]:
    """For each parameter on a boundary, a point just inside, or just beyond its plateau.

    A correlation that decays at the greatest rate is on one. A parameter with no say in the fit has no point.
    """
    likelihood, theta = fit.likelihood, fit.theta
    for j in np.flatnonzero(likelihood.estimated & ~likelihood.interior(theta)):
        inward = np.zeros(len(theta))
        inward[j] = likelihood.scales(theta)[j] * (-1 if theta[j] >= likelihood.upper[j] else 1)
        loglik = likelihood(theta)[0]
        for tries, size in enumerate(OFF_BOUNDARY_STEPS):
            point = np.clip(theta + size * inward, likelihood.lower, likelihood.upper)
            if abs(likelihood(point)[0] - loglik) > (OFF_PLATEAU_CHANGE if tries else PLATEAU_CHANGE):
                yield point
                break
