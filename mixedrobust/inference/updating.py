"""A fit from a user's arguments, and the same again with some of them changed."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from mixedrobust.errors import DataError, ModelError
from mixedrobust.families.registry import ENGINES, Family, choose_family
from mixedrobust.formula import ROW_ORDER, Design, UnknownColumnError, update_formula
from mixedrobust.inference.fit import Fit, fit_model
from mixedrobust.model import Model, build_model, choose_controls, sample_of
from mixedrobust.model.options import check_structure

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
    return _fitted(_built(formula, data, options, context), options)


def updated(
    fit: Fit, formula: str | None, data: Any, changes: Mapping[str, Any], names: Mapping[str, Any]
) -> Fit:
    """Without `data`, the fit's own rows and columns are used. `names` are the caller's."""
    refuse_others("update", changes, (*FAMILY_OPTIONS, *STRUCTURE_OPTIONS, *CONTROL_OPTIONS, "progress"))
    model, spec = fit.model, fit.model.spec
    structure = {"dispersion": spec.dispersion, "correlation": model.correlation, "weights": spec.weights}
    options = {**_inherited(model.family, changes), **structure, **asdict(model.controls), **changes}
    formula = spec.formula if formula is None else update_formula(spec.formula, formula)
    context = spec.context.extended(names)
    if data is None and model.partitioned:
        data = model.require_source("update()").frame
    if data is not None:
        return fit_with(formula, data, options, context)
    try:
        rebuilt = _built(formula, model.design.frame, options, context)
    except UnknownColumnError as error:
        raise UnknownColumnError(
            f"{error} A saved fit keeps only the columns that it used: pass data."
        ) from None
    return _fitted(_with_gaps(rebuilt, model.design), options)


def _built(formula: str, data: Any, options: Mapping[str, Any], context: Mapping[str, Any] | None) -> Model:
    family = choose_family(**pick(options, FAMILY_OPTIONS))
    controls = choose_controls(**pick(options, CONTROL_OPTIONS))
    return build_model(formula, data, family, controls, context=context, **pick(options, STRUCTURE_OPTIONS))


def _fitted(model: Model, options: Mapping[str, Any]) -> Fit:
    fit = fit_model(model, options.get("progress"))
    model.workspace.found.clear()
    return fit


def _inherited(old: Family, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The old family's options. `joint` and `reml` last only while the laws allow them."""
    laws = {"random": old.random, "errors": old.errors}
    new = choose_family(changes.get("random", old.random), changes.get("errors", old.errors))
    joint = old.joint and (new.random.name, new.errors.name, True) in ENGINES
    if joint and changes.get("joint") is not False and changes.keys() & laws:
        # Both laws hold the one df, which is now the new law's to set.
        laws = {name: law._with(df=None) for name, law in laws.items()}
    return {**laws, "joint": joint, "reml": old.reml and new.normal}


def _with_gaps(rebuilt: Model, old: Design) -> Model:
    """A model built from `old`'s rows alone, told again where rows had been dropped between them."""
    design = replace(rebuilt.design, positions=old.positions, input_index=old.input_index)
    if design.spec.time is ROW_ORDER and old.n_input > len(old.positions):
        if old.spec.time is not ROW_ORDER or old.factors[0].name != design.factors[0].name:
            raise DataError(
                f"{rebuilt.correlation!r} takes row order for time, and a saved fit does not know the "
                "groups of the rows that it dropped. Pass data, or name a time column."
            )
        design = replace(design, time=old.time)
    model = replace(rebuilt, design=design, sample=sample_of(design))
    check_structure(design, model.sample, model.correlation)
    return model
