"""What each group does to the fixed effects."""

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.errors import ConvergenceWarning, DataWarning, ModelError, warn
from mixedrobust.formula import listing
from mixedrobust.inference.factors import factor_number
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.parts import fetch
from mixedrobust.inference.uncertainty.deletion import Deletions, deletions

_COOKS = "cooks_distance"


def influence(fit: Fit, factor: str | None, n_jobs: int | None, progress: bool | None) -> pd.DataFrame:
    number = factor_number(fit, factor)
    grouping, names = fit.model.spec.all_groupings[number], fit.model.design.x_names
    if not names:
        raise ModelError("influence() measures changes in the fixed effects, and this model has none.")
    if len(grouping.levels) < 3:
        raise ModelError(
            f"influence() needs at least 3 levels of {grouping.name}, so that each refit has 2 of them."
        )
    fit = fetch(fit)
    deleted = deletions(fit, fit.model.sample.all_groupings[number].codes, n_jobs, progress, "Influence")
    unknown, partial = np.isnan(deleted.change), list(deleted.partial)
    if len(failed := grouping.levels[np.setdiff1d(np.flatnonzero(unknown.any(axis=1)), partial)]):
        warn(
            f"{len(failed)} of {len(unknown)} refits failed, so the rows for {grouping.name} "
            f"{listing(failed.tolist())} are NaN. The other groups may be too few for this model.",
            ConvergenceWarning,
        )
    if partial:
        lost = [names[j] for j in np.flatnonzero(unknown[partial].any(axis=0))]
        warn(
            f"Without {grouping.name} {listing(grouping.levels[partial].tolist())} the data cannot estimate "
            f"{listing(lost)}. Those changes are NaN, and Cook's distance covers what can be estimated.",
            DataWarning,
        )
    columns = [_COOKS, *(f"change({name})" if name == _COOKS else name for name in names)]
    return pd.DataFrame(
        np.column_stack([_cooks_distances(fit, deleted), deleted.change]), grouping.levels, columns
    )


def _cooks_distances(fit: Fit, deleted: Deletions) -> Floats:
    cov = fit.curvature.beta_cov
    if np.isnan(cov).any():
        warn("Cook's distances are NaN, since some fixed effects have no standard error.", ConvergenceWarning)
        return np.full(len(deleted.change), np.nan)
    distances = _distances(deleted.change, cov)
    for code, (combinations, change) in deleted.partial.items():
        if len(change):
            distances[code] = _distances(change[None], combinations @ cov @ combinations.T)[0]
    return distances


def _distances(change: Floats, cov: Floats) -> Floats:
    """Δ'Var[β]⁻¹Δ / p."""
    errors = np.sqrt(np.diag(cov))
    scaled = change / errors
    return (scaled @ np.linalg.inv(cov / np.outer(errors, errors)) * scaled).mean(axis=1)
