"""Ex-Gaussian errors e = N + K (E − 1), with N normal, E exponential and K the shape.

With η ~ N(m, v), the normal part has variance r² = 1 + v, and the law is ex-Gaussian still. At x = y − m + K,
let z = x / r and u = r / K − z, and let M be the normal law's hazard. Then

    f = φ(z) / (K M(u))        F = Φ(z) − K f        E[X; X < x] = K F − K x f − r φ(z)

A small K makes u huge, and there M(u) − u comes from its continued fraction.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.laws.mixing.interface import normal_cdf, normal_mills
from mixedrobust.laws.parameters import Parameter
from mixedrobust.laws.response.law import ResponseChoice, ResponseLaw
from mixedrobust.laws.response.rows import RowLaw, Tilted
from mixedrobust.laws.response.scale_mixture import NORMAL_ERRORS
from mixedrobust.laws.response.skewed import ASINH, GREATEST_SHAPE, SkewedErrors
from mixedrobust.laws.response.skewed_rows import SkewedRows, log_difference
from mixedrobust.laws.slices import exponential_slices
from mixedrobust.laws.tolerances import HAZARD_FRACTION_STARTS, NEGLIGIBLE_SHAPE

_PARAMETERS = (Parameter("shape", "positive", ASINH, (0.0, GREATEST_SHAPE), 0.0),)
_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
_OPEN_ENDS = np.array([[-np.inf], [0.0]])  # log F at −∞ and at ∞


@dataclass(frozen=True)
class ExGaussianErrors(SkewedErrors):
    log_concave = True
    sides = (1.5,)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return _PARAMETERS

    @property
    def log_width(self) -> float:
        return 0.5 * float(np.log(self.standard_variance))

    @property
    def standard_variance(self) -> float:
        return 1 + self.shape**2

    def draw_standard(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.standard_normal(count) + self.shape * (rng.standard_exponential(count) - 1)

    def as_normals(self) -> tuple[Floats, Floats, Floats]:
        probability, mean, variance = exponential_slices()
        return probability, self.shape * (mean - 1), 1 + self.shape**2 * variance

    def scaled_rows(self, lower: Floats, upper: Floats, scale: Floats, slopes: bool) -> RowLaw:
        return ExGaussianRows(lower, upper, scale, self.shape, slopes)

    @property
    def always_normal(self) -> bool:
        return self.fixed.get("shape") == 0

    @property
    def description(self) -> str:
        return "skewed errors with an exponential right tail (ex-Gaussian)"

    @property
    def legend(self) -> str:
        return "An ex-Gaussian error's exponential part has the mean scale × shape."

    def plain(self) -> ResponseLaw:
        return NORMAL_ERRORS

    def nested(self) -> list[ResponseLaw]:
        return [NORMAL_ERRORS] if self.n_free else []

    def boundaries(self, small: ResponseLaw) -> int | None:
        if small.always_normal:
            return self.n_free if self.n_free or self.always_normal else None
        return super().boundaries(small)


@dataclass(frozen=True, repr=False)
class ExGaussian(ResponseChoice):
    """Ex-Gaussian errors, the usual law of reaction times: a normal part plus an exponential one.

    Each row has its own, σ (N + shape × E), less its mean. In the usual notation, τ is σ × shape.

    Args:
        shape: A number from 0 to 1,000 fixes it, and None estimates it. At 0 the errors are normal.

    Examples:
        >>> import mixedrobust as mr
        >>> data = mr.datasets.load("sleepstudy")
        >>> mr.fit("Reaction ~ Days + (1|Subject)", data, errors=mr.ExGaussian(shape=1)).family
        'normal/row-exgaussian'
    """

    name = "exgaussian"
    _law = ExGaussianErrors
    shape: float | None = None


class _Density(NamedTuple):
    log_f: Floats
    slope: Floats  # of log f in x
    bend: Floats  # minus its second derivative
    by_shape: Floats  # of log f in K, at a fixed x


class ExGaussianRows(SkewedRows):
    log_concave = True

    def __init__(self, lower: Floats, upper: Floats, sigma: Floats, shape: float, slopes: bool) -> None:
        width = float(np.hypot(1, shape))
        super().__init__(lower, upper, sigma, width, shape / width)
        self._shape, self._width, self._n_slopes = max(shape, NEGLIGIBLE_SHAPE), width, int(slopes)
        self._mark_cliffs(-shape, 1.0, 1.0)

    def _density(self, x: Floats, r: Floats | float) -> _Density:
        K, z = self._shape, x / r
        u = r / K - z
        log_tail, hazard = normal_cdf(-u)
        log_f, excess = log_tail + r / K * (r / (2 * K) - z) - np.log(K), hazard - u
        slope, by_shape = hazard / r - 1 / K, (excess * (r / K) - 1) / K
        if (far := u > HAZARD_FRACTION_STARTS).any():
            u, z = u[far], z[far]
            rest = 2 / (u + 3 / (u + 4 / (u + 5 / (u + 6 / u))))
            excess[far] = small = 1 / (u + rest)
            log_f[far] = -0.5 * z * z - _LOG_ROOT_2PI - np.log(K * (u + small))
            slope[far], by_shape[far] = (small - z) / np.broadcast_to(r, x.shape)[far], small * (z - rest) / K
        return _Density(log_f, slope, hazard * excess / r**2, by_shape)

    def _terms(self, log_z: Floats, alpha: Floats, kappa: Floats, by_shape: Floats) -> Tilted:
        """σ scales the normal part, which the heat equation describes, and K with the shift that it makes."""
        by_shape = by_shape - alpha
        by_log_scale = alpha * alpha - kappa + self._shape * by_shape
        by_parameters = (self._width * by_shape)[None][: self._n_slopes]
        return Tilted(log_z, alpha, by_log_scale, by_parameters, np.ones(alpha.shape), kappa)

    def _seen(self, x: Floats, variance: Floats | float) -> Tilted:
        at = self._density(x + self._shape, np.sqrt(1 + variance))
        return self._terms(at.log_f, -at.slope, at.bend, at.by_shape)

    def _seen_at_known(self, x: Floats) -> Tilted:
        return self._seen(x, 0.0)

    def _log_density(self, x: Floats) -> Floats:
        K = self._shape
        if K * HAZARD_FRACTION_STARTS < 1:
            return super()._log_density(x)
        return special.log_ndtr(x + (K - 1 / K)) - x / K + (0.5 / K**2 - 1 - np.log(K))

    def _between(self, below: Floats, above: Floats, variance: Floats) -> Tilted:
        K, r, ends = self._shape, np.sqrt(1 + variance), np.array([below, above])
        closed = np.isfinite(ends)
        x = np.where(closed, ends + K, 0)
        z, at = x / r, self._density(x, r)
        log_normal, hazard = normal_cdf(z)
        # K f / Φ(z), in the form that keeps its distance from 1.
        ratio = np.where(
            z < 0,
            hazard / normal_mills(np.minimum(z, 0) - r / K),
            K * np.exp(at.log_f - log_normal * (z >= 0)),
        )
        with np.errstate(divide="ignore"):
            log_below = np.where(closed, log_normal + np.log1p(-ratio), _OPEN_ENDS)
        log_above = np.where(
            closed, np.logaddexp(special.log_ndtr(-z), np.log(K) + at.log_f), _OPEN_ENDS[::-1]
        )
        right = log_above[0] < log_below[1]
        log_z = log_difference(*np.where(right, log_above, log_below[::-1]))
        # The density at each end over the probability, signed as that end counts in it.
        share = np.exp(np.where(closed, at.log_f, -np.inf) - log_z) * [[-1], [1]]
        alpha, by_shape = -share.sum(0), -(share * (1 + K * at.by_shape)).sum(0)
        terms = self._terms(log_z, alpha, alpha**2 - (share * at.slope).sum(0), by_shape)
        return terms._replace(response=-(share * (K * x + r * r * (1 + K * at.slope))).sum(0))
