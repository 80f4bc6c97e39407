"""Dunnett's law against quadrature and his own table, and the families' error rates by simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from mixedrobust.inference.tests.multiplicity import adjusted
from mixedrobust.inference.uncertainty.wald import wald_table


def table(statistics, df, method, cov=None):
    single = wald_table(pd.Series(statistics, dtype=float), 1.0, df).reset_index(drop=True)
    count = len(single)
    cov = (np.eye(count) + 1) / 2 if cov is None else cov
    return adjusted(
        single,
        np.zeros(count, int),
        method,
        0.95,
        np.array([count + 1]),
        lambda rows: cov[np.ix_(rows, rows)],
    )


@pytest.mark.parametrize(
    "count, df, critical", [(2, 10, 2.57), (5, 5, 3.615), (9, 20, 2.95), (4, np.inf, 2.44)]
)
def test_dunnetts_table(count, df, critical):
    """Two-sided 5% points, from Dunnett (1964). His 3.62 is 3.615 by quadrature."""
    assert table(np.zeros(count), df, "dunnett")["conf_high"][0] == pytest.approx(critical, abs=0.006)


@pytest.mark.parametrize("count", [2, 6, 30])
def test_dunnetts_p_values_keep_their_digits_in_the_tail(count):
    def exact(t):
        def given(control):
            one = stats.norm.sf(np.sqrt(2) * t + control) + stats.norm.sf(np.sqrt(2) * t - control)
            return -np.expm1(count * np.log1p(-min(one, 1 - 1e-16))) * stats.norm.pdf(control)

        return 2 * integrate.quad(given, 0, 15, epsabs=0, epsrel=1e-8)[0]

    for t in (1.0, 2.5, 7.0):
        found = table(np.r_[t, np.zeros(count - 1)], np.inf, "dunnett")["p_value"][0]
        assert found == pytest.approx(exact(t), rel=0.01, abs=0)


def test_dunnetts_intervals_hold_together_under_any_correlation():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(5, 3))  # singular, and with both signs
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    found = table(np.zeros(5), 7.0, "dunnett", root @ root.T)
    largest = np.abs(root @ rng.normal(size=(3, 400_000))).max(axis=0) / np.sqrt(
        rng.chisquare(7, 400_000) / 7
    )
    assert np.mean(largest < found["conf_high"][0]) == pytest.approx(0.95, abs=0.0012)
    pd.testing.assert_frame_equal(found, table(np.zeros(5), 7.0, "dunnett", root @ root.T), check_exact=True)


@pytest.mark.parametrize("method", ["dunnett", "bonferroni"])
def test_an_interval_ends_where_the_test_turns(method):
    critical = table(np.zeros(3), 12.0, method)["conf_high"][0]
    assert table([critical, 0, 0], 12.0, method)["p_value"][0] == pytest.approx(0.05, rel=1e-3)


@pytest.mark.parametrize("method", ["dunnett", "holm", "bonferroni"])
def test_a_row_without_an_estimate_is_in_no_family(method):
    found = table([2.0, np.nan, 3.0], 9.0, method)
    np.testing.assert_array_equal(found.drop(1), table([2.0, 3.0], 9.0, method))
    assert found.loc[1, ["p_value", "conf_low"]].isna().all()
