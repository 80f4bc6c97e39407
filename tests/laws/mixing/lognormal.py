"""log W ~ N(0, spread), which gives the lognormal-mixture laws. All their moments are finite."""

from dataclasses import dataclass, field

import numpy as np

from mixedrobust.laws.continuous import ContinuousLaw, SkewLaw
from mixedrobust.laws.mixing.density import DensityMixing
from mixedrobust.laws.parameters import IDENTITY, Parameter
from mixedrobust.laws.registry import register


@dataclass(frozen=True)
class LogNormal(DensityMixing):
    parameters = (Parameter("spread", "positive", IDENTITY, ends=(0.0, 9.0), limit=0.0),)
    starts = ((0.5,),)
    spread: float

    def log_density(self, log_w):
        return -0.5 * (log_w**2 / self.spread + np.log(2 * np.pi * self.spread))

    def moment(self, power):
        return np.exp(0.5 * self.spread * power**2)

    def draw(self, n, rng):
        return rng.lognormal(0, np.sqrt(self.spread), n)


@register
@dataclass(frozen=True, repr=False)
class LogNormalMixture(ContinuousLaw):
    name = "lognormal-mixture"
    _mixing = LogNormal
    spread: float | None = None
    per: str = field(default="group", repr=False)


@register
@dataclass(frozen=True, repr=False)
class SkewLogNormalMixture(SkewLaw):
    name = "skew-lognormal-mixture"
    _mixing = LogNormal
    spread: float | None = None
    centered: bool = True
