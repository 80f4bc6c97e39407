"""The likelihood and the posterior of normal models, against brute force."""

import pytest

from tests.integrators.fitted_models import assert_matches_brute_force
from tests.integrators.grids import assert_matches_the_grid
from tests.integrators.problems import STRUCTURES, problem


@pytest.mark.parametrize("structure", STRUCTURES)
def test_one_effect(structure):
    assert_matches_the_grid(*problem("normal/normal", "1", **STRUCTURES[structure]))


def test_a_fitted_model():
    assert_matches_brute_force("normal/normal")
