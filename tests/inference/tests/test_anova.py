import numpy as np
import pytest

import mixedrobust as mr
from tests.inference.unbalanced import DATA, REFERENCES, fit_terms


@pytest.mark.parametrize("case", REFERENCES["anova"], ids=lambda case: case["terms"])
def test_agrees_with_lmertest(case):
    table = fit_terms(case["terms"]).anova().rename(index=lambda name: name.replace(" ^ ", "^"))
    expected = np.array(case["table"], dtype=float)
    expected[:, 1] = np.nan_to_num(expected[:, 1])
    np.testing.assert_allclose(table.loc[case["names"]], expected, rtol=1e-3, atol=1e-9)
    assert len(table) == len(expected)
    assert "Satterthwaite" in repr(fit_terms(case["terms"]).anova())


@pytest.mark.parametrize("other", ["b * x", "gap", "corner"])
@pytest.mark.parametrize("coding", ["Sum", "Helmert", "Poly"])
def test_contrasts_do_not_matter(coding, other):
    np.testing.assert_allclose(
        fit_terms(f"C(a, {coding}) * {other}").anova(), fit_terms(f"a * {other}").anova(), rtol=1e-4
    )


def test_a_comparison_is_a_factor():
    np.testing.assert_allclose(
        fit_terms("a * I(x > 5)").anova(), fit_terms("a * C(x > 5)").anova(), rtol=1e-4
    )


def test_a_covariate_in_huge_units_far_from_zero():
    fit = mr.fit("y ~ a * b + x + (1|g)", DATA.assign(x=1.7e9 + 1e3 * DATA["x"]), reml=True)
    np.testing.assert_allclose(fit.anova(), fit_terms("a * b + x").anova(), rtol=1e-4)


def test_other_families_get_wald_tests():
    fit = fit_terms("a + x", errors="t").with_inference("wald").with_inference("wald")
    table, beta = fit.anova(), fit.fixef().iloc[1:3]
    wald = beta @ np.linalg.solve(fit.vcov().iloc[1:3, 1:3], beta)
    np.testing.assert_allclose(table.loc["a"], [wald / 2, 2, np.inf, np.exp(-wald / 2)])
    assert table.loc["x", "p_value"] == pytest.approx(fit.tidy().loc["x", "p_value"])
    assert "Wald" in repr(table)


def test_empty_cells_are_noted():
    assert "Empty cells or aliased columns in a:gap" in repr(fit_terms("a * gap").anova())


@pytest.mark.parametrize("terms", ["0", "1"])
def test_no_terms_give_an_empty_table(terms):
    assert fit_terms(terms).anova().shape == (0, 4)
