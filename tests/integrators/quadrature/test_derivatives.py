"""The quadrature's score and curvature, against numerical derivatives of its values."""

import pytest

import mixedrobust as mr
from mixedrobust.integrators.quadrature.likelihood import Quadrature
from mixedrobust.integrators.tolerances import SEARCH_TOLERANCE
from tests.integrators.derivatives import assert_curvature_is_the_hessian, assert_score_is_the_gradient
from tests.integrators.row_problems import CENSORED, ONE_EFFECT, at_some_point, growth


@pytest.fixture
def finer_rules(monkeypatch):
    """The score and the value's slope differ by the rule's error, which could hide a wrong formula."""
    for q in (2, 3):
        monkeypatch.setitem(SEARCH_TOLERANCE, q, SEARCH_TOLERANCE[q] / 30)


@pytest.mark.parametrize("response, options", ONE_EFFECT.values(), ids=ONE_EFFECT)
@pytest.mark.parametrize("effect", ["1", "0 + x"])
def test_the_score_with_one_effect(effect, response, options):
    _, likelihood, theta = at_some_point(f"{response} ~ t + ({effect}|g)", **options)
    assert_score_is_the_gradient(likelihood, theta, step=1e-4, rel=1e-3, abs=3e-3)


SEVERAL_EFFECTS = {
    "two": ("wild ~ t + (t|g)", {"errors": "row-t"}),
    "two skew": ("y ~ t + (t|g)", {"random": "skew-t", "errors": "row-t"}),
    "two per group": (f"{CENSORED} ~ t + (t|g)", {"errors": "t"}),
    "two masses": (f"{CENSORED} ~ t + (t|g)", {"random": "masses", "errors": "row-t"}),
    "three": ("y ~ t + (t + x|g)", {"errors": "row-t"}),
    "three skew": (f"{CENSORED} ~ t + (t + x|g)", {"random": "skew-normal"}),
    "none": (f"{CENSORED} ~ t", {"errors": "row-t"}),
}


@pytest.mark.parametrize("formula, options", SEVERAL_EFFECTS.values(), ids=SEVERAL_EFFECTS)
def test_the_score_with_other_numbers_of_effects(formula, options, finer_rules):
    _, likelihood, theta = at_some_point(formula, **options)
    assert isinstance(likelihood, Quadrature)
    assert_score_is_the_gradient(likelihood, theta, step=1e-4, rel=1e-3, abs=5e-3)


FITS = {
    "one": (1, "y ~ t + (1|g)", {"errors": "row-t"}),
    "one skew": (1, "censored(y, left=0) ~ t + (1|g)", {"random": "skew-normal"}),
    "one per group": (1, "censored(y, left=0) ~ t + (1|g)", {"errors": "t"}),
    "masses": (1, "y ~ t + (1|g)", {"random": mr.PointMasses(2), "errors": "row-t", "starts": 2}),
    "two": (2, "y ~ t + (t|g)", {"errors": "row-t"}),
    "three": (3, "censored(y, left=0) ~ t + (t + x|g)", {}),
}


@pytest.mark.parametrize("q, formula, options", FITS.values(), ids=FITS)
def test_the_curvature_of_a_fit(q, formula, options):
    """With slopes, the rules of the search leave an error of about 1% in a standard error."""
    fit = mr.fit(formula, growth(0, 30, q), **options)._fit
    assert isinstance(fit.likelihood, Quadrature)
    assert fit.likelihood.interior(fit.theta).sum() == fit.likelihood.n_params
    assert_curvature_is_the_hessian(fit.likelihood, fit.theta, tolerance=2e-3 if q == 1 else 3e-2)
