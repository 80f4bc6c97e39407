"""The closed form of the normal model's Hessian, against numerical derivatives."""

import numdifftools
import numpy as np
import pytest

import mixedrobust as mr
from mixedrobust.laws.family import choose_family
from tests.integrators.problems import problem


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(("effects", "options"), [("1", {}), ("t + x", {"weights": "w"}), ("t|", {})])
def test_the_slopes_of_the_score_and_of_the_covariance(effects, options, reml):
    _, likelihood, theta = problem(choose_family(reml=reml), effects, **options)

    def score_and_cov(point):
        profiled = likelihood.profiled(point)
        return np.r_[profiled.score, profiled.beta_cov.ravel()]

    exact = likelihood.profiled_slopes(theta)
    expected = numdifftools.Jacobian(score_and_cov, step=1e-5)(theta).T
    slopes = np.hstack([exact.hessian, exact.beta_cov_slopes.reshape(len(theta), -1)])
    np.testing.assert_allclose(slopes, expected, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(exact.beta_cov, likelihood.profiled(theta).beta_cov)


def test_an_error_structure_has_no_closed_form():
    _, likelihood, theta = problem("normal/normal", correlation=mr.AR(1, "day"))
    assert likelihood.profiled_slopes(theta) is None
