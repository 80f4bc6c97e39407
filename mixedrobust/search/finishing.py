"""From the end of a climb to an Estimate."""

from collections.abc import Sequence

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.notes import Note, Urgency
from mixedrobust.search.estimate import Estimate
from mixedrobust.search.likelihood import Likelihood
from mixedrobust.search.newton import Climb
from mixedrobust.search.tolerances import (
    APPROXIMATELY_INDISTINGUISHABLE,
    CLOSE_RIVAL,
    DISAGREEMENT,
    FAR_BOUNDARY,
    INDISTINGUISHABLE,
    LOGLIK_ROUNDING,
    NEAR_BOUNDARY,
    ROUGH_ERROR_PER_GROUP,
    SAME_MAXIMUM,
    SAME_POINT,
    STALLED_SPREAD,
    UNLIKELY_BOUNDARY,
)


def indistinguishable(likelihood: Likelihood) -> float:
    """Two maxima closer than this in log-likelihood are the same, and the simpler one is reported."""
    return (
        INDISTINGUISHABLE if likelihood.exact and not likelihood.jitter else APPROXIMATELY_INDISTINGUISHABLE
    )


def contenders(likelihood: Likelihood, climbs: list[Climb], most: int, within: float = np.inf) -> list[Climb]:
    """The best few climbs that ended in different places, best first."""
    ranked = sorted(climbs, key=lambda at: -at.loglik)
    kept = ranked[:1]
    for at in ranked[1:]:
        distinct = kept[-1].loglik - at.loglik > SAME_MAXIMUM and not any(
            _beside(likelihood, other, at) for other in kept
        )
        if distinct and at.loglik > ranked[0].loglik - within:
            kept.append(at)
    return kept[:most]


def _beside(likelihood: Likelihood, peak: Climb, other: Climb) -> bool:
    """Whether two finished climbs are at one point but for the signs in a root, whatever their values."""
    if peak.information is None or not (peak.converged and other.converged):
        return False
    gap = likelihood.gap_from(peak.theta, other.theta)
    return bool(gap**2 @ np.diag(peak.information) / 2 < SAME_POINT)


def rival_notes(likelihood: Likelihood, best: Climb, others: Sequence[Climb]) -> list[Note]:
    """A note, if another maximum is nearly as high and has other fixed effects."""
    close = [at for at in others if at.converged and abs(best.loglik - at.loglik) < CLOSE_RIVAL]
    if not close or best.information is None or not likelihood.problem.p:
        return []
    free, jacobian = likelihood.interior(best.theta), likelihood.coordinates.beta_jacobian
    cov = np.linalg.pinv(best.information[np.ix_(free, free)], hermitian=True)[
        likelihood.beta, likelihood.beta
    ]
    errors = np.sqrt(np.abs(np.einsum("ij,jk,ik->i", jacobian, cov, jacobian)))
    shifts = [jacobian @ (at.theta[likelihood.beta] - best.theta[likelihood.beta]) for at in close]
    gaps = (np.abs(shifts) / errors).max(1)
    if not max(gaps) > DISAGREEMENT:
        return []
    behind = max(abs(best.loglik - close[np.argmax(gaps)].loglik), 0.01)
    text = (
        f"Another maximum is within {behind:.2g} of this one in log-likelihood, and has a fixed effect "
        f"{max(gaps):.1f} standard errors away. The data support both, so check your conclusions with "
        "bootstrap() or a simpler model."
    )
    return [Note(text, Urgency.ACTION)]


def rest_on_boundary(likelihood: Likelihood, at: Climb) -> Climb:
    """Move onto the boundaries that the climb has all but reached, so that they are reported exactly."""
    objective = likelihood.objective()
    floor = at.loglik - indistinguishable(likelihood) - LOGLIK_ROUNDING * abs(at.loglik)
    for _ in range(len(at.theta)):
        for theta in likelihood.simplifications(at.theta):
            if plainly_lower(likelihood, at, theta) or _roughly_lower(likelihood, at, theta):
                continue
            value, score = objective(theta)
            if value >= floor:
                at.history = [earlier for earlier in at.history if earlier <= value]
                at.move(theta, value, score)
                break
        else:
            break
    return at


