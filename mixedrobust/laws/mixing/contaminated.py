"""W is `precision` with probability `share`, and otherwise 1: the contaminated normal laws."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.laws.continuous import ContinuousLaw, SkewLaw
from mixedrobust.laws.mixing.interface import ONE_NODE, TRACE, Mixing, NodeRange, Nodes
from mixedrobust.laws.parameters import IDENTITY, LOG, Parameter
from mixedrobust.laws.registry import register
from mixedrobust.laws.tolerances import MIXING_DEPTH

_LEAST_PRECISION = 1e-8
_FAR_APART = "Either the outliers are extremely far out, or the others all but coincide."


@dataclass(frozen=True)
class TwoPoint(Mixing):
    parameters = (
        Parameter("share", "probability", IDENTITY, (0.0, 1.0), 0.0),
        Parameter("precision", "probability", LOG, (_LEAST_PRECISION, 1.0), 1.0, at_least=_FAR_APART),
    )
    # A few outliers, two classes of like size, a few gross outliers, and a tight core.
    starts = ((0.1, 0.2), (0.4, 0.15), (0.03, 0.02), (0.75, 0.02))
    far_starts = tuple((0.03, 10.0**-power) for power in range(3, 9))
    legend = "A contaminated law divides the variance of a share of outliers by the precision."
    share: float
    precision: float

    def moment(self, power: float) -> float:
        return float(1 + self.share * (self.precision**power - 1))

    @property
    def inflation(self) -> float:
        return max(1.0, self.moment(-0.5) / 3)

    @property
    def caution(self) -> str:
        if not (0.8 < self.share < 1 and self.precision < 0.1):
            return ""
        return (
            "Most of the {} count as outliers, and a few as a tight core. A few can agree by chance, so "
            "compare a fit with t or slash tails before you trust this one."
        )

    def with_tighter_core(self) -> tuple[Self, float] | None:
        if not _LEAST_PRECISION < self.precision < 0.1:
            return None
        precision = max(self.precision / 4, _LEAST_PRECISION)
        return replace(self, precision=precision), np.sqrt(precision / self.precision)

    def with_wider_outliers(self, factor: float) -> Self:
        return replace(self, precision=self.precision / factor**2)

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return np.where(rng.random(n) < self.share, self.precision, 1.0)

    def nodes(self, node_range: NodeRange, depth: float = MIXING_DEPTH, slopes: bool = False) -> Nodes:
        if self.normal and not slopes:
            return ONE_NODE
        weight = np.maximum([[self.share], [1 - self.share]], TRACE)
        by_weight = np.array([[[1], [-1]] / weight, np.zeros((2, 1))])
        by_place = np.array([[[0.0], [0.0]], [[1.0], [0.0]]])
        return Nodes(np.log([[self.precision], [1.0]]), np.log(weight), by_weight, by_place)


@register
@dataclass(frozen=True, repr=False)
class Contaminated(ContinuousLaw):
    """The contaminated normal distribution, for effects or errors: a share of them has a larger variance.

    Args:
        share: The probability of an outlier, from 0 to 1. A number fixes it, and None estimates it.
        precision: The ordinary variance over the outliers', from 1e-8 to 1. Likewise.
        per: For errors, "group" makes whole groups noisy or quiet, and "row" lets single rows be wild.

    Examples:
        >>> import mixedrobust as mr
        >>> data = mr.datasets.load("orthodont")
        >>> fit = mr.fit("distance ~ age + (1|Subject)", data, errors=mr.Contaminated())
        >>> round(fit.errors.share, 1), round(fit.errors.precision, 1)
        (0.1, 0.1)
    """

    name = "contaminated"
    _mixing = TwoPoint
    share: float | None = None
    precision: float | None = None
    per: str = field(default="group", repr=False)


@register
@dataclass(frozen=True, repr=False)
class SkewContaminated(SkewLaw):
    """Skew-contaminated normal effects (Lachos, Ghosh and Arellano-Valle, 2010), or errors.

    Args:
        share: The probability of an outlying group, from 0 to 1. A number fixes it, and None estimates it.
        precision: The ordinary scale matrix over the outliers', from 1e-8 to 1. Likewise.
        centered: Shift the effects to mean zero, so that fixed effects are population means.
        per: "row" makes it a law of errors, of which each row has its own. Their mean is zero.

    Examples:
        >>> import mixedrobust as mr
        >>> data = mr.datasets.load("orthodont")
        >>> effects = mr.SkewContaminated(share=0.1, precision=0.2)
        >>> mr.fit("distance ~ age + (1|Subject)", data, random=effects).family
        'skew-contaminated/normal'
    """

    name = "skew-contaminated"
    _mixing = TwoPoint
    share: float | None = None
    precision: float | None = None
    centered: bool = True
    per: str = field(default="group", repr=False)
