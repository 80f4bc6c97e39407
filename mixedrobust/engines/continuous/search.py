"""The search for the best maximum of a continuous family.

Families are fitted from the simplest up, each started from those nested in it, and none ends below them.
Skew likelihoods have several maxima, so γ starts in many directions; every start runs briefly and the best
few run to the end. With many groups all that happens on a share of them, and the winners are then
finished on the whole.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.engines import normal
from mixedrobust.engines.acceleration import iterate, take_steps
from mixedrobust.engines.continuous.em import ecm_step, ecme_step, regression_step
from mixedrobust.engines.continuous.likelihood import ContinuousLikelihood
from mixedrobust.engines.continuous.starts import (
    default_count,
    loosened,
    scattered,
    search_effort,
    skew_starts,
)
from mixedrobust.engines.estimate import Controls, Estimate, Parameters
from mixedrobust.engines.finishing import INDISTINGUISHABLE, contenders, rest_on_boundary, to_estimate
from mixedrobust.engines.newton import Ascent, climb, made_definite
from mixedrobust.engines.workspace import Workspace
from mixedrobust.families.laws import Normal
from mixedrobust.families.registry import Family

_ECME_STEPS = 2
_BRIEF_STEPS, _ROUGH_TOL = 9, 1e-4
_FINALISTS, _WITHIN_REACH = 3, 1.5
_CLOSE_ON_A_SHARE = 4.0


def fit(
    workspace: Workspace, family: Family, controls: Controls, start: Parameters | None = None
) -> Estimate:
    likelihood = ContinuousLikelihood(workspace, family)
    if start is not None:
        best = _run(likelihood, _unstuck(likelihood, likelihood.encode(start), controls), controls)
    else:
        best = _maxima(workspace, family, controls)[0]
    return to_estimate(likelihood, rest_on_boundary(likelihood, replace(best)))


def _unstuck(likelihood: ContinuousLikelihood, theta: Floats, controls: Controls) -> Floats:
    """Newton's method leaves a boundary by itself, but EM does not."""
    return theta if controls.method == "auto" else loosened(likelihood, theta)


def _run(likelihood: ContinuousLikelihood, theta: Floats, controls: Controls) -> Ascent:
    land = likelihood.landscape()
    at = land.begin(theta)
    if controls.method == "auto":
        take_steps(land, partial(ecme_step, likelihood), at, min(_ECME_STEPS, controls.max_iter))
    return _go_on(likelihood, at, controls)


def _go_on(likelihood: ContinuousLikelihood, at: Ascent, controls: Controls, verify: bool = True) -> Ascent:
    land = likelihood.landscape()
    if controls.method == "auto":
        return climb(land, at, controls.max_iter, controls.tol, verify=verify)
    step = ecm_step if controls.method == "ecm" else ecme_step
    return iterate(land, partial(step, likelihood), at, controls.max_iter, controls.tol)


def _race(likelihood: ContinuousLikelihood, starts: list[Floats], controls: Controls) -> list[Ascent]:
    """Run every start briefly, the best few nearly to the end, and the winner to the end."""
    land, brief, shared = likelihood.landscape(), [], None
    rough = replace(controls, tol=max(controls.tol, _ROUGH_TOL))
    for theta in starts:
        at = take_steps(land, partial(regression_step, likelihood), land.begin(theta), 1)
        if controls.method == "auto" and np.isfinite(at.loglik):
            # The starts differ mostly in their laws, so the rest of the Hessian is differenced once.
            shared = (
                land.information(at) if shared is None else land.information(at, shared, likelihood.effects)
            )
            at.information = made_definite(land, at, shared)[0]
        limit = min(controls.max_iter, _BRIEF_STEPS)
        brief.append(_go_on(likelihood, at, replace(rough, max_iter=limit), verify=False))
    effort = search_effort(likelihood.workspace)
    finalists = contenders(brief, effort * _FINALISTS, within=effort * _WITHIN_REACH)
    best, *others = contenders([_go_on(likelihood, at, rough, verify=False) for at in finalists], _FINALISTS)
    close = [_go_on(likelihood, at, controls) if at.loglik > best.loglik - 0.1 else at for at in others]
    return [_go_on(likelihood, best, controls), *close]


