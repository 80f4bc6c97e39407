"""A holdout is a refit and a forecast that a user could make step by step."""

import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from tests.fits import SLEEP, fitted

SLEEPERS = mr.datasets.load("sleepstudy")


def assert_by_steps(formula, data, held, last, **options):
    found = mr.fit(formula, data, **options).holdout(last, level=0.8)
    expected = mr.fit(formula, data[~held], **options).forecast(data[held], level=0.8)
    y = data.loc[held, formula.split()[0]]
    pd.testing.assert_frame_equal(found.forecasts.drop(columns="observed"), expected, rtol=1e-5)
    np.testing.assert_array_equal(found.forecasts["observed"], y)
    assert found.mse == pytest.approx(((y - expected["mean"]) ** 2).mean(), rel=1e-5)
    assert found.coverage == y.between(expected["lower"], expected["upper"]).mean()
    return found


def test_the_last_rows_are_by_time_and_short_groups_stay_whole():
    data = SLEEPERS.query("Subject != 308 or Days < 2").sample(frac=1, random_state=0)
    found = assert_by_steps(SLEEP, data, data["Days"] >= 8, 2, errors="t", correlation=mr.AR(1, "Days"))
    assert repr(found).startswith("Holdout of the last 2 rows in 17 of 18 levels of Subject (normal/t)")


def test_the_last_rows_are_by_order_without_a_time():
    data = SLEEPERS[::-1]
    assert_by_steps(SLEEP, data, data["Days"] == 0, 1, correlation=mr.AR(1))


def test_a_dropped_row_keeps_its_turn():
    data = SLEEPERS.assign(Reaction=SLEEPERS["Reaction"].mask(SLEEPERS["Days"] == 8))
    with pytest.warns(mr.DataWarning):
        by_order, by_time = (mr.fit(SLEEP, data, correlation=mr.AR(1, time)) for time in (None, "Days"))
    pd.testing.assert_frame_equal(by_order.holdout().forecasts, by_time.holdout().forecasts)


def test_several_factors_give_up_rows_of_the_finest_and_may_lose_a_level():
    assert_by_steps("Reaction ~ 1 + (1|Days) + (1|Subject)", SLEEPERS, SLEEPERS["Days"] == 9, 1, reml=True)


@pytest.mark.parametrize(
    ("last", "message"),
    [(0, "whole number"), (1.5, "whole number"), (10, "Lower last"), (8, "Without the last 8 rows")],
)
def test_impossible_holdouts_are_refused(last, message):
    with pytest.raises(mr.MixedRobustError, match=message):
        fitted().holdout(last)
