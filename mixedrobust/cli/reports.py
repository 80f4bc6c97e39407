"""Results as strict JSON. The keys are public: only add to them."""

import json
import math
from typing import Any

from mixedrobust.results.result import Result
from mixedrobust.results.selection import Selection

_ATTRIBUTES = (
    *("formula", "family", "reml", "loglik", "aic", "bic", "nobs", "n_params", "n_groups"),
    *("converged", "singular", "notes", "sigma"),
)


def fit_json(result: Result) -> str:
    return _dump(_describe(result))


def selection_json(selection: Selection) -> str:
    table = selection.table.astype({"n_params": "Int64"}).reset_index()
    ranking = {"criterion": selection.criterion, "ranking": table.to_dict("records")}
    return _dump(_describe(selection.best) | ranking)


def _describe(result: Result) -> dict[str, Any]:
    return {
        **{name: getattr(result, name) for name in _ATTRIBUTES},
        "fixef": result.fixef().to_dict(),
        "parameters": result.tidy("all").reset_index().to_dict("records"),
    }


def _dump(report: dict[str, Any]) -> str:
    return json.dumps(_strict(report), indent=2, allow_nan=False, default=lambda scalar: scalar.item())


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity. These spellings suit Python's float() and JavaScript's Number()."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value
