"""A Model as JSON and plain arrays, under its public names. This layout is permanent: only add to it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.engines.sample import Grouping, Sample
from mixedrobust.families.correlation import CORRELATIONS, Correlation
from mixedrobust.families.laws import Law
from mixedrobust.families.registry import ERROR_LAWS, RANDOM_LAWS, choose_family
from mixedrobust.formula import Design, design_from_state, design_to_state, from_json, to_json
from mixedrobust.io.fields import Saved, get_value, require
from mixedrobust.model import Model, choose_controls, sample_of

_CONTROLS = ("method", "starts", "seed", "max_iter", "tol")
_SAMPLE_ARRAYS = ("y", "X", "weights", "D", "time", "counts")


def model_to_state(model: Model) -> tuple[dict[str, Any], dict[str, Floats]]:
    design, arrays = design_to_state(model.design)
    family, correlation = model.family, model.correlation
    saved = {
        "family": {
            "random": _put_choice(family.random.name, family.random),
            "errors": _put_choice(family.errors.name, family.errors),
            "joint": family.joint,
            "reml": family.reml,
        },
        "correlation": correlation and _put_choice(type(correlation).__name__, correlation),
        "controls": {name: to_json(getattr(model.controls, name)) for name in _CONTROLS},
        "design": design,
        # Only a compressed sample cannot be made from the design again.
        "sample": None if model.sample.counts is None else _put_sample(model.sample, arrays),
    }
    return saved, arrays


def model_from_state(saved: Saved, arrays: Mapping[str, Floats]) -> Model:
    design, laws = design_from_state(saved["design"], arrays), saved["family"]
    random, errors = _get_choice(laws["random"], RANDOM_LAWS), _get_choice(laws["errors"], ERROR_LAWS)
    model = Model(
        design,
        sample_of(design) if saved["sample"] is None else _get_sample(saved["sample"], arrays, design),
        choose_family(random, errors, get_value(laws, "joint", bool), get_value(laws, "reml", bool)),
        None if saved["correlation"] is None else _get_choice(saved["correlation"], CORRELATIONS),
        choose_controls(**{name: saved["controls"][name] for name in _CONTROLS}),
    )
    _check_structure(model)
    _check_sample(model.sample, design)
    return model


def _put_choice(name: str, choice: Law | Correlation) -> dict[str, Any]:
    arguments = {
        key: to_json(list(value) if isinstance(value, tuple) else value)
        for key, value in choice._arguments().items()
    }
    return {"name": name, "arguments": arguments}


def _get_choice(saved: Saved, classes: Mapping[str, Any]) -> Any:
    name, arguments = saved["name"], saved["arguments"]
    require(name in classes, f"{name!r} is not one of {', '.join(classes)}")
    require(not any(key.startswith("_") for key in arguments), f"{name} has an unknown argument")
    return classes[name](**{key: from_json(value) for key, value in arguments.items()})


def _put_sample(sample: Sample, arrays: dict[str, Floats]) -> dict[str, Any]:
    def put(name: str, array: Any) -> str | None:
        if array is None:
            return None
        arrays[f"sample_{name}"] = array
        return f"sample_{name}"

    factors = [
        {"codes": put(f"codes_{number}", grouping.codes), "Z": put(f"Z_{number}", grouping.Z)}
        for number, grouping in enumerate(sample.groupings)
    ]
    return {**{name: put(name, getattr(sample, name)) for name in _SAMPLE_ARRAYS}, "factors": factors}


def _get_sample(saved: Saved, arrays: Mapping[str, Any], design: Design) -> Sample:
    groupings = tuple(
        Grouping(
            arrays[f["codes"]].astype(np.intp, casting="same_kind"), len(g.levels), arrays[f["Z"]], g.blocks
        )
        for g, f in zip(design.spec.groupings, saved["factors"], strict=True)
    )
    found: dict[str, Any] = {name: arrays[saved[name]] for name in _SAMPLE_ARRAYS if saved[name] is not None}
    require("counts" in found, "the sample has no counts")
    return Sample(groupings=groupings, **found)


def _check_structure(model: Model) -> None:
    spec, correlation = model.spec, model.correlation
    texts = [spec.formula, spec.dispersion or "", spec.weights or "", *model.design.x_names]
    require(all(isinstance(text, str) for text in texts), "a formula or a name is not text")
    require((spec.dispersion is None) == (spec.log_sigma is None), "the dispersion lacks its terms")
    plain = model.family.normal and correlation is None and spec.dispersion is None
    require(len(spec.groupings) == 1 or (spec.groupings and plain), "the factors do not suit the model")
    serial = correlation is not None and correlation._serial
    require(serial == (model.sample.time is not None), "the times do not suit the correlation")


def _check_sample(sample: Sample, design: Design) -> None:
    n = len(sample.y)
    shapes: list[tuple[str, Any, tuple[int, ...]]] = [
        ("y", sample.y, (n,)),
        ("X", sample.X, (n, len(design.x_names))),
        *((name, getattr(sample, name), (n,)) for name in ("weights", "time", "counts")),
        ("D", sample.D, (n, len(design.d_names))),
    ]
    for grouping, named in zip(sample.groupings, design.spec.groupings, strict=True):
        shapes.append(("Z", grouping.Z, (n, len(named.columns))))
        every_level = grouping.n_levels <= n and np.array_equal(
            np.unique(grouping.codes), np.arange(grouping.n_levels)
        )
        require(n and grouping.codes.shape == (n,) and every_level, f"the rows do not match {named.name}")
    for name, array, shape in shapes:
        if array is not None:
            require(array.shape == shape and array.dtype.kind in "if", f"{name} has the wrong shape or type")
            require(np.isfinite(array).all(), f"{name} is not finite")
    require(sample.D is not None or len(design.d_names) == 1, "D is missing")
    require(sample.weights is None or (sample.weights > 0).all(), "a weight is not positive")
    require(sample.counts is None or (sample.counts >= 0).all(), "a count is negative")
