import decimal
import io
import sys

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal
from pyarrow import parquet as pq

from mixedrobust import datasets
from mixedrobust.errors import DataError, DataWarning
from mixedrobust.formula import as_frame

pytestmark = pytest.mark.filterwarnings("error")
DATA = datasets.load("orthodont")
LONG = [2**53, 2**53 + 1]


def parquet(table=None, **columns):
    file = io.BytesIO()
    pq.write_table(pa.table(columns) if table is None else table, file)
    return file.getvalue()


def cells(column):
    return [None if pd.isna(cell) else cell for cell in column]


def test_parquet_keeps_its_types_and_a_named_index(read):
    data = DATA.assign(Sex=DATA["Sex"].astype("category"), code="7")
    assert_frame_equal(read(data.set_index("distance").to_parquet()), data)


def test_parquet_measurements_stored_otherwise_become_floats(read):
    data = pd.DataFrame({"a": [decimal.Decimal("1.5")], "b": ["2.5"]})
    assert read(data.to_parquet()).dtypes.tolist() == [float, float]


def test_stray_word_in_parquet(read):
    with pytest.raises(DataError, match="'lost' in row 3"):
        read(pd.DataFrame({"y": ["1.5", "2.5", "lost"]}).to_parquet())


def test_parquet_without_pyarrow_says_what_to_install(read, monkeypatch):
    content = DATA.to_parquet()
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(DataError, match="pip install pyarrow"):
        read(content)


def test_damaged_file_is_refused(read):
    with pytest.raises(DataError, match="Parquet file is damaged"):
        read(DATA.to_parquet()[:-40])


def test_only_a_named_index_becomes_a_column(read):
    assert list(read(DATA.iloc[[5, 1, 2]].to_parquet())) == list(DATA)
    assert read(DATA.rename_axis("visit").to_parquet())["visit"].tolist() == list(range(108))


@pytest.mark.parametrize("kind", [pa.int64(), pa.uint64(), pa.decimal128(20, 0), pa.decimal128(22, 2)])
def test_long_ids_stay_apart_beside_a_null(read, kind):
    content = parquet(id=pa.array([*LONG, None], kind))
    assert cells(read(content)["id"]) == [*LONG, None]
    assert cells(read(content, labels="id")["id"]) == [*map(str, LONG), None]
    assert cells(read(content, missing=[LONG[0]])["id"]) == [None, LONG[1], None]


def test_ids_too_long_for_any_integer_become_text(read):
    ids = [10**30, 10**30 + 1]
    assert cells(read(parquet(id=pa.array(ids, pa.decimal128(38, 0))))["id"]) == list(map(str, ids))


def test_stale_notes_from_pandas_do_not_decide_a_type(read):
    table = pa.Table.from_pandas(pd.DataFrame({"x": ["a", "b"]}, dtype="string"))
    assert read(parquet(table.set_column(0, "x", pa.array([0.5, 1.5]))))["x"].tolist() == [0.5, 1.5]


@pytest.mark.parametrize(
    ("column", "mark"),
    [
        ([-999, 1, 2], "-999"),
        ([-999.0, 1.5, 2.5], -999),
        ([-999, *LONG], "-999.0"),
        (pa.array([9.9, 1, 2], pa.float32()), "9.9"),
        (["unknown", "day", "night"], "unknown"),
        (pa.array(["unknown", "day", "night"]).dictionary_encode(), "unknown"),
    ],
)
def test_own_missing_marks_apply_to_every_type(read, column, mark):
    found = read(parquet(x=column), missing=[mark])["x"]
    assert cells(found) == [None, *pa.array(column).to_pylist()[1:]]
    assert mark not in getattr(found.dtype, "categories", ())


@pytest.mark.parametrize("column", [[308, None], [308.0, None], [b"308", None]])
def test_labels_are_spelt_alike_whatever_their_type(read, column):
    assert cells(read(parquet(id=column), labels=["id"])["id"]) == ["308", None]


def test_whole_numbers_as_text(read):
    for few in (["1", "2", "3"], ["1", "2", None]):
        assert cells(read(parquet(x=few))["x"]) == few
    assert read(parquet(x=[None, *map(str, range(20))]))["x"].sum() == 190
    with pytest.warns(DataWarning, match="10 whole numbers as text"):
        read(parquet(x=[None, *"0123456789" * 3]))


def test_nested_columns_do_not_stand_in_the_way(read):
    assert read(parquet(y=[1, 9], tags=[["a"], ["b", "c"]]), missing=["9"])["y"].count() == 1


def test_pandas_integers_with_gaps_stay_integers(read):
    data = pd.DataFrame({"id": pd.array([308, None], "Int64")})
    assert_frame_equal(read(data.to_parquet()), data)


def test_polars_categories_mean_the_same_from_parquet_and_arrow(read):
    labels = ["z", "q", None, "m"]
    columns = {
        "seen": pl.Series(labels, dtype=pl.Categorical),
        "stated": pl.Series(labels, dtype=pl.Enum([*"qzam"])),
    }
    frame, file = pl.DataFrame(columns), io.BytesIO()
    frame.write_parquet(file, row_group_size=2)
    for table in (read(file.getvalue()), as_frame(frame.to_arrow())):
        assert_frame_equal(table, as_frame(frame))


def test_far_date_does_not_stand_in_the_way(read):
    content = parquet(
        y=[1.5], day=pa.array([2**30], pa.date32()), moment=pa.array([2**62], pa.timestamp("us"))
    )
    assert read(content, needed=["y"], missing=["-999"])["y"].tolist() == [1.5]
