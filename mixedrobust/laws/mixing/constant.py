"""No mixing: W is always 1, which gives the normal and skew-normal laws."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.laws.continuous import ContinuousLaw, SkewLaw
from mixedrobust.laws.mixing.interface import ONE_NODE, Kernel, Mixing, NodeRange, Nodes
from mixedrobust.laws.mixing.student import StudentKernel
from mixedrobust.laws.registry import register
from mixedrobust.laws.tolerances import MIXING_DEPTH


@dataclass(frozen=True)
class Constant(Mixing):
    parameters = ()
    starts = ((),)
    varies = False

    def moment(self, power: float) -> float:
        return 1.0

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return np.ones(n)

    def nodes(self, node_range: NodeRange, depth: float = MIXING_DEPTH, slopes: bool = False) -> Nodes:
        return ONE_NODE

    def kernel(self, sizes: Floats, *, skewed: bool, slopes: bool = False) -> Kernel:
        return StudentKernel(0.0, sizes, skewed=skewed, slopes=False)

    def distance_tail(self, distance: Floats, n: Floats) -> Floats:
        return special.chdtrc(n, distance)


@register
@dataclass(frozen=True, repr=False)
class Normal(ContinuousLaw):
    """The normal distribution, for effects or errors.

    Examples:
        >>> import mixedrobust as mr
        >>> data = mr.datasets.load("orthodont")
        >>> fit = mr.fit("distance ~ age + (1|Subject)", data, random=mr.Normal())
        >>> fit.random["Subject"].cov.round(1).tolist()
        [[4.3]]
    """

    name = "normal"
    _mixing = Constant
    df: ClassVar[float] = np.inf


@register
@dataclass(frozen=True, repr=False)
class SkewNormal(SkewLaw):
    """Skew-normal effects (Lin and Lee, 2008), or errors.

    Args:
        centered: Shift the effects to mean zero, so that fixed effects are population means.
        per: "row" makes it a law of errors, of which each row has its own. Their mean is zero.

    Examples:
        >>> import mixedrobust as mr
        >>> pups = mr.datasets.load("ratpup")
        >>> fit = mr.fit("weight ~ sex + Lsize + (1|Litter)", pups, random=mr.SkewNormal())
        >>> fit.random["Litter"].skew.round(1).tolist()
        [-0.7]
    """

    name = "skew-normal"
    _mixing = Constant
    df: ClassVar[float] = np.inf
    centered: bool = True
    per: str = field(default="group", repr=False)
