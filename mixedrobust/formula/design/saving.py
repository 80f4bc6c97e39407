"""A Design as JSON and plain arrays, for saved fits. This layout is permanent: only add to it.

Terms are saved expanded, so reading them needs no term algebra.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, get_args

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.errors import DataError
from mixedrobust.formula.design.clock import Clock, Strata, TimeKind
from mixedrobust.formula.design.design import ROW_ARRAYS, Design, Factor, GroupingSpec, Spec
from mixedrobust.formula.design.matrix import Aliasing, Coding, Matrix, MatrixTerm
from mixedrobust.formula.design.plan import ROW_ORDER
from mixedrobust.formula.expressions.censoring import ResponseBounds
from mixedrobust.formula.expressions.evaluation import Context, censoring_calls
from mixedrobust.formula.expressions.variables import Variable, own_dtypes
from mixedrobust.formula.limits import check_size
from mixedrobust.formula.syntax.expression import Dialect, read_expression
from mixedrobust.formula.syntax.grammar import from_first_dialect
from mixedrobust.formula.tables.store import Store, from_json, to_json
from mixedrobust.laws.response.support import Reading


def design_to_state(design: Design) -> tuple[dict[str, Any], dict[str, Floats]]:
    """A fit's design as strict JSON, and the arrays that it names (`design_0`, `design_1`, ...)."""
    store = Store({})
    meta = {
        "spec": _put_spec(design.spec, store),
        "input_index": store.put_index(design.input_index),
        "frame": {name: store.put_column(column) for name, column in design.frame.items()},
        **{name: store.put(getattr(design, name)) for name in ROW_ARRAYS},
        "factors": [{"codes": store.put(f.codes), "Z": store.put(f.Z)} for f in design.all_factors],
    }
    if design.bounds is not None:
        meta["bounds"] = {name: store.put(array) for name, array in vars(design.bounds).items()}
    return meta, store.arrays


def design_from_state(meta: Mapping[str, Any], arrays: Mapping[str, Floats]) -> Design:
    """The design again. Nothing is evaluated now, and later only the listed functions are."""
    try:
        design = _restore(meta, Store(dict(arrays)))
        _check_consistent(design)
    except Exception as error:  # damage can show itself in any way
        raise DataError(
            f"The saved design is damaged ({type(error).__name__}: {error}). Save the fit again."
        ) from None
    return design


def _restore(meta: Mapping[str, Any], store: Store) -> Design:
    arrays = {name: store.get(meta.get(name)) for name in ROW_ARRAYS}
    input_index, positions = store.get_index(meta["input_index"]), arrays["positions"]
    whole = len(positions) == len(input_index) and np.array_equal(positions, np.arange(len(positions)))
    columns = {name: store.get_column(column) for name, column in meta["frame"].items()}
    if any(len(column) != len(positions) for column in columns.values()):
        raise ValueError("the columns differ in length")
    frame = pd.DataFrame(columns)
    frame.index = input_index if whole else input_index[positions]
    spec = _get_spec(meta["spec"], store, frame)
    factors = tuple(
        Factor(
            g.name, store.get(f["codes"]).astype(np.intp), g.levels, store.get(f["Z"]), g.columns, g.blocks
        )
        for g, f in zip(spec.all_groupings, meta["factors"], strict=True)
    )
    saved = meta.get("bounds")
    bounds = ResponseBounds(**{key: store.get(name) for key, name in saved.items()}) if saved else None
    arrays |= {"factors": factors[: len(spec.groupings)], "own_series": spec.own_series and factors[-1]}
    return Design(spec=spec, frame=frame, input_index=input_index, bounds=bounds, **arrays)


def _check_consistent(design: Design) -> None:
    spec, n = design.spec, len(design.frame)
    shapes: list[tuple[str, Any, tuple[int, ...] | None]] = [
        ("y", design.y, (n,)),
        ("X", design.X, (n, len(design.x_names))),
        ("D", design.D, (n, len(design.d_names)) if spec.dispersion_matrix else None),
        ("offset", design.offset, (n,) if spec.offsets else None),
        ("weights", design.weights, (n,) if spec.weights is not None or spec.counts_events else None),
        ("E", design.E, (n, len(design.e_names)) if spec.zeros_matrix else None),
        ("time", design.time, None if spec.time is None else (n,)),
        *(("Z", factor.Z, (n, len(factor.columns))) for factor in design.all_factors),
    ]
    if design.bounds is not None:
        shapes += [(name, array, (n,)) for name, array in vars(design.bounds).items() if array is not None]
    if (design.bounds is None) == bool(censoring_calls(spec.outcome.expression, spec.context)):
        raise ValueError("the bounds do not match the response")
    if design.bounds is not None and not np.all(design.bounds.lower <= design.bounds.upper):
        raise ValueError("the bounds are out of order")
    for name, array, shape in shapes:
        if getattr(array, "shape", None) != shape or (shape and array.dtype.kind != "f"):
            raise ValueError(f"{name} has the wrong shape or type")
    if spec.clock.kind not in get_args(TimeKind) or spec.series_factor not in range(len(spec.groupings) or 1):
        raise ValueError("the times or the groups of the correlation are of an unknown kind")
    for factor in design.all_factors:
        if factor.codes.shape != (n,) or ((factor.codes < 0) | (factor.codes >= len(factor.levels))).any():
            raise ValueError(f"the codes of {factor.name} do not match its levels")


