"""What a climb's value and curvature say of the hill that it is on."""

import numpy as np

from mixedrobust.search.likelihood import Likelihood
from mixedrobust.search.newton import Climb, least_curvature
from mixedrobust.search.tolerances import (
    ALL_BUT_REACHED,
    FIRM_CURVATURE,
    PROMISE_ALLOWANCE,
    SAME_HILL,
    STEPS_ON_TRUST,
    WIDE_HILL,
    WITHIN_REACH,
)


def is_following(likelihood: Likelihood, ahead: list[Climb], at: Climb, wary: bool = False) -> bool:
    """Whether a climb is on the slope of a maximum that another has all but reached.

    Without skewness a hill is taken to be wide, unless the caller is `wary` of further maxima.
    """
    hill = SAME_HILL if wary or likelihood.family.skewed else WIDE_HILL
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


def is_out_of_reach(ahead: list[Climb], at: Climb, reach: float = WITHIN_REACH) -> bool:
    """Whether a climb has had its chance, and would stay that far behind with more than it promises."""
    behind = max((other.loglik for other in ahead), default=-np.inf) - at.loglik
    tried = at.converged or len(at.history) > STEPS_ON_TRUST
    return tried and behind > reach + PROMISE_ALLOWANCE * at.promised


def is_firm(at: Climb) -> bool:
    """Whether the likelihood falls away in every direction, so that its curvature holds for more data."""
    return at.converged and at.information is not None and least_curvature(at.information) > FIRM_CURVATURE


def sharpened(likelihood: Likelihood, rough: Climb) -> Climb:
    """A climb on the rough likelihood, handed over to the true one."""
    at = likelihood.objective().begin(rough.theta)
    at.history[:0] = [value for value in rough.history[:-1] if value <= at.loglik]
    at.information = rough.information
    at.converged, at.firm_until = rough.converged, rough.firm_until + at.loglik - rough.loglik
    return at
