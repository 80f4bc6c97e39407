"""log T(x), Student's distribution function, with its derivatives in x and in ε = 1/df.

A skew-t likelihood needs these at every node of every group, and the library function would take most
of a fit's time. In z = sign(x) √(log(1 + εx²) / ε) the function hardly depends on ε, so one table serves
every df ≥ 2: Chebyshev series in ε of piecewise quintics in z, accurate to 1e-10. Left of the table the
hypergeometric series of the tail converges fast, and right of it T is 1.
"""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from mixedrobust.arrays import Floats, Ints
from mixedrobust.families.mixing import log_t_constant, log_t_decay

_REACH, _CELLS, _DEGREE, _TERMS, _TAIL_TERMS = 8.5, 96, 5, 40, 14
_WIDTH = 2 * _REACH / _CELLS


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
    mills = np.exp(log_t_constant(1.0, eps)[0] + log_t_decay(1.0, x**2, eps)[0] - value)
    slope = slope_at_fixed_z - mills * (z**2 * (1 + spread) - x**2) / (2 * eps * x)

    both = np.stack([series, chebyshev.chebfit(across, slope, _TERMS - 1)])
    powers = np.linalg.inv(np.vander(within, increasing=True))
    table = np.einsum("pn,ftnc->fptc", powers, both.reshape(2, _TERMS, _DEGREE + 1, _CELLS))
    return np.ascontiguousarray(table.reshape(-1, _TERMS, _CELLS))


def normal_mills(x: Floats) -> Floats:
    """φ(x) / Φ(x), to full precision however far out x is."""
    return np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))


class StudentCdf:
    """The function for a few values of ε in [0, ½], which are all zero or all positive."""

    def __init__(self, eps: Floats) -> None:
        self._eps = eps
        basis = np.cos(np.arccos(4 * eps - 1)[:, None] * np.arange(_TERMS))
        self._quintics = (basis @ _table()).reshape(2, _DEGREE + 1, -1)
        self._constant, self._constant_slope = log_t_constant(np.ones_like(eps), eps)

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
        quintics = self._quintics[: 1 + slope]
        found = quintics[:, _DEGREE].take(cell, axis=1)
        for power in range(_DEGREE - 1, -1, -1):
            found *= place
            found += quintics[:, power].take(cell, axis=1)
        far = z < -_REACH
        if far.any():
            found[:, far] = self._left_tail(x[far], np.broadcast_to(which, x.shape)[far])[: 1 + slope]
        mills = np.exp(self._constant[which] - (0.5 + 0.5 * eps) * z_squared - found[0])
        return found[0], mills, found[1] if slope else None

    def _left_tail(self, x: Floats, which: Ints) -> Floats:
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
