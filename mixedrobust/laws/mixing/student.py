"""Student's t in closed form, written in ε = 1/ν so that the normal limit is the ordinary point ε = 0.

For n responses at squared distance δ with skewness argument ξ, and W ~ Gamma(ν/2, ν/2), the kernel is

    f = t_n(δ; ν) · 2 T_{ν+n}(ξ √u₀)        u₀ = (ν + n) / (ν + δ)        E[W | y] = u₀ + κξ / (ν + δ)

A skew-t likelihood needs log T and its derivatives at every node of every group, and the library function
would take most of a fit's time. In z = sign(x) √(log(1 + εx²) / ε) it hardly depends on ε, so one table
serves every df ≥ 2: Chebyshev series in ε of piecewise quintics in z, accurate to 1e-10. Left of the
table the hypergeometric series of the tail converges fast, and right of it T is 1.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from mixedrobust.arrays import Floats, Ints
from mixedrobust.laws.mixing.interface import Components, Kernel, KernelValue, normal_cdf
from mixedrobust.laws.tolerances import STIRLING_SERIES_ENDS, TINY_EPS

# The table's layout: its range of |z|, its cells in z, and the degree and Chebyshev terms in each.
_REACH, _CELLS, _DEGREE, _TERMS = 8.5, 96, 5, 40
_TAIL_TERMS = 14  # of the series to the left of it
_WIDTH = 2 * _REACH / _CELLS


class WithSlope(NamedTuple):
    value: Any
    slope: Any  # its derivative in ε


class StudentKernel(Kernel):
    def __init__(self, eps: float, sizes: Floats, *, skewed: bool, slopes: bool = False) -> None:
        self.eps, self._sizes, self._slopes, self.normal = eps, sizes, slopes, not eps
        self._constant, self._constant_slope = log_t_constant(sizes, eps)
        self._cdf = StudentCdf(eps / (1 + eps * sizes)) if skewed else None

    def __call__(self, which: Ints, delta: Floats, xi: Floats | None = None) -> KernelValue:
        n, eps = self._sizes[which], self.eps
        if self.normal and not self._slopes and self._cdf is not None and xi is not None:
            (log_cdf, mills), ones = normal_cdf(xi), np.ones_like(delta)
            return KernelValue(
                log_cdf - 0.5 * delta + (self._constant[which] + np.log(2)), ones, mills, 0 * ones[None]
            )
        log_density, slope, weight = log_t_decay(n, delta, eps)
        log_density += self._constant[which]
        slope += self._constant_slope[which]
        if self._cdf is None or xi is None:
            return KernelValue(log_density, weight, None, slope[None])
        root = np.sqrt(weight)
        log_cdf, mills, cdf_slope = self._cdf(xi * root, which, self._slopes)
        log_density += log_cdf + np.log(2)
        kappa = mills * root
        growth = 1 + eps * n
        skewing = kappa * xi / growth
        if cdf_slope is not None:
            slope += 0.5 * skewing * (n - delta * weight) + cdf_slope / growth**2
        return KernelValue(log_density, weight * (1 + eps * skewing), kappa, slope[None])

    def log_density(self, which: Ints, delta: Floats) -> Floats:
        if self.normal:
            terms = -0.5 * delta
        else:
            terms = _log1p(self.eps * delta, self.eps)
            terms *= (1 + self.eps * self._sizes[which]) * (-0.5 / self.eps)
        terms += self._constant[which]
        return terms

    def symmetric(self, which: Ints, delta: Floats) -> tuple[Floats, Floats]:
        constant, growth = (
            x[which].astype(delta.dtype) for x in (self._constant, 1 + self.eps * self._sizes)
        )
        if self.normal:
            terms = -0.5 * delta
            terms += constant
            return terms, np.ones(1)
        spread = np.abs(delta)
        spread *= self.eps
        terms = _log1p(spread.copy(), self.eps)
        terms *= growth * (-0.5 / self.eps)
        terms += constant
        spread += 1
        return terms, np.divide(growth, spread, out=spread)

    def inverse_moments(
        self, which: Ints, delta: Floats, xi: Floats | None, value: KernelValue
    ) -> tuple[Floats, Floats | None]:
        n, eps, mills = self._sizes[which], self.eps, None
        if xi is not None and value.kappa is not None:
            mills = value.kappa * (1 + eps * (delta + xi * xi)) / (1 + eps * (n - 1))
            delta = delta - xi * mills
        return (1 + eps * delta) / np.maximum(1 + eps * (n - 2), 0), mills

    def components(
        self, which: Ints, delta: Floats, xi: Floats | None, value: KernelValue, negligible: float
    ) -> Components:
        n, eps = self._sizes[which], self.eps
        mean = (1 + eps * n) / (1 + eps * delta.ravel())
        # A group without rows has the prior, whose df may be too low for the table.
        skewed = np.where(n > 0, value.weight.ravel() / mean, 1)
        return Components(np.arange(len(n)), np.ones(len(n)), mean, n + (1 / eps if eps else np.inf), skewed)


def _log1p(spread: Floats, eps: float) -> Floats:
    """log(1 + spread), in place. The plain logarithm is twice as quick, and will do unless ε is tiny."""
    if eps < TINY_EPS:
        return np.log1p(spread, out=spread)
    spread += 1
    return np.log(spread, out=spread)


def stirling_error(eps: float) -> WithSlope:
    """log Γ(ν/2) less Stirling's formula, and its derivative in ε."""
    if eps < STIRLING_SERIES_ENDS:
        return _stirling_series(eps)
    a = 0.5 / eps
    value = math.lgamma(a) - (a - 0.5) * math.log(a) + a - 0.5 * math.log(2 * math.pi)
    return WithSlope(value, -2 * a * a * (special.digamma(a) - math.log(a) + eps))


