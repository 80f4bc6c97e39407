"""The tables of estimates, and of functions of them, by the fit's method of inference."""

import numpy as np
import pandas as pd

from mixedrobust.arguments import check_choice, check_flag
from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.uncertainty.methods import uncertainty_of
from mixedrobust.inference.uncertainty.wald import (
    LIMITS,
    Derivation,
    Null,
    delta_table,
    tested_against,
    wald_table,
)

_EFFECTS = ("fixed", "all")


def fixed_effects(fit: Fit) -> pd.Series:
    names = pd.Index(fit.model.design.x_names, name="term")
    return pd.Series(fit.parameters.beta, index=names, name="estimate", copy=True)


def fixed_effects_cov(fit: Fit) -> pd.DataFrame:
    uncertainty, names = uncertainty_of(fit), fixed_effects(fit).index
    uncertainty.warn_of_missing_errors()
    return pd.DataFrame(uncertainty.beta_cov, names, names, copy=True)


def tidy(fit: Fit, effects: str = "fixed", level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
    check_choice("effects", effects, _EFFECTS)
    check_flag("exponentiate", exponentiate)
    if not exponentiate:
        return _estimates(fit, effects, level)
    _require_ratios(fit)
    table, fixed = _estimates(fit, effects, level), slice(len(fit.parameters.beta))
    values, error = table.columns.get_indexer(["estimate", *LIMITS]), table.columns.get_loc("std_error")
    with np.errstate(over="ignore"):
        table.iloc[fixed, values] = np.exp(table.iloc[fixed, values])
        table.iloc[fixed, error] *= table["estimate"].iloc[fixed]
    return table


def _require_ratios(fit: Fit) -> None:
    link = fit.model.family.response.link
    if not link.has_ratios:
        of_logs = ", and after a log response take exp of the estimates and their limits"
        raise ModelError(
            f"exponentiate=True gives ratios after a log, logit or cloglog link, and this fit has the "
            f"{link.name} link. Leave it out{of_logs * fit.model.family.response.additive}."
        )


def _estimates(fit: Fit, effects: str, level: float) -> pd.DataFrame:
    uncertainty, p = uncertainty_of(fit), len(fit.parameters.beta)
    uncertainty.warn_of_missing_errors()
    df = uncertainty.df(fit.likelihood.coordinates.beta_jacobian)
    if effects == "fixed":
        return wald_table(fixed_effects(fit), np.sqrt(np.diag(uncertainty.beta_cov)), df, level)

    table = wald_table(
        fit.estimates(), np.sqrt(np.diag(uncertainty.term_cov)), np.r_[df, uncertainty.term_df], level
    )
    table.iloc[p:, table.columns.get_indexer(LIMITS)] = uncertainty.term_limits(level)
    # Zero is a boundary or a singular point for these, where a Wald test means nothing.
    table.loc[[term.kind != "coefficient" for term in fit.terms], ["statistic", "df", "p_value"]] = np.nan
    return table


def derive(fit: Fit, function: Derivation, level: float, null: Null = 0) -> pd.DataFrame:
    uncertainty, p = uncertainty_of(fit), len(fit.parameters.beta)

    def df(slopes: Floats) -> Floats:
        """The least df among the parts of each function: its fixed effects, and each other term."""
        rows = slopes[:, :p] @ fit.likelihood.coordinates.beta_jacobian
        of_others = np.where(slopes[:, p:] != 0, uncertainty.term_df, np.inf).min(axis=1, initial=np.inf)
        return np.fmin(uncertainty.df(np.nan_to_num(rows)), of_others)

    return tested_against(delta_table(function, fit.estimates(), uncertainty.term_cov, level, df), null)
