"""The variance of the responses: its shares, and its matrix for one group.

R² is that of Nakagawa and Schielzeth (2013), with Johnson's (2014) mean over rows for random slopes.
The same mean serves for errors whose variance differs between rows.
"""

from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.formula import MAX_CELLS
from mixedrobust.inference.factors import factor_number, level_code
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.prediction.fitted import expected
from mixedrobust.model import sample_of


def r2(fit: Fit) -> pd.Series:
    fit.model.require_rows("r2()")
    random, errors = _mean_variances(fit, "r2()")
    design = fit.model.design
    # An offset is known beforehand, so it explains nothing.
    fixed = np.var(expected(fit, design, True) - (0 if design.offset is None else design.offset), ddof=1)
    shares = np.array([fixed, fixed + random]) / (fixed + random + errors)
    return pd.Series(shares, index=["marginal", "conditional"], name="r2")


def icc(fit: Fit) -> float:
    if not fit.model.spec.groupings:
        raise ModelError(
            "icc() is the share of the random effects, and this model has none. With a correlation, "
            "error_cov() shows how alike the rows of a group are."
        )
    if fit.model.spec.weights is not None:  # a triangle keeps only its rows' geometric mean weight
        fit.model.require_rows("icc() with weights")
    random, errors = _mean_variances(fit, "icc()")
    return random / (random + errors)


def group_moments(fit: Fit, level: Any, factor: str | None) -> tuple[pd.Series, pd.DataFrame]:
    """E[y] and Var[y] at the rows of one level, before any response is seen."""
    fit.model.require_rows("group_moments()")
    model, number = fit.model, factor_number(fit, factor)
    rows = model.design.all_factors[number].codes == level_code(model.spec.all_groupings[number], level)
    _require_variances(fit, "group_moments()")
    if (n := int(rows.sum())) ** 2 > MAX_CELLS:
        raise ModelError(f"Level {level!r} has {n:,} rows, too many for a covariance matrix. See varcorr().")
    design = model.design.take(rows)
    sample = sample_of(design)
    correlation = np.eye(len(sample.y))
    if model.correlation is not None:
        for code in range(sample.series.n_levels):
            own = np.flatnonzero(sample.series.codes == code)
            matrix = model.correlation._matrix(sample.times[own], fit.parameters.correlation)
            correlation[np.ix_(own, own)] = matrix
    spread = _error_spread(fit, sample.log_error_scale(fit.parameters.dispersion))
    cov = correlation * np.outer(spread, spread)
    for grouping, law in zip(sample.groupings, fit.parameters.effects, strict=True):
        cov += (grouping.codes[:, None] == grouping.codes) * (grouping.Z @ law.cov @ grouping.Z.T)
    mean = pd.Series(expected(fit, design, True), design.index, name=model.spec.response)
    return mean, pd.DataFrame(cov, design.index, design.index)


def _mean_variances(fit: Fit, what: str) -> tuple[float, float]:
    """Of Zb and of the errors, averaged over the rows."""
    _require_variances(fit, what)
    sample, parameters = fit.model.sample, fit.parameters
    pairs = zip(sample.groupings, parameters.effects, strict=True)
    random = sum(np.vdot(grouping.Z @ law.cov, grouping.Z) for grouping, law in pairs) / sample.nobs
    spread = _error_spread(fit, sample.log_error_scale(parameters.dispersion))
    if fit.model.correlation is not None:
        spread *= fit.model.correlation._scales(sample.times, parameters.correlation)
    return float(random), float(np.average(spread**2, weights=sample.counts))


def _error_spread(fit: Fit, log_scale: Floats) -> Floats:
    return np.exp(log_scale) * np.sqrt(fit.parameters.error_mixing.moment(-1))


def _require_variances(fit: Fit, what: str) -> None:
    infinite = {
        "random effects": not all(np.isfinite(law.cov).all() for law in fit.parameters.effects),
        "errors": np.isinf(fit.parameters.error_mixing.moment(-1)),
    }
    if owners := " and ".join(owner for owner, found in infinite.items() if found):
        raise ModelError(
            f"{what} is undefined here: the {owners} have tails so heavy that their variance is infinite. "
            "To get a number, refit with a larger, fixed df, as in StudentT(df=4)."
        )
