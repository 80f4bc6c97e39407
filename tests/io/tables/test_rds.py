"""The samples were written by R: see samples/make.R."""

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
