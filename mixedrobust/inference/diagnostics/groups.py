"""How well each group agrees with the fit.

A group's distance is r'(ZΨZ' + Σ)⁻¹r with r = y − Xβ − Zμ, where μ and Ψ are the location and scale matrix
of the effects, and Σ is the errors' scale matrix. For point masses they are the mean and the covariance.
Scale matrices exist at every df, which covariances do not.
"""

import pandas as pd

from mixedrobust.errors import ModelError
from mixedrobust.formula import listing
from mixedrobust.inference.fit import Fit


def diagnostics(fit: Fit) -> pd.DataFrame:
    groupings = fit.model.spec.groupings
    if len(groupings) > 1:
        raise ModelError(
            "diagnostics() needs independent groups, and this model has several grouping factors "
            f'({listing(g.name for g in groupings)}). Use influence(factor) and plot("qq") instead.'
        )
    (posterior,) = fit.posterior
    with fit.model.threads():
        distance, p_value = fit.likelihood.distances(fit.theta)
    columns = {
        "loglik": posterior.loglik,
        "distance": distance,
        "p_value": p_value,
        "random_weight": posterior.random_weight,
        "error_weight": posterior.error_weight,
    }
    return pd.DataFrame(columns, index=groupings[0].levels)
