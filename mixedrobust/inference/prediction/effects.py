"""The random effects of each level, as labelled tables."""

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tolerances import RECODING_ROUNDING
from mixedrobust.inference.uncertainty.tidy import fixed_effects
from mixedrobust.triangles import triangle


def random_effects(fit: Fit) -> dict[str, pd.DataFrame]:
    return {
        grouping.name: pd.DataFrame(
            posterior.mean, index=grouping.levels, columns=grouping.columns, copy=True
        )
        for grouping, posterior in zip(fit.model.spec.groupings, fit.posterior, strict=True)
    }


def coefficients(fit: Fit) -> dict[str, pd.DataFrame]:
    """Each level's fixed effects plus its random ones, matched by what their columns hold and not by name."""
    fixed, sample, by_factor = fixed_effects(fit), fit.model.outline, {}
    for grouping, (factor, effects) in zip(sample.groupings, random_effects(fit).items(), strict=True):
        recoding = _as_fixed_columns(sample.X, grouping.Z)
        shared = fixed.to_numpy() + effects.to_numpy() @ recoding.T
        own = effects.loc[:, ~recoding.any(axis=0)]
        by_factor[factor] = pd.DataFrame(
            np.hstack([shared, own]), effects.index, [*fixed.index, *own.columns]
        )
    return by_factor


def _as_fixed_columns(X: Floats, Z: Floats) -> Floats:
    """The matrix M with Z = XM, but with zeros for the columns of Z that are no recoding of fixed ones.

    `0 + f` recodes `1 + f`. A trend beside `factor(time)` does not, although the levels span it.
    """
    R, p = triangle(X, Z), X.shape[1]
    sizes = np.linalg.norm(R, axis=0)
    recoding = np.linalg.solve(R[:p, :p], R[:p, p:])
    spanned = np.linalg.norm(R[p:, p:], axis=0) <= RECODING_ROUNDING * sizes[p:]
    uses = spanned & (np.abs(recoding) * sizes[:p, None] > RECODING_ROUNDING * sizes[p:])
    if uses.any(axis=1).sum() > spanned.sum():
        uses &= uses.sum(axis=0) == 1
    # Equal columns must add exactly.
    return np.where(uses, np.where(np.abs(recoding - 1) < RECODING_ROUNDING, 1.0, recoding), 0.0)


def covariances(fit: Fit) -> dict[str, pd.DataFrame]:
    return {
        grouping.name: pd.DataFrame(law.cov, index=grouping.columns, columns=grouping.columns)
        for grouping, law in zip(fit.model.spec.groupings, fit.parameters.effects, strict=True)
    }


def _require_masses(fit: Fit, what: str) -> None:
    if not fit.model.family.discrete:
        raise ModelError(f"{what} is for point-mass models, and this one is {fit.model.family.name}.")


def mass_probabilities(fit: Fit) -> pd.DataFrame:
    _require_masses(fit, "mass_probabilities()")
    probabilities = np.array(fit.posterior[0].probabilities)
    masses = pd.RangeIndex(1, probabilities.shape[1] + 1, name="mass")
    return pd.DataFrame(probabilities, index=fit.model.spec.groupings[0].levels, columns=masses)


def candidates(fit: Fit) -> pd.DataFrame:
    _require_masses(fit, "candidates()")
    assert fit.model.family.masses is not None
    size = fit.model.family.masses._size_argument
    table = pd.DataFrame(list(fit.estimate.candidates), columns=[size, "masses", "n_params", "loglik"])
    table["aic"] = 2 * table["n_params"] - 2 * table["loglik"]
    table["bic"] = np.log(fit.model.outline.nobs) * table["n_params"] - 2 * table["loglik"]
    return table.set_index(size)
