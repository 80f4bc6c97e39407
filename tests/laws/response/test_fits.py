"""Fits of the laws with a link: against R, under other spellings, at their boundaries, and on hard data."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import mixedrobust as mr
from mixedrobust.differences import derivatives

R = json.loads(Path(__file__).with_name("references.json").read_text("utf-8"))
CBPP, EPIL, WINE, SLEEP = map(mr.datasets.load, ("cbpp", "epil", "wine", "sleepstudy"))
COWS, RATINGS = "cbind(incidence, size - incidence) ~ factor(period)", "rating ~ temp + contact + (1|judge)"
HERDS, FITS = f"{COWS} + (1|herd)", "y ~ lbase + trt + (1|subject)"
CASES = {
    **{link: (HERDS, CBPP, {"family": "binomial", "link": link}) for link in ("logit", "probit", "cloglog")},
    "poisson": (f"{FITS} + offset(lage)", EPIL, {"family": "poisson"}),
    "ordinal": (RATINGS, WINE, {"family": "ordinal"}),
    "ordinal_probit": (RATINGS, WINE, {"family": "ordinal(probit)"}),
    "negative_binomial": (
        "y ~ lbase + trt",
        EPIL,
        {"family": "nbinom2", "dispersion": "~ trt", "zeros": "~ lbase"},
    ),
    "beta_binomial": (COWS, CBPP, {"family": "beta-binomial"}),
    "binomial_zeros": (COWS, CBPP, {"family": "binomial", "zeros": "~ 1"}),
    "gamma": ("Reaction ~ Days", SLEEP, {"family": sm.families.Gamma(sm.families.links.Log())}),
    "beta": ("I(Reaction / 500) ~ Days", SLEEP, {"family": "beta", "link": "probit"}),
}


def groups(count=30, size=6, sd=1.0):
    """A seeded generator, a frame with g and x, and a linear predictor."""
    rng, g = np.random.default_rng(0), np.arange(count).repeat(size)
    data = pd.DataFrame({"g": g, "x": rng.normal(size=len(g))})
    return rng, data, sd * rng.normal(size=count)[g] + 0.5 * data["x"].to_numpy()


@pytest.mark.parametrize("name", CASES)
def test_a_fit_is_that_of_r(name, tmp_path):
    (formula, data, options), theirs = CASES[name], R[name]
    mr.fit(formula, data, inference="wald", **options).save(tmp_path / "fit")
    fit = mr.load(tmp_path / "fit")
    assert fit.converged and fit.loglik == pytest.approx(theirs["loglik"], abs=1e-3)
    np.testing.assert_allclose(fit.fixef(), theirs["fixef"], atol=2e-3)
    np.testing.assert_allclose(fit.tidy()["std_error"], theirs["std_error"], rtol=0.01)
    others = fit.tidy("all")["estimate"].iloc[-len(theirs["other"]) :]
    np.testing.assert_allclose(others, theirs["other"], rtol=5e-3, atol=2e-3)
    assert fit.update().loglik == pytest.approx(fit.loglik, abs=1e-5)


def test_every_spelling_of_events_gives_one_fit():
    fit = mr.fit(HERDS, CBPP, family="binomial")
    rounded = CBPP.assign(share=(CBPP["incidence"] / CBPP["size"]).round(3))
    assert fit.update("share ~ .", rounded, weights="size").loglik == pytest.approx(fit.loglik)
    cows = CBPP.loc[CBPP.index.repeat(CBPP["size"])]
    ill = (cows.groupby(level=0).cumcount() < cows["incidence"]).to_numpy()
    labels = np.where(ill, "ill", "Well")
    for column, sign in [
        (ill, 1),
        (1.0 * ill, 1),
        (labels, -1),
        (pd.Categorical(labels, ["Well", "ill"]), 1),
    ]:
        np.testing.assert_allclose(
            fit.update("y ~ .", cows.assign(y=column)).fixef(), sign * fit.fixef(), atol=1e-3
        )


@pytest.mark.parametrize(
    "family, name",
    [
        ("Bernoulli", "normal/binomial"),
        (sm.families.Binomial(sm.families.links.CLogLog()), "normal/binomial(cloglog)"),
        ("skew-normal/binomial(probit)", "skew-normal/binomial(probit)"),
        (sm.families.Gaussian(), "normal/normal"),
        ("t/normal", "t/normal"),
    ],
)
def test_a_family_has_many_names(family, name):
    fit = mr.fit("I(y > 4) ~ trt + (1|subject)", EPIL, family=family)
    assert fit.family == fit.update(family=fit.family).family == name


def test_the_alpha_of_statsmodels_fixes_the_size():
    theirs = sm.families.NegativeBinomial(alpha=0.5)
    fit = mr.fit("y ~ lbase", EPIL, family=theirs)
    assert fit.response == mr.NegativeBinomial(size=2) and fit.n_params == 2
    assert fit.loglik == pytest.approx(sm.GLM(EPIL["y"], sm.add_constant(EPIL["lbase"]), theirs).fit().llf)


def test_thresholds_take_the_place_of_the_intercept():
    fit = mr.fit(RATINGS, WINE, family="ordinal")
    dated = WINE.assign(year=2000 + (WINE["temp"] == "warm"), one=1)
    with pytest.warns(mr.DataWarning, match="one"):
        other = mr.fit("rating ~ 0 + one + year + contact + (1|judge)", dated, family="ordinal")
    np.testing.assert_allclose(other.tidy(), fit.tidy(), rtol=2e-3)
    np.testing.assert_allclose(other.thresholds - 2000 * other.fixef()["year"], fit.thresholds, atol=2e-3)
    np.testing.assert_allclose(other.predict(dated), fit.fitted(), atol=1e-3)
    np.testing.assert_allclose(other.anova()["statistic"].dropna(), fit.anova()["statistic"], rtol=2e-3)


def test_a_table_of_two_rows_has_woolfs_standard_error():
    table = {"arm": [0, 1], "ill": [10, 20], "well": [40, 30]}
    row = mr.fit("cbind(ill, well) ~ arm", table, family="binomial").tidy().loc["arm"]
    error = np.sqrt(1 / 10 + 1 / 20 + 1 / 40 + 1 / 30)
    assert row["estimate"] == pytest.approx(np.log(8 / 3), abs=1e-3)
    assert row["conf_high"] - row["estimate"] == pytest.approx(1.96 * error, rel=0.02)


def test_two_categories_are_a_binary_response():
    ordinal, binary = (
        mr.fit("I(rating > 3) ~ temp + (1|judge)", WINE, family=f) for f in ("ordinal", "binomial")
    )
    assert ordinal.loglik == pytest.approx(binary.loglik, abs=1e-5)
    assert ordinal.thresholds.iloc[0] == pytest.approx(-binary.fixef()["Intercept"], abs=2e-3)


def test_spread_and_zeros_that_are_not_there_rest_on_their_boundaries():
    rng, data, eta = groups(sd=0.4)
    data["y"] = rng.binomial(6, special.expit(eta))
    poisson = mr.fit("y ~ x + (1|g)", data, family="poisson")
    wider = poisson.update(family="negative-binomial", zeros="~ 1")
    assert wider.converged and wider.loglik == pytest.approx(poisson.loglik, abs=1e-4)
    assert np.isinf(wider.response.size)
    assert "size is infinite" in str(wider.notes) and "no extra zeros" in str(wider.notes)
    np.testing.assert_allclose(
        *(f.with_inference("wald").tidy()["std_error"] for f in (wider, poisson)), rtol=0.01
    )


def test_a_size_that_is_infinite_in_some_rows_leaves_the_other_errors_alone():
    rng, data, eta = groups(sd=0)
    data["f"] = np.resize(list("abc"), len(data))
    counts = rng.binomial(8, special.expit(eta - 1))
    data["y"] = np.where(data["f"] == "b", rng.poisson(rng.gamma(3, 0.7 * np.exp(eta))), counts)
    fit = mr.fit("y ~ x", data, family="negative-binomial", dispersion="~ f", inference="wald")
    assert "all but infinite" in str(fit.notes)
    np.testing.assert_allclose(
        fit.tidy()["std_error"], fit.update(family="poisson", dispersion=None).tidy()["std_error"], rtol=0.2
    )


@pytest.mark.parametrize("log_mean", [10, 20])
def test_huge_counts_show_their_effects_exactly(log_mean):
    rng, data, eta = groups()
    fit = mr.fit("y ~ x + (1|g)", data.assign(y=rng.poisson(np.exp(log_mean + eta))), family="poisson")
    assert fit.converged
    assert fit.varcorr()["g"].iloc[0, 0] == pytest.approx(np.var(eta - 0.5 * data["x"]), rel=5e-3)


def test_a_gamma_response_may_span_many_orders_of_magnitude():
    rng, data, eta = groups()
    fit = mr.fit("y ~ x + (1|g)", data.assign(y=1e-30 * rng.gamma(0.1, np.exp(eta))), family="gamma")
    assert fit.converged and fit.response.shape == pytest.approx(0.1, abs=0.03)  # three standard errors


def test_effects_that_run_to_infinity_are_named():
    _, data, eta = groups(40, 4, sd=10)
    with pytest.warns(mr.ConvergenceWarning, match="runs to infinity"):
        assert not mr.fit("y ~ x + (1|g)", data.assign(y=data["x"] > eta), family="binomial").converged


@pytest.mark.parametrize(
    "formula, family",
    [
        ("y ~ x + (1|g)", "binomial(cloglog)"),
        ("y ~ x + (x|g)", "negative-binomial"),
        ("y ~ x + (1|g)", "ordinal"),
    ],
)
def test_the_information_from_one_pass_is_that_of_differences(formula, family):
    rng, data, eta = groups(40, sd=8 if "binomial(" in family else 0.7)
    counts = rng.poisson(
        rng.gamma(2, np.exp(np.minimum(eta + rng.normal(0, 0.4, 40)[data["g"]] * data["x"], 5)))
    )
    y = {"ordinal": np.minimum(counts, 4), "negative-binomial": counts}.get(family, counts > 1)
    fit = mr.fit(formula, data.assign(y=y), family=family)._fit
    free = np.ix_(*[fit.likelihood.estimated] * 2)
    differenced = -derivatives(lambda theta: fit.likelihood(theta)[1], fit.theta, 1e-4)[free]
    np.testing.assert_allclose(
        fit.likelihood.information(fit.theta)[free], differenced, atol=2e-3 * differenced.max()
    )


@pytest.mark.parametrize(
    "formula, options, cause",
    [
        ("I(y - 1) ~ trt", {"family": "poisson"}, "0 or more"),
        ("I(y / 2) ~ trt", {"family": "poisson"}, "offset"),
        ("y ~ trt", {"family": "gamma"}, "above zero"),
        ("I(y / 102) ~ trt", {"family": "beta"}, "strictly"),
        ("y ~ trt", {"family": "binomial"}, "cbind"),
        ("I(y / 200) ~ trt", {"family": "binomial"}, "trials as weights"),
        ("I(y / 200) ~ trt", {"family": "binomial", "weights": "base"}, "no whole number"),
        ("I(y > 3) ~ trt", {"family": "binomial", "weights": "half"}, "weights are its trials"),
        ("cbind(y, 5 - y) ~ trt", {"family": "binomial"}, "negative"),
        ("cbind(y, y) ~ trt", {"family": "binomial"}, "no trials"),
        ("cbind(y / 2, base) ~ trt", {"family": "binomial"}, "whole number"),
        ("cbind(y, base, age) ~ trt", {"family": "binomial"}, "two columns"),
        ("cbind(y, base) ~ trt", {"family": "binomial", "weights": "age"}, "already"),
        ("cbind(y, base) ~ trt", {"family": "poisson"}, "one response"),
        ("factor(period) ~ trt", {"family": "binomial"}, "two labels"),
        ("trt ~ age", {"family": "ordinal"}, "no order"),
        ("lbase ~ trt", {"family": "ordinal"}, "whole numbers"),
        ("trt ~ 1 + (1|subject)", {"family": "binomial"}, "constant within"),
        ("I(y > 3) ~ trt", {"family": "beta-binomial"}, "single trial"),
        ("I(y > 3) ~ trt", {"family": "binomial", "zeros": "~ 1"}, "single trial"),
        ("I(y > 3) ~ trt + (1|subject:period)", {"family": "binomial"}, "single trial"),
        ("y ~ trt + (1|subject:period)", {"family": "negative-binomial"}, "one row"),
        ("y ~ trt", {"family": "poisson", "zeros": "~ y"}, "uses the response"),
        ("y ~ trt", {"family": "poisson", "zeros": "~ (1|subject)"}, "zeros formula"),
        (FITS, {"zeros": "~ 1"}, "zeros is for counts"),
        (FITS, {"family": "poisson", "weights": "age"}, "offset"),
        (FITS, {"family": "poisson", "dispersion": "~ trt"}, "none of its own"),
        (FITS, {"family": "poisson", "errors": "t"}, "errors="),
        (FITS, {"family": "poisson", "reml": True}, "REML"),
        (FITS, {"family": "poisson", "link": "sqrt"}, "sqrt"),
        (FITS, {"family": "binomial(probit)", "link": "logit"}, "one link"),
        (FITS, {"family": sm.families.Gamma()}, "inverse"),
        (FITS, {"family": mr.Poisson}, "brackets"),
        (FITS, {"family": "quasipoisson"}, "negative-binomial"),
        (FITS, {"family": "t/poisson", "random": "slash"}, "disagree"),
        ("censored(y, right=50) ~ trt", {"family": "poisson"}, "censored"),
    ],
)
def test_what_a_law_cannot_take_is_refused_by_name(formula, options, cause):
    with pytest.raises(mr.MixedRobustError, match=cause):
        mr.fit(formula, EPIL.assign(half=0.5), **options)
