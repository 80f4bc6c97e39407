"""The score and the curvature of marginal models, against derivatives of the likelihood's values."""

import numpy as np
import pytest

import mixedrobust as mr
from mixedrobust.integrators.marginal import Marginal
from mixedrobust.model.options import model_from
from tests.integrators.clusters import (
    assert_a_share_is_the_score_of_the_cluster_alone,
)
from tests.integrators.derivatives import assert_curvature_is_the_hessian, assert_score_is_the_gradient
from tests.integrators.fitted_models import DATA
from tests.integrators.problems import (
    awkward_data,
)

ERRORS = ["t", "slash", "contaminated"]
CORRELATIONS = [mr.AR(2, "day", "g"), mr.ContinuousAR("t", "g"), mr.Exchangeable("g")]


def marginal_problem(errors, correlation):
    options = {"errors": errors, "correlation": correlation, "dispersion": "~ x", "weights": "w"}
    model = model_from("y ~ t + x", awkward_data(), options, None)
    assert model.integrator is Marginal
    likelihood = Marginal(model.problem, model.family)
    theta = np.random.default_rng(0).uniform(0.1, 0.4, len(likelihood.lower))
    return likelihood, np.clip(theta, likelihood.lower, likelihood.upper)


@pytest.mark.parametrize("correlation", CORRELATIONS, ids=repr)
@pytest.mark.parametrize("errors", ERRORS)
def test_score(errors, correlation):
    assert_score_is_the_gradient(*marginal_problem(errors, correlation))


@pytest.mark.parametrize("errors", ERRORS)
def test_curvature(errors):
    fit = mr.fit("distance ~ age", DATA, errors=errors, correlation=mr.Toeplitz("age", "Subject"))._fit
    assert isinstance(fit.likelihood, Marginal)
    assert_curvature_is_the_hessian(fit.likelihood, fit.theta)


def test_cluster_scores():
    options = {"errors": "t", "correlation": mr.AR(1, "Days", "Subject"), "dispersion": "~ late"}
    assert_a_share_is_the_score_of_the_cluster_alone("Reaction ~ Days", **options)
