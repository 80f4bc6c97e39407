import numpy as np
import pandas as pd
import pytest

from mixedrobust.errors import ConvergenceWarning, ModelError
from mixedrobust.inference.uncertainty.replicates import Bootstrap, collect_replicates

DRAWS = np.arange(101.0)
BOOTSTRAP = Bootstrap(
    pd.Series({"a": 40.0, "df": np.inf, "cor": 0.0, "never": np.nan}),
    pd.DataFrame(
        {
            "a": DRAWS,
            "df": np.where(DRAWS > 50, np.inf, DRAWS),
            "cor": np.where(DRAWS > 50, np.nan, DRAWS),
            "never": np.nan,
        }
    ),
    failed=0,
)


def test_percentiles_cope_with_infinite_and_undefined_refits():
    np.testing.assert_allclose(BOOTSTRAP.confint(0.8), [[10, 90], [10, np.inf], [5, 45], [np.nan, np.nan]])
    assert "cor is undefined in 50" in repr(BOOTSTRAP)


def test_wald_limits_centre_on_the_original():
    limits = BOOTSTRAP.confint(method="wald")
    np.testing.assert_allclose(
        limits.loc["a"], 40 + np.array([-1, 1]) * 1.959964 * DRAWS.std(ddof=1), rtol=1e-6
    )
    assert limits.loc["df"].isna().all()


def test_derive_applies_the_function_to_each_refit():
    row = BOOTSTRAP.derive(lambda p: {"square": p["a"] ** 2}, level=0.8).loc["square"]
    np.testing.assert_allclose(row[["estimate", "conf_low", "conf_high"]], [1600, 100, 8100])


def test_failures_are_counted_and_warned_of():
    original = pd.Series({"a": 1.0, "b": 2.0})
    with pytest.warns(ConvergenceWarning, match="1 of 3"):
        result = collect_replicates(original, [np.array([1.0, 2.0]), None, pd.Series({"b": 4.0, "a": 3.0})])
    assert result.failed == 1
    np.testing.assert_array_equal(result.estimates, [[1, 2], [3, 4]])
    with pytest.raises(ModelError, match="All 2"):
        collect_replicates(original, [None, None])


def test_an_unknown_method_lists_the_choices():
    with pytest.raises(ModelError, match="percentile"):
        BOOTSTRAP.confint(method="bca")
