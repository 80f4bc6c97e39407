"""Confidence intervals by the method that the user names."""

from typing import Any

import pandas as pd

from mixedrobust.arguments import check_choice, one_or_more
from mixedrobust.errors import ModelError
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.uncertainty.bootstrap import bootstrap
from mixedrobust.inference.uncertainty.profile import profile_intervals
from mixedrobust.inference.uncertainty.tidy import tidy
from mixedrobust.inference.uncertainty.wald import LIMITS, check_level

_DEFAULTS: dict[str, dict[str, Any]] = {
    "wald": {},
    "profile": {"n_jobs": None, "progress": None},
    "bootstrap": {"n": 1000, "seed": 0, "n_jobs": None, "progress": None, "kind": "parametric"},
}


def intervals(fit: Fit, method: str, level: float, options: dict[str, Any]) -> pd.DataFrame:
    check_choice("method", method, _DEFAULTS)
    check_level(level)
    names = list(fit.estimates().index)
    terms = options.pop("terms", None)
    terms = names if terms is None else one_or_more("terms", terms)
    for term in terms:
        check_choice("A term", term, names)
    if unused := sorted(set(options) - set(_DEFAULTS[method])):
        known = ", ".join(["terms", *_DEFAULTS[method]])
        raise ModelError(f"{method} intervals have no option {unused[0]}. Their options are {known}.")
    options = _DEFAULTS[method] | options
    if method == "profile":
        return profile_intervals(fit, terms, level, **options)
    table = tidy(fit, "all", level) if method == "wald" else bootstrap(fit, **options).confint(level)
    return table.loc[terms, LIMITS]
