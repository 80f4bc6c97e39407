"""A ladder of rules for integrals in up to three dimensions, about a peak at zero of unit width.

The first rungs are Gauss–Hermite products, which suit a nearly normal integrand. The later ones are trapezoid
rules in t, with x = c sinh t: they follow polynomial tails, and converge quickly for any smooth shape. A rule
with an edge crowds its last axis about zero, where a skew law may be cut off.
"""

from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats, Ints
from mixedrobust.integrators.tolerances import MOST_RULE_NODES, NEGLIGIBLE_NODE

MOST_EFFECTS = 3

_HERMITE_POINTS = {1: (5, 7, 10, 15), 2: (4, 5, 7, 10), 3: (3, 4, 5, 7)}  # along each axis, by dimension
_FIRST_STEP, _STEP_RATIO = 0.31, 0.7  # in t
_EVEN_PART = 2.0  # c: nodes are about evenly spaced this far out
_REACHES = (7.0, 20.0, 100.0, 3000.0)
_OUTER_PART = 0.75  # of the reach
# An axis with an edge has points that are evenly spaced very near it, then evenly spaced in their logarithm,
# then evenly again, and at last spread out as on other axes.
_EDGE_STEPS = (1.0, 0.85, 0.7, 0.56)  # beside the Gauss–Hermite rules
_EDGE_WIDTHS = np.array([0.3, 0.06, 0.012])  # where the first of those stretches ends
_EDGE_BEND, _EDGE_EVEN_PART = 1.1, 4.5  # and the second and the third
_BEYOND_EDGE = (
    2.0  # how far the points reach to the wrong side, in first widths, for each unit of reach at step 1
)
EDGE_DISTANCE = 6.0  # the farthest that the peak may then be from zero
# For a cliff of the rows' law: the points along it and the step across it, by fineness.
CLIFF_RULES = ((1, 1.0), (3, 0.8), (4, 0.6), (6, 0.45), (10, 0.33), (16, 0.22), (28, 0.15))
_WIDEST_CLIFF, _CLIFF_RATIO = 0.2, 3.0  # that the first level suits, and its ratio to the next


class Rung(NamedTuple):
    """A rule's place in the ladder."""

    fineness: int
    reach: int
    edge: int  # zero for none, and higher for a sharper one


@dataclass(frozen=True, eq=False)
class Rule:
    """∫ f(x) dx is about Σ exp(log_weights) f(nodes), with a node in each column."""

    nodes: Floats
    log_weights: Floats
    outer: Floats  # 1 for the nodes near the end of its reach, where the integrand must have died away
    sharpest: float  # the steepest rise at its edge that it resolves; infinite if its last axis has none

    @cached_property
    def basis(self) -> Floats:
        """1 and x, at each node."""
        return np.vstack([np.ones(len(self.log_weights)), self.nodes])

    @cached_property
    def products(self) -> Floats:
        """All the products of two rows of `basis`, from which any quadratic follows."""
        return (self.basis[:, None] * self.basis).reshape(-1, len(self.log_weights))


def edge_for(sharpness: Floats) -> Ints:
    """The `edge` for a rise over 1 / `sharpness`."""
    return 1 + np.searchsorted(1.5 / _EDGE_WIDTHS[:-1], sharpness)


def is_trapezoid(dimension: int, fineness: int) -> bool:
    return fineness >= len(_HERMITE_POINTS[dimension])


@cache
def next_rung(dimension: int, rung: Rung, farther: bool, light_tails: bool = False) -> Rung | None:
    """A finer rule, which reaches farther too if that is asked; None if it would have too many nodes.

    With `light_tails`, the first trapezoid rules are no better than the last Gauss–Hermite one, and could
    agree with it by chance. In one dimension they are passed over.
    """
    passed = light_tails and dimension == 1 and rung.fineness + 1 == len(_HERMITE_POINTS[1])
    finer = rung._replace(fineness=rung.fineness + (3 if passed else 1))
    longer = finer._replace(reach=min(rung.reach + 1, len(_REACHES) - 1))
    for candidate in (longer, rung._replace(reach=longer.reach), finer) if farther else (finer,):
        size = np.prod([len(points) for points, _ in _axes(dimension, candidate)])
        if candidate != rung and size <= MOST_RULE_NODES[dimension]:
            return candidate
    return None


