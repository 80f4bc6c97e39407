"""Which starts a family's search gets, given the maxima of the families that are nested in it."""

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.search.estimate import Controls
from mixedrobust.search.likelihood import Likelihood
from mixedrobust.search.newton import Climb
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
    with_row_tails,
    with_wild_groups,
)
from mixedrobust.search.tolerances import (
    HOPELESS_PER_ROW,
    NESTED_REACH,
    OTHER_TAILS,
    SWAYED_SPREAD,
)


def family_starts(likelihood: Likelihood, nested: list[list[Climb]], controls: Controls) -> list[Floats]:
    """`nested` has those maxima as points of this family. For a skew one, the symmetric come first."""
    family = likelihood.family
    if not family.skewed:
        starts = _symmetric_starts(likelihood, nested)
        starts += [*other_tails(likelihood, starts[0]), *heaviest_tails(likelihood, starts[0])]
        starts += with_wild_groups(likelihood, starts[0])
        wanted = controls.starts or len(starts)
        return starts[:wanted] + scattered(likelihood, starts[0], wanted - len(starts), controls.seed)
    symmetric, *skewed = nested
    # With few groups, even a maximum that wild rows have pulled down shows where the effects may be cut off.
    promising = [at for maxima in skewed for at in maxima[:2]]
    if search_effort(likelihood.problem) == 1:
        promising = _promising(likelihood, promising, symmetric[0])
    starts = _with_other_tails(
        likelihood, [with_row_tails(likelihood, at.theta, symmetric[0].theta) for at in promising]
    )
    wanted = controls.starts or len(starts) + _direction_count(likelihood)
    base = symmetric[0].theta if controls.method == "auto" else loosened(likelihood, symmetric[0].theta)
    return (starts + skew_starts(likelihood, base, max(wanted - len(starts), 1), controls.seed))[:wanted]


def scouted_starts(likelihood: Likelihood, nested: list[list[Climb]], controls: Controls) -> list[Climb]:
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


def _with_other_tails(likelihood: Likelihood, skewed: list[Floats]) -> list[Floats]:
    """Starts from the maxima of nested skew families."""
    starts = [loosened(likelihood, theta) for theta in skewed]
    if likelihood.family.joint:
        return starts
    return starts + [other for start in starts[:1] for other in other_tails(likelihood, start)]


def _direction_count(likelihood: Likelihood) -> int:
    """The skew-normal fit has already looked in every direction for a law with heavier tails."""
    family = likelihood.family
    explored = any(law._n_free for law in family.effects) and not family.joint
    return skew_count(likelihood) // (2 if explored else 1)


def _symmetric_starts(likelihood: Likelihood, nested: list[list[Climb]]) -> list[Floats]:
    family, by_rows = likelihood.family, likelihood.by_rows
    if by_rows and likelihood.response.skewness and family.response.weighs_rows and family.normal_effects:
        # The fit with symmetric tails has dealt with any wild rows.
        starts = [loosened(likelihood, maxima[0].theta) for maxima in nested]
        return likeliest(likelihood, [side for start in starts for side in off_symmetry(likelihood, start)])
    if by_rows and not any(law._n_free for law in family.effects):
        return robust_and_nested_starts(likelihood, [maxima[0] for maxima in nested])
    if not nested:
        return [regression_start(likelihood)]
    best = max((maxima[0] for maxima in nested), key=lambda at: at.loglik)
    starts = [loosened(likelihood, at.theta) for at in _promising(likelihood, [m[0] for m in nested], best)]
    return starts + ([regression_start(likelihood)] if _has_wild_groups(likelihood) else [])


def _has_wild_groups(likelihood: Likelihood) -> bool:
    """Whether the normal fit may lie in another basin than that of errors which can discount a group."""
    problem = likelihood.problem
    return (
        likelihood.family.response.weighs_groups
        and problem.has_rows
        and problem.robust_regression.spread < SWAYED_SPREAD
    )


def _promising(likelihood: Likelihood, maxima: list[Climb], best: Climb) -> list[Climb]:
    """Where climbs are costly, the maxima without those that wild rows have ruined."""
    floor = best.loglik - HOPELESS_PER_ROW * likelihood.problem.nobs if likelihood.by_rows else -np.inf
    return [at for at in maxima if at.loglik >= floor]
