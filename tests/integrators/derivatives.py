"""An integrator's score and curvature, against numdifftools' derivatives of its log-likelihood's values."""

import numdifftools as nd
import numpy as np

from mixedrobust.inference.uncertainty.curvature import curvature_at


def slope(function, step=1e-5, method="central"):
    """At zero, of a function of one number. A single given step keeps the evaluations few."""
    return float(nd.Derivative(lambda t: function(float(t)), step=step, method=method, order=2)(0.0))


def hessian(function, point, steps):
    """By central differences, with a step for each coordinate."""
    in_steps = nd.Hessian(lambda u: function(point + steps * u), step=1.0)(np.zeros(len(point)))
    return in_steps / np.outer(steps, steps)


def assert_score_is_the_gradient(likelihood, theta, step=1e-5, rel=2e-5, abs=2e-5):
    """A parameter on a bound has a one-sided difference, and a hundred times the tolerance."""
    score = likelihood(theta)[1]
    for j in np.flatnonzero(likelihood.estimated):
        axis = np.eye(len(theta))[j]
        method = {likelihood.lower[j]: "forward", likelihood.upper[j]: "backward"}.get(theta[j], "central")
        expected = slope(lambda t, axis=axis: likelihood(theta + t * axis)[0], step, method)
        allowed = max(rel * np.abs(expected), abs) * (1 if method == "central" else 100)
        np.testing.assert_allclose(score[j], expected, rtol=0, atol=allowed, err_msg=f"parameter {j}")


def assert_curvature_is_the_hessian(likelihood, theta, step=0.004, tolerance=2e-3):
    """At a maximum, the covariance behind the standard errors is the inverse of minus the Hessian.

    Parameters on a boundary are held there. `step` is in standard errors, and `tolerance` in their products.
    """
    interior = likelihood.interior(theta)
    root = curvature_at(likelihood, theta).root[interior]
    cov, errors = root @ root.T, np.linalg.norm(root, axis=1)

    def loglik(values):
        moved = theta.copy()
        moved[interior] = values
        return likelihood(moved)[0]

    information = -hessian(loglik, theta[interior], step * errors)
    expected = np.linalg.inv(information)
    if likelihood.gaussian:
        # As in lme4, β has its covariance at known variances, and none with them.
        beta = likelihood.beta
        expected[beta], expected[:, beta] = 0, 0
        expected[beta, beta] = np.linalg.inv(information[beta, beta])
    products = np.outer(errors, errors)
    np.testing.assert_allclose(cov / products, expected / products, rtol=0, atol=tolerance)
