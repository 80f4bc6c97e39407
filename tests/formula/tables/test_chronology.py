"""Each list of labels is in its true order of time."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from mixedrobust.formula.design.clock import Clock

pytestmark = pytest.mark.filterwarnings("error")

MISORDERED = [
    "VISIT1|VISIT2|VISIT10",
    "Day -3|Day -1|Day 1",
    "Day -3|Day -2|Day -1",
    "Day-7|Day-1|Day1",
    "Day −3|Day 1|Day 2",
    "Day 1|Week 2|Month 1",
    "D1|W2|M3",
    "30 min|1 h|2 h",
    "2 h before|1 h before|3 h after",
    "Jan|Feb|Mar",
    "January 2024|February 2024|March 2024",
    "Dec 2023|Apr 2024|Aug 2024",
    "Q4 2023|Q1 2024|Q2 2024",
    "Mon|Tue|Wed|Thu",
    "first|second|third|fourth",
    "Visit V|Visit VIII|Visit IX",
    "Visit 1.1|Visit 1.2|Visit 1.10",
    "pre|mid|post",
    "Screening|Baseline|Week 1",
    "Week 1|Week 2|Follow-up",
    "Day -3|Baseline|Day 1",
    "Cycle 1 Day 8|Cycle 1 Day 15|Cycle 2 Day 1",
]
UNREADABLE = [
    "spring|summer|autumn",
    "15/01/2024|01/02/2024|01/03/2024",
    "Dec-23|Apr-24|Aug-24",
    "9 AM|1 PM|2 PM",
]
SORTED = [
    "VIS1|VIS2|VIS3",
    "Visit-1|Visit-2|Visit-3",
    "week 02|week 04|week 10",
    "Baseline|Day 7|Month 1|Year 1",
    "0.25 h|0.5 h|1 h",
    "T0.25|T0.5|T1",
    "a|b|c",
    "Visit I|Visit II|Visit III",
    "1st|2nd|3rd",
    "2023 Q4|2024 Q1|2024 Q2",
    "C1D1|C1D8|C2D1",
]
STORAGE = {
    "text": lambda labels: labels,
    "categories": pd.Categorical,
    "ordered": lambda labels: pd.Categorical(labels, ordered=True),
}


def check(values):
    column = pd.Series(values, name="visit")
    Clock.of(column, "visit").check_order(column)


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("labels", MISORDERED)
def test_labels_that_contradict_the_alphabet_are_quoted(labels, storage):
    with pytest.warns(mr.DataWarning, match="alphabetical, and '.*' comes before") as caught:
        check(STORAGE[storage](labels.split("|")))
    first, second = str(caught[0].message).split("'")[1:4:2]
    assert labels.split("|").index(first) > labels.split("|").index(second)


@pytest.mark.parametrize("labels", UNREADABLE)
def test_an_order_that_nothing_confirms_needs_an_ordered_categorical(labels):
    for storage in ("text", "categories"):
        with pytest.warns(mr.DataWarning, match="alphabetical"):
            check(STORAGE[storage](labels.split("|")))
    check(STORAGE["ordered"](labels.split("|")))


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("labels", SORTED)
def test_labels_that_confirm_the_alphabet_pass(labels, storage):
    check(STORAGE[storage](labels.split("|")))


@pytest.mark.parametrize("labels", MISORDERED + UNREADABLE)
def test_a_stated_order_passes(labels):
    check(pd.Categorical(labels.split("|"), labels.split("|")))


@pytest.mark.parametrize(
    "levels", [["1", "10", "2"], ["day 1", "Day 10", "day 2"], ["Day 1", "Day -3", "Day 5"]]
)
def test_levels_as_r_sorts_them(levels):
    with pytest.warns(mr.DataWarning, match="comes before"):
        check(pd.Categorical(levels, levels))


def test_everything_that_needs_the_order_warns():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(40), 3), "visit": ["Jan", "Feb", "Mar"] * 40})
    data = data.assign(y=rng.normal(size=120) + 4 * (data["id"] % 2)).astype({"visit": "category"})
    for rows in (data, dd.from_pandas(data, npartitions=2)):
        with pytest.warns(mr.DataWarning, match="'Feb' comes before 'Jan'"):
            mr.fit("y ~ 1", rows, correlation=mr.AR(1, "visit", group="id"))
    free = mr.fit("y ~ 1", data, correlation=mr.Unstructured("visit", group="id"))
    with pytest.warns(mr.DataWarning, match="'Feb' comes before 'Jan'"), pytest.raises(mr.DataError):
        free.holdout()
    days = [f"Day {day}" for day in range(120)]
    with pytest.warns(mr.DataWarning, match="comes before"):
        mr.fit_mixture("y ~ (1|id)", data.assign(day=days), occasion="day")
