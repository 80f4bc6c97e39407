"""A model again, with some of the user's arguments changed."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from mixedrobust.errors import DataError
from mixedrobust.formula import (
    ROW_ORDER,
    Design,
    UnknownColumnError,
    read_model,
    split_sides,
    term_name,
    update_formula,
)
from mixedrobust.laws.family import Family, can_be_joint, choose_family, is_whole_name
from mixedrobust.model.model import Model, sample_of
from mixedrobust.model.options import (
    CONTROL_OPTIONS,
    FAMILY_OPTIONS,
    STRUCTURE_OPTIONS,
    check_structure,
    model_from,
    pick,
    refuse_others,
)


def updated(
    model: Model, formula: str | None, data: Any, changes: Mapping[str, Any], names: Mapping[str, Any]
) -> Model:
    """Without `data`, the fit's own rows and columns are used. `names` are the caller's."""
    refuse_others(
        "update",
        changes,
        (*FAMILY_OPTIONS, *STRUCTURE_OPTIONS, *CONTROL_OPTIONS, "inference", "cluster", "progress"),
    )
    spec = model.spec
    structure = {
        "dispersion": spec.dispersion,
        "correlation": model.correlation,
        spec.weighting: spec.weights,
        "zeros": spec.zeros,
    }
    options = {**_inherited(model.family, changes), **structure, **asdict(model.controls), **changes}
    formula = spec.formula if formula is None else update_formula(spec.formula, formula)
    if "random" not in changes and isinstance(options.get("random"), dict):
        # A factor that leaves the formula takes its law with it.
        kept = {term_name(bar.group) for bar in read_model(*split_sides(formula))[1].bars}
        options["random"] = {name: law for name, law in options["random"].items() if name in kept}
    context = spec.context.extended(names)
    if data is None and not model.holds("design"):
        data = model.require_parts("update()").source.frame
    if data is not None:
        return model_from(formula, data, options, context)
    try:
        rebuilt = model_from(formula, model.design.frame, options, context)
    except UnknownColumnError as error:
        raise UnknownColumnError(
            f"{error} A saved fit keeps only the columns that it used: pass data."
        ) from None
    return _with_gaps(rebuilt, model.design)


def _inherited(old: Family, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The old family's options. `joint` and `reml` last only while the laws allow them."""
    laws: dict[str, Any] = {"random": old.random, **old.response.options}
    if is_whole_name(changes.get("family")):
        return {"reml": old.reml and choose_family(family=changes["family"]).normal}
    if "family" in changes:  # which brings its own law of the response, and its own link
        continuous = choose_family(family=changes["family"]).response.additive
        laws = laws if continuous and old.response.additive else {"random": old.random}
    new = choose_family(**{**laws, **pick(changes, ("random", "errors", "family", "link"))})
    joint = old.joint and can_be_joint(new)
    if joint and changes.get("joint") is not False and changes.keys() & laws:
        # Both laws hold the one set of parameters, which is now the new law's to set.
        laws = {name: law._with(**dict.fromkeys(law._fixed)) for name, law in laws.items()}
    return {**laws, "joint": joint, "reml": old.reml and new.normal}


def _with_gaps(rebuilt: Model, old: Design) -> Model:
    """A model built from `old`'s rows alone, told again where rows had been dropped between them."""
    design = replace(rebuilt.design, positions=old.positions, input_index=old.input_index)
    if design.spec.time is ROW_ORDER and old.n_input > len(old.positions):
        if old.spec.time is not ROW_ORDER or old.series.name != design.series.name:
            raise DataError(
                f"{rebuilt.correlation!r} takes row order for time, and a saved fit does not know the "
                "groups of the rows that it dropped. Pass data, or name a time column."
            )
        design = replace(design, time=old.time)
    correlation = rebuilt.correlation and rebuilt.correlation._afresh()
    model = replace(rebuilt, design=design, data=sample_of(design), correlation=correlation)
    check_structure(design, model.sample, model.correlation)
    return model
