"""Categories and time zones keep their order and type in new rows, saved fits and partitions."""

import datetime

import dask.dataframe as dd
import dateutil.tz
import numpy as np
import pandas as pd
import polars as pl
import pytest

import mixedrobust as mr
from mixedrobust.formula import build_design, design_from_state, design_to_state
from tests.formula.cases import DATA

STAGES = ["early", "middle", "late"]
STAGED = DATA.assign(stage=pd.cut(DATA["day"], 3, labels=STAGES))


def saved(design):
    return design_from_state(*design_to_state(design))


@pytest.mark.parametrize("new", [STAGES, pd.Categorical(STAGES), pd.Categorical(STAGES, ordered=True)])
@pytest.mark.parametrize(
    "data, expected",
    [
        (STAGED, [0, 1, 1]),
        (pl.DataFrame(STAGED.to_dict("list")).cast({"stage": pl.Enum(STAGES)}), [0, 1, 1]),
        (STAGED.astype({"stage": str}), [0, 1, 0]),
    ],
)
def test_new_rows_are_compared_in_the_fits_order(data, expected, new):
    design = build_design("y ~ I(stage >= 'middle')", data)
    for spec in (design.spec, saved(design).spec):
        assert spec.replay({"stage": new}).X[:, 1].tolist() == expected


def test_the_callers_code_sees_the_fits_categories():
    spec = build_design("y ~ I(stage.cat.codes)", STAGED, context={}).spec
    assert spec.replay({"stage": ["late", "early"]}).X[:, 1].tolist() == [2, 0]


def test_an_unseen_label_has_no_place_in_the_order_but_can_differ():
    new = {"stage": ["final", "late"]}
    assert build_design("y ~ I(stage == 'late')", STAGED).spec.replay(new).X[:, 1].tolist() == [0, 1]
    with pytest.raises(mr.DataError, match="'final', which the fit never saw"):
        build_design("y ~ I(stage > 'early')", STAGED).spec.replay(new)


ZONES = [
    datetime.timezone(datetime.timedelta(hours=5.5), "IST"),
    datetime.timezone(datetime.timedelta(hours=9), "CET"),
    datetime.timezone(datetime.timedelta(hours=-4)),
    dateutil.tz.tzoffset(None, 3600),
    pytest.param(
        dateutil.tz.gettz("America/Chicago"),
        marks=pytest.mark.skipif(pd.__version__ < "3", reason="older pandas may not read dateutil's zones"),
    ),
    "America/New_York",
    "UTC",
]


@pytest.mark.parametrize("zone", ZONES, ids=str)
@pytest.mark.parametrize("dtype", [None, object, "category"])
def test_times_keep_their_zone_when_saved(zone, dtype):
    times = pd.to_datetime(DATA["day"] * 40 + 19_000, unit="D").dt.tz_localize(zone)
    data = DATA.assign(t=times.astype(dtype or times.dtype))
    design = build_design("y ~ (1|t)", data)
    back = saved(design)
    assert list(map(str, back.factors[0].levels)) == list(map(str, design.factors[0].levels))
    np.testing.assert_array_equal(back.spec.replay(data).factors[0].codes, DATA["day"])


def test_new_times_are_read_in_the_fits_zone():
    data = DATA.assign(t=pd.to_datetime(DATA["day"], unit="h").dt.tz_localize("Asia/Tokyo"))
    design = build_design("y ~ I(t > '1970-01-01 04:30')", data)
    np.testing.assert_array_equal(
        saved(design).spec.replay({"t": data["t"].dt.tz_convert("UTC")}).X, design.X
    )
    with pytest.raises(mr.DataError, match="without a zone"):
        design.spec.replay({"t": data["t"].dt.tz_localize(None)})


def partitions(parts):
    return dd.from_map(lambda number: parts[number], range(len(parts)))


@pytest.mark.parametrize(
    "term", ["stage", "factor(stage)", "I(stage >= 'middle')", "x:stage", "factor(stage, labels=3:1)"]
)
def test_partitions_with_some_categories_each_agree_on_their_order(term, tmp_path):
    parts = [STAGED[STAGED["day"].isin(days)] for days in ([9], [8], [0], [1], [5, 7], [2, 3, 4, 6])]
    frame = partitions([part.assign(stage=part["stage"].cat.remove_unused_categories()) for part in parts])
    formula = f"y ~ {term} + (1|g)"
    fit, expected = mr.fit(formula, frame), mr.fit(formula, STAGED)
    pd.testing.assert_series_equal(fit.fixef(), expected.fixef(), rtol=1e-6)
    np.testing.assert_allclose(fit.fitted().compute().sort_index(), expected.fitted(), rtol=1e-6)
    fit.save(tmp_path / "fit")
    found = mr.load(tmp_path / "fit").predict(STAGED.astype({"stage": str}))
    np.testing.assert_allclose(found, expected.fitted(), rtol=1e-6)


def test_partitions_whose_orders_clash_are_refused():
    other = STAGED[60:].assign(stage=lambda d: d["stage"].cat.reorder_categories(STAGES[::-1]))
    with pytest.raises(mr.DataError, match=r"stage.*contradict"):
        mr.fit("y ~ stage + (1|g)", partitions([STAGED[:60], other]))


def test_numbered_categories_that_differ_between_partitions_stay_a_factor():
    rows = DATA.sort_values("day", ignore_index=True)
    frames = [data.astype({"day": "category"}) for data in (dd.from_pandas(rows, npartitions=4), rows)]
    pd.testing.assert_series_equal(*(mr.fit("y ~ day + (1|g)", f).fixef() for f in frames), rtol=1e-6)
