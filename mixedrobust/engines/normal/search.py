"""The maximum of a normal model: ECME steps, then Newton's method, with β profiled out."""

from dataclasses import replace
from functools import partial

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.engines.acceleration import iterate, take_steps
from mixedrobust.engines.conditional import likelihood_step
from mixedrobust.engines.coordinates import block_slices
from mixedrobust.engines.estimate import Controls, Estimate, Parameters
from mixedrobust.engines.finishing import rest_on_boundary, to_estimate
from mixedrobust.engines.newton import Ascent, climb
from mixedrobust.engines.normal.likelihood import NormalLikelihood
from mixedrobust.engines.workspace import Workspace
from mixedrobust.families.registry import Family

_ECME_STEPS = 3
_FIRM, _MANY_ROWS = 0.05, 20_000
_FEW_GROUPS = 60  # below this a second maximum, usually on a boundary, is common enough to look for


def fit(
    workspace: Workspace, family: Family, controls: Controls, start: Parameters | None = None
) -> Estimate:
    likelihood = NormalLikelihood(workspace, family)
    if start is None:
        best = maximum(workspace, family, controls)
    else:
        at = likelihood.profiled_landscape().begin(likelihood.encode(start))
        best = _with_beta(likelihood, _go_on(likelihood, at, replace(controls, method="auto")))
    rested = rest_on_boundary(likelihood, replace(best))
    return to_estimate(likelihood, rested)


def maximum(workspace: Workspace, family: Family, controls: Controls) -> Ascent:
    likelihood = NormalLikelihood(workspace, family)
    land = likelihood.profiled_landscape()
    if workspace.scout is not workspace and controls.method == "auto":
        scouted = maximum(workspace.scout, family, controls)
        at = land.begin(scouted.theta).informed_by(scouted, workspace.nobs / workspace.scout.nobs)
        return _with_beta(likelihood, _go_on(likelihood, at, controls))
    found = []
    for theta in _starts(likelihood, controls):
        at = land.begin(theta)
        if controls.method == "auto":
            take_steps(land, partial(_variance_step, likelihood), at, min(_ECME_STEPS, controls.max_iter))
        found.append(_go_on(likelihood, at, controls))
    return _with_beta(likelihood, max(found, key=lambda at: at.loglik))


def _go_on(likelihood: NormalLikelihood, at: Ascent, controls: Controls) -> Ascent:
    land = likelihood.profiled_landscape()
    if controls.method == "auto":
        # Saddle points lie where L is singular. Away from there, large data need no second Hessian.
        if likelihood.workspace.nobs > _MANY_ROWS:
            at = climb(land, at, controls.max_iter, controls.tol, verify=False)
            weakest = min(np.abs(np.diag(L)).min() for L in likelihood.roots(at.theta))
            if at.converged and weakest > _FIRM * np.exp(at.theta[likelihood.log_sigma]):
                return at
        return climb(land, at, controls.max_iter, controls.tol)

    def step(theta: Floats) -> Floats:
        return likelihood_step(likelihood, land, _variance_step(likelihood, theta))

    return iterate(land, step, at, controls.max_iter, controls.tol)


def _with_beta(likelihood: NormalLikelihood, at: Ascent) -> Ascent:
    at.theta = at.theta.copy()
    at.theta[likelihood.beta] = likelihood.solve(at.theta)[2].beta
    return at


def _variance_step(likelihood: NormalLikelihood, theta: Floats) -> Floats:
    """The M step: Ψ becomes the mean of E[bb' | y] and σ² that of E[e² | y], both read off the score."""
    solution, moved = likelihood.solve(theta)[2], theta.copy()
    groupings = likelihood.workspace.sample.groupings
    for factor, (L, by_root) in enumerate(zip(likelihood.roots(theta), solution.root_scores, strict=True)):
        second = np.eye(len(L)) + L.T @ by_root / groupings[factor].n_levels
        A = likelihood.matrix(theta, factor)
        for block in block_slices(groupings[factor].blocks):
            try:
                A[block, 1:][:, block] = L[block, block] @ np.linalg.cholesky(second[block, block])
            except np.linalg.LinAlgError:  # rounding, when L is far too large
                A[block, 1:] /= 10
        likelihood.place_matrix(A, moved, factor)
    moved[likelihood.log_sigma] += 0.5 * np.log(
        max(1 + solution.log_sigma_score / likelihood.workspace.nobs, 1e-12)
    )
    return moved


def _starts(likelihood: NormalLikelihood, controls: Controls) -> list[Floats]:
    """The response's unit variance, shared out between effects and errors in a few ways."""
    workspace = likelihood.workspace
    sizes = [len(mask) for mask in likelihood.masks]
    few = max(grouping.n_levels for grouping in workspace.sample.groupings) < _FEW_GROUPS
    rng, starts = np.random.default_rng(controls.seed), []
    for number in range(controls.starts or (2 if few or workspace.correlation else 1)):
        share = (0.3, 0.02)[number] if number < 2 else rng.uniform(0.01, 0.99)
        theta = np.zeros(len(likelihood.lower))
        for factor, q in enumerate(sizes):
            spread = np.sqrt(share / sum(sizes)) * np.exp(rng.normal(0, number >= 2, q))
            likelihood.place_matrix(np.column_stack([np.zeros(q), np.diag(spread)]), theta, factor)
        theta[likelihood.log_sigma] = 0.5 * np.log(1 - share)
        theta[likelihood.structure] = workspace.structure_range[0]
        starts.append(theta)
    return starts
