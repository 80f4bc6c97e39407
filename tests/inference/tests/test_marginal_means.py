import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixedrobust as mr
from tests.inference.unbalanced import DATA, REFERENCES, fit_terms

COMPARISONS = json.loads(Path(__file__).with_name("comparisons.json").read_text())
COLUMNS = ["estimate", "std_error", "df", "conf_low", "conf_high"]


@pytest.mark.parametrize("case", REFERENCES["means"], ids=lambda case: f"{case['terms']} by {case['by']}")
def test_agrees_with_emmeans(case):
    fit, by = fit_terms(case["terms"]), case["by"]
    means = fit.marginal_means(by).sort_index(level=by[::-1] if len(by) > 1 else None)
    labels = means.index.to_frame().astype(str).apply(lambda column: column.str.lower())
    assert labels.to_numpy().tolist() == [[str(x).strip().lower() for x in row] for row in case["levels"]]
    np.testing.assert_allclose(means[COLUMNS], np.array(case["means"], dtype=float), rtol=2e-4)
    if case["pairs"]:
        pairs = fit.marginal_means(by, pairwise=True)[[*COLUMNS, "p_value"]]
        # The emmeans that made these still counted the means that it could not estimate in Tukey's family.
        same = slice(3 if means["estimate"].isna().any() else None)
        expected = np.array(case["pairs"], dtype=float)
        np.testing.assert_allclose(pairs.iloc[:, same], expected[:, same], rtol=1e-3, atol=1e-6)


def test_many_pairs_have_the_range_quantile_of_their_own_df():
    pairs = fit_terms("site * flag").marginal_means(["site", "flag"], pairwise=True, level=0.9)
    assert pairs.index[0] == "k, False - k, True"
    for row in pairs.sort_values("df").iloc[[0, 7, -1]].itertuples():
        quantile = np.sqrt(2) * (row.conf_high - row.estimate) / row.std_error
        assert stats.studentized_range.cdf(quantile, 6, row.df) == pytest.approx(0.9, abs=1e-5)


def test_other_families_average_their_predictions():
    fit = fit_terms("a * b + x", random="skew-normal")
    grid = pd.MultiIndex.from_product([list("pqr"), list("uvw")], names=["a", "b"]).to_frame(index=False)
    predicted = fit.predict(grid.assign(x=DATA["x"].mean()), population=True)
    means = fit.marginal_means("a")
    np.testing.assert_allclose(means["estimate"], predicted.groupby(grid["a"]).mean())
    assert np.isinf(fit.with_inference("wald").marginal_means("a")["df"]).all()
    assert fit.marginal_means("a", pairwise=True).drop(columns="df").notna().all(axis=None)


def test_intervals_of_a_covariate_get_equal_weights():
    data = DATA.assign(band=pd.cut(DATA["x"], [0, 2, 10]).astype(str))
    stored = mr.fit("y ~ a + band + (1|g)", data, reml=True)
    computed = fit_terms("a + cut(x, c(0, 2, 10))")
    np.testing.assert_allclose(computed.marginal_means("a"), stored.marginal_means("a"), rtol=1e-5)
    assert list(computed.marginal_means("x").index) == ["(0,2]", "(2,10]"]


def test_two_numbers_are_a_factor():
    coded = mr.fit("y ~ a * flag + (1|g)", DATA.astype({"flag": int}), reml=True)
    np.testing.assert_allclose(
        coded.marginal_means("a"), fit_terms("a * C(flag)").marginal_means("a"), rtol=1e-5
    )


def test_notes_say_what_was_done():
    text = repr(fit_terms("a * gap * z").marginal_means("a"))
    assert "levels of gap" in text and "z = " in text and "cannot be estimated" in text


@pytest.mark.parametrize(
    ("by", "message"),
    [("x", "covariate"), ("A", "Did you mean 'a'"), ([], "one factor"), (["a", "a"], "different")],
)
def test_mistakes_are_named(by, message):
    with pytest.raises(mr.ModelError, match=message):
        fit_terms("a * b + x").marginal_means(by)


def test_an_uncentred_law_has_the_means_of_the_centred_one():
    uncentred = fit_terms("a", random=mr.SkewNormal(centered=False))
    means = uncentred.marginal_means("a")
    assert abs(uncentred.random["g"].mean[0]) > 0.1
    np.testing.assert_allclose(means["estimate"], uncentred.predict({"a": means.index}, population=True))
    np.testing.assert_allclose(means, fit_terms("a", random="skew-normal").marginal_means("a"), atol=2e-3)


def test_an_uncentred_slope_that_is_not_a_fixed_term_is_refused():
    fit = mr.fit("y ~ a + (0 + x|g)", DATA, random=mr.SkewNormal(centered=False))
    with pytest.raises(mr.ModelError, match="centered=False"):
        fit.marginal_means("a")


