"""How much estimates with known variances disagree: I² and Cochran's Q.

I² sets the variance of the effects against a typical known variance, (n − p) / tr P, where P is
W − WX(X'WX)⁻¹X'W and W holds the weights. Each factor has its share, as in metafor. Without a random term,
it is the share of Q that exceeds its df.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.display.numbers import above_zero
from mixedrobust.inference.fit import Fit
from mixedrobust.laws.family import Parameters
from mixedrobust.model import Model


def heterogeneity(fit: Fit) -> pd.Series:
    """I² in all and, if there are several, for each factor; then Q with its df and p-value."""
    model, coordinates = fit.model, fit.likelihood.coordinates
    model.require_known_variances("heterogeneity()")
    n, names = model.outline.nobs, model.factor_names
    df = n - len(fit.parameters.beta)
    # The unit is the root mean square of the weighted least-squares residuals.
    q = np.nan if model.problem.censored else n * coordinates.unit**2
    shares = {"i2": np.maximum(1 - df / q, 0)}
    if names:
        sums = partial(_sums, fit.parameters, coordinates.x_map / np.sqrt(n))
        totals = np.sum(model.each_part(sums, "rows", "heterogeneity()"), axis=0)
        typical, between = df / totals[0], np.where(np.isfinite(totals[1:]), totals[1:] / n, np.nan)
        by_factor = between / (between.sum() + typical)
        shares = {"i2": by_factor.sum()}
        if len(names) > 1:
            shares |= {f"i2({name})": share for name, share in zip(names, by_factor, strict=True)}
    test = {"q": q, "df": df, "p_value": above_zero(special.chdtrc(df, q))}
    return pd.Series(shares | test, name="heterogeneity", dtype=float)


def _sums(parameters: Parameters, orthonormal: Floats, part: Model) -> Floats:
    """tr P, and the variance of each factor's Zb summed over the rows. `orthonormal` makes X'WX = I."""
    sample = part.sample
    weights = np.asarray(sample.weights)
    leverages = weights * np.square(sample.X @ orthonormal).sum(axis=1)
    pairs = zip(sample.groupings, parameters.effects, strict=True)
    with np.errstate(invalid="ignore"):
        return np.array([weights @ (1 - leverages), *(np.vdot(g.Z @ law.cov, g.Z) for g, law in pairs)])
