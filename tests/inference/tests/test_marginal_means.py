import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixedrobust as mr
from tests.inference.unbalanced import DATA, REFERENCES, fit_terms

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
        np.testing.assert_allclose(pairs, np.array(case["pairs"], dtype=float), rtol=1e-3, atol=1e-6)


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
    assert np.isinf(means["df"]).all()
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
