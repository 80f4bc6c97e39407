"""The mixing variable W ~ Gamma(ν/2, ν/2) that turns a normal law into a t law.

Everything is written in ε = 1/ν, so that the normal limit is the ordinary point ε = 0.
"""

from typing import Any

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats

# Below this the formulas in ε lose their digits, and the normal limit is exact to rounding.
NEGLIGIBLE = 1e-9
_STIRLING_SERIES_ENDS = 0.02


def inverse(value: float) -> float:
    """ε from ν, or ν from ε."""
    return np.inf if value == 0 else float(1 / value)


def stirling_error(eps: Any) -> tuple[Floats, Floats]:
    """log Γ(ν/2) less Stirling's formula, and its derivative in ε."""
    square = np.square(eps)
    value = eps * (1 / 6 - square * (1 / 45 - square * (8 / 315 - square * 8 / 105)))
    slope = 1 / 6 - square * (1 / 15 - square * (8 / 63 - square * 8 / 15))
    small = np.less(eps, _STIRLING_SERIES_ENDS)
    if small.all():
        return value, slope
    a = 0.5 / np.maximum(eps, _STIRLING_SERIES_ENDS)
    log_a = np.log(a)
    exact = special.gammaln(a) - (a - 0.5) * log_a + a - 0.5 * np.log(2 * np.pi)
    exact_slope = -2 * a * a * (special.digamma(a) - log_a + 0.5 / a)
    return np.where(small, value, exact), np.where(small, slope, exact_slope)


def log_t_constant(n: Any, eps: Any) -> tuple[Floats, Floats]:
    """The log density of a standard n-variate t at its centre, and its derivative in ε."""
    normal = -0.5 * n * np.log(2 * np.pi)
    if not np.any(eps):
        return normal, n * (n - 2) / 4
    growth, log_growth = 1 + eps * n, np.log1p(eps * n)
    (before, after), (before_slope, after_slope) = stirling_error(eps / np.array([growth**0, growth]))
    value = normal + (growth - eps) * log_growth / (2 * eps) - n / 2 + after - before
    slope = ((growth - eps) * n / growth - log_growth / eps) / (2 * eps)
    return value, slope + after_slope / growth**2 - before_slope


def log_t_decay(n: Any, delta: Floats, eps: Any) -> tuple[Floats, Floats, Floats]:
    """How that log density falls at squared distance δ, its derivative in ε, and E[W | δ]."""
    if not np.any(eps):
        return -0.5 * delta, delta * (0.25 * delta - 0.5 * n), np.ones_like(delta)
    spread, growth = eps * delta, 1 + eps * n
    log_spread = np.log1p(spread)
    weight = growth / (1 + spread)
    return log_spread * (-0.5 * growth / eps), (log_spread - weight * spread) * (0.5 / eps**2), weight


def half_t_mean(eps: float) -> tuple[float, float]:
    """c(ν) = E[|T| / √W] for standard normal T, and its derivative in ε."""
    # E|t| is 2ν/(ν − 1) times the t density at zero.
    log_density, slope = log_t_constant(1.0, eps)
    mean = 2 * float(np.exp(log_density)) / (1 - eps)
    return mean, mean * (float(slope) + 1 / (1 - eps))


def variance_factor(df: float) -> float:
    """E[1/W]: a t law's variance over its squared scale."""
    return 1 / (1 - 2 / df) if df > 2 else np.inf


def draw_mixing(df: float, n: int, rng: np.random.Generator) -> Floats:
    return np.ones(n) if np.isinf(df) else rng.gamma(df / 2, 2 / df, n)


def expected_log_prior(eps: float, mean_deviance: float) -> float:
    """E[log p(W)] up to a constant, where `mean_deviance` is E[W − 1 − log W]."""
    return float(-0.5 * np.log(eps) - stirling_error(eps)[0] - mean_deviance / (2 * eps))


def mean_deviance(eps: float, mean_score: float) -> float:
    """E[W − 1 − log W | y], recovered from the score in ε by Fisher's identity."""
    return float(eps + 2 * eps**2 * (mean_score + stirling_error(eps)[1]))
