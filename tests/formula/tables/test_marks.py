"""Marks are told from numbers and from ordinary labels."""

import pytest

from mixedrobust.formula import is_mark, marks_among_numbers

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
