"""Every integrator's score against finite differences of its own likelihood."""

import numpy as np
import pytest

import mixedrobust as mr
from mixedrobust.laws.family import choose_family
from tests.integrators.problems import GROUP_FAMILIES, STRUCTURES, problem


def assert_score_is_the_gradient(likelihood, theta, h=1e-5):
    score = likelihood(theta)[1]
    for j in np.flatnonzero(likelihood.estimated):
        step = h * np.eye(len(theta))[j]
        if theta[j] > likelihood.lower[j]:
            slope = (likelihood(theta + step)[0] - likelihood(theta - step)[0]) / (2 * h)
            assert score[j] == pytest.approx(slope, rel=2e-5, abs=2e-5), j
        else:
            values = [likelihood(theta + k * step)[0] for k in range(3)]
            assert score[j] == pytest.approx(np.dot(values, [-1.5, 2, -0.5]) / h, rel=2e-3, abs=2e-3), j


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("family", GROUP_FAMILIES)
def test_every_family_and_error_structure(family, structure):
    assert_score_is_the_gradient(*problem(family, **STRUCTURES[structure])[1:])


@pytest.mark.parametrize("effects", ["1", "0 + t", "t + x", "t + x + arm"])
@pytest.mark.parametrize("family", ["normal/normal", "skew-t/t", "masses/t"])
def test_any_number_of_effects(family, effects):
    assert_score_is_the_gradient(*problem(family, effects, seed=2)[1:])


@pytest.mark.parametrize("structure", STRUCTURES)
def test_reml(structure):
    assert_score_is_the_gradient(*problem(choose_family(reml=True), **STRUCTURES[structure])[1:])


@pytest.mark.parametrize("family", ["normal/normal", "skew-t/t", "symmetric-masses/t"])
def test_exchangeable_errors(family):
    _, likelihood, theta = problem(family, "0 + t", correlation=mr.Exchangeable())
    theta[likelihood.structure] = 0.3
    assert_score_is_the_gradient(likelihood, theta)


def test_uncentred_law():
    assert_score_is_the_gradient(*problem(choose_family(mr.SkewT(centered=False), "t"))[1:])


@pytest.mark.parametrize("limits", [[0], [-1], [0, -1]])
@pytest.mark.parametrize(
    "family", ["t/t", "skew-t/t", "joint skew-t", "masses/t", "skew-slash/t", "joint skew-slash", "t/slash"]
)
def test_at_the_normal_limit(family, limits):
    _, likelihood, theta = problem(family)
    theta[likelihood.log_sigma] = 0.3
    for number in limits:
        theta = likelihood.mixings[number].at_limit(theta)
    assert_score_is_the_gradient(likelihood, theta)


def test_at_infinite_skewness():
    _, likelihood, theta = problem("skew-t/t")
    likelihood.law.place_matrix(np.array([[0.9, 0, 0], [0.3, 0, 0]]), theta)
    assert_score_is_the_gradient(likelihood, theta)


@pytest.mark.parametrize("family", GROUP_FAMILIES)
def test_parameters_survive_the_trip_through_the_datas_units(family):
    _, likelihood, theta = problem(family, **STRUCTURES["AR(3) with dispersion"])
    again = likelihood.encode(likelihood.decode(theta))
    assert likelihood(again)[0] == pytest.approx(likelihood(theta)[0], abs=1e-9)
