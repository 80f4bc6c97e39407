"""Whether the residuals of a fit with symmetric errors are clearly lopsided.

Sample skewness means nothing under heavy tails, so the test uses two scores that are odd in the residual
and have a variance under any tail. The first, tanh, finds the centre of the bulk. The second, asinh, reaches
further, and has mean zero about that centre if the law is symmetric. Its variance allows for the estimated
centre, and for the rows of a level moving together.
"""

from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tolerances import (
    CENTRE_STEPS,
    CLEARLY_LOPSIDED,
    LOPSIDED_ROWS,
    LOPSIDED_TAIL,
    NOTABLE_TAIL_RATIO,
    UNTILTING_STEPS,
    WILD_RESIDUALS,
)
from mixedrobust.integrators.registry import integrator_for
from mixedrobust.laws.response.errors import errors_of
from mixedrobust.problem.problem import Problem


class Lopsidedness(NamedTuple):
    to_the_right: bool  # the side of the long tail
    mean_residual: float  # in the response's units


def lopsidedness(fit: Fit) -> Lopsidedness | None:
    """None unless it is clear. With many groups, it is judged on the share that the search tries first."""
    if not fit.model.family.response.symmetric or fit.model.spec.known_variances:
        return None
    problem = fit.likelihood.problem.pilot
    if not problem.has_rows:
        return None
    sample, law, rng = problem.whole, errors_of(fit.parameters.response), np.random.default_rng(0)
    fitted, traits = _fitted(fit, problem), sample.traits(fit.parameters)
    y, scale, reach = sample.y, law.scale(fitted, traits), np.inf
    if problem.correlation is not None:
        scale = scale * problem.correlation._scales(sample.times, fit.parameters.correlation)
    if problem.censored:
        lower, upper = sample.limits.T
        y = law.draw_between(lower, upper, fitted, traits, np.ones(len(y)), rng)
        # Beyond a limit the tail is only the model's, so both tails are judged no further than that.
        sides = [((lower - fitted) / scale)[np.isinf(upper)], ((fitted - upper) / scale)[np.isinf(lower)]]
        reach = min((np.median(side) for side in sides if len(side)), default=np.inf)
    rows = slice(None, None, 1 + len(y) // LOPSIDED_ROWS)
    clusterings = [grouping.codes[rows] for grouping in sample.all_groupings]
    residuals = ((y - fitted) / scale)[rows]
    side = long_side(residuals, clusterings, reach)
    if side and residuals.std() > WILD_RESIDUALS * _half_range(residuals):
        # Wild rows tilt a fit, which lends its residuals the skewness of the covariates.
        untilted = _less_robust_fit(residuals, sample.X[rows] @ problem.coordinates.x_map / scale[rows, None])
        side = long_side(untilted, clusterings, reach)
    return Lopsidedness(side > 0, float(np.mean(y - fitted))) if side else None


def _fitted(fit: Fit, problem: Problem) -> Floats:
    """Xβ + Z E[b | y] at the problem's rows."""
    sample, family, parameters = problem.whole, fit.model.family, fit.parameters
    fitted = sample.X @ parameters.beta
    if problem is fit.likelihood.problem:
        means = [posterior.mean for posterior in fit.posterior]
    else:
        likelihood = integrator_for(problem, family).at(problem, family, parameters)
        means = likelihood.effect_means(likelihood.encode(parameters))
    for grouping, effects in zip(sample.groupings, means, strict=True):
        fitted += np.einsum("ij,ij->i", grouping.Z, effects[grouping.codes])
    return fitted


def _half_range(residuals: Floats) -> float:
    """Half the distance between their quartiles."""
    return float(np.diff(np.quantile(residuals, [0.25, 0.75]))[0] / 2)


def _less_robust_fit(residuals: Floats, X: Floats) -> Floats:
    """What is left after a regression that is close to one by least absolute deviations."""
    for _ in range(UNTILTING_STEPS):
        weighted = X.T / np.hypot(residuals, _half_range(residuals) / 2 + np.finfo(float).eps)
        residuals = residuals - X @ np.linalg.lstsq(weighted @ X, weighted @ residuals, rcond=None)[0]
    return residuals


def long_side(residuals: Floats, clusterings: list[Ints], reach: float = np.inf) -> int:
    """1 for a long right tail, −1 for a long left one, and 0 if neither is both clear and notable.

    Residuals count as no further than `reach` from their centre.
    """
    low, centre, high = np.quantile(residuals, [LOPSIDED_TAIL, 0.5, 1 - LOPSIDED_TAIL])
    left, right, unit = centre - low, high - centre, _half_range(residuals)
    if not 0 < unit < reach or max(left, right) < NOTABLE_TAIL_RATIO * min(left, right):
        return 0
    for _ in range(CENTRE_STEPS):
        bulk = np.tanh((residuals - centre) / unit)
        centre += unit * bulk.mean() / np.mean(1 - bulk**2)
    away, limit = (residuals - centre) / unit, reach / unit
    bulk, slope = np.tanh(away), np.mean((np.abs(away) < limit) / np.hypot(1, away))
    scores = np.arcsinh(np.clip(away, -limit, limit)) - slope / np.mean(1 - bulk**2) * bulk
    spread = scores - scores.mean()
    variance = max([spread @ spread, *(_clustered_variance(spread, codes) for codes in clusterings)])
    side = 1 if right > left else -1
    return side if side * scores.sum() > CLEARLY_LOPSIDED * np.sqrt(variance) else 0


def _clustered_variance(spread: Floats, codes: Ints) -> float:
    """That of the sum of centred values, if the clusters are independent."""
    sums = np.bincount(codes, spread)
    return float(sums @ sums * len(sums) / max(len(sums) - 1, 1))
