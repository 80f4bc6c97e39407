"""From the maxima of a quick approximation to the best maximum of the corrected log-likelihood."""

from dataclasses import replace
from functools import partial

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.interface import Integrator
from mixedrobust.integrators.tolerances import (
    CORRECTED_CONVERGENCE,
    CROSSED_ACCURACY,
    LAST_STEP_GAIN,
    MOST_CORRECTED_STEPS,
    MOST_FRESH_STARTS,
    NEGLIGIBLE_GAIN,
    NESTED_ACCURACY,
    RIVAL_REACH,
    SAME_FIXED_POINT,
)
from mixedrobust.notes import Note
from mixedrobust.search.estimate import Controls, Estimate
from mixedrobust.search.finishing import rest_on_boundary, to_estimate
from mixedrobust.search.maxima import MaximaOf, default_search
from mixedrobust.search.newton import Climb, Objective, bfgs_update, made_definite, newton_direction


def nested_maxima(likelihood: Integrator, controls: Controls, maxima_of: MaximaOf) -> list[Climb]:
    """The best maximum of each family that the search started from, as a point of this one."""
    points, problem = [], likelihood.problem
    for family in likelihood.nested() if problem.pilot is problem else ():
        other, (best, *_) = maxima_of(problem, family, default_search(controls))
        theta = likelihood.adopted(other, best.theta)
        points.append(Climb(theta, best.loglik, np.zeros(len(theta)), converged=best.converged))
    return points


def corrected_estimate(
    likelihood: Integrator, rivals: list[Climb], nested: list[Climb], controls: Controls
) -> Estimate:
    """The best of the rival maxima, and of those of nested families, once each has been finished."""
    first = rest_on_boundary(likelihood, replace(rivals[0], history=list(rivals[0].history)))
    if (plain := to_estimate(likelihood, first)).collapsed:
        return plain
    best = _finished(likelihood, first, controls)
    # A correction of the other sign may be as large as this one.
    floor = best.loglik - 2 * abs(best.loglik - first.loglik) - 2 * RIVAL_REACH
    for rival in [*rivals[1:], *nested]:
        if rival.loglik < floor or likelihood.has_collapsed(rival.theta):
            continue
        own = _afresh(likelihood)
        if own.corrected(rival.theta).loglik > best.loglik - RIVAL_REACH:
            other = _finished(own, rival, controls)
            best = other if other.loglik > best.loglik + LAST_STEP_GAIN else best
    return _reported(likelihood, best, controls)


def _afresh(likelihood: Integrator) -> Integrator:
    """The same likelihood, with no memory of its sites."""
    return likelihood.on(likelihood.problem)


def _reported(likelihood: Integrator, at: Climb, controls: Controls) -> Estimate:
    """The sites can have several fixed points, and whatever follows the fit starts them afresh.

    So the estimate must hold for fresh sites too, and reports their value.
    """
    for remaining in reversed(range(MOST_FRESH_STARTS)):
        fresh = _afresh(likelihood)
        value = fresh.corrected(fresh.encode(fresh.decode(at.theta)))
        if not np.isfinite(value.loglik):
            return replace(to_estimate(likelihood, at), converged=False)
        gap = abs(value.loglik - at.loglik)
        if gap < SAME_FIXED_POINT or not remaining:
            break
        at = _finished(fresh, at, controls)
    at = replace(at, loglik=value.loglik, history=[*at.history[:-1], value.loglik])
    estimate, doubt = to_estimate(likelihood, at), value.doubt + gap + (at.promised if at.converged else 0)
    return replace(estimate, notes=(*estimate.notes, *_doubts(likelihood, doubt)))


def _doubts(likelihood: Integrator, doubt: float) -> list[Note]:
    """A note, if the error may be larger than the manual says."""
    promised = CROSSED_ACCURACY if likelihood.problem.outline.outermost is None else NESTED_ACCURACY
    if not promised < doubt < np.inf:
        return []
    return [
        Note(f"With these data the log-likelihood may be off by about {doubt:.1f}, which is more than usual.")
    ]


def _value_and_score(likelihood: Integrator, theta: Floats) -> tuple[float, Floats]:
    value = likelihood.corrected(theta, with_score=True)
    return value.loglik, value.score


def _finished(likelihood: Integrator, plain: Climb, controls: Controls) -> Climb:
    """A climb on the corrected value, from the end of one on the plain value and with its curvature."""
    objective = replace(likelihood.objective(), function=partial(_value_and_score, likelihood))
    objective = _with_zeros_held(likelihood, objective, plain.theta)
    at = objective.begin(plain.theta)
    at.history[:0], information = plain.history[:-1], plain.information
    if not np.isfinite(at.loglik) or len(plain.history) > controls.max_iter:
        return at if np.isfinite(at.loglik) else replace(plain, converged=False)
    fresh = False
    for _ in range(MOST_CORRECTED_STEPS):
        if information is None:
            information, fresh = made_definite(objective, at, objective.information(at))[0], True
        direction = newton_direction(objective, at, information)
        theta, score, at.promised = at.theta, at.score, 0.5 * float(at.score @ direction)
        if at.promised < LAST_STEP_GAIN:
            if at.promised > NEGLIGIBLE_GAIN:
                end = np.clip(theta + direction, objective.lower, objective.upper)
                at.move(end, at.loglik + at.promised, np.zeros(len(theta)))
            break
        if objective.line_search(at, direction, halvings=3):
            information = bfgs_update(information, at.theta - theta, score - at.score)
        elif fresh:
            break
        else:
            information = None
    at.information, at.converged = information, plain.converged or at.promised < CORRECTED_CONVERGENCE
    return at


def _with_zeros_held(likelihood: Integrator, objective: Objective, theta: Floats) -> Objective:
    """A column of a root that is zero has no score, and should stay exactly where it is."""
    held = np.zeros(len(theta), bool)
    held[likelihood.effects] = ~likelihood.interior(theta)[likelihood.effects]
    return objective.within(np.where(held, theta, objective.lower), np.where(held, theta, objective.upper))
