"""A model and its estimate as JSON and plain arrays, under their public names and in the data's own units.

This is the layout of the newest format. A value of another type or shape raises ValueError.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.formula import Design, design_from_state, design_to_state, from_json, to_json
from mixedrobust.inference.uncertainty.choice import Clustering, Inference
from mixedrobust.inference.uncertainty.methods import INFERENCES, check_inference
from mixedrobust.integrators.registry import integrator_for
from mixedrobust.laws.choice import Choice
from mixedrobust.laws.correlation.registry import CORRELATIONS
from mixedrobust.laws.family import Parameters, choose_family
from mixedrobust.laws.law import SavedNumbers
from mixedrobust.laws.registry import RANDOM_LAWS
from mixedrobust.laws.response.choosing import error_classes
from mixedrobust.laws.response.registry import RESPONSES
from mixedrobust.model import Model, choose_controls, sample_of
from mixedrobust.model.parts import LostParts
from mixedrobust.notes import Note, Urgency
from mixedrobust.problem.sample import Grouping, Sample
from mixedrobust.search.estimate import Candidate, Estimate

Saved = Mapping[str, Any]
_CONTROLS = ("method", "starts", "seed", "max_iter", "tol")
_SAMPLE_ARRAYS = ("response", "X", "weights", "D", "time", "counts", "bounds", "offset", "E")


def model_to_state(model: Model) -> tuple[dict[str, Any], dict[str, Floats]]:
    model = model.fetch()
    design, arrays = design_to_state(model.design)
    family, response, correlation = model.family, model.family.response, model.correlation
    saved = {
        "family": {
            "effects": [_put_choice(law.name, law) for law in family.effects],
            "response": _put_choice(response.choice.name, response.choice) | {"link": response.link.name},
            "joint": family.joint,
            "reml": family.reml,
        },
        "correlation": correlation and _put_choice(type(correlation).__name__, correlation),
        "controls": {name: to_json(getattr(model.controls, name)) for name in _CONTROLS},
        "design": design,
        # Only the sample of a Dask frame cannot be made from the design again.
        "sample": None if model.holds("design") else _put_sample(model.sample, arrays),
    }
    return saved, arrays


def model_from_state(saved: Saved, arrays: Mapping[str, Floats]) -> Model:
    design, laws = design_from_state(saved["design"], arrays), saved["family"]
    factors, link = (
        [grouping.name for grouping in design.spec.groupings],
        get_value(laws["response"], "link", str),
    )
    errors = {law.name: law for law in error_classes().values()}
    response = _get_choice(laws["response"], {**RESPONSES, **errors})
    options = {"errors" if response.name in errors else "family": response, "link": link}
    options |= {name: get_value(laws, name, bool) for name in ("joint", "reml")}
    require(len(laws["effects"]) == len(factors), "the laws do not match the factors")
    random = {name: _get_choice(law, RANDOM_LAWS) for name, law in zip(factors, laws["effects"], strict=True)}
    model = Model(
        design,
        sample_of(design) if saved["sample"] is None else _get_sample(saved["sample"], arrays, design),
        choose_family(random, **options),
        None if saved["correlation"] is None else _get_choice(saved["correlation"], CORRELATIONS),
        choose_controls(**{name: saved["controls"][name] for name in _CONTROLS}),
        None if saved["sample"] is None else LostParts(),
    )
    _check_structure(model)
    _check_sample(model.sample, design)
    return model


def _put_choice(name: str, choice: Choice) -> dict[str, Any]:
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
        for number, grouping in enumerate(sample.all_groupings)
    ]
    return {**{name: put(name, getattr(sample, name)) for name in _SAMPLE_ARRAYS}, "factors": factors}


def _get_sample(saved: Saved, arrays: Mapping[str, Any], design: Design) -> Sample:
    groupings = tuple(
        Grouping(
            arrays[f["codes"]].astype(np.intp, casting="same_kind"), len(g.levels), arrays[f["Z"]], g.blocks
        )
        for g, f in zip(design.spec.all_groupings, saved["factors"], strict=True)
    )
    columns: dict[str, Any] = {
        name: arrays[saved[name]] for name in _SAMPLE_ARRAYS if saved.get(name) is not None
    }
    spec, n = design.spec, len(design.factors)
    own_series = groupings[n] if spec.own_series else None
    return Sample(groupings=groupings[:n], own_series=own_series, reading=spec.reading, **columns)


def _check_structure(model: Model) -> None:
    spec, correlation = model.spec, model.correlation
    texts = [spec.formula, spec.dispersion or "", spec.weights or "", *model.design.x_names]
    require(all(isinstance(text, str) for text in texts), "a formula or a name is not text")
    require((spec.dispersion is None) == (spec.dispersion_matrix is None), "the dispersion lacks its terms")
    require(spec.known_variances in (False, spec.weights is not None), "the variances lack their column")
    require(spec.reading is model.family.response.reading, "the response does not suit its law")
    try:
        integrator_for(model.problem, model.family)
    except ModelError:
        raise ValueError("the factors do not suit the model") from None
    serial = correlation is not None and correlation._serial
    require(serial == (model.sample.time is not None), "the times do not suit the correlation")
    require((correlation and correlation._by) == spec.clock.by, "the strata do not suit the correlation")


def _check_sample(sample: Sample, design: Design) -> None:
    n = len(sample.response)
    shapes: list[tuple[str, Any, tuple[int, ...]]] = [
        ("y", sample.response, (n,)),
        ("X", sample.X, (n, len(design.x_names))),
        *((name, getattr(sample, name), (n,)) for name in ("weights", "time", "counts", "offset")),
        ("D", sample.D, (n, len(design.d_names))),
        ("E", sample.E, (n, len(design.e_names))),
    ]
    for grouping, named in zip(sample.all_groupings, design.spec.all_groupings, strict=True):
        shapes.append(("Z", grouping.Z, (n, len(named.columns))))
        every_level = grouping.n_levels <= n and np.array_equal(
            np.unique(grouping.codes), np.arange(grouping.n_levels)
        )
        require(n and grouping.codes.shape == (n,) and every_level, f"the rows do not match {named.name}")
    for name, array, shape in shapes:
        if array is not None:
            require(array.shape == shape and array.dtype.kind in "if", f"{name} has the wrong shape or type")
            require(np.isfinite(array).all(), f"{name} is not finite")
    if (bounds := sample.bounds) is not None:
        require(
            bounds.shape == (n, 2) and (bounds[:, 0] <= bounds[:, 1]).all(), "the bounds are out of order"
        )
    require(sample.D is not None or len(design.d_names) == 1, "D is missing")
    require((sample.E is None) == (design.E is None), "E is missing")
    require(sample.weights is None or (sample.weights > 0).all(), "a weight is not positive")
    require(sample.counts is None or (sample.counts >= 0).all(), "a count is negative")


def inference_to_state(inference: Inference, arrays: dict[str, Any]) -> dict[str, Any]:
    if inference.clustering is not None:
        arrays["clusters"] = inference.clustering.codes
    return {"method": inference.method, "cluster": inference.clustering and inference.clustering.name}


def inference_from_state(saved: Saved, arrays: Mapping[str, Any], model: Model) -> Inference:
    method, clustering = get_value(saved, "method", str), None
    require(method in INFERENCES, f"{method!r} is not a method of inference")
    if saved["cluster"] is not None:
        codes = arrays["clusters"]
        require(
            codes.shape == model.sample.y.shape and codes.dtype.kind in "iu",
            "the clusters do not match the rows",
        )
        clustering = Clustering(get_value(saved, "cluster", str), np.unique(codes, return_inverse=True)[1])
    try:
        return check_inference(model, Inference(method, clustering))
    except ModelError:
        raise ValueError("the method of inference does not suit the model") from None


_PARAMETERS = ("beta", "dispersion", "log_dispersion", "correlation", "zeros")
_COUNTS = ("size", "masses", "n_params")


def estimate_to_state(estimate: Estimate, model: Model) -> dict[str, Any]:
    raw = estimate.parameters.correlation
    stored = replace(
        estimate.parameters, correlation=model.correlation._to_saved(raw) if model.correlation else raw
    )
    effects = [_put_all(distribution.state()) for distribution in estimate.parameters.effects]
    response = _put_all(estimate.parameters.response.values)
    return {
        "parameters": {**_put(stored, _PARAMETERS), "effects": effects, "response": response},
        **_put(estimate, ("loglik", "history")),
        "converged": bool(estimate.converged),
        "n_params": int(estimate.n_params),
        "singular": bool(estimate.singular),
        "collapsed": bool(estimate.collapsed),
        "notes": [note.text for note in estimate.notes],
        "urgencies": [note.urgency.name.lower() for note in estimate.notes],
        "candidates": [
            {name: int(getattr(candidate, name)) for name in _COUNTS} | _put(candidate, ("loglik",))
            for candidate in estimate.candidates
        ],
    }


def estimate_from_state(saved: Saved, model: Model) -> Estimate:
    return Estimate(
        parameters=_get_parameters(saved["parameters"], model),
        loglik=get_number(saved, "loglik"),
        history=get_numbers(saved, "history", (len(saved["history"]),), finite=False),
        converged=get_value(saved, "converged", bool),
        n_params=get_value(saved, "n_params", int),
        singular=get_value(saved, "singular", bool),
        collapsed=get_value(saved, "collapsed", bool),
        notes=_get_notes(saved),
        candidates=tuple(map(_get_candidate, get_value(saved, "candidates", list))),
    )


def _get_notes(saved: Saved) -> tuple[Note, ...]:
    texts = get_value(saved, "notes", list)
    require(all(isinstance(text, str) for text in texts), "a note is not text")
    if "urgencies" not in saved:  # older files have none
        return tuple(map(Note, texts))
    known, names = {each.name.lower(): each for each in Urgency}, get_value(saved, "urgencies", list)
    require(len(names) == len(texts) and all(name in known for name in names), "a note has no urgency")
    return tuple(Note(text, known[name]) for text, name in zip(texts, names, strict=True))


def _put(owner: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: put_numbers(getattr(owner, name)) for name in names}


def _put_all(numbers: Mapping[str, Any]) -> dict[str, Any]:
    return {name: put_numbers(values) for name, values in numbers.items()}


def _get_candidate(saved: Saved) -> Candidate:
    size, masses, n_params = (get_value(saved, name, int) for name in _COUNTS)
    return Candidate(size, masses, n_params, get_number(saved, "loglik", finite=False))


def _get_parameters(saved: Saved, model: Model) -> Parameters:
    n_correlation = 0 if model.correlation is None else len(model.correlation._range()[0])
    raw = get_numbers(saved, "correlation", (n_correlation,))
    require(len(saved["effects"]) == len(model.spec.groupings), "the effects do not match the factors")
    return Parameters(
        beta=get_numbers(saved, "beta", (len(model.design.x_names),)),
        effects=tuple(
            law._restored(_Numbers(numbers), len(grouping.columns))
            for law, numbers, grouping in zip(
                model.family.effects, saved["effects"], model.spec.groupings, strict=True
            )
        ),
        dispersion=get_numbers(
            saved, "dispersion", (len(model.design.d_names) if model.family.response.dispersion else 0,)
        ),
        log_dispersion=get_number(saved, "log_dispersion"),
        correlation=model.correlation._from_saved(raw) if model.correlation else raw,
        response=model.family.response.restored(_Numbers(saved["response"])),
        zeros=get_numbers(saved, "zeros", (len(model.design.e_names),)),
    )


@dataclass(frozen=True)
class _Numbers(SavedNumbers):
    saved: Saved

    def array(self, name: str, shape: tuple[int | None, ...]) -> Floats:
        return get_numbers(self.saved, name, tuple(len(self.saved[name]) if n is None else n for n in shape))

    def number(self, name: str) -> float:
        return get_number(self.saved, name, finite=False)


Value = TypeVar("Value")


def require(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def get_value(saved: Saved, name: str, kind: type[Value]) -> Value:
    value = saved[name]
    require(type(value) is kind, f"{name} has the wrong type")
    return value


def put_numbers(values: Floats | float) -> Any:
    return to_json(np.asarray(values, dtype=float).tolist())


def get_numbers(saved: Saved, name: str, shape: tuple[int, ...], finite: bool = True) -> Floats:
    values = np.array(from_json(saved[name]))
    require(values.dtype.kind in "if" and values.shape == shape, f"{name} has the wrong shape or type")
    require(not finite or np.isfinite(values).all(), f"{name} is not finite")
    return values.astype(float)


def get_number(saved: Saved, name: str, finite: bool = True) -> float:
    return float(get_numbers(saved, name, (), finite))
