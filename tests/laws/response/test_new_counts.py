"""A law of counts that has only a density and draws gets all that the built-in ones have."""

from dataclasses import dataclass
from unittest import mock

import numpy as np
import pytest
from scipy import special

import mixedrobust as mr
from mixedrobust.laws.response.law import ResponseChoice
from mixedrobust.laws.response.poisson import CountsLaw
from mixedrobust.laws.response.registry import RESPONSES, register_response


class GeometricLaw(CountsLaw):
    def log_density(self, y, eta, rows):
        return y * special.log_expit(eta) + special.log_expit(-eta)

    def draw(self, eta, rows, rng):
        return rng.geometric(special.expit(-eta)) - 1.0


@dataclass(frozen=True, repr=False)
class Geometric(ResponseChoice):
    name = "geometric"
    _law = GeometricLaw


@pytest.mark.parametrize("zeros", [None, "~ 1"])
def test_it_is_the_negative_binomial_of_size_one(zeros):
    data = mr.datasets.load("epil")
    data.loc[::7, "y"] = 0
    built_in = mr.fit("y ~ lbase + (1|subject)", data, family=mr.NegativeBinomial(size=1), zeros=zeros)
    with mock.patch.dict(RESPONSES):
        register_response(Geometric)
        own = built_in.update(family="geometric")
    assert own.loglik == pytest.approx(built_in.loglik, abs=1e-4)
    for kind in ("pearson", "quantile"):
        np.testing.assert_allclose(own.residuals(kind), built_in.residuals(kind), atol=5e-3)
    np.testing.assert_allclose(own.forecast(data.head(2)), built_in.forecast(data.head(2)), rtol=0.01)
