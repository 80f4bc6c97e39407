"""Responses that are mostly censored, tied, or known only to extreme intervals."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import mixedrobust as mr


def patients(seed, count=60):
    """Five visits each, in a random-intercept model. The raters have no effect."""
    rng = np.random.default_rng(seed)
    patient, visit = np.divmod(np.arange(5 * count), 5)
    y = 0.3 * visit + rng.normal(0, 1.2, count)[patient] + rng.normal(size=5 * count)
    return pd.DataFrame({"patient": patient, "visit": visit, "rater": (patient + visit) % 7, "y": y})


@pytest.mark.parametrize("share", [0.8, 0.9, 0.98])
def test_a_regression_reaches_the_maximum_of_a_direct_search(share):
    data = patients(0, 120)
    limit, y = round(data["y"].quantile(share), 2), data["y"].to_numpy()

    def cost(theta):
        law = stats.norm(theta[0] + theta[1] * data["visit"], np.exp(theta[2]))
        return -np.where(y > limit, law.logpdf(y), law.logcdf(limit)).sum()

    fit = mr.fit(f"censored(y, left={limit}) ~ visit", data)
    assert fit.loglik == pytest.approx(-optimize.minimize(cost, [0, 0.3, 0.5]).fun, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_no_converged_fit_ends_below_one_that_is_nested_in_it(seed):
    data, rng = patients(seed), np.random.default_rng(seed)
    side = rng.choice(["left", "right"])
    share = rng.uniform(0.75, 0.96)
    limit = data["y"].quantile(share if side == "left" else 1 - share)
    fixed = f"censored(y, {side}={limit:.3f}) ~ visit"
    plain, intercepts = mr.fit(fixed, data), mr.fit(f"{fixed} + (1|patient)", data)
    pairs = [
        (plain, plain.update(errors="row-t"), 1e-3),
        (plain, intercepts, 1e-3),
        (intercepts, intercepts.update(errors="row-t"), 1e-3),
        (intercepts, mr.fit(f"{fixed} + (visit|patient)", data), 0.1),
        (intercepts, mr.fit(f"{fixed} + (1|patient) + (1|rater)", data), 0.3),
    ]
    for small, large, error in pairs:
        assert large.converged and large.loglik > small.loglik - error, large.formula


def test_a_response_that_is_mostly_one_value_keeps_its_maximum():
    data = patients(1).assign(y=lambda rows: rows["y"].where(rows["y"] > 2.5, 0))
    normal, fit = (
        mr.fit("y ~ visit + (1|patient)", data, errors=e) for e in ("normal", mr.StudentT(60, "row"))
    )
    assert fit.converged and fit.sigma == pytest.approx(normal.sigma, rel=0.1)


@pytest.mark.parametrize("terms", ["", " + (1|patient)", " + (1|patient) + (1|rater)"])
def test_one_wild_value_among_censored_ones(terms):
    data = patients(2)
    wild, formula = data.assign(y=data["y"].mask(data.index == 3, 1e9)), f"censored(y, left=0) ~ visit{terms}"
    assert mr.fit(formula, wild).converged
    clean, robust = (mr.fit(formula, rows, errors="row-t") for rows in (data, wild))
    assert robust.converged and robust.fixef()["visit"] == pytest.approx(clean.fixef()["visit"], abs=0.05)


@pytest.mark.parametrize("width", [1e-11, 1e-8, 1e-5, 1e-3])
def test_a_narrow_interval_has_its_width_times_the_density(width):
    data = patients(0).assign(low=lambda rows: rows["y"] - width / 2, high=lambda rows: rows["y"] + width / 2)
    exact, fit = (mr.fit(f"{side} ~ visit + (1|patient)", data) for side in ("y", "interval(low, high)"))
    assert fit.loglik == pytest.approx(exact.loglik + np.log(data["high"] - data["low"]).sum(), abs=1e-4)
    np.testing.assert_allclose(fit.fixef(), exact.fixef(), atol=1e-4)


def test_ends_that_differ_by_rounding_are_exact_in_either_order():
    data = patients(0).assign(again=lambda rows: rows["y"] * 2.54 / 2.54)
    fit = mr.fit("interval(y, again) ~ visit + (1|patient)", data)
    assert sum(fit.n_censored.values()) == 0
    assert fit.loglik == pytest.approx(mr.fit("y ~ visit + (1|patient)", data).loglik)


@pytest.mark.parametrize("end", [1e4, 1e9, 1e300])
@pytest.mark.parametrize("errors", ["normal", "row-t"])
def test_a_far_end_acts_as_an_open_one(end, errors):
    data = patients(3).assign(low=lambda rows: rows["y"].clip(upper=1))
    fits = [
        mr.fit(
            "interval(low, high) ~ visit + (1|patient)",
            data.assign(high=data["y"].mask(data["y"] > 1, e)),
            errors=errors,
        )
        for e in (np.inf, end)
    ]
    assert fits[1].loglik == pytest.approx(fits[0].loglik, abs=1e-3)
