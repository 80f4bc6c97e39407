"""Every structure, with every kind of design, against the whole covariance matrix of the rows."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

import mixedrobust as mr
from mixedrobust.model.options import model_from
from tests.integrators.derivatives import assert_score_is_the_gradient

VISITS = np.arange(5)


def trial(patients=36, seed=0):
    rng = np.random.default_rng(seed)
    patient, visit = np.divmod(np.arange(patients * 5), 5)
    cov = 0.6 ** np.abs(VISITS[:, None] - VISITS) * np.outer(1 + VISITS / 8, 1 + VISITS / 8)
    errors = rng.multivariate_normal(np.zeros(5), cov, patients) / np.sqrt(rng.gamma(2, 0.5, (patients, 1)))
    data = pd.DataFrame(
        {"id": patient, "t": visit, "site": patient % 6, "arm": patient % 2, "late": visit > 2}
    )
    data["rater"], data["w"] = rng.integers(7, size=len(data)), rng.uniform(0.5, 2, len(data))
    effects = rng.normal(size=6)[data["site"]] + rng.normal(size=7)[data["rater"]]
    return data.assign(y=10 + data["arm"] + effects + errors.ravel()).sample(frac=1, random_state=seed)


WHOLE = trial()
# Among the new rows are missed visits, and two visits of a new patient at a new site.
DATA, NEW = WHOLE.iloc[:-8], pd.concat([WHOLE.iloc[-8:], WHOLE.iloc[:2].assign(id=99, site=9, t=[1, 3])])
STRUCTURES = {
    "unstructured": mr.Unstructured("t", "id"),
    "one variance": mr.Unstructured("t", "id", variances=False),
    "toeplitz": mr.Toeplitz("t", "id"),
    "arma": mr.ARMA(1, 1, "t", "id"),
    "moving average": mr.ARMA(0, 2, "t", "id"),
    "damped": mr.DampedExponential("t", "id"),
    "ar": mr.AR(2, "t", "id"),
    "exchangeable": mr.Exchangeable("id"),
}
DESIGNS = {
    "no factor": "",
    "around the series": "+ (1|site)",
    "across the series": "+ (1|rater)",
    "several": "+ (1 + t||site) + (1|rater)",
}


def arma_acf(phi, theta):
    impulse = np.zeros(3000)
    for j in range(len(impulse)):
        earlier = sum(value * impulse[j - 1 - i] for i, value in enumerate(phi) if i < j)
        impulse[j] = earlier + (np.r_[1, theta][j] if j <= len(theta) else 0)
    return [impulse[lag:] @ impulse[: len(impulse) - lag] / (impulse @ impulse) for lag in VISITS]


def by_visit(fit):
    """The errors' matrix over σ², from the public estimates alone."""
    structure, values = fit.correlation, fit._fit.estimates()
    match structure:
        case mr.Unstructured():
            upper = np.zeros((5, 5))
            upper[np.triu_indices(5, 1)] = structure.phi
            scales = np.array([values.get(f"sigma(t={t})", fit.sigma) for t in VISITS]) / fit.sigma
            return (upper + upper.T + np.eye(5)) * np.outer(scales, scales)
        case mr.Toeplitz():
            return linalg.toeplitz([1, *structure.phi])
        case mr.ARMA() | mr.AR():
            return linalg.toeplitz(arma_acf(structure.phi, getattr(structure, "theta", [])))
        case mr.DampedExponential():
            return linalg.toeplitz([1, *structure.phi[0] ** VISITS[1:] ** structure.phi[1]])
    return linalg.toeplitz([1, *structure.phi.repeat(4)])


def dense(fit, rows):
    def same(name):
        return rows[name].to_numpy()[:, None] == rows[name].to_numpy()

    t, sigma = (
        rows["t"].to_numpy(),
        np.exp(fit.dispersion.iloc[0] + fit.dispersion.get("arm", 0) * rows["arm"]),
    )
    scales = (sigma / np.sqrt(rows["w"])).to_numpy()
    V = by_visit(fit)[np.ix_(t, t)] * same("id") * np.outer(scales, scales)
    for name, cov in fit.varcorr().items():
        Z = rows.assign(Intercept=1)[cov.columns].to_numpy(float)
        V += same(name) * (Z @ cov.to_numpy() @ Z.T)
    return rows.assign(one=1)[["one", "arm", "t"]].to_numpy(float), V


@cache
def fitted(structure, design, errors="normal"):
    options = {"dispersion": "~ arm", "weights": "w", "errors": errors, "reml": errors == "normal"}
    return mr.fit(f"y ~ arm + t {DESIGNS[design]}", DATA, correlation=STRUCTURES[structure], **options)


PAIRS = [(structure, "no factor") for structure in STRUCTURES] + [
    (structure, design)
    for structure in ("unstructured", "ar", "exchangeable")
    for design in list(DESIGNS)[1:]
]


