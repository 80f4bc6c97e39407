"""Steps that update the df and the error structure, shared by the engines' ECM and ECME algorithms."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import optimize

from mixedrobust.arrays import Floats
from mixedrobust.engines.groups import ExpectedErrors
from mixedrobust.engines.likelihood import Likelihood
from mixedrobust.engines.newton import Landscape, climb
from mixedrobust.families.mixing import expected_log_prior, mean_deviance
from mixedrobust.parallel import sum_chunks


def likelihood_step(likelihood: Likelihood, land: Landscape, theta: Floats) -> Floats:
    """ECME's CML step: one Newton step on the likelihood itself, in the df and the error structure alone."""
    moving = likelihood.estimated
    moving[: likelihood.structure.start] = False
    if not moving.any():
        return theta
    part = land.within(np.where(moving, land.lower, theta), np.where(moving, land.upper, theta))
    return climb(part, part.begin(theta), 1, 0.0, verify=False).theta


def structure_step(likelihood: Likelihood, theta: Floats, errors: Sequence[ExpectedErrors]) -> Floats:
    """ECM's CM step for the error structure, on the expected complete-data log-likelihood."""
    where = likelihood.structure

    def expected(structure: Floats) -> tuple[float, Floats]:
        value, score = sum_chunks(lambda e: (e.loglik(structure), e.score(structure)), errors)
        return value, score

    land = Landscape(expected, likelihood.lower[where], likelihood.upper[where], np.ones_like)
    moved = theta.copy()
    moved[where] = climb(land, land.begin(theta[where]), 3, 1e-14, verify=False).theta
    return moved


def df_step(
    eps: float, score: float, n_groups: int, upper: float, extra: Callable[[float], float] = lambda _: 0.0
) -> float:
    """ECM's CM step for one ε = 1/df, given its score at a fixed location.

    `extra` is whatever else in the expected log-likelihood depends on ε.
    """
    if eps == 0:
        return eps
    deviance = mean_deviance(eps, score / n_groups)

    def loss(log_ratio: float) -> float:
        trial = eps * np.exp(log_ratio)
        return -n_groups * expected_log_prior(trial, deviance) - extra(trial)

    limits = -3.0, min(3.0, np.log(upper / eps))
    best = optimize.minimize_scalar(loss, bounds=limits, method="bounded", options={"xatol": 1e-10})
    return float(eps * np.exp(best.x)) if best.fun < loss(0.0) else eps
