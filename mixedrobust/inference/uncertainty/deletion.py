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
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixedrobust.arrays import Bools, Floats, Ints
from mixedrobust.errors import MixedRobustError
from mixedrobust.inference.fit import Fit, refit, values_of
from mixedrobust.inference.uncertainty.bootstrap import for_refits
from mixedrobust.laws.family import Parameters
from mixedrobust.laws.terms import Term
from mixedrobust.model import Model
from mixedrobust.model.subsets import Support, absorbing
from mixedrobust.parallel import run_tasks
from mixedrobust.problem.clusters import enclosing, is_nested
from mixedrobust.problem.sample import Grouping

_FEW_GROUPS = 30
_STEP = 0.1  # in standard errors, as is the next
_TOLERANCE = 5e-4
_MOST_LEVERAGE = 0.2  # a group's share of the information in any one direction
_ITERATIONS = 4
_OFF_BOUNDARY = np.r_[0.01, 0.25 * np.arange(1, 41)]  # in the parameter's own scale
_FLAT, _FELT = 1e-7, 1e-2  # changes in the log-likelihood


@dataclass(frozen=True, eq=False)
class Deletions:
    """`change` is groups × fixed effects: each estimate with the group less that without it.

    A refit that failed has a row of NaN. Where the other groups cannot estimate every fixed effect, `partial`
    has, by group, the combinations that they can estimate and the change in those.
    """

    change: Floats
    partial: dict[int, tuple[Floats, Floats]]
    others: Floats  # the change in the working values of the terms after the fixed effects
    failed: Bools


class _Refit(NamedTuple):
    combinations: Floats  # of the fixed effects, that are left
    estimable: Bools
    beta: Floats
    others: pd.Series


def deletions(fit: Fit, codes: Ints, n_jobs: int | None, progress: bool | None, label: str) -> Deletions:
    """`codes` has the group of each of the sample's rows."""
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
    for code, found in zip(wanted, refits, strict=True):
        if found is None:
            continue
        moved, pending[code] = found.combinations @ beta - found.beta, False
        # A coefficient that is still estimable is itself one of the combinations.
        changes[code, :p] = np.where(found.estimable, moved @ found.combinations, np.nan)
        others = estimates.iloc[p:] - found.others.reindex(estimates.index[p:])
        changes[code, p:] = others.where(np.isfinite(others))
        if not found.estimable.all():
            incomplete[int(code)] = found.combinations, moved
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
    beta, terms = estimate.parameters.beta, list(smaller.terms(estimate.parameters))
    return _Refit(absorbing(support.fixed), support.estimable, beta, _working(terms[len(beta) :]))


def _working(terms: list[Term]) -> pd.Series:
    return values_of([term._replace(value=term.working) for term in terms])


def _expandable(fit: Fit) -> Grouping:
    """The levels that `group_posterior` speaks of."""
    sample = fit.model.sample
    return sample.groups if len(sample.groupings) > 1 and sample.groups else sample.all_groupings[0]


def _can_expand(fit: Fit, codes: Ints) -> bool:
    """It needs a maximum, independent levels of one factor, and enough to be quicker than refits."""
    count, groupings = codes.max() + 1, fit.model.sample.all_groupings
    if count <= max(_FEW_GROUPS, 2 * fit.estimate.n_params) or not (fit.estimate.converged and groupings):
        return False
    groups = _expandable(fit)
    levels = groups.n_levels == count and is_nested(groups.codes, codes)
    return levels and fit.likelihood.group_posterior(fit.theta).loglik is not None


def _expanded_moves(fit: Fit) -> tuple[Floats, Bools]:
    """The move in θ without each group, and the groups that need no refit."""
    axes = fit.curvature.root
    scores, shares, information, third = _derivatives(fit, axes)
    leverage = np.sqrt(np.einsum("gjk,gjk->g", shares, shares))
    trusted = (leverage < _MOST_LEVERAGE) & np.isfinite(scores).all(axis=1) & np.isfinite(third).all()
    shares[~trusted], scores[~trusted] = 0, 0
    inverses = np.linalg.inv(np.subtract(information, shares, out=shares))
    moves = first = np.einsum("gjk,gk->gj", inverses, scores)
    for _ in range(_ITERATIONS):
        bend = np.column_stack([((moves @ layer) * moves).sum(axis=1) for layer in third]) / 2
        moves = first + np.einsum("gjk,gk->gj", inverses, bend)
    # The next terms are smaller than the last by about the factor that made it small.
    length, correction = np.linalg.norm(moves, axis=1), np.linalg.norm(moves - first, axis=1)
    trusted &= correction * (correction + leverage * length) <= _TOLERANCE * length
    moves = moves @ axes.T
    trusted &= ~_may_leave_boundary(fit, moves)
    return moves, trusted


