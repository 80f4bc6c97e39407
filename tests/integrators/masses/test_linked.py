"""Point masses under response laws with a link."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import mixedrobust as mr


def clustered(points, seed=0, groups=60, rows=6):
    """Groups that take the points in turn, and each row's η."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), rows)
    data = pd.DataFrame({"g": g, "x": rng.normal(size=len(g))})
    b = np.reshape(points, (len(points), -1))[g % len(points)]
    return data, b[:, 0] + data["x"] * (0.5 + b[:, 1:].sum(1)), rng


def test_counts_reach_the_maximum_that_a_general_optimiser_finds_from_the_truth():
    points = np.array([[0.0, -0.5], [1.0, 0.5], [2.0, 0.0]])
    data, eta, rng = clustered(points)
    data["y"] = rng.poisson(np.exp(eta))
    y, x = (data[name].to_numpy().reshape(60, 6, 1) for name in "yx")

    def loss(p):
        by_mass = stats.poisson.logpmf(y, np.exp(p[:3] + x * p[3:6])).sum(1)
        return -special.logsumexp(by_mass + special.log_softmax(np.r_[0, p[6:]]), axis=1).sum()

    best = optimize.minimize(loss, np.r_[points[:, 0], points[:, 1] + 0.5, 0, 0])
    fit = mr.fit("y ~ x + (x|g)", data, family="poisson", random=mr.PointMasses(3))
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-4)
    assert fit.check_loglik().loglik == pytest.approx(-best.fun, abs=1e-4)


@pytest.mark.parametrize("random", [mr.PointMasses([1, 2, 3]), mr.SymmetricMasses(1)], ids=str)
def test_two_classes_of_ordinal_responses_are_found(random):
    data, eta, rng = clustered([-1.5, 1.5])
    data["y"] = np.searchsorted([-1, 0.5, 2], eta + rng.logistic(size=len(eta)))
    fit = mr.fit("y ~ x + (1|g)", data, family="ordinal", random=random)
    np.testing.assert_allclose(fit.random["g"].points.ravel(), [-1.5, 1.5], atol=0.3)
    np.testing.assert_allclose(fit.thresholds, [-1, 0.5, 2], atol=0.35)


def test_a_mass_at_minus_infinity_is_a_boundary_that_leaves_the_slope_alone():
    data, eta, rng = clustered([-40, 1.5, 1.5])
    data["y"] = rng.poisson(np.exp(eta))
    with warnings.catch_warnings(action="error"):
        fit, again = (
            mr.fit(
                "y ~ x + (1|g)", data, family="poisson", random=mr.PointMasses(2), seed=seed, inference="wald"
            )
            for seed in (0, 1)
        )
        summary = str(fit.summary())
    others = mr.fit("y ~ x", data[eta > -20], family="poisson", inference="wald")
    assert fit.converged
    assert "infinity" in " ".join(fit.notes)
    assert "do not determine" not in summary
    assert fit.loglik == pytest.approx(others.loglik + 20 * np.log(1 / 3) + 40 * np.log(2 / 3), abs=1e-4)
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(fit.tidy().loc["x", columns], others.tidy().loc["x", columns], rtol=1e-3)
    np.testing.assert_allclose(fit.tidy()[columns], again.tidy()[columns], rtol=1e-2)