def _helping(controls: Controls) -> Controls:
    """Nested fits only supply starts and a floor, so they always come from the default search."""
    return Controls(seed=controls.seed)


def _maxima(workspace: Workspace, family: Family, controls: Controls) -> list[Ascent]:
    """The distinct maxima that were found, best first."""
    key = family, controls
    if key not in workspace.found:
        workspace.found[key] = _search(workspace, family, controls)
    return workspace.found[key]


def _search(workspace: Workspace, family: Family, controls: Controls) -> list[Ascent]:
    if family.normal:
        return [normal.maximum(workspace, family, controls)]
    likelihood = ContinuousLikelihood(workspace, family)
    if workspace.scout is not workspace:
        return _finish_on_all_groups(likelihood, controls)
    nested = [_maxima(workspace, simpler, _helping(controls)) for simpler in family.nested()]
    starts = _starts(likelihood, nested, controls)
    if len(starts) > _FINALISTS:
        found = _race(likelihood, starts, controls)
    else:
        found = [_run(likelihood, theta, controls) for theta in starts]
    return _no_lower_than(
        likelihood, contenders(found, _FINALISTS), [maxima[0] for maxima in nested], controls
    )


def _starts(likelihood: ContinuousLikelihood, nested: list[list[Ascent]], controls: Controls) -> list[Floats]:
    family, workspace = likelihood.family, likelihood.workspace
    plain = Family(Normal(), Normal())
    sources = nested or [_maxima(workspace, plain, _helping(controls))]
    if not family.skewed:
        starts = [loosened(likelihood, maxima[0].theta) for maxima in sources]
        wanted = controls.starts or len(starts)
        return starts[:wanted] + scattered(likelihood, starts[0], wanted - len(starts), controls.seed)
    symmetric, *skewed = sources
    starts = [loosened(likelihood, at.theta) for maxima in skewed for at in maxima[:2]]
    # The skew-normal fit has already looked in every direction for a skew-t law.
    fewer = 2 if family.random_df is None and not family.joint else 1
    wanted = controls.starts or len(starts) + default_count(workspace) // fewer
    base = symmetric[0].theta if controls.method == "auto" else loosened(likelihood, symmetric[0].theta)
    return (starts + skew_starts(likelihood, base, max(wanted - len(starts), 1), controls.seed))[:wanted]


def _no_lower_than(
    likelihood: ContinuousLikelihood, found: list[Ascent], nested: list[Ascent], controls: Controls
) -> list[Ascent]:
    """Climb on from any nested maximum that the starts have not beaten."""
    land = likelihood.landscape()
    for simpler in sorted(nested, key=lambda at: -at.loglik):
        if simpler.loglik > found[0].loglik + INDISTINGUISHABLE:
            found = contenders([_go_on(likelihood, land.begin(simpler.theta), controls), *found], _FINALISTS)
    return found


def _finish_on_all_groups(likelihood: ContinuousLikelihood, controls: Controls) -> list[Ascent]:
    workspace, family, land = likelihood.workspace, likelihood.family, likelihood.landscape()
    scouted_maxima, found = _maxima(workspace.scout, family, controls), []
    for scouted in contenders(scouted_maxima, _FINALISTS, within=_CLOSE_ON_A_SHARE):
        at = land.begin(_unstuck(likelihood, scouted.theta, controls))
        at.informed_by(scouted, workspace.nobs / workspace.scout.nobs)
        found.append(_go_on(likelihood, at, controls))
    # A nested family can only win on the whole if it came close on the share.
    floor = scouted_maxima[0].loglik - _CLOSE_ON_A_SHARE
    rivals = [f for f in family.nested() if _maxima(workspace.scout, f, _helping(controls))[0].loglik > floor]
    nested = [_maxima(workspace, simpler, _helping(controls))[0] for simpler in rivals]
    return _no_lower_than(likelihood, contenders(found, _FINALISTS), nested, controls)