def _put_spec(spec: Spec, store: Store) -> dict[str, Any]:
    used = [spec.outcome, *spec.offsets, *(v for m in spec.matrices for v in m.variables)]
    used += [variable for grouping in spec.all_groupings for variable in grouping.variables]
    numbers = {variable: number for number, variable in enumerate(dict.fromkeys(used))}
    constants = {}
    for name, value in spec.context.items():
        with suppress(DataError):  # a function, or another object that is not plain data
            constants[name] = to_json(value)
    return {
        "dialect": int(Dialect.R),
        "formula": spec.formula,
        "dispersion": spec.dispersion,
        "weights": spec.weights,
        "known_variances": spec.known_variances,
        "time": spec.time if isinstance(spec.time, str) else None,
        "row_order": spec.time is ROW_ORDER,
        "clock": {
            "kind": spec.clock.kind,
            "known": None if spec.clock.known is None else store.put_index(spec.clock.known),
            "calendar": spec.clock.calendar,
            "strata": spec.clock.strata and _put_strata(spec.clock.strata, store),
        },
        "own_series": spec.own_series and _put_grouping(spec.own_series, numbers, store),
        "series_factor": spec.series_factor,
        "constants": constants,
        "lost": sorted({*spec.context.lost, *spec.context} - set(constants)),
        "variables": [_put_variable(variable, store) for variable in numbers],
        "response": numbers[spec.outcome],
        "offsets": [numbers[variable] for variable in spec.offsets],
        "fixed": _put_matrix(spec.fixed, numbers, store),
        "dispersion_matrix": spec.dispersion_matrix and _put_matrix(spec.dispersion_matrix, numbers, store),
        "reading": spec.reading.value,
        "categories": None if spec.categories is None else store.put_index(spec.categories),
        "zeros": spec.zeros,
        "zeros_matrix": spec.zeros_matrix and _put_matrix(spec.zeros_matrix, numbers, store),
        "groupings": [_put_grouping(grouping, numbers, store) for grouping in spec.groupings],
    }


def _put_grouping(grouping: GroupingSpec, numbers: dict[Variable, int], store: Store) -> dict[str, Any]:
    return {
        "variables": [numbers[variable] for variable in grouping.variables],
        "levels": store.put_index(grouping.levels),
        "matrices": [_put_matrix(matrix, numbers, store) for matrix in grouping.matrices],
        "independent": list(grouping.independent),
    }


def _get_spec(saved: dict[str, Any], store: Store, frame: pd.DataFrame) -> Spec:
    variables = [_get_variable(variable, store, frame) for variable in saved["variables"]]
    dated = [variable.name for variable in variables if variable.expression.dialect is Dialect.FIRST]
    formula, dispersion = saved["formula"], saved["dispersion"]
    if _dialect(saved) is Dialect.FIRST:
        formula, dispersion = from_first_dialect(formula), dispersion and from_first_dialect(dispersion)
    constants = {name: from_json(value) for name, value in saved["constants"].items()}
    clock, series, categories = map(saved.get, ("clock", "own_series", "categories"))
    return Spec(
        formula,
        dispersion,
        saved["weights"],
        ROW_ORDER if saved["row_order"] else saved["time"],
        Context(constants, trusted=False, lost=saved["lost"], dated=dated),
        outcome=variables[saved["response"]],
        offsets=tuple(variables[number] for number in saved["offsets"]),
        fixed=_get_matrix(saved["fixed"], variables, store),
        dispersion_matrix=_get_matrix(saved["dispersion_matrix"], variables, store)
        if saved["dispersion_matrix"]
        else None,
        groupings=tuple(_get_grouping(grouping, variables, store) for grouping in saved["groupings"]),
        clock=Clock() if clock is None else _get_clock(clock, store),
        own_series=None if series is None else _get_grouping(series, variables, store),
        series_factor=saved.get("series_factor", 0),
        reading=Reading(saved.get("reading", Reading.MEASUREMENT)),
        categories=None if categories is None else store.get_index(categories),
        zeros=saved.get("zeros"),
        known_variances=saved.get("known_variances", False),
        zeros_matrix=_get_matrix(saved["zeros_matrix"], variables, store) if saved.get("zeros") else None,
    )


