"""The objective that masses climb by, against the likelihood itself and differences of its score."""

import numpy as np
import pytest

from mixedrobust.differences import derivatives
from tests.integrators.problems import STRUCTURES, problem


def assert_objective_is_the_likelihood(likelihood, theta):
    objective, free = likelihood.objective(), np.ix_(likelihood.estimated, likelihood.estimated)
    for ours, plain in zip(objective(theta), likelihood(theta), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-10, atol=1e-9)
    expected = -derivatives(lambda point: likelihood(point)[1], theta, 1e-5)[free]
    information = objective.own_information(theta)[free]
    np.testing.assert_allclose(information, expected, rtol=1e-3, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("errors", ["normal", "t", "contaminated", "row-t"])
@pytest.mark.parametrize(
    ("law", "count"), [("masses", 1), ("masses", 4), ("symmetric-masses", 4), ("symmetric-masses", 5)]
)
def test_every_arrangement(law, count, errors):
    model, other, theta = problem(f"{law}/{errors}", **STRUCTURES["dispersion"])
    likelihood = model.integrator(model.problem, model.family, count)
    own = np.random.default_rng(0).normal(0, 0.4, likelihood.effects.stop)
    theta = np.clip(np.r_[own, theta[other.effects.stop :]], likelihood.lower, likelihood.upper)
    assert_objective_is_the_likelihood(likelihood, theta)


@pytest.mark.parametrize("effects", ["1", "t + x"])
def test_correlated_errors(effects):
    assert_objective_is_the_likelihood(*problem("masses/t", effects, **STRUCTURES["AR(1)"])[1:])
