"""One-sided variables cut into narrow slices, each of which a normal law can stand for."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.laws.tolerances import (
    EXPONENTIAL_REACH,
    EXPONENTIAL_SLICES,
    HALF_NORMAL_REACH,
    HALF_NORMAL_SLICES,
)


class Slices(NamedTuple):
    """They are narrowest at the variable's edge."""

    probability: Floats
    mean: Floats
    variance: Floats


@cache
def half_normal_slices() -> Slices:
    edges = HALF_NORMAL_REACH * np.linspace(0, 1, HALF_NORMAL_SLICES + 1) ** 1.5
    density = np.exp(-edges * edges / 2) / np.sqrt(2 * np.pi)
    probability = -np.diff(special.ndtr(-edges))
    mean = -np.diff(density) / probability
    return Slices(2 * probability, mean, 1 - np.diff(edges * density) / probability - mean**2)


@cache
def exponential_slices() -> Slices:
    edges = EXPONENTIAL_REACH * np.linspace(0, 1, EXPONENTIAL_SLICES + 1) ** 2
    starts, widths = edges[:-1], np.diff(edges)
    variance = 1 - (widths / (2 * np.sinh(widths / 2))) ** 2
    return Slices(-np.diff(np.exp(-edges)), starts + 1 - widths / np.expm1(widths), variance)
