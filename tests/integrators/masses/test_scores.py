"""The score of point masses, against derivatives of the likelihood's values."""

import pytest

import mixedrobust as mr
from tests.integrators.clusters import (
    SLOPES,
    assert_a_share_is_the_score_of_the_cluster_alone,
)
from tests.integrators.derivatives import assert_score_is_the_gradient
from tests.integrators.problems import (
    EFFECTS,
    MASS_FAMILIES,
    STRUCTURES,
    exchangeable_problem,
    problem,
    problem_at_the_normal_limit,
)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("family", MASS_FAMILIES)
def test_every_family_and_error_structure(family, structure):
    assert_score_is_the_gradient(*problem(family, **STRUCTURES[structure])[1:])


@pytest.mark.parametrize("effects", EFFECTS)
def test_any_number_of_effects(effects):
    assert_score_is_the_gradient(*problem("masses/t", effects, seed=2)[1:])


def test_exchangeable_errors():
    assert_score_is_the_gradient(*exchangeable_problem("symmetric-masses/t"))


@pytest.mark.parametrize("limits", [[0], [-1], [0, -1]])
def test_at_the_normal_limit(limits):
    assert_score_is_the_gradient(*problem_at_the_normal_limit("masses/t", limits))


def test_cluster_scores():
    assert_a_share_is_the_score_of_the_cluster_alone(
        SLOPES, random=mr.PointMasses(4), errors="t", dispersion="~ late"
    )
