import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mixedrobust.errors import ModelError
from mixedrobust.inference.uncertainty.wald import delta_table, wald_table


def test_wald_table_agrees_with_the_t_and_normal_laws():
    table = wald_table(pd.Series({"a": 1.5, "b": -2.0}), [0.5, 4.0], df=[7, np.inf], level=0.9)
    assert table.index.name == "term"
    np.testing.assert_allclose(table["p_value"], [2 * stats.t.sf(3, 7), 2 * stats.norm.sf(0.5)])
    limits = [stats.t.interval(0.9, 7, 1.5, 0.5), stats.norm.interval(0.9, -2, 4)]
    np.testing.assert_allclose(table[["conf_low", "conf_high"]], limits)


@pytest.mark.parametrize("level", [95, 0, 1, np.nan, "0.95"])
def test_a_bad_level_is_refused(level):
    with pytest.raises(ModelError, match="level"):
        wald_table(pd.Series({"a": 1.0}), 1.0, level=level)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_delta_method_matches_the_formula_for_a_ratio(unit):
    cov = np.array([[0.04, 0.01], [0.01, 0.09]])
    table = delta_table(lambda p: {"r": p["a"] / p["b"]}, pd.Series({"a": 2, "b": 4}) * unit, cov * unit**2)
    slopes = np.array([1 / 4, -2 / 16])
    assert table.loc["r", "std_error"] == pytest.approx(math.sqrt(slopes @ cov @ slopes))


def test_only_outputs_that_use_a_boundary_term_lose_their_error():
    estimates = pd.Series({"a": 3.0, "df": np.inf, "sd": 0.0})
    cov = np.full((3, 3), np.nan)
    cov[0, 0] = 0.25
    table = delta_table(
        lambda p: {"twice": 2 * p["a"], "inverse": 1 / p["df"], "root": p["a"] + math.sqrt(p["sd"])},
        estimates,
        cov,
    )
    np.testing.assert_allclose(table["estimate"], [6, 0, 3])
    np.testing.assert_allclose(table["std_error"], [1, np.nan, np.nan])


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda p: p["a"], "dict"),
        (lambda p: {"x": [1, 2]}, "dict"),
        (lambda p: p["z"], "'z'"),
        ("a", "function"),
    ],
)
def test_a_bad_function_is_explained(function, message):
    with pytest.raises(ModelError, match=message):
        delta_table(function, pd.Series({"a": 1.0}), np.eye(1))


@pytest.mark.parametrize(
    "function, x, slope",
    [
        (lambda x: 1 / x, 1e-4, 1e8),
        (lambda x: math.exp(1e4 * x), 0.0, 1e4),
        (lambda x: math.tanh(3e3 * x), 1e-4, 3e3 / math.cosh(0.3) ** 2),
        (math.log, 2e-3, 500),
        (lambda x: 2 * x, 1e9, 2),
    ],
)
def test_a_function_may_bend_far_within_a_standard_error(function, x, slope):
    table = delta_table(lambda p: {"f": function(p["x"]), "none": np.nan}, pd.Series({"x": x}), np.eye(1))
    np.testing.assert_allclose(table["std_error"], [slope, np.nan], rtol=1e-6)
