"""The maximum of a normal model: ECME steps, then Newton's method, with β profiled out."""

from dataclasses import replace
from functools import partial

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.gaussian import no_factor, one_factor
from mixedrobust.integrators.gaussian.profiled import ProfiledLikelihood
from mixedrobust.integrators.tolerances import (
    FAR_FROM_SINGULAR,
    FEW_GROUPS,
    LEAST_STARTING_VARIANCE,
    MANY_ROWS,
    NORMAL_ECME_STEPS,
    RICH_STRUCTURE,
)
from mixedrobust.problem.coordinates import block_slices
from mixedrobust.search.ecm import iterate, likelihood_step, take_steps
from mixedrobust.search.estimate import Controls
from mixedrobust.search.likelihood import MANY_GROUPS
from mixedrobust.search.newton import Climb, climb, made_definite
from mixedrobust.search.races import adds_starts


def climb_from(likelihood: ProfiledLikelihood, theta: Floats, controls: Controls) -> Climb:
    """The maximum nearest to θ."""
    at = likelihood.profiled_objective().begin(theta)
    return _with_beta(likelihood, _climb_to_convergence(likelihood, at, replace(controls, method="auto")))


def maximum(likelihood: ProfiledLikelihood, controls: Controls) -> Climb:
    """The highest maximum from a few starts; or, with many groups, the one nearest to the pilot's."""
    problem, objective = likelihood.problem, likelihood.profiled_objective()
    if problem.pilot is not problem and controls.method == "auto":
        on_pilot = maximum(likelihood.on(problem.pilot), controls)
        at = objective.begin(on_pilot.theta).informed_by(on_pilot, problem.nobs / problem.pilot.nobs)
        return _with_beta(likelihood, _climb_to_convergence(likelihood, at, controls))
    maxima = []
    near = _by_moments(likelihood, controls)
    for theta in near or _starts(likelihood, controls):
        at = objective.begin(theta)
        if controls.method == "auto" and not near:
            count = min(NORMAL_ECME_STEPS, controls.max_iter)
            take_steps(objective, partial(_variance_step, likelihood), at, count)
        maxima.append(_climb_to_convergence(likelihood, at, controls))
    return _with_beta(likelihood, max(maxima, key=lambda at: at.loglik))


def _climb_to_convergence(likelihood: ProfiledLikelihood, at: Climb, controls: Controls) -> Climb:
    """The end of the climb, by the chosen method."""
    problem, objective = likelihood.problem, likelihood.profiled_objective()
    if controls.method == "auto":
        # Saddle points lie where L is singular. Away from there, large data need no second Hessian.
        if not likelihood.laws and len(at.theta[likelihood.structure]) > RICH_STRUCTURE:
            _set_expected_information(likelihood, at)
            return climb(objective, at, controls.max_iter, controls.tol, verify=False)
        large = problem.nobs > MANY_ROWS or (problem.by_groups and problem.n_groups >= MANY_GROUPS)
        if large and likelihood.laws:
            at = climb(objective, at, controls.max_iter, controls.tol, verify=False)
            weakest = min(np.abs(np.diag(L)).min() for L in likelihood.roots(at.theta))
            if at.converged and weakest > FAR_FROM_SINGULAR * np.exp(at.theta[likelihood.log_sigma]):
                return at
        return climb(objective, at, controls.max_iter, controls.tol)

    def step(theta: Floats) -> Floats:
        return likelihood_step(likelihood, objective, _variance_step(likelihood, theta))

    return iterate(objective, step, at, controls.max_iter, controls.tol)


def _set_expected_information(likelihood: ProfiledLikelihood, at: Climb) -> None:
    """Let the climb begin with Fisher's scoring, which saves a pass over the data for every parameter."""
    if not np.isfinite(at.loglik):
        return
    structure = at.theta[likelihood.structure]
    parts = likelihood.problem.each(partial(no_factor.expected_information, structure=structure))
    if len(expected := [part for part in parts if part is not None]) == len(parts):
        information, place = np.eye(len(at.theta)), slice(likelihood.log_sigma, likelihood.structure.stop)
        information[place, place] = np.sum(expected, axis=0)
        at.information = made_definite(likelihood.profiled_objective(), at, information)[0]


def _with_beta(likelihood: ProfiledLikelihood, at: Climb) -> Climb:
    """The same climb, with the profiled β written into its θ."""
    at.theta = at.theta.copy()
    at.theta[likelihood.beta] = likelihood.solve(at.theta).solution.beta
    return at


