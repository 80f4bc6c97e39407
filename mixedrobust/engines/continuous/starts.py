"""Starting points for a continuous family, made from the maxima of simpler ones."""

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.engines.continuous.likelihood import ContinuousLikelihood
from mixedrobust.engines.workspace import Workspace
from mixedrobust.families.mixing import half_t_mean
from mixedrobust.triangles import lower_root

_TYPICAL_EPS = 0.15
_HALF_NORMAL_VARIANCE = 1 - 2 / np.pi
# Shares of the variance along the skew direction that the half-normal part starts with.
_SKEW_SHARES = (0.6, 0.95, 0.998)
_FEW_GROUPS = 100


def loosened(likelihood: ContinuousLikelihood, theta: Floats, heavy: bool = True) -> Floats:
    """A simpler family's maximum, moved off the boundaries where EM steps would stay for ever."""
    theta = np.clip(theta, likelihood.lower, likelihood.upper)
    if heavy:
        tails = theta[likelihood.tails]
        tails[likelihood.estimated[likelihood.tails] & (tails < 0.01)] = _TYPICAL_EPS
    A = likelihood.matrix(theta)
    ridge = 0.2 * np.exp(theta[likelihood.log_sigma]) * _weakest_group_scale(likelihood) * np.eye(len(A))
    likelihood.place_matrix(likelihood.triangular(np.column_stack([A, ridge])), theta)
    return theta


def _weakest_group_scale(likelihood: ContinuousLikelihood) -> float:
    """The standard error of one group's effect, in units of σ."""
    return float(np.sqrt(likelihood.workspace.n_groups / likelihood.workspace.nobs))


def search_effort(workspace: Workspace) -> int:
    """Few groups make more and narrower maxima, and each start is cheap."""
    return 2 if workspace.n_groups < _FEW_GROUPS else 1


def default_count(workspace: Workspace) -> int:
    if workspace.q == 1:
        return 2 + 2 * search_effort(workspace)
    return min(4 + 4 * workspace.q, 24) * (1 + search_effort(workspace)) // 2


def skew_starts(likelihood: ContinuousLikelihood, symmetric: Floats, count: int, seed: int) -> list[Floats]:
    """Laws with the symmetric fit's mean and about its covariance, skewed in `count` ways."""
    base = loosened(likelihood, symmetric, heavy=False)
    L = likelihood.matrix(base)[:, 1:]
    starts = []
    for number, direction in enumerate(_directions(likelihood, base, count, seed)):
        share = _SKEW_SHARES[number // (2 if len(L) == 1 else 1) % len(_SKEW_SHARES)]
        along = L @ direction
        skew = along * np.sqrt(share / _HALF_NORMAL_VARIANCE)
        root = lower_root(L - (1 - np.sqrt(1 - share)) * np.outer(along, direction))
        theta = base.copy()
        likelihood.place_matrix(np.column_stack([skew, root]), theta)
        if not likelihood.family.centered:
            mean = half_t_mean(likelihood.epsilons(theta)[0])[0] * skew
            theta[likelihood.beta] -= likelihood.workspace.z_on_x @ mean
        starts.append(theta)
    return starts


def _directions(likelihood: ContinuousLikelihood, base: Floats, count: int, seed: int) -> Floats:
    """Unit vectors: first where the posterior means are most skewed, then as far apart as possible."""
    L = likelihood.matrix(base)[:, 1:]
    if len(L) == 1:
        return np.resize([1.0, -1.0], (count, 1))
    pool = np.random.default_rng(seed).standard_normal((200 * len(L), len(L)))
    pool /= np.linalg.norm(pool, axis=1, keepdims=True)
    means = likelihood.posterior(base)[0].mean[:2000].T
    seen = pool @ np.linalg.solve(L, likelihood.coordinates.effects_from_data(means))
    seen -= seen.mean(1, keepdims=True)
    chosen = [pool[np.argmax((seen * seen * seen).sum(1))]]
    nearness = pool @ chosen[0]
    while len(chosen) < count:
        chosen.append(pool[np.argmin(nearness)])
        nearness = np.maximum(nearness, pool @ chosen[-1])
    return np.array(chosen)


def scattered(likelihood: ContinuousLikelihood, theta: Floats, count: int, seed: int) -> list[Floats]:
    """Random starts around θ, with other df and another balance of effects and errors."""
    rng, starts = np.random.default_rng(seed), []
    for _ in range(count):
        start = loosened(likelihood, theta)
        start[likelihood.effects] *= np.exp(rng.normal(0, 0.7, len(start[likelihood.effects])))
        start[likelihood.tails] = rng.uniform(0.02, 0.45, 2)
        starts.append(np.clip(start, likelihood.lower, likelihood.upper))
    return starts
