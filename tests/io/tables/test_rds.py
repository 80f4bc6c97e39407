"""The samples were written by R: see samples/make.R."""

import lzma
from datetime import datetime

import pandas as pd
import pytest

from mixedrobust.errors import DataError
from mixedrobust.io.tables import read_table
from tests.io.tables.test_stata_sas_spss import ARM, SAMPLES, VISITS, cells

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("name", ["visits.rds", "visits.RData"])
def test_data_frame(name):
    assert cells(read_table(SAMPLES / name)) == VISITS | {"arm": ARM}


@pytest.mark.parametrize("name", ["visits.rds", "haven.rds"])
def test_factors_and_value_labels_keep_their_order(name):
    found = read_table(SAMPLES / name)
    assert cells(found)["arm"] == ARM
    assert found["arm"].cat.categories.tolist() == ["placebo", "low", "high"]


def test_classes_of_columns():
    found, noon = read_table(SAMPLES / "types.rds"), pd.Timestamp("2024-07-01 10:00Z")
    assert cells(found) == {
        "sequence": [1, 2, 3],
        "truth": [True, None, False],
        "grade": ["low", None, "high"],
        "time": [noon, noon + pd.Timedelta(minutes=1), None],
        "elapsed": [1, 2, 3],
        "scaled": [-1, 0, 1],
        "long": [2**53 + 1, 2**53, None],
    }
    assert found["grade"].cat.ordered


def test_other_objects_are_refused():
    with pytest.raises(DataError, match="no data frame"):
        read_table(SAMPLES / "vector.rds")


def test_vectors_have_the_values_that_r_prints():
    table = read_table(SAMPLES / "odd.rds", needed=[], labels=["amount"])
    assert cells(table) == {
        "countdown": [4, 3, 2, 1],
        "latin": ["18–24 ü"] * 4,
        "site": ["1", "2", None, "3"],
        "code": ["100000", None, "7", "8"],
        "amount": ["0.3", "1e+05", None, "0.333333333333333"],
        "sex": ["Male", "Female", None, "Male"],
        "named": [1.5, 2.5, 3.5, 4.5],
        "founded": [datetime(1477, 10, 7), None, datetime(2024, 2, 29), datetime(9999, 12, 31)],
        "first": ["2024-01-01", "inf", None, "2024-01-02"],
    }


@pytest.mark.parametrize("name", ["workspace.RData", "exotic.RData"])
def test_other_objects_do_not_hide_the_data_frame(read, name):
    assert cells(read_table(SAMPLES / name)) == VISITS | {"arm": ARM}
    with pytest.raises(DataError, match="no readable R file"):
        read(lzma.decompress((SAMPLES / name).read_bytes())[:-30])
