"""Intervals for SDs and scales. With few groups, Wald's on the log scale lie too low and are too short.

The estimate is moved as REML would move it, and t replaces z. The upper limit lies further out than the
lower, as it does for a χ²: a sample that lacks the rare large effects has a small SD, and a small error for
it too.
"""

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.uncertainty.sensitivity import fewest_levels, sensitivity_of

_LEAN, _MOST_LEAN = 2 / 3, 0.5  # the upper margin is h (1 + lean × h)


def spread_limits(fit: Fit, variances: Floats, level: float) -> dict[str, Floats]:
    """The logs of the limits, for each positive term that has one of the terms' `variances`."""
    sensitivity, groups, found = fit.derived(sensitivity_of), fewest_levels(fit.model), {}
    move = np.zeros(len(fit.theta)) if sensitivity is None else sensitivity.moves @ sensitivity.bias
    for term, slope, variance in zip(fit.terms, fit.term_jacobian, variances, strict=True):
        if term.kind != "positive" or not variance > 0:
            continue
        df = max(term.value**2 / (2 * variance), groups - 2, 1)
        margin = special.stdtrit(df, (1 + level) / 2) * np.sqrt(variance) / term.value
        shift = np.clip(slope @ move / term.value, -margin / 2, margin / 2)
        found[term.name] = (
            np.log(term.value) + shift + margin * np.array([-1, 1 + min(_LEAN * margin, _MOST_LEAN)])
        )
    return found
