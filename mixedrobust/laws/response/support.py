"""The values that a response may take, and integrals of a density over them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Bools, Floats

# It takes values of y with the rows along the first axes and points along a last one.
LogDensity = Callable[[Floats], Floats]

# Points ever farther to one side, from 1e-9 to 150, with the trapezoid rule's weights in their logarithm.
_LOG_STEP = 0.1
_AWAY = np.exp(np.arange(-21, 5, _LOG_STEP))


@dataclass(frozen=True)
class Support:
    """An open interval, with a map onto the whole line."""

    description: str  # it completes "The response must be ..."
    low: float
    high: float
    to_line: Callable[[Floats], Floats]
    from_line: Callable[[Floats], Floats]
    log_slope: Callable[[Floats], Floats]  # of `from_line`

    def allows(self, y: Floats) -> Bools:
        return (self.low < y) & (y < self.high)

    def expectation(self, log_density: LogDensity, function: LogDensity, centre: Floats) -> Floats:
        """E[function(y)] for each row, whose density must have its mass about `centre`."""
        left, right = (self._to_one_side(log_density, function, centre, np.array(side)) for side in (-1, 1))
        return left + right

    def cdf(self, log_density: LogDensity, y: Floats, centre: Floats) -> Floats:
        """P(Y ≤ y). The integral runs away from `centre`, so that it never has to find a far, thin peak."""
        side = np.where(y < centre, -1.0, 1.0)
        tail = self._to_one_side(log_density, np.ones_like, y, side)
        return np.where(side < 0, tail, 1 - tail)

    def _to_one_side(
        self, log_density: LogDensity, function: LogDensity, start: Floats, side: Floats
    ) -> Floats:
        line = self.to_line(start)[..., None] + side[..., None] * _AWAY
        with np.errstate(all="ignore"):
            y = self.from_line(line)
            terms = np.exp(log_density(y) + self.log_slope(line)) * function(y)
        return np.where(self.allows(y), np.nan_to_num(terms), 0) @ _AWAY * _LOG_STEP


REAL = Support("a number", -np.inf, np.inf, np.arcsinh, np.sinh, lambda x: np.log(np.cosh(x)))
POSITIVE = Support("above zero", 0.0, np.inf, np.log, np.exp, np.asarray)
