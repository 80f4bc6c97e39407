"""ECM and ECME, and the acceleration that runs either to convergence.

Both begin with the integrator's regression step. ECM (Choudhary, Sengupta and Cassey, 2014) goes on with CM
steps for the error structure and the mixing laws, each after its own E step. ECME (Lin and Lee, 2008) updates
those on the likelihood itself.

The EM step M(θ) − θ is the score times the inverse of the complete-data information. A correction S,
learnt from successive steps, makes up for the missing information: the search direction is
M(θ) − θ + S·score. Each iteration keeps the better of that and the plain step, so the likelihood never falls.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from mixedrobust.arrays import Bools, Floats
from mixedrobust.laws.blocks import MixingBlock
from mixedrobust.laws.mixing.interface import Mixing
from mixedrobust.parallel import sum_chunks
from mixedrobust.problem.groups import ExpectedErrors
from mixedrobust.search.estimate import Controls
from mixedrobust.search.likelihood import Likelihood
from mixedrobust.search.newton import Climb, Objective, climb, remaining_gain
from mixedrobust.search.tolerances import (
    APPROXIMATE_GAIN,
    APPROXIMATE_LAST_GAIN,
    EM_HALVINGS,
    EM_IDLE_ITERATIONS,
    EM_REMAINING_GAIN,
    LOGLIK_ROUNDING,
    MOST_APPROXIMATE_STEPS,
)

EMStep = Callable[[Floats], Floats]


def take_steps(objective: Objective, step: EMStep, at: Climb, count: int) -> Climb:
    """The climb after up to `count` plain steps, which go on for as long as they gain."""
    for _ in range(count):
        if (
            not np.isfinite(at.loglik)
            or (moved := step(at.theta)) is at.theta
            or not _move_if_higher(objective, at, moved)
        ):
            break
    return at


def iterate(objective: Objective, step: EMStep, at: Climb, max_iter: int, tol: float) -> Climb:
    """The climb after accelerated steps, until they stop gaining."""
    if not np.isfinite(at.loglik):
        return at
    correction = np.zeros((len(at.theta),) * 2)
    em_step, n_idle = step(at.theta) - at.theta, 0
    while len(at.history) <= max_iter and n_idle < EM_IDLE_ITERATIONS:
        if objective.follow_ridges(at):
            em_step, correction[:] = step(at.theta) - at.theta, 0
        theta, score, loglik, n_earlier = at.theta, at.score, at.loglik, len(at.history)
        free = objective.movable(theta, score)
        direction = np.where(free, em_step + correction @ np.where(free, score, 0), 0)
        # EM cannot leave a bound, so approach it no faster than geometrically.
        direction = np.clip(direction, 0.9 * (objective.lower - theta), 0.9 * (objective.upper - theta))
        if not (score @ direction > 0 and objective.line_search(at, direction, halvings=EM_HALVINGS)):
            correction[:] = 0
        _move_if_higher(objective, at, theta + em_step)
        at.history[n_earlier:] = [at.loglik]
        n_idle = n_idle + 1 if at.loglik - loglik < tol + LOGLIK_ROUNDING * abs(loglik) else 0

        earlier_step, em_step = em_step, step(at.theta) - at.theta
        moved, fall = at.theta - theta, np.where(free, score - at.score, 0)
        if (curvature := moved @ fall) > 0:
            mapped = earlier_step - em_step + correction @ fall
            correction += np.outer(moved, (1 + fall @ mapped / curvature) * moved - mapped) / curvature
            correction -= np.outer(mapped, moved) / curvature
    at.converged = remaining_gain(objective, at) < max(EM_REMAINING_GAIN, tol) and n_idle > 0
    return at


def _move_if_higher(objective: Objective, at: Climb, theta: Floats) -> bool:
    """Whether the climb moved to θ."""
    theta = np.clip(theta, objective.lower, objective.upper)
    value, score = objective(theta)
    if value <= at.loglik:
        return False
    at.move(theta, value, score)
    return True


def likelihood_step(
    likelihood: Likelihood, objective: Objective, theta: Floats, moving: Bools | None = None
) -> Floats:
    """θ after ECME's CML step: one Newton step on the likelihood, by default in all that follows σ."""
    if moving is None:
        moving = likelihood.estimated
        moving[: likelihood.structure.start] = False
    if not moving.any():
        return theta
    part = replace(objective, guess=None).within(
        np.where(moving, objective.lower, theta), np.where(moving, objective.upper, theta)
    )
    return climb(part, part.begin(theta), 1, 0.0, verify=False).theta


