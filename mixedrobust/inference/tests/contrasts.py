"""Linear combinations of the fixed effects: their covariance, their df, and joint tests of them.

This is the only place where `anova`, `test` and the marginal summaries learn how uncertain a fit is.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from mixedrobust.arrays import Floats
from mixedrobust.display.numbers import above_zero
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tolerances import ROWS_AT_ONCE
from mixedrobust.inference.uncertainty.methods import uncertainty_of
from mixedrobust.inference.uncertainty.wald import wald_table


class FTest(NamedTuple):
    """With an infinite `den_df`, `num_df` times the statistic is a χ²."""

    statistic: float
    num_df: int
    den_df: float
    p_value: float


def contrast_cov(fit: Fit, rows: Floats) -> Floats:
    return uncertainty_of(fit).cov_of(_standardised(fit, rows))


def contrast_df(fit: Fit, rows: Floats) -> Floats:
    """The df of each row's t statistic; `inf` for a z statistic."""
    return uncertainty_of(fit).df(_standardised(fit, rows))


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
    scale, den_df = uncertainty_of(fit).reference(_standardised(fit, rows), root)
    statistic = float(scale * (scores @ scores) / count)
    if np.isinf(den_df):
        return FTest(statistic, count, den_df, float(above_zero(special.chdtrc(count, count * statistic))))
    return FTest(statistic, count, den_df, float(above_zero(special.fdtrc(count, den_df, statistic))))


def describe_f_tests(fit: Fit) -> str:
    """What `f_test` does for this fit, for a note under a table."""
    return uncertainty_of(fit).f_tests


def missing_errors(fit: Fit, rows: Floats, table: pd.DataFrame) -> str | None:
    """A sentence on the rows of their `contrast_table` that have an estimate but no standard error."""
    lacking = (table["estimate"].notna() & table["std_error"].isna()).to_numpy()
    if not lacking.any():
        return None
    reason = uncertainty_of(fit).why_undetermined(_standardised(fit, rows[lacking]))
    return f"Some rows have no standard error: {reason}."


def why_no_test(fit: Fit, rows: Floats) -> str:
    """The end of a sentence that says why `f_test` is NaN."""
    if np.isfinite(contrast_cov(fit, rows)).all():
        return "the groups are too few for so many equations"
    return uncertainty_of(fit).why_undetermined(_standardised(fit, rows))


def contrast_table(fit: Fit, rows: Floats, offset: Floats, level: float) -> pd.DataFrame:
    """Estimates of rows·β + offset, each with its own test against zero and its own interval."""
    errors, df = np.empty((2, len(rows)))
    for start in range(
        0, len(rows), ROWS_AT_ONCE
    ):  # so that thousands of rows need no huge covariance matrix
        batch = slice(start, start + ROWS_AT_ONCE)
        errors[batch] = np.sqrt(np.diag(contrast_cov(fit, rows[batch])))
        df[batch] = contrast_df(fit, rows[batch])
    table = wald_table(pd.Series(rows @ fit.parameters.beta + offset), errors, df, level)
    # The formula itself fixes these, so they have no spread to test against.
    known = ~rows.any(axis=1)
    table.loc[known, ["statistic", "df", "p_value"]] = np.nan
    table.loc[known, "conf_low"] = table.loc[known, "conf_high"] = table["estimate"][known]
    return table.reset_index(drop=True)


def _standardised(fit: Fit, rows: Floats) -> Floats:
    return rows @ fit.likelihood.coordinates.beta_jacobian
