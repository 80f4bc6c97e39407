"""The distribution function of a forecast's components, against SciPy's quadrature."""

import numpy as np
import pytest
from scipy import integrate, stats

from mixedrobust.integrators.predictive.mixture import conditional_cdf, log_student_cdf


@pytest.mark.parametrize("df", [1.2, 4, 300, np.inf])
def test_the_extended_skew_t_distribution_function(df):
    rng = np.random.default_rng(0)
    for k, r in [(0, -0.999), (0.001, 0.5), (2, 0.95), (-3, -0.7), (-45, 0.3), (-1, 0)]:
        h = r * min(k, 0) + rng.normal()
        log_given = log_student_cdf(np.array([float(k)]), np.array([df]))

        def weight(x, k=k):
            if np.isinf(df):
                return np.exp((k * k - x * x) / 2)
            return ((df + x * x) / (df + k * k)) ** (-(df + 1) / 2)

        def below(x, h=h, r=r):
            stretch = 1 if np.isinf(df) else (df + x * x) / (df + 1)
            return weight(x) * stats.t.cdf((h - r * x) / np.sqrt(stretch * (1 - r * r)), df + 1)

        expected = np.divide(*(integrate.quad(f, -np.inf, k, epsabs=1e-9)[0] for f in (below, weight)))
        probability = conditional_cdf(*np.array([[h], [k], [r], [df]]), log_given)
        assert probability[0] == pytest.approx(expected, abs=2e-6)