def _stirling_series(eps: Any) -> WithSlope:
    square = eps * eps
    return WithSlope(
        eps * (1 / 6 - square * (1 / 45 - square * (8 / 315 - square * 8 / 105))),
        1 / 6 - square * (1 / 15 - square * (8 / 63 - square * 8 / 15)),
    )


def log_t_constant(n: Any, eps: Any) -> WithSlope:
    """The log density of a standard n-variate t at its centre, and its derivative in ε."""
    least, most = (eps.min(), eps.max()) if isinstance(eps, np.ndarray) else (eps, eps)
    if least >= STIRLING_SERIES_ENDS / 2:
        return _by_gamma_functions(n, eps)
    if most < STIRLING_SERIES_ENDS:
        return _near_normal(n, eps) if most else WithSlope(-0.5 * n * np.log(2 * np.pi), n * (n - 2) / 4)
    small = eps < STIRLING_SERIES_ENDS
    pairs = zip(_near_normal(n, eps), _by_gamma_functions(n, eps), strict=True)
    return WithSlope(*(np.where(small, *pair) for pair in pairs))


def _by_gamma_functions(n: Any, eps: Any) -> WithSlope:
    shape, half = 0.5 / eps, 0.5 * n
    value = special.gammaln(shape + half) - special.gammaln(shape) - half * np.log(np.pi / eps)
    slope = special.digamma(shape) - special.digamma(shape + half) + half / shape
    return WithSlope(value, slope * (2 * shape * shape))


def _near_normal(n: Any, eps: Any) -> WithSlope:
    """The same by Stirling's series, where the gamma functions would cancel."""
    growth, log_growth = 1 + eps * n, np.log1p(eps * n)
    before, after = _stirling_series(eps), _stirling_series(eps / growth)
    value = (growth - eps) * log_growth / (2 * eps) - 0.5 * n * np.log(2 * np.pi * np.e)
    slope = ((growth - eps) * n / growth - log_growth / eps) / (2 * eps)
    return WithSlope(value + after.value - before.value, slope + after.slope / growth**2 - before.slope)


def log_t_decay(n: Any, delta: Floats, eps: Any) -> tuple[Floats, Floats, Floats]:
    """How that log density falls at squared distance δ, its derivative in ε, and E[W | δ]."""
    if not (eps.any() if isinstance(eps, np.ndarray) else eps):
        return -0.5 * delta, delta * (0.25 * delta - 0.5 * n), np.ones_like(delta)
    spread, growth = eps * delta, 1 + eps * n
    weight = growth / (1 + spread)
    slope = weight * spread
    log_spread = np.log1p(spread) if np.ndim(eps) or not np.ndim(spread) else _log1p(spread, eps)
    return log_spread * (-0.5 * growth / eps), (log_spread - slope) * (0.5 / eps**2), weight


