"""Binary rows and counts on nested factors, beside sums over a grid of both effects."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mixedrobust as mr
from mixedrobust.integrators.propagation.likelihood import Propagation
from mixedrobust.laws.family import choose_family

GRID = np.linspace(-5.5, 5.5, 45)
LOG_WEIGHTS = special.log_softmax(-(GRID**2) / 2)
OUTER, INNER, ROWS = 30, 3, 3


def nested(draw, sds):
    rng, b = np.random.default_rng(1), np.repeat(np.arange(OUTER * INNER), ROWS)
    data = pd.DataFrame({"a": b // INNER, "b": b, "x": rng.normal(size=len(b))})
    eta = data["x"] + rng.normal(0, sds[0], OUTER)[data["a"]] + rng.normal(0, sds[1], OUTER * INNER)[b]
    return data.assign(y=draw(rng, eta.to_numpy()))


def binary_density(y, eta):
    return special.log_expit((2 * y - 1) * eta)


def true_loglik(data, log_density, point, grid=GRID, log_weights=LOG_WEIGHTS):
    intercept, slope, outer_sd, inner_sd = point
    y, x = (data[name].to_numpy(float).reshape(OUTER, INNER, ROWS, 1, 1) for name in "yx")
    rows = log_density(y, intercept + slope * x + outer_sd * grid[:, None] + inner_sd * grid)
    cells = special.logsumexp(rows.sum(2) + log_weights, axis=-1)
    return special.logsumexp(cells.sum(1) + log_weights, axis=-1).sum()


def test_wide_effects_on_binary_rows_get_the_true_likelihood_and_its_curvature():
    data = nested(lambda rng, eta: rng.random(len(eta)) < special.expit(eta), (2.5, 3.5))
    fit = mr.fit("y ~ x + (1|a) + (1|b)", data, family="binomial", inference="wald")
    table = fit.tidy("all")
    point, steps = table["estimate"].to_numpy(), np.diag(0.05 * table["std_error"])

    def truth(move):
        return true_loglik(data, binary_density, point + move)

    peak, hessian = truth(0), np.empty((4, 4))
    for i, j in zip(*np.triu_indices(4), strict=True):
        hessian[i, j] = hessian[j, i] = truth(steps[i] + steps[j]) + truth(-steps[i] - steps[j]) - 2 * peak
    hessian = (hessian - np.add.outer(np.diag(hessian), np.diag(hessian)) / 4) / 2
    assert fit.loglik == pytest.approx(peak, abs=0.02)
    check = fit.check_loglik(draws=300)
    assert check.loglik == pytest.approx(peak, abs=4 * check.std_error)
    errors = np.sqrt(np.diag(steps @ np.linalg.inv(-hessian) @ steps))
    np.testing.assert_allclose(table["std_error"], errors, rtol=0.02)


def test_laws_that_are_cut_off_on_both_factors_get_the_true_likelihood():
    data = nested(lambda rng, eta: rng.random(len(eta)) < special.expit(eta), (0.5, 1.5))
    model = mr.fit("y ~ x + (1|a) + (1|b)", data, family="binomial")._fit.model
    likelihood = Propagation(model.problem, choose_family("skew-normal", family="binomial").on(["a", "b"]))
    theta = np.array([0.0, 1, 1, 0, 3, 0])  # half-normal effects, with scales 1 and 3
    intercept, slope = likelihood.decode(theta).beta
    points, weights = np.polynomial.legendre.leggauss(20)
    points, log_weights = 3 * (points + 1), np.log(6 * weights) + stats.norm.logpdf(3 * (points + 1))
    point = intercept - 4 * np.sqrt(2 / np.pi), slope, 1, 3
    truth = true_loglik(data, binary_density, point, points, log_weights)
    assert likelihood.corrected(theta).loglik == pytest.approx(truth, abs=0.03)


def test_counts_with_extra_zeros_get_the_true_likelihood():
    data = nested(lambda rng, eta: rng.poisson(np.exp(eta)) * (rng.random(len(eta)) < 0.7), (0.5, 0.5))
    fit = mr.fit("y ~ x + (1|a) + (1|b)", data, family="poisson", zeros="~ 1")
    extra = special.expit(fit.zeros.iloc[0])

    def log_density(y, eta):
        return np.log(extra * (y == 0) + (1 - extra) * stats.poisson.pmf(y, np.exp(eta)) + 1e-300)

    point = [*fit.fixef(), *(np.sqrt(fit.random[name].cov[0, 0]) for name in "ab")]
    assert fit.converged
    assert fit.loglik == pytest.approx(true_loglik(data, log_density, point), abs=0.01)


def test_huge_counts_converge_to_the_normal_model_of_their_logs():
    rng, b = np.random.default_rng(0), np.repeat(np.arange(60), 3)
    data = pd.DataFrame({"a": rng.integers(0, 8, len(b)), "b": b})
    data["y"] = rng.poisson(np.exp(16 + rng.normal(0, 0.7, 8)[data["a"]] + rng.normal(size=60)[b]))
    fit = mr.fit("y ~ 1 + (1|a) + (1|b)", data, family="poisson", inference="wald")
    logs = mr.fit("log(y) ~ 1 + (1|a) + (1|b)", data, inference="wald")
    assert fit.converged
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(fit.tidy("all")[columns], logs.tidy("all")[columns][:3], rtol=0.02)
