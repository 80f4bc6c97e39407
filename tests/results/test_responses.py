"""What users see of binary, count and other responses: summaries, notes, comparisons and plots."""

from functools import cache

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import mixedrobust as mr

matplotlib.use("agg")

HERDS = "cbind(incidence, size - incidence) ~ factor(period) + (1|herd)"
SEIZURES, WINES = "y ~ lbase + trt + lage + V4 + (1|subject)", "rating ~ temp + contact + (1|judge)"
DATA = {HERDS: "cbpp", SEIZURES: "epil", WINES: "wine"}


@cache
def fitted(formula, family, **options):
    return mr.fit(formula, mr.datasets.load(DATA[formula]), family=family, inference="wald", **options)


def words(summary):
    return " ".join(str(summary).split())


def test_the_summary_names_the_event_and_gives_odds_ratios():
    data = mr.datasets.load("wine")
    fit = mr.fit("temp ~ response + (1|judge)", data, family="binomial")
    text, (ratio, low, high) = (
        words(fit.summary()),
        np.exp(fit.tidy().iloc[1][["estimate", "conf_low", "conf_high"]]),
    )
    assert all(part in text for part in ("Event: temp = 'warm'", "Link: logit", "for a given judge"))
    assert f"Odds ratios: Estimate 2.5% 97.5% response {ratio:.3f} {low:.3f} {high:.3f}" in text
    assert "Odds ratios" in fit.summary().as_html() and "Odds ratios" in fit.summary().as_latex()
    assert "ratios" not in words(fit.update(link="probit").summary())


@pytest.mark.parametrize(
    ("formula", "family", "options", "parts"),
    [
        (WINES, "ordinal", {}, ["1 < 2 < 3 < 4 < 5", "threshold(1|2) -1.623", "of a higher category"]),
        (SEIZURES, "negative-binomial", {}, ["μ + μ² / size", "size 7.4", "Rate ratios"]),
        (SEIZURES, "poisson", {"zeros": "~ 1"}, ["Extra zeros: ~ 1", "zeros(Intercept) -3."]),
    ],
)
def test_the_summary_has_the_laws_own_parameters(formula, family, options, parts):
    text = words(fitted(formula, family, **options).summary())
    assert [part for part in parts if part not in text] == []


@pytest.mark.parametrize("noise", [0, 0.8])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_too_much_spread_is_noted_only_if_it_is_there(family, noise):
    rng, groups = np.random.default_rng(0), np.repeat(range(30), 6)
    eta = rng.normal(size=30)[groups] + noise * rng.normal(size=180)
    y = rng.poisson(3 * np.exp(eta)) if family == "poisson" else rng.binomial(12, 1 / (1 + np.exp(-eta)))
    side, cure = ("y", "negative-binomial") if family == "poisson" else ("cbind(y, 12 - y)", "beta-binomial")
    notes = mr.fit(f"{side} ~ 1 + (1|g)", {"y": y, "g": groups}, family=family).notes
    assert [f'family="{cure}"' in note for note in notes] == [True] * (noise > 0)


@pytest.mark.parametrize(
    ("side", "family"),
    [("I(y > 4)", "binomial"), ("y", "poisson"), ("period", "ordinal"), ("age", None), ("log(y + 1)", None)],
)
def test_whole_numbers_that_are_fitted_as_continuous_are_noted(side, family):
    fit = mr.fit(f"{side} ~ trt + (1|V4)", mr.datasets.load("epil"))
    notes = [note for note in fit.notes if "fitted as continuous" in note]
    assert [f'"{family}"' in note for note in notes] == [True] * (family is not None)


@pytest.mark.parametrize(
    ("formula", "small", "large", "options", "df"),
    [
        (HERDS, "binomial", "beta-binomial", {}, 1),
        (SEIZURES, "poisson", "negative-binomial", {}, 1),
        (SEIZURES, "poisson", "poisson", {"zeros": "~ 1"}, 1),
        (SEIZURES, "poisson", "negative-binomial", {"zeros": "~ 1"}, 2),
        (SEIZURES, "poisson", "negative-binomial", {"dispersion": "~ trt"}, 2),
    ],
)
def test_more_spread_is_tested_on_its_boundary(formula, small, large, options, df):
    test = mr.compare(fitted(formula, small), fitted(formula, large, **options)).iloc[1]
    fewer = stats.chi2.sf(test["lrt"], df - 1) if df > 1 else 0
    assert test["df"] == df
    assert test["p_value"] == pytest.approx((stats.chi2.sf(test["lrt"], df) + fewer) / 2, rel=1e-6, abs=0)


def test_what_is_not_nested_gets_no_test():
    zeros = fitted(SEIZURES, "poisson", zeros="~ 1")
    pairs = [
        (fitted(HERDS, "binomial", link="probit"), fitted(HERDS, "beta-binomial")),
        (zeros, fitted(SEIZURES, "negative-binomial", dispersion="~ trt")),
        (zeros.update(zeros="~ trt"), zeros.update(zeros="~ lage + V4")),
        (fitted(HERDS, "binomial"), mr.fit("incidence ~ period", mr.datasets.load("cbpp"), family="poisson")),
        (fitted(WINES, "ordinal"), fitted(WINES, "poisson")),
    ]
    assert all(mr.compare(*pair)["lrt"].isna().all() for pair in pairs)
    trend = mr.compare(fitted(SEIZURES, "poisson"), zeros.update(zeros="~ lage"))
    assert np.isnan(trend["p_value"].iloc[1]) and "trend in extra zeros" in trend.attrs["notes"][0]


