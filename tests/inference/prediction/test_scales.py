"""Marginal means and slopes of responses with a link, against emmeans and against their definitions."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import mixedrobust as mr
from tests.fits import fitted

R = json.loads(Path(__file__).with_name("link_references.json").read_text("utf-8"))
COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]


def herds(**options):
    formula = "cbind(incidence, size - incidence) ~ factor(period) + (1|herd)"
    return fitted(formula, "cbpp", family="binomial", inference="wald", **options)


def seizures():
    return fitted("y ~ trt*lage + offset(lbase) + (1|subject)", "epil", family="poisson", inference="wald")


def zeros():
    return fitted("y ~ trt + lbase", "epil", family="poisson", zeros="~ trt + lage", inference="wald")


def ranks(random=""):
    return fitted(f"rating ~ temp + contact{random}", "wine", family="ordinal", inference="wald")


TABLES = {
    "probabilities": lambda: herds().marginal_means("period", scale="response"),
    "odds_ratios": lambda: herds().marginal_means("period", pairwise=True, scale="response"),
    "probit_differences": lambda: herds(link="probit").marginal_means(
        "period", pairwise=True, adjust="none", scale="response"
    ),
    "rates": lambda: seizures().marginal_means("trt", scale="response"),
    "rate_ratios": lambda: seizures().marginal_means("trt", pairwise=True, scale="response"),
    "rate_slopes": lambda: seizures().marginal_slopes("lage", "trt", scale="response"),
    "without_zeros": lambda: zeros().marginal_means("trt", scale="response"),
    "latent": lambda: ranks().marginal_means("temp"),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_are_those_of_emmeans(name):
    np.testing.assert_allclose(TABLES[name]()[COLUMNS], R[name], rtol=4e-3, atol=1e-4)


def test_mean_ranks_are_those_of_emmeans():
    table = ranks().marginal_means(["temp", "contact"], scale="response")
    np.testing.assert_allclose(table[COLUMNS[:2]], np.array(R["ranks"])[:, :2], rtol=1e-3)


def test_the_population_has_the_extra_zeros():
    table = zeros().marginal_means("trt", scale="population")
    np.testing.assert_allclose(table[COLUMNS[:2]].T, list(R["with_zeros"].values()), rtol=2e-3)


def test_zeros_that_cannot_be_estimated_leave_no_population_mean():
    data = mr.datasets.load("epil").query("trt == 'placebo' or V4 == 0")
    with pytest.warns(mr.DataWarning):
        fit = mr.fit("y ~ trt", data, family="poisson", zeros="~ trt*V4")
    assert fit.marginal_means("trt", scale="population")["estimate"].isna().tolist() == [False, True]


def test_ratios_are_labelled_and_keep_the_tests_of_the_link():
    ratios, link = (herds().marginal_means("period", versus=1, scale=scale) for scale in ("response", "link"))
    assert ratios.index.tolist() == ["2 / 1", "3 / 1", "4 / 1"]
    np.testing.assert_allclose(ratios[["statistic", "p_value"]], link[["statistic", "p_value"]])
    assert herds().marginal_means("period", versus=1, scale="population").index[0] == "2 - 1"


@pytest.mark.parametrize(
    "scale, words",
    [("link", "logit scale"), ("response", "random effects are zero"), ("population", "averaged over")],
)
def test_the_table_and_the_plot_name_their_scale(scale, words):
    table = herds().marginal_means("period", scale=scale)
    assert words in " ".join(table.attrs["notes"])
    (panel,) = herds().plot("marginal_means", by="period", scale=scale).axes
    np.testing.assert_allclose(panel.lines[0].get_ydata(), table["estimate"])
    assert {"link": "logit", "response": "zero effects", "population": "population"}[
        scale
    ] in panel.get_ylabel()


def test_ratios_are_drawn_about_one():
    (panel,) = herds().plot("marginal_means", by="period", versus=1, scale="response").axes
    assert (panel.get_yscale(), panel.get_ylabel(), panel.lines[-1].get_ydata()[0]) == (
        "log",
        "Odds ratio",
        1,
    )


def test_the_error_of_a_population_mean_includes_that_of_the_sd():
    fit = herds(link="probit")
    expected = fit.derive(
        lambda p: {"mean": special.ndtr(p["Intercept"] / np.hypot(1, p["sd(Intercept|herd)"]))}
    )
    for table in (fit.population_mean({"period": [1]}), fit.marginal_means("period", scale="population")):
        np.testing.assert_allclose(table[COLUMNS[:2]].iloc[0], expected[COLUMNS[:2]].iloc[0], rtol=1e-4)
        assert table["p_value"].isna().all()


def test_limits_stay_within_the_ranks():
    table = ranks(" + (1|judge)").population_mean(
        {"temp": ["cold", "warm"], "contact": ["no", "yes"]}, level=1 - 1e-12
    )
    assert (table["conf_low"] > 1).all() and (table["conf_high"] < 5).all()


def test_population_slopes_follow_the_random_slopes_and_the_zeros():
    fit = fitted(
        "y ~ trt + period + (period|subject)", "epil", family="poisson", zeros="~ period", inference="wald"
    )
    new = pd.DataFrame({"trt": "placebo", "period": [2.499, 2.5, 2.501]})
    below, here, above = fit.predict(new, population=True)
    assert fit.marginal_means("trt", scale="population")["estimate"].iloc[0] == pytest.approx(here)
    slopes = fit.marginal_slopes("period", "trt", scale="population")
    assert slopes["estimate"].iloc[0] == pytest.approx((above - below) / 0.002, rel=1e-4)


def test_a_continuous_response_has_one_scale():
    fit = fitted("distance ~ Sex + (1|Subject)", "orthodont")
    for scale in ("response", "population"):
        pd.testing.assert_frame_equal(fit.marginal_means("Sex", scale=scale), fit.marginal_means("Sex"))
    with pytest.raises(mr.ModelError, match="scale"):
        fit.marginal_means("Sex", scale="odds")