def test_a_factor_cut_from_a_covariate_is_averaged_over():
    """Six times lie on each side of the cut, so these are emmeans' numbers with Time as a factor."""
    chicks = mr.datasets.load("chickweight")
    for late in ("factor(Time > 10)", "I(Time > 10)"):
        fit = mr.fit(f"weight ~ factor(Diet)*{late} + Time + (1|Chick)", chicks, reml=True)
        pairs = fit.marginal_means("Diet", pairwise=True)["estimate"]
        np.testing.assert_allclose(pairs[:3], [-17.3572, -37.6905, -31.2402], atol=1e-3)
        stored = fit.update(
            "weight ~ factor(Diet)*late + Time + (1|Chick)", chicks.assign(late=chicks["Time"] > 10)
        )
        np.testing.assert_allclose(fit.marginal_means(late), stored.marginal_means("late"), rtol=1e-4)


def test_an_offset_follows_a_factor_and_any_other_stays_at_its_mean():
    plain, absorbed = fit_terms("a * b + offset(z)"), fit_terms("a * b + offset(z) + offset(7 * (a == 'p'))")
    for by, pairwise in [("a", False), ("a", True), ("b", False)]:
        found, expected = (fit.marginal_means(by, pairwise=pairwise) for fit in (absorbed, plain))
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-8)
    shifted = mr.fit("I(y - z) ~ a * b + (1|g)", DATA, reml=True).marginal_means("a")["estimate"]
    np.testing.assert_allclose(plain.marginal_means("a")["estimate"], shifted + DATA["z"].mean())


@pytest.mark.parametrize("case", COMPARISONS, ids=lambda case: f"{case['terms']} {case['arguments']}")
def test_comparisons_and_slopes_agree_with_emmeans(case):
    fit, arguments = fit_terms(case["terms"]), case["arguments"]
    found = (fit.marginal_slopes if "of" in arguments else fit.marginal_means)(**arguments)
    expected = pd.DataFrame(case["table"], found.index, [*COLUMNS, "p_value"])
    simulated = "versus" in arguments and "adjust" not in arguments  # as emmeans' own numbers then are
    np.testing.assert_allclose(found[COLUMNS[:3]], expected[COLUMNS[:3]], rtol=3e-4, atol=1e-6)
    limits = (found[COLUMNS[3:]] - expected[COLUMNS[3:]]).div(found["std_error"], axis=0)
    assert limits.abs().max(axis=None) < (0.03 if simulated else 1e-3)
    np.testing.assert_allclose(
        found["p_value"],
        expected["p_value"],
        rtol=0.02 if simulated else 3e-3,
        atol=1e-3 if simulated else 1e-8,
    )


def test_rows_are_labelled_by_stratum_and_then_by_pair():
    found = fit_terms("a * b * x").marginal_means("a", within=["x", "b"], at={"x": [8, 2]}, versus="q")
    assert found.index.names == ["x", "b", "pair"]
    assert list(found.index[:3]) == [(8, "u", "p - q"), (8, "u", "r - q"), (8, "v", "p - q")]
    assert "Dunnett's adjustment for 2 comparisons, within each level of x" in found.attrs["notes"][-1]
    for control in (("q", True), "q, True"):
        assert (
            fit_terms("a * flag").marginal_means(["a", "flag"], versus=control).index[0]
            == "p, False - q, True"
        )
    assert list(fit_terms("a * flag").marginal_means("flag", versus=False).index) == ["True - False"]


@pytest.mark.parametrize(
    "terms", ["a * x + factor(x > 5)", "a * bs(x, df=4) + offset(sqrt(x))", "a * x + cut(x, c(0, 3, 10)):x"]
)
def test_at_chosen_values_means_and_slopes_are_those_of_the_predictions(terms):
    fit, x = fit_terms(terms), np.array([DATA["x"].min(), 4.0, DATA["x"].max()])
    rows = pd.DataFrame({"x": np.repeat(x, 3), "a": list("pqr") * 3})
    means = fit.marginal_means("a", within="x", at={"x": x})
    np.testing.assert_allclose(means, fit.population_mean(rows))
    np.testing.assert_allclose(means["estimate"], fit.predict(rows, population=True))
    step = np.repeat([1e-6, 1e-6, -1e-6], 3)
    rise = fit.predict(rows.assign(x=rows["x"] + step), population=True) - means["estimate"].to_numpy()
    slopes = fit.marginal_slopes("x", "a", within="x", at={"x": x})
    np.testing.assert_allclose(slopes["estimate"], rise / step, atol=1e-4)


@pytest.mark.parametrize("unit, origin", [(1e-6, 0), (1e6, 0), (3600, 1.7e9), (1, -DATA["x"].mean())])
def test_slopes_follow_the_unit_and_not_the_origin(unit, origin):
    fit = mr.fit("y ~ a * poly(x, 2) + (1|g)", DATA.assign(x=origin + unit * DATA["x"]), reml=True)
    found, expected = (f.marginal_slopes("x", "a")[COLUMNS[:2]] for f in (fit, fit_terms("a * poly(x, 2)")))
    np.testing.assert_allclose(found * unit, expected, rtol=1e-5)


