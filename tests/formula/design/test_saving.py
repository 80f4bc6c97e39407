"""Designs survive saving as plain data, and pickling."""

import datetime
import json
import pickle
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import pytest

from mixedrobust.errors import DataError, DataWarning, FormulaError
from mixedrobust.formula import ROW_ORDER, build_design, design_from_state, design_to_state
from tests.formula.cases import DATA, assert_same_rows


def saved(design):
    meta, arrays = design_to_state(design)
    assert not any(array.dtype.hasobject for array in arrays.values())
    return design_from_state(json.loads(json.dumps(meta, allow_nan=False)), arrays)


def pickled(design):
    return pickle.loads(pickle.dumps(design))


@pytest.mark.parametrize("copy", [saved, pickled])
def test_everything_learnt_comes_back(copy):
    data = DATA.assign(twice=2 * DATA["day"], y=DATA["y"].mask(DATA.index == 4))
    formula = (
        "np.log(y) ~ bs(x, knots=knots) + C(a, Sum)*day + twice + I((x - x.mean())^k) + offset(x)"
        " + (poly(day, 2)||site/g)"
    )
    context = {"np": np, "k": 4, "knots": np.array([2.0, 3.0])}
    with pytest.warns(DataWarning):
        design = build_design(formula, data, dispersion="~b", weights="x", time=ROW_ORDER, context=context)
    back = copy(design)
    assert_same_rows(back, design)
    pd.testing.assert_frame_equal(back.frame, design.frame)
    assert (back.n_input, back.spec.time, back.spec.formula) == (120, ROW_ORDER, formula)
    assert_same_rows(back.spec.replay(data[:7], response=True, errors=True), design.take(slice(6)))


DAYS = pd.to_datetime(DATA["g"], unit="D")
COLUMNS = {
    "text": lambda: DATA["g"].astype(str),
    "objects": lambda: DATA["g"].astype(str).astype(object),
    "mixed": lambda: DATA["g"].map(lambda g: f"s{g}" if g % 2 else g + 2**70),
    "nullable": lambda: (DATA["g"] + 2**60).astype("Int64"),
    "string": lambda: DATA["g"].astype("string"),
    "arrow integers": lambda: DATA["g"].convert_dtypes(dtype_backend="pyarrow"),
    "arrow text": lambda: DATA["g"].astype(str).convert_dtypes(dtype_backend="pyarrow"),
    "arrow dates": lambda: DAYS.dt.date.astype("date32[pyarrow]"),
    "categories": lambda: DATA["g"].astype(pd.CategoricalDtype(range(320, 290, -1), ordered=True)),
    "intervals": lambda: pd.cut(DATA["g"], 4),
    "timestamps": lambda: DAYS,
    "zoned": lambda: DAYS.dt.tz_localize("Europe/Oslo"),
    "dates": lambda: DAYS.dt.date,
    "periods": lambda: DAYS.dt.to_period("D"),
    "durations": lambda: DAYS - datetime.datetime(1970, 1, 1),
    "decimals": lambda: DATA["g"].map(Decimal),
    "uuids": lambda: DATA["g"].map(lambda g: UUID(int=g)),
    "tuples": lambda: DATA["g"].map(lambda g: (g, "x")),
}


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize("nested", [False, True])
def test_labels_keep_their_type(kind, nested):
    data = DATA.assign(g=COLUMNS[kind]())
    data = data.set_index(["g", "day"] if nested else "g", drop=False)
    design = build_design("y ~ x + (1|g)", data)
    back = saved(design)
    pd.testing.assert_frame_equal(back.frame, design.frame)
    pd.testing.assert_index_equal(back.factors[0].levels, design.factors[0].levels)
    np.testing.assert_array_equal(back.spec.replay(data[::7]).factors[0].codes, design.factors[0].codes[::7])


@pytest.mark.parametrize("copy", [saved, pickled])
@pytest.mark.parametrize("name", ["double", "scale"])
def test_a_lost_function_is_named_when_it_is_needed(copy, name):
    design = build_design(f"y ~ {name}(x) + (1|g)", DATA, context={name: lambda x: 2 * x})
    back = copy(design)
    np.testing.assert_array_equal(back.X[:, 1], 2 * DATA["x"])
    with pytest.raises(FormulaError, match=f"'{name}'"):
        back.spec.replay(DATA)


def test_an_importable_function_survives_pickling():
    design = build_design("y ~ np.sinc(x) + (1|g)", DATA, context={"np": np})
    np.testing.assert_array_equal(pickled(design).spec.replay(DATA).X[:, 1], np.sinc(DATA["x"]))


def test_a_saved_formula_runs_no_methods_in_a_replay_or_a_refit():
    spec = saved(build_design("y ~ x.clip(2) + (1|g)", DATA, context={})).spec
    with pytest.raises(FormulaError, match=r"x\.clip"):
        spec.replay(DATA)
    with pytest.raises(FormulaError, match=r"x\.clip"):
        build_design(spec.formula, DATA, context=spec.context.extended({"np": np}))


def test_any_missing_or_shortened_array_is_noticed():
    meta, arrays = design_to_state(build_design("y ~ a + x + (x|g)", DATA))
    for name in (name for name, array in arrays.items() if array.size):
        for damaged in ({**arrays, name: arrays[name][:-1]}, {k: v for k, v in arrays.items() if k != name}):
            with pytest.raises(DataError, match="damaged"):
                design_from_state(meta, damaged)
