"""A Design as JSON and plain arrays, for saved fits. This layout is permanent: only add to it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.errors import DataError
from mixedrobust.formula.design import ROW_ARRAYS, Design
from mixedrobust.formula.grouping import Factor
from mixedrobust.formula.spec_state import get_spec, put_spec
from mixedrobust.formula.store import Store


def design_to_state(design: Design) -> tuple[dict[str, Any], dict[str, Floats]]:
    """A fit's design as strict JSON, and the arrays that it names (`design_0`, `design_1`, ...)."""
    store = Store({})
    meta = {
        "spec": put_spec(design.spec, store),
        "input_index": store.put_index(design.input_index),
        "frame": {name: store.put_column(column) for name, column in design.frame.items()},
        **{name: store.put(getattr(design, name)) for name in ROW_ARRAYS},
        "factors": [{"codes": store.put(f.codes), "Z": store.put(f.Z)} for f in design.factors],
    }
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
    spec = get_spec(meta["spec"], store)
    arrays = {name: store.get(meta[name]) for name in ROW_ARRAYS}
    input_index, positions = store.get_index(meta["input_index"]), arrays["positions"]
    whole = len(positions) == len(input_index) and np.array_equal(positions, np.arange(len(positions)))
    columns = {name: store.get_column(column) for name, column in meta["frame"].items()}
    if any(len(column) != len(positions) for column in columns.values()):
        raise ValueError("the columns differ in length")
    frame = pd.DataFrame(columns)
    frame.index = input_index if whole else input_index[positions]
    factors = tuple(
        Factor(
            g.name, store.get(f["codes"]).astype(np.intp), g.levels, store.get(f["Z"]), g.columns, g.blocks
        )
        for g, f in zip(spec.groupings, meta["factors"], strict=True)
    )
    return Design(spec=spec, frame=frame, input_index=input_index, factors=factors, **arrays)


def _check_consistent(design: Design) -> None:
    spec, n = design.spec, len(design.frame)
    shapes: list[tuple[str, Any, tuple[int, ...] | None]] = [
        ("y", design.y, (n,)),
        ("X", design.X, (n, len(design.x_names))),
        ("D", design.D, (n, len(design.d_names)) if spec.log_sigma else None),
        ("offset", design.offset, (n,) if spec.offsets else None),
        ("weights", design.weights, None if spec.weights is None else (n,)),
        ("time", design.time, None if spec.time is None else (n,)),
        *(("Z", factor.Z, (n, len(factor.columns))) for factor in design.factors),
    ]
    for name, array, shape in shapes:
        if getattr(array, "shape", None) != shape or (shape and array.dtype.kind != "f"):
            raise ValueError(f"{name} has the wrong shape or type")
    for factor in design.factors:
        if factor.codes.shape != (n,) or ((factor.codes < 0) | (factor.codes >= len(factor.levels))).any():
            raise ValueError(f"the codes of {factor.name} do not match its levels")
