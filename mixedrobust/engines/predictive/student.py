"""P(Y ≤ h | R ≤ k) for a bivariate t law with any df: the extended skew-t distribution function.

As in Owen (1956), the quadrant is split into two wedges of a spherical law, whose radius has the survival
function S(r²) = (1 + r²/ν)^(−ν/2). For h > 0 and a ≥ 0,

    Q(h, a) = P(X₁ > h, X₂ > aX₁) = 1/2π ∫ S(h² cosh² u) / cosh u du,  from asinh a to ∞

and Q(h, −a) = T(−h) − Q(h, a). Everything is taken relative to T(k), which is tiny for an outlying group.
"""

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats

_DEPTH = 17.0  # the integrand is followed until it has fallen by exp(−_DEPTH)
_NORMAL_DF = 1e14
_NEAR_ZERO = 1e-12
_POINTS, _WEIGHTS = special.roots_sh_legendre(20)


def student_cdf(x: Floats, df: Floats) -> Floats:
    """T(x), for df that are all finite or all infinite."""
    return special.ndtr(x) if np.isinf(df).all() else special.stdtr(df, x)


def log_student_cdf(x: Floats, df: Floats) -> Floats:
    """log T(x), also where T underflows."""
    value = student_cdf(x, df)
    found, far = np.log(np.maximum(value, 1e-300)), value < 1e-290
    found[far] = np.log(2) + _log_wedge(-x[far], np.zeros(far.sum()), df[far])
    return found


def conditional_cdf(h: Floats, k: Floats, correlation: Floats, df: Floats, log_given: Floats) -> Floats:
    """P(Y ≤ h | R ≤ k), where `log_given` is log T(k)."""
    h, k = (np.where(np.abs(x) < _NEAR_ZERO, _NEAR_ZERO, x) for x in (h, k))
    root = np.sqrt(np.maximum((1 - correlation) * (1 + correlation), 1e-16))
    total = np.exp(np.where((h > 0) & (k > 0), -log_given, -np.inf))
    for edge, other in ((h, k), (k, h)):
        distance = np.abs(edge)
        slope = (correlation * edge - other) / (distance * root)
        wedge, wide = np.exp(_log_wedge(distance, np.abs(slope), df) - log_given), slope < 0
        wedge[wide] = np.exp(log_student_cdf(-distance[wide], df[wide]) - log_given[wide]) - wedge[wide]
        total -= np.sign(edge) * wedge
    return total


def _log_wedge(h: Floats, a: Floats, df: Floats) -> Floats:
    df = np.minimum(df, _NORMAL_DF)
    nearest = h * h * (1 + a * a)
    farthest = nearest + (df + nearest) * np.expm1(2 * _DEPTH / df)
    start = np.arcsinh(a)
    width = np.clip(np.arccosh(np.sqrt(farthest) / h) - start, 1e-300, _DEPTH)
    cosh = np.cosh(start + _POINTS[:, None] * width)
    fall = np.log1p(np.maximum((h * cosh) ** 2 - nearest, 0) / (df + nearest))
    integral = _WEIGHTS @ (np.exp(-0.5 * df * fall) / cosh)
    return np.log(integral / (2 * np.pi)) + np.log(width) - 0.5 * df * np.log1p(nearest / df)