@cache
def _table() -> Floats:
    """Coefficients, indexed by (value or slope in ε) × power of z, Chebyshev term and cell."""
    across, within = chebyshev.chebpts1(_TERMS), (chebyshev.chebpts1(_DEGREE + 1) + 1) / 2
    eps = ((across + 1) / 4)[:, None]
    z = (_WIDTH * (np.arange(_CELLS) + within[:, None]) - _REACH).ravel()
    spread = np.expm1(eps * z**2)
    x = np.sign(z) * np.sqrt(spread / eps)
    tail = 0.5 * special.betainc(0.5 / eps, 0.5, 1 / (1 + spread))
    value = np.where(z < 0, np.log(tail), np.log1p(-tail))

    series = chebyshev.chebfit(across, value, _TERMS - 1)
    slope_at_fixed_z = 4 * chebyshev.chebval(across, chebyshev.chebder(series)).T
    decay, _, _ = log_t_decay(1.0, x**2, eps)
    mills = np.exp(log_t_constant(1.0, eps).value + decay - value)
    slope = slope_at_fixed_z - mills * (z**2 * (1 + spread) - x**2) / (2 * eps * x)

    both = np.stack([series, chebyshev.chebfit(across, slope, _TERMS - 1)])
    powers = np.linalg.inv(np.vander(within, increasing=True))
    table = np.einsum("pn,ftnc->fptc", powers, both.reshape(2, _TERMS, _DEGREE + 1, _CELLS))
    return np.ascontiguousarray(table.reshape(-1, _TERMS, _CELLS))


class StudentCdf:
    """Student's distribution function T for a few values of ε in [0, ½], all zero or all positive."""

    def __init__(self, eps: Floats) -> None:
        self._eps = eps
        basis = np.cos(np.arccos(4 * eps - 1)[:, None] * np.arange(_TERMS))
        self._quintics = (basis @ _table()).reshape(2, _DEGREE + 1, -1)
        self._constant, self._constant_slope = log_t_constant(np.ones(len(eps)), eps)

    def __call__(self, x: Floats, which: Ints, slope: bool) -> tuple[Floats, Floats, Floats | None]:
        """log T, T'/T and, if asked, ∂ log T / ∂ε. `which` picks ε along the last axis of x."""
        eps = self._eps[which]
        z_squared = np.log1p(eps * x * x) / eps if self._eps[0] else x * x
        z = np.copysign(np.sqrt(z_squared), x)
        # fmax and fmin also send NaN to a valid cell; it comes back through z_squared.
        place = np.fmin(np.fmax((z + _REACH) / _WIDTH, 0), _CELLS - 1e-9)
        cell = place.astype(np.intp)
        place -= cell
        cell += which * _CELLS
        wanted = slice(2 if slope else 1)  # log T, and then its slope
        quintics = self._quintics[wanted]
        tabulated = quintics[:, _DEGREE].take(cell, axis=1)
        for power in range(_DEGREE - 1, -1, -1):
            tabulated *= place
            tabulated += quintics[:, power].take(cell, axis=1)
        far = z < -_REACH
        if far.any():
            tabulated[:, far] = self._left_tail(x[far], np.broadcast_to(which, x.shape)[far])[wanted]
        log_cdf = tabulated[0]
        mills = np.exp(self._constant[which] - (0.5 + 0.5 * eps) * z_squared - log_cdf)
        return log_cdf, mills, tabulated[1] if slope else None

    def _left_tail(self, x: Floats, which: Ints) -> Floats:
        """log T and its slope in ε, along a first axis, from the hypergeometric series."""
        eps, square = self._eps[which], x * x
        k = np.arange(1, _TAIL_TERMS + 1)[:, None]
        damping = 1 / (1 + 2 * k * eps)
        terms = np.cumprod((1 - 2 * k) * damping / square, axis=0)
        series = 1 + terms.sum(0)
        series_slope = -(terms * np.cumsum(2 * k * damping, axis=0)).sum(0)
        decay, decay_slope, _ = log_t_decay(1.0, square, eps)
        spread = 1 + eps * square
        value = self._constant[which] + decay + np.log(spread * series / -x)
        slope = self._constant_slope[which] + decay_slope + square / spread + series_slope / series
        return np.stack([value, slope])
