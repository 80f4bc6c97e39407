"""Many integrals over the real line at once, by Gauss–Kronrod panels that are halved where they are in doubt.

The variable is t, with u = centre + width·sinh t, so that polynomial tails become exponential ones. Heavy
tails give an integrand several peaks, and an adaptive rule refines only what it has seen. So before anything
is evaluated, panels are cut down to the scale of every known peak near them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import special

from mixedrobust.arrays import Bools, Floats, Ints

# Kronrod's 15 points and weights on [−1, 1], from the centre outwards. Every other one is Gauss's.
_POINTS = [
    0.0,
    0.207784955007898468,
    0.405845151377397167,
    0.586087235467691130,
    0.741531185599394440,
    0.864864423359769073,
    0.949107912342758525,
    0.991455371120812639,
]
_WEIGHTS = [
    0.209482141084727828,
    0.204432940075298892,
    0.190350578064785410,
    0.169004726639267903,
    0.140653259715525919,
    0.104790010322250184,
    0.063092092629978553,
    0.022935322010529225,
]
_PLACES = (1 + np.r_[-np.array(_POINTS[:0:-1]), _POINTS]) / 2
_KRONROD = np.r_[_WEIGHTS[:0:-1], _WEIGHTS] / 2
# The share of each term that the difference between the two rules keeps.
_DOUBT = np.ones(15)
_DOUBT[1::2] -= special.roots_sh_legendre(7)[1] / _KRONROD[1::2]

# On the error of Gauss's rule. That of Kronrod's is about its square.
_TOLERANCE = 2e-5
_CORE = 2.2  # where the first panels end, in t
_LONGEST = 12.0  # a panel beside a peak, in the peak's widths
_MOST_ROUNDS = 45
_MOST_PANELS = 400  # for each integral, on average


class Evaluated(Protocol):
    @property
    def log_terms(self) -> Floats:
        """Panels × points: the log of the integrand times the weights that were given."""


Found = TypeVar("Found", bound=Evaluated)


@dataclass(frozen=True, eq=False)
class Peaks:
    """What is known of each integrand. Integrals lie along the first axis."""

    centre: Floats  # of the highest peak
    width: Floats
    reach: Floats  # how far from the centre the integrand may matter
    places: Floats  # integrals × peaks; NaN for those that do not matter
    widths: Floats
    cut: Bools  # whether it may jump at u = 0


class Mesh(NamedTuple):
    """Panels in t, each with its integral; and each integral's map from t to u."""

    owner: Ints
    low: Floats
    high: Floats
    centre: Floats
    width: Floats


class Integrals(NamedTuple, Generic[Found]):
    logs: Floats
    evaluated: list[tuple[Found, Bools]]  # each with the panels that the sums include
    mesh: Mesh  # of those panels


def integrate(
    mesh: Mesh, evaluate: Callable[[Ints, Floats, Floats], Found], slack: float = 1.0
) -> Integrals[Found]:
    """`evaluate` takes each panel's integral, and the panels × points values of u and logs of their weights.

    `slack` is a factor on the tolerance.
    """
    (owner, low, high, centres, widths), count = mesh, len(mesh.centre)
    level, total, evaluated, panels = np.full(count, -np.inf), np.zeros(count), [], []
    for left in reversed(range(_MOST_ROUNDS)):
        t, width = low[:, None] + _PLACES * (high - low)[:, None], widths[owner, None]
        u = centres[owner, None] + width * np.sinh(t)
        found = evaluate(owner, u, np.log(width * np.cosh(t) * (high - low)[:, None] * _KRONROD))
        earlier = level.copy()
        np.fmax.at(level, owner, found.log_terms.max(1))
        total *= np.exp(earlier - level)
        terms = np.exp(np.maximum(found.log_terms - level[owner, None], -200))
        sums = terms.sum(1)
        doubtful = (
            np.abs(terms @ _DOUBT) > slack * _TOLERANCE * (total + np.bincount(owner, sums, count))[owner]
        )
        total += np.bincount(owner, sums * ~doubtful, count)
        evaluated.append((found, ~doubtful))
        panels.append((owner[~doubtful], low[~doubtful], high[~doubtful]))
        if not doubtful.any():
            break
        if not left or doubtful.sum() > _MOST_PANELS * count:
            total[owner[doubtful]] = np.nan
            break
        owner, low, high = _halved(owner[doubtful], low[doubtful], high[doubtful])
    owner, low, high = map(np.concatenate, zip(*panels, strict=True))
    return Integrals(level + np.log(total), evaluated, Mesh(owner, low, high, centres, widths))


def _halved(owner: Ints, low: Floats, high: Floats) -> tuple[Ints, Floats, Floats]:
    middle = (low + high) / 2
    return np.tile(owner, 2), np.r_[low, middle], np.r_[middle, high]


def first_mesh(peaks: Peaks) -> Mesh:
    centre, width = peaks.centre, peaks.width
    end = np.maximum(np.arcsinh(peaks.reach / width), 2 * _CORE)
    zero = np.where(peaks.cut, np.arcsinh(-centre / width), 0)
    edges = np.sort(
        np.column_stack([-end, np.outer(np.ones(len(end)), [-_CORE, 0, _CORE]), zero, end]), axis=1
    )
    owner, place = np.nonzero(np.diff(edges, axis=1) > 0)
    # The map already widens the panels by degrees as they leave the highest peak.
    highest = (np.abs(peaks.places - centre[:, None]) < width[:, None]) & (2 * peaks.widths > width[:, None])
    places = np.where(highest, np.nan, peaks.places)
    panels, finished = (owner, edges[owner, place], edges[owner, place + 1]), []
    for _ in range(_MOST_ROUNDS):
        owner, low, high = panels
        start, stop = ((centre[owner] + width[owner] * np.sinh(t))[:, None] for t in (low, high))
        away = np.maximum(np.maximum(start - places[owner], places[owner] - stop), 0)
        coarse = (stop - start > _LONGEST * (peaks.widths[owner] + away)).any(1)
        finished.append((owner[~coarse], low[~coarse], high[~coarse]))
        panels = _halved(owner[coarse], low[coarse], high[coarse])
        if not coarse.any():
            break
    owner, low, high = map(np.concatenate, zip(*finished, panels, strict=True))
    return Mesh(owner, low, high, centre, width)
