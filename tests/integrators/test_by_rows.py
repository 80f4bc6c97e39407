"""The integrators that read single rows, against SciPy's laws summed on a grid, and against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mixedrobust as mr
from mixedrobust.integrators.propagation.likelihood import Propagation
from mixedrobust.integrators.propagation.shared_mixing import SharedMixingPropagation
from mixedrobust.integrators.quadrature.likelihood import Quadrature
from mixedrobust.integrators.scale_mixture.likelihood import ScaleMixture
from mixedrobust.laws.response.scale_mixture import mixing_of
from mixedrobust.model.options import model_from
from tests.integrators.problems import awkward_data

DATA = awkward_data().assign(
    low=lambda d: np.select(
        [d["y"] < 2.5, d["day"] % 5 == 0], [-np.inf, d["y"] - 0.4], d["y"].clip(upper=13)
    ),
    high=lambda d: np.select(
        [d["y"] > 13, d["day"] % 5 == 0], [np.inf, d["y"].clip(2.5) + 0.3], d["y"].clip(2.5)
    ),
    wild=lambda d: d["y"].mask(d.index.isin([1, 20]), 300),
    h=lambda d: d["day"] % 4,
)
CENSORED = "interval(low, high)"


def at_some_point(formula, data=DATA, integrator=None, **options):
    model = model_from(formula, data, options, None)
    likelihood = (integrator or model.integrator)(model.problem, model.family, 3 * model.family.discrete)
    theta = np.random.default_rng(1).normal(0, 0.1, len(likelihood.lower))
    unit = likelihood.coordinates.unit
    theta[likelihood.beta] = likelihood.coordinates.beta_from_data(np.array([3.2, 1.0]))
    theta[likelihood.effects] = (0.8 + 5 * theta[likelihood.effects]) / unit
    theta[likelihood.log_sigma] = np.log(1.3 / unit)
    for block in likelihood.mixings:
        theta[block.place] = block.starts[0] * 1.3
    return model, likelihood, np.clip(theta, likelihood.lower, likelihood.upper)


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
    sd = parameters.response.scale(0.0, sample.traits(parameters.dispersion))
    found, weights = [], np.empty(len(sd))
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
        found.append([np.log(joint.sum()), mean, joint @ (b - mean) ** 2 / joint.sum()])
    return *np.transpose(found), weights


ONE_EFFECT = {
    "wild rows": ("wild", {"errors": "row-t"}),
    "both heavy": ("wild", {"random": "skew-t", "errors": "row-slash"}),
    "contaminated": ("y", {"random": "skew-contaminated", "errors": "row-contaminated"}),
    "censored": (CENSORED, {"random": "skew-normal", "dispersion": "~ x", "weights": "w"}),
    "censored t": (CENSORED, {"random": "slash", "errors": "row-t"}),
    "per group": (CENSORED, {"errors": "t", "weights": "w"}),
    "joint": (CENSORED, {"random": "skew-slash", "errors": "slash", "joint": True}),
    "joint contaminated": (
        CENSORED,
        {"random": "skew-contaminated", "errors": "contaminated", "joint": True},
    ),
    "masses": ("wild", {"random": "masses", "errors": "row-t", "dispersion": "~ arm"}),
    "censored masses": (CENSORED, {"random": "masses", "errors": "contaminated"}),
}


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


def gradient(likelihood, theta, step):
    steps = np.diag(step * likelihood.scales(theta))[likelihood.estimated]
    return np.array([(likelihood(theta + h)[0] - likelihood(theta - h)[0]) / (2 * h.sum()) for h in steps])


@pytest.mark.parametrize("response, options", ONE_EFFECT.values(), ids=ONE_EFFECT)
@pytest.mark.parametrize("effect", ["1", "0 + x"])
def test_the_score_of_quadrature_is_its_gradient(effect, response, options):
    _, likelihood, theta = at_some_point(f"{response} ~ t + ({effect}|g)", **options)
    score = likelihood(theta)[1][likelihood.estimated]
    np.testing.assert_allclose(score, gradient(likelihood, theta, 1e-3), rtol=1e-3, atol=3e-3)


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
    found, expected = Quadrature(closed.problem, closed.family)(theta), closed(theta)
    assert found[0] == pytest.approx(expected[0], abs=1e-5)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-3, atol=2e-2)


@pytest.mark.parametrize("random", ["normal", "t", "skew-normal", "skew-slash", "skew-contaminated"])
def test_propagation_with_one_site_in_each_group_is_the_closed_form(random):
    """With normal errors only the level's site is approximate, and one site alone is exact."""
    data = DATA[DATA["g"] != 3]
    _, closed, theta = at_some_point("y ~ t + (t|g)", data, random=random, dispersion="~ x", weights="w")
    theta[closed.log_sigma] += 1
    found, free = Propagation(closed.problem, closed.family), closed.estimated
    assert found(theta)[0] == pytest.approx(closed(theta)[0], abs=1e-3)
    np.testing.assert_allclose(found(theta)[1][free], closed(theta)[1][free], rtol=2e-3, atol=1e-2)
    np.testing.assert_allclose(found.posterior(theta)[0].mean, closed.posterior(theta)[0].mean, atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"errors": "t"},
        {"random": "skew-t", "errors": "t", "joint": True},
        {"random": "skew-contaminated", "errors": "contaminated", "joint": True},
        {"random": "skew-normal", "errors": "slash"},
    ],
    ids=str,
)
def test_copies_for_a_shared_mixing_variable_give_the_closed_form(options):
    _, closed, theta = at_some_point("y ~ t + (t|g)", **options)
    assert isinstance(closed, ScaleMixture)
    found, free = SharedMixingPropagation(closed.problem, closed.family), closed.estimated
    assert found(theta)[0] == pytest.approx(closed(theta)[0], abs=2e-3)
    np.testing.assert_allclose(found(theta)[1][free], closed(theta)[1][free], rtol=2e-3, atol=1e-2)
    (ours,), (exact,) = found.posterior(theta), closed.posterior(theta)
    for name in ("mean", "cov", "error_weight", "random_weight"):
        np.testing.assert_allclose(
            getattr(ours, name), getattr(exact, name), rtol=2e-2, atol=2e-3, err_msg=name
        )


