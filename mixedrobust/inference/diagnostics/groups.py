"""How well each group agrees with the fit.

A group's distance is r'(ZΨZ' + Σ)⁻¹r with r = y − Xβ − Zμ, where μ and Ψ are the location and scale matrix
of the effects, and Σ is the errors' scale matrix. For point masses they are the mean and the covariance.
Scale matrices exist at every df, which covariances do not.

That is also the sum of the squares of the group's Pearson residuals and of its standardised effects, in which
form it serves for a response with a link.
"""

import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.display.numbers import above_zero
from mixedrobust.errors import ModelError
from mixedrobust.formula import listing
from mixedrobust.inference.diagnostics.simulated_distances import pearson_distances, simulated_distances
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.parts import by_group


def has_diagnostics(fit: Fit) -> bool:
    """Whether the first of the model's groupings is the only one with effects, and has independent levels."""
    outline = fit.model.outline
    return len(outline.groupings) <= 1 and outline.outermost == 0


def diagnostics(fit: Fit) -> pd.DataFrame:
    groupings = fit.model.spec.all_groupings
    if not groupings:
        raise ModelError(
            "diagnostics() describes groups, and this model has no random term and no correlation. Use "
            'residuals() and plot("qq") instead.'
        )
    if not has_diagnostics(fit):
        raise ModelError(
            "diagnostics() needs independent groups, and this model has several grouping factors "
            f'({listing(g.name for g in groupings)}). Use influence(factor) and plot("qq") instead.'
        )
    with fit.model.threads():
        posterior = fit.posterior[0] if fit.posterior else fit.likelihood.group_posterior(fit.theta)
        by_rows = fit.model.family.response.by_rows or fit.model.problem.censored
        distance, p_value = _simulated(fit) if by_rows else fit.likelihood.distances(fit.theta)
    columns = {
        "loglik": posterior.loglik,
        "distance": distance,
        "p_value": above_zero(p_value),
        "random_weight": posterior.random_weight,
        "error_weight": posterior.error_weight,
    }
    return pd.DataFrame(columns, index=groupings[0].levels)


def _simulated(fit: Fit) -> Floats:
    distances = simulated_distances if fit.model.family.response.additive else pearson_distances
    return by_group(fit, distances, fit.model.finest_detail, "diagnostics()")
