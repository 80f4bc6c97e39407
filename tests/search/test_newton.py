import numpy as np

from mixedrobust.search.newton import Objective, climb


def test_a_climb_soon_stops_on_a_top_that_is_level_but_for_its_noise():
    rng, calls = np.random.default_rng(0), []
    curvature = np.array([100.0, 10.0, 0.02])

    def noisy(theta):
        calls.append(theta)
        return -curvature @ theta**2 / 2 + rng.normal(0, 0.015), rng.normal(
            0, [2, 0.6, 0.03]
        ) - curvature * theta

    objective = Objective(noisy, np.full(3, -9.0), np.full(3, 9.0), np.ones_like, jitter=0.05)
    for _ in range(20):
        at = objective.begin(np.ones(3))
        at.information = np.diag(curvature)
        assert climb(objective, at, 200, 1e-8).converged
        assert curvature @ at.theta**2 / 2 < 0.2
    assert len(calls) < 20 * 15
