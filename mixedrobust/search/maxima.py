"""The search for the best maximum of a family of continuous laws.

Families are fitted from the simplest up, each started from those nested in it, and none ends below them.
Skew likelihoods have several maxima, so γ starts in many directions; every start runs briefly and the best
few run to the end. With many groups all that happens on a share of them, and the winners are then
finished on the whole.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.laws.family import Family
from mixedrobust.problem.problem import Problem
from mixedrobust.search.ecm import ecme_step, go_on, take_steps
from mixedrobust.search.estimate import Controls
from mixedrobust.search.finishing import contenders, indistinguishable
from mixedrobust.search.likelihood import MANY_GROUPS, Likelihood
from mixedrobust.search.newton import Climb, least_curvature, made_definite
from mixedrobust.search.scouting import scouted
from mixedrobust.search.starts import (
    heaviest_tails,
    likeliest,
    loosened,
    off_symmetry,
    other_tails,
    regression_start,
    robust_and_nested_starts,
    scattered,
    search_effort,
    skew_count,
    skew_starts,
    skewed_sides,
    through_wild_rows,
    with_row_tails,
)
from mixedrobust.search.steering import is_steered, steered
from mixedrobust.search.tolerances import (
    ALL_BUT_REACHED,
    BRIEF_STEPS,
    CLOSE_ON_PILOT,
    CLOSE_RIVAL,
    FINALISTS,
    FIRM_CURVATURE,
    FIRST_ECME_STEPS,
    FURTHER_STARTS,
    HOPELESS_PER_ROW,
    NEAR_TOP,
    NESTED_REACH,
    OTHER_TAILS,
    ROUGH_GAIN,
    SAME_HILL,
    SWAYED_SPREAD,
    WIDE_HILL,
    WITHIN_REACH,
)

# Any family's likelihood, and the distinct maxima that were found for it, best first.
MaximaOf = Callable[[Problem, Family, Controls], tuple[Likelihood, list[Climb]]]


def climb_from(likelihood: Likelihood, theta: Floats, controls: Controls) -> Climb:
    """To the nearest maximum. Skewed errors may stall where they are symmetric, and go on from there."""
    at = _run(likelihood, [_unstuck(likelihood, theta, controls)], controls)[0]
    sides = skewed_sides(likelihood, at.theta)
    return max([at, *_run(likelihood, sides, controls)], key=lambda each: each.loglik)


def find_maxima(likelihood: Likelihood, controls: Controls, maxima_of: MaximaOf) -> list[Climb]:
    """The best few distinct maxima, best first. Further starts only add to the default search's."""
    maxima = _search(likelihood, controls, maxima_of)
    if not adds_starts(controls):
        return maxima
    default = maxima_of(likelihood.problem, likelihood.family, replace(controls, starts=None))[1]
    return contenders(likelihood, [*default, *maxima], 2 * FINALISTS)


def adds_starts(controls: Controls) -> bool:
    return controls.starts is not None and controls.starts >= FURTHER_STARTS


def _search(likelihood: Likelihood, controls: Controls, maxima_of: MaximaOf) -> list[Climb]:
    problem = likelihood.problem
    if problem.pilot is not problem:
        return _finish_on_all_groups(likelihood, controls, maxima_of)
    nested = [_adopted_maxima(likelihood, simpler, controls, maxima_of) for simpler in likelihood.nested()]
    by_default = likelihood.has_neighbourhoods and controls.method == "auto" and controls.starts is None
    if by_default and likelihood.family.skewed and (hills := _hills(likelihood, nested, controls)):
        climbs = _in_two_stages(likelihood, hills, controls)
    else:
        starts = _starts(likelihood, nested, controls, maxima_of)
        starts = [side for start in starts for side in off_symmetry(likelihood, start)]
        if adds_starts(controls):
            climbs = _one_by_one(likelihood, starts, controls)
        elif is_steered(likelihood, starts, controls):
            following = partial(_following, likelihood, hill=_hill(likelihood))
            climbs = steered(likelihood, starts, controls, following, _firm)
        elif len(starts) > FINALISTS:
            climbs = _race(likelihood, starts, controls)
        elif by_default:
            climbs = _in_two_stages(likelihood, _after_one_step(likelihood.roughly(), starts), controls)
        else:
            climbs = _run(likelihood, starts, controls)
    climbs += _run(
        likelihood, through_wild_rows(likelihood, max(climbs, key=lambda at: at.loglik).theta), controls
    )
    return _no_lower_than(
        likelihood, contenders(likelihood, climbs, FINALISTS), [maxima[0] for maxima in nested], controls
    )


