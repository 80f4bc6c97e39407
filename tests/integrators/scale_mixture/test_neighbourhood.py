"""Many points in one evaluation, against the same points one by one."""

import numpy as np
import pytest

from mixedrobust.differences import derivatives
from mixedrobust.inference.uncertainty.curvature import curvature_at
from mixedrobust.integrators.scale_mixture import likelihood as scale_mixture
from mixedrobust.problem import problem as problems
from tests.fits import fitted
from tests.integrators.problems import STRUCTURES, problem


def assert_same_as_one_by_one(likelihood, theta):
    leading, points = likelihood.leading, np.tile(theta, (5, 1))
    moves = np.random.default_rng(0).normal(0, 0.01, points.shape) * likelihood.estimated
    points[:, leading] += moves[:, leading]
    nearby = likelihood.neighbourhood(theta)
    together, by_group = nearby(points), nearby(points, by_group=True)
    for number, point in enumerate(points):
        loglik, score = likelihood(point)
        assert together.logliks[number] == pytest.approx(loglik, abs=1e-5)
        np.testing.assert_allclose(together.scores[number, leading], score[leading], atol=1e-4)
        expected = likelihood.group_scores(point)[leading]
        np.testing.assert_allclose(by_group.scores[number, leading], expected, atol=1e-4)


@pytest.mark.parametrize("effects", ["1", "t + x"])
@pytest.mark.parametrize(
    "family", ["normal/t", "skew-t/t", "joint skew-t", "joint skew-slash", "skew-t/contaminated"]
)
def test_a_stack_of_points(family, effects):
    assert_same_as_one_by_one(*problem(family, effects)[1:])


def test_with_an_error_structure():
    assert_same_as_one_by_one(*problem("skew-t/t", **STRUCTURES["AR(3) with dispersion"])[1:])


def test_in_several_chunks_and_passes(monkeypatch):
    monkeypatch.setattr(problems, "CHUNK_GROUPS", 4)
    monkeypatch.setattr(scale_mixture, "STACKED_GROUPS", 6)
    _, likelihood, theta = problem("skew-t/t")
    assert len(likelihood.problem.chunks) > 1
    assert_same_as_one_by_one(likelihood, theta)


def test_the_covariance_is_the_inverse_of_the_plain_hessian():
    fit = fitted(errors="t", dispersion="~ Days")._fit
    free = fit.likelihood.interior(fit.theta)
    hessian = derivatives(
        lambda theta: fit.likelihood(theta)[1], fit.theta, 1e-4, directions=np.eye(len(free))[free]
    )
    root = curvature_at(fit.likelihood, fit.theta).root[free]
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(-hessian[:, free]), atol=1e-5)
