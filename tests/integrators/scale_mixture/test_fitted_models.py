"""What a fit reports by every rule, against routes that share nothing with it."""

import pytest

from tests.integrators.fitted_models import assert_matches_brute_force, assert_standard_errors_are_right

FAMILIES = [
    "joint skew-t",
    "joint skew-slash",
    "joint skew-contaminated",
    "t/t",
    "skew-normal/t",
    "slash/contaminated",
    "skew-normal/slash",
]


@pytest.mark.parametrize("family", FAMILIES)
def test_likelihood_effects_and_forecasts(family):
    assert_matches_brute_force(family)


@pytest.mark.parametrize("family", FAMILIES)
def test_curvature_and_standard_errors(family):
    assert_standard_errors_are_right(family)
