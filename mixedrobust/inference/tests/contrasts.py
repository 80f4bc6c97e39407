"""Linear combinations of the fixed effects: their covariance, and the test that several are zero."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from mixedrobust.arrays import Floats
from mixedrobust.inference.fit import Fit


class FTest(NamedTuple):
    statistic: float
    num_df: int
    den_df: float
    p_value: float


def _contrast_cov(fit: Fit, rows: Floats) -> Floats:
    """Formed in standardised coordinates, where a covariate far from zero causes no cancellation."""
    coordinates = fit.likelihood.coordinates
    jacobian = np.zeros((len(rows), len(fit.theta)))
    jacobian[:, : rows.shape[1]] = rows @ coordinates.beta_jacobian
    return fit.curvature.propagate(jacobian)


def contrast_errors(fit: Fit, rows: Floats) -> Floats:
    """Standard errors, in batches, so that thousands of rows need no huge covariance matrix."""
    batches = np.array_split(rows, 1 + len(rows) // 500)
    return np.sqrt(np.concatenate([np.diag(_contrast_cov(fit, batch)) for batch in batches]))


def f_test(fit: Fit, rows: Floats, values: Floats | float = 0.0) -> FTest:
    """The Wald test of rows·β = values, for independent rows. It is NaN if they have no standard errors."""
    count, cov = len(rows), _contrast_cov(fit, rows)
    if not count or not np.isfinite(cov).all():
        return FTest(np.nan, count, np.nan, np.nan)
    try:
        root = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        return FTest(np.nan, count, np.nan, np.nan)
    scores = linalg.solve_triangular(root, rows @ fit.parameters.beta - values, lower=True)
    statistic = float(scores @ scores / count)
    den_df = _pooled_df(fit.curvature.contrast_df(np.linalg.svd(root)[0].T @ rows))
    if np.isinf(den_df):
        return FTest(statistic, count, den_df, float(special.chdtrc(count, count * statistic)))
    return FTest(statistic, count, den_df, float(special.fdtrc(count, den_df, statistic)))


def _pooled_df(dfs: Floats) -> float:
    """The df of the F whose mean is that of independent squared t's (Fai and Cornelius, 1996)."""
    if np.allclose(dfs, dfs[0], rtol=1e-6):
        return float(dfs[0])
    if dfs.min() <= 2:
        return 2.0
    return float(2 + 1 / np.mean(1 / (dfs - 2)))
