"""Models with slopes, against SciPy's laws on a plain grid and its multivariate normal probabilities."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mixedrobust as mr
from mixedrobust.laws.response.scale_mixture import mixing_of
from tests.integrators.row_problems import at_some_point, growth

TERMS = {2: "(t|g)", 3: "(t + x|g)"}


def design(rows, q):
    return np.c_[np.ones(len(rows)), rows[["t", "x"]]][:, :q]


def effects_on_a_grid(law, count):
    """Points that spread out towards the tails, and their log probabilities by Azzalini's density."""
    q, df = len(law.scale), law.mixing.tail_index
    reach = 2.4 if np.isinf(df) else 5.0
    u, step = np.linspace(-reach, reach, count, retstep=True)
    x = np.stack(np.meshgrid(*[np.sinh(u)] * q), -1).reshape(-1, q)
    if np.isinf(df):
        log_density = stats.norm.logpdf(x).sum(1) + stats.norm.logcdf(x @ law.shape)
    else:
        slant = x @ law.shape * np.sqrt((df + q) / (df + (x**2).sum(1)))
        log_density = stats.multivariate_t(np.zeros(q), df=df).logpdf(x) + stats.t.logcdf(slant, df + q)
    values, vectors = np.linalg.eigh(law.scale)
    points = law.location + x @ (vectors * np.sqrt(values)) @ vectors.T
    return points, np.log(2) + log_density + np.log(np.hypot(1, x) * step).sum(1)


def on_a_grid(parameters, data, count, left=-np.inf):
    """The log-likelihood, and each group's posterior mean."""
    b, log_mass = effects_on_a_grid(parameters.effects[0], count)
    df, sigma = mixing_of(parameters.response).tail_index, np.exp(parameters.log_dispersion)
    errors = stats.norm(0, sigma) if np.isinf(df) else stats.t(df, 0, sigma)
    loglik, means = 0.0, []
    for _, rows in data.groupby("g"):
        eta = design(rows, 2) @ parameters.beta + b @ design(rows, b.shape[1]).T
        y, seen = rows["y"].to_numpy(), rows["y"].to_numpy() > left
        terms = log_mass + errors.logpdf(y[seen] - eta[:, seen]).sum(1)
        if not seen.all():
            terms += errors.logcdf(left - eta[:, ~seen]).sum(1)
        loglik += special.logsumexp(terms)
        means.append(special.softmax(terms) @ b)
    return loglik, np.array(means)


@pytest.mark.parametrize("q, count, error", [(2, 101, 2e-3), (3, 51, 1e-2)])
def test_a_fit_with_row_wise_t_errors(q, count, error):
    data = growth(1, 12, q, wild=0.05)
    fit = mr.fit(f"y ~ t + {TERMS[q]}", data, errors=mr.StudentT(3, per="row"))
    loglik, means = on_a_grid(fit._fit.parameters, data, count)
    assert fit.exact and fit.converged
    assert fit.loglik == pytest.approx(loglik, abs=error)
    np.testing.assert_allclose(fit.ranef()["g"], means, atol=5e-3)


@pytest.mark.parametrize("random", ["t", "skew-normal", "skew-t"])
@pytest.mark.parametrize("errors, left", [("row-t", -np.inf), ("normal", 2)], ids=["t", "censored"])
def test_t_and_skew_effects(random, errors, left):
    data, response = growth(2, 8, 2), "y" if np.isinf(left) else f"censored(y, left={left})"
    _, likelihood, theta = at_some_point(f"{response} ~ t + (t|g)", data, random=random, errors=errors)
    loglik, means = on_a_grid(likelihood.decode(theta), data, 121, left)
    assert np.isinf(left) or (data.groupby("g")["y"].max() < left).sum() >= 2
    assert likelihood.corrected(theta).loglik == pytest.approx(loglik, abs=2e-3)
    np.testing.assert_allclose(likelihood.posterior(theta)[0].mean, means, atol=5e-3)


