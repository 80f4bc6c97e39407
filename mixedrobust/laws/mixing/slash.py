"""W ~ Beta(ν, 1), which gives the slash and skew-slash laws. Their tails are those of t on 2ν df."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.laws.continuous import ContinuousLaw, SkewLaw
from mixedrobust.laws.mixing.density import DensityMixing, Window, log_gamma_tails
from mixedrobust.laws.mixing.interface import NodeRange
from mixedrobust.laws.parameters import RECIPROCAL, Parameter
from mixedrobust.laws.registry import register
from mixedrobust.laws.tolerances import FARTHEST_LOG_W, FLATTEST_GAMMA_SHAPE


@dataclass(frozen=True)
class Beta(DensityMixing):
    parameters = (Parameter("df", "df", RECIPROCAL, (0.5, np.inf), np.inf, least_for_effects=1.0),)
    starts = ((2.0,),)
    legend = "A slash law has the tails of t with twice its df."
    highest = 0.0
    df: float

    @property
    def tail_index(self) -> float:
        return 2 * self.df

    def moment(self, power: float) -> float:
        return 1 / (1 + power / self.df) if self.df + power > 0 else np.inf

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return np.exp(-rng.standard_exponential(n) / self.df)

    def log_density(self, log_w: Floats) -> Floats:
        return np.log(self.df) + self.df * log_w

    def log_density_slopes(self, log_w: Floats) -> Floats:
        return (-self.df * (1 + self.df * log_w))[None]

    def window(self, node_range: NodeRange, depth: float) -> Window:
        """The window of integrands that are gamma densities cut off at W = 1."""
        flat, sharp = (
            np.maximum(self.df + node_range.least_count / 2, FLATTEST_GAMMA_SHAPE),
            self.df + node_range.most_count / 2,
        )
        far, near = (
            np.maximum(end / 2, 1e-300) for end in (node_range.most_distance, node_range.least_distance)
        )
        low = np.minimum(np.log(flat / far), 0) - log_gamma_tails(flat, depth).left
        # If it is still rising at W = 1, it falls to the left at least as fast as its tangent there.
        low = np.maximum(low, -depth / np.maximum(flat - far, 1e-300))
        high = np.minimum(np.log(sharp / near) + log_gamma_tails(sharp, depth).right, 0)
        return Window(np.maximum(low, -FARTHEST_LOG_W), high, np.minimum(sharp, far))

    def expected_log_density(self, mean_scores: Floats) -> Callable[["Beta"], float]:
        mean_log_w = -(1 + mean_scores[0] / self.df) / self.df
        return lambda trial: float(trial.log_density(mean_log_w))


@register
@dataclass(frozen=True, repr=False)
class Slash(ContinuousLaw):
    """The slash distribution, for effects or errors: a normal centre with heavy tails (Lange and Sinsheimer,
    1993).

    Args:
        df: A number fixes ν, and None estimates it. It is at least 1 for effects and ½ for errors. The
            smaller it is, the heavier the tails; the variance is finite above 1.
        per: For errors, "group" makes whole groups noisy or quiet, and "row" lets single rows be wild.

    Examples:
        >>> import mixedrobust as mr
        >>> data = mr.datasets.load("orthodont")
        >>> fit = mr.fit("distance ~ age + (1|Subject)", data, errors=mr.Slash())
        >>> round(fit.errors.df, 1)
        1.4
    """

    name = "slash"
    _mixing = Beta
    df: float | None = None
    per: str = field(default="group", repr=False)


@register
@dataclass(frozen=True, repr=False)
class SkewSlash(SkewLaw):
    """Skew-slash effects (Lachos, Ghosh and Arellano-Valle, 2010), or errors.

    Args:
        df: A number of 1 or more fixes ν, and None estimates it.
        centered: Shift the effects to mean zero, so that fixed effects are population means.
        per: "row" makes it a law of errors, of which each row has its own. Their mean is zero.

    Examples:
        >>> import mixedrobust as mr
        >>> data = mr.datasets.load("orthodont")
        >>> fit = mr.fit("distance ~ age + (1|Subject)", data, random=mr.SkewSlash(df=2))
        >>> fit.family
        'skew-slash/normal'
    """

    name = "skew-slash"
    _mixing = Beta
    df: float | None = None
    centered: bool = True
    per: str = field(default="group", repr=False)