@cache
def rule_at(dimension: int, rung: Rung) -> Rule:
    points, log_weights = zip(*_axes(dimension, rung), strict=True)
    nodes = np.reshape(np.meshgrid(*points, indexing="ij"), (dimension, -1))
    log_weight = reduce(np.add.outer, log_weights).ravel()
    beyond_peak = np.abs(nodes)
    if rung.edge:
        wrong_side = nodes[-1] / nodes[-1].min() * _REACHES[rung.reach]
        beyond_peak[-1] = np.maximum(np.maximum(nodes[-1] - EDGE_DISTANCE, wrong_side), 0)
    # The wrong side of an edge is short, so there the corners are kept.
    radius = beyond_peak.max(0) if rung.edge else np.linalg.norm(beyond_peak, axis=0)
    if is_trapezoid(dimension, rung.fineness):
        kept, outer = (
            (rung.edge > 0) | (radius <= 1.2 * _REACHES[rung.reach]),
            radius > _OUTER_PART * _REACHES[rung.reach],
        )
    else:
        kept, outer = (rung.edge > 0) | (log_weight - radius**2 / 2 > np.log(NEGLIGIBLE_NODE)), radius < 0
    return Rule(
        nodes[:, kept],
        log_weight[kept],
        outer[kept].astype(float),
        1.5 / _EDGE_WIDTHS[rung.edge - 1] if rung.edge else np.inf,
    )


def cliff_level(width: Floats) -> Ints:
    """Of the rule whose points crowd closely enough for a cliff of this width."""
    return np.maximum(np.ceil(np.log(_WIDEST_CLIFF / width) / np.log(_CLIFF_RATIO)), 0).astype(np.intp)


@cache
def cliff_rule(dimension: int, level: int, fineness: int, reach: int) -> Rule:
    """Its first axis has a cliff at zero, and a second runs from −1 to 1."""
    count, step = CLIFF_RULES[fineness]
    points, log_weights = _edge_axis(_EDGE_WIDTHS[0] / _CLIFF_RATIO**level, step, _REACHES[reach])
    outer = np.isin(points, points[[0, -1]]).astype(float)
    if dimension == 1:
        return Rule(points[None], log_weights, outer, np.inf)
    along, weights = special.roots_legendre(count)
    nodes = np.reshape(np.meshgrid(points, along, indexing="ij"), (2, -1))
    return Rule(nodes, np.add.outer(log_weights, np.log(weights)).ravel(), outer.repeat(count), 0.0)


def _axes(dimension: int, rung: Rung) -> list[tuple[Floats, Floats]]:
    """The points and log weights along each axis."""
    reach, counts = _REACHES[rung.reach], _HERMITE_POINTS[dimension]
    if is_trapezoid(dimension, rung.fineness):
        step = _FIRST_STEP * _STEP_RATIO ** (rung.fineness - len(counts))
        usual, step = _sinh_axis(_EVEN_PART, step, reach), _EDGE_STEPS[-1] * _STEP_RATIO * step / _FIRST_STEP
    else:
        points, weights = special.roots_hermitenorm(counts[rung.fineness])
        step, usual = _EDGE_STEPS[rung.fineness], (points, np.log(weights) + points**2 / 2)
    last = _edge_axis(_EDGE_WIDTHS[rung.edge - 1], step, reach) if rung.edge else usual
    return [*[usual] * (dimension - 1), last]


def _edge_axis(width: float, step: float, reach: float) -> tuple[Floats, Floats]:
    def count_within(distance: float) -> float:
        bent = _EDGE_BEND * np.sinh(_EDGE_EVEN_PART * np.arcsinh(distance / _EDGE_EVEN_PART) / _EDGE_BEND)
        return np.ceil(np.arcsinh(bent / width) / step)

    t = step * (
        np.arange(
            -count_within(min(_BEYOND_EDGE * width * reach / step**2, reach)),
            count_within(reach + EDGE_DISTANCE),
        )
        + 0.5
    )
    inner = width * np.sinh(t) / _EDGE_BEND
    outer = _EDGE_BEND * np.arcsinh(inner) / _EDGE_EVEN_PART
    slope = width * np.cosh(t) * np.cosh(outer) / np.hypot(1, inner)
    return _EDGE_EVEN_PART * np.sinh(outer), np.log(step * slope)


def _sinh_axis(even_part: float, step: float, reach: float) -> tuple[Floats, Floats]:
    """Zero lies midway between two points, so that a jump there costs almost nothing."""
    half = np.ceil(np.arcsinh(reach / even_part) / step)
    t = step * (np.arange(-half, half) + 0.5)
    return even_part * np.sinh(t), np.log(even_part * step * np.cosh(t))
