"""The plug-in attributes through which the `maketables` package reads a result."""

from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.errors import ModelError
from mixedrobust.inference.diagnostics import variance
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.uncertainty.methods import uncertainty_of
from mixedrobust.inference.uncertainty.tidy import tidy

_COLUMNS = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p", "df": "df"}
_LABELS = {
    "family": "Family",
    "n_groups": "Groups",
    "n_params": "Parameters",
    "r2_marginal": "Marginal R²",
    "r2_conditional": "Conditional R²",
    "icc": "ICC",
}


class Reportable:
    _fit: Fit
    _source: Any

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = tidy(self._fit)[list(_COLUMNS)].rename(columns=_COLUMNS)
        for percent in (95, 90):
            limits = tidy(self._fit, level=percent / 100)
            table[f"ci{percent}l"], table[f"ci{percent}u"] = limits["conf_low"], limits["conf_high"]
        return table.rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self._fit.model.spec.response

    @property
    def __maketables_fixef_string__(self) -> None:
        """None: its "fixed effects" are absorbed factors, which a mixed model does not have."""
        return None

    @property
    def __maketables_var_labels__(self) -> dict[str, str] | None:
        """The labels that the data carried. A result that was loaded or unpickled has none."""
        return self._source.attrs.get("variable_labels") if isinstance(self._source, pd.DataFrame) else None

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        method = uncertainty_of(self._fit).name
        if method in ("wald", "satterthwaite"):
            return {"vcov_type": "GLS" if self._fit.likelihood.gaussian else "Hessian"}
        return {"vcov_type": method.title()}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return dict(_LABELS)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["family", "N", "n_groups", "ll", "aic", "bic"]

    def __maketables_stat__(self, key: str) -> Any:
        """A statistic, or the estimate of a term of `tidy("all")`; None if this fit has no such thing."""
        fit = self._fit
        if key in ("r2_marginal", "r2_conditional", "icc"):
            try:
                return variance.icc(fit) if key == "icc" else variance.r2(fit)[key.removeprefix("r2_")]
            except ModelError:
                return "undefined"
        counts = {grouping.name: grouping.n_levels for grouping in fit.model.spec.all_groupings}
        listed = ", ".join(f"{count:,} ({name})" for name, count in counts.items())
        known = {
            **{term.name: term.value if np.isfinite(term.value) else str(term.value) for term in fit.terms},
            "family": fit.model.family.name + (" (REML)" if fit.model.family.reml else ""),
            "N": fit.model.outline.nobs,
            "n_groups": listed if len(counts) > 1 else sum(counts.values()),
            "n_params": fit.estimate.n_params,
            "ll": fit.estimate.loglik,
            "deviance": -2 * fit.estimate.loglik,
            "aic": fit.aic,
            "bic": fit.bic(),
        }
        return known.get(key)
