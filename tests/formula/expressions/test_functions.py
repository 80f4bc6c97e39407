"""Operators and listed functions mean what they do in R. The numbers come from functions.R."""

import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from mixedrobust.formula import build_design, design_from_state, design_to_state, update_formula
from tests.formula.cases import DATA

R = json.loads(Path(__file__).with_name("functions.json").read_text())
ROWS = pd.DataFrame(R["data"])


def test_operators_bind_as_in_r():
    for text, expected in R["values"].items():
        found = build_design(f"y ~ offset({text})", ROWS).offset
        np.testing.assert_allclose(found, expected, rtol=1e-9, err_msg=text)


@pytest.mark.parametrize("term", R["matrices"])
def test_function_gives_rs_columns_also_on_a_few_rows_after_saving(term):
    design = build_design(f"y ~ {term}", ROWS)
    np.testing.assert_allclose(design.X, R["matrices"][term], rtol=1e-8, atol=1e-10)
    meta, arrays = design_to_state(design)
    spec = design_from_state(json.loads(json.dumps(meta)), arrays).spec
    np.testing.assert_allclose(spec.replay(ROWS.iloc[[7, 2]]).X, design.X[[7, 2]], atol=1e-12)


def test_in_binds_more_tightly_than_a_product_of_terms():
    terms = [update_formula("y ~ 1", f". ~ . + {text}") for text in ("a*b %in% c", "a*(b %in% c)")]
    assert terms[0] == terms[1]


@pytest.mark.parametrize(
    "term, reference",
    [
        ("C(k, Treatment(4))", 4),
        ("C(k, contr.treatment(2))", 2),
        ("C(k, contr.treatment(base=4))", 4),
        ("C(k*10, contr.treatment(base=2))", 2),
        ("relevel(factor(k), 3)", 3),
    ],
)
@pytest.mark.filterwarnings("error")
def test_other_numbers_are_labels_if_they_can_be(term, reference):
    X = build_design(f"y ~ {term}", ROWS).X
    np.testing.assert_array_equal(X[:, 1:].sum(axis=1) == 0, ROWS["k"] == reference)


def test_a_reference_that_is_both_label_and_position_is_the_label_and_warns():
    with pytest.warns(mr.DataWarning, match="position.*level 1"):
        design = build_design("y ~ relevel(factor(k - 1), 2)", ROWS)
    assert [name[-5:] for name in design.x_names[1:]] == ["[T.0]", "[T.1]", "[T.3]"]


@pytest.mark.parametrize(
    "term, cause",
    [
        ("C(a, contr.helmert(5))", "5 is not their number"),
        ("C(a, contr.treatment(3, base=4))", "position"),
        ("relevel(factor(a), 4)", "4 is not among"),
        ("factor(a, labels=c('u', 'v'))", "2 labels for the 3 levels"),
        ("I(1 < x < 3)", "chained"),
        ("I(k:m)", "counts from one number"),
        ("I(k %in% 1:1e9)", "at most"),
        ("cut(x, c(0, 5, 5, 9))", "repeat"),
    ],
)
def test_mistakes_are_named(term, cause):
    with pytest.raises(mr.MixedRobustError, match=cause):
        build_design(f"y ~ {term}", ROWS)


def test_labels_do_not_pass_to_a_value_that_the_fit_never_saw():
    spec = build_design("y ~ factor(k, labels=c('a', 'b', 'c', 'd'))", ROWS).spec
    with pytest.raises(mr.DataError, match="7 is not among"):
        spec.replay({"k": [1, 7]})


def test_a_spline_has_all_its_columns_when_every_quantile_is_the_minimum():
    assert build_design("y ~ ns(pmax(tied, 7), 3)", ROWS).X.shape == (20, 4)


def test_stated_levels_give_the_order_of_a_comparison():
    X = build_design("y ~ I(factor(a, levels=c('r', 'p', 'q')) > 'r')", ROWS).X
    np.testing.assert_array_equal(X[:, 1], ROWS["a"] != "r")


def test_dates_match_text():
    data = ROWS.assign(t=pd.to_datetime(ROWS["k"], unit="D"))
    X = build_design("y ~ I(t %in% c('1970-01-02', '1970-01-04'))", data).X
    np.testing.assert_array_equal(X[:, 1], ROWS["k"] % 2)


@pytest.mark.parametrize(
    "term", ["scale(poly(x, 2))", "center(poly(x, 2, raw=T))", "factor(site, labels=3:1)"]
)
def test_partitions_learn_the_same(term):
    formula = f"y ~ {term} + (1|g)"
    found = mr.fit(formula, dd.from_pandas(DATA, npartitions=4)).fixef()
    pd.testing.assert_series_equal(found, mr.fit(formula, DATA).fixef(), rtol=1e-6)


@pytest.mark.parametrize(
    "quoted, bare",
    [
        ("relevel(factor(k), ref='3')", "relevel(factor(k), ref=3)"),
        ("relevel(factor(k / 2), '1.5')", "relevel(factor(k), 3)"),
        ("relevel(factor(k > 2), 'TRUE')", "I(k <= 2)"),
        ("factor(k, levels=c('3', '1', '2', '4'))", "factor(k, levels=c(3, 1, 2, 4))"),
        ("factor(k, c('4', '3', '2', '1'), c('a', 'b', 'c', 'c'))", "factor(k, 4:1, c('a', 'b', 'c', 'c'))"),
        ("C(k, contr.treatment(base='3'))", "relevel(factor(k), 3)"),
        ("C(k, Treatment('3'))", "relevel(factor(k), 3)"),
        ("dummy(k, '3')", "dummy(k, 3)"),
        ("I(factor(k) == '3')", "I(k == 3)"),
        ("I(factor(k) %in% c('1', '3'))", "I(k %in% c(1, 3))"),
        ("I(factor(k, levels=c('4', '3', '2', '1')) > '3')", "I(k < 3)"),
        ("factor(text, levels=4:1)", "factor(k, levels=4:1)"),
        ("relevel(factor(day), '1970-01-04')", "relevel(factor(k), 3)"),
    ],
)
def test_a_level_may_be_named_in_another_type_as_in_r(quoted, bare):
    data = ROWS.assign(text=ROWS["k"].astype(str), day=pd.to_datetime(ROWS["k"], unit="D"))
    design, expected = build_design(f"y ~ {quoted}", data), build_design(f"y ~ {bare}", data).X
    np.testing.assert_array_equal(design.X, expected)
    np.testing.assert_array_equal(design.spec.replay(data.iloc[[7]]).X, expected[[7]])
