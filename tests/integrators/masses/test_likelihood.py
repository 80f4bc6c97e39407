"""The likelihood and the posterior of point masses, against brute force."""

import pytest

from tests.integrators.grids import assert_matches_the_grid
from tests.integrators.problems import GAMMA_FAMILIES, MASS_FAMILIES, STRUCTURES, problem


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("family", [family for family in GAMMA_FAMILIES if family in MASS_FAMILIES])
def test_one_effect(family, structure):
    assert_matches_the_grid(*problem(family, "1", **STRUCTURES[structure]))


def test_two_effects():
    assert_matches_the_grid(*problem("symmetric-masses/t", seed=3))
