"""Every result follows the units of the response, of the covariates and of time."""

from functools import cache

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import mixedrobust as mr

DATA = mr.datasets.load("sleepstudy").eval("load = sin(Subject + 3*Days)").eval("time = Days")
TEETH = mr.datasets.load("orthodont")
MODELS = {
    "continuous": ("+ (0 + Days|Subject)", {"correlation": mr.ContinuousAR("time"), "dispersion": "~ load"}),
    "damped": ("", {"correlation": mr.DampedExponential("time", "Subject"), "reml": True}),
    "toeplitz": ("", {"correlation": mr.Toeplitz("time", "Subject"), "errors": "t"}),
}
units = st.floats(-40, 40).map(lambda power: 10.0**power)


@cache
def rescaled(name, y=1.0, days=1.0, load=1.0, time=1.0):
    data = DATA[["Reaction", "Days", "load", "time"]] * [y, days, load, time]
    random, options = MODELS[name]
    return mr.fit(f"Reaction ~ Days + load {random}", data.assign(Subject=DATA["Subject"]), **options)


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=5, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
@given(units, units, units, units)
def test_every_covariate_and_time_may_be_rescaled(name, y, days, load, time):
    first, second = rescaled(name), rescaled(name, y, days, load, time)
    columns = ["estimate", "std_error", "conf_low", "conf_high"]
    factors = y / np.array([[1], [days], [load]])
    np.testing.assert_allclose(second.tidy()[columns] / factors, first.tidy()[columns], rtol=2e-3)
    np.testing.assert_allclose(second.tidy()["df"], first.tidy()["df"], rtol=2e-3)
    np.testing.assert_allclose(second.error_cov() / y**2, first.error_cov(), rtol=2e-3)


@pytest.mark.parametrize("unit", [1 / 400, 1 / 24, 86_400])
def test_phi_its_error_and_its_limits_follow_the_unit_of_time(unit):
    first, second = rescaled("continuous"), rescaled("continuous", time=unit)
    old, new = (fit.tidy("all").loc["phi[1]"] for fit in (first, second))
    places = ["estimate", "conf_low", "conf_high"]
    np.testing.assert_allclose(np.log(new[places]) * unit, np.log(old[places]), rtol=1e-3)
    assert new["std_error"] / new["estimate"] * unit == pytest.approx(
        old["std_error"] / old["estimate"], rel=1e-3
    )
    old, new = (fit.confint("profile", terms=["phi[1]"]).to_numpy() for fit in (first, second))
    np.testing.assert_allclose(np.log(new) * unit, np.log(old), rtol=2e-3)


@pytest.mark.parametrize("unit", [1, 12, 360])
@pytest.mark.parametrize("structure", [mr.ContinuousAR("time"), mr.AR(1, "time")], ids=repr)
def test_a_correlation_that_has_died_away_is_zero_and_can_revive(structure, unit):
    data = TEETH.assign(time=TEETH["age"] * unit)
    fit = mr.fit("distance ~ age*Sex + (age|Subject)", data, correlation=structure)
    assert fit.correlation.phi == [0]
    low, high = fit.confint("profile", terms=["phi[1]"]).iloc[0]
    assert (low, high**unit) == pytest.approx((0, 0.508), abs=2e-3)
    model, rng = fit._fit.model, np.random.default_rng(0)
    serial = np.cumsum(rng.normal(size=(27, 4)), axis=1).ravel() + rng.normal(size=108) / 9
    other = model.with_response(serial, rng)
    assert other.estimate(fit._fit.parameters).loglik == pytest.approx(other.estimate().loglik, abs=1e-4)
    assert other.estimate().parameters.correlation != fit._fit.parameters.correlation


@pytest.mark.parametrize(
    ("y", "days", "named"),
    [
        (1e160, 1, "response Reaction"),
        (1e-160, 1, "response Reaction"),
        (1, 1e160, "Days is"),
        (1, 1e-160, "Days is"),
        (1e100, 1e-100, "effect of Days"),
    ],
)
def test_units_whose_squares_cannot_be_stored_are_refused(y, days, named):
    with pytest.raises(mr.DataError, match=named):
        rescaled("continuous", y, days)


def test_weekly_dates_give_the_seventh_root_of_phi_by_week(tmp_path):
    weekly, daily = (
        mr.fit(
            "distance ~ age + (1|Subject)",
            TEETH.assign(time=TEETH["age"] / 2 * days),
            correlation=mr.AR(1, "time"),
        )
        for days in (1, 7)
    )
    daily.save(tmp_path / "daily.fit")
    for method in ("wald", "profile"):
        old, new = (
            fit.confint(method, terms=["phi[1]"]) for fit in (weekly, mr.load(tmp_path / "daily.fit"))
        )
        np.testing.assert_allclose(new**7, old, atol=1e-3)
