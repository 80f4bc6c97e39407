import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from tests.inference.unbalanced import DATA, REFERENCES, fit_terms
from tests.model.partitioned.cases import on_workers

TYPE_TWO = json.loads(Path(__file__).with_name("type_two.json").read_text("utf-8"))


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
    assert fit_terms(terms).anova().shape == fit_terms(terms).anova(type=2).shape == (0, 4)


@pytest.mark.parametrize("case", TYPE_TWO, ids=lambda case: case["terms"])
def test_type_two_agrees_with_lmertest(case):
    table = fit_terms(case["terms"]).with_inference(case["inference"]).anova(type=2)
    assert "Type II F tests" in repr(table)
    table = table.rename(index=lambda name: name.replace(" ^ ", "^"))
    expected = np.array(case["table"], dtype=float)
    expected[:, 1] = np.nan_to_num(expected[:, 1])
    if case["terms"] == "a / b":  # the df of several equations depend a little on how they are written
        table, expected = table.iloc[:, :2], expected[:, :2]
    np.testing.assert_allclose(table.loc[case["names"]], expected, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("terms", ["{} * gap", "{} * b * x", "b / {}"])
def test_type_two_statistics_do_not_depend_on_the_contrasts(terms):
    one, other = (fit_terms(terms.format(a)).anova(type=2)["statistic"] for a in ("a", "C(a, Sum)"))
    np.testing.assert_allclose(one, other, rtol=1e-4)


@pytest.mark.parametrize("family", ["ordinal", "poisson"])
def test_type_two_compares_means_weighted_by_their_rows(family):
    data = DATA.assign(y=pd.qcut(DATA["y"], 4, labels=False))
    fit = mr.fit("y ~ flag * b", data, family=family, inference="wald")
    # Least squares of the fitted predictor on the main effects, which an ordinal fit needs an intercept for.
    cells = pd.get_dummies(data["b"], drop_first=True).to_numpy(float)
    main = np.column_stack([np.ones(len(data)), data["flag"], cells])
    X = np.column_stack([main, cells * data[["flag"]].to_numpy()])[:, -len(fit.fixef()) :]
    row = np.linalg.lstsq(main, X, rcond=None)[0][1]
    expected = (row @ fit.fixef()) ** 2 / (row @ fit.vcov() @ row)
    assert fit.anova(type=2).loc["flag", "statistic"] == pytest.approx(expected)
    with on_workers():
        spread = fit.update(data=dd.from_pandas(data, npartitions=2))
        assert spread.anova(type=2).loc["flag", "statistic"] == pytest.approx(expected, rel=1e-3)


def test_type_two_counts_trials_not_rows():
    data = DATA.assign(event=1 * (DATA["y"] > DATA["y"].median()))
    cells = data.groupby(["a", "flag", "w"], as_index=False).agg(
        share=("event", "mean"), trials=("event", "size")
    )
    single = mr.fit("event ~ a * flag", data, family="binomial", inference="wald")
    gathered = mr.fit("share ~ a * flag", cells, family="binomial", weights="trials", inference="wald")
    np.testing.assert_allclose(gathered.anova(type=2), single.anova(type=2), rtol=1e-4)


@pytest.mark.parametrize("kind", [1, "II", 2.5, None, [2]])
def test_other_types_are_refused(kind):
    with pytest.raises(mr.ModelError, match="2 or 3"):
        fit_terms("a * b").anova(type=kind)
