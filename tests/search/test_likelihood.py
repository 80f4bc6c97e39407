"""θ, and its way to the data's units and back."""

import pytest

from tests.integrators.problems import GROUP_FAMILIES, STRUCTURES, problem


@pytest.mark.parametrize("family", GROUP_FAMILIES)
def test_parameters_survive_the_trip_through_the_datas_units(family):
    _, likelihood, theta = problem(family, **STRUCTURES["AR(3) with dispersion"])
    again = likelihood.encode(likelihood.decode(theta))
    assert likelihood(again)[0] == pytest.approx(likelihood(theta)[0], abs=1e-9)