def test_thresholds_stand_for_an_intercept_in_nesting():
    data = mr.datasets.load("wine")
    small = mr.fit("rating ~ I(temp == 'cold') + (1|judge)", data, family="ordinal")
    test = mr.compare(small, fitted(WINES, "ordinal")).iloc[1]
    assert test["p_value"] == pytest.approx(stats.chi2.sf(test["lrt"], 1))


def test_thresholds_give_no_intercept_to_later_fits_of_their_formula():
    data = mr.datasets.load("sleepstudy").assign(grade=lambda rows: rows["Reaction"] // 150)
    formula = "grade ~ 0 + Days + (1|Subject)"
    mr.fit(formula, data, family="ordinal")
    assert mr.fit(formula, data).fixef().index.tolist() == ["Days"]


def test_other_data_and_other_measures_are_refused():
    herds = mr.datasets.load("cbpp")
    doubled = herds.assign(incidence=2 * herds["incidence"], size=2 * herds["size"])
    with pytest.raises(mr.ModelError, match="trials"):
        mr.compare(fitted(HERDS, "binomial"), mr.fit(HERDS, doubled, family="binomial"))
    with pytest.raises(mr.ModelError, match="density"):
        mr.compare(fitted(WINES, "poisson"), fitted(WINES, "gaussian"))
    with pytest.raises(mr.ModelError, match="density"):
        mr.select(WINES, mr.datasets.load("wine"), families=["normal/normal", "normal/poisson"])


def test_select_ranks_gamma_beside_normal_errors():
    table = mr.select(WINES, mr.datasets.load("wine"), families=["normal/gamma", "normal/normal"]).table
    alone = mr.compare(fitted(WINES, "gamma"), fitted(WINES, "gaussian"))
    np.testing.assert_allclose(table.loc[alone.index, "bic"], alone["bic"])


@pytest.mark.parametrize(
    ("formula", "options", "names"),
    [
        ("y ~ trt", {"family": "poisson"}, ["negative-binomial", "poisson"]),
        ("y ~ trt", {"family": "nbinom2", "zeros": "~ 1"}, ["negative-binomial", "poisson"]),
        ("y ~ trt", {"family": "nbinom2", "dispersion": "~ trt"}, ["negative-binomial"]),
        ("I(y > 4) ~ trt", {"family": "binomial", "link": "probit"}, ["binomial(probit)"]),
        ("I(y > 4) ~ trt", {"families": ["normal/binomial(cloglog)"]}, ["binomial(cloglog)"]),
    ],
)
def test_select_adds_the_relative_where_the_data_allow(formula, options, names):
    data = mr.datasets.load("epil")
    selection = mr.select(formula, data, **options)
    assert list(selection.table.index) == [f"normal/{name}" for name in names]
    others = {name: options[name] for name in ("zeros", "dispersion") if name in options}
    assert selection.best.loglik == pytest.approx(
        mr.fit(formula, data, family=selection.best.family, **others).loglik
    )
    assert f"Best: normal/{names[0]}," in words(selection)


def test_select_crosses_named_effects_with_both_laws():
    data = mr.datasets.load("cbpp")
    table = mr.select(HERDS, data, family="binomial", families=["normal", "t/binomial"]).table
    assert set(table.index) == {"normal/binomial", "normal/beta-binomial", "t/binomial"}
    with pytest.raises(mr.ModelError, match="Leave family out"):
        mr.select(HERDS, data, family="binomial", families=["t/poisson"])


@pytest.fixture
def _closed():
    yield
    pyplot.close("all")


@pytest.mark.usefixtures("_closed")
def test_the_frequencies_are_those_of_the_data_and_of_the_law():
    data = mr.datasets.load("wine")
    panel = mr.fit("rating ~ 1", data, family="poisson").plot(simulations=99).axes[2]
    assert [tick.get_text() for tick in panel.get_xticklabels()] == ["0", "1", "2", "3", "4", "5+"]
    assert panel.lines[0].get_ydata().tolist() == np.bincount(data["rating"]).tolist()
    expected = [segment[0, 1] for segment in panel.collections[0].get_segments()]
    np.testing.assert_allclose(
        expected[:5], 72 * stats.poisson.pmf(range(5), data["rating"].mean()), atol=1.2
    )


@pytest.mark.usefixtures("_closed")
def test_calibration_has_the_share_of_each_cell():
    data = mr.datasets.load("wine").eval("bitter = rating > 2")
    panel = mr.fit("bitter ~ temp", data, family="binomial").plot(simulations=99).axes[2]
    chances, shares = panel.lines[-1].get_xydata().T
    np.testing.assert_allclose(shares, data.groupby("temp")["bitter"].mean())
    np.testing.assert_allclose(chances, shares, atol=0.03)


@pytest.mark.usefixtures("_closed")
def test_trajectories_do_not_draw_a_mean_that_does_not_exist():
    fit = fitted(SEIZURES, "poisson", random=mr.StudentT(df=4))
    labels = fit.plot("trajectories").axes[0].get_legend_handles_labels()[1]
    assert "Fitted at zero effects" in labels and "Fitted mean" not in labels
    with pytest.raises(mr.ModelError, match="continuous"):
        fit.plot("weights")


def test_a_noisy_group_of_counts_is_singled_out():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(range(20), 4)})
    data["y"] = rng.poisson(10 * np.exp(0.5 * rng.normal(size=20)[data["g"]]))
    data.loc[data["g"] == 7, "y"] = [0, 25, 2, 20]
    fit = mr.fit("y ~ 1 + (1|g)", data, family="poisson")
    table = fit.diagnostics()
    assert table["loglik"].sum() == pytest.approx(fit.loglik)
    assert table["p_value"][7] == 0.005 and 0.35 < table["p_value"].drop(7).mean() < 0.65
