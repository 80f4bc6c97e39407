"""Mistakes, limits and the safe mode give our own errors, which name the cause."""

import math
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mixedrobust.errors import DataError, FormulaError, MixedRobustError, ModelError
from mixedrobust.formula import build_design, caller_context, update_formula
from tests.formula.cases import DATA

ROWS = np.arange(120)


@pytest.mark.parametrize(
    "formula, change, named",
    [
        ("y ~ dya + (1|g)", {}, "dya.*Did you mean 'day'"),
        ("y ~ log(X) + (1|g)", {}, "X.*Did you mean 'x'"),
        ("y ~ sqr(x) + (1|g)", {}, "sqr.*Did you mean 'sqrt'"),
        ("y ~ a*b - a:B + (1|g)", {}, "B.*Did you mean 'b'"),
        ("y ~ x + 1|g", {}, "Stray bar"),
        ("y ~ x*(1|g)", {}, "Stray bar"),
        ("y ~ (g|1)", {}, r"reversed.*\(1 \| g\)"),
        ("y ~ (C(g)|day)", {}, "after the bar"),
        ("y ~ (1|g", {}, "parenthes"),
        ("y ~ x + (1|g) +", {}, "missing at the end"),
        ("y ~ x day + (1|g)", {}, "x day"),
        ("y ~ 2*x + (1|g)", {}, r"I\(2\*x\)"),
        ("y + x ~ (1|g)", {}, "one response"),
        ("~ x + (1|g)", {}, "no response"),
        ("y ~ x + (.|g)", {}, "dot"),
        ("y ~ . - dya + (1|g)", {}, "dya.*Did you mean 'day'"),
        ("y ~ (x > 2|g)", {}, r"I\(x > 0\)"),
        ("y ~ (1|interaction(a, b))", {}, "a:b"),
        ("y ~ a:offset(x) + (1|g)", {}, "offset"),
        ("y ~ (day|g) + (x|g)", {}, "overlap: Intercept"),
        ("y ~ (0 + x|g) + (0 + twice|g)", {"twice": 2 * DATA["x"]}, "overlap: twice"),
        ("y ~ (1|g/site)", {}, "same groups"),
        ("y ~ (1|site)", {"site": "A"}, "site has only one level"),
        ("y ~ a + (1|g)", {"a": "A"}, "a has only one level"),
        ("y ~ (1|row)", {"row": ROWS}, "row has one row in each"),
        ("y ~ (x|pair)", {"pair": ROWS // 2}, "120 random effects"),
        ("y ~ C(row) + (1|g)", {"row": ROWS}, "more parameters"),
        ("y ~ (0 + x|g)", {"x": 0}, "x is zero"),
        ("y ~ log(day) + (1|g)", {}, r"log\(day\) is infinite.*12 of 120"),
        ("y ~ x + (1|g)", {"x": np.r_[ROWS[1:], np.inf]}, "x is infinite.*row 119"),
        ("y ~ x + (1|g)", {"x": [*ROWS[1:], "3 days"]}, "'3 days' in row 119"),
        ("y ~ x + (1|g)", {"x": DATA["x"].astype(str)}, "stored as text"),
        ("y ~ x + (1|g)", {"x": pd.to_datetime(ROWS, unit="D")}, "x holds dates"),
        ("y ~ (1|g)", {"g": [308, "308", 309] * 40}, "two types"),
        ("y ~ (1|g)", {"g": [[1]] * 120}, "g holds lists"),
        ("y ~ I(g == '308') + (1|g)", {}, "another type"),
        ("y ~ poly(day, 10) + (1|g)", {}, "distinct values"),
        ("y ~ cut(x, c(0, 2, 3)) + (1|g)", {}, "no level"),
        ("y ~ C(a, Treatment('z')) + (1|g)", {}, "'z'"),
        ("y ~ relevel(a, b) + (1|g)", {}, "one label"),
        ("a ~ (1|g)", {}, "a must be numeric"),
        ("y ~ (1|g)", {"y": 250.0}, "y is 250 in every row"),
        ("y ~ (1|g)", {"y": np.nan}, "y: 120"),
        ("y ~ (1|g)", {"y": DATA["g"] % 5}, "constant within"),
        ("y ~ x + (1|g)", {"y": 1e8 + 3 * DATA["x"]}, "exactly"),
        ("y ~ offset(y) + (1|g)", {}, "exactly"),
    ],
)
def test_mistakes_are_named(formula, change, named):
    with pytest.raises(MixedRobustError, match=named):
        build_design(formula, DATA.assign(**change))


@pytest.mark.parametrize(
    "options, named",
    [
        ({"weights": "day"}, "positive.*row 0"),
        ({"weights": "wt"}, "no column 'wt'"),
        ({"weights": ROWS}, "name a column"),
        ({"time": "flag"}, "g 300 has several rows"),
        ({"series": "g:plot"}, "no column .plot.*group="),
        ({"dispersion": "y ~ a"}, "one-sided"),
        ({"dispersion": "~ (1|g)"}, "no bars"),
    ],
)
def test_bad_options_are_named(options, named):
    with pytest.raises(MixedRobustError, match=named):
        build_design("y ~ (1|g)", DATA, **options)


@pytest.mark.parametrize(
    "data, named",
    [
        ("data.csv", "read_table"),
        ({"y": [1, 2], "g": [1]}, "one length"),
        (DATA[["y", "y", "g"]], "2 columns named"),
        (DATA[:0], "no rows"),
    ],
)
def test_bad_tables_are_named(data, named):
    with pytest.raises(DataError, match=named):
        build_design("y ~ (1|g)", data)


@pytest.mark.parametrize(
    "term, named",
    [
        ("x.mean()", "Unknown function"),
        ("I((x).T)", "attribute"),
        ("I(x[0])", "subscript"),
        ("len(x)", "Unknown function"),
        ("np.load(x)", "Unknown function"),
        ("I(lambda x: x)", "Cannot read"),
        ("I([v for v in x])", "Cannot read"),
        ("I(x + 9**9**9)", "infinite"),
        ("I(x + 'a'*10**10)", "needs numbers"),
        ("poly(x, 10**9)", "from 1 to 100"),
        ("bs(x, df=10**9)", "to 100"),
        ("(x + a + b)^1000000000", "limit"),
        ("*".join(f"v{i}" for i in range(40)), "limit"),
        ("(" * 31 + "x" + ")" * 31, "limit"),
        ("x+" * 10_000 + "x", "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_safe_mode_and_limits(term, named):
    with pytest.raises(MixedRobustError, match=named):
        build_design(f"y ~ {term} + (1|g)", DATA)


@pytest.mark.parametrize("terms", ["C(row) + (1|g)", "C(g):C(h) + (1|g)", "(C(g)|h)"])
def test_an_id_used_as_an_effect_is_refused_before_its_matrix_is_made(terms):
    row = np.arange(200_000)
    with pytest.raises(ModelError, match="limit"):
        build_design(f"y ~ {terms}", {"y": np.sin(row), "row": row, "g": row % 1000, "h": row % 999})


def test_the_callers_names_are_found_and_only_those_used_are_kept():
    def fit(formula):
        return build_design(formula, DATA, context=caller_context())

    def shift(values, by):
        values += by
        return values

    power, day, log = 3, "shadowed by the column", math.log
    design = fit("y ~ shift(x, math.e) + I(day^power) + log(x) + (1|g)")
    np.testing.assert_allclose(design.X[:, 1:], np.c_[DATA.x + math.e, DATA.day**3, DATA.x.map(log)])
    assert dict(design.spec.context) == {"shift": shift, "math.e": math.e, "power": power}
    assert day not in design.spec.context.values()
    for term in ("ROWS", "I(x*ROWS)"):
        with pytest.raises(FormulaError, match="ROWS"):
            fit(f"y ~ {term} + (1|g)")


ATOMS = st.sampled_from(
    [*DATA, "0", "1", "2", "-1", "1e308", "'p'", "TRUE", "NULL", "Sum", "pi", "`", ".", "c(2, 3)"]
)
CALLS = [
    "I",
    "log",
    "poly",
    "bs",
    "ns",
    "C",
    "factor",
    "scale",
    "cut",
    "offset",
    "mean",
    "ifelse",
    "relevel",
    "quantile",
    "pmax",
    "round",
    "as.numeric",
]
SYMBOLS = st.sampled_from([*"+-*/:^|&<,~ =!", "||", "==", "%in%", "%%"])
PIECES = st.recursive(
    ATOMS,
    lambda inner: st.one_of(
        st.tuples(inner, SYMBOLS, inner).map("".join),
        st.builds("{}({})".format, st.sampled_from(["", *CALLS]), st.lists(inner, max_size=3).map(",".join)),
    ),
    max_leaves=5,
)
FRAMES = st.sampled_from(["y ~ {} + (1|g)", "y ~ ({}|g)", "y ~ (1|{})", "{} ~ (1|g)", "{}"])


@pytest.mark.filterwarnings("error", "ignore::mixedrobust.errors.DataWarning")
@settings(max_examples=700, deadline=None, derandomize=True, database=None)
@given(FRAMES, PIECES | st.text(max_size=12), st.sampled_from([None, {}]))
def test_any_text_gives_a_design_or_our_own_error(frame, text, context):
    with suppress(FormulaError):
        update_formula("y ~ x + (1|g)", f". ~ . + {text}")
    try:
        design = build_design(frame.format(text), DATA, context=context)
    except MixedRobustError:
        return
    assert np.isfinite(design.X).all() and np.isfinite(design.y).all()
    np.testing.assert_allclose(design.spec.replay(DATA[:9]).X, design.X[:9], atol=1e-12)
