"""Responses with a link. Coverage is measured in benchmarks/studies/response_intervals.py."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mixedrobust as mr
from tests.fits import fitted

R = json.loads(Path(__file__).with_name("links.json").read_text())
HERDS = "cbind(incidence, size - incidence) ~ factor(period) + (1|herd)"
JUDGES = "rating ~ temp + contact + (1|judge)"
LIMITS, SD = ["conf_low", "conf_high"], "sd(Intercept|g)"


def balanced(groups=12, rows=4, seed=0):
    """Rows with a latent value `eta`, whose `arm` varies between the groups and whose `x` within them."""
    rng = np.random.default_rng(seed)
    g, item = np.divmod(np.arange(groups * rows), rows)
    data = pd.DataFrame({"g": g, "item": item, "arm": g % 2, "x": np.linspace(-1, 1, rows)[item]})
    return data.assign(eta=0.5 * data["arm"] + rng.normal(0, 0.7, groups)[g]), rng


def test_huge_counts_get_the_t_test_of_the_groups_logs():
    data, rng = balanced()
    data["y"] = rng.poisson(np.exp(data["eta"] + 9))
    logs = np.log(data.groupby("g")["y"].mean())
    exact = stats.ttest_ind(logs[1::2], logs[::2])
    table = mr.fit("y ~ arm + x + (1|g)", data, family="poisson").tidy("all")
    assert table.at["arm", "df"] == pytest.approx(10, rel=0.01)
    np.testing.assert_allclose(table.loc["arm", LIMITS], exact.confidence_interval(), atol=0.01)
    assert table.at["x", "df"] == len(data) - 3


@pytest.mark.parametrize("terms", ["arm + x + (1|g)", "arm + x + (1|g) + (1|item)"])
def test_a_sharp_gamma_law_gets_the_df_and_errors_of_reml_on_the_logs(terms):
    data, rng = balanced(rows=8)
    data["y"] = np.exp(
        0.02 * (data["eta"] + rng.normal(size=8)[data["item"]] + rng.normal(0, 0.5, len(data)))
    )
    table = mr.fit(f"y ~ {terms}", data, family="gamma").tidy().iloc[1:]
    reml = mr.fit(f"log(y) ~ {terms}", data, reml=True).tidy().iloc[1:]
    np.testing.assert_allclose(table["df"], reml["df"], rtol=0.12)
    assert (table["std_error"] / reml["std_error"]).between(0.97, 1.08).all()


def test_thresholds_cost_the_df_of_an_intercept():
    data, rng = balanced(rows=10)
    data["y"] = rng.binomial(1, special.expit(2 * data["eta"]))
    binary, ordinal = (mr.fit("y ~ arm + x + (1|g)", data, family=name) for name in ("binomial", "ordinal"))
    assert binary.tidy().at["arm", "df"] == pytest.approx(10, abs=0.3)
    np.testing.assert_allclose(ordinal.tidy().loc["arm"], binary.tidy().loc["arm"], rtol=5e-3)
    for method in ("cluster", "satterthwaite"):
        ours, theirs = (fit.with_inference(method).tidy() for fit in (ordinal, binary))
        np.testing.assert_allclose(ours, theirs.iloc[1:], rtol=5e-3, atol=1e-3)


def test_without_a_random_term_only_a_dispersion_costs_df():
    assert fitted("Reaction ~ Days", family="gamma").tidy()["df"].tolist() == pytest.approx([178, 178], abs=1)
    fit = fitted("y ~ lbase + trt + V4", "epil", family="poisson")
    assert np.isinf(fit.tidy()["df"]).all() and np.isinf(fit.anova()["den_df"]).all()
    assert fit.test("V4 = 0").distribution == "chi-squared"


def test_an_sd_of_zero_has_an_upper_limit_near_the_profiles():
    data, rng = balanced(16, 10, seed=1)
    data["y"] = rng.binomial(1, 0.5, len(data))
    fit = mr.fit("y ~ arm + (1|g)", data, family="binomial")
    row, profile = fit.tidy("all").loc[SD], fit.confint("profile", terms=[SD]).iloc[0, 1]
    assert row["estimate"] == row["conf_low"] == 0
    assert profile < row["conf_high"] < 2 * profile
    assert (fit.tidy()["df"] == len(data) - 2).all()


def test_many_groups_are_spared_the_working_model_and_lose_nothing():
    data, rng = balanced(800, 2)
    fit = mr.fit("y ~ arm + (1|g)", data.assign(y=rng.poisson(np.exp(data["eta"] + 1))), family="poisson")
    assert (fit.tidy()["df"] == 798).all()
    assert fit.with_inference("satterthwaite").tidy().at["arm", "df"] > 500


def test_ratios_keep_the_tests_and_the_other_parameters():
    fit = fitted(HERDS, "cbpp", family="binomial")
    logs, ratios = fit.tidy("all", level=0.9), fit.tidy("all", level=0.9, exponentiate=True)
    np.testing.assert_allclose(ratios[["estimate", *LIMITS]][:4], np.exp(logs[["estimate", *LIMITS]][:4]))
    pd.testing.assert_frame_equal(
        ratios[["statistic", "df", "p_value"]], logs[["statistic", "df", "p_value"]]
    )
    pd.testing.assert_series_equal(ratios.iloc[4], logs.iloc[4])
    derived = fit.derive(lambda p: {"odds": np.exp(p["Intercept"])})
    assert ratios["std_error"].iloc[0] == pytest.approx(derived["std_error"].iloc[0])


def test_what_makes_no_sense_is_refused_by_name():
    fit = fitted(HERDS, "cbpp", family="binomial")
    assert (fit.update(link="cloglog").tidy(exponentiate=True)["estimate"] > 0).all()
    for call, words in [
        (lambda: fit.update(link="probit").tidy(exponentiate=True), "probit"),
        (lambda: fitted().tidy(exponentiate=True), "identity"),
        (lambda: fit.with_inference("kenward-roger"), "Kenward-Roger"),
        (fit.skewness_test, "not binomial"),
    ]:
        with pytest.raises(mr.ModelError, match=words):
            call()


def test_binomial_tests_and_profiles_are_those_of_glmer():
    fit = fitted(HERDS, "cbpp", family="binomial")
    assert 3 * fit.with_inference("wald").anova()["statistic"].item() == pytest.approx(
        R["herds"]["period"], rel=2e-3
    )
    np.testing.assert_allclose(fit.confint("profile"), R["herds"]["profile"], atol=2e-3)


def test_ordinal_tests_errors_and_profiles_are_those_of_clmm():
    table = fitted("rating ~ temp * contact + (1|judge)", "wine", family="ordinal", inference="wald").anova()
    np.testing.assert_allclose(table["statistic"], np.square(R["judges"]["z"]), rtol=3e-3, atol=1e-3)
    assert len(table.attrs["notes"]) == 1
    errors = fitted(JUDGES, "wine", family="ordinal", inference="wald").tidy("all")["std_error"]
    np.testing.assert_allclose(errors.drop("sd(Intercept|judge)"), R["judges"]["std_error"], rtol=2e-3)
    plain = fitted("rating ~ temp + contact", "wine", family="ordinal")
    limits = plain.confint("profile", terms=list(plain.fixef().index))
    np.testing.assert_allclose(limits, R["judges"]["profile"], atol=2e-3)


def test_the_coefficients_of_zeros_and_dispersion_have_the_errors_of_glmmtmb():
    options = {"family": "negative-binomial", "zeros": "~ lbase", "dispersion": "~ trt", "inference": "wald"}
    table = fitted("y ~ lbase + trt", "epil", **options).tidy("all").drop("size")
    expected = np.vstack([R["inflated"][part] for part in ("cond", "disp", "zi")])
    np.testing.assert_allclose(table[["estimate", "std_error"]], expected, rtol=5e-3, atol=1e-3)


@pytest.mark.parametrize("method", ["cluster", "jackknife"])
def test_clustered_counts_have_the_errors_of_sandwich(method):
    fit = fitted("y ~ lbase + trt + V4", "epil", family="poisson", inference=method, cluster="subject")
    np.testing.assert_allclose(fit.tidy()["std_error"], R["counts"][method], rtol=0.01)


def test_the_limits_of_a_size_lie_near_the_profiles():
    data, rng = balanced(16, 6)
    data["y"] = rng.poisson(rng.gamma(2, np.exp(data["eta"] + 2) / 2))
    fit = mr.fit("y ~ arm + x + (1|g)", data, family="negative-binomial")
    np.testing.assert_allclose(fit.confint(terms=["size"]), fit.confint("profile", terms=["size"]), rtol=0.2)


def test_an_infinite_size_has_a_lower_profile_limit():
    data, rng = balanced()
    fit = mr.fit("y ~ arm", data.assign(y=rng.binomial(20, 0.2, len(data))), family="negative-binomial")
    low, high = fit.confint("profile", terms=["size"]).iloc[0]
    assert np.isinf(fit.response.size) and np.isinf(high)
    fall = fit.loglik - fit.update(family=mr.NegativeBinomial(size=low)).loglik
    assert 2 * fall == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)


def test_a_profile_that_levels_off_has_no_end():
    data, rng = balanced(20, 6)
    data["y"] = rng.binomial(10, 0.3, len(data))
    low, high = (
        mr.fit("y ~ 1", data, family="poisson", zeros="~ 1").confint("profile").loc["zeros(Intercept)"]
    )

    def loglik(logit):
        def at(mean):
            chance = special.expit(logit)
            return np.log(chance * (data["y"] == 0) + (1 - chance) * stats.poisson.pmf(data["y"], mean)).sum()

        return max(map(at, np.linspace(2.5, 3.5, 101)))

    assert low == -np.inf and 2 * (loglik(-30) - loglik(high)) == pytest.approx(3.84, abs=0.03)


def test_separation_leaves_the_other_profiles_as_they_are_without_its_rows():
    data, rng = balanced(16, 6)
    data["y"] = rng.poisson(np.exp(data["eta"] + 1)) * (1 - data["arm"])
    with pytest.warns(mr.DataWarning, match="Separation"):
        limits = mr.fit("y ~ arm + (1|g)", data, family="poisson").confint("profile")
    rest = mr.fit("y ~ 1 + (1|g)", data[data["arm"] == 0], family="poisson").confint("profile")
    np.testing.assert_allclose(limits.loc[rest.index], rest, atol=5e-3)
    assert limits.at["arm", "conf_low"] == -np.inf and -10 < limits.at["arm", "conf_high"] < 0


def test_influence_is_the_change_in_a_refit():
    data, fit = mr.datasets.load("wine"), fitted(JUDGES, "wine", family="ordinal")
    change = fit.fixef() - fit.update(data=data[data["judge"] != 1]).fixef()
    np.testing.assert_allclose(fit.influence().loc[1, change.index], change, atol=1e-3)


@pytest.mark.parametrize("kind", ["parametric", "cases"])
def test_a_bootstrap_sample_may_lack_any_category(kind):
    data, rng = balanced(10, 6)
    data["y"] = rng.choice([2, 4], len(data))
    data.loc[[0, 20, 40], "y"] = [1, 3, 5]
    draws = mr.fit("y ~ x + (1|g)", data, family="ordinal").bootstrap(6, kind=kind)
    first, second, third, last = draws.estimates.filter(like="threshold").to_numpy().T
    assert draws.failed == 0 and np.isfinite(draws.estimates["x"]).all()
    assert np.isneginf(first).any() and np.isposinf(last).any() and (third - second < 1e-3).any()
    assert np.abs(first[np.isfinite(first)]).max() < 8 and "infinite in" in repr(draws)


def nearly_separated():
    """Only group 1 has an event in its arm."""
    data, rng = balanced(10, 6)
    data["y"] = rng.binomial(1, 0.5, len(data)) * (1 - data["arm"])
    data.loc[8, "y"] = 1
    return mr.fit("y ~ arm + x + (1|g)", data, family="binomial")


@pytest.mark.parametrize("kind", ["parametric", "cases"])
def test_a_separated_bootstrap_sample_counts_as_infinite(kind):
    draws = nearly_separated().bootstrap(10, kind=kind)
    low, high = draws.confint().loc["arm"]
    assert draws.failed == 0 and low == -np.inf and np.isfinite(high)
    assert np.isfinite(draws.confint().loc["x"]).all()


def test_a_group_that_alone_averts_separation_leaves_no_made_up_change():
    fit = nearly_separated()
    with pytest.warns(mr.DataWarning, match="Without g 1 .* arm"):
        changes = fit.influence()
    assert changes.isna().sum().to_dict() == {"cooks_distance": 0, "Intercept": 0, "arm": 1, "x": 0}
    with pytest.warns(mr.ConvergenceWarning, match="no standard error for arm"):
        assert fit.with_inference("jackknife").tidy()["std_error"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize("method", ["cluster", "jackknife"])
def test_what_one_cluster_alone_determines_has_no_clustered_error(method):
    data, rng = balanced(8, 30)
    data["other"] = data["g"] > 0
    data["y"] = rng.poisson(4, len(data)) * (rng.random(len(data)) > 0.3)
    options = {"inference": method, "cluster": "g"}
    errors = mr.fit("y ~ x", data, family="poisson", zeros="~ other", **options).tidy("all")["std_error"]
    assert errors.isna().tolist() == [False, False, True, True]
    with pytest.warns(mr.ConvergenceWarning, match="no standard error for other"):
        table = mr.fit("y ~ x + other", data.assign(y=data["y"] // 2 % 3), family="ordinal", **options).tidy(
            "all"
        )
    assert table["std_error"].isna().tolist() == [False, True, True, True]


def test_a_dask_frame_gives_the_same_table():
    frames, data = pytest.importorskip("dask.dataframe"), mr.datasets.load("wine")
    table = mr.fit(JUDGES, frames.from_pandas(data, npartitions=2), family="ordinal").tidy("all")
    np.testing.assert_allclose(table, fitted(JUDGES, "wine", family="ordinal").tidy("all"), rtol=5e-3)
