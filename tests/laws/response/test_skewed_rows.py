"""The rows' likelihoods under skewed errors, against SciPy's laws, brute force and numerical derivatives."""

from itertools import pairwise

import numdifftools
import numpy as np
import pytest
from scipy import integrate, special, stats

from mixedrobust.laws.parameters import coordinates_of, values_at
from mixedrobust.laws.response.choosing import chosen_errors

LAWS = [
    ("row-exgaussian", {"shape": 0.02}),
    ("row-exgaussian", {"shape": 2.5}),
    ("row-exgaussian", {"shape": 300.0}),
    ("row-skew-normal", {"shape": 3.0}),
    ("row-skew-normal", {"shape": -60.0}),
    ("row-skew-t", {"df": 2.5, "shape": -2.0}),
    ("row-skew-t", {"df": 9.0, "shape": 25.0}),
    ("row-skew-slash", {"df": 1.5, "shape": 4.0}),
    ("row-skew-contaminated", {"share": 0.1, "precision": 0.05, "shape": -3.0}),
]
each_law = pytest.mark.parametrize(("name", "values"), LAWS, ids=lambda x: str(x))

LOWER = np.array([-1.4, -0.3, 0.4, 6.0, -np.inf, -np.inf, -np.inf, -2.0, 0.5, 7.0, -0.5, 2.0, -4.0])
UPPER = np.array([-1.4, -0.3, 0.4, 6.0, -1.5, 0.2, 3.0, np.inf, np.inf, np.inf, 0.1, 3.0, -2.0])
EVERY = np.arange(len(LOWER))


def rows_of(law, log_width=0.0, lower=LOWER, upper=UPPER):
    return law.scaled_rows(lower, upper, np.full(len(lower), np.exp(log_width - law.log_width)), True)


def density(name, values):
    """That of the centred error at σ = 1, written without the package."""
    shape = values["shape"]
    if name == "row-exgaussian":
        return stats.exponnorm(shape, -shape).pdf
    mean = stats.skewnorm.mean(shape)
    if name == "row-skew-t":
        df = values["df"]
        mean *= np.sqrt(df / 2) * special.gamma((df - 1) / 2) / special.gamma(df / 2)

        def skew_t(x):
            z = x + mean
            return (
                2 * stats.t.pdf(z, df) * special.stdtr(df + 1, shape * z * np.sqrt((df + 1) / (df + z * z)))
            )

        return skew_t
    w, weight = np.ones(1), np.ones(1)
    if name == "row-skew-slash":
        root, weight = special.roots_sh_legendre(300)
        w, weight = root**2, weight * 2 * values["df"] * root ** (2 * values["df"] - 1)
    if name == "row-skew-contaminated":
        w, weight = np.array([values["precision"], 1]), np.array([values["share"], 1 - values["share"]])

    def mixed(x):
        z = np.multiply.outer(x + mean * (weight @ w**-0.5), np.sqrt(w))
        return (2 * stats.norm.pdf(z) * special.ndtr(shape * z)) @ (weight * np.sqrt(w))

    return mixed


@each_law
def test_likelihoods_and_means_are_those_of_the_density(name, values):
    law = chosen_errors(name).with_values(values)
    width, f = np.exp(law.log_width), density(name, values)
    x = np.sinh(np.linspace(-14, 14, 8001))

    def integral(function, low, high):
        edge = x[np.argmax(f(x))]
        pieces = np.clip(
            edge + np.r_[-np.sinh(np.arange(28, 0, -1) / 2), np.sinh(np.arange(29) / 2)], low, high
        )
        return sum(integrate.fixed_quad(function, a, b, n=40)[0] for a, b in pairwise(pieces))

    bounds = list(zip(width * LOWER, width * UPPER, strict=True))
    expected = np.array([width * f(a) if a == b else integral(f, a, b) for a, b in bounds])
    possible, rows, eta = expected > 1e-100, rows_of(law), np.zeros(len(LOWER))
    for log_z in (rows.tilted(eta, eta).log_z, rows.given(EVERY, eta).log_z, rows.log_density(EVERY, eta)):
        assert np.isfinite(log_z).all()
        np.testing.assert_allclose(log_z[possible], np.log(expected[possible]), atol=2e-4)
    for row in EVERY[possible & (LOWER < UPPER)]:
        mean = integral(lambda y: y * f(y), *bounds[row]) / expected[row] / width
        assert rows.given(EVERY, eta, responses=True).response[row] == pytest.approx(mean, rel=0.01, abs=1e-3)


