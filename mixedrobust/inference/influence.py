"""What each group does to the fixed effects, from refits without it."""

from functools import partial

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.engines.estimate import Parameters
from mixedrobust.errors import ConvergenceWarning, ModelError, warn
from mixedrobust.formula import listing
from mixedrobust.inference.bootstrap import for_refits
from mixedrobust.inference.factors import factor_number
from mixedrobust.inference.fit import Fit, refit
from mixedrobust.model import Model
from mixedrobust.parallel import run_tasks

_COOKS = "cooks_distance"


def influence(fit: Fit, factor: str | None, n_jobs: int | None, progress: bool | None) -> pd.DataFrame:
    number, beta = factor_number(fit, factor), fit.parameters.beta
    grouping = fit.model.spec.groupings[number]
    if not len(beta):
        raise ModelError("influence() measures changes in the fixed effects, and this model has none.")
    if len(grouping.levels) < 3:
        raise ModelError(
            f"influence() needs at least 3 levels of {grouping.name}, so that each refit has 2 of them."
        )
    task = partial(_without, for_refits(fit.model), fit.parameters, number)
    refits = run_tasks(task, range(len(grouping.levels)), n_jobs=n_jobs, progress=progress, label="Influence")
    change = beta - np.array(refits)
    if len(failed := grouping.levels[np.isnan(change).any(axis=1)]):
        warn(
            f"{len(failed)} of {len(change)} refits failed, so the rows for {grouping.name} "
            f"{listing(failed.tolist())} are NaN. Such a group may be the only one that informs some term.",
            ConvergenceWarning,
        )
    names = [f"change({name})" if name == _COOKS else name for name in fit.model.design.x_names]
    values = np.column_stack([_cooks_distance(fit, change), change])
    return pd.DataFrame(values, grouping.levels, [_COOKS, *names])


def _without(model: Model, start: Parameters, number: int, code: int) -> Floats:
    rows = np.flatnonzero(model.sample.groupings[number].codes != code)
    estimate = refit(model.with_sample(model.sample.take(rows)), start)
    return np.full(len(start.beta), np.nan) if estimate is None else estimate.parameters.beta


def _cooks_distance(fit: Fit, change: Floats) -> Floats:
    """Δ'Var[β]⁻¹Δ / p."""
    cov = fit.curvature.beta_cov
    if np.isnan(cov).any():
        warn("Cook's distances are NaN, since some fixed effects have no standard error.", ConvergenceWarning)
        return np.full(len(change), np.nan)
    errors = np.sqrt(np.diag(cov))
    scaled = change / errors
    return (scaled @ np.linalg.inv(cov / np.outer(errors, errors)) * scaled).mean(axis=1)
