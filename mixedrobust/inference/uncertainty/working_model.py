"""The linear mixed model that stands in for a response with a link, near the fit.

It has the same X, Z and effects, and each row's precision is its information on η, at the predicted effects.
With U = V⁻¹X, the information on the fixed effects is A = X'U, and it falls by U'V̇U as V moves by V̇. The
expected information on V's parameters is the curvature of −½ log det V along straight lines.

The fit's own curvature would give too few df. On the scale of η a binary response's SD is less certain than a
normal one's, but the fixed effects grow and shrink with it, and so that part cancels in a t statistic.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mixedrobust.arrays import Floats
from mixedrobust.differences import expansion
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.parts import each_part
from mixedrobust.inference.tolerances import LEAST_ROW_INFORMATION, ROW_INFORMATION_STEP, STRAIGHT_STEP
from mixedrobust.inference.uncertainty.response_cov import ResponseCov, Variances, factorised
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.laws.response.rows import RowTraits


class WorkingInformation(NamedTuple):
    """Each field adds up over independent parts of the data."""

    fixed: Floats  # A. Where thresholds take the place of an intercept, X has a last column of ones
    falls: Floats  # of A, along each move
    variances: Floats  # moves × moves


def row_information(law: ResponseLaw, y: Floats, eta: Floats, rows: RowTraits, step: float) -> Floats:
    """Minus the curvature of each row's log density in η, or next to nothing where that is not positive."""
    with np.errstate(all="ignore"):
        below, at, above = (law.log_density(y, eta + shift, rows) for shift in (-step, 0, step))
    return np.fmax((2 * at - below - above) / step**2, LEAST_ROW_INFORMATION)


def predicted_eta(fit: Fit) -> Floats:
    """Each row's linear predictor at the predicted effects."""
    sample = fit.model.sample
    pairs = zip(sample.groupings, fit.likelihood.effect_means(fit.theta), strict=True)
    effects = (np.einsum("nq,nq->n", grouping.Z, means[grouping.codes]) for grouping, means in pairs)
    return sum(effects, sample.fixed_part(fit.parameters.beta))


def working_information(fit: Fit, theta: Floats, moves: Floats, steps: Floats) -> WorkingInformation:
    """At θ's variances. `moves` are columns in θ, and `steps` are short enough to give their slopes."""
    of_parts = each_part(fit, partial(_of_part, theta, moves, steps), "rows", "A table of estimates")
    return WorkingInformation(*(np.sum(field, axis=0) for field in zip(*of_parts, strict=True)))


def _of_part(theta: Floats, moves: Floats, steps: Floats, part: Fit) -> WorkingInformation:
    likelihood, parameters, sample = part.likelihood, part.parameters, part.model.sample
    responses, eta = ResponseCov(part), predicted_eta(part)

    def variances_at(point: Floats) -> Variances:
        traits = sample.traits(replace(parameters, dispersion=likelihood.decode(point).dispersion))
        step = ROW_INFORMATION_STEP * likelihood.spread(theta)
        errors = 1 / row_information(parameters.response, sample.response, eta, traits, step)
        roots = [likelihood.scale_blocks[number].spread_root(point) for number in responses.order]
        return Variances([root @ root.T for root in roots], [errors[:, None, None]])

    X, centre = responses.rows.X, variances_at(theta)
    if parameters.response.thresholds is not None:
        X = np.column_stack([X, np.ones(len(X))])
    changes = [
        centre.zero().plus(variances_at(theta + step * move).plus(centre, -1), 1 / step)
        for move, step in zip(moves.T, steps, strict=True)
    ]
    solution = responses.solve(centre, X)
    weights, by_effect = solution.weights, responses.Z.T @ solution.weights
    falls = [
        (weights.T * _errors(change)) @ weights
        + by_effect.T @ (responses.by_levels(change.effects) @ by_effect)
        for change in changes
    ]
    return WorkingInformation(
        solution.information,
        np.reshape(falls, (len(changes), *solution.information.shape)),
        _information_on_variances(responses, centre, changes) if changes else np.zeros((0, 0)),
    )


def _errors(variances: Variances) -> Floats:
    return variances.errors[0].ravel()


def _information_on_variances(responses: ResponseCov, centre: Variances, changes: list[Variances]) -> Floats:
    errors, error_changes = _errors(centre), np.array([_errors(change) for change in changes])
    if not responses.groupings:
        return (error_changes / errors) @ (error_changes / errors).T / 2

    def products(variances: Floats) -> sparse.csr_array:
        return responses.Z.T @ (sparse.diags_array(1 / variances) @ responses.Z)

    unmoved = None if error_changes.any() else products(errors)

    def half_log_det(move: Floats) -> float:
        point = centre
        for change, times in zip(changes, move, strict=True):
            point = point.plus(change, times) if times else point
        weighted = products(_errors(point)) if unmoved is None else unmoved
        log_det = factorised(weighted, responses.by_levels(point.effects))[1]
        return (log_det + np.log(_errors(point) / errors).sum()) / 2

    # The steps are shares of each row's variance, and of that with which the best known level is seen.
    sizes = np.abs(error_changes / errors).max(axis=1)
    for number, (grouping, G) in enumerate(zip(responses.groupings, centre.effects, strict=True)):
        seen = G + np.diag([1 / np.bincount(grouping.codes, z * z / errors).max() for z in grouping.Z.T])
        shares = np.linalg.solve(seen, np.array([change.effects[number] for change in changes]))
        sizes = np.maximum(sizes, np.abs(shares).max(axis=(1, 2)))
    steps = STRAIGHT_STEP / np.where(sizes > 0, sizes, 1)
    return -expansion(half_log_det, np.zeros(len(changes)), steps, np.eye(len(changes))).second
