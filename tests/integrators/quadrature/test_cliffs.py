"""Errors that are all but cut off, against Azzalini's densities on a plain grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from mixedrobust.differences import derivatives
from mixedrobust.integrators.quadrature import effects
from mixedrobust.model.options import model_from

CASES = [("(1|g)", "row-skew-normal", 300), ("(1|g)", "row-skew-t", -40), ("(t|g)", "row-skew-normal", -30)]


def at_a_sharp_shape(terms, errors, shape, far=0.0):
    """Groups of one to six rows, some of which share a time. One row is moved `far` into the long tail."""
    rng, g = np.random.default_rng(0), np.arange(5).repeat([1, 3, 6, 6, 4])
    t = rng.integers(-2, 3, len(g)) / 2
    y = t + rng.normal(size=5)[g] + np.sign(shape) * np.abs(rng.normal(size=len(g)))
    data, options = pd.DataFrame({"g": g, "t": t, "y": y}), {"errors": errors}
    coordinates = model_from(f"y ~ t + {terms}", data, options, None).problem.coordinates
    data.loc[6, "y"] += np.sign(shape) * far
    model = model_from(f"y ~ t + {terms}", data, options, None)
    likelihood = model.integrator(model.problem.in_coordinates(coordinates), model.family)
    theta = np.zeros(len(likelihood.lower))
    likelihood.scale_blocks[0].place_matrix(
        np.array([[0.8, 0], [0.1, 0.4]])[: model.problem.q, : model.problem.q], theta
    )
    theta[likelihood.tails] = 0.2
    theta[likelihood.log_sigma], theta[-1] = -0.6, np.arcsinh(shape)
    return data, likelihood, np.clip(theta, likelihood.lower, likelihood.upper)


def on_a_grid(data, parameters, shape):
    root, sigma = parameters.effects[0].root, np.exp(parameters.log_dispersion)
    q, mixing = len(root), parameters.response.mixing
    axis, step = np.linspace(*((-16, 16, 120_001) if q == 1 else (-5.5, 5.5, 601)), retstep=True)
    u, df, loglik = np.reshape(np.meshgrid(*[axis] * q), (q, -1)), mixing.tail_index, 0.0
    for _, rows in data.groupby("g"):
        X = np.c_[np.ones(len(rows)), rows["t"]]
        x = ((rows["y"].to_numpy() - X @ parameters.beta)[:, None] - X[:, :q] @ root @ u) / sigma
        x += shape / np.hypot(1, shape) * mixing.half_normal_mean()
        if np.isinf(df):
            log_density = stats.norm.logpdf(x) + special.log_ndtr(shape * x)
        else:
            log_density = stats.t.logpdf(x, df) + stats.t.logcdf(
                shape * x * np.sqrt((df + 1) / (df + x**2)), df + 1
            )
        terms = (log_density + np.log(2 / sigma)).sum(0) + (stats.norm.logpdf(u) + np.log(step)).sum(0)
        loglik += special.logsumexp(terms)
    return loglik


@pytest.fixture(autouse=True)
def only_along_cliffs(monkeypatch):
    monkeypatch.delattr(effects.ContinuousEffects, "new_grid")


@pytest.mark.parametrize(("terms", "errors", "shape"), CASES)
def test_the_value_agrees_with_a_grid(terms, errors, shape):
    data, likelihood, theta = at_a_sharp_shape(terms, errors, shape)
    truth = on_a_grid(data, likelihood.decode(theta), shape)
    assert likelihood.corrected(theta).loglik == pytest.approx(truth, abs=2e-4)
    assert likelihood(theta)[0] == pytest.approx(truth, abs=3e-3)


@pytest.mark.parametrize(("terms", "errors", "shape"), [*CASES[:2], ("(t|g)", "row-skew-t", 25)])
def test_a_wild_row_does_not_lose_the_cliffs(terms, errors, shape):
    """It draws its group's normal approximation far from them."""
    data, likelihood, theta = at_a_sharp_shape(
        terms, errors, shape, far=15.0 if errors == "row-skew-normal" else 60.0
    )
    truth = on_a_grid(data, likelihood.decode(theta), shape)
    assert likelihood.corrected(theta).loglik == pytest.approx(truth, abs=2e-4)
    assert likelihood(theta)[0] == pytest.approx(truth, abs=3e-3)


@pytest.mark.parametrize("errors", ["row-skew-normal", "row-skew-t"])
def test_a_posterior_that_lies_far_from_its_cliff(errors):
    """The effects vary so little that they cannot follow the rows."""
    data, likelihood, theta = at_a_sharp_shape("(1|g)", errors, 500)
    theta[likelihood.beta], theta[likelihood.effects] = [-2.5, 0], [0, 0.2]
    truth = on_a_grid(data, likelihood.decode(theta), 500)
    assert likelihood.corrected(theta).loglik == pytest.approx(truth, abs=2e-4)
    assert likelihood(theta)[0] == pytest.approx(truth, abs=3e-3)


@pytest.mark.parametrize(("terms", "errors", "shape"), [*CASES, ("(t|g)", "row-exgaussian", 200)])
def test_the_score_is_the_slope_of_the_value(terms, errors, shape):
    _, likelihood, theta = at_a_sharp_shape(terms, errors, shape)
    directions = np.eye(len(theta))[likelihood.estimated]
    slopes = derivatives(lambda x: likelihood(x)[0], theta, 1e-4, directions=directions)
    assert likelihood(theta)[1][likelihood.estimated] == pytest.approx(slopes, abs=0.05)
