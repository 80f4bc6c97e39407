"""Predictions, residuals and forecasts of responses with a link, against brute force and R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mixedrobust as mr
from tests.fits import fitted
from tests.model.partitioned.cases import on_workers

R = json.loads(Path(__file__).with_name("link_references.json").read_text("utf-8"))
HERDS = "cbind(incidence, size - incidence) ~ factor(period) + (1|herd)"
CBPP, EPIL, WINE = map(mr.datasets.load, ("cbpp", "epil", "wine"))
N = np.linspace(-8, 8, 801)
NORMAL = stats.norm.pdf(N) / stats.norm.pdf(N).sum()


def herds():
    return fitted(HERDS, "cbpp", family="binomial")


def counts(family="poisson", **options):
    return fitted("y ~ trt + offset(lbase) + (1|subject)", "epil", family=family, **options)


def wine():
    return fitted("rating ~ temp + contact + (1|judge)", "wine", family="ordinal")


def crossed():
    return fitted("y ~ lbase + (1|subject) + (1|period)", "epil", family="poisson")


def sd(fit, factor):
    return np.sqrt(fit.varcorr()[factor].iloc[0, 0])


def link(fit, rows):
    return fit.predict(rows, population=True, type="link").to_numpy()


def test_a_new_level_gets_the_mean_over_its_own_factor():
    fit, new = crossed(), pd.DataFrame({"lbase": 0.0, "subject": [1, 99, 99], "period": [1, 1, 9]})
    spreads = np.array([0, sd(fit, "subject") ** 2, sd(fit, "subject") ** 2 + sd(fit, "period") ** 2])
    expected = np.exp(fit.predict(new, allow_new_levels=True, type="link") + spreads / 2)
    np.testing.assert_allclose(fit.predict(new, allow_new_levels=True), expected)
    assert fit.predict({"lbase": [0.0]}, population=True)[0] == pytest.approx(expected[2])


def test_a_prediction_needs_neither_the_trials_nor_the_dispersion():
    shares = fitted(
        "I(incidence/size) ~ factor(period) + (1|herd)", "cbpp", family="binomial", weights="size"
    )
    np.testing.assert_allclose(shares.predict(CBPP[["period", "herd"]]), herds().fitted(), rtol=1e-3)
    fit = counts("negative-binomial", dispersion="~ lage", zeros="~ V4")
    np.testing.assert_allclose(fit.predict(EPIL.drop(columns=["y", "lage"])), fit.fitted())
    with pytest.raises(mr.DataError, match="V4"):
        fit.predict(EPIL.drop(columns="V4"))


def test_the_chances_of_categories_are_averaged_over_the_judges():
    fit, new = wine(), WINE.iloc[[0, 7]].assign(contact=["no", None])
    eta = link(fit, new)[0] + sd(fit, "judge") * N
    expected = np.diff(special.expit(fit.thresholds.to_numpy()[:, None] - eta) @ NORMAL, prepend=0, append=1)
    chances = fit.probabilities(new, population=True)
    np.testing.assert_allclose(chances, [expected, [np.nan] * 5], rtol=1e-6)
    np.testing.assert_allclose(fit.probabilities() @ np.arange(1, 6), fit.fitted())
    with pytest.raises(mr.ModelError, match="ordinal"):
        herds().probabilities()


def test_a_mean_that_does_not_exist_is_refused_and_limits_remain():
    fit, new = counts(random=mr.StudentT(df=4)), EPIL.head(2).assign(subject=[1, 99])
    for ask in (
        lambda: fit.predict(population=True),
        lambda: fit.predict(new, allow_new_levels=True),
        lambda: fit.population_mean(new),
        lambda: fit.residuals("marginal"),
        lambda: fit.marginal_means("trt", scale="population"),
        lambda: fit.group_moments(1),
    ):
        with pytest.raises(mr.ModelError, match=r"does not exist.* subject"):
            ask()
    with pytest.warns(mr.DataWarning, match="1 of the 2 forecasts is infinite"):
        forecast = fit.forecast(new)
    assert np.isfinite(forecast).to_numpy().tolist() == [[True] * 4, [False, False, True, True]]


def test_a_group_of_zeros_that_may_all_be_extra_keeps_its_heavy_tail():
    assert not EPIL.loc[EPIL["subject"] == 58, "y"].any()
    fit = counts(random=mr.StudentT(df=4), zeros="~ 1")
    with pytest.warns(mr.DataWarning, match="infinite"):
        forecast = fit.forecast(EPIL.head(2).assign(subject=[1, 58]))
    assert np.isinf(forecast["mean"]).tolist() == [False, True]


def response_law(fit, eta):
    if fit.family.endswith("gamma"):
        return stats.gamma(fit.response.shape, scale=np.exp(eta) / fit.response.shape)
    return stats.poisson(np.exp(eta))


@pytest.mark.parametrize(
    "family, response", [("poisson", "y"), ("poisson", "I(100*y)"), ("gamma", "I(y + 0.5)")]
)
@pytest.mark.parametrize("seen", [0, 2])
def test_forecasts_are_those_of_brute_force(family, response, seen):
    """Ten copies of the data leave so little error in the estimates that it can be ignored."""
    data = pd.concat([EPIL.assign(subject=EPIL["subject"] + 100 * copy) for copy in range(10)])
    fit = mr.fit(f"{response} ~ offset(lbase) + (1|subject)", data, family=family)
    past, new = EPIL.head(seen).assign(subject=0), EPIL.iloc[[2, 100]].assign(subject=0)
    b = sd(fit, "subject") * np.linspace(-8, 8, 8001)
    weights = stats.norm.pdf(b, scale=sd(fit, "subject"))
    for y, eta in zip(past.eval(response.removeprefix("I")), link(fit, past), strict=True):
        law = response_law(fit, eta + b)
        weights *= law.pdf(y) if family == "gamma" else law.pmf(y)
    weights /= weights.sum()
    law = response_law(fit, link(fit, new)[:, None] + b)
    forecast, cov = fit.forecast(new, observed=past, level=0.9), fit.forecast_cov(new, observed=past)
    expected = np.cov(law.mean(), aweights=weights, ddof=0) + np.diag(law.var() @ weights)
    np.testing.assert_allclose(forecast["mean"], law.mean() @ weights, rtol=1e-3)
    np.testing.assert_allclose(cov, expected, rtol=0.015)
    np.testing.assert_allclose(forecast["std_error"] ** 2, np.diag(cov))
    for column, chance in (("lower", 0.05), ("upper", 0.95)):
        limits = forecast[[column]].to_numpy()
        assert np.all(law.cdf(limits) @ weights > chance - 0.003)
        assert np.all(law.cdf(limits - (family == "poisson")) @ weights < chance + 0.003)


def test_a_forecast_allows_for_the_error_of_the_estimates():
    """Without effects, the forecasts of two rows share only that error, which includes the thresholds'."""
    fit = fitted("rating ~ temp + contact", "wine", family="ordinal", inference="wald")
    new = WINE.iloc[[0, 0]]
    shared = fit.population_mean(new)["std_error"].iloc[0] ** 2
    assert fit.forecast_cov(new).iloc[0, 1] == pytest.approx(shared, rel=0.02)


