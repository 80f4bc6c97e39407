"""Tail probabilities against SciPy's exact laws, adaptive quadrature and simulation."""

import numpy as np
import pytest
from scipy import integrate, stats

from mixedrobust.integrators.distances import QuadraticForms, masses_tail, product_tail, separate_mixing_tail
from mixedrobust.laws.mixing.contaminated import TwoPoint
from mixedrobust.laws.mixing.gamma import Gamma
from mixedrobust.laws.mixing.slash import Beta

P = np.array([0.999, 0.9, 0.5, 0.3, 1e-3, 1e-8, 1e-12])
ONES = np.ones((1, len(P)))


@pytest.mark.parametrize("n", [1, 2, 7, 5000])
@pytest.mark.parametrize("df", [1, 2.5, 30])
def test_a_central_form_is_f(n, df):
    d = n * stats.f.isf(P, n, df)
    tails = QuadraticForms(ONES, 0 * ONES, (n - 1) * ONES[0], d, 1 / df).upper_tail()
    np.testing.assert_allclose(tails, stats.f.sf(d / n, n, df), rtol=1e-3)


@pytest.mark.parametrize("n", [1, 5, 500])
@pytest.mark.parametrize("shift", [0.5, 30, 1e6])
def test_a_shifted_normal_form_is_noncentral_chi_squared(n, shift):
    d = stats.ncx2.isf(P, n, shift)
    tails = QuadraticForms(ONES, np.sqrt(shift) * ONES, (n - 1) * ONES[0], d, 0).upper_tail()
    np.testing.assert_allclose(tails, P, rtol=1e-3)


@pytest.mark.parametrize("shift", [1, 10, 1000])
@pytest.mark.parametrize("df", [1, 4, 50])
def test_one_shifted_row_is_students_t(shift, df):
    root = shift + stats.t.isf(P, df)
    exact = stats.t.sf(np.abs(root) - shift, df) + stats.t.cdf(-np.abs(root) - shift, df)
    tails = QuadraticForms(ONES, shift * ONES, 0 * ONES[0], root**2, 1 / df).upper_tail()
    np.testing.assert_allclose(tails, exact, rtol=1e-3)


@pytest.mark.parametrize(("a", "k", "df"), [(30, 20_000, 4.5), (3000, 20_000, 20), (3, 50, 1)])
def test_one_wide_axis_beside_many_rows_agrees_with_quadrature(a, k, df):
    d = (k + a) * np.array([0.2, 0.7, 1, 1.5, 4, 30, 1e4])
    z, mass = np.polynomial.hermite_e.hermegauss(60)
    totals = a * z[:, None] ** 2 + stats.chi2.ppf(stats.norm.cdf(np.clip(z, -8, 8)), k)
    exact = [mass @ stats.chi2.cdf(df * totals / limit, df) @ mass / (2 * np.pi) for limit in d]
    tails = QuadraticForms(a * ONES, 0 * ONES, k * ONES[0], d, 1 / df).upper_tail()
    np.testing.assert_allclose(tails, exact, rtol=1e-3)


@pytest.mark.parametrize("d", [0.5, 30.0, 1e6])
def test_a_far_tail_of_t_effects_agrees_with_quadrature(d):
    def integrand(x):
        w = np.exp(x)
        return w * stats.gamma.pdf(w, 2, scale=0.5) * stats.chi2.sf(d * 4 / (1 + 3 / w), 1)

    exact = integrate.quad(integrand, -30, 5, points=[-np.log(d)], epsabs=0)[0]
    tails = separate_mixing_tail(np.array([d]), np.ones(1), np.array([[3.0]]), 1 / 4, 0.0)
    assert tails[0] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("seed", range(16))
def test_random_laws_agree_with_simulation(seed):
    rng, draws = np.random.default_rng(seed), 100_000
    n, eps_b, eps_e = rng.choice([1, 2, 3, 10, 400]), rng.choice([0, 0.02, 0.5]), rng.choice([0, 0.1, 1])
    lam = np.exp(rng.normal(1, 3, 3)) * (np.arange(3) < n)
    w_b, w_e = (rng.gamma(0.5 / e, 2 * e, draws) if e else np.ones(draws) for e in (eps_b, eps_e))
    points, weights = rng.normal(size=(3, 3)) * np.sqrt(lam), rng.dirichlet(np.ones(3))
    discrete = seed % 2 or not (eps_b or eps_e)
    u = rng.normal(size=(draws, 3)) * np.sqrt(lam / w_b[:, None])
    u = points[rng.choice(3, draws, p=weights)] if discrete else u
    along = (u + rng.normal(size=(draws, 3)) / np.sqrt(w_e)[:, None]) ** 2 / (1 + lam)
    distances = along[:, :n].sum(1) + (rng.chisquare(n - 3, draws) / w_e if n > 3 else 0)

    p = np.array([0.99, 0.8, 0.5, 0.2, 0.01])
    groups = np.quantile(distances, 1 - p), np.full(5, float(n)), lam[:, None] * np.ones(5)
    if discrete:
        tails = masses_tail(*groups, points[..., None] * np.ones(5), weights, Gamma.at([eps_e]))
    else:
        tails = separate_mixing_tail(*groups, eps_b, eps_e)
    assert np.all(np.abs(tails - p) < 4 * np.sqrt(p * (1 - p) / draws))


@pytest.mark.parametrize("df", [(4, 3), (2, 30), (30, 1)])
def test_the_sum_over_two_laws_nodes_agrees_with_the_integral_over_their_ratio(df):
    rng = np.random.default_rng(0)
    n = rng.choice([1.0, 2, 5, 40, 500], 30)
    lam = np.exp(rng.normal(1, 3, (2, 30))) * (np.arange(2)[:, None] < n)
    d = rng.chisquare(n) * rng.choice([0.1, 1, 3, 30, 1e4], 30)
    exact = separate_mixing_tail(d, n, lam, 1 / df[0], 1 / df[1])
    np.testing.assert_allclose(product_tail(d, n, lam, Gamma(df[0]), Gamma(df[1])), exact, rtol=3e-3)


@pytest.mark.parametrize("n", [1, 4, 300])
@pytest.mark.parametrize(
    ("effects", "errors"),
    [(Beta(1.0), Beta(0.5)), (TwoPoint(0.3, 1e-8), Beta(3.0)), (Beta(2.0), TwoPoint(0.1, 0.01))],
)
def test_slash_and_contaminated_laws_agree_with_simulation(effects, errors, n):
    rng, draws, p = np.random.default_rng(n), 100_000, np.array([0.99, 0.8, 0.5, 0.2, 0.01])
    w_b, w_e = effects.draw(draws, rng), errors.draw(draws, rng)
    rest = rng.chisquare(n - 1, draws) / w_e if n > 1 else 0
    groups, lam = np.full(5, float(n)), np.full((1, 5), 6.0)
    d = np.quantile(rng.chisquare(1, draws) * (6 / w_b + 1 / w_e) / 7 + rest, 1 - p)
    tails = [product_tail(d, groups, lam, effects, errors)]
    d = np.quantile(
        (rng.choice([-1, 6], draws, p=[6 / 7, 1 / 7]) + rng.normal(size=draws) / w_e**0.5) ** 2 / 7 + rest,
        1 - p,
    )
    tails.append(
        masses_tail(d, groups, lam, np.array([[[-1.0] * 5], [[6.0] * 5]]), np.array([6, 1]) / 7, errors)
    )
    assert np.all(np.abs(tails - p) < 4 * np.sqrt(p * (1 - p) / draws))
