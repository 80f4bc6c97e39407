"""The table of estimates, with Wald intervals."""

import numpy as np
import pandas as pd
from scipy import special

from mixedrobust.arguments import check_choice
from mixedrobust.arrays import Floats
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.uncertainty.wald import wald_table
from mixedrobust.laws.terms import Term

_EFFECTS = ("fixed", "all")


def fixed_effects(fit: Fit) -> pd.Series:
    names = pd.Index(fit.model.design.x_names, name="term")
    return pd.Series(fit.parameters.beta, index=names, name="estimate", copy=True)


def tidy(fit: Fit, effects: str = "fixed", level: float = 0.95) -> pd.DataFrame:
    check_choice("effects", effects, _EFFECTS)
    p = len(fit.parameters.beta)
    df = fit.curvature.contrast_df(np.eye(p))
    if effects == "fixed":
        return wald_table(fixed_effects(fit), np.sqrt(np.diag(fit.curvature.beta_cov)), df, level)

    working_errors = np.sqrt(np.diag(fit.working_cov))
    errors = working_errors * np.abs([term.slope for term in fit.terms])
    table = wald_table(fit.estimates(), errors, np.r_[df, np.full(len(errors) - p, np.inf)], level)
    values = table.to_numpy(copy=True)
    margins = special.ndtri((1 + level) / 2) * working_errors
    for row, term in enumerate(fit.terms):
        if term.kind != "coefficient":
            # Zero is a boundary or a singular point for these, where a Wald test means nothing.
            values[row, 2:5] = np.nan
            values[row, 5:] = _interval(term, margins[row] * np.array([-1, 1]))
    return pd.DataFrame(values, index=table.index, columns=table.columns)


def _interval(term: Term, margins: Floats) -> Floats:
    """Symmetric on a scale where the estimate is nearly normal, so that it stays within its range."""
    kind, x = term.kind, np.float64(term.value)
    with np.errstate(all="ignore"):
        if kind == "positive":
            return x * np.exp(margins / x)
        if kind == "correlation":
            return np.tanh(np.arctanh(x) + margins / (1 - x * x))
        if kind == "probability":
            return special.expit(special.logit(x) + margins / (x * (1 - x)))
        if kind == "decay":
            return np.exp(-np.exp(term.log_rate - margins))
        if kind == "exponent":
            return 2 * special.expit(special.logit(x / 2) + margins / (x * (1 - x / 2)))
        if kind == "df":
            return 1 / np.clip(1 / x - margins / x**2, 0, 1 / term.least)
        return x + margins
