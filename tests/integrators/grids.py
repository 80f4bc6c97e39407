"""Likelihoods and posterior moments against brute-force sums over the random effects."""

import numpy as np
import pytest
from scipy import special, stats

from mixedrobust.laws.response.scale_mixture import mixing_of
from tests.integrators.problems import error_covariance


def centred_density(shape, df):
    zero = np.zeros(len(shape))
    return stats.multivariate_normal(zero, shape) if np.isinf(df) else stats.multivariate_t(zero, shape, df)


def effects_on_a_grid(law):
    """Points, the log of each one's probability, and its squared distance, by Azzalini's density."""
    if hasattr(law, "points"):
        return law.points, np.log(law.weights), None
    q = len(law.skew)
    u = np.linspace(-9, 9, 3001 if q == 1 else 451)
    values, vectors = np.linalg.eigh(law.scale)
    x = np.stack(np.meshgrid(*[np.sinh(u)] * q), -1).reshape(-1, q)
    log_cell = np.log(np.sqrt(1 + x**2) * (u[1] - u[0])).sum(1)
    distance, slant = (x**2).sum(1), x @ law.shape
    if np.isinf(law.mixing.tail_index):
        log_tilt = special.log_ndtr(slant)
    else:
        log_tilt = stats.t.logcdf(
            slant * np.sqrt((law.mixing.tail_index + q) / (law.mixing.tail_index + distance)),
            law.mixing.tail_index + q,
        )
    log_mass = np.log(2) + centred_density(np.eye(q), law.mixing.tail_index).logpdf(x) + log_tilt + log_cell
    return law.location + x @ (vectors * np.sqrt(values)) @ vectors.T, log_mass, distance


def assert_matches_the_grid(model, likelihood, theta):
    parameters, design = likelihood.decode(theta), model.design
    (factor,), (posterior,) = design.factors, likelihood.posterior(theta)
    b, log_mass, distance = effects_on_a_grid(parameters.effects[0])
    total, df = 0.0, mixing_of(parameters.response).tail_index
    for group in range(len(factor.levels)):
        rows = np.flatnonzero(factor.codes == group)
        Sigma = error_covariance(model, parameters, rows)
        e = design.y[rows] - design.X[rows] @ parameters.beta - b @ factor.Z[rows].T
        if model.family.joint and distance is not None:
            # Given b, the errors are t with q more df and a scale that grows with b.
            q, n, growth = b.shape[1], len(rows), (df + distance) / (df + b.shape[1])
            terms = centred_density(Sigma, df + q).logpdf(e / np.sqrt(growth)[:, None]) - n / 2 * np.log(
                growth
            )
            if model.family.skewed:
                terms += _retilt(parameters.effects[0], b, distance, e, Sigma)
        else:
            terms = centred_density(Sigma, df).logpdf(e)
        loglik = special.logsumexp(terms + log_mass)
        weight = np.exp(terms + log_mass - loglik)
        mean = weight @ b
        assert posterior.loglik[group] == pytest.approx(loglik, abs=1e-6)
        np.testing.assert_allclose(posterior.mean[group], mean, atol=1e-5)
        np.testing.assert_allclose(
            posterior.cov[group], (b - mean).T * weight @ (b - mean), rtol=2e-3, atol=1e-5
        )
        total += loglik
    assert likelihood(theta)[0] == pytest.approx(total, abs=1e-5)


def _retilt(law, b, distance, e, Sigma):
    """The joint skew-t's tilt uses the distance of b and e together, in place of b's alone."""
    values, vectors = np.linalg.eigh(law.scale)
    slant = (b - law.location) @ (vectors / np.sqrt(values)) @ vectors.T @ law.shape
    both, q = distance + (e @ np.linalg.inv(Sigma) * e).sum(1), b.shape[1]
    size = law.mixing.tail_index + q + len(Sigma)
    alone = stats.t.logcdf(
        slant * np.sqrt((law.mixing.tail_index + q) / (law.mixing.tail_index + distance)),
        law.mixing.tail_index + q,
    )
    return stats.t.logcdf(slant * np.sqrt(size / (law.mixing.tail_index + both)), size) - alone
