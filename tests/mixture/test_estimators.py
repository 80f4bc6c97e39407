"""The three estimators against the paper, mixtools, brute force and known truth."""

import json
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

from mixedrobust.errors import ModelError
from mixedrobust.mixture import fit_mixture
from mixedrobust.mixture.estimators import METHODS, estimate
from mixedrobust.mixture.sample import Measurements
from tests.mixture.cases import FORMULA, TIMES, estimates, long, simulate

MIXTOOLS = json.loads(Path(__file__).with_name("references.json").read_text())


def fit_table(table, method="el"):
    return estimate(Measurements.from_table(table), method, np.random.default_rng(0))


def minus_two_log_r(table, theta):
    """The paper's profile statistic, one triple at a time, with a general-purpose optimiser."""
    m = [theta[0] * theta[1] ** r + (1 - theta[0]) * theta[2] ** r for r in (1, 1, 1, 2, 2, 2, 3)]
    total = 0.0
    for triple in combinations(table.T, 3):
        x, y, z = np.array(triple)[:, ~np.isnan(triple).any(axis=0)]
        g = np.column_stack([x, y, z, x * y, x * z, y * z, x * y * z]) - m
        total -= optimize.minimize(
            lambda lam, g=g: -np.log(1 + g @ lam).sum() if (g @ lam > -1).all() else np.inf,
            np.zeros(7),
            jac=lambda lam, g=g: -g.T @ (1 / (1 + g @ lam)),
            hess=lambda lam, g=g: (g.T / (1 + g @ lam) ** 2) @ g,
            method="trust-exact",
        ).fun
    return 2 * total


def test_empirical_likelihood_reproduces_table_4():
    np.testing.assert_allclose(estimates(fit_mixture(FORMULA, TIMES)), [0.70, 1.68, 2.90], atol=0.005)


@pytest.mark.parametrize("gaps", [False, True])
def test_the_estimate_minimises_the_papers_statistic(gaps):
    table, _ = simulate(120, 4)
    if gaps:
        table[:20, 0] = table[20:50, 3] = np.nan
    fit = fit_table(table)
    assert minus_two_log_r(table, fit.theta) == pytest.approx(fit.statistic, abs=1e-6)
    for step in 1e-3 * np.vstack([np.eye(3), -np.eye(3)]):
        assert minus_two_log_r(table, fit.theta + step) > fit.statistic


@pytest.mark.parametrize(
    "name, options",
    [
        ("normal", {"method": "normal"}),
        ("deciles", {"method": "multinomial"}),
        ("cuts", {"method": "multinomial", "cuts": MIXTOOLS["cuts"]["cuts"]}),
    ],
)
def test_comparators_agree_with_mixtools(name, options):
    fit, expected = fit_mixture(FORMULA, TIMES, **options), MIXTOOLS[name]
    np.testing.assert_allclose([fit.weights, fit.means], [expected["weights"], expected["means"]], atol=1e-5)
    np.testing.assert_allclose(fit.posterior()[1].iloc[:10], expected["posterior"], atol=1e-5)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_standard_errors_match_the_spread_of_estimates(method):
    fits = [fit_table(simulate(300, 5, seed=seed)[0], method) for seed in range(200)]
    errors = np.array([fit.theta for fit in fits]) - [0.3, 0, 2]
    std_errors = np.sqrt([np.diag(fit.cov) for fit in fits])
    # 15% is three Monte Carlo errors of a standard deviation from 200 samples.
    np.testing.assert_allclose(std_errors.mean(axis=0), errors.std(axis=0), rtol=0.15)
    assert (abs(errors.mean(axis=0)) < 0.3 * errors.std(axis=0)).all()


@pytest.mark.parametrize("method", METHODS)
def test_cdfs_and_membership_recover_the_truth(method):
    table, second = simulate(3000, 5)
    fit, grid = fit_table(table, method), np.linspace(-2, 4, 25)
    np.testing.assert_allclose(fit.cdf(grid), stats.norm.cdf(grid[:, None], [0, 2]), atol=0.03)
    assert (fit.posterior.argmax(axis=1) == second).mean() > 0.97


def test_cdfs_may_cross():
    fit, grid = fit_table(simulate(20000, 4, weight=0.5, sd=4)[0]), np.array([-4, -2, 1, 3])
    np.testing.assert_allclose(fit.cdf(grid), stats.norm.cdf(grid[:, None], [0, 2], [1, 4]), atol=0.05)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("occasion", [None, "trial"])
def test_groups_may_differ_in_size(method, occasion):
    table, _ = simulate(600, 12)
    rng = np.random.default_rng(1)
    table[rng.permuted(np.arange(12) >= rng.integers(3, 13, (600, 1)), axis=1)] = np.nan
    tidy = fit_mixture(FORMULA, long(table), method=method, occasion=occasion).tidy()
    assert (abs(tidy["estimate"] - [0.3, 0, 2]) < 3 * tidy["std_error"]).all()
    assert (tidy["std_error"] < 0.1).all()


def test_long_series_use_seeded_random_triples():
    data = long(simulate(100, 60)[0])
    first, again, other = (estimates(fit_mixture(FORMULA, data, seed=seed)) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert 0 < abs(first - other).max() < 0.1


@pytest.mark.parametrize("method", METHODS)
def test_one_component_is_refused(method):
    refused = 0
    for seed in range(200):
        try:
            fit_table(np.random.default_rng(seed).standard_t(4, (150, 4)), method)
        except ModelError as error:
            refused += "no sign of two components" in str(error)
    assert refused >= 194


def test_components_that_differ_only_in_spread_need_a_comparator():
    table, _ = simulate(400, 6, gap=0, sd=3)
    with pytest.raises(ModelError, match="multinomial"):
        fit_table(table)
    np.testing.assert_allclose(np.sort(fit_table(table, "normal").sds), [1, 3], rtol=0.1)


def test_one_outlying_group_is_not_a_component():
    table, _ = simulate(100, 6, gap=0)
    table[0] += 30
    with pytest.raises(ModelError, match="outlying"):
        fit_table(table, "normal")


@pytest.mark.parametrize("third", [lambda table: table[:, 2] + 50, lambda table: table[:, 0]])
def test_occasions_that_are_not_exchangeable_have_no_solution(third):
    table, _ = simulate(200, 3, gap=60)
    table[:, 2] = third(table)
    with pytest.raises(ModelError, match="no solution"):
        fit_table(table)
