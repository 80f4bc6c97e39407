"""The quadrature's values, against SciPy's laws summed on a grid, and against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mixedrobust as mr
from mixedrobust.integrators.quadrature.likelihood import Quadrature
from mixedrobust.laws.response.scale_mixture import mixing_of
from tests.integrators.row_problems import DATA, ONE_EFFECT, at_some_point


def mixing_grid(mixing):
    """Values of W and their probabilities, from SciPy's laws."""
    values = mixing.values
    if "share" in values:
        return np.array([values["precision"], 1]), np.array([values["share"], 1 - values["share"]])
    if not values:
        return np.ones(1), np.ones(1)
    df, (x, weights) = values["df"], special.roots_legendre(70)
    slash = type(mixing).__name__ == "Beta"
    log_w = (x - 1) * 11 + (0 if slash else 3.5)
    law = stats.beta(df, 1) if slash else stats.gamma(df / 2, scale=2 / df)
    return np.exp(log_w), law.pdf(np.exp(log_w)) * np.exp(log_w) * weights * 11


def on_a_grid(model, parameters):
    """Each group's log-likelihood and posterior mean and variance; and each row's E[W | y]."""
    sample, (law,), family = model.sample, parameters.effects, model.family
    (grouping,), (w, p) = sample.groupings, mixing_grid(mixing_of(parameters.response))
    if law.n_masses:
        b, prior = law.points[:, 0], law.weights[:, None]
    else:
        t, step = np.linspace(-10, 10, 2401, retstep=True)
        b = law.location[0] + 3 * np.sinh(t)
        w_b, p_b = mixing_grid(law.mixing)
        scales = np.sqrt(law.scale[0, 0] / w_b)
        prior = (
            stats.skewnorm.pdf(b[:, None], law.shape[0], law.location[0], scales)
            * (3 * np.cosh(t) * step)[:, None]
        )
        prior = prior if family.joint else (prior @ p_b)[:, None]
    sd = parameters.response.scale(0.0, sample.traits(parameters))
    ours, weights = [], np.empty(len(sd))
    for group in range(grouping.n_levels):
        rows, terms = np.flatnonzero(grouping.codes == group), []
        for i in rows:
            low, high = (sample.limits[i, :, None] - sample.X[i] @ parameters.beta - grouping.Z[i] * b)[
                ..., None
            ]
            root, mirror = np.sqrt(w) / sd[i], np.where(low > 0, -1, 1)
            if low[0] == high[0]:
                terms.append(np.exp(-0.5 * np.minimum(low * low * root**2, 600)) * root / np.sqrt(2 * np.pi))
            else:
                terms.append(np.abs(special.ndtr(mirror * high * root) - special.ndtr(mirror * low * root)))
        terms = np.array(terms)
        if family.response.weighs_rows:
            joint = (terms @ p).prod(0) * prior[:, 0]
            weights[rows] = terms @ (p * w) / np.maximum(terms @ p, 1e-300) @ joint / joint.sum()
        else:
            joint = (terms.prod(0) * prior) @ p
            weights[rows] = (terms.prod(0) * prior).sum(0) @ (p * w) / joint.sum()
        mean = joint @ b / joint.sum()
        ours.append([np.log(joint.sum()), mean, joint @ (b - mean) ** 2 / joint.sum()])
    return *np.transpose(ours), weights


@pytest.mark.parametrize("response, options", ONE_EFFECT.values(), ids=ONE_EFFECT)
def test_quadrature_agrees_with_a_grid(response, options):
    model, likelihood, theta = at_some_point(f"{response} ~ t + (1|g)", **options)
    loglik, mean, variance, weights = on_a_grid(model, likelihood.decode(theta))
    (posterior,) = likelihood.posterior(theta)
    assert isinstance(likelihood, Quadrature)
    assert likelihood(theta)[0] == pytest.approx(loglik.sum(), abs=2e-4)
    np.testing.assert_allclose(posterior.loglik, loglik, atol=1e-4)
    np.testing.assert_allclose(posterior.mean[:, 0], mean, atol=2e-4, rtol=1e-4)
    np.testing.assert_allclose(posterior.cov[:, 0, 0], variance, rtol=3e-3, atol=1e-6)
    np.testing.assert_allclose(likelihood.row_posterior(theta).weight, weights, rtol=1e-3)


def test_quadrature_finds_both_peaks_of_two_rows_that_disagree():
    data = pd.concat([DATA, pd.DataFrame({"g": 99, "t": 0.0, "y": [-20.0, 35.0]})], ignore_index=True)
    model, likelihood, theta = at_some_point(
        "y ~ t + (1|g)", data, random=mr.StudentT(2), errors=mr.StudentT(2, per="row")
    )
    loglik, mean, _, _ = on_a_grid(model, likelihood.decode(theta))
    (posterior,) = likelihood.posterior(theta)
    assert (posterior.loglik[-1], posterior.mean[-1, 0]) == pytest.approx((loglik[-1], mean[-1]), abs=1e-3)


@pytest.mark.parametrize("root", [0.0, 1e-5, 1e-2])
def test_quadrature_at_a_law_that_is_cut_off_is_the_closed_form(root):
    _, closed, theta = at_some_point("y ~ t + (1|g)", random="skew-t")
    theta[closed.effects.stop - 1] = root
    ours, expected = Quadrature(closed.problem, closed.family)(theta), closed(theta)
    assert ours[0] == pytest.approx(expected[0], abs=1e-5)
    np.testing.assert_allclose(ours[1], expected[1], rtol=1e-3, atol=2e-2)
