"""A fit from a user's arguments, and the same again with some of them changed."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from mixedrobust.errors import FormulaError, ModelError
from mixedrobust.families.registry import choose_family
from mixedrobust.formula import update_formula
from mixedrobust.inference.fit import Fit, fit_model
from mixedrobust.model import build_model, choose_controls

FAMILY_OPTIONS = ("random", "errors", "joint", "reml")
STRUCTURE_OPTIONS = ("dispersion", "correlation", "weights")
CONTROL_OPTIONS = ("method", "starts", "seed", "max_iter", "tol")


def pick(options: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: options[name] for name in names if name in options}


def refuse_others(caller: str, options: Mapping[str, Any], known: tuple[str, ...]) -> None:
    if unknown := [name for name in options if name not in known]:
        raise ModelError(f"{caller} has no option {unknown[0]}. Its options are {', '.join(known)}.")


def fit_with(formula: str, data: Any, options: Mapping[str, Any], context: Mapping[str, Any] | None) -> Fit:
    """`options` are those of `fit`. Without a `context`, the formula may use only the listed functions."""
    family = choose_family(**pick(options, FAMILY_OPTIONS))
    controls = choose_controls(**pick(options, CONTROL_OPTIONS))
    model = build_model(formula, data, family, controls, context=context, **pick(options, STRUCTURE_OPTIONS))
    fit = fit_model(model, options.get("progress"))
    model.workspace.found.clear()
    return fit


def updated(
    fit: Fit, formula: str | None, data: Any, changes: Mapping[str, Any], names: Mapping[str, Any]
) -> Fit:
    """Without `data`, the fit's own rows and columns are used. `names` are the caller's."""
    refuse_others("update", changes, (*FAMILY_OPTIONS, *STRUCTURE_OPTIONS, *CONTROL_OPTIONS, "progress"))
    model, spec = fit.model, fit.model.spec
    options = {name: getattr(model.family, name) for name in FAMILY_OPTIONS} | asdict(model.controls)
    options |= {"dispersion": spec.dispersion, "correlation": model.correlation, "weights": spec.weights}
    formula = spec.formula if formula is None else update_formula(spec.formula, formula)
    if data is None and model.partitioned:
        data = model.require_source("update()").frame
    table = model.design.frame if data is None else data
    try:
        return fit_with(formula, table, options | dict(changes), spec.context.extended(names))
    except FormulaError as error:
        if data is None and "have no column" in str(error):
            raise FormulaError(
                f"{error} A saved fit keeps only the columns that it used: pass data."
            ) from None
        raise
