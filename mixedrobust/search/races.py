"""Ways to take several starts to their maxima, without finishing those that cannot win.

Which is quickest depends on the likelihood. `steering` has one more, for costly integrals.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.search.ecm import ecme_step, go_on, take_steps
from mixedrobust.search.estimate import Controls
from mixedrobust.search.finishing import contenders
from mixedrobust.search.hills import is_firm, is_following, is_out_of_reach, sharpened
from mixedrobust.search.likelihood import MANY_GROUPS, Likelihood
from mixedrobust.search.newton import Climb, made_definite
from mixedrobust.search.starts import has_mild_tails, search_effort
from mixedrobust.search.steering import is_steered, steered
from mixedrobust.search.tolerances import (
    ALL_BUT_REACHED,
    BRIEF_STEPS,
    CLOSE_RIVAL,
    FINALISTS,
    FIRST_ECME_STEPS,
    FURTHER_STARTS,
    NEAR_TOP,
    ROUGH_GAIN,
    TOO_CLOSE_TO_CALL,
    WITHIN_REACH,
)


def climb_all(likelihood: Likelihood, starts: list[Floats], controls: Controls) -> list[Climb]:
    """The maxima that the starts lead to, and any climbs that were given up on the way."""
    if adds_starts(controls):
        return _one_by_one(likelihood, starts, controls)
    if is_steered(likelihood, starts, controls):
        return steered(likelihood, starts, controls)
    if len(starts) > FINALISTS:
        return _race(likelihood, starts, controls)
    if is_staged(likelihood, controls):
        return in_two_stages(likelihood, _after_one_step(likelihood.roughly(), starts), controls)
    return in_turn(likelihood, starts, controls)


def adds_starts(controls: Controls) -> bool:
    return controls.starts is not None and controls.starts >= FURTHER_STARTS


def is_staged(likelihood: Likelihood, controls: Controls) -> bool:
    """Whether this is the default search of a likelihood whose Hessian is cheap."""
    return likelihood.has_neighbourhoods and controls.method == "auto" and controls.starts is None


def in_two_stages(likelihood: Likelihood, starts: list[Climb], controls: Controls) -> list[Climb]:
    """Each rough climb until its top is near, where it takes a Hessian, and then on the true likelihood."""
    coarse, reach = likelihood.roughly(), search_effort(likelihood.problem) * CLOSE_RIVAL
    near_top = replace(controls, tol=max(controls.tol, NEAR_TOP))
    climbs: list[Climb] = []
    following = partial(is_following, likelihood, climbs)

    def pointless(at: Climb) -> bool:
        return following(at) or is_out_of_reach(climbs, at, reach)

    for at in sorted(starts, key=lambda at: -at.loglik):
        if following(at) or pointless(go_on(coarse, at, near_top, False, pointless)):
            continue
        go_on(coarse, at, near_top, True, following)
        if not following(top := go_on(likelihood, sharpened(likelihood, at), controls, True, following)):
            climbs.append(top)
    return climbs


def in_turn(likelihood: Likelihood, starts: list[Floats], controls: Controls) -> list[Climb]:
    """Each start to the end, the likeliest first, unless it is on its way to a maximum that is known."""
    if likelihood.log_concave and len(starts) == 1:
        return [_straight_up(likelihood, starts[0], controls)]
    objective = likelihood.objective()
    climbs: list[Climb] = []
    following = partial(is_following, likelihood, climbs)
    for at in sorted(map(objective.begin, starts), key=lambda at: -at.loglik):
        if not following(at):
            _first_steps(likelihood, at, controls)
        if likelihood.by_rows and likelihood.problem.is_pilot and climbs:
            at.informed_by(climbs[0], 1)  # far from a maximum, the groups' scores are a poor guide
        elif not likelihood.exact and climbs and has_mild_tails(likelihood, climbs[0].theta):
            at.informed_by(climbs[0], 1)  # a rival is unlikely, so it is not worth a Hessian of its own
        if not following(at) and not following(go_on(likelihood, at, controls, True, following)):
            climbs.append(at)
    return climbs


def _straight_up(likelihood: Likelihood, start: Floats, controls: Controls) -> Climb:
    """On rough integrals while the maximum is far, and without a last Hessian if the curvature is firm."""
    if not (likelihood.splits_by_group and likelihood.problem.n_groups >= MANY_GROUPS):
        return go_on(likelihood, likelihood.objective().begin(start), controls)
    coarse = likelihood.roughly()
    at = go_on(coarse, coarse.objective().begin(start), controls, False, _can_tell_no_more)
    objective, at = likelihood.objective(), sharpened(likelihood, at)
    if (information := likelihood.information(at.theta)) is not None:
        at.information = made_definite(objective, at, information)[0]
    go_on(likelihood, at, controls, False)
    plain = is_firm(at) and not likelihood.is_near_singular(at.theta)
    return at if plain else go_on(likelihood, replace(at, information=None), controls)


def _can_tell_no_more(rough: Climb) -> bool:
    """Whether the top is near, or the value has fallen: a rough score can lead away from it for ever."""
    return rough.promised < ALL_BUT_REACHED or rough.loglik < max(rough.history)


def _one_by_one(likelihood: Likelihood, starts: list[Floats], controls: Controls) -> list[Climb]:
    """Each start in its turn, for as long as it may beat the earlier ones, so that none can displace them."""
    objective = likelihood.objective()
    climbs: list[Climb] = []
    following = partial(is_following, likelihood, climbs, wary=True)

    def hopeless(at: Climb) -> bool:
        return following(at) or (len(at.history) > BRIEF_STEPS and is_out_of_reach(climbs, at))

    for theta in starts:
        at = objective.begin(theta)
        _first_steps(likelihood, at, controls)
        if not following(go_on(likelihood, at, controls, True, hopeless)):
            climbs.append(at)
    return climbs


def _race(likelihood: Likelihood, starts: list[Floats], controls: Controls) -> list[Climb]:
    """Run every start briefly, the best few nearly to the end, and the winner to the end."""
    coarse = likelihood.roughly() if controls.method == "auto" else likelihood
    objective, effort, shared = coarse.objective(), search_effort(likelihood.problem), None
    rough = replace(controls, tol=max(controls.tol, ROUGH_GAIN))
    brief: list[Climb] = []

    def pointless(at: Climb) -> bool:
        return effort == 1 and (is_following(likelihood, brief, at, wary=True) or is_out_of_reach(brief, at))

    # The likeliest go first, so that the others can stop once they are following one, or far behind.
    for at in sorted(_after_one_step(coarse, starts), key=lambda at: -at.loglik):
        if controls.method == "auto" and np.isfinite(at.loglik) and objective.guess is None:
            # The starts differ mostly in their laws, so the rest of the Hessian is differenced once.
            shared = (
                objective.information(at)
                if shared is None
                else objective.information(at, shared, likelihood.effects)
            )
            at.information = made_definite(objective, at, shared)[0]
        limit = min(controls.max_iter, BRIEF_STEPS)
        brief.append(go_on(coarse, at, replace(rough, max_iter=limit), False, pointless))
    finalists: list[Climb] = []
    following = partial(is_following, likelihood, finalists, wary=True)
    for at in contenders(likelihood, brief, effort * FINALISTS, within=effort * WITHIN_REACH):
        if not following(at):
            finalists.append(go_on(coarse, at, rough, False, following))
    distinct = [at for at in finalists if at is finalists[0] or not following(at)]
    best, *others = (sharpened(likelihood, at) for at in contenders(likelihood, distinct, FINALISTS))
    close = [
        go_on(likelihood, at, controls) if at.loglik > best.loglik - TOO_CLOSE_TO_CALL else at
        for at in others
    ]
    return [go_on(likelihood, best, controls), *close]


def _first_steps(likelihood: Likelihood, at: Climb, controls: Controls) -> None:
    """Move a climb by the few ECME steps that come before Newton's method, if the likelihood has them."""
    if controls.method == "auto" and not likelihood.by_rows:
        count = min(FIRST_ECME_STEPS, controls.max_iter)
        take_steps(likelihood.objective(), partial(ecme_step, likelihood), at, count)


def _after_one_step(likelihood: Likelihood, starts: list[Floats]) -> list[Climb]:
    """EM's first step is cheap, and sets β and σ right for a start's law."""
    objective = likelihood.objective()
    return [take_steps(objective, likelihood.regression_step, objective.begin(theta), 1) for theta in starts]
