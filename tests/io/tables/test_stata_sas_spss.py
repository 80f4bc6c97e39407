"""The samples were written by R's haven: see samples/make.R."""

import io
import sys
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest

from mixedrobust.errors import DataError, DataWarning
from mixedrobust.io.tables import read_table

pytestmark = pytest.mark.filterwarnings("error")
SAMPLES = Path(__file__).parent / "samples"
VISITS = {
    "y": [1.5, 0, None, -2.25, 4, 5],
    "n": [1, None, 3, 4, 5, 6],
    "id": ["Zürich", "b", None, "b", "c", "c"],
    "day": list(pd.date_range("2024-02-28", periods=6)),
}
ARM = ["high", "placebo", "low", "placebo", None, "high"]


def cells(frame):
    return {name: [None if pd.isna(cell) else cell for cell in column] for name, column in frame.items()}


def stata(labels, **columns):
    pd.DataFrame(columns).to_stata(file := io.BytesIO(), write_index=False, value_labels=labels)
    return file.getvalue()


@pytest.mark.parametrize("ending", ["dta", "sav", "zsav"])
def test_value_labels_and_missing_codes(ending):
    found = read_table(SAMPLES / f"visits.{ending}")
    assert cells(found) == VISITS | {"arm": ARM}
    assert found["arm"].cat.categories.tolist() == ["placebo", "low", "high"]
    assert not found["arm"].cat.ordered


@pytest.mark.parametrize("ending", ["xpt", "sas7bdat.gz"])
def test_sas(ending):
    assert cells(read_table(SAMPLES / f"visits.{ending}")) == VISITS


def test_only_what_pandas_cannot_read_needs_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    assert cells(read_table(SAMPLES / "visits.dta"))["arm"] == ARM
    with pytest.raises(DataError, match="SPSS file needs pyreadstat"):
        read_table(SAMPLES / "visits.sav")


def test_a_few_value_labels_do_not_make_a_factor_of_measurements(read):
    content = stata({"age": {99: "refused"}}, age=[31, 45, 99])
    with pytest.warns(DataWarning, match="'age' keeps its codes.*99 is 'refused'"):
        assert cells(read(content)) == {"age": [31, 45, 99]}
    for mark in ("99", "refused"):
        assert cells(read(content, missing=[mark])) == {"age": [31, 45, None]}
    assert cells(read(content, labels=["age"])) == {"age": ["31", "45", "refused"]}


def test_codes_that_share_a_label_stay_apart(read):
    found = read(stata({"site": {1: "Oslo", 2: "other", 3: "other"}}, site=[1, 2, 3]))
    assert cells(found) == {"site": ["Oslo", "other (2)", "other (3)"]}


def test_narrow_storage_does_not_overflow(read):
    assert (read(stata(None, age=pd.Series([90], dtype="int8")))["age"] ** 2).tolist() == [8100]


@pytest.mark.parametrize("ending", ["dta", "sav", "zsav"])
def test_file_that_is_cut_short_is_refused(read, ending):
    content = (SAMPLES / f"visits.{ending}").read_bytes()
    with pytest.raises(DataError, match=r"[Cc]opy"):
        read(content[: len(content) * 9 // 10])


def test_spss_portable_file(tmp_path):
    pyreadstat.write_por(pd.DataFrame({"Y": [1.5, None], "G": ["a", "b"]}), tmp_path / "table.por")
    assert cells(read_table(tmp_path / "table.por")) == {"Y": [1.5, None], "G": ["a", "b"]}
