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

import numpy as np

from mixedrobust.arrays import Bools, Floats
from mixedrobust.errors import MixedRobustError
from mixedrobust.inference.fit import Fit, refit
from mixedrobust.inference.uncertainty.bootstrap import for_refits
from mixedrobust.laws.family import Parameters
from mixedrobust.model import Model
from mixedrobust.model.subsets import Support, absorbing
from mixedrobust.parallel import run_tasks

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


def deletions(fit: Fit, number: int, n_jobs: int | None, progress: bool | None, label: str) -> Deletions:
    """For the levels of grouping factor `number`."""
    beta = fit.parameters.beta
    change = np.full((fit.model.sample.all_groupings[number].n_levels, len(beta)), np.nan)
    if number == 0 and _can_expand(fit, len(change)):
        with fit.model.threads():
            change = _expanded_changes(fit)
    codes = np.flatnonzero(np.isnan(change).any(axis=1))
    task = partial(_refit_without, for_refits(fit.model), fit.parameters, number)
    incomplete = {}
    refits = run_tasks(task, codes, n_jobs=n_jobs, progress=progress, label=label)
    for code, found in zip(codes, refits, strict=True):
        if found is None:
            continue
        combinations_left, estimable, without = found
        moved = combinations_left @ beta - without
        # A coefficient that is still estimable is itself one of the combinations.
        change[code] = np.where(estimable, moved @ combinations_left, np.nan)
        if not estimable.all():
            incomplete[int(code)] = combinations_left, moved
    return Deletions(change, incomplete)


def _refit_without(
    model: Model, start: Parameters, number: int, code: int
) -> tuple[Floats, Bools, Floats] | None:
    """The combinations of the fixed effects that are left, which coefficients are, and the estimates."""
    smaller = model.with_sample(
        model.sample.take(np.flatnonzero(model.sample.all_groupings[number].codes != code))
    )
    support = Support.of(smaller)
    try:
        estimate = refit(support.model(smaller), support.start(start))
    except MixedRobustError:
        return None
    if estimate is None:
        return None
    return absorbing(support.fixed), support.estimable, estimate.parameters.beta


def _can_expand(fit: Fit, n_groups: int) -> bool:
    """It needs a maximum, independent groups, and enough of them to be quicker than refits."""
    many = n_groups > max(_FEW_GROUPS, 2 * fit.estimate.n_params)
    if not many or not fit.estimate.converged:
        return False
    return fit.likelihood.group_posterior(fit.theta).loglik is not None


def _expanded_changes(fit: Fit) -> Floats:
    """A row of NaN for each group that needs a refit."""
    p, axes = len(fit.parameters.beta), fit.curvature.root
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
    return np.where(trusted[:, None], -moves[:, :p] @ fit.likelihood.coordinates.beta_jacobian.T, np.nan)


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
