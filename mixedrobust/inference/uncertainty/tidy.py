"""The tables of estimates, and of functions of them, by the fit's method of inference."""

from contextlib import suppress

import numpy as np
import pandas as pd

from mixedrobust.arguments import check_choice, check_flag
from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.formula import LeftSide, TransformError
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.transformed import transform_of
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
    unit = _unit_of_ratios(fit)
    table, fixed = _estimates(fit, effects, level), slice(len(fit.parameters.beta))
    values, error = table.columns.get_indexer(["estimate", *LIMITS]), table.columns.get_loc("std_error")
    with np.errstate(over="ignore"):
        ratios = np.exp(table.iloc[fixed, values].to_numpy() / unit)
        table.iloc[fixed, values] = ratios if unit > 0 else ratios[:, [0, 2, 1]]
        table.iloc[fixed, error] *= ratios[:, 0] / abs(unit)
    return table


def _unit_of_ratios(fit: Fit) -> float:
    """The coefficient that stands for a ratio of e. It is 1 but for a response such as log10(y)."""
    law, spec = fit.model.family.response, fit.model.spec
    if law.link.has_ratios:
        return 1.0
    start = (
        "exponentiate=True gives ratios after a log, logit or cloglog link, or a log or logit of one column"
    )
    if not law.additive or LeftSide(spec).is_plain:
        raise ModelError(f"{start}, and this fit has the {law.link.name} link. Leave it out.")
    with suppress(TransformError):
        if ratios := transform_of(fit).ratios:
            return ratios.unit
    raise ModelError(f"{start}, and {spec.response} is neither. Leave it out, or use derive().")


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
