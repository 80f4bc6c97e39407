"""The random effects of each level, as labelled tables."""

import numpy as np
import pandas as pd

from mixedrobust.errors import ModelError
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tidy import fixed_effects


def random_effects(fit: Fit) -> dict[str, pd.DataFrame]:
    return {
        grouping.name: pd.DataFrame(
            posterior.mean, index=grouping.levels, columns=grouping.columns, copy=True
        )
        for grouping, posterior in zip(fit.model.spec.groupings, fit.posterior, strict=True)
    }


def coefficients(fit: Fit) -> dict[str, pd.DataFrame]:
    fixed, found = fixed_effects(fit), {}
    for factor, effects in random_effects(fit).items():
        names = list(dict.fromkeys([*fixed.index, *effects.columns]))
        shared = fixed.reindex(names, fill_value=0.0).to_numpy()
        found[factor] = effects.reindex(columns=names, fill_value=0.0) + shared
    return found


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
    size = "pairs" if fit.model.family.mirrored else "k"
    table = pd.DataFrame(list(fit.estimate.candidates), columns=[size, "masses", "n_params", "loglik"])
    table["aic"] = 2 * table["n_params"] - 2 * table["loglik"]
    table["bic"] = np.log(fit.model.sample.nobs) * table["n_params"] - 2 * table["loglik"]
    return table.set_index(size)
