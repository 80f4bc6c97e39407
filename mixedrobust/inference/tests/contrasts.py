"""Linear combinations of the fixed effects: their covariance, their df, and joint tests of them.

This is the only place where `anova`, `test` and the marginal summaries learn how uncertain a fit is. A method
of inference has to supply `contrast_cov`, `contrast_df`, `f_test` and `describe_f_tests`, and nothing else.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from mixedrobust.arrays import Floats
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.uncertainty.wald import wald_table

_BATCH = 500


class FTest(NamedTuple):
    """With an infinite `den_df`, `num_df` times the statistic is a χ²."""

    statistic: float
    num_df: int
    den_df: float
    p_value: float


def contrast_cov(fit: Fit, rows: Floats) -> Floats:
    """Formed in standardised coordinates, where a covariate far from zero causes no cancellation."""
    coordinates = fit.likelihood.coordinates
    jacobian = np.zeros((len(rows), len(fit.theta)))
    jacobian[:, : rows.shape[1]] = rows @ coordinates.beta_jacobian
    return fit.curvature.propagate(jacobian)


def contrast_df(fit: Fit, rows: Floats) -> Floats:
    """The df of each row's t statistic; `inf` for a z statistic."""
    return fit.curvature.contrast_df(rows)


def f_test(fit: Fit, rows: Floats, values: Floats | float = 0.0) -> FTest:
    """The Wald test of rows·β = values, for independent rows. It is NaN if they have no standard errors."""
    count, cov = len(rows), contrast_cov(fit, rows)
    if not count or not np.isfinite(cov).all():
        return FTest(np.nan, count, np.nan, np.nan)
    try:
        root = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        return FTest(np.nan, count, np.nan, np.nan)
    scores = linalg.solve_triangular(root, rows @ fit.parameters.beta - values, lower=True)
    statistic = float(scores @ scores / count)
    den_df = _pooled_df(contrast_df(fit, np.linalg.svd(root)[0].T @ rows))
    if np.isinf(den_df):
        return FTest(statistic, count, den_df, float(special.chdtrc(count, count * statistic)))
    return FTest(statistic, count, den_df, float(special.fdtrc(count, den_df, statistic)))


def describe_f_tests(fit: Fit) -> str:
    """What `f_test` does for this fit, for a note under a table."""
    if fit.curvature.beta_cov_slopes is None:
        return "Wald tests: num_df times the statistic is referred to a chi-squared distribution"
    return "F tests, with Satterthwaite's denominator degrees of freedom"


def contrast_table(fit: Fit, rows: Floats, offset: Floats, level: float) -> pd.DataFrame:
    """Estimates of rows·β + offset, each with its own test against zero and its own interval."""
    errors, df = np.empty((2, len(rows)))
    for start in range(0, len(rows), _BATCH):  # so that thousands of rows need no huge covariance matrix
        batch = slice(start, start + _BATCH)
        errors[batch] = np.sqrt(np.diag(contrast_cov(fit, rows[batch])))
        df[batch] = contrast_df(fit, rows[batch])
    table = wald_table(pd.Series(rows @ fit.parameters.beta + offset), errors, df, level)
    # The formula itself fixes these, so they have no spread to test against.
    known = ~rows.any(axis=1)
    table.loc[known, ["statistic", "df", "p_value"]] = np.nan
    table.loc[known, "conf_low"] = table.loc[known, "conf_high"] = table["estimate"][known]
    return table.reset_index(drop=True)


def _pooled_df(dfs: Floats) -> float:
    """The df of the F whose mean is that of independent squared t's (Fai and Cornelius, 1996)."""
    if np.allclose(dfs, dfs[0], rtol=1e-6):
        return float(dfs[0])
    if dfs.min() <= 2:
        return 2.0
    return float(2 + 1 / np.mean(1 / (dfs - 2)))
