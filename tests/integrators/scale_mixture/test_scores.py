"""The score of continuous laws on one factor, against derivatives of the likelihood's values."""

import numpy as np
import pytest

import mixedrobust as mr
from mixedrobust.laws.family import choose_family
from tests.integrators.clusters import (
    LEVELS,
    SLOPES,
    assert_a_share_is_the_score_of_the_cluster_alone,
)
from tests.integrators.derivatives import assert_score_is_the_gradient
from tests.integrators.problems import (
    EFFECTS,
    SCALE_MIXTURE_FAMILIES,
    STRUCTURES,
    exchangeable_problem,
    problem,
    problem_at_the_normal_limit,
)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("family", SCALE_MIXTURE_FAMILIES)
def test_every_family_and_error_structure(family, structure):
    assert_score_is_the_gradient(*problem(family, **STRUCTURES[structure])[1:])


@pytest.mark.parametrize("effects", EFFECTS)
def test_any_number_of_effects(effects):
    assert_score_is_the_gradient(*problem("skew-t/t", effects, seed=2)[1:])


def test_exchangeable_errors():
    assert_score_is_the_gradient(*exchangeable_problem("skew-t/t"))


@pytest.mark.parametrize("limits", [[0], [-1], [0, -1]])
@pytest.mark.parametrize(
    "family", ["t/t", "skew-t/t", "joint skew-t", "skew-slash/t", "joint skew-slash", "t/slash"]
)
def test_at_the_normal_limit(family, limits):
    assert_score_is_the_gradient(*problem_at_the_normal_limit(family, limits))


def test_uncentred_law():
    assert_score_is_the_gradient(*problem(choose_family(mr.SkewT(centered=False), "t"))[1:])


def test_at_infinite_skewness():
    _, likelihood, theta = problem("skew-t/t")
    likelihood.law.place_matrix(np.array([[0.9, 0, 0], [0.3, 0, 0]]), theta)
    assert_score_is_the_gradient(likelihood, theta)


def test_cluster_scores():
    assert_a_share_is_the_score_of_the_cluster_alone(SLOPES, random="skew-t", errors="t", dispersion="~ late")


def test_cluster_scores_with_serial_errors():
    assert_a_share_is_the_score_of_the_cluster_alone(
        LEVELS, random="t", errors="t", joint=True, correlation=mr.AR(1, "Days")
    )
