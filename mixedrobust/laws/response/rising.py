"""Rising factorials a(a + 1)…(a + n − 1), over their limit aⁿ.

They are all that sets the negative binomial apart from the Poisson law, and the beta-binomial from the
binomial. A difference of two log Γ would lose them in rounding as a grows, so Stirling's series takes over.
"""

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.laws.tolerances import RISING_SERIES_STARTS


def log_rising(a: Floats, n: Floats) -> Floats:
    """log Γ(a + n) − log Γ(a) − n log a."""
    small, large = np.minimum(a, RISING_SERIES_STARTS), np.maximum(a, RISING_SERIES_STARTS)
    direct = special.gammaln(small + n) - special.gammaln(small) - n * np.log(small)
    if np.all(a <= RISING_SERIES_STARTS):
        return direct
    series = (
        large * log1p_less_x(n / large) + (n - 0.5) * np.log1p(n / large) - n / (12 * large * (large + n))
    )
    return np.where(a <= RISING_SERIES_STARTS, direct, series)


def log_rising_slope(a: Floats, n: Floats) -> Floats:
    """Its slope in log a."""
    small, large = np.minimum(a, RISING_SERIES_STARTS), np.maximum(a, RISING_SERIES_STARTS)
    direct = small * (special.digamma(small + n) - special.digamma(small)) - n
    if np.all(a <= RISING_SERIES_STARTS):
        return direct
    share = n / (large + n)
    series = large * log1p_less_x(n / large) + share / 2 + share * (2 - share) / (12 * large)
    return np.where(a <= RISING_SERIES_STARTS, direct, series)


def log1p_less_x(x: Floats) -> Floats:
    """log(1 + x) − x, without the loss of digits near zero."""
    return np.where(x < 1e-4, x * x * (x * (1 / 3 - x / 4) - 0.5), np.log1p(x) - x)