@pytest.mark.parametrize(("structure", "design"), PAIRS)
def test_likelihood_and_forecasts(structure, design):
    fit, n = fitted(structure, design), len(DATA)
    X, V = dense(fit, pd.concat([DATA, NEW]))
    cov = np.linalg.inv(X[:n].T @ np.linalg.solve(V[:n, :n], X[:n]))
    residuals = DATA["y"].to_numpy() - X[:n] @ fit.fixef()
    loglik = stats.multivariate_normal(cov=V[:n, :n]).logpdf(residuals)
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik + np.linalg.slogdet(2 * np.pi * cov)[1] / 2, abs=1e-6)
    np.testing.assert_allclose(fit.vcov(), cov, rtol=1e-6, atol=1e-10)
    carry = np.linalg.solve(V[:n, :n], V[:n, n:]).T
    left = X[n:] - carry @ X[:n]
    expected, forecast = V[n:, n:] - carry @ V[:n, n:] + left @ cov @ left.T, fit.forecast(NEW)
    np.testing.assert_allclose(forecast["mean"], X[n:] @ fit.fixef() + carry @ residuals, rtol=1e-7)
    np.testing.assert_allclose(forecast["std_error"] ** 2, np.diag(expected), rtol=1e-4)
    np.testing.assert_allclose(fit.forecast_cov(NEW), expected, atol=1e-4)
    own = (DATA["id"] == 3).to_numpy()
    np.testing.assert_allclose(fit.group_moments(3, "id")[1], V[:n, :n][np.ix_(own, own)], atol=1e-9)


@pytest.mark.parametrize("design", DESIGNS)
def test_further_observed_rows_inform_a_forecast(design):
    fit, n = fitted("unstructured", design), len(DATA) + len(NEW) - 1
    X, V = dense(fit, rows := pd.concat([DATA, NEW]))
    carry = np.linalg.solve(V[:n, :n], V[:n, n])
    mean = X[n] @ fit.fixef() + carry @ (rows["y"].to_numpy()[:n] - X[:n] @ fit.fixef())
    left, forecast = X[n] - carry @ X[:n], fit.forecast(NEW.iloc[-1:], observed=NEW.iloc[:-1]).iloc[0]
    variance = V[n, n] - carry @ V[:n, n] + left @ fit.vcov() @ left
    assert (forecast["mean"], forecast["std_error"] ** 2) == pytest.approx((mean, variance), rel=1e-4)


@pytest.mark.parametrize("errors", ["normal", "t"])
@pytest.mark.parametrize(("structure", "design"), PAIRS)
def test_the_score_is_the_slope(structure, design, errors):
    if errors == "t" and "rater" in DESIGNS[design]:
        errors, design = "slash", "no factor"
    options = {"correlation": STRUCTURES[structure], "dispersion": "~ arm", "errors": errors}
    model = model_from(
        f"y ~ arm + t {DESIGNS[design]}", trial(90), options | {"reml": errors == "normal"}, None
    )
    likelihood = model.integrator(model.problem, model.family)
    theta = np.random.default_rng(0).uniform(0.1, 0.4, len(likelihood.lower))
    theta = np.clip(theta, likelihood.lower, likelihood.upper)
    assert_score_is_the_gradient(likelihood, theta, rel=1e-5, abs=1e-4)


def test_pooling_patients_changes_nothing():
    data = trial(300).query("not (t == 4 and id < 100) and not (t == 1 and id % 50 == 0)").assign(w=1.0)
    fit = mr.fit("y ~ arm + t", data, correlation=STRUCTURES["unstructured"], dispersion="~ arm")
    assert len(fit._fit.model.problem.pooled_chunks[0].starts) < 40
    assert fit.diagnostics()["loglik"].sum() == pytest.approx(fit.loglik, abs=1e-7)
    assert np.abs(fit._fit.likelihood._by_group(fit._fit.theta)[1]).max() < 1e-2


def mixed_moment(law, n, distance, power):
    """E[W^power × the normal kernel]."""

    def kernel(w):
        return w**power * (w / (2 * np.pi)) ** (n / 2) * np.exp(-w * distance / 2)

    if isinstance(law, mr.Contaminated):
        return law.share * kernel(law.precision) + (1 - law.share) * kernel(1.0)
    prior = stats.beta(law.df, 1) if isinstance(law, mr.Slash) else stats.gamma(law.df / 2, scale=2 / law.df)
    return integrate.quad(lambda w: kernel(w) * prior.pdf(w), *prior.support(), epsabs=0, epsrel=1e-7)[0]


