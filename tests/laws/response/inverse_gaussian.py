"""Positive responses with mean μ and variance μ³ / shape."""

from dataclasses import dataclass

import numpy as np

from mixedrobust.laws.response.law import ResponseChoice, ResponseLaw
from mixedrobust.laws.response.links import LOG_LINK
from mixedrobust.laws.response.registry import register_response
from mixedrobust.laws.response.support import POSITIVE


class InverseGaussianLaw(ResponseLaw):
    support = POSITIVE
    links = (LOG_LINK,)
    dispersion = "shape"

    def log_density(self, y, eta, rows):
        misfit = np.exp(rows.log_dispersion) * (y / self.link.mean(eta) - 1) ** 2 / y
        return 0.5 * (rows.log_dispersion - np.log(2 * np.pi * y**3) - misfit)

    def draw(self, eta, rows, rng):
        return rng.wald(self.link.mean(eta), np.exp(rows.log_dispersion))


@register_response
@dataclass(frozen=True, repr=False)
class InverseGaussian(ResponseChoice):
    name = "inverse-gaussian"
    _law = InverseGaussianLaw
    shape: float | None = None
