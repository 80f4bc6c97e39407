"""From the maxima of a quick approximation to the best maximum of the corrected log-likelihood."""

from dataclasses import replace
from functools import partial

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.corrected_climb import corrected_climb
from mixedrobust.integrators.interface import Integrator
from mixedrobust.integrators.tolerances import (
    BOUNDARY_REACH,
    BOUNDARY_SLACK,
    CORRECTED_CONVERGENCE,
    CROSSED_ACCURACY,
    MOST_FRESH_STARTS,
    NESTED_ACCURACY,
    NO_RIVAL_WITHIN,
    RIVAL_REACH,
    SAME_FIXED_POINT,
)
from mixedrobust.notes import Note
from mixedrobust.search.estimate import Controls, Estimate
from mixedrobust.search.finishing import plainly_lower, rest_on_boundary, to_estimate
from mixedrobust.search.maxima import MaximaOf, default_search
from mixedrobust.search.newton import Climb
from mixedrobust.search.starts import loosened


def nested_maxima(likelihood: Integrator, controls: Controls, maxima_of: MaximaOf) -> list[Climb]:
    """The best maximum of each family that the search started from, as a point of this one."""
    points, problem = [], likelihood.problem
    for family in likelihood.nested() if problem.pilot is problem else ():
        other, (best, *_) = maxima_of(problem, family, default_search(controls))
        theta = likelihood.adopted(other, best.theta)
        points.append(Climb(theta, best.loglik, np.zeros(len(theta))))
    return points


def corrected_estimate(likelihood: Integrator, maxima: list[Climb], controls: Controls) -> Estimate:
    """The best of these maxima of the plain value, once each that could win has been finished."""
    first = rest_on_boundary(likelihood, replace(maxima[0], history=list(maxima[0].history)))
    if (plain := to_estimate(likelihood, first)).collapsed:
        return plain
    best = _finished(likelihood, first, controls)
    ends = [best]
    # A rival's correction may be as large as this one, and of the other sign.
    floor = best.loglik - 2 * abs(best.loglik - first.loglik) - 2 * RIVAL_REACH
    for rival in maxima[1:]:
        if rival.loglik < floor or likelihood.has_collapsed(rival.theta) or _near(likelihood, first, rival):
            continue
        afresh = likelihood.on(likelihood.problem)
        end = replace(rival, loglik=afresh.corrected(rival.theta).loglik)
        if end.loglik > best.loglik - RIVAL_REACH:
            best = _higher(best, end := _finished(afresh, rival, controls))
        ends.append(end)
    return _reported(likelihood, best, controls, [end for end in ends if end is not best])


def _near(likelihood: Integrator, peak: Climb, other: Climb) -> bool:
    gap = likelihood.gap_from(peak.theta, other.theta)
    return peak.information is not None and bool(gap @ peak.information @ gap / 2 < NO_RIVAL_WITHIN)


def _higher(best: Climb, other: Climb) -> Climb:
    return other if other.loglik > best.loglik + BOUNDARY_SLACK else best


def _reported(likelihood: Integrator, at: Climb, controls: Controls, rivals: list[Climb]) -> Estimate:
    """The estimate, with the value that fresh sites give it.

    The sites can have several fixed points, and whatever follows the fit starts them afresh.
    """
    for remaining in reversed(range(MOST_FRESH_STARTS)):
        afresh = likelihood.on(likelihood.problem)
        value = afresh.corrected(afresh.encode(afresh.decode(at.theta)))
        if not np.isfinite(value.loglik):
            return replace(to_estimate(likelihood, at), converged=False)
        gap = abs(value.loglik - at.loglik)
        if gap < SAME_FIXED_POINT or not remaining:
            break
        at = _finished(afresh, at, controls)
    doubt = value.doubt + gap + (at.promised if at.converged else 0)
    estimate = to_estimate(
        likelihood, replace(at, loglik=value.loglik, history=[*at.history[:-1], value.loglik]), rivals
    )
    accuracy = CROSSED_ACCURACY if likelihood.problem.outline.outermost is None else NESTED_ACCURACY
    if doubt <= accuracy or estimate.collapsed:
        return estimate
    note = Note(f"With these data the log-likelihood may be off by {doubt:.2f}. Use check_loglik().")
    return replace(estimate, notes=(*estimate.notes, note))


def _finished(likelihood: Integrator, plain: Climb, controls: Controls) -> Climb:
    """The maximum of the corrected value near that of the plain one, on any boundary that it belongs on."""
    objective = replace(likelihood.objective(), function=partial(_value_and_score, likelihood))
    if len(plain.history) > controls.max_iter:
        value = likelihood.corrected(plain.theta).loglik
        return replace(plain, loglik=value if np.isfinite(value) else plain.loglik, converged=False)
    at = corrected_climb(likelihood, objective, plain)
    if not np.isfinite(at.loglik):
        return replace(plain, converged=False)
    if likelihood.is_singular(at.theta) and abs(at.loglik - plain.loglik) > CORRECTED_CONVERGENCE:
        # A variance of zero has no score, so only a point beside it can tell whether it should stay.
        inside = loosened(likelihood, at.theta, heavy=False)
        if likelihood.corrected(inside).loglik > at.loglik:
            at = _higher(
                at, corrected_climb(likelihood, objective, replace(at, theta=inside, information=None))
            )
    return _on_boundary(likelihood, at)


def _on_boundary(likelihood: Integrator, at: Climb) -> Climb:
    """The climb, moved onto any boundary that costs next to nothing. The plain value rules most out."""
    plain, floor = likelihood.objective(), at.loglik - BOUNDARY_SLACK
    for _ in at.theta:
        points = [
            theta
            for theta in likelihood.simplifications(at.theta)
            if not plainly_lower(likelihood, at, theta)
        ]
        plain_floor = plain(at.theta)[0] - BOUNDARY_REACH if points else np.inf
        for theta in points:
            if plain(theta)[0] > plain_floor and (value := likelihood.corrected(theta).loglik) > floor:
                at.move(theta, value, at.score)
                break
        else:
            break
    return at


def _value_and_score(likelihood: Integrator, theta: Floats) -> tuple[float, Floats]:
    value = likelihood.corrected(theta, with_score=True)
    return value.loglik, value.score
