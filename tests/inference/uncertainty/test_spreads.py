"""Intervals for SDs against those from the analysis of variance. Study `spreads` has the coverage."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixedrobust as mr

TAILS = np.array([0.975, 0.025])


def nested(seed, sd=2.0):
    """Eight lots in two arms, each with three wafers that are measured three times."""
    rng, wafer = np.random.default_rng(seed), np.arange(72) // 3
    y = sd * rng.normal(size=8)[wafer // 3] + 1.5 * rng.normal(size=24)[wafer] + rng.normal(size=72)
    return pd.DataFrame({"y": y, "wafer": wafer, "lot": wafer // 3, "arm": wafer // 3 % 2})


def mean_squares(data):
    """Those of the lots, the wafers and the rows, each with its df."""
    means = [data.groupby(name)["y"].transform("mean") for name in ("arm", "lot", "wafer")] + [data["y"]]
    return [(((means[k + 1] - means[k]) ** 2).sum() / df, df) for k, df in enumerate([6, 16, 48])]


def graybill_wang(between, within, rows):
    """As Burdick and Graybill (1992) write it."""
    (a, m), (b, n) = between, within
    (g1, h1), (g2, h2) = ((1 - low, high - 1) for low, high in (k / stats.chi2.ppf(TAILS, k) for k in (m, n)))
    f, e = stats.f.ppf(TAILS, m, n)
    below = (g1 * a) ** 2 + (h2 * b) ** 2 + ((f - 1) ** 2 - (g1 * f) ** 2 - h2**2) / f * a * b
    above = (h1 * a) ** 2 + (g2 * b) ** 2 + ((1 - e) ** 2 - (h1 * e) ** 2 - g2**2) / e * a * b
    return np.sqrt(np.maximum([a - b - np.sqrt(below), a - b + np.sqrt(above)], 0) / rows)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("seed, sd", [(0, 2.0), (1, 1.0), (2, 30.0)])
def test_a_balanced_design_gets_graybill_and_wangs_intervals(seed, sd, reml):
    data = nested(seed, sd)
    limits = mr.fit("y ~ arm + (1|lot) + (1|wafer)", data, reml=reml).confint()
    lots, wafers, rows = mean_squares(data)
    expected = {
        "sd(Intercept|lot)": graybill_wang(lots, wafers, 9),
        "sd(Intercept|wafer)": graybill_wang(wafers, rows, 3),
        "sigma": np.sqrt(rows[0] * 48 / stats.chi2.ppf(TAILS, 48)),
    }
    np.testing.assert_allclose(limits.loc[list(expected)], list(expected.values()), rtol=5e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_an_sd_of_zero_has_the_limits_of_equal_mean_squares(unit):
    data = mr.datasets.load("dyestuff2").assign(Yield=lambda rows: unit * rows["Yield"])
    fit = mr.fit("Yield ~ 1 + (1|Batch)", data, reml=True)
    expected = graybill_wang((fit.sigma**2, 5), (fit.sigma**2, 24), 5)
    assert fit.singular
    np.testing.assert_allclose(fit.confint().loc["sd(Intercept|Batch)"], expected, rtol=1e-3)


def test_an_occasions_sd_has_the_exact_interval():
    data = mr.datasets.load("orthodont_girls")
    fit = mr.fit("distance ~ factor(age)", data, correlation=mr.Unstructured("age", group="Subject"))
    exact = data.query("age == 8")["distance"].std() * np.sqrt(10 / stats.chi2.ppf(TAILS, 10))
    np.testing.assert_allclose(fit.confint().loc["sigma(age=8)"], exact, rtol=1e-3)