@each_law
def test_a_normal_cavity_is_integrated_out(name, values):
    rows, eta = rows_of(chosen_errors(name).with_values(values)), np.linspace(-12, 12, 24001)
    logs = rows.log_density(EVERY, np.tile(eta, (len(EVERY), 1))) + stats.norm.logpdf(eta, 0.2, 0.8)
    tilted = rows.tilted(np.full(len(EVERY), 0.2), np.full(len(EVERY), 0.64))
    np.testing.assert_allclose(tilted.log_z, special.logsumexp(logs, axis=1, b=0.001), atol=3e-4)


@each_law
@pytest.mark.parametrize("variance", [None, 0.3])
def test_slopes_are_those_of_the_value(name, values, variance):
    law = chosen_errors(name).with_values(values)

    def terms(point):
        rows = rows_of(law.with_values(values_at(law.parameters, point[2:])), point[1])
        mean = np.full(len(EVERY), point[0])
        return rows.given(EVERY, mean) if variance is None else rows.tilted(mean, variance + 0 * mean)

    point = np.r_[0.1, 0.0, coordinates_of(law.parameters, values)]
    at, slopes = terms(point), numdifftools.Jacobian(lambda x: terms(x).log_z, step=1e-5)(point).T
    np.testing.assert_allclose([at.alpha, at.by_log_scale, *at.by_parameters], slopes, rtol=3e-3, atol=3e-3)
    if variance:
        bend = numdifftools.Jacobian(lambda x: terms(x).alpha, step=1e-5)(point)[:, 0]
        np.testing.assert_allclose(at.kappa, -bend, atol=1e-3)


@each_law
def test_draws_moments_and_normal_components_describe_the_same_law(name, values):
    law = chosen_errors(name).with_values(values)
    drawn = law.draw_standard(40_000, np.random.default_rng(0))
    shares = np.array([0.005, 0.025, 0.5, 0.975, 0.995])
    quantiles, (weight, mean, variance) = np.quantile(drawn, shares), law.as_normals()
    rows = law.scaled_rows(quantiles - np.inf, quantiles, np.ones(5), False)
    below = np.exp(rows.log_density(np.arange(5), np.zeros(5)))
    assert np.all(np.abs(below - shares) < 4 * np.sqrt(shares * (1 - shares) / len(drawn)))
    by_components = stats.norm.cdf(quantiles[:, None], mean, variance**0.5) @ weight
    assert np.all(np.abs(by_components - below) < 0.005 * np.sqrt(shares * (1 - shares)))
    assert abs(weight @ mean) < 1e-3 * np.sqrt(law.standard_variance)
    assert weight @ (variance + mean**2) == pytest.approx(law.standard_variance, rel=0.1)


@pytest.mark.parametrize(("name", "values"), [("row-exgaussian", {}), ("row-skew-t", {"df": np.inf})])
def test_a_shape_of_zero_is_the_normal_law(name, values):
    rows = rows_of(chosen_errors(name).with_values({**values, "shape": 0.0}))
    ours = rows.tilted(np.zeros(len(EVERY)), np.full(len(EVERY), 3.0))
    normal = stats.norm(0, 2)
    expected = np.where(LOWER == UPPER, normal.pdf(LOWER), normal.cdf(UPPER) - normal.cdf(LOWER))
    np.testing.assert_allclose(ours.log_z, np.log(expected), atol=1e-7)
    np.testing.assert_allclose(ours.by_parameters[-1], 0, atol=1e-5)
