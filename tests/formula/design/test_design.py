"""New data are coded as the fit's were."""

import numpy as np
import pandas as pd
import pytest

from mixedrobust.errors import DataError, DataWarning, FormulaError
from mixedrobust.formula import build_design
from tests.formula.cases import DATA, assert_same_rows, full_X

FORMULA = "log(y) ~ ns(x, 3)*b + I(day - mean(day)) + C(a, Sum) + offset(x) + (scale(x)|g) + (0 + b|site:a)"
DESIGN = build_design(FORMULA, DATA, dispersion="~ poly(day, 2) + a", weights="x", time="day")
SIMPLE = build_design("y ~ a + x + (1|g)", DATA).spec


@pytest.mark.parametrize("rows", [[7], [119, 3, 3, 50], list(range(120)), []])
def test_any_rows_replay_as_they_were_fitted(rows):
    new = DATA.iloc[rows].astype({"g": float, "a": pd.CategoricalDtype(["z", "r", "q", "p"])})
    replayed = DESIGN.spec.replay(new, response=True, errors=True)
    assert_same_rows(replayed, DESIGN.take(rows))
    for found, fitted in zip(replayed.factors, DESIGN.factors, strict=True):
        assert found.levels.equals(fitted.levels)


def test_only_the_columns_asked_for_are_needed_and_gaps_are_reported():
    new = pd.DataFrame({"a": ["q", None, "r"], "x": [1, 2, 3]}, index=list("kkm"))
    design = SIMPLE.replay(new, random=False)
    assert (design.factors, design.y, design.n_input, design.positions.tolist()) == ((), None, 3, [0, 2])
    assert design.input_index.equals(new.index)
    with pytest.raises(DataError, match="no column 'g'"):
        SIMPLE.replay(new)


def test_new_groups_follow_the_fits():
    spec = build_design("y ~ (1|site/g)", DATA.assign(g=DATA["g"] + 2**60)).spec
    sites, groups = ["west", "north", "east"], [2**60 + 300, 2**60 + 300, 2**60 + 299]
    site, nested = spec.replay({"site": sites, "g": groups}).factors
    assert (site.codes.tolist(), site.levels.tolist()) == ([3, 1, 0], ["east", "north", "south", "west"])
    assert nested.levels[nested.codes].tolist() == list(zip(sites, groups, strict=True))
    assert (nested.codes >= 12).tolist() == [True, False, True]
    with pytest.raises(DataError, match="too long"):
        spec.replay({"site": sites, "g": np.array(groups, dtype=float)})


def test_a_label_of_another_type_is_new_only_if_it_spells_no_level():
    assert SIMPLE.replay({"a": ["p"], "x": [1], "g": ["fresh"]}).factors[0].codes.tolist() == [12]
    with pytest.raises(DataError, match=r"'308'.*308"):
        SIMPLE.replay({"a": ["p"], "x": [1], "g": ["308"]})
    dated = build_design("y ~ (1|g)", DATA.assign(g=pd.to_datetime(DATA["g"], unit="D"))).spec
    with pytest.raises(DataError, match="two types"):
        dated.replay({"g": ["1970-10-28"]})


@pytest.mark.parametrize("change, named", [({"a": "Unknown"}, "Unknown"), ({"x": "tall"}, "tall")])
def test_unseen_levels_and_text_for_numbers_are_named(change, named):
    with pytest.raises(DataError, match=named):
        SIMPLE.replay(DATA.assign(**change))


@pytest.mark.parametrize("a, b", [("r", "v"), ("p", "u")])
def test_a_row_in_an_empty_cell_is_not_estimable(a, b):
    empty = (DATA["a"] == a) & (DATA["b"] == b)
    with pytest.warns(DataWarning, match=r"a\[T.r\]:b\[T.v\]"):
        design = build_design("y ~ a*b + (1|g)", DATA[~empty])
    spec = design.spec
    assert [term.columns for term in spec.fixed_terms] == [(0,), (1, 2), (3,), (4,)]
    np.testing.assert_array_equal(spec.aliasing.violations(full_X(spec, DATA)).any(axis=1), empty)
    np.testing.assert_array_equal(spec.replay(DATA[~empty]).X, design.X)
    with pytest.raises(DataError, match=f"a = {a}, b = {b}"):
        spec.replay(DATA)


def test_a_dropped_covariate_that_stops_following_the_others_warns():
    with pytest.warns(DataWarning):
        spec = build_design("y ~ day + hours + (1|g)", DATA.assign(hours=24 * DATA["day"])).spec
    with pytest.warns(DataWarning, match="hours"):
        assert spec.replay({"day": [2], "hours": [0]}, random=False).X.tolist() == [[1, 2]]


def test_taken_rows_replay_with_their_own_groups():
    part = DESIGN.take((DATA["g"] != 300).to_numpy())
    assert part.factors[0].levels.tolist() == list(range(301, 312))
    assert part.spec.replay(DATA.iloc[[0, 10]]).factors[0].codes.tolist() == [11, 0]


def test_summaries_in_python_code_are_learnt():
    data = DATA.assign(date=pd.to_datetime(DATA["day"], unit="D"))
    formula = "y ~ I(x - x.mean()) + {(date - date.min()).dt.days} + I(x/np.std(x) > 2) + (1|g)"
    design = build_design(formula, data, context={"np": np})
    np.testing.assert_allclose(design.X[:, 1:3], np.c_[DATA["x"] - DATA["x"].mean(), DATA["day"]])
    np.testing.assert_allclose(design.spec.replay(data[5:7]).X, design.X[5:7])


def test_a_function_may_return_a_new_series_but_not_reorder_the_rows():
    data = DATA.sample(frac=1, random_state=0)
    context = {"fresh": lambda x: pd.Series(x.to_numpy()), "sort": pd.Series.sort_values}
    np.testing.assert_array_equal(build_design("y ~ fresh(x) + (1|g)", data, context=context).X[:, 1], data.x)
    with pytest.raises(DataError, match="order"):
        build_design("y ~ sort(x) + (1|g)", data, context=context)


def test_a_function_that_looks_at_other_rows_is_not_replayed():
    design = build_design("y ~ z(x) + (1|g)", DATA, context={"z": lambda x: x - x.mean()})
    with pytest.raises(FormulaError, match=r"z\(x\).*other rows"):
        design.spec.replay(DATA[:3])
