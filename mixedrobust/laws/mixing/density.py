"""Nodes for a mixing law that has a density.

They cover a window of x = log W, outside which every integrand of the range is negligible. Where the
integrand dies away at both ends, the trapezoid rule converges fastest; where W has an upper bound, Gauss and
Legendre's does. The step follows from the characteristic function of a log-gamma law that is as sharp.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.differences import FIVE_POINT, SECOND_FORWARD, derivatives
from mixedrobust.laws.mixing.interface import ONE_NODE, TRACE, Mixing, NodeRange, Nodes
from mixedrobust.laws.tolerances import (
    AT_NORMAL_LIMIT,
    FARTHEST_LOG_W,
    FLATTEST_GAMMA_SHAPE,
    INSIDE_NORMAL_LIMIT,
    LOG_DENSITY_STEP,
    MIXING_DEPTH,
    MOST_MIXING_NODES,
    WINDOW_BISECTIONS,
    WINDOW_SLOPE_STEP,
)


class Window(NamedTuple):
    """The range of log W that nodes must cover."""

    low: Any
    high: Any
    sharpness: Any  # the greatest curvature of a log integrand at its peak


class Tails(NamedTuple):
    left: Any
    right: Any


@dataclass(frozen=True)
class DensityMixing(Mixing):
    """The density of log W must have one peak. `highest` is the upper end of its range."""

    highest: ClassVar[float] = np.inf

    @abstractmethod
    def log_density(self, log_w: Floats) -> Floats:
        """The log of the density of log W, away from the normal limit."""

    def log_density_slopes(self, log_w: Floats) -> Floats:
        """The derivatives of `log_density`, with the coordinates along a first axis."""
        steps = LOG_DENSITY_STEP * self._distances_from_limit()
        return derivatives(
            lambda x: self.at(x).log_density(log_w), self.coordinates, steps, scheme=FIVE_POINT
        )

    def window(self, node_range: NodeRange, depth: float) -> Window:
        """The window, found by bisection on the integrands that lean farthest to each side."""
        ends = NodeRange(*np.broadcast_arrays(*map(np.atleast_1d, node_range)))
        count = np.maximum(
            np.stack([ends.least_count, ends.most_count]), 2 * FLATTEST_GAMMA_SHAPE - self.tail_index
        )
        distance = np.stack([ends.most_distance, ends.least_distance])
        top = min(self.highest, FARTHEST_LOG_W / 10)

        def height(x: Floats) -> Floats:
            return self.log_density(x) + 0.5 * (count * x - np.exp(x) * distance)

        def boundary(inside: Any, outside: Any, holds: Any) -> Floats:
            for _ in range(WINDOW_BISECTIONS):
                middle = (inside + outside) / 2
                good = holds(middle)
                inside, outside = np.where(good, middle, inside), np.where(good, outside, middle)
            return outside

        peak = boundary(
            np.full(count.shape, -FARTHEST_LOG_W), top, lambda x: height(x) > height(x - WINDOW_SLOPE_STEP)
        )
        summit = height(peak)
        low, high = boundary(peak, np.array([[-FARTHEST_LOG_W], [top]]), lambda x: height(x) > summit - depth)
        step = np.minimum((high - low) / 200, 0.05)
        (second,) = derivatives(
            height, peak, -1.0, directions=step[None], scheme=SECOND_FORWARD, value=summit
        )
        bend = -second / step**2
        return Window(low, high, np.maximum(bend.max(0), count[1] / 2))

    def nodes(self, node_range: NodeRange, depth: float = MIXING_DEPTH, slopes: bool = False) -> Nodes:
        if self._distances_from_limit().min(initial=1.0) < AT_NORMAL_LIMIT:
            return self._nodes_at_limit(node_range, depth) if slopes else ONE_NODE
        window, counts = self._window_and_counts(node_range, depth)
        places, log_weights = _unit_rule(int(counts.max()), bool(np.isfinite(self.highest)))
        width = np.atleast_1d(window.high - window.low)
        log_w = window.low + places * width
        log_weight = log_weights + np.log(width) + self.log_density(log_w)
        return Nodes(log_w, log_weight, self.log_density_slopes(log_w) if slopes else None)

    def node_counts(self, node_range: NodeRange, depth: float = MIXING_DEPTH) -> Any:
        return (
            1
            if self._distances_from_limit().min(initial=1.0) < AT_NORMAL_LIMIT
            else self._window_and_counts(node_range, depth)[1]
        )

    def _window_and_counts(self, node_range: NodeRange, depth: float) -> tuple[Window, Any]:
        # Near the normal limit the score is a small difference, which magnifies the rule's error.
        depth -= min(np.log(self._distances_from_limit().min(initial=1.0)), 0)
        window = self.window(node_range, depth)
        frequency = np.sqrt(2 * depth * window.sharpness + (0.7 * depth) ** 2)
        counts = (window.high - window.low) * frequency / (2 * np.pi) + 2
        if np.isfinite(self.highest):
            counts = counts + 0.45 * depth
        return window, np.fmin(np.ceil(np.atleast_1d(counts)), MOST_MIXING_NODES).astype(np.intp)

    def _distances_from_limit(self) -> Floats:
        """Of each coordinate from its normal limit, up to 1, which also stands for having no limit."""
        return np.fmin(np.abs(self.coordinates - [p.limit_coordinate for p in self.parameters]), 1.0)

    def _nodes_at_limit(self, node_range: NodeRange, depth: float) -> Nodes:
        """W = 1, and a trace of the law just inside the limit, so that the slope is their difference."""
        at_limit = self._distances_from_limit() < AT_NORMAL_LIMIT
        step = np.where(at_limit, INSIDE_NORMAL_LIMIT * self.inwards(), 0)
        inside = self.at(self.coordinates + step).nodes(node_range, depth)
        one = np.zeros((1, inside.log_w.shape[1]))
        change = np.vstack([one - 1, np.full(inside.log_w.shape, 1 / TRACE)])
        slopes = np.where(at_limit, self.inwards() / INSIDE_NORMAL_LIMIT, 0)[:, None, None] * change
        return Nodes(
            np.vstack([one, inside.log_w]), np.vstack([one, inside.log_weight + np.log(TRACE)]), slopes
        )


@cache
def _unit_rule(count: int, bounded: bool) -> tuple[Floats, Floats]:
    """Places in [0, 1] and their log weights, as columns."""
    if bounded:
        places, weights = special.roots_sh_legendre(count)
    else:
        places, weights = np.linspace(0, 1, count), np.full(count, 1 / (count - 1))
    return places[:, None], np.log(weights)[:, None]


def log_gamma_tails(shape: Any, depth: float) -> Tails:
    """How far left and right of its peak the density of a log-gamma variable has fallen by exp(−depth)."""
    fall = depth / shape
    left = fall + np.sqrt(2 * fall)
    for _ in range(2):
        left = left - (left + np.expm1(-left) - fall) / -np.expm1(-left)
    return Tails(left, np.log1p(fall + np.sqrt(2 * fall)))
