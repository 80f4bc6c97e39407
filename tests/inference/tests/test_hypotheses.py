import numpy as np
import pytest
from scipy import stats

import mixedrobust as mr
from tests.inference.unbalanced import DATA, REFERENCES, fit_terms


def test_agrees_with_lmertest():
    test = fit_terms("a * site + x").test("2*a[T.q] - a[T.r] = 1, site[T.l] + x = 0")
    np.testing.assert_allclose(
        [test.statistic, test.df, test.den_df, test.p_value], REFERENCES["joint"], rtol=1e-3
    )
    assert "F = " in repr(test)


@pytest.mark.parametrize("options", [{}, {"errors": "t"}])
def test_every_printed_name_gives_its_row_of_the_table(options):
    data = DATA.assign(a=DATA["a"].map({"p": "a", "q": "b, c = 1", "r": "b,c = 1"}), **{"my z": DATA["z"]})
    fit = mr.fit("y ~ a * x + I(x^2) + `my z` + poly(w, 2) + (1|g)", data, **options)
    for name, row in fit.tidy().iterrows():
        for text in (f"{name} = 0", f"`{name}`"):
            test = fit.test(text)
            assert (test.statistic, test.p_value) == pytest.approx((row["statistic"] ** 2, row["p_value"]))
    assert fit.test("I(x^2) = 0").p_value == fit.test("I( x ^ 2 ) == 0").p_value


def test_other_families_give_the_chi_squared_statistic():
    fit = fit_terms("a + x", errors="t").with_inference("wald").with_inference("wald")
    rows = np.array([[0, 1, -1, 0], [0, 0, 1, -1]])
    gaps = rows @ fit.fixef().to_numpy()
    wald = gaps @ np.linalg.solve(rows @ fit.vcov().to_numpy() @ rows.T, gaps)
    test = fit.test("a[T.q] = a[T.r] = x")
    assert (test.statistic, test.df, test.p_value) == pytest.approx((wald, 2, np.exp(-wald / 2)))


@pytest.mark.parametrize("text", ["2*x = 1 + 2*z", "-(z - x)/5 = 1e-1", "x*2 - .5*2 = z + z", "x\n- z - 0.5"])
def test_equivalent_spellings(text):
    fit = fit_terms("x * z + I(x^2)")
    assert fit.test(text).statistic == pytest.approx(fit.test("x - z = 0.5").statistic)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = 0, 2*x = 0", "Equation 2 .* follows from"),
        ("x = 0, x = 1", "contradicts"),
        ("x = x", "constrains no fixed effect"),
        ("a[T.qq] = 0", r"Did you mean 'a\[T.q\]'"),
        ("x:a = 0", "'x:a' is not a fixed effect"),
        ("twice = 0", "dropped"),
        ("x * Intercept = 0", "not linear"),
        ("x / 0 = 1", "divides by zero"),
        ("x > 0", "Cannot read '>'.*alternative="),
        ("2 x = 1", "Cannot read"),
        ("x = ", "Cannot read"),
        ("", "Cannot read"),
        ("abs(x) = 1", "not a fixed effect"),
        (None, "must be text"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(mr.ModelError, match=message):
        fit_terms("x + twice + a").test(text)


def test_each_equation_has_its_estimate():
    fit = fit_terms("a * site + x")
    found = fit.test("2 * a[T.q] - a[T.r] = 1, x = 0, 0 = x + site[T.l]", level=0.9).estimates
    assert list(found.index) == ["2*a[T.q] - a[T.r] - 1", "x", "-site[T.l] - x"]
    np.testing.assert_allclose(found.loc["x"], fit.tidy(level=0.9).loc["x"])
    for name, row in found.iterrows():
        alone = fit.test(name)
        assert (alone.statistic, alone.p_value) == pytest.approx((row["statistic"] ** 2, row["p_value"]))
    assert found["estimate"].iloc[0] == pytest.approx(2 * fit.fixef()["a[T.q]"] - fit.fixef()["a[T.r]"] - 1)


@pytest.mark.parametrize("alternative", ["less", "greater"])
def test_one_side_of_paired_data_is_the_paired_t_test(alternative):
    pairs = mr.datasets.load("sleepstudy").query("Days in (2, 3)")
    before, after = pairs.pivot(index="Subject", columns="Days", values="Reaction").to_numpy().T
    expected = stats.ttest_1samp(after - before, 10, alternative=alternative)
    test = mr.fit("Reaction ~ Days + (1|Subject)", pairs, reml=True).test("Days = 10", alternative, level=0.9)
    row = test.estimates.iloc[0]
    np.testing.assert_allclose(
        [test.statistic, test.den_df, test.p_value, row["p_value"], row["conf_low"], row["conf_high"]],
        [expected.statistic, 17, *[expected.pvalue] * 2, *np.subtract(expected.confidence_interval(0.9), 10)],
        rtol=1e-4,
    )
    sign, end = ("<", "upper") if alternative == "less" else (">", "lower")
    assert all(words in repr(test) for words in (f"Days - 10 {sign} 0", "t = ", f"90% {end} limit"))


def test_one_side_without_df_is_a_z_test():
    fit = fit_terms("a * x").with_inference("wald")
    test, mirrored = fit.test("x = 0.2", "greater"), fit.test("0.2 = x", "less")
    assert test.p_value == mirrored.p_value == pytest.approx(stats.norm.sf(test.statistic))
    assert "z = " in repr(test)


@pytest.mark.parametrize(
    ("text", "alternative", "message"),
    [
        ("a[T.q] = a[T.r] = 0", "less", "takes one equation"),
        ("x = 0", "two.sided", 'Did you mean "two-sided"'),
    ],
)
def test_an_unsuitable_alternative_is_refused(text, alternative, message):
    with pytest.raises(mr.ModelError, match=message):
        fit_terms("a * x").test(text, alternative)
