"""The several-factor solver against dense algebra on Var[y], by every route through the plan."""

import tracemalloc
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from mixedrobust.errors import ModelError
from mixedrobust.integrators.gaussian.several_factors import CrossedSystem
from mixedrobust.integrators.sparse import coupling, factorisation, plan
from mixedrobust.problem.sample import Grouping
from tests.integrators.derivatives import slope

SIGMA = 0.7
EAGER = {"STAGE_COST": 0, "ENTRY_COST": 0}
ROUTES = {
    "dense": {"STAGE_COST": np.inf},
    "pairs": EAGER | {"PAIR_COST": 0},
    "mixed": {"STAGE_COST": 1500, "ENTRY_COST": 0, "PAIR_COST": 0.5},
    "dense border": EAGER | {"PAIR_COST": 1e9, "CELL_COST": 0},
    "sparse border": EAGER | {"PAIR_COST": 1e9, "CELL_COST": 0},
}


def grouping(codes, q=1, rng=None, n_levels=None):
    Z = np.ones((len(codes), q))
    if q > 1:
        Z[:, 1:] = rng.normal(size=(len(codes), q - 1))
    return Grouping(codes, n_levels or int(codes.max()) + 1, Z, (q,))


def random_problem(design, p=2, n=90):
    rng = np.random.default_rng(list(design.encode()))
    a, b, c = rng.integers(30, size=n), rng.integers(7, size=n), rng.integers(3, size=n)
    factors = {
        "crossed": [(b, 1), (a, 1), (c, 1)],
        "slopes": [(c, 3), (a, 2), (b, 2)],
        "nested": [(a // 10, 1), (a, 2), (a // 3, 2)],
        "nested and crossed": [(a, 1), (c, 2), (a // 3, 1)],
        "one factor twice": [(a, 1), (a, 2)],
    }[design]
    groupings = [grouping(codes, q, rng, codes.max() + 2) for codes, q in factors]  # one level has no rows
    roots = [rng.normal(size=(q, q)) for _, q in factors]
    return rng.normal(size=(n, p)), rng.normal(size=n), groupings, roots


def dense_effects(groupings, roots, n_levels=None):
    """Dense Z and Var[b]."""
    n_levels = n_levels or [g.n_levels for g in groupings]
    Z = [
        (np.eye(m)[g.codes][:, :, None] * g.Z[:, None]).reshape(len(g.Z), -1)
        for g, m in zip(groupings, n_levels, strict=True)
    ]
    covs = [np.kron(np.eye(m), L @ L.T) for L, m in zip(roots, n_levels, strict=True)]
    return np.hstack(Z), block_diag(*covs)


def dense_fit(X, y, groupings, roots, sigma, reml, beta=None):
    """The log-likelihood, β and its covariance."""
    Z, D = dense_effects(groupings, roots)
    V = Z @ D @ Z.T + sigma**2 * np.eye(len(y))
    cov = np.linalg.inv(X.T @ np.linalg.solve(V, X))
    beta = cov @ X.T @ np.linalg.solve(V, y) if beta is None else beta
    r = y - X @ beta
    deviance = np.linalg.slogdet(2 * np.pi * V)[1] + r @ np.linalg.solve(V, r)
    return -(deviance - reml * np.linalg.slogdet(2 * np.pi * cov)[1]) / 2, beta, cov


@pytest.fixture(params=ROUTES)
def route(request, monkeypatch):
    for name, value in ROUTES[request.param].items():
        monkeypatch.setattr(plan, name, value)
    for module in (coupling, factorisation):
        monkeypatch.setattr(module, "BLAS_DENSITY", 2 if request.param == "sparse border" else 0)
    monkeypatch.setattr(coupling, "BORDER_CELLS_AT_ONCE", 100)
    monkeypatch.setattr(factorisation, "PREDICTION_CELLS_AT_ONCE", 400)
    return request.param


@pytest.fixture(params=["crossed", "slopes", "nested", "nested and crossed", "one factor twice"])
def design(request):
    return request.param


def test_each_route_is_taken(route):
    stages = CrossedSystem(*random_problem("crossed")[:3])._plan.stages
    borders = {stage.border.is_dense for stage in stages if stage.border}
    assert bool(stages) == (route != "dense")
    assert borders == {"dense border": {True}, "sparse border": {False}}.get(route, set())


@pytest.mark.parametrize(
    ("reml", "p", "given", "singular"),
    [(False, 2, False, False), (True, 2, False, True), (True, 3, True, False), (True, 0, False, True)],
)
def test_likelihood_and_scores(route, design, reml, p, given, singular):
    X, y, groupings, roots = random_problem(design, p)
    if singular:
        roots = [np.outer(L[0], L[-1]) * (f != 0) for f, L in enumerate(roots)]
    rng = np.random.default_rng(1)
    beta = rng.normal(size=p) if given else None
    solution = CrossedSystem(X, y, groupings).solve(roots, SIGMA, reml=reml, beta=beta)
    loglik, beta, cov = dense_fit(X, y, groupings, roots, SIGMA, reml, beta)
    assert solution.loglik == pytest.approx(loglik, abs=1e-9)
    assert_allclose(solution.beta, beta, atol=1e-11)
    assert_allclose(solution.beta_cov, cov, atol=1e-11)

    def at(roots=roots, sigma=SIGMA, beta=beta):
        return dense_fit(X, y, groupings, roots, sigma, reml, beta)[0]

    def moved_root(f, direction):
        return lambda t: at(roots=[L + t * direction if k == f else L for k, L in enumerate(roots)])

    for f, score in enumerate(solution.root_scores):
        direction = rng.normal(size=score.shape)
        assert np.vdot(score, direction) == pytest.approx(slope(moved_root(f, direction)), 1e-6, 1e-6)
    shift = rng.normal(size=p)
    assert solution.beta_score @ shift == pytest.approx(
        slope(lambda t: at(beta=beta + t * shift)), 1e-6, 1e-6
    )
    assert solution.log_sigma_score == pytest.approx(slope(lambda t: at(sigma=SIGMA * np.exp(t))), 1e-6, 1e-6)


def test_posterior(route, design):
    X, y, groupings, roots = random_problem(design)
    beta = np.array([0.3, -1.0])
    means, covs = CrossedSystem(X, y, groupings).posterior(roots, SIGMA, beta)
    Z, D = dense_effects(groupings, roots)
    gain = np.linalg.solve(Z @ D @ Z.T + SIGMA**2 * np.eye(len(y)), Z @ D).T
    assert [mean.shape for mean in means] == [(g.n_levels, g.Z.shape[1]) for g in groupings]
    assert_allclose(np.concatenate([mean.ravel() for mean in means]), gain @ (y - X @ beta), atol=1e-10)
    posterior_cov = block_diag(*[block for cov in covs for block in cov])
    assert_allclose(posterior_cov, (D - gain @ Z @ D) * (D != 0), atol=1e-10)


@pytest.mark.parametrize("p", [0, 2])
def test_prediction_errors_with_new_levels(route, design, p):
    X, y, groupings, roots = random_problem(design, p)
    rng, m = np.random.default_rng(2), 25
    n_levels = [g.n_levels + 3 for g in groupings]
    new = [
        replace(g, codes=rng.integers(levels, size=m), Z=rng.normal(size=(m, g.Z.shape[1])))
        for g, levels in zip(groupings, n_levels, strict=True)
    ]
    X_new = rng.normal(size=(m, p))
    (Z, D), (Z_new, _) = dense_effects(groupings, roots, n_levels), dense_effects(new, roots, n_levels)
    V_inv = np.linalg.inv(Z @ D @ Z.T + SIGMA**2 * np.eye(len(y)))
    gls = np.linalg.solve(X.T @ V_inv @ X, X.T @ V_inv)
    predictor = X_new @ gls + Z_new @ D @ Z.T @ V_inv @ (np.eye(len(y)) - X @ gls)
    miss = predictor @ Z - Z_new
    expected = miss @ D @ miss.T + SIGMA**2 * predictor @ predictor.T
    system = CrossedSystem(X, y, groupings)
    assert_allclose(system.prediction_cov(roots, SIGMA, X_new, new, full=True), expected, atol=1e-9)
    assert_allclose(system.prediction_cov(roots, SIGMA, X_new, new, full=False), np.diag(expected), atol=1e-9)


@pytest.mark.parametrize("full", [False, True])
def test_no_rows_to_predict(route, full):
    X, y, groupings, roots = random_problem("slopes")
    new = [replace(g, codes=g.codes[:0], Z=g.Z[:0]) for g in groupings]
    cov = CrossedSystem(X, y, groupings).prediction_cov(roots, SIGMA, X[:0], new, full=full)
    assert cov.shape == ((0, 0) if full else (0,))


def test_effects_that_dwarf_sigma(route):
    """A complete two-way table has a closed form, which is worked here in exact fractions."""
    rng, (a, b), scale = np.random.default_rng(3), (20, 5), 10**4
    table = scale * (rng.normal(size=(a, 1)) + rng.normal(size=b)) + rng.normal(size=(a, b))
    exact = np.vectorize(Fraction)(table)
    grand = exact.sum() / (a * b)
    rows, cols = exact.sum(axis=1, keepdims=True) / b - grand, exact.sum(axis=0) / a - grand
    strata = [  # degrees of freedom, variance, sum of squares
        (1, 1 + (a + b) * scale**2, a * b * grand**2),
        (a - 1, 1 + b * scale**2, b * (rows**2).sum()),
        (b - 1, 1 + a * scale**2, a * (cols**2).sum()),
        ((a - 1) * (b - 1), 1, ((exact - grand - rows - cols) ** 2).sum()),
    ]
    loglik = -sum(df * np.log(2 * np.pi * v) + float(squares / v) for df, v, squares in strata) / 2
    score = sum(float(squares / v - df) / v for df, v, squares in strata)
    groupings = [grouping(codes) for codes in np.divmod(np.arange(a * b), b)]
    system = CrossedSystem(np.empty((a * b, 0)), table.ravel(), groupings)
    solution = system.solve([np.array([[scale]])] * 2, 1.0, reml=False)
    assert solution.loglik == pytest.approx(loglik, abs=2e-6)
    assert solution.log_sigma_score == pytest.approx(score, abs=1e-4)


@pytest.mark.parametrize("shape", ["nested", "nested and crossed", "blocks", "chain", "hub"])
def test_large_sparse_designs_take_linear_storage(shape):
    rng, n = np.random.default_rng(4), 60_000
    a, few = rng.integers(30_000, size=n), rng.integers(4, size=n)
    factors = {
        "nested": [a, a // 2, a // 20],
        "nested and crossed": [a, a // 2, few],
        "blocks": [a, a // 8 * 4 + few],
        "chain": [a, a // 2 + few],
        "hub": [np.where(few == 0, 0, a), a // 2],
    }[shape]
    tracemalloc.start()
    system = CrossedSystem(np.ones((n, 1)), rng.normal(size=n), [grouping(codes) for codes in factors])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * n

    def at(step):
        return system.solve([np.array([[0.5 + step]])] * len(factors), 1.0, reml=True)

    assert np.sum(at(0).root_scores) == pytest.approx(slope(lambda t: at(t).loglik), rel=1e-6)


def test_design_past_the_limits_is_refused(monkeypatch):
    monkeypatch.setattr(plan, "MAX_TAIL", 100)
    monkeypatch.setattr(plan, "MAX_PAIRS", 1000)
    rng, n = np.random.default_rng(5), 10_000
    groupings = [grouping(rng.integers(levels, size=n)) for levels in (300, 400)]
    with pytest.raises(ModelError, match=r"400 and 300 levels.*limit is 100"):
        CrossedSystem(np.ones((n, 1)), rng.normal(size=n), groupings)
