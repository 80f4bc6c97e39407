"""X and Z against R, lme4 and formulaic."""

import json
from pathlib import Path

import numpy as np
import pytest
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st

import mixedrobust as mr
from mixedrobust.errors import FormulaError
from mixedrobust.formula import build_design, read_plan, update_formula
from tests.formula.cases import DATA, full_X

R = json.loads((Path(__file__).parent / "references.json").read_text())


@pytest.mark.parametrize("case", R["matrices"], ids=lambda case: case["terms"])
def test_matrix_equals_rs_on_old_and_new_rows(case):
    design = build_design(f"y ~ {case['terms']} + (1|g)", R["old"])
    np.testing.assert_allclose(design.X, case["old"], rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(design.spec.replay(R["new"], random=False).X, case["new"], 1e-8, 1e-10)


@pytest.mark.parametrize("case", R["random"], ids=lambda case: case["terms"])
def test_random_terms_equal_lme4s(case):
    factors = build_design(f"y ~ {case['terms']}", R["old"]).factors
    assert sorted(size for factor in factors for size in factor.blocks) == sorted(case["blocks"])
    product = sum((f.Z @ f.Z.T) * (f.codes[:, None] == f.codes) for f in factors)
    np.testing.assert_allclose(product[:6], case["ZZt"], rtol=1e-9)


def assert_equals_formulaic(terms):
    design, expected = build_design(f"y ~ {terms} + (1|g)", DATA), model_matrix(terms, DATA)
    assert design.spec.fixed.all_names == tuple(expected.columns)
    np.testing.assert_allclose(full_X(design.spec, DATA), expected.to_numpy(dtype=float), atol=1e-12)


@pytest.mark.parametrize(
    "terms",
    [
        "a*b*x + flag",
        "a:b - 1",
        "b %in% a + {x+day}",
        "C(day) + np.log(x) + I(x**2) + center(x)",
        'C(a, Treatment(reference="q"))*C(b, Sum)',
        "C(a, contr.helmert) + C(site, contr.poly):x + C(b, contr.SAS)",
        "C(a, contr.diff) + C(b, levels=['v', 'u'])",
        "poly(x,2):b + poly(day, 2, raw=True)",
        "bs(x, df=5, include_intercept=True) + bs(day, df=4)",
    ],
)
def test_names_and_columns_equal_formulaics(terms):
    assert_equals_formulaic(terms)


TERM = st.lists(st.sampled_from(["a", "b", "site", "x", "poly(day, 2)"]), min_size=1, max_size=3, unique=True)


@pytest.mark.filterwarnings("ignore::mixedrobust.errors.DataWarning")
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(["0", "1"]), st.lists(TERM.map(":".join), min_size=1, max_size=4))
def test_any_interactions_are_coded_as_formulaic_codes_them(intercept, terms):
    assert_equals_formulaic(" + ".join([intercept, *terms]))


@pytest.mark.parametrize(
    "formula, names",
    [
        ("y~1+(1+x|g)+\n x", {}),
        ("log (exp(y)) ~ (I (x) + ((x | g)))", {}),
        ("`time (ms)` ~ `x 1` + (`x 1`|`who | id`)", {"y": "time (ms)", "x": "x 1", "g": "who | id"}),
        ("y.1 ~ I(x.1) + (x.1|.g)", {"y": "y.1", "x": "x.1", "g": ".g"}),
        (
            "yield ~ I(lambda) + (scale(lambda, center=F, scale=F)|class)",
            {"y": "yield", "x": "lambda", "g": "class"},
        ),
        ("log(exp(y)) ~ sqrt(sqrt^2) + (sqrt|factor(g))", {"x": "sqrt"}),
        ("2*y/2 ~ I(`a) ^`) + (`a) ^`|दिन)", {"x": "a) ^", "g": "दिन"}),
    ],
)
def test_spellings_of_one_model(formula, names):
    design = build_design(formula, DATA.rename(columns=names))
    np.testing.assert_allclose(design.y, DATA["y"])
    for matrix in (design.X, design.factors[0].Z):
        np.testing.assert_allclose(matrix, np.c_[np.ones(120), DATA["x"]])
    np.testing.assert_array_equal(design.factors[0].codes, DATA["g"] - 300)


