"""W ~ Gamma(ν/2, ν/2), which gives Student's t and the skew-t law."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.laws.continuous import ContinuousLaw, SkewLaw
from mixedrobust.laws.mixing.density import DensityMixing, Window, log_gamma_tails
from mixedrobust.laws.mixing.interface import Kernel, NodeRange
from mixedrobust.laws.mixing.student import StudentKernel, log_t_constant, stirling_error
from mixedrobust.laws.parameters import RECIPROCAL, Parameter
from mixedrobust.laws.registry import register
from mixedrobust.laws.tolerances import FARTHEST_LOG_W, FLATTEST_GAMMA_SHAPE


@dataclass(frozen=True)
class Gamma(DensityMixing):
    # The skew-t mean blows up towards 1 df, and families that are nested in each other need one bound.
    parameters = (Parameter("df", "df", RECIPROCAL, (1.0, np.inf), np.inf, least_estimate_for_effects=2.0),)
    starts = ((1 / 0.15,),)
    df: float

    @property
    def eps(self) -> float:
        """1/df."""
        return 1 / self.df

    @property
    def tail_index(self) -> float:
        return self.df

    def moment(self, power: float) -> float:
        shape = self.df / 2
        if shape + power <= 0:
            return np.inf
        if power == -1:
            return 1 / (1 - 2 * self.eps)
        return 1.0 if self.normal else float(special.poch(shape, power) / shape**power)

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return np.ones(n) if self.normal else rng.gamma(self.df / 2, 2 / self.df, n)

    def log_density(self, log_w: Floats) -> Floats:
        return self._log_constant() - (np.expm1(log_w) - log_w) * (self.df / 2)

    def log_density_slopes(self, log_w: Floats) -> Floats:
        constant = -self.df / 2 - stirling_error(self.eps).slope
        return (constant + (np.expm1(log_w) - log_w) * (self.df**2 / 2))[None]

    def window(self, node_range: NodeRange, depth: float) -> Window:
        flat, sharp = (
            np.maximum((self.df + node_range.least_count) / 2, FLATTEST_GAMMA_SHAPE),
            (self.df + node_range.most_count) / 2,
        )
        low = np.log(2 * flat / (self.df + node_range.most_distance)) - log_gamma_tails(flat, depth).left
        high = np.log(2 * sharp / (self.df + node_range.least_distance)) + log_gamma_tails(sharp, depth).right
        return Window(np.maximum(low, -FARTHEST_LOG_W), high, sharp)

    def half_normal_mean(self) -> float:
        # E|t| is 2ν/(ν − 1) times the t density at zero.
        return 2 * float(np.exp(log_t_constant(1.0, self.eps).value)) / (1 - self.eps)

    def half_normal_mean_slopes(self) -> Floats:
        return self.half_normal_mean() * np.array([log_t_constant(1.0, self.eps).slope + 1 / (1 - self.eps)])

    def kernel(self, sizes: Floats, *, skewed: bool, slopes: bool = False) -> Kernel:
        return StudentKernel(self.eps, sizes, skewed=skewed, slopes=slopes)

    def distance_tail(self, distance: Floats, n: Floats) -> Floats:
        return special.chdtrc(n, distance) if self.normal else special.fdtrc(n, self.df, distance / n)

    def expected_log_density(self, mean_scores: Floats) -> Callable[["Gamma"], float]:
        # E[W − 1 − log W | y], recovered from the score by Fisher's identity.
        deviance = self.eps + 2 * self.eps**2 * (mean_scores[0] + stirling_error(self.eps).slope)
        return lambda trial: float(trial._log_constant() - deviance * trial.df / 2)

    def _log_constant(self) -> float:
        return float(-0.5 * np.log(4 * np.pi * self.eps) - stirling_error(self.eps).value)


@register
@dataclass(frozen=True, repr=False)
class StudentT(ContinuousLaw):
    """The multivariate t distribution, for effects or errors.

    Args:
        df: A number fixes the degrees of freedom; None estimates them.
        per: For errors, "group" makes whole groups noisy or quiet, and "row" lets single rows be wild.

    Examples:
        >>> import mixedrobust as mr
        >>> data = mr.datasets.load("orthodont")
        >>> fit = mr.fit("distance ~ age + (1|Subject)", data, errors=mr.StudentT(per="row"))
        >>> round(fit.errors.df)
        3
    """

    name = "t"
    _mixing = Gamma
    df: float | None = None
    per: str = field(default="group", repr=False)


@register
@dataclass(frozen=True, repr=False)
class SkewT(SkewLaw):
    """Skew-t effects (Choudhary, Sengupta and Cassey, 2014), or errors.

    Args:
        df: A number fixes the degrees of freedom; None estimates them. For errors they are at least 2.
        centered: Shift the effects to mean zero, so that fixed effects are population means.
        per: "row" makes it a law of errors, of which each row has its own. Their mean is zero.

    Examples:
        >>> import mixedrobust as mr
        >>> data = mr.datasets.load("orthodont")
        >>> fit = mr.fit("distance ~ age + (1|Subject)", data, random=mr.SkewT(df=5))
        >>> fit.family, fit.random["Subject"].df
        ('skew-t/normal', 5.0)
    """

    name = "skew-t"
    _mixing = Gamma
    df: float | None = None
    centered: bool = True
    per: str = field(default="group", repr=False)