def test_a_slope_is_the_coefficient_in_every_family():
    for options in (
        {"errors": "t"},
        {"random": mr.SkewNormal(centered=False)},
        {"random": mr.PointMasses(2)},
    ):
        fit = fit_terms("a + x", **options).with_inference("wald")
        np.testing.assert_allclose(fit.marginal_slopes("x").iloc[0], fit.tidy().loc["x"], rtol=2e-3)


def test_parallel_slopes_differ_by_exactly_nothing():
    found = fit_terms("a + log(x)").marginal_slopes("x", "a", pairwise=True)
    assert (found[["estimate", "std_error", "conf_low", "conf_high"]] == 0).all(axis=None)
    assert found["p_value"].isna().all() and "interaction" in found.attrs["notes"][-1]


def test_the_population_mean_keeps_the_rows_that_it_is_given():
    fit = fit_terms("a + x + offset(z)")
    new = pd.DataFrame({"a": ["q", None, "p"], "x": [1, 2, 3], "z": 0.5}, index=["same", "same", "other"])
    found = fit.population_mean(new, level=0.9)
    assert list(found.index) == list(new.index) and found.iloc[1].isna().all()
    expected = fit.test("Intercept + a[T.q] + x = -0.5", level=0.9).estimates
    np.testing.assert_allclose(found.iloc[:1], expected)
    assert fit.population_mean(new.iloc[:0]).empty


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"versus": "s"}, "'s' is none.*'p', 'q'"),
        ({"versus": "p", "pairwise": True}, "not both"),
        ({"within": "a"}, "both by and within"),
        ({"within": "g"}, "'g' is not a factor"),
        ({"within": "x"}, "covariate"),
        ({"at": {"X": 1}}, "Did you mean 'x'"),
        ({"at": {"x": "high"}}, "finite values"),
        ({"at": {"x": np.nan}}, "finite values"),
        ({"at": {"x": [1, 1]}}, "different"),
        ({"at": {"b": "t"}}, "no level 't'"),
        ({"at": [1]}, "dict"),
        ({"at": {"a": "p"}, "pairwise": True}, "nothing to compare"),
        ({"adjust": "sidak"}, "holm"),
        ({"adjust": "tukey"}, "needs pairwise"),
        ({"adjust": "dunnett", "pairwise": True}, "needs versus"),
    ],
    ids=str,
)
def test_mistaken_comparisons_are_named(arguments, message):
    with pytest.raises(mr.ModelError, match=message):
        fit_terms("a * b + x").marginal_means("a", **arguments)


@pytest.mark.parametrize("of, message", [("a", "no slope"), ("dose", "no slope"), ("w", "not a column")])
def test_only_a_covariate_has_a_slope(of, message):
    with pytest.raises(mr.ModelError, match=message):
        fit_terms("factor(dose) * a + z").marginal_slopes(of)


def test_tukey_counts_the_means_that_each_family_can_estimate():
    oats = mr.datasets.load("oats").query("Variety != 'Victory' or nitro != 0.6")
    with pytest.warns(mr.DataWarning):
        fit = mr.fit("yield ~ Variety * factor(nitro) + (1|Block)", oats, reml=True)
    table = fit.marginal_means("nitro", within="Variety", pairwise=True)
    for variety, count in [("Victory", 3), ("Marvellous", 4)]:
        rows = table.loc[variety].dropna()
        law = stats.studentized_range(count, rows["df"].iloc[0])
        np.testing.assert_allclose(rows["p_value"], law.sf(np.sqrt(2) * rows["statistic"].abs()), rtol=1e-3)
        margins = (rows["conf_high"] - rows["estimate"]) / rows["std_error"]
        np.testing.assert_allclose(margins, law.ppf(0.95) / np.sqrt(2), rtol=1e-3)
    assert any("for 3 to 4 means" in note for note in table.attrs["notes"])


@pytest.mark.parametrize("step", ["ifelse(Days > 4, 1, 0)", "sign(Days - 4)", "floor(Days / 4)"])
def test_a_step_adds_nothing_to_a_slope_however_near_it_is(step):
    fit = mr.fit(f"Reaction ~ Days + I(Days^2) + {step} + (1|Subject)", mr.datasets.load("sleepstudy"))
    days = 4 + np.arange(-20, 21) * 1.3e-5
    slopes = fit.marginal_slopes("Days", by="Days", at={"Days": days})["estimate"]
    np.testing.assert_allclose(slopes, fit.fixef().iloc[1] + 2 * days * fit.fixef().iloc[2], rtol=1e-7)


def test_too_many_pairs_are_refused():
    fit = fit_terms("x")
    with pytest.raises(mr.ModelError, match="pairs, too many"):
        fit.marginal_means("x", at={"x": np.linspace(0, 1, 50_000)}, pairwise=True)