@pytest.mark.parametrize(
    "options, integrator",
    [
        ({"random": "skew-normal"}, Propagation),
        ({"errors": mr.StudentT(10, per="row")}, Propagation),
        ({"random": "t", "errors": "t", "joint": True}, SharedMixingPropagation),
    ],
    ids=str,
)
def test_propagation_is_close_to_quadrature_on_censored_rows(options, integrator):
    _, exact, theta = at_some_point(f"{CENSORED} ~ t + (1|g)", **options)
    theta[exact.log_sigma] += 0.7
    found = integrator(exact.problem, exact.family)
    assert found(theta)[0] == pytest.approx(exact(theta)[0], abs=0.1)
    np.testing.assert_allclose(
        found.row_posterior(theta).response, exact.row_posterior(theta).response, atol=0.05
    )


@pytest.mark.parametrize("terms", ["(t|g) + (1|h)", "(1|g) + (1|g:h) + (0 + x|arm)"])
def test_propagation_on_several_normal_factors_is_the_closed_form(terms):
    _, closed, theta = at_some_point(f"y ~ t + {terms}", weights="w")
    found, free = Propagation(closed.problem, closed.family), closed.estimated
    assert found(theta)[0] == pytest.approx(closed(theta)[0], abs=1e-8)
    np.testing.assert_allclose(found(theta)[1][free], closed(theta)[1][free], atol=1e-6)


def test_where_nothing_is_clipped_the_score_of_propagation_is_its_gradient():
    formula = f"{CENSORED} ~ t + (t|g) + (1|h)"
    _, likelihood, theta = at_some_point(formula, random="skew-normal", dispersion="~ x")
    score = likelihood(theta)[1][likelihood.estimated]
    np.testing.assert_allclose(score, gradient(likelihood, theta, 1e-3), rtol=1e-3, atol=3e-3)


@pytest.mark.parametrize("size", [10, 1e6])
@pytest.mark.parametrize("terms", ["(1|Subject)", "(Days|Subject)", "(1|Subject) + (1|Days)"])
def test_however_wild_some_rows_are_the_estimates_stay(terms, size):
    data, formula = mr.datasets.load("sleepstudy"), f"Reaction ~ Days + {terms}"
    wild = data.assign(Reaction=data["Reaction"].mask(data.index % 40 == 7, size * data["Reaction"]))
    clean, found = (mr.fit(formula, rows, errors="row-t") for rows in (data, wild))
    errors = clean.tidy()["std_error"]
    assert found.converged
    assert (np.abs(found.fixef() - clean.fixef()) < errors).all()
    assert (found.tidy()["std_error"] < 1.6 * errors).all()
