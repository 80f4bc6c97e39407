"""Likelihoods that rise for ever are named once, with advice that works."""

import re

import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr


def tied():
    rng = np.random.default_rng(0)
    y = np.where(rng.random(200) < 0.7, 3, np.round(rng.normal(3, 2, 200)))
    return pd.DataFrame({"y": y, "x": rng.normal(size=200)})


def crossover():
    """Twelve fixed effects can fit one of five groups exactly."""
    rng, rows = np.random.default_rng(0), np.arange(60)
    return pd.DataFrame(
        {"y": rng.standard_t(1, 5)[rows // 12] * rng.normal(size=60), "cell": rows % 12, "g": rows // 12}
    )


@pytest.mark.parametrize(
    "formula, data, errors",
    [
        ("y ~ x", tied(), "row-t"),
        ("y ~ x", tied(), "row-contaminated"),
        ("y ~ factor(cell) + (1|g)", crossover(), "t"),
    ],
)
def test_a_collapse_is_said_once_and_its_advice_works(formula, data, errors):
    with pytest.warns(mr.ConvergenceWarning, match="no maximum") as caught:
        fit = mr.fit(formula, data, errors=errors)
    assert len(caught) == len(fit.notes) == str(fit.summary()).count("maximum:") == 1
    assert fit.tidy()[["std_error", "statistic", "p_value"]].isna().all(axis=None)
    assert " nan" not in str(fit.summary())
    with pytest.raises(mr.ModelError, match="no maximum"):
        fit.forecast(data.head())
    df = float(re.search(r"StudentT\(df=(\d+)", fit.notes[0])[1])
    cured = fit.update(errors=mr.StudentT(df=df, per=fit.errors.per))
    assert cured.converged
    assert mr.compare(cured, fit)["delta_aic"].fillna(-1).tolist() == [0, -1]


def test_a_rounded_response_has_a_maximum():
    assert mr.fit("interval(y - 0.5, y + 0.5) ~ x", tied(), errors="row-t").converged


def test_gross_outliers_are_no_collapse():
    data = tied().assign(y=np.random.default_rng(1).normal(size=200) * np.where(np.arange(200) < 10, 1e5, 1))
    assert mr.fit("y ~ x", data, errors="row-contaminated").sigma > 0.5


@pytest.mark.parametrize("term, named", [("factor(age)", "Intercept"), ("age + I(age == 8)", "age == 8")])
def test_rows_that_are_all_censored_on_one_side_are_named(term, named):
    data = mr.datasets.load("orthodont")
    data["limit"] = np.where(data["age"] == 8, 40, 20)
    formula = "censored(distance, left=limit) ~ {} + (1|Subject)"
    with pytest.raises(mr.DataError, match=f"no maximum: .*{named}.* 27 rows .*on the left"):
        mr.fit(formula.format(term), data)
    assert mr.fit(formula.format("age"), data).converged


def test_a_level_that_is_censored_on_both_sides_has_an_estimate():
    data = mr.datasets.load("orthodont")
    data["status"] = np.where(data["age"] == 8, np.where(data["distance"] > 22, 1, -1), 0)
    assert mr.fit("censored(distance, status) ~ factor(age) + (1|Subject)", data).converged


def doses():
    rng, dose = np.random.default_rng(4), np.repeat([0, 1, 2, 3], 15)
    return pd.DataFrame({"dose": dose, "g": np.arange(60) % 10, "y": 5 - 0.8 * dose + rng.normal(size=60)})


@pytest.mark.parametrize(
    "terms, limit, runs_to", [("", 3.6, "zero"), (" + (1|g)", 3.6, "zero"), ("", -1, "infinity")]
)
def test_a_wholly_censored_level_of_the_dispersion_is_named(terms, limit, runs_to):
    data = doses().assign(status=lambda rows: -1 * (rows["dose"] == 3))
    data.loc[data["dose"] == 3, "y"] = limit
    with pytest.raises(mr.DataError, match=rf"no maximum: .*3.* sigma to {runs_to}"):
        mr.fit(f"censored(y, status) ~ dose{terms}", data, dispersion="~ factor(dose)")


def test_intervals_that_can_all_be_hit_have_no_maximum():
    data = doses().assign(low=lambda rows: 2 * rows["dose"] + rows["y"] % 0.5)
    with pytest.raises(mr.DataError, match="no maximum: sigma can run to zero"):
        mr.fit("interval(low, low + 1) ~ dose", data)


@pytest.mark.parametrize("errors", ["normal", "row-t"])
def test_a_level_of_the_dispersion_that_is_fitted_exactly_has_no_maximum(errors):
    data = doses().assign(alone=lambda rows: rows.index == 0)
    with pytest.warns(mr.ConvergenceWarning, match="no maximum.*level of the dispersion"):
        fit = mr.fit("y ~ dose + alone", data, dispersion="~ alone", errors=errors)
    assert "no maximum" in str(fit.summary())


def test_a_level_whose_sigma_is_zero_beside_a_random_effect_gets_a_note():
    data = mr.datasets.load("orthodont").assign(alone=lambda rows: rows.index == 0)
    fit = mr.fit("distance ~ age + alone + (1|Subject)", data, dispersion="~ alone")
    assert fit.converged and "sigma is all but zero" in fit.notes[0]
