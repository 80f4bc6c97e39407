"""Tables as people bring them: dtypes, gaps, aliased columns, other libraries."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mixedrobust.errors import DataWarning
from mixedrobust.formula import ROW_ORDER, as_frame, build_design
from mixedrobust.formula.design.partitions import DesignSummary, FrameSummary
from mixedrobust.formula.design.plan import read_plan
from mixedrobust.triangles import triangle
from tests.formula.cases import DATA, assert_same_rows

pytestmark = pytest.mark.filterwarnings("error::mixedrobust.errors.DataWarning")
FORMULA = "y ~ poly(x, 2) + a*flag + C(day) + (x|g)"
PLAIN = build_design(FORMULA, DATA)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.set_axis(np.arange(120) % 7),
        lambda d: d.assign(g="é " + d["g"].astype(str)),
        lambda d: d.assign(g=d["g"] + 2**60),
        lambda d: d.assign(g=pd.to_datetime(d["g"], unit="D")),
        lambda d: d.assign(g=pd.Categorical(d["g"], range(400)), a=pd.Categorical(d["a"], list("opqr"))),
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.assign(x=d["x"].map(Decimal), note=np.nan),
    ],
)
def test_storage_does_not_change_the_design(change):
    data = change(DATA)
    before = data.copy()
    design = build_design(FORMULA, data)
    assert design.x_names == PLAIN.x_names
    np.testing.assert_allclose(design.X, PLAIN.X)
    np.testing.assert_array_equal(design.factors[0].codes, PLAIN.factors[0].codes)
    assert design.factors[0].levels.tolist() == data["g"].unique().tolist()
    pd.testing.assert_frame_equal(data, before)
    pd.testing.assert_frame_equal(design.frame, data[design.frame.columns])


def test_other_libraries_and_long_ids_with_gaps():
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    columns = DATA.assign(g=DATA["g"] + 2**60).to_dict("list")
    columns["g"][0] = None
    polars = pl.DataFrame(columns).cast({"a": pl.Categorical})
    for data in (columns, polars, polars.lazy(), pa.table(columns)):
        with pytest.warns(DataWarning, match="1 of 120"):
            design = build_design("y ~ a + (1|g)", data)
        assert design.x_names == ("Intercept", "a[T.q]", "a[T.r]")
        assert design.factors[0].levels.tolist() == [2**60 + g for g in range(300, 312)]
        assert list(as_frame(data, ["x"])) == ["x"]


def test_later_changes_to_the_data_do_not_reach_the_design():
    x = DATA["x"].to_numpy(copy=True)
    design = build_design("x ~ (1|g)", pd.DataFrame({"x": x, "g": DATA["g"]}, copy=False))
    x[:] = 0
    np.testing.assert_array_equal(design.y, DATA["x"])
    np.testing.assert_array_equal(design.frame["x"], DATA["x"])


def test_gaps_drop_rows_by_position_once_and_before_anything_is_learnt():
    data = DATA.astype({"g": float, "a": object}).set_axis(np.arange(120) % 7)
    for row, column in ((0, "y"), (20, "x"), (40, "g"), (40, "y")):
        data.iloc[row, data.columns.get_loc(column)] = np.nan
    data.iloc[0, data.columns.get_loc("a")] = "only here"
    with pytest.warns(DataWarning, match="3 of 120") as caught:
        design = build_design(FORMULA, data)
    assert len(caught) == 1
    assert_same_rows(design, build_design(FORMULA, DATA.drop([0, 20, 40])))
    np.testing.assert_array_equal(design.positions, np.setdiff1d(np.arange(120), [0, 20, 40]))


def test_row_order_leaves_a_gap_for_a_dropped_row():
    data = DATA.sort_values(["day", "g"]).astype({"g": float})
    data.loc[[3, 14], "y"], data.loc[29, "g"] = np.nan, np.nan
    with pytest.warns(DataWarning):
        design = build_design("y ~ (1|g)", data, time=ROW_ORDER)
    np.testing.assert_array_equal(design.time, data.dropna()["day"])
    np.testing.assert_array_equal(design.spec.replay(DATA[5:8], errors=True).time, [0, 1, 2])


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.floats(-12, 12), st.sampled_from([0, 2010, -1e6, 1.7e9]))
def test_aliasing_ignores_units_and_origin(exponent, origin):
    data = DATA.assign(t=(DATA["day"] + origin) * 10**exponent)
    assert build_design("y ~ t*a + (t|g)", data).X.shape[1] == 6
    for first, second in (("t", "day"), ("day", "t")):
        with pytest.warns(DataWarning, match=f": {second} "):
            assert build_design(f"y ~ {first} + {second} + x + (1|g)", data).x_names[1:] == (first, "x")


def test_powers_of_calendar_years_stay_and_rounded_copies_go():
    data = DATA.assign(t=DATA["day"] + 2010, copy=(DATA["x"] / 3).round(9))
    assert build_design("y ~ t + I(t^2) + I(t^3) + (1|g)", data).X.shape[1] == 4
    with pytest.warns(DataWarning, match="copy"):
        build_design("y ~ x + copy + (1|g)", data)


def test_aliased_columns_of_z_and_d_are_dropped():
    with pytest.warns(DataWarning, match="hours") as caught:
        design = build_design(
            "y ~ (day + hours||g)", DATA.assign(hours=DATA["day"] * 24), dispersion="~day+hours"
        )
    assert len(caught) == 2
    assert design.factors[0].columns == design.d_names == ("Intercept", "day")
    assert (design.factors[0].blocks, design.D.shape) == ((1, 1), (120, 2))


def test_partitions_give_the_spec_of_the_whole():
    data, formula = DATA.assign(twice=2 * DATA["x"]).sort_values("a"), "y ~ a + x + twice + (x|site:g)"
    plan = read_plan(formula, list(data))
    parts = [part for _, part in data.groupby("a")]
    spec = FrameSummary.merge([FrameSummary.of(plan, part) for part in parts]).spec(plan)
    summary = DesignSummary.merge([DesignSummary.of(spec, part) for part in parts])
    with pytest.warns(DataWarning, match="twice"):
        spec, whole = summary.checked(spec, len(data)), build_design(formula, data)
    assert_same_rows(spec.replay(data, response=True), whole)


def test_triangle_of_many_rows_matches_the_cross_product():
    matrix = np.random.default_rng(0).normal(size=(7000, 70))
    upper = triangle(matrix[:, :3], matrix[:, 3:])
    np.testing.assert_allclose(upper.T @ upper, matrix.T @ matrix, atol=1e-9)