@pytest.mark.parametrize(
    ("structure", "errors"), [("unstructured", "t"), ("toeplitz", "slash"), ("ar", "contaminated")]
)
def test_robust_errors_without_a_random_term(structure, errors):
    fit = fitted(structure, "no factor", errors)
    table, missed = fit.diagnostics(), NEW.iloc[:1]
    assert fit.loglik == pytest.approx(table["loglik"].sum())
    assert table["error_weight"].min() < 0.7
    assert fit.check_loglik().loglik == pytest.approx(fit.loglik, abs=1e-5)
    np.testing.assert_allclose(fit.row_weights(), table.loc[DATA["id"], "error_weight"])
    rows, row = DATA[DATA["id"] == missed["id"].item()], table.loc[missed["id"].item()]
    (X, V), n = dense(fit, pd.concat([rows, missed])), len(rows)
    residuals = rows["y"].to_numpy() - X[:n] @ fit.fixef()
    distance = residuals @ np.linalg.solve(V[:n, :n], residuals)
    over, density, weighted = (mixed_moment(fit.errors, n, distance, power) for power in (-1, 0, 1))
    expected = np.log(density) - np.linalg.slogdet(V[:n, :n])[1] / 2, distance, weighted / density
    assert tuple(row[["loglik", "distance", "error_weight"]]) == pytest.approx(expected, rel=1e-5)
    carry, forecast = np.linalg.solve(V[:n, :n], V[:n, n]), fit.forecast(missed).iloc[0]
    left = X[n] - carry @ X[:n]
    variance = over / density * (V[n, n] - carry @ V[:n, n]) + left @ fit._fit.curvature.beta_cov @ left
    assert forecast["mean"] == pytest.approx(X[n] @ fit.fixef() + carry @ residuals)
    assert forecast["std_error"] ** 2 == pytest.approx(variance, rel=1e-3)


def test_a_new_patient_has_students_interval():
    fit = fitted("unstructured", "no factor", "t")
    X, V = dense(fit, NEW.iloc[-1:])
    scale = np.sqrt(V[0, 0] + X[0] @ fit._fit.curvature.beta_cov @ X[0])
    forecast = fit.forecast(NEW.iloc[-1:]).iloc[0]
    assert forecast["upper"] - forecast["mean"] == pytest.approx(
        stats.t.ppf(0.975, fit.errors.df) * scale, rel=1e-3
    )


@pytest.mark.parametrize("method", ["ecm", "ecme"])
def test_em_reaches_the_same_robust_fit(method):
    fit = fitted("unstructured", "no factor", "t")
    assert fit.update(method=method).loglik == pytest.approx(fit.loglik, abs=1e-3)


@pytest.mark.parametrize("design", ["no factor", "several"])
def test_simulations_have_the_models_covariance(design):
    fit = fitted("unstructured", design)
    V, draws = dense(fit, DATA)[1], fit.simulate(1500, seed=0).to_numpy()
    white = linalg.solve_triangular(np.linalg.cholesky(V), draws - draws.mean(1, keepdims=True), lower=True)
    assert np.abs(np.cov(white) - np.eye(len(V))).max() < 0.14


def test_residuals_are_scaled_and_whitened():
    fit, rows = fitted("unstructured", "no factor"), DATA.sort_values(["id", "t"])
    V, residuals = dense(fit, rows)[1], fit.residuals()[rows.index]
    np.testing.assert_allclose(fit.residuals("pearson")[rows.index], residuals / np.sqrt(np.diag(V)))
    white = np.linalg.solve(np.linalg.cholesky(V), residuals)
    np.testing.assert_allclose(fit.residuals("standardized")[rows.index], white, atol=1e-9)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_saved_fit_is_the_same(design, tmp_path):
    fit = fitted("unstructured", design)
    fit.save(tmp_path / "trial.fit")
    back = mr.load(tmp_path / "trial.fit")
    pd.testing.assert_frame_equal(back.forecast(NEW), fit.forecast(NEW))
    pd.testing.assert_frame_equal(back.error_cov(), fit.error_cov())
    assert back.n_groups == fit.n_groups


@pytest.mark.parametrize("design", DESIGNS)
def test_an_independent_route_gives_the_likelihood(design):
    fit = fitted("ar", design).update(reml=False)
    check = fit.check_loglik()
    assert check.loglik == pytest.approx(fit.loglik, abs=1e-5 + 4 * check.std_error)


@pytest.mark.parametrize("errors", ["normal", "t"])
def test_new_groups_do_not_change_the_forecasts_of_others(errors):
    fit = fitted("unstructured", "around the series", errors)
    new = pd.concat(
        [NEW.iloc[-1:].assign(id=100 + site, site=site) for site in (0, 1, 8, 9)], ignore_index=True
    )
    alone = pd.concat([fit.forecast(new.iloc[[row]]) for row in range(len(new))])
    pd.testing.assert_frame_equal(fit.forecast(new), alone)
