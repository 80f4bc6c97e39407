"""The last steps of a search, on a log-likelihood that is truer and costlier than the one that it climbed."""

import numpy as np

from mixedrobust.integrators.interface import Integrator
from mixedrobust.integrators.tolerances import (
    CORRECTED_CONVERGENCE,
    LAST_STEP_GAIN,
    MOST_CORRECTED_STEPS,
    NEGLIGIBLE_GAIN,
    TRUSTED_STEP,
)
from mixedrobust.search.newton import Climb, Objective, bfgs_update, made_definite, newton_direction


def corrected_climb(
    likelihood: Integrator,
    objective: Objective,
    plain: Climb,
    negligible: float = NEGLIGIBLE_GAIN,
    trusted: float = LAST_STEP_GAIN,
) -> Climb:
    """A climb by BFGS from the end of another, and with its curvature.

    It ends before a `negligible` gain, or after a short step whose gain is small enough to be `trusted`.
    """
    # A column of a root that is zero should stay exactly so.
    held = np.zeros(len(plain.theta), bool)
    held[likelihood.effects] = ~likelihood.interior(plain.theta)[likelihood.effects]
    objective = objective.within(
        *(np.where(held, plain.theta, x) for x in (objective.lower, objective.upper))
    )
    at, information, fresh = objective.begin(plain.theta), plain.information, False
    at.history[:0] = plain.history[:-1]
    for _ in range(MOST_CORRECTED_STEPS if np.isfinite(at.loglik) else 0):
        if information is None:
            information, fresh = made_definite(objective, at, objective.information(at))[0], True
        direction = newton_direction(objective, at, information)
        theta, score, at.promised = at.theta, at.score, 0.5 * float(at.score @ direction)
        end = np.clip(theta + direction, objective.lower, objective.upper)
        # Along a flat direction, a step that promises little may still be long.
        short = (np.abs(end - theta) < TRUSTED_STEP * objective.scales(theta)).all()
        if at.promised < negligible:
            break
        if at.promised < trusted and short:
            at.move(end, at.loglik + at.promised, np.zeros(len(theta)))
            break
        if objective.line_search(at, direction, halvings=4):
            information = bfgs_update(information, at.theta - theta, score - at.score)
        elif fresh or at.promised < LAST_STEP_GAIN:
            break
        else:
            information = None
        if likelihood.has_collapsed(at.theta):
            break
    at.information, at.converged = information, plain.converged or at.promised < CORRECTED_CONVERGENCE
    return at
