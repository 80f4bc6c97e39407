"""Tables keep their values through conversion, and a fit does not follow later edits to them."""

import uuid

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import mixedrobust as mr
from mixedrobust.formula import as_frame, build_design
from tests.formula.cases import DATA

IDS = [None, *(2**60 + g for g in DATA["g"].tolist()[1:])]
TEXT = [None, *map(str, IDS[1:])]
ID_COLUMNS = {
    "arrow": lambda: pa.array(IDS),
    "unsigned chunks": lambda: pa.chunked_array([IDS[:7], IDS[7:]], pa.uint64()),
    "dictionary": lambda: pa.array(IDS).dictionary_encode(),
    "null in the dictionary": lambda: pa.array(IDS).dictionary_encode("encode"),
    "runs": lambda: pc.run_end_encode(pa.array(IDS)),
    "polars": lambda: pl.Series(IDS),
    "128 bits": lambda: pl.Series(IDS, dtype=pl.Int128),
    "objects": lambda: pl.Series([None, *(uuid.UUID(int=i) for i in IDS[1:])], dtype=pl.Object),
    "enum": lambda: pl.Series(TEXT, dtype=pl.Enum(sorted(set(TEXT[1:])))),
    "masked": lambda: np.ma.masked_equal([0, *IDS[1:]], 0),
    "shorter series": lambda: pd.Series(IDS[1:], range(1, 120)),
}
if hasattr(pa, "string_view") and int(pa.__version__.partition(".")[0]) >= 18:
    ID_COLUMNS["views"] = lambda: pd.arrays.ArrowExtensionArray(pa.array(TEXT, pa.string_view()))


@pytest.mark.parametrize("kind", ID_COLUMNS)
def test_long_ids_stay_apart_beside_a_gap(kind):
    column = ID_COLUMNS[kind]()
    tables = [{"y": DATA["y"], "g": column}]
    if isinstance(column, pl.Series | pa.Array | pa.ChunkedArray):
        make = pl.DataFrame if isinstance(column, pl.Series) else pa.table
        tables.append(make({"y": DATA["y"].to_numpy(), "g": column}))
    for data in tables:
        with pytest.warns(mr.DataWarning, match="1 of 120"):
            design = build_design("y ~ (1|g)", data)
        np.testing.assert_array_equal(design.factors[0].codes, DATA["g"][1:] - 300)


def test_arrow_types_count_and_pandas_metadata_do_not():
    table = pa.Table.from_pandas(DATA[["y", "day", "g"]].astype({"day": "Int64"}).set_index("g"))
    table = table.set_column(1, "day", pa.array(DATA["day"] / 7))
    pd.testing.assert_frame_equal(as_frame(table), DATA[["y", "day", "g"]].assign(day=DATA["day"] / 7))
    assert list(as_frame(pa.Table.from_pandas(DATA.iloc[[3, 1, 7]]))) == list(DATA)


VIEWS = {
    "dict": dict,
    "series": lambda c: {name: pd.Series(array, copy=False) for name, array in c.items()},
    "arrow columns": lambda c: {name: pa.array(array) for name, array in c.items()},
    "pandas": lambda c: pd.DataFrame(c, copy=False),
    "pandas on arrow": lambda c: pa.table(c).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "arrow": pa.table,
    "dask": lambda c: dd.from_pandas(pd.DataFrame(c, copy=False), npartitions=2),
}


@pytest.mark.parametrize("kind", VIEWS)
def test_a_fit_does_not_follow_the_arrays_under_its_table(kind):
    arrays = {name: DATA[name].to_numpy(copy=True) for name in ("y", "x", "g")}
    fit = mr.fit("y ~ (1|g)", VIEWS[kind](arrays))
    arrays["y"][:50], arrays["x"][:50], arrays["g"][:5] = 0, 0, 311
    assert fit.update(". ~ . + x").loglik == pytest.approx(mr.fit("y ~ x + (1|g)", DATA).loglik)
    np.testing.assert_allclose(np.asarray(fit.residuals()), mr.fit("y ~ (1|g)", DATA).residuals(), atol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda d: d.copy(),
        lambda d: d.to_dict("list"),
        lambda d: d.to_records(),
        lambda d: dd.from_pandas(d, 2),
    ],
)
def test_a_fit_does_not_follow_a_column_that_is_replaced(make):
    data = make(DATA[["y", "x", "g"]])
    fits = [mr.fit("y ~ x + (1|g)", data, weights="x")]
    fits.append(mr.select("y ~ x + (1|g)", data, weights="x", families=["normal/normal"]).best)
    data["y"], data["x"] = data["g"], data["g"]
    for fit in fits:
        assert fit.update().loglik == pytest.approx(fit.loglik)
        assert np.asarray(fit.fitted()).max() < 20


def test_a_fit_does_not_follow_the_callers_variables():
    codes = [[1.0, 0], [0, 1], [-1, -1]]
    fit = mr.fit("y ~ C(a, codes) + (1|g)", DATA)
    codes[2][0] = 5
    pd.testing.assert_series_equal(fit.update().fixef(), fit.fixef())
