"""Censored left sides give the right bounds, which follow the rows and censor new responses alike."""

import json

import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from mixedrobust.formula import (
    DesignSummary,
    FrameSummary,
    ResponseBounds,
    build_design,
    design_from_state,
    design_to_state,
    read_plan,
    update_formula,
)
from tests.formula.cases import DATA

LEFT, RIGHT = (DATA["y"] <= 9).to_numpy(), (DATA["y"] >= 11.5).to_numpy()
SEEN = DATA["y"].clip(9, 11.5).round(6)
LOWER, UPPER = np.where(LEFT, -np.inf, SEEN), np.where(RIGHT, np.inf, SEEN)
LAB = DATA.assign(
    y=DATA["y"].round(6),
    seen=SEEN,
    floor=9,
    code=RIGHT.astype(int) - LEFT,
    status=np.select([LEFT, RIGHT], ["left", "Right"], "none"),
    text=np.select([LEFT, RIGHT], ["< 9", ">=1.15e1"], SEEN.astype(str)),
    mixed=SEEN.astype(object).mask(LEFT, "≤9").mask(RIGHT, ">11.5"),
    low=SEEN.mask(LEFT),
    high=SEEN.mask(RIGHT, np.inf),
    nullable=SEEN.astype("Float64").mask(RIGHT),
)
SIDES = [
    "censored(y, left=9, right=11.5)",
    "censored(y, right=floor + 2.5, left=floor)",
    "censored(seen, status)",
    "censored(seen, status=code)",
    "censored(text)",
    "censored(mixed)",
    "interval(low, high)",
    "interval(high=1*nullable, low=sqrt(low^2))",
]


def design_of(side, data=LAB):
    return build_design(f"{side} ~ x + offset(day) + (1|g)", data)


def assert_bounds(bounds, lower, upper):
    np.testing.assert_allclose(np.c_[bounds.lower, bounds.upper], np.c_[lower, upper])


@pytest.mark.parametrize("side", SIDES)
def test_every_spelling_gives_the_same_bounds(side):
    design = design_of(side)
    assert_bounds(design.bounds, LOWER, UPPER)
    np.testing.assert_allclose(design.y, SEEN)
    assert design.bounds.counts == {"left": LEFT.sum(), "right": RIGHT.sum(), "interval": 0}


@pytest.mark.parametrize("side", SIDES)
def test_a_transform_moves_the_bounds_and_leaves_open_ends_open(side):
    design = design_of(f"log({side} + 1)/x")
    expected = np.log(SEEN + 1) / LAB["x"]
    assert_bounds(design.bounds, expected.mask(LEFT, -np.inf), expected.mask(RIGHT, np.inf))


@pytest.mark.parametrize("side", [*SIDES, "scale(censored(text))", "log(censored(y, left=9))"])
def test_bounds_follow_subsets_replays_updates_partitions_and_saving(side):
    design = design_of(side)
    lower, upper = design.bounds.lower, design.bounds.upper
    meta, arrays = design_to_state(design)
    back = design_from_state(json.loads(json.dumps(meta, allow_nan=False)), arrays)
    assert_bounds(back.bounds, lower, upper)
    assert_bounds(back.take([5, 2]).bounds, lower[[5, 2]], upper[[5, 2]])
    assert_bounds(back.spec.replay(LAB[LEFT], response=True).bounds, lower[LEFT], upper[LEFT])
    assert_bounds(build_design(update_formula(back.spec.formula, ". ~ 1"), back.frame).bounds, lower, upper)
    assert back.spec.replay(LAB[["x", "day", "g"]]).bounds is None

    plan, parts = read_plan(design.spec.formula, list(LAB)), [LAB[LEFT], LAB[:0], LAB[~LEFT]]
    while not (overview := FrameSummary.merge([FrameSummary.of(plan, part) for part in parts])).finished:
        plan = overview.taught(plan)
    spec = overview.spec(plan)
    summary = DesignSummary.merge([found for part in parts if (found := DesignSummary.of(spec, part))])
    assert summary.n_censored == design.bounds.counts
    assert_bounds(summary.checked(spec, 120).own_rows(LAB).bounds, lower, upper)


def test_an_interval_has_its_middle_as_stand_in_and_may_open_under_a_log():
    data = LAB.assign(low=np.floor(LAB["x"]) - 1, high=np.floor(LAB["x"]))
    design = design_of("interval(low, high)", data)
    np.testing.assert_allclose(design.y, data["high"] - 0.5)
    assert design.bounds.counts["interval"] == 120
    assert design_of("log(interval(low, high))", data).bounds.counts["left"] == (data["low"] == 0).sum()