def _hills(likelihood: Likelihood, nested: list[list[Climb]], controls: Controls) -> list[Climb]:
    """Rough climbs of a skew family, on each hill that scouts find from the directions and the nested maxima.

    Those maxima are starts of their own too, with their own tails, unless they are far behind and those are
    much like the scouts'.
    """
    (symmetric, *_), *skewed = nested
    objective, others = likelihood.roughly().objective(), [at for maxima in skewed for at in maxima[:2]]
    scouts = skew_starts(likelihood, symmetric.theta, _direction_count(likelihood), controls.seed)
    centre, *more = (loosened(likelihood, at.theta, heavy=False) for at in (symmetric, *others))
    tops = [objective.begin(top) for top in scouted(likelihood, centre, scouts + more, controls.max_iter)]
    floor, tails = max((at.loglik for at in tops), default=np.inf) - NESTED_REACH, likelihood.tails

    def worth_a_climb(at: Climb) -> bool:
        gaps = np.abs(loosened(likelihood, at.theta) - centre)[tails]
        return at.loglik > floor or bool(np.any(gaps > OTHER_TAILS))

    starts = _with_other_tails(likelihood, [at.theta for at in others if worth_a_climb(at)])
    return tops and tops + [objective.begin(start) for start in starts]


def _after_one_step(likelihood: Likelihood, starts: list[Floats]) -> list[Climb]:
    """EM's first step is cheap, and sets β and σ right for a start's law."""
    objective = likelihood.objective()
    return [take_steps(objective, likelihood.regression_step, objective.begin(theta), 1) for theta in starts]


def _in_two_stages(likelihood: Likelihood, starts: list[Climb], controls: Controls) -> list[Climb]:
    """Each rough climb until its top is near, where it takes a Hessian, and then on the true likelihood."""
    coarse, reach = likelihood.roughly(), search_effort(likelihood.problem) * CLOSE_RIVAL
    near_top = replace(controls, tol=max(controls.tol, NEAR_TOP))
    climbs: list[Climb] = []
    following = partial(_following, likelihood, climbs, hill=_hill(likelihood))

    def pointless(at: Climb) -> bool:
        behind = max((other.loglik for other in climbs), default=-np.inf) - at.loglik
        return following(at) or ((at.converged or len(at.history) > 4) and behind > reach + 4 * at.promised)

    for at in sorted(starts, key=lambda at: -at.loglik):
        if following(at) or pointless(go_on(coarse, at, near_top, False, pointless)):
            continue
        go_on(coarse, at, near_top, True, following)
        if not following(top := go_on(likelihood, _sharpened(likelihood, at), controls, True, following)):
            climbs.append(top)
    return climbs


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


def _first_steps(likelihood: Likelihood, at: Climb, controls: Controls) -> None:
    """Move a climb by the few ECME steps that come before Newton's method, if the likelihood has them."""
    if controls.method == "auto" and not likelihood.by_rows:
        count = min(FIRST_ECME_STEPS, controls.max_iter)
        take_steps(likelihood.objective(), partial(ecme_step, likelihood), at, count)


def _run(likelihood: Likelihood, starts: list[Floats], controls: Controls) -> list[Climb]:
    """Each start to the end, the likeliest first, unless it is on its way to a maximum that is known."""
    if likelihood.log_concave and len(starts) == 1:
        return [_straight_up(likelihood, starts[0], controls)]
    objective = likelihood.objective()
    climbs: list[Climb] = []
    following = partial(_following, likelihood, climbs, hill=_hill(likelihood))
    for at in sorted(map(objective.begin, starts), key=lambda at: -at.loglik):
        if not following(at):
            _first_steps(likelihood, at, controls)
        if likelihood.by_rows and likelihood.problem.is_pilot and climbs:
            at.informed_by(climbs[0], 1)  # far from a maximum, the groups' scores are a poor guide
        if not following(at) and not following(go_on(likelihood, at, controls, True, following)):
            climbs.append(at)
    return climbs


