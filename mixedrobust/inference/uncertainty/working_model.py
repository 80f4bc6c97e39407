"""The linear mixed model that stands in for a response with a link, near the fit.

It has the same X, Z and effects, and each row's precision is its information on η, at the predicted
effects. With U = V⁻¹X held at the fit, the covariance of the fixed effects moves with the
variances as A⁻¹(U'VU)A⁻¹ does, where A = X'V⁻¹X. So one solution gives the slopes in every direction.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.differences import FORWARD, derivatives
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.parts import each_part
from mixedrobust.inference.tolerances import LEAST_ROW_INFORMATION, ROW_INFORMATION_STEP
from mixedrobust.inference.uncertainty.response_cov import ResponseCov, Variances
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.laws.response.rows import RowTraits


def row_information(law: ResponseLaw, y: Floats, eta: Floats, rows: RowTraits, step: float) -> Floats:
    """Minus the curvature of each row's log density in η, or next to nothing where that is not positive."""
    with np.errstate(all="ignore"):
        below, at, above = (law.log_density(y, eta + shift, rows) for shift in (-step, 0, step))
    return np.fmax((2 * at - below - above) / step**2, LEAST_ROW_INFORMATION)


def predicted_eta(fit: Fit) -> Floats:
    """Each row's linear predictor at the predicted effects."""
    sample = fit.model.sample
    pairs = zip(sample.groupings, fit.posterior, strict=True)
    effects = (
        np.einsum("nq,nq->n", grouping.Z, posterior.mean[grouping.codes]) for grouping, posterior in pairs
    )
    return sum(effects, sample.fixed_part(fit.parameters.beta))


def working_information(fit: Fit, theta: Floats, moves: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """A at θ's variances, and the slopes of U'VU along each column of `moves`.

    Where thresholds take the place of an intercept, X has a last column of ones for them.
    """
    of_parts = each_part(fit, partial(_of_part, theta, moves, steps), "rows", "A table of estimates")
    stack = np.sum(of_parts, axis=0)
    return stack[0], stack[1:]


def _of_part(theta: Floats, moves: Floats, steps: Floats, part: Fit) -> Floats:
    likelihood, parameters, sample = part.likelihood, part.parameters, part.model.sample
    responses, eta = ResponseCov(part), predicted_eta(part)
    step = ROW_INFORMATION_STEP * likelihood.spread(theta)

    def errors_at(point: Floats) -> Floats:
        traits = sample.traits(replace(parameters, dispersion=likelihood.decode(point).dispersion))
        return 1 / row_information(parameters.response, sample.response, eta, traits, step)

    def effects_at(point: Floats) -> list[Floats]:
        roots = [likelihood.scale_blocks[number].spread_root(point) for number in responses.order]
        return [root @ root.T for root in roots]

    X, errors = responses.rows.X, errors_at(theta)
    if parameters.response.thresholds is not None:
        X = np.column_stack([X, np.ones(len(X))])
    weights = responses.solve(Variances(effects_at(theta), [errors[:, None, None]]), X).weights
    by_effect = responses.Z.T @ weights

    def spread_at(point: Floats) -> Floats:
        moved = errors_at(point) if len(parameters.dispersion) else errors
        return (weights.T * moved) @ weights + by_effect.T @ (
            responses.by_levels(effects_at(point)) @ by_effect
        )

    here = spread_at(theta)
    slopes = derivatives(spread_at, theta, steps, directions=moves.T, scheme=FORWARD, value=here)
    return np.concatenate([here[None], slopes])
