"""Numbers as they are printed in summaries."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

# As in R, fixed notation may be this much wider than scientific before it gives way.
_FIXED_ALLOWANCE = 4


def format_number(x: float, digits: int = 4) -> str:
    """`x` to `digits` significant digits, without trailing zeros; blank for NaN."""
    return format_column([x], digits)[0]


def format_column(values: Iterable[float], digits: int = 4) -> list[str]:
    """Numbers with common decimals, so that they line up when aligned right.

    Each shows at least `digits` significant digits. Those too small or too large for that are written
    in scientific notation and leave the others as they are.
    """
    numbers = [float(x) + 0.0 for x in values]  # adding zero turns -0.0 into 0.0
    decimals = max((_decimals(x, digits) for x in numbers if _suits_fixed(x, digits)), default=0)
    return [f"{x:.{decimals}f}" if _suits_fixed(x, digits) else _scientific(x, digits) for x in numbers]


def above_zero(p: Any) -> Any:
    """P-values, with the least positive number for any that underflowed."""
    return np.maximum(p, np.finfo(float).tiny)


def format_p(p: float) -> str:
    """A p-value to three significant digits; blank for NaN."""
    if math.isnan(p):
        return ""
    if p < 2e-16:
        return "<2e-16"
    return f"{p:.2e}" if p < 1e-3 else f"{p:#.3g}"


def _suits_fixed(x: float, digits: int) -> bool:
    return x == 0 or 10.0**-_FIXED_ALLOWANCE <= abs(x) < 10.0 ** (digits + _FIXED_ALLOWANCE + 1)


def _decimals(x: float, digits: int) -> int:
    mantissa, exponent = f"{abs(x):.{digits - 1}e}".split("e")
    return max(len(mantissa.partition(".")[2].rstrip("0")) - int(exponent), 0)


def _scientific(x: float, digits: int) -> str:
    return "" if math.isnan(x) else f"{x:.{digits - 1}e}"