def test_small_integers_do_not_overflow():
    design = build_design("y ~ 0 + I(day^25) + I(-day*100) + (1|g)", DATA.astype({"day": "uint8"}))
    np.testing.assert_allclose(design.X, np.c_[DATA["day"] ** 25.0, -100 * DATA["day"]])


def test_factors_come_in_formula_order_and_merge():
    design = build_design("log(y) ~ 0 + (1|site/g) + (x||b) + (0 + day|g:site)", DATA)
    assert [(f.name, f.columns, f.blocks) for f in design.factors] == [
        ("site", ("Intercept",), (1,)),
        ("site:g", ("Intercept", "day"), (1, 1)),
        ("b", ("Intercept", "x"), (1, 1)),
    ]
    nested = design.factors[1]
    assert nested.levels[nested.codes].tolist() == list(zip(DATA["site"], DATA["g"], strict=True))
    assert nested.levels.is_monotonic_increasing
    assert (design.X.shape, design.spec.response) == ((120, 0), "log(y)")


def test_offsets_weights_time_and_dispersion():
    formula = "y ~ offset(x) + offset(2*day) + (1|g)"
    design = build_design(formula, DATA, dispersion="~ b", weights="x", time="day")
    np.testing.assert_allclose(design.offset, DATA["x"] + 2 * DATA["day"])
    np.testing.assert_array_equal(np.c_[design.y, design.weights, design.time], DATA[["y", "x", "day"]])
    np.testing.assert_array_equal(design.D[:, 1], DATA["b"] == "v")
    assert (design.x_names, design.d_names) == (("Intercept",), ("Intercept", "b[T.v]"))


@pytest.mark.parametrize(
    "old, new, expected",
    [
        ("y ~ x + z + (1|g)", ". ~ . + w - z", "y ~ x + w + (1|g)"),
        ("y ~ a*b + (x|g)", "~ . - a:b - (1 + x | g) + (x||g)", "y ~ a + b + (x||g)"),
        ("y ~ a*b + (x|g)", "log(.) ~ .", "log(y) ~ a*b + (x|g)"),
        ("y/2 ~ x + (1|g)", ".^2 ~ .", "(y/2)^2 ~ x + (1|g)"),
        ("y ~ 0 + a + b + offset(o) + (1|g)", ". ~ .^2", "y ~ 0 + a + b + a:b + offset(o) + (1|g)"),
        ("y ~ (1|a/b) + offset(o)", ". ~ . - (1|a:b) - offset(o) + (1|a)", "y ~ 1 + (1|a)"),
        ("y.1 ~ `a b` + {x+1} + (1|g)", ". ~ . - 1", "y.1 ~ 0 + `a b` + {x+1} + (1|g)"),
        ("y ~ x + (1|g)", ". ~ z + (1|h)", "y ~ z + (1|h)"),
    ],
)
def test_update_fills_in_the_dots(old, new, expected):
    assert update_formula(old, new) == expected


def test_update_refuses_to_remove_what_is_not_there():
    with pytest.raises(FormulaError, match="Dayz"):
        update_formula("y ~ Days + (1|g)", ". ~ . - Dayz")


def test_a_formula_without_a_random_term_has_no_factors():
    design = build_design("y ~ x", DATA, dispersion="~ b", time="day")
    assert design.factors == design.take([3, 4]).factors == ()
    np.testing.assert_array_equal(design.spec.replay(DATA[["x"]]).X, np.c_[np.ones(120), DATA["x"]])
    with pytest.raises(FormulaError, match=r"no random term.*\(1\|group\)"):
        mr.fit("y ~ x", DATA)


def test_a_dot_can_stand_for_a_thousand_columns():
    assert len(read_plan("y ~ .", ["y", *(f"v{number}" for number in range(1000))]).side.terms) == 1001
