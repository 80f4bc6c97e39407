"""Rules for E f(t) with t standard normal, where f may grow until the integrand has heavy tails.

They are trapezoid rules in u, where t = u · sinh(|u| / a) / (|u| / a): even near the centre, and ever wider
beyond. Above three dimensions Sobol's points take the place of the lattice.

A trapezoid rule errs by what the integrand holds of waves as short as its step. So a rule is checked by
waves of just over two steps, in both phases: with one phase, levels of one shape could all pass by chance.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.integrators.tolerances import (
    CHECKING_WAVE,
    EDGE_STEP,
    FINEST_GRID_BLUR,
    GRID_BEND,
    GRID_STEPS_AND_RADII,
    NESTED_STEPS_AND_RADII,
    SHARP_CELL_STEP_AND_RADIUS,
    SOBOL_COUNTS,
    SOBOL_WIDTH,
    TAPER_REACH,
)


class Grid(NamedTuple):
    points: Floats  # dimensions × nodes
    log_weight: Floats
    # Nodes × 3: factors that turn the weights into two cruder rules, and into one that ends sooner.
    variants: Floats
    last: bool  # there is no finer one
    follows_edges: bool  # it is as fine as a skew law's edge needs, or as any is
    blur: float = 0.0  # the share of t's variance that the members keep, to round any edge of theirs

    @property
    def log_taper(self) -> Floats:
        """The log of a factor that is 1 near the centre, and soon vanishes far from it."""
        return -(((self.points**2).sum(0) / TAPER_REACH**2) ** 6)


def grids(dimension: int) -> Iterator[Grid]:
    """The rules for this dimension, each finer than the last."""
    if dimension not in GRID_STEPS_AND_RADII:
        yield from (_sobol(dimension, count) for count in SOBOL_COUNTS)
        return
    *coarser, finest = GRID_STEPS_AND_RADII[dimension]
    yield from (_lattice(dimension, *each, last=False) for each in coarser)
    yield _lattice(dimension, *finest, last=True)._replace(blur=FINEST_GRID_BLUR)


def nested_grids(sharp_cells: bool) -> list[tuple[Grid, Grid]]:
    """Pairs of rules in one dimension each: for a region, and for its nested cells given its t."""
    *coarser, last = NESTED_STEPS_AND_RADII
    last = (last[0], SHARP_CELL_STEP_AND_RADIUS) if sharp_cells else last
    return [
        (_lattice(1, *outer, last=(outer, inner) == last), _lattice(1, *inner, last=inner == last[1]))
        for outer, inner in (*coarser, last)
    ]


@cache
def _lattice(dimension: int, step: float, radius: float, *, last: bool) -> Grid:
    half = int(radius / step)
    places = np.indices((2 * half + 1,) * dimension).reshape(dimension, -1) - half
    places = places[:, step * np.linalg.norm(places, axis=0) <= radius]
    phase = 2 * np.pi / CHECKING_WAVE * places.sum(0)
    sooner = step * np.linalg.norm(places, axis=0) <= radius - max(step, 0.1 * radius)
    variants = np.column_stack([1 + np.cos(phase), 1 + np.sin(phase), sooner])
    return Grid(*_bent(step * places, 0.0, variants), last, last or step <= EDGE_STEP)


@cache
def _sobol(dimension: int, count: int) -> Grid:
    from scipy.stats import qmc

    normal = special.ndtri(qmc.Sobol(dimension, seed=0).random(count // 2)).T
    normal, last = np.hstack([normal, -normal]), count == SOBOL_COUNTS[-1]
    eighth = 8 * np.arange(count) // count
    variants = np.column_stack([eighth % 4 < 2, eighth % 2 == 0, np.ones(count)])
    return Grid(*_bent(SOBOL_WIDTH * normal, 0.5 * (normal**2).sum(0), variants), last, last)


def _bent(u: Floats, log_volume: Floats | float, variants: Floats) -> tuple[Floats, Floats, Floats]:
    """The points, log weights and variants of a rule in u. Each is scaled to be exact for a constant."""
    angle = np.maximum(np.linalg.norm(u, axis=0), 1e-9) / GRID_BEND
    stretch = np.sinh(angle) / angle
    points = u * stretch
    log_weight = np.log(np.cosh(angle) * stretch ** (len(u) - 1)) + log_volume - 0.5 * (points**2).sum(0)
    log_weight -= special.logsumexp(log_weight)
    return points, log_weight, variants / (np.exp(log_weight) @ variants)
