"""Climbs on a likelihood whose integrals are laid out afresh as θ moves, which is costly.

Every start climbs on rough integrals, for as long as it may still win. The true ones only finish the best.
"""

from dataclasses import replace

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.search.ecm import go_on
from mixedrobust.search.estimate import Controls
from mixedrobust.search.finishing import contenders
from mixedrobust.search.hills import is_firm, is_following, sharpened
from mixedrobust.search.likelihood import Likelihood
from mixedrobust.search.newton import Climb, bfgs_update, made_definite, newton_direction
from mixedrobust.search.starts import has_mild_tails, search_effort
from mixedrobust.search.tolerances import (
    ALL_BUT_REACHED,
    BRIEF_STEPS,
    FAR_FROM_MAXIMUM,
    FINALISTS,
    GROUPS_PER_PARAMETER,
    MOST_APPROXIMATE_HALVINGS,
    MOST_STEERING_STEPS,
    PROMISE_FACTOR,
    STEERING_GAIN,
    STEERING_STEPS_ON_TRUST,
    TOO_CLOSE_TO_CALL,
    WITHIN_REACH,
    WORTH_FINISHING,
)


def is_steered(likelihood: Likelihood, starts: list[Floats], controls: Controls) -> bool:
    """One start up a concave hill needs no steering."""
    plain = likelihood.log_concave and len(starts) == 1 and likelihood.response.skewness is None
    return bool(likelihood.jitter) and controls.method == "auto" and not plain


def steered(likelihood: Likelihood, starts: list[Floats], controls: Controls) -> list[Climb]:
    """The distinct maxima that the starts lead to. Those that are well behind keep their rough values."""
    hills = contenders(likelihood, _RoughClimbs(likelihood, controls).hills(starts), FINALISTS)
    best = _finished(likelihood, hills[0], [], controls)
    climbs, floor = [best], hills[0].loglik - WORTH_FINISHING - abs(best.loglik - hills[0].loglik)
    for rough in hills[1:]:
        at = rough if rough.loglik < floor else _finished(likelihood, rough, climbs, controls)
        if not is_following(likelihood, climbs, at):
            climbs.append(at)
    return climbs


def _finished(likelihood: Likelihood, rough: Climb, ahead: list[Climb], controls: Controls) -> Climb:
    """On the true likelihood, unless it is beaten. With many groups, a firm top needs no fresh Hessian."""

    def beaten(at: Climb) -> bool:
        within_reach = at.loglik + TOO_CLOSE_TO_CALL + PROMISE_FACTOR * at.promised
        return is_following(likelihood, ahead, at) or any(other.loglik > within_reach for other in ahead)

    at = sharpened(likelihood, rough)
    many_groups = search_effort(likelihood.problem) == 1
    at.resolution = likelihood.resolution if many_groups else 0.0  # with few, the last steps cost little
    if beaten(go_on(likelihood, at, controls, False, beaten)):
        at.converged = rough.converged
        return at
    if many_groups and is_firm(at) and not likelihood.is_near_singular(at.theta):
        return at
    return go_on(likelihood, replace(at, information=None), controls)


class _RoughClimbs:
    def __init__(self, likelihood: Likelihood, controls: Controls) -> None:
        self._likelihood = likelihood.roughly()
        self._objective = replace(self._likelihood.objective(), exact=False, jitter=0.0)
        self._effort = search_effort(likelihood.problem)
        self._most_steps = min(controls.max_iter, MOST_STEERING_STEPS)
        enough = likelihood.problem.n_groups >= GROUPS_PER_PARAMETER * likelihood.n_params
        self._by_groups = enough and likelihood.splits_by_group
        self._differenced: Floats | None = None
        self._hills: list[Climb] = []

    def hills(self, starts: list[Floats]) -> list[Climb]:
        """The likeliest go first, so that the others can stop once they are following one, or far behind."""
        runners = [self._informed(self._objective.begin(theta)) for theta in starts]
        for at in sorted(runners, key=lambda at: -at.loglik):
            if np.isfinite(at.loglik) and not self._following(at):
                self._climb(at)
            if not is_following(self._likelihood, self._hills, at):
                self._hills.append(at)
        return self._hills

    def _climb(self, at: Climb) -> None:
        objective = self._objective
        if at.information is None:
            # The starts differ mostly in their laws, so the rest of the Hessian is differenced once.
            anew = slice(None) if self._differenced is None else self._likelihood.effects
            self._differenced = objective.information(at, self._differenced, anew)
            at.information = made_definite(objective, at, self._differenced)[0]
        for _ in range(self._most_steps):
            direction, theta, score = newton_direction(objective, at, at.information), at.theta, at.score
            at.promised = 0.5 * float(score @ direction)
            if at.promised < STEERING_GAIN / self._effort**2 or self._pointless(at):
                break
            far = at.promised > FAR_FROM_MAXIMUM
            if not objective.line_search(at, direction, MOST_APPROXIMATE_HALVINGS if far else 2):
                at.promised = min(at.promised, STEERING_GAIN)  # the rough integrals can tell no more
                break
            information = self._informed(at).information if far else at.information
            at.information = bfgs_update(np.asarray(information), at.theta - theta, score - at.score)
        at.converged = at.promised < ALL_BUT_REACHED

    def _following(self, at: Climb) -> bool:
        """With few groups, a sharper skew may have a top of its own, beside a hill that is all but level."""
        untried = self._effort > 1 and self._likelihood.family.skewed and len(at.history) <= BRIEF_STEPS
        return not untried and is_following(self._likelihood, self._hills, at)

    def _pointless(self, at: Climb) -> bool:
        if self._likelihood.has_collapsed(at.theta) or self._following(at):
            return True
        leader = max(self._hills, key=lambda other: other.loglik, default=at)
        # Among wild rows, a step promises far less than the climb may gain.
        mild = has_mild_tails(self._likelihood, leader.theta)
        on_trust = self._effort * STEERING_STEPS_ON_TRUST if mild else BRIEF_STEPS
        reach = self._effort * (WITHIN_REACH + PROMISE_FACTOR * at.promised)
        return len(at.history) > on_trust and leader.loglik - at.loglik > reach

    def _informed(self, at: Climb) -> Climb:
        """The climb, with the spread of the groups' scores for its information if there are enough of them.

        The likelihood is even in the last entry of a root. Near zero the scores in that entry vanish, and
        its curvature is their sum over the entry.
        """
        if not (self._by_groups and np.isfinite(at.loglik)):
            return at
        likelihood = self._likelihood
        with np.errstate(all="ignore"):
            scores = np.nan_to_num(likelihood.group_scores(at.theta), nan=0, posinf=0, neginf=0)
        scores = (scores - scores.mean(1, keepdims=True)) * likelihood.estimated[:, None]
        floor = likelihood.scales(at.theta) ** -2.0
        for last in (law.place.stop - 1 for law in likelihood.scale_blocks):
            floor[last] += abs(at.score[last] / at.theta[last]) if at.theta[last] else 0.0
        at.information = made_definite(self._objective, at, scores @ scores.T + np.diag(floor))[0]
        return at
