"""The nodes that each rule places, against far finer grids that are the same for every group."""

import numpy as np
import pytest
from scipy import special, stats

from mixedrobust.integrators.scale_mixture.nodes import Geometry
from mixedrobust.integrators.scale_mixture.rules import RatioRule, WantedScores, rule_for
from mixedrobust.laws.mixing.constant import Constant
from mixedrobust.laws.mixing.contaminated import TwoPoint
from mixedrobust.laws.mixing.gamma import Gamma
from mixedrobust.laws.mixing.slash import Beta

SIZES = np.array([1.0, 2, 3, 6, 20, 300])


def hard_groups(count, skewed, sizes=SIZES, wildest=15):
    """Groups of every size, with gross outliers in the effects and the errors, which make two modes."""
    rng = np.random.default_rng(0)
    which = rng.integers(len(sizes), size=count)
    present = np.arange(2)[:, None] < sizes[which]
    lam = 10 ** rng.uniform(-4, 4, (2, count)) * present
    z = np.sqrt(lam + 1) * rng.standard_normal((2, count)) * rng.choice([1, 1, 4, wildest], count) * present
    s = rng.chisquare(np.maximum(sizes[which] - 2, 1e-9)) * rng.choice([0.1, 1, 1, 2 * wildest], count)
    angle = rng.uniform(0, 2 * np.pi, count)
    g = np.sqrt(lam) * [np.cos(angle), np.sin(angle)] * rng.choice([0.7, 0.9999], count)
    return Geometry(sizes[which], which, lam, z, s, g if skewed else None)


@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.parametrize("eps", [(0.5, 1), (0.5, 0), (0, 1), (0.2, 0.25), (0, 0.03), (0.03, 0), (0.01, 0.02)])
def test_two_gamma_laws(eps, skewed):
    geometry, rule = hard_groups(400, skewed), RatioRule(*eps, SIZES, skewed, WantedScores())
    grid, step = np.linspace(-32, 32, 2001, retstep=True)
    with np.errstate(all="ignore"):
        placed = rule.integrate(geometry, lambda nodes: None).integral.loglik
        fine = rule.trapezoid(geometry, np.full(400, grid[0]), np.full(400, step), len(grid))[0].log_density
    np.testing.assert_allclose(placed, special.logsumexp(np.nan_to_num(fine, nan=-np.inf), 0), atol=1e-6)


def fine_grid(mixing, panels):
    """W and the log of its probability, by Gauss and Legendre's panels that are finest at W = 1."""
    if isinstance(mixing, Constant):
        return np.ones(1), np.zeros(1)
    if isinstance(mixing, TwoPoint):
        return np.array([mixing.precision, 1]), np.log([mixing.share, 1 - mixing.share])
    slash = isinstance(mixing, Beta)
    edges = np.sinh(np.linspace(-4.6, 0 if slash else 2.6, panels + 1)) * 0.8
    edges = np.r_[edges[:-1], edges[-2] / 3, edges[-2] / 12, 0] if slash else edges
    x, weights = special.roots_sh_legendre(10)
    w = np.exp(edges[:-1, None] + np.diff(edges)[:, None] * x).ravel()
    law = stats.beta(mixing.df, 1) if slash else stats.gamma(mixing.df / 2, scale=2 / mixing.df)
    return w, law.logpdf(w) + np.log(w * np.outer(np.diff(edges), weights).ravel())


def log_density(geometry, i, w_b, w_e):
    """Group i's skew-normal density, given the mixing variables."""
    n, lam, z = geometry.n[i], geometry.lam[:, i], geometry.z[:, i]
    variance = lam / w_b[..., None] + 1 / w_e[..., None]
    log_f = -0.5 * (np.log(variance) + z * z / variance).sum(-1) - 0.5 * geometry.s[i] * w_e
    log_f += 0.5 * (n - 2) * np.log(w_e) - 0.5 * n * np.log(2 * np.pi)
    if geometry.g is None:
        return log_f
    g = geometry.g[:, i] / np.sqrt(w_b[..., None])
    slant = (g * z / variance).sum(-1) / np.sqrt(1 - (g * g / variance).sum(-1))
    return log_f + np.log(2) + special.log_ndtr(slant)


def assert_agrees(geometry, sizes, effects, errors, joint, panels, atol):
    rule = rule_for(effects, errors, joint, sizes.tobytes(), geometry.g is not None, WantedScores())
    with np.errstate(all="ignore"):
        placed = rule.integrate(geometry, lambda nodes: None).integral.loglik
    (w_b, log_b), (w_e, log_e) = fine_grid(effects, panels[0]), fine_grid(errors, panels[1])
    w_b, prior = (w_b, log_b) if joint else (w_b[:, None], log_b[:, None] + log_e)
    fine = [special.logsumexp(prior + log_density(geometry, i, w_b, w_e)) for i in range(len(placed))]
    np.testing.assert_allclose(placed, fine, atol=atol, rtol=1e-7)


@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.parametrize(
    "mixing", [Beta(1.0), Beta(3.0), Beta(200.0), Gamma(3.0), TwoPoint(0.1, 1e-8)], ids=str
)
def test_one_shared_variable(mixing, skewed):
    sizes = np.r_[SIZES, 20_000]
    assert_agrees(hard_groups(60, skewed, sizes, 1000), sizes, mixing, mixing, True, (900, 900), 1e-5)


@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.parametrize("wildest", [15, 1000])
@pytest.mark.parametrize(
    ("effects", "errors"),
    [
        (Beta(1.0), Constant()),
        (Beta(30.0), Constant()),
        (Constant(), Beta(0.5)),
        (Constant(), Beta(30.0)),
        (TwoPoint(0.6, 1e-8), Beta(2.0)),
        (Beta(2.0), TwoPoint(0.05, 1e-8)),
        (Gamma(2.0), TwoPoint(0.2, 0.1)),
        (Gamma(40.0), TwoPoint(0.2, 0.1)),
        (TwoPoint(0.2, 0.1), Gamma(1.0)),
    ],
    ids=str,
)
def test_one_density_beside_points(effects, errors, wildest, skewed):
    sizes = np.r_[SIZES, 20_000]
    assert_agrees(hard_groups(60, skewed, sizes, wildest), sizes, effects, errors, False, (500, 500), 1e-4)


@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.parametrize(
    ("effects", "errors"), [(Beta(1.0), Beta(0.5)), (Gamma(4.0), Beta(8.0)), (Beta(8.0), Gamma(4.0))], ids=str
)
def test_two_densities(effects, errors, skewed):
    assert_agrees(hard_groups(17, skewed), SIZES, effects, errors, False, (40, 40), 1e-4)
