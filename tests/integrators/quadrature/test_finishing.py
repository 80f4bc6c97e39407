"""A fit ends at the maximum of the value that it reports, and not only of the one that it climbed."""

import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from mixedrobust.differences import derivatives


def lopsided(n_groups, seed):
    rng = np.random.default_rng(seed)
    g, t = np.arange(n_groups).repeat(6), np.tile(np.arange(6.0), n_groups)
    y = t + rng.normal(size=n_groups)[g] + 0.3 * t * rng.normal(size=n_groups)[g]
    return pd.DataFrame({"g": g, "t": t, "y": y + rng.exponential(size=len(g))})


@pytest.mark.parametrize(
    "options", [{"random": "t", "errors": "row-t"}, {"errors": "row-exgaussian"}], ids=str
)
def test_no_gain_is_left_on_the_finest_grids(options):
    """At the maximum of the search's own grids, 0.001 and 0.003 are."""
    fit = mr.fit("y ~ t + (t|g)", lopsided(50, seed=3), **options)._fit
    likelihood, axes = fit.likelihood, fit.curvature.root.T
    slopes = derivatives(lambda theta: likelihood.corrected(theta).loglik, fit.theta, 0.05, directions=axes)
    assert slopes @ slopes / 2 < 4e-4
    assert fit.estimate.loglik == pytest.approx(likelihood.corrected(fit.theta).loglik, abs=1e-6)
    assert fit.estimate.history[-1] == fit.estimate.loglik


def test_a_shape_that_rises_to_its_limit_is_reported_there():
    fit = mr.fit("y ~ t + (t|g)", lopsided(20, seed=1), errors="row-skew-normal")
    assert fit.tidy(effects="all").loc["shape(errors)", "estimate"] == pytest.approx(1000)
    assert any("upper limit" in note for note in fit.notes)


def test_a_predicted_last_gain_is_close_to_the_true_one():
    """The step gains 0.006."""
    rng, g = np.random.default_rng(0), np.arange(6000).repeat(4)
    t = rng.normal(size=len(g))
    eta = 1.5 * rng.normal(size=6000)[g] + t * rng.normal(size=6000)[g]
    data = pd.DataFrame({"g": g, "t": t, "y": rng.random(len(g)) < 1 / (1 + np.exp(-eta))})
    fit = mr.fit("y ~ t + (t|g)", data, family="binomial")._fit
    assert fit.estimate.loglik == pytest.approx(fit.likelihood.corrected(fit.theta).loglik, abs=2e-3)