def test_forecasts_on_crossed_factors_match_the_predictions():
    fit, new = crossed(), pd.DataFrame({"lbase": 0.0, "subject": [98, 99, 99], "period": [8, 9, 8]})
    np.testing.assert_allclose(fit.forecast(new)["mean"], fit.predict(new, population=True), rtol=1e-6)
    cov, mean = fit.forecast_cov(new).to_numpy(), fit.predict(new, population=True)[0]
    shared = mean**2 * np.expm1(np.array([sd(fit, "period"), sd(fit, "subject")]) ** 2)
    np.testing.assert_allclose(cov[2, :2] - cov[0, 1], shared, rtol=1e-4)


def test_a_forecast_of_events_needs_their_trials():
    fit, new = herds(), CBPP.head(3)
    bare = new.drop(columns="incidence")
    pd.testing.assert_frame_equal(fit.forecast(bare, trials="size"), fit.forecast(new))
    limits = fit.forecast(bare, trials=10)[["lower", "upper"]].to_numpy()
    assert np.isin(limits, np.arange(11) / 10).all()
    assert (fit.forecast(bare, trials=1000)["std_error"] < fit.forecast(new)["std_error"]).all()
    with pytest.raises(mr.DataError, match="trials="):
        fit.forecast(bare)
    with pytest.raises(mr.ModelError, match="trials"):
        fit.forecast(bare, trials=0)
    with pytest.raises(mr.ModelError, match="events out of trials"):
        counts().forecast(EPIL, trials=3)


@pytest.mark.parametrize(
    "fit",
    [lambda: herds().update(". ~ (1|herd)"), wine, lambda: counts("negative-binomial")],
    ids=["events", "ranks", "counts"],
)
def test_held_out_rows_are_covered(fit):
    held = fit().holdout()
    np.testing.assert_allclose(held.forecasts["observed"], fit().imputed()[held.forecasts.index])
    assert held.coverage > 0.85


def test_group_moments_are_those_of_simulation():
    mean, cov = herds().group_moments(1)
    rng, rows = np.random.default_rng(0), CBPP[CBPP["herd"] == 1]
    chances = special.expit(link(herds(), rows) + rng.normal(0, sd(herds(), "herd"), (400_000, 1)))
    shares = rng.binomial(rows["size"].to_numpy(), chances) / rows["size"].to_numpy()
    np.testing.assert_allclose(mean, shares.mean(0), rtol=0.01)
    np.testing.assert_allclose(cov, np.cov(shares.T), rtol=0.03)


