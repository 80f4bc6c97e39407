import numpy as np
import pytest
from scipy import special, stats

from mixedrobust.laws.mixing.gamma import Gamma
from mixedrobust.laws.mixing.student import StudentCdf, log_t_constant

X = np.r_[-np.geomspace(1e-3, 35, 300), 0, np.geomspace(1e-3, 1e3, 100)]


def evaluate(eps, x=X):
    return StudentCdf(np.array([eps]))(x, np.zeros(len(x), int), True)


@pytest.mark.parametrize("df", [2, 2.7, 5, 17.3, 80, 1000, np.inf])
def test_tabulated_t_distribution_is_scipys(df):
    value, mills, _ = evaluate(1 / df)
    law = stats.norm() if np.isinf(df) else stats.t(df)
    np.testing.assert_allclose(value, law.logcdf(X), atol=1e-9)
    np.testing.assert_allclose(mills, np.exp(law.logpdf(X) - law.logcdf(X)), rtol=1e-8, atol=1e-200)


@pytest.mark.parametrize("eps", [0.002, 0.04, 0.45])
def test_its_slope_in_one_over_df(eps):
    slope = (stats.t.logcdf(X, 1 / (eps + 1e-6)) - stats.t.logcdf(X, 1 / (eps - 1e-6))) / 2e-6
    np.testing.assert_allclose(evaluate(eps)[2], slope, rtol=1e-5, atol=1e-6)


def test_far_tail_does_not_underflow():
    assert evaluate(0.0, np.array([-1e4]))[0][0] == pytest.approx(special.log_ndtr(-1e4), rel=1e-12)


@pytest.mark.parametrize("df", [1, 3, 49, 51, 1e4])
def test_t_constant(df):
    expected = stats.multivariate_t(np.zeros(7), df=df).logpdf(np.zeros(7))
    assert log_t_constant(7.0, 1 / df)[0] == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("df", [1.5, 4, 200])
def test_mean_of_a_half_t(df):
    assert Gamma(df).half_normal_mean() == pytest.approx(2 * stats.t(df).expect(lambda x: x, lb=0), rel=1e-7)