def _straight_up(likelihood: Likelihood, start: Floats, controls: Controls) -> Climb:
    """On rough integrals while the maximum is far, and without a last Hessian if the curvature is firm."""
    if not (likelihood.splits_by_group and likelihood.problem.n_groups >= MANY_GROUPS):
        return go_on(likelihood, likelihood.objective().begin(start), controls)
    coarse = likelihood.roughly()
    at = go_on(coarse, coarse.objective().begin(start), controls, False, _all_but_reached)
    objective, at = likelihood.objective(), _sharpened(likelihood, at)
    if (information := likelihood.information(at.theta)) is not None:
        at.information = made_definite(objective, at, information)[0]
    go_on(likelihood, at, controls, False)
    plain = _firm(at) and not likelihood.is_near_singular(at.theta)
    return at if plain else go_on(likelihood, replace(at, information=None), controls)


def _all_but_reached(at: Climb) -> bool:
    return at.promised < ALL_BUT_REACHED


def _one_by_one(likelihood: Likelihood, starts: list[Floats], controls: Controls) -> list[Climb]:
    """Each start in its turn, for as long as it may beat the earlier ones, so that none can displace them."""
    objective = likelihood.objective()
    climbs: list[Climb] = []
    for theta in starts:
        at = objective.begin(theta)
        _first_steps(likelihood, at, controls)
        if not _following(
            likelihood, climbs, go_on(likelihood, at, controls, True, partial(_hopeless, likelihood, climbs))
        ):
            climbs.append(at)
    return climbs


def _hopeless(likelihood: Likelihood, ahead: list[Climb], at: Climb) -> bool:
    return _following(likelihood, ahead, at) or (
        len(at.history) > BRIEF_STEPS and _pointless(likelihood, ahead, at)
    )


def _race(likelihood: Likelihood, starts: list[Floats], controls: Controls) -> list[Climb]:
    """Run every start briefly, the best few nearly to the end, and the winner to the end."""
    coarse = likelihood.roughly() if controls.method == "auto" else likelihood
    objective, effort, shared = coarse.objective(), search_effort(likelihood.problem), None
    rough = replace(controls, tol=max(controls.tol, ROUGH_GAIN))
    brief: list[Climb] = []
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
        pointless = partial(_pointless, likelihood, brief) if effort == 1 else None
        brief.append(go_on(coarse, at, replace(rough, max_iter=limit), False, pointless))
    finalists: list[Climb] = []
    for at in contenders(likelihood, brief, effort * FINALISTS, within=effort * WITHIN_REACH):
        if not _following(likelihood, finalists, at):
            finalists.append(go_on(coarse, at, rough, False, partial(_following, likelihood, finalists)))
    best, *others = (
        _sharpened(likelihood, at)
        for at in contenders(
            likelihood,
            [at for at in finalists if at is finalists[0] or not _following(likelihood, finalists, at)],
            FINALISTS,
        )
    )
    close = [go_on(likelihood, at, controls) if at.loglik > best.loglik - 0.1 else at for at in others]
    return [go_on(likelihood, best, controls), *close]


def _hill(likelihood: Likelihood) -> float:
    """How far below a maximum its slope is sure to lead nowhere else."""
    return SAME_HILL if likelihood.family.skewed else WIDE_HILL


def _following(likelihood: Likelihood, ahead: list[Climb], at: Climb, hill: float = SAME_HILL) -> bool:
    """Whether a climb is on the slope of a maximum that another has all but reached."""
    for other in ahead:
        if (
            other is not at
            and other.information is not None
            and other.promised < ALL_BUT_REACHED
            and other.loglik > at.loglik
        ):
            gap = likelihood.gap_from(other.theta, at.theta)
            back = likelihood.gap_from(at.theta, other.theta)  # the way there, in this climb's own signs
            fall, seen = gap @ other.information @ gap / 2, other.loglik - at.loglik
            if fall < hill and fall / 2 < seen < 2 * fall and at.score @ back > 0:
                return True
    return False


def _pointless(likelihood: Likelihood, ahead: list[Climb], at: Climb) -> bool:
    behind = max((other.loglik for other in ahead), default=-np.inf) - at.loglik
    return _following(likelihood, ahead, at) or (
        len(at.history) > 4 and behind > WITHIN_REACH + 4 * at.promised
    )


def _sharpened(likelihood: Likelihood, rough: Climb) -> Climb:
    """A climb on the rough likelihood, handed over to the true one."""
    at = likelihood.objective().begin(rough.theta)
    at.history[:0], at.information = (
        [value for value in rough.history[:-1] if value <= at.loglik],
        rough.information,
    )
    at.converged, at.firm_until = rough.converged, rough.firm_until + at.loglik - rough.loglik
    return at


