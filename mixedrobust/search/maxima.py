"""The search for the best maximum of a family of continuous laws.

Families are fitted from the simplest up, each started from those nested in it, and none ends below them.
With many groups that happens on a share of them, and the winners are then finished on the whole.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.laws.family import Family
from mixedrobust.problem.problem import Problem
from mixedrobust.search.ecm import go_on
from mixedrobust.search.estimate import Controls
from mixedrobust.search.family_starts import family_starts, scouted_starts
from mixedrobust.search.finishing import contenders, indistinguishable
from mixedrobust.search.hills import is_firm
from mixedrobust.search.likelihood import Likelihood
from mixedrobust.search.newton import Climb
from mixedrobust.search.races import adds_starts, climb_all, in_turn, in_two_stages, is_staged
from mixedrobust.search.starts import (
    loosened,
    off_symmetry,
    skewed_sides,
    through_wild_rows,
)
from mixedrobust.search.tolerances import CLOSE_ON_PILOT, FINALISTS

# Any family's likelihood, and the distinct maxima that were found for it, best first.
MaximaOf = Callable[[Problem, Family, Controls], tuple[Likelihood, list[Climb]]]


def climb_from(likelihood: Likelihood, theta: Floats, controls: Controls) -> Climb:
    """To the nearest maximum. Skewed errors may stall where they are symmetric, and go on from there."""
    at = in_turn(likelihood, [_unstuck(likelihood, theta, controls)], controls)[0]
    sides = skewed_sides(likelihood, at.theta)
    return max([at, *in_turn(likelihood, sides, controls)], key=lambda each: each.loglik)


def find_maxima(likelihood: Likelihood, controls: Controls, maxima_of: MaximaOf) -> list[Climb]:
    """The best few distinct maxima, best first. Further starts only add to the default search's."""
    maxima = _search(likelihood, controls, maxima_of)
    if not adds_starts(controls):
        return maxima
    default = maxima_of(likelihood.problem, likelihood.family, replace(controls, starts=None))[1]
    return contenders(likelihood, [*default, *maxima], 2 * FINALISTS)


def _search(likelihood: Likelihood, controls: Controls, maxima_of: MaximaOf) -> list[Climb]:
    problem = likelihood.problem
    if problem.pilot is not problem:
        return _finish_on_all_groups(likelihood, controls, maxima_of)
    nested = [_adopted_maxima(likelihood, simpler, controls, maxima_of) for simpler in likelihood.nested()]
    scouting = likelihood.family.skewed and is_staged(likelihood, controls)
    if scouting and (on_hills := scouted_starts(likelihood, nested, controls)):
        climbs = in_two_stages(likelihood, on_hills, controls)
    else:
        beneath = nested
        if not (nested or likelihood.by_rows):  # its tails are fixed
            plain = likelihood.family.with_normal_effects().with_normal_errors()
            beneath = [_adopted_maxima(likelihood, plain, controls, maxima_of)]
        starts = family_starts(likelihood, beneath, controls)
        sides = [side for start in starts for side in off_symmetry(likelihood, start)]
        climbs = climb_all(likelihood, sides, controls)
    best = max(climbs, key=lambda at: at.loglik)
    climbs += in_turn(likelihood, through_wild_rows(likelihood, best.theta), controls)
    floors = [maxima[0] for maxima in nested]
    return _no_lower_than(likelihood, contenders(likelihood, climbs, FINALISTS), floors, controls)


def default_search(controls: Controls) -> Controls:
    """Nested fits only supply starts and a floor, so they always come from the default search."""
    return Controls(seed=controls.seed)


def _adopted_maxima(
    likelihood: Likelihood, family: Family, controls: Controls, maxima_of: MaximaOf
) -> list[Climb]:
    """Another family's maxima, as points of this one."""
    other, maxima = maxima_of(likelihood.problem, family, default_search(controls))
    points = [likelihood.adopted(other, at.theta) for at in maxima]
    return [Climb(theta, at.loglik, np.zeros(len(theta))) for theta, at in zip(points, maxima, strict=True)]


def _unstuck(likelihood: Likelihood, theta: Floats, controls: Controls) -> Floats:
    """Newton's method leaves a boundary by itself, but EM does not."""
    return theta if controls.method == "auto" else loosened(likelihood, theta)


def _no_lower_than(
    likelihood: Likelihood, climbs: list[Climb], nested: list[Climb], controls: Controls
) -> list[Climb]:
    """Climb on from any nested maximum that the starts have not beaten."""
    objective = likelihood.objective()
    for simpler in sorted(nested, key=lambda at: -at.loglik):
        if simpler.loglik > climbs[0].loglik + indistinguishable(likelihood):
            climbs = contenders(
                likelihood, [go_on(likelihood, objective.begin(simpler.theta), controls), *climbs], FINALISTS
            )
    return climbs


def _finish_on_all_groups(likelihood: Likelihood, controls: Controls, maxima_of: MaximaOf) -> list[Climb]:
    problem, family, objective = likelihood.problem, likelihood.family, likelihood.objective()
    pilot_maxima, climbs = maxima_of(problem.pilot, family, controls)[1], []
    for on_pilot in contenders(likelihood, pilot_maxima, FINALISTS, within=CLOSE_ON_PILOT):
        at = objective.begin(_unstuck(likelihood, on_pilot.theta, controls))
        at.informed_by(on_pilot, problem.nobs / problem.pilot.nobs)
        climbs.append(go_on(likelihood, at, controls, verify=not is_firm(on_pilot)))
    # A nested family can only win on the whole if it came close on the share.
    floor = pilot_maxima[0].loglik - CLOSE_ON_PILOT
    rivals = [
        f
        for f in likelihood.nested()
        if maxima_of(problem.pilot, f, default_search(controls))[1][0].loglik > floor
    ]
    nested = [_adopted_maxima(likelihood, simpler, controls, maxima_of)[0] for simpler in rivals]
    return _no_lower_than(likelihood, contenders(likelihood, climbs, FINALISTS), nested, controls)