def test_simulated_responses_have_the_form_of_the_data():
    events = herds().simulate(50, seed=0)
    assert (events.dtypes == "int64").all() and events.le(CBPP["size"], axis=0).all().all()
    assert events.max().max() > 1
    assert counts().simulate(seed=0)[0].dtype == "int64"
    words = WINE.assign(word=pd.Categorical.from_codes(WINE["rating"] - 1, list("vwxyz"), ordered=True))
    assert mr.fit("word ~ temp", words, family="ordinal").simulate(2)[1].dtype == words["word"].dtype
    assert set(mr.fit("contact ~ rating", WINE, family="binomial").simulate(seed=0)[0]) == {"no", "yes"}


def test_quantile_residuals_lie_uniformly_within_each_jump(tmp_path):
    fit = counts()
    law, residuals = stats.poisson(fit.fitted()), fit.residuals("quantile")
    places = (stats.norm.cdf(residuals) - law.cdf(EPIL["y"] - 1)) / law.pmf(EPIL["y"])
    assert stats.kstest(places, "uniform").pvalue > 0.01 and 0 < places.min() < places.max() < 1
    fit.save(tmp_path / "fit")
    assert mr.load(tmp_path / "fit").residuals("standardized").equals(residuals)


def test_quantile_residuals_keep_their_size_far_out():
    y = np.r_[np.tile([390, 410], 200), 100, 800]
    fit = mr.fit("y ~ 1", {"y": y}, family="poisson")
    law = stats.poisson(y.mean())
    expected = stats.norm.ppf(law.cdf(100)), stats.norm.isf(law.sf(799))
    np.testing.assert_allclose(fit.residuals("quantile").iloc[-2:], expected, atol=0.1)


def test_quantile_residuals_are_exact_in_a_lower_tail():
    y = np.r_[np.random.default_rng(0).gamma(0.8, size=2000), 1e-40]
    fit = mr.fit("y ~ 1", {"y": y}, family="gamma")
    expected = stats.norm.ppf(response_law(fit, fit.fixef().iloc[0]).cdf(y))
    np.testing.assert_allclose(fit.residuals("quantile"), expected, atol=1e-6)


def test_quantile_residuals_of_continuous_fits():
    heavy = fitted("distance ~ age + (1|Subject)", "orthodont", errors="row-t")
    expected = stats.norm.ppf(stats.t.cdf(heavy.residuals("pearson"), heavy.errors.df))
    np.testing.assert_allclose(heavy.residuals("quantile"), expected, atol=1e-6)
    fit = fitted("censored(distance, left=22) ~ age + (1|Subject)", "orthodont")
    y, residuals = mr.datasets.load("orthodont")["distance"], fit.residuals("quantile")
    limits = (np.maximum(y, 22) - fit.fitted()) / fit.sigma
    np.testing.assert_allclose(residuals[y > 22], limits[y > 22], atol=1e-8)
    places = (stats.norm.cdf(residuals) / stats.norm.cdf(limits))[y <= 22]
    assert stats.kstest(places, "uniform").pvalue > 0.01 and places.max() < 1


@pytest.mark.parametrize(
    "name, formula, data, options, tolerance",
    [
        ("binary", "outcome ~ month + (1|ID)", "toenail", {"family": "binomial"}, 1e-3),
        ("probit", "outcome ~ month + (1|ID)", "toenail", {"family": "binomial", "link": "probit"}, 1e-3),
        # There the mean count is that of a refit without covariates, and here that of the data.
        ("poisson", "y ~ lbase + trt + (1|subject)", "epil", {"family": "poisson"}, 0.015),
        (
            "negative_binomial",
            "y ~ lbase + trt + (1|subject)",
            "epil",
            {"family": "negative-binomial"},
            0.015,
        ),
    ],
)
def test_latent_shares_are_those_of_insight(name, formula, data, options, tolerance):
    fit = fitted(formula, data, **options)
    np.testing.assert_allclose([*fit.r2(), fit.icc()], R[f"{name}_shares"], atol=tolerance)


def test_a_dask_frame_gives_the_same_values():
    frames = pytest.importorskip("dask.dataframe")
    lazy, fit = frames.from_pandas(WINE, npartitions=3), wine()
    with on_workers():
        parted = mr.fit(fit.formula, lazy, family="ordinal")
    for ask in (
        lambda f: f.predict(population=True),
        lambda f: f.residuals("quantile"),
        lambda f: f.probabilities(),
    ):
        np.testing.assert_allclose(ask(parted).compute(), ask(fit), atol=1e-3)
    np.testing.assert_allclose(fit.probabilities(lazy).compute(), fit.probabilities())
    np.testing.assert_allclose(parted.forecast(WINE.head(3)), fit.forecast(WINE.head(3)), atol=1e-3)
    assert parted.simulate(2, seed=0).compute().isin(range(1, 6)).all().all()
