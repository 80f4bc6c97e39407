"""Skewed errors e = (δ|T| + √(1 − δ²) N) / √W less their mean, with any mixing law for each row's W.

The shape is Azzalini's α = δ / √(1 − δ²).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.laws.blocks import MixingBlock, ParameterBlock
from mixedrobust.laws.continuous import Continuous, SkewLaw
from mixedrobust.laws.law import tail_boundaries
from mixedrobust.laws.mixing.constant import SkewNormal
from mixedrobust.laws.parameters import Parameter
from mixedrobust.laws.registry import symmetric_twin
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.laws.response.rows import RowLaw
from mixedrobust.laws.response.scale_mixture import NORMAL_ERRORS, MixtureErrors, ScaleMixtureErrors
from mixedrobust.laws.response.skew_mixture_rows import SkewMixtureRows, skew_normal_width
from mixedrobust.laws.response.skewed import ASINH, GREATEST_SHAPE, SkewedErrors
from mixedrobust.laws.slices import half_normal_slices

_SHAPE = Parameter("shape", "shape", ASINH, (-GREATEST_SHAPE, GREATEST_SHAPE), 0.0)


@dataclass(frozen=True)
class SkewMixtureErrors(SkewedErrors, MixtureErrors):
    choice: SkewLaw
    sides = (2.0, -2.0)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The tails have the range that they have for effects, within which the mean exists."""
        return (*(replace(p, ends=p.estimated_range(True)) for p in self.choice._mixing.parameters), _SHAPE)

    @property
    def fixed(self) -> dict[str, float]:
        return self.choice._fixed

    def blocks(self, joint: bool) -> list[ParameterBlock]:
        tails = MixingBlock("mixing errors", self.choice._mixing, self.fixed, "errors", True)
        return [tails, *super().blocks(joint)]

    @property
    def log_width(self) -> float:
        return float(np.log(skew_normal_width(self.shape)))

    def _distribution(self, sigma: float = 1.0) -> Continuous:
        root = sigma / np.hypot(1, self.shape)
        return Continuous(
            np.zeros(1), np.array([root * self.shape]), np.array([[root]]), self.mixing
        ).centred()

    def as_fitted(self, log_dispersion: float) -> SkewLaw:
        return self.choice._holding(self._distribution(float(np.exp(log_dispersion))))

    @property
    def standard_variance(self) -> float:
        return float(self._distribution().cov[0, 0])

    def draw_standard(self, count: int, rng: np.random.Generator) -> Floats:
        return self._distribution().sample(count, rng)[:, 0]

    def as_normals(self) -> tuple[Floats, Floats, Floats]:
        law, (share, mean, variance) = self._distribution(), half_normal_slices()
        probability, w = (x[:, None] for x in self.mixing.atoms())
        means = law.location + law.skew * mean / np.sqrt(w)
        return (
            (probability * share).ravel(),
            means.ravel(),
            ((law.root**2 + law.skew**2 * variance) / w).ravel(),
        )

    def scaled_rows(self, lower: Floats, upper: Floats, scale: Floats, slopes: bool) -> RowLaw:
        return SkewMixtureRows(lower, upper, scale, self.shape, self.mixing, slopes)

    @property
    def weighs_rows(self) -> bool:
        return self.choice._mixing.varies

    @property
    def description(self) -> str:
        return f"{self.choice._description} errors in single rows"

    def nested(self) -> list[ResponseLaw]:
        lighter = self.choice._n_free and self.choice._reaches_normal
        return [self._symmetric_twin, *([SkewMixtureErrors(SkewNormal(per="row"))] if lighter else [])]

    @property
    def _symmetric_twin(self) -> ScaleMixtureErrors:
        return ScaleMixtureErrors(symmetric_twin(self.choice)._with(per="row"))

    def boundaries(self, small: ResponseLaw) -> int | None:
        """A shape of zero is no boundary. A symmetric fit may have tails that are too heavy for a mean."""
        if small.always_normal:
            return tail_boundaries(NORMAL_ERRORS.choice, self.choice, True)
        if not isinstance(small, MixtureErrors):
            return None
        if any(small.values.get(p.name, np.inf) < p.ends[0] for p in self.parameters):
            return None
        return tail_boundaries(small.choice, self.choice, True)

    def advice_on_collapse(self, weights: Floats, sizes: Floats) -> str:
        advice = self._symmetric_twin.advice_on_collapse(weights, sizes)
        return advice.replace("StudentT(", "SkewT(")
