"""Expectation propagation, against closed forms and quadrature where they apply, and on wild rows."""

import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from mixedrobust.integrators.propagation.likelihood import Propagation
from mixedrobust.integrators.propagation.shared_mixing import SharedMixingPropagation
from mixedrobust.integrators.scale_mixture.likelihood import ScaleMixture
from tests.integrators.derivatives import assert_score_is_the_gradient
from tests.integrators.row_problems import CENSORED, DATA, assert_wild_rows_leave_the_estimates, at_some_point


@pytest.mark.parametrize("random", ["normal", "t", "skew-normal", "skew-slash", "skew-contaminated"])
def test_propagation_with_one_site_in_each_group_is_the_closed_form(random):
    """With normal errors only the level's site is approximate, and one site alone is exact."""
    data = DATA[DATA["g"] != 3]
    _, closed, theta = at_some_point("y ~ t + (t|g)", data, random=random, dispersion="~ x", weights="w")
    theta[closed.log_sigma] += 1
    ours, free = Propagation(closed.problem, closed.family), closed.estimated
    assert ours(theta)[0] == pytest.approx(closed(theta)[0], abs=1e-3)
    np.testing.assert_allclose(ours(theta)[1][free], closed(theta)[1][free], rtol=2e-3, atol=1e-2)
    np.testing.assert_allclose(ours.posterior(theta)[0].mean, closed.posterior(theta)[0].mean, atol=1e-3)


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
    ours, free = SharedMixingPropagation(closed.problem, closed.family), closed.estimated
    assert ours(theta)[0] == pytest.approx(closed(theta)[0], abs=2e-3)
    np.testing.assert_allclose(ours(theta)[1][free], closed(theta)[1][free], rtol=2e-3, atol=1e-2)
    (ours,), (exact,) = ours.posterior(theta), closed.posterior(theta)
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
    ours = integrator(exact.problem, exact.family)
    assert ours(theta)[0] == pytest.approx(exact(theta)[0], abs=0.1)
    np.testing.assert_allclose(
        ours.row_posterior(theta).response, exact.row_posterior(theta).response, atol=0.05
    )


@pytest.mark.parametrize("terms", ["(t|g) + (1|h)", "(1|g) + (1|g:h) + (0 + x|arm)"])
def test_propagation_on_several_normal_factors_is_the_closed_form(terms):
    _, closed, theta = at_some_point(f"y ~ t + {terms}", weights="w")
    ours, free = Propagation(closed.problem, closed.family), closed.estimated
    assert ours(theta)[0] == pytest.approx(closed(theta)[0], abs=1e-8)
    np.testing.assert_allclose(ours(theta)[1][free], closed(theta)[1][free], atol=1e-6)


def test_where_nothing_is_clipped_the_score_of_propagation_is_its_gradient():
    formula = f"{CENSORED} ~ t + (t|g) + (1|h)"
    _, likelihood, theta = at_some_point(formula, random="skew-normal", dispersion="~ x")
    assert_score_is_the_gradient(likelihood, theta, step=1e-4, rel=1e-3, abs=3e-3)


@pytest.mark.parametrize("size", [10, 1e6])
def test_however_wild_some_rows_are_the_estimates_stay(size):
    assert_wild_rows_leave_the_estimates("(1|Subject) + (1|Days)", size)


def test_an_uncorrected_fit_with_many_censored_groups_says_that_it_may_be_off():
    rng, g = np.random.default_rng(0), np.arange(14).repeat(7)
    data = pd.DataFrame(rng.normal(size=(len(g), 4)), columns=list("yabc")).assign(g=g)
    data["y"] += rng.normal(size=14)[g]
    fit = mr.fit("censored(y, left=0.3) ~ a + (a + b + c||g)", data, errors=mr.StudentT(5), starts=1)
    assert not fit.exact and any("may be off" in note for note in fit.notes)
