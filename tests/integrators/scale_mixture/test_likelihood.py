"""The likelihood and the posterior of continuous laws on one factor, against brute force."""

import numpy as np
import pytest

import mixedrobust as mr
from mixedrobust.laws.family import choose_family
from tests.integrators.grids import assert_matches_the_grid
from tests.integrators.problems import (
    GAMMA_FAMILIES,
    SCALE_MIXTURE_FAMILIES,
    STRUCTURES,
    problem,
)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("family", [family for family in GAMMA_FAMILIES if family in SCALE_MIXTURE_FAMILIES])
def test_one_effect(family, structure):
    assert_matches_the_grid(*problem(family, "1", **STRUCTURES[structure]))


@pytest.mark.parametrize("family", ["skew-t/t", "skew-normal/normal"])
def test_two_effects(family):
    model, likelihood, theta = problem(family, seed=3)
    likelihood.law.place_matrix(np.array([[0.5, 0.4, 0], [-0.2, 0.1, 0.3]]), theta)
    assert_matches_the_grid(model, likelihood, theta)


@pytest.mark.parametrize("raw", [-0.08, 0.9])
def test_exchangeable_errors(raw):
    model, likelihood, theta = problem("skew-t/t", "0 + t", correlation=mr.Exchangeable(), dispersion="~ x")
    theta[likelihood.structure.stop - 1] = raw
    assert_matches_the_grid(model, likelihood, theta)


def test_uncentred_law_with_fixed_df():
    assert_matches_the_grid(*problem(choose_family(mr.SkewT(5, centered=False), mr.StudentT(3)), "1"))