def _group_logliks(fit: Fit, theta: Floats) -> Floats:
    return np.asarray(fit.likelihood.group_posterior(theta).loglik)


def _derivatives(fit: Fit, axes: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Along the axes, by central differences: g − g_i and H_i for every group, then H and T."""
    likelihood, theta, count = fit.likelihood, fit.theta, axes.shape[1]
    room = np.minimum(theta - likelihood.lower, likelihood.upper - theta)[:, None] / 4
    reach = np.divide(room, np.abs(axes), out=np.full(axes.shape, np.inf), where=axes != 0)
    sizes = np.minimum(_STEP, reach.min(axis=0))
    steps = (axes * sizes).T

    def at(step: Floats) -> Floats:
        """The score of the whole, and then each group's log-likelihood."""
        return np.concatenate([likelihood(theta + step)[1] @ axes, _group_logliks(fit, theta + step)])

    centre = at(np.zeros(len(theta)))
    up, down = (np.array([at(sign * step) for step in steps]) - centre for sign in (1, -1))
    slopes, bends = (up - down) / (2 * sizes[:, None]), up + down
    second = np.empty((len(centre), count, count))
    second[:, range(count), range(count)] = bends.T / sizes**2
    for j, k in combinations(range(count), 2):
        both = at(steps[j] + steps[k]) + at(-steps[j] - steps[k]) - 2 * centre
        second[:, j, k] = second[:, k, j] = (both - bends[j] - bends[k]) / (2 * sizes[j] * sizes[k])
    information, third = -(slopes[:, :count] + slopes[:, :count].T) / 2, second[:count]
    scores, shares = centre[:count] - slopes[:, count:].T, np.negative(second[count:], out=second[count:])
    if fit.model.family.reml:
        scores += _restriction_scores(fit, steps, sizes, shares, third)
    return scores, shares, information, third


def _restriction_scores(fit: Fit, steps: Floats, sizes: Floats, shares: Floats, third: Floats) -> Floats:
    """REML's −½ log det A, with A = X'V⁻¹X, is no sum over groups. Without one it gains ½ tr(A⁻¹A_i).

    This is that term's slope. The axes that move only β are those along which A is the identity.
    """
    p = len(fit.parameters.beta)
    of_beta = ~steps[:, p:].any(axis=1)

    def leverages(theta: Floats) -> Floats:
        # The log-likelihood is quadratic in β, so long steps are exact, and lose least to rounding.
        ends = (theta + sign * step for step in steps[of_beta] / sizes[of_beta, None] for sign in (1, -1))
        return 2 * p * _group_logliks(fit, theta) - sum(_group_logliks(fit, end) for end in ends)

    scores = np.einsum("gjk,mjk->gm", shares[:, of_beta][:, :, of_beta], third[:, of_beta][:, :, of_beta])
    for m in np.flatnonzero(~of_beta):
        scores[:, m] += (leverages(fit.theta + steps[m]) - leverages(fit.theta - steps[m])) / (2 * sizes[m])
    return scores / 2


def _may_leave_boundary(fit: Fit, moves: Floats) -> Bools:
    """The groups without which a step off some boundary would lose less than half of what it does now."""
    loglik, score = fit.likelihood(fit.theta)
    logliks, found = _group_logliks(fit, fit.theta), np.zeros(len(moves), bool)
    for point in _off_boundaries(fit):
        moved_loglik, moved_score = fit.likelihood(point)
        relief = logliks - _group_logliks(fit, point) + moves @ (moved_score - score)
        found |= relief > (loglik - moved_loglik) / 2
    return found


def _off_boundaries(fit: Fit) -> Iterator[Floats]:
    """For each parameter on a boundary, a point just inside, or just beyond its plateau.

    A correlation that decays at the greatest rate is on one. A parameter with no say in the fit has no point.
    """
    likelihood, theta = fit.likelihood, fit.theta
    for j in np.flatnonzero(likelihood.estimated & ~likelihood.interior(theta)):
        inward = np.zeros(len(theta))
        inward[j] = likelihood.scales(theta)[j] * (-1 if theta[j] >= likelihood.upper[j] else 1)
        loglik = likelihood(theta)[0]
        for tries, size in enumerate(_OFF_BOUNDARY):
            point = np.clip(theta + size * inward, likelihood.lower, likelihood.upper)
            if abs(likelihood(point)[0] - loglik) > (_FELT if tries else _FLAT):
                yield point
                break