def structure_step(likelihood: Likelihood, theta: Floats, errors: Sequence[ExpectedErrors]) -> Floats:
    """θ after ECM's CM step for the error structure, on the expected complete-data log-likelihood."""
    where = likelihood.structure

    def expected(structure: Floats) -> tuple[float, Floats]:
        value, score = sum_chunks(lambda e: (e.loglik(structure), e.score(structure)), errors)
        return value, score

    objective = Objective(expected, likelihood.lower[where], likelihood.upper[where], np.ones_like)
    moved = theta.copy()
    moved[where] = climb(objective, objective.begin(theta[where]), 3, 1e-14, verify=False).theta
    return moved


def mixing_step(likelihood: Likelihood, theta: Floats) -> Floats:
    """θ after ECM's CM step for the mixing laws. One with no expected log density takes a CML step."""
    (score, (slope, curvature)), moved = likelihood.mixing_scores(theta), theta.copy()
    others = np.zeros(len(theta), bool)
    for block in likelihood.mixings:
        mixing, count = block.mixing(theta), likelihood.problem.n_groups
        expected = None if mixing.normal else mixing.expected_log_density(score[block.place] / count)
        if expected is None or len(block.lower) > 1:
            others[block.place] = block.estimated
        elif block.estimated.all():
            # A centred law's location moves with its mixing law.
            shifts = [law.shift for law in likelihood.scale_blocks if law.mixing is block]

            def gain(
                trial: Mixing,
                mixing: Mixing = mixing,
                expected: Any = expected,
                shifts: Any = shifts,
                count: int = count,
            ) -> float:
                change = sum(shift(trial) - shift(mixing) for shift in shifts)
                return count * expected(trial) + change * slope - 0.5 * change**2 * curvature

            moved[block.place] = _best_coordinate(block, float(theta[block.place][0]), gain)
    return likelihood_step(likelihood, likelihood.objective(), moved, others)


def _best_coordinate(block: MixingBlock, start: float, gain: Callable[[Mixing], float]) -> float:
    """The block's one coordinate that gains most, within a factor of e³ of `start`."""

    def loss(log_ratio: float) -> float:
        return -gain(block.kind.at(np.array([start * np.exp(log_ratio)])))

    limits = -3.0, min(3.0, np.log(block.upper[0] / start))
    best = optimize.minimize_scalar(loss, bounds=limits, method="bounded", options={"xatol": 1e-10})
    return float(start * np.exp(best.x)) if best.fun < loss(0.0) else start


def ecme_step(likelihood: Likelihood, theta: Floats) -> Floats:
    return likelihood_step(likelihood, likelihood.objective(), likelihood.regression_step(theta))


def ecm_step(likelihood: Likelihood, theta: Floats) -> Floats:
    theta = likelihood.regression_step(theta)
    if len(theta[likelihood.structure]):
        theta = structure_step(likelihood, theta, likelihood.expected_errors(theta))
    return mixing_step(likelihood, theta) if likelihood.estimated[likelihood.tails].any() else theta


def go_on(
    likelihood: Likelihood,
    at: Climb,
    controls: Controls,
    verify: bool = True,
    pointless: Callable[[Climb], bool] | None = None,
) -> Climb:
    """The climb, continued to its end by the chosen method."""
    objective = likelihood.objective()

    def stop(at: Climb) -> bool:
        if likelihood.has_collapsed(at.theta) or (not likelihood.exact and _near_enough(at)):
            return True
        return pointless is not None and pointless(at)

    if controls.method == "auto":
        return climb(objective, at, controls.max_iter, controls.tol, verify=verify, pointless=stop)
    step = ecm_step if controls.method == "ecm" else ecme_step
    return iterate(objective, partial(step, likelihood), at, controls.max_iter, controls.tol)


def _near_enough(at: Climb) -> bool:
    """Whether a climb on an approximate likelihood may be handed over to the corrected one."""
    slowed = len(at.history) > 1 and at.history[-1] - at.history[-2] < APPROXIMATE_LAST_GAIN
    return (slowed and at.promised < APPROXIMATE_GAIN) or len(at.history) > MOST_APPROXIMATE_STEPS