def _get_grouping(saved: dict[str, Any], variables: list[Variable], store: Store) -> GroupingSpec:
    return GroupingSpec(
        tuple(variables[number] for number in saved["variables"]),
        store.get_index(saved["levels"]),
        tuple(_get_matrix(matrix, variables, store) for matrix in saved["matrices"]),
        tuple(saved["independent"]),
    )


def _get_clock(saved: dict[str, Any], store: Store) -> Clock:
    known = store.get_index(saved["known"]) if saved["kind"] in ("labels", "dates") else None
    strata = _get_strata(saved["strata"], store) if saved.get("strata") else None
    return Clock(saved["kind"], known, bool(saved["calendar"]), strata)


def _put_strata(strata: Strata, store: Store) -> dict[str, Any]:
    return {"by": strata.by, "levels": store.put_index(strata.levels), "times": strata.times.tolist()}


def _get_strata(saved: dict[str, Any], store: Store) -> Strata:
    times = np.array(saved["times"], dtype=float)
    if times.ndim != 1 or not len(times) or not np.all(np.diff(times) > 0):
        raise ValueError("the times of the strata are out of order")
    return Strata(saved["by"], store.get_index(saved["levels"]), times)


def _put_variable(variable: Variable, store: Store) -> dict[str, Any]:
    return {
        "source": variable.expression.source,
        "dialect": int(variable.expression.dialect),
        "columns": list(variable.columns),
        "state": {
            call: {key: to_json(value) for key, value in state.items()}
            for call, state in variable.state.items()
        },
        "rowwise": variable.rowwise,
        "names": list(variable.names),
        "reduced_names": None if variable.reduced_names is None else list(variable.reduced_names),
        "levels": None if variable.levels is None else store.put_index(variable.levels),
        "contrasts": store.put(variable.contrasts),
        "boolean": variable.boolean,
    }


def _dialect(saved: dict[str, Any]) -> Dialect:
    """The dialect of a saved spec or variable. Format version 1 has no mark, and means the first.

    Each variable has its own, as an update can add to an old formula.
    """
    return Dialect(saved.get("dialect", Dialect.FIRST))


def _get_variable(saved: dict[str, Any], store: Store, frame: pd.DataFrame) -> Variable:
    variable = Variable(
        read_expression(saved["source"], _dialect(saved)),
        tuple(saved["columns"]),
        {
            call: {key: from_json(value) for key, value in state.items()}
            for call, state in saved["state"].items()
        },
        saved["rowwise"],
        tuple(saved["names"]),
        None if saved["reduced_names"] is None else tuple(saved["reduced_names"]),
        None if saved["levels"] is None else store.get_index(saved["levels"]),
        store.get(saved["contrasts"]),
        bool(saved.get("boolean")),
        own_dtypes(frame, saved["columns"]),
    )
    shape = None if variable.levels is None else (len(variable.levels), len(variable.reduced_names or ()))
    if not variable.columns or getattr(variable.contrasts, "shape", None) != shape:
        raise ValueError(f"the coding of {variable.name} is inconsistent")
    return variable


def _put_matrix(matrix: Matrix, numbers: dict[Variable, int], store: Store) -> dict[str, Any]:
    return {
        "terms": [
            {
                "name": term.name,
                "variables": [numbers[variable] for variable in term.variables],
                "products": [[[numbers[v], reduced] for v, reduced in parts] for parts in term.products],
            }
            for term in matrix.terms
        ],
        "dropped": list(matrix.aliasing.dropped),
        "relation": store.put(matrix.aliasing.relation),
        "sizes": store.put(matrix.aliasing.sizes),
        "constants": store.put(matrix.aliasing.constants),
    }


def _get_matrix(saved: dict[str, Any], variables: list[Variable], store: Store) -> Matrix:
    terms = tuple(
        MatrixTerm(
            term["name"],
            tuple(variables[number] for number in term["variables"]),
            tuple(
                tuple(Coding(variables[n], bool(reduced)) for n, reduced in parts)
                for parts in term["products"]
            ),
        )
        for term in saved["terms"]
    )
    width = sum(term.width for term in terms)
    check_size("the saved terms", 1, width)
    dropped, constants = tuple(saved["dropped"]), store.get(saved.get("constants"))
    columns = range(0 if constants is None else 1, width)
    kept = tuple(sorted(set(columns) - set(dropped)))
    aliasing = Aliasing(kept, dropped, store.get(saved["relation"]), store.get(saved["sizes"]), constants)
    if aliasing.relation.shape != (len(kept), len(dropped)) or len(kept) + len(dropped) != len(columns):
        raise ValueError("the dropped columns are inconsistent")
    return Matrix(terms, aliasing).with_aliasing(aliasing)
