import numpy as np
import pytest
from statsmodels.tsa.arima_process import arma_acf

import mixedrobust as mr

TIME = np.array([0, 1, 2, 5, 6, 7, 8, 20, 3, 4, 6, 8, 10, 11.0])
STARTS = np.array([0, 8, 9])
CASES = [
    (mr.AR(1), [-0.7]),
    (mr.AR(2), [0.8, -0.4]),
    (mr.AR(4), [0.5, 0.3, -0.6, 0.2]),
    (mr.ContinuousAR("t"), [-1.0]),
    (mr.Exchangeable(), [0.4]),
]


def matrix(structure, raw):
    group = np.searchsorted(STARTS, np.arange(len(TIME)), side="right")
    C = structure._at_lags(np.abs(TIME[:, None] - TIME), raw) * (group[:, None] == group)
    np.fill_diagonal(C, 1)
    return C


def test_autocorrelations_are_statsmodels():
    structure, raw = mr.AR(3), np.array([0.9, -0.5, 0.3])
    expected = arma_acf(np.r_[1, -structure._holding(raw).phi], [1], 30)
    np.testing.assert_allclose(structure._at_lags(np.arange(30), raw), expected, atol=1e-12)


@pytest.mark.parametrize("structure, raw", CASES)
def test_whitening_gives_the_quadratic_form_and_determinant(structure, raw):
    u, C = np.random.default_rng(0).standard_normal((3, len(TIME))), matrix(structure, np.array(raw))
    white, logdet = structure._process(TIME, STARTS).whiten(u, np.array(raw))
    np.testing.assert_allclose(white @ white.T, u @ np.linalg.solve(C, u.T))
    assert logdet.sum() == pytest.approx(np.linalg.slogdet(C)[1])


@pytest.mark.parametrize("structure, raw", CASES)
def test_innovations_are_uncorrelated(structure, raw):
    process, raw = structure._process(TIME, STARTS), np.array(raw)
    W = np.column_stack([process.innovations(unit, raw) for unit in np.eye(len(TIME))])
    np.testing.assert_allclose(W @ matrix(structure, raw) @ W.T, np.eye(len(TIME)), atol=1e-10)


@pytest.mark.parametrize("structure, raw", CASES)
def test_draws_have_the_correlations(structure, raw):
    copies, raw = 20_000, np.array(raw)
    starts = (STARTS + len(TIME) * np.arange(copies)[:, None]).ravel()
    draws = structure._process(np.tile(TIME, copies), starts).draw(raw, np.random.default_rng(1))
    np.testing.assert_allclose(np.cov(draws.reshape(copies, -1).T), matrix(structure, raw), atol=0.04)
