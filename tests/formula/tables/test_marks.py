"""Marks are told from numbers and from ordinary labels."""

import dask.dataframe as dd
import pytest

import mixedrobust as mr
from mixedrobust.formula import is_mark, marks_among_numbers
from tests.formula.cases import DATA

MARKS = ["<50", "< 0,5", ">1e6", "≤3", ">=2", "<LOD", "BLQ", "bloq", "ND", "n.d.", "Not detected", ".a", "."]


@pytest.mark.parametrize("mark", MARKS)
def test_a_mark_is_found_beside_numbers(mark):
    assert marks_among_numbers([1, "2.5", mark]) == [mark]


@pytest.mark.parametrize("label", ["placebo", "0.5", ".5", "a", "18-65", "none", ""])
def test_ordinary_labels_are_no_marks(label):
    assert not is_mark(label)


@pytest.mark.parametrize(
    "labels", [["0", "10", "placebo"], ["<18", "18-65", ">65"], ["ND", "SD", "MN", "NY", "1"]]
)
def test_factors_have_no_marks(labels):
    assert marks_among_numbers(labels) == []


@pytest.mark.parametrize("cells", [[1, 2, ".a"], ["<50", "<50", "73.5"], ["ND", "10", "20"]])
@pytest.mark.parametrize(
    "table", [lambda data: data, lambda data: dd.from_pandas(data.astype({"m": str}), 3)]
)
def test_a_covariate_with_marks_is_a_factor_only_with_a_warning(cells, table):
    data = table(DATA.assign(m=cells * 40))
    with pytest.warns(mr.DataWarning, match=r"m holds numbers with marks.*'(\.a|<50|ND)' in row \d"):
        mr.fit("y ~ m + (1|g)", data)


@pytest.mark.filterwarnings("error")
def test_a_factor_that_is_asked_for_needs_no_warning():
    data = DATA.assign(m=["ND", "10", "20"] * 40, dose=["0", "10", "10", "placebo"] * 30)
    assert len(mr.fit("y ~ factor(m) + dose + (1|g)", data).fixef()) == 5