def _variance_step(likelihood: ProfiledLikelihood, theta: Floats) -> Floats:
    """θ after an M step: Ψ is the mean of E[bb' | y] and σ² that of E[e² | y], both read off the score."""
    solution, moved = likelihood.solve(theta).solution, theta.copy()
    groupings = likelihood.problem.outline.groupings
    for factor, (L, by_root) in enumerate(zip(likelihood.roots(theta), solution.root_scores, strict=True)):
        second = np.eye(len(L)) + L.T @ by_root / groupings[factor].n_levels
        law = likelihood.scale_blocks[factor]
        A = law.matrix(theta)
        for block in block_slices(groupings[factor].blocks):
            try:
                A[block, 1:][:, block] = L[block, block] @ np.linalg.cholesky(second[block, block])
            except np.linalg.LinAlgError:  # rounding, when L is far too large
                A[block, 1:] /= 10
        law.place_matrix(A, moved)
    moved[likelihood.log_sigma] += 0.5 * np.log(
        max(1 + solution.log_sigma_score / likelihood.problem.nobs, 1e-12)
    )
    return likelihood.response.dispersion.within_bounds(moved)


def _by_moments(likelihood: ProfiledLikelihood, controls: Controls) -> list[Floats]:
    """One start, which with many groups is all but the maximum; or none, if there is no such estimate."""
    many = likelihood.problem.n_groups >= MANY_GROUPS and controls.starts is None
    if not (many and likelihood.is_plain and likelihood.estimated[likelihood.log_sigma]):
        return []
    cov, variance = one_factor.moment_estimates(likelihood.problem)
    if not variance > 0:
        return []
    values, axes = np.linalg.eigh(cov)
    root = axes * np.sqrt(np.maximum(values, LEAST_STARTING_VARIANCE * variance))
    theta = np.zeros(len(likelihood.lower))
    theta[likelihood.log_sigma] = 0.5 * np.log(variance)
    theta = likelihood.scale_blocks[0].with_root(theta, np.column_stack([np.zeros(len(root)), root]))
    return [likelihood.response.dispersion.within_bounds(theta)]


def _starts(likelihood: ProfiledLikelihood, controls: Controls) -> list[Floats]:
    """Values of θ that share the response's unit variance out between effects and errors in a few ways."""
    problem = likelihood.problem
    sizes = [law.q for law in likelihood.laws]
    few_groups = problem.n_groups < FEW_GROUPS
    rng, starts = np.random.default_rng(controls.seed), []
    n_shares = 2 if sizes and (few_groups or problem.correlation) else 1
    structures = problem.structure_starts
    by_default = n_shares * len(structures)
    count = controls.starts or by_default
    for number in range(max(count, by_default) if adds_starts(controls) else count):
        planned = number < 2 * len(structures)
        share = (0.3, 0.02)[number % 2] if planned else rng.uniform(0.01, 0.99)
        theta = np.zeros(len(likelihood.lower))
        for law in likelihood.scale_blocks:
            spread = np.sqrt(share / sum(sizes)) * np.exp(rng.normal(0, 0 if planned else 1, law.q))
            law.place_matrix(np.diag(spread), theta)
        theta[likelihood.log_sigma] = 0.5 * np.log(1 - share) if sizes else 0.0
        theta[likelihood.structure] = structures[number // n_shares % len(structures)]
        if not sizes and number >= len(structures):
            theta[likelihood.structure] += rng.normal(0, 0.5, len(structures[0]))
        starts.append(likelihood.response.dispersion.within_bounds(theta))
    known_sigma = sizes and not likelihood.estimated[likelihood.log_sigma]
    return [*starts, *_other_sizes(likelihood, starts[0])] if known_sigma else starts


def _other_sizes(likelihood: ProfiledLikelihood, theta: Floats) -> list[Floats]:
    """θ with effects that are far smaller than σ, and with effects as wide as the unweighted residuals.

    Known variances that differ greatly can give a maximum at each, as a few precise rows set the unit.
    """
    sample, coordinates = likelihood.problem.pilot.given, likelihood.coordinates
    residuals = (sample.y - sample.X @ coordinates.origin) / coordinates.unit
    widest = np.sqrt(np.mean(residuals**2) * np.mean(np.asarray(sample.weights)))
    points = np.tile(theta, (2, 1))
    points[:, likelihood.effects] *= [[0.1 * likelihood.spread(theta)], [2 * widest]]
    return list(points)