@pytest.mark.parametrize("q", [2, 3])
def test_censored_normal_groups_have_multivariate_normal_probabilities(q):
    data, expected = growth(3, 25, q, size=4), 0.0
    fit = mr.fit(f"censored(y, left=1) ~ t + {TERMS[q]}", data)
    for _, rows in data.groupby("g"):
        Z, seen = design(rows, q), rows["y"].to_numpy() > 1
        cov = Z @ fit.random["g"].scale @ Z.T + fit.sigma**2 * np.eye(len(rows))
        residuals = rows["y"].clip(lower=1).to_numpy() - design(rows, 2) @ fit.fixef().to_numpy()
        of_seen, across = cov[seen][:, seen], cov[~seen][:, seen]
        if seen.any():
            expected += stats.multivariate_normal.logpdf(residuals[seen], cov=of_seen)
        if not seen.all():
            slopes = across @ np.linalg.inv(of_seen)
            rest = stats.multivariate_normal(
                slopes @ residuals[seen], cov[~seen][:, ~seen] - slopes @ across.T, seed=0
            )
            expected += rest.logcdf(residuals[~seen])
    assert (data.groupby("g")["y"].max() < 1).sum() >= 3
    assert fit.exact and fit.loglik == pytest.approx(expected, abs=5e-3)


def test_a_group_whose_rows_contradict_each_other():
    """Two rows at one time give the posterior two ridges, with its mean between them."""
    pair = pd.DataFrame({"g": 99, "t": 1.0, "x": 0.0, "y": [-2.0, 6.5]})
    data = pd.concat([growth(4, 15, 2), pair], ignore_index=True)
    fit = mr.fit("y ~ t + (t|g)", data, errors=mr.StudentT(3, per="row"))
    loglik, means = on_a_grid(fit._fit.parameters, data, 121)
    assert fit.ranef_cov()["g"][-1].sum() > 2**2
    assert fit.loglik == pytest.approx(loglik, abs=2e-3)
    np.testing.assert_allclose(fit.ranef()["g"], means, atol=5e-3)


@pytest.mark.parametrize(
    "response, errors, left",
    [("y", mr.StudentT(4, per="row"), -np.inf), ("censored(y, left=1)", "normal", 1)],
    ids=["t", "censored"],
)
def test_the_error_stays_small_with_hundreds_of_groups(response, errors, left):
    data = growth(5, 250, 2, size=4)
    fit = mr.fit(f"{response} ~ t + (t|g)", data, errors=errors)
    assert fit.converged and not any("may be off" in note for note in fit.notes)
    assert fit.loglik == pytest.approx(on_a_grid(fit._fit.parameters, data, 61, left)[0], abs=0.03)


@pytest.mark.filterwarnings("ignore::mixedrobust.ConvergenceWarning")
def test_rows_that_are_cut_off_agree_with_exponential_errors_on_a_grid():
    """Each group's posterior is then a polygon, across whose sides Newton's steps swing."""
    rng, g, t = np.random.default_rng(1), np.arange(30).repeat(8), np.tile(np.arange(8.0), 30)
    b = rng.normal(size=(30, 2)) * [1, 0.5]
    y = t + b[g, 0] + b[g, 1] * t + rng.exponential(size=240)
    data = pd.DataFrame({"g": g, "t": t, "y": y})
    fit = mr.fit("y ~ t + (t|g)", data, errors=mr.ExGaussian(shape=8))._fit
    likelihood = mr.fit("y ~ t + (t|g)", data, errors="row-exgaussian", max_iter=1)._fit.likelihood
    theta = np.append(fit.theta[:-1], likelihood.upper[-1])
    at = likelihood.decode(theta)
    tau = np.exp(at.dispersion[0]) * at.response.shape
    offsets = np.stack(np.meshgrid(np.linspace(-4, 3, 301), np.linspace(-1, 1, 301)), -1).reshape(-1, 2)
    true = 30 * np.log(7 * 2 / 300**2) - 240 * np.log(tau)
    for rows, lines in zip(y.reshape(30, 8), b[:, None] + 1 + offsets, strict=True):
        errors = (rows - lines @ [np.ones(8), t[:8]]) / tau + 1
        inside = errors.min(1) > 0
        prior = stats.multivariate_normal(at.beta, at.effects[0].cov).logpdf(lines[inside])
        true += special.logsumexp(prior - errors[inside].sum(1))
    assert likelihood.corrected(theta).loglik == pytest.approx(true, abs=0.15)