def plainly_lower(likelihood: Likelihood, at: Climb, theta: Floats) -> bool:
    """Whether the curvature at the maximum already rules the point out, which saves a pass over the data."""
    if at.information is None:
        return False
    if at.loglik <= at.firm_until:
        gap = likelihood.gap_from(at.theta, theta)
        if gap @ at.information @ gap > UNLIKELY_BOUNDARY:
            return True
    # Only the triangle's shape, not its signs, matters to the law.
    step = theta - at.theta
    step[likelihood.effects] = np.abs(theta[likelihood.effects]) - np.abs(at.theta[likelihood.effects])
    try:
        variances = np.diag(np.linalg.inv(at.information))
    except np.linalg.LinAlgError:
        return False
    return bool(np.any(step**2 > UNLIKELY_BOUNDARY * (1 if likelihood.exact else 0.3) * np.abs(variances)))


def _roughly_lower(likelihood: Likelihood, at: Climb, theta: Floats) -> bool:
    """Whether a quick look rules the point out, where its integrals would have to be laid out afresh."""
    if not likelihood.jitter or at.information is None:
        return False
    step = likelihood.gap_from(at.theta, theta)
    if (fall := step @ at.information @ step / 2) < NEAR_BOUNDARY:
        return False
    in_tails = sum(np.count_nonzero(step[block.place]) for block in likelihood.mixings)
    if fall > FAR_BOUNDARY and in_tails == np.count_nonzero(step):
        return True
    if (shape := likelihood.response.skewness) and step[shape.place] @ theta[shape.place] > 0:
        return False  # rough integrals are no judge of a sharper edge
    error = 1 + ROUGH_ERROR_PER_GROUP * likelihood.problem.n_groups
    return likelihood.roughly().objective()(theta)[0] + error < at.loglik


def _stalled_in_a_fall(likelihood: Likelihood, at: Climb) -> bool:
    """Whether a climb gave out at a tiny σ, while the likelihood rose as fast as one exact row makes it."""
    falling = np.abs((at.score * likelihood.estimated)[likelihood.dispersion]).sum() > 0.5
    return bool(not at.converged and falling and likelihood.least_spread(at.theta) < STALLED_SPREAD)


def _held_by_a_bound(likelihood: Likelihood, at: Climb) -> bool:
    """Whether only the bound on how far out the outliers may lie keeps σ from falling to zero.

    If so, the likelihood still rises with a σ that is a hundred times smaller, and the outliers as they were.
    """
    for block in likelihood.response.mixings:
        wider = block.with_wider_outliers(at.theta, 1.05)
        if wider is not None and not np.allclose(wider, block.with_values(wider, wider[block.place])):
            beyond = block.with_wider_outliers(likelihood.rescaled(at.theta, block, 0.01), 100)
            return beyond is not None and likelihood.objective()(beyond)[0] > at.loglik
    return False


def is_unbounded(likelihood: Likelihood, at: Climb) -> bool:
    """Whether the climb has ended on its way to an infinite likelihood."""
    return (
        likelihood.has_collapsed(at.theta)
        or _stalled_in_a_fall(likelihood, at)
        or _held_by_a_bound(likelihood, at)
    )


def to_estimate(likelihood: Likelihood, at: Climb, rivals: Sequence[Climb] = ()) -> Estimate:
    """The estimate at the end of a climb. `rivals` are the other maxima that the search found."""
    if not np.isfinite(at.loglik):
        raise ModelError(
            "The likelihood cannot be computed from any starting point. Look for extreme values in the data, "
            "or try a simpler model."
        )
    theta = at.theta
    collapsed = is_unbounded(likelihood, at)
    return Estimate(
        likelihood.decode(theta),
        at.loglik,
        np.minimum.accumulate(at.history[::-1])[::-1] if likelihood.jitter else np.array(at.history),
        at.converged and not collapsed,
        likelihood.n_params,
        likelihood.is_singular(theta),
        () if collapsed else (*likelihood.notes(theta), *rival_notes(likelihood, at, rivals)),
        collapsed=collapsed,
    )