@pytest.mark.parametrize("side", ["censored(v, left=0.1)", "censored(log(v), left=log(0.1))"])
def test_a_limit_stored_in_single_precision_is_still_the_limit(side):
    data = LAB.assign(v=(LAB["day"] / 10).clip(0.1).astype("float32"))
    assert design_of(side, data).bounds.counts["left"] == 24


def test_only_a_row_with_neither_end_is_missing():
    data = LAB.copy()
    data.loc[3, ["low", "high"]], data.loc[4, ["low", "high"]] = np.nan, [-np.inf, np.nan]
    with pytest.warns(mr.DataWarning, match="Dropped 2 of 120"):
        assert len(design_of("interval(low, high)", data).y) == 118
    with pytest.warns(mr.DataWarning, match=f"low: {LEFT.sum()}"):
        build_design("interval(low, high) ~ I(low > 10)", LAB)


@pytest.mark.parametrize(
    "side, cause",
    [
        ("interval(y, y - 1)", "row 0 has its lower end above"),
        ("interval(log(y - 10), y)", "row 1 has an undefined end"),
        ("censored(y, left=12, right=8)", "not below the right one, 8, in row 0"),
        ("censored(y, left=99)", "Every row"),
        ("censored(y, site)", "'north' in row 0 is unknown"),
        ("censored(y, flag)", "status (True|False) in row 0"),
        ("censored(site)", "'north' in row 0 is unknown"),
        ("-censored(text)", "not increasing.* row 0"),
        ("1/censored(text)", "not increasing"),
        ("(censored(text) - 10)^2", "not increasing"),
        ("-1/(censored(text) - 10)", "not increasing"),
        ("round(censored(text))", "not increasing"),
        ("log(censored(text) - 9)", f"undefined.* row {LEFT.argmax()}"),
        ("text", r"'< 9' in row \d+.*censored\(text\)"),
    ],
)
def test_impossible_censoring_names_its_cause(side, cause):
    with pytest.raises(mr.DataError, match=cause):
        design_of(side)


@pytest.mark.parametrize(
    "formula, options, cause",
    [
        ("y ~ censored(text)", {}, "only the response"),
        ("censored(censored(text)) ~ x", {}, "twice"),
        ("censored(y, 9) ~ x", {}, "left=0.5"),
        ("censored(seen, status) ~ x", {"weights": "seen"}, "uses the response"),
    ],
)
def test_misplaced_censoring_is_named(formula, options, cause):
    with pytest.raises(mr.FormulaError, match=cause):
        build_design(formula, LAB, **options)


def test_the_callers_own_function_of_that_name_is_not_censoring():
    design = build_design("interval(y) ~ x", LAB, context={"interval": lambda y: 2 * y})
    assert design.bounds is None
    np.testing.assert_allclose(design.y, 2 * LAB["y"])


@pytest.mark.parametrize("side", SIDES)
def test_common_limits_censor_every_new_row(side):
    y = np.linspace(7, 13, 120)
    bounds = design_of(f"log({side})").bounds.censor(np.log(y), np.random.default_rng(0))
    seen = np.log(y.clip(9, 11.5))
    assert_bounds(bounds, np.where(y <= 9, -np.inf, seen), np.where(y >= 11.5, np.inf, seen))


def test_limits_that_vary_censor_as_often_and_at_the_same_values_as_in_the_data():
    rng = np.random.default_rng(1)
    y, limit = rng.normal(size=20_000), rng.choice([-1, 0.5], 20_000, p=[0.7, 0.3])
    data = ResponseBounds(np.where(y < limit, -np.inf, y), np.maximum(y, limit))
    new = data.censor(rng.normal(size=20_000), rng)
    shares = [pd.Series(b.upper[~b.exact]).value_counts().sort_index() / 20_000 for b in (data, new)]
    pd.testing.assert_series_equal(*shares, atol=0.012)


@pytest.mark.parametrize("cuts", [np.array([-np.inf, -1, -0.5, 0.7, 2, np.inf]), np.arange(-9.0, 10)])
def test_classes_and_rounding_are_kept(cuts):
    rng = np.random.default_rng(2)
    y = rng.normal(size=(2, 2000))
    old, new = np.searchsorted(cuts, y)
    assert_bounds(ResponseBounds(cuts[old - 1], cuts[old]).censor(y[1], rng), cuts[new - 1], cuts[new])