def _starts(
    likelihood: Likelihood, nested: list[list[Climb]], controls: Controls, maxima_of: MaximaOf
) -> list[Floats]:
    family = likelihood.family
    if not family.skewed:
        starts = _symmetric_starts(likelihood, nested, controls, maxima_of)
        starts += [*other_tails(likelihood, starts[0]), *heaviest_tails(likelihood, starts[0])]
        wanted = controls.starts or len(starts)
        return starts[:wanted] + scattered(likelihood, starts[0], wanted - len(starts), controls.seed)
    symmetric, *skewed = nested
    promising = _promising(likelihood, [maxima[:2] for maxima in skewed], symmetric[0])
    starts = _with_other_tails(
        likelihood, [with_row_tails(likelihood, at.theta, symmetric[0].theta) for at in promising]
    )
    wanted = controls.starts or len(starts) + _direction_count(likelihood)
    base = symmetric[0].theta if controls.method == "auto" else loosened(likelihood, symmetric[0].theta)
    return (starts + skew_starts(likelihood, base, max(wanted - len(starts), 1), controls.seed))[:wanted]


def _with_other_tails(likelihood: Likelihood, skewed: list[Floats]) -> list[Floats]:
    """Starts from the maxima of nested skew families."""
    starts = [loosened(likelihood, theta) for theta in skewed]
    if likelihood.family.joint:
        return starts
    return starts + [other for start in starts[:1] for other in other_tails(likelihood, start)]


def _direction_count(likelihood: Likelihood) -> int:
    """The skew-normal fit has already looked in every direction for a law with heavier tails."""
    family = likelihood.family
    return skew_count(likelihood) // (
        2 if any(law._n_free for law in family.effects) and not family.joint else 1
    )


def _symmetric_starts(
    likelihood: Likelihood, nested: list[list[Climb]], controls: Controls, maxima_of: MaximaOf
) -> list[Floats]:
    family, plain = likelihood.family, likelihood.family.with_normal_effects().with_normal_errors()
    if not likelihood.by_rows:
        nested = nested or [_adopted_maxima(likelihood, plain, controls, maxima_of)]
    elif likelihood.response.skewness and family.response.weighs_rows and family.normal_effects:
        # The fit with symmetric tails has dealt with any wild rows.
        starts = [loosened(likelihood, maxima[0].theta) for maxima in nested]
        return likeliest(likelihood, [side for start in starts for side in off_symmetry(likelihood, start)])
    elif not any(law._n_free for law in family.effects):
        return robust_and_nested_starts(likelihood, [maxima[0] for maxima in nested])
    if not nested:
        return [regression_start(likelihood)]
    best = max((maxima[0] for maxima in nested), key=lambda at: at.loglik)
    starts = [loosened(likelihood, at.theta) for at in _promising(likelihood, [m[:1] for m in nested], best)]
    return starts + ([regression_start(likelihood)] if _has_wild_groups(likelihood) else [])


def _has_wild_groups(likelihood: Likelihood) -> bool:
    """Whether the normal fit may lie in another basin than that of errors which can discount a group."""
    problem = likelihood.problem
    return (
        likelihood.family.response.weighs_groups
        and problem.has_rows
        and problem.robust_regression.spread < SWAYED_SPREAD
    )


def _promising(likelihood: Likelihood, nested: list[list[Climb]], best: Climb) -> list[Climb]:
    """The maxima in one list. Where climbs are costly, it leaves out those that wild rows have ruined."""
    floor = best.loglik - HOPELESS_PER_ROW * likelihood.problem.nobs if likelihood.by_rows else -np.inf
    return [at for maxima in nested for at in maxima if at.loglik >= floor]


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
        climbs.append(go_on(likelihood, at, controls, verify=not _firm(on_pilot)))
    # A nested family can only win on the whole if it came close on the share.
    floor = pilot_maxima[0].loglik - CLOSE_ON_PILOT
    rivals = [
        f
        for f in likelihood.nested()
        if maxima_of(problem.pilot, f, default_search(controls))[1][0].loglik > floor
    ]
    nested = [_adopted_maxima(likelihood, simpler, controls, maxima_of)[0] for simpler in rivals]
    return _no_lower_than(likelihood, contenders(likelihood, climbs, FINALISTS), nested, controls)


def _firm(at: Climb) -> bool:
    """Whether the likelihood falls away in every direction, so that its curvature carries over to more
    data.
    """
    return at.converged and at.information is not None and least_curvature(at.information) > FIRM_CURVATURE
