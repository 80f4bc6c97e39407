"""Rules for E f(t) with t standard normal, where f may grow until the integrand has heavy tails.

They are trapezoid rules in u, where t = u · sinh(|u| / a) / (|u| / a): even near the centre, and ever wider
beyond. Above three dimensions Sobol's points take the place of the lattice.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from mixedrobust.arrays import Bools, Floats
from mixedrobust.integrators.tolerances import (
    CELL_STEP_AND_RADIUS,
    EDGE_STEP,
    GRID_BEND,
    GRID_STEPS_AND_RADII,
    SOBOL_COUNTS,
    SOBOL_WIDTH,
    TAPER_REACH,
)


class Grid(NamedTuple):
    points: Floats  # dimensions × nodes
    log_weight: Floats
    variants: Floats  # nodes × 2: factors that turn the weights into a coarser rule, and one that ends sooner
    follows_edges: bool  # it is as fine as a skew law's edge needs, or as any is
    last: bool  # there is no finer one

    @property
    def log_taper(self) -> Floats:
        """The log of a factor that is 1 near the centre, and soon vanishes far from it."""
        return -(((self.points**2).sum(0) / TAPER_REACH**2) ** 6)


def grids(dimension: int) -> Iterator[Grid]:
    """The rules for this dimension, each finer and wider than the last."""
    if dimension not in GRID_STEPS_AND_RADII:
        return (_sobol(dimension, count) for count in SOBOL_COUNTS)
    every = GRID_STEPS_AND_RADII[dimension]
    return (_lattice(dimension, *each, last=each is every[-1]) for each in every)


def nested_grids() -> list[tuple[Grid, Grid]]:
    """Pairs of rules in one dimension each: for a region, and for its nested cells given its t."""
    first, second, *finer = grids(1)
    fine = _lattice(1, *CELL_STEP_AND_RADIUS, last=True)
    return [(first, first), (second, first), *((rule, fine) for rule in (second, *finer))]


@cache
def _lattice(dimension: int, step: float, radius: float, *, last: bool) -> Grid:
    half = int(radius / step)
    places = np.indices((2 * half + 1,) * dimension).reshape(dimension, -1) - half
    places = places[:, step * np.linalg.norm(places, axis=0) <= radius]
    sooner = step * np.linalg.norm(places, axis=0) <= radius - max(step, 0.1 * radius)
    return Grid(*_bent(step * places, 0.0, places.sum(0) % 2 == 0, sooner), last or step <= EDGE_STEP, last)


@cache
def _sobol(dimension: int, count: int) -> Grid:
    from scipy.stats import qmc

    normal = special.ndtri(qmc.Sobol(dimension, seed=0).random(count // 2)).T
    normal, last = np.hstack([normal, -normal]), count == SOBOL_COUNTS[-1]
    coarser = np.tile(np.arange(count // 2) < count // 4, 2)
    return Grid(
        *_bent(SOBOL_WIDTH * normal, 0.5 * (normal**2).sum(0), coarser, np.ones(count, bool)), last, last
    )


def _bent(
    u: Floats, log_volume: Floats | float, coarser: Bools, sooner: Bools
) -> tuple[Floats, Floats, Floats]:
    """The points, log weights and variants of a rule in u, whose variants keep these nodes."""
    angle = np.maximum(np.linalg.norm(u, axis=0), 1e-9) / GRID_BEND
    stretch = np.sinh(angle) / angle
    points = u * stretch
    log_weight = np.log(np.cosh(angle) * stretch ** (len(u) - 1)) + log_volume - 0.5 * (points**2).sum(0)
    log_weight -= special.logsumexp(log_weight)
    kept = np.column_stack([coarser, sooner])
    return points, log_weight, kept / (np.exp(log_weight) @ kept)
