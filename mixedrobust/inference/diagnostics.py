"""How well each group agrees with the fit.

A group's distance is r'(ZΨZ' + Σ)⁻¹r with r = y − Xβ − Zμ, where μ and Ψ are the location and scale matrix
of the effects, and Σ is the errors' scale matrix. For point masses they are the mean and the covariance.
Scale matrices exist at every df, which covariances do not.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.engines.groups import Groups
from mixedrobust.engines.summaries import diagonalise
from mixedrobust.errors import ModelError
from mixedrobust.formula import listing
from mixedrobust.inference.distance_laws import masses_tail, separate_mixing_tail, shared_mixing_tail
from mixedrobust.inference.fit import Fit
from mixedrobust.parallel import map_chunks


def diagnostics(fit: Fit) -> pd.DataFrame:
    groupings = fit.model.spec.groupings
    if len(groupings) > 1:
        raise ModelError(
            "diagnostics() needs independent groups, and this model has several grouping factors "
            f'({listing(g.name for g in groupings)}). Use influence(factor) and plot("qq") instead.'
        )
    (posterior,) = fit.posterior
    with fit.model.threads():
        distance, p_value = np.hstack(map_chunks(partial(_distances, fit), fit.model.workspace.chunks))
    columns = {
        "loglik": posterior.loglik,
        "distance": distance,
        "p_value": p_value,
        "random_weight": posterior.random_weight,
        "error_weight": posterior.error_weight,
    }
    return pd.DataFrame(columns, index=groupings[0].levels)


def _distances(fit: Fit, groups: Groups) -> Floats:
    """A chunk's distances, and their p-values."""
    likelihood, theta, family = fit.likelihood, fit.theta, fit.model.family
    law: Any = fit.parameters.effects[0]
    sigma, (eps_b, eps_e) = np.exp(theta[likelihood.log_sigma]), likelihood.epsilons(theta)

    def standard(effects: Floats) -> Floats:
        return likelihood.coordinates.effects_from_data(effects) / sigma

    if family.discrete:
        centre, points = standard(law.mean), standard((law.points - law.mean).T)
        root = points * np.sqrt(law.weights)
    else:
        centre, root = standard(law.location), standard(np.column_stack([law.skew, law.root]))
    summaries = groups.summaries(theta[likelihood.structure])
    between, _, squares = summaries.residuals(theta[likelihood.beta])
    _, turn, lam = diagonalise(summaries.R, root)
    z = np.einsum("jlg,lg->jg", turn, between / sigma - centre @ summaries.R)
    distance = (z * z / (1 + lam)).sum(0) + squares / sigma**2

    if family.discrete:
        shifts = np.einsum("jlg,lkg->kjg", turn, points.T @ summaries.R)
        tail = masses_tail(distance, groups.n, lam, shifts, law.weights, eps_e)
    elif family.joint or not (eps_b or eps_e):
        tail = shared_mixing_tail(distance, groups.n, eps_e)
    else:
        tail = separate_mixing_tail(distance, groups.n, lam, eps_b, eps_e)
    return np.array([distance, np.minimum(tail, 1)])
