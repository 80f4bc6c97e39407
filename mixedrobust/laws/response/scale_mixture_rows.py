"""The likelihoods of rows whose errors are σN / √W, each with its own W.

Given W, and η ~ N(m, v), the response is N(m, v + σ²/W). Let f be its density at y, or its probability of the
interval if the row is censored. The heat equation, ∂f/∂v = ½ ∂²f/∂m², turns the second derivative in m into
those in σ and in W. Private methods work in units of σ, on the bounds `below` and `above` less m.
"""

from collections.abc import Callable, Iterable
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats, Ints
from mixedrobust.laws.mixing.interface import (
    Kernel,
    Mixing,
    NodeKernel,
    NodeRange,
    Nodes,
    normal_cdf,
    normalised,
)
from mixedrobust.laws.response.rows import RowLaw, Tilted, as_column, assembled
from mixedrobust.laws.response.table import ResidualTable, stacked, unstacked
from mixedrobust.laws.tolerances import (
    FAR_ROW_DEPTH,
    NEAR_DISTANCE,
    ORDINARY_DISTANCE,
    ROW_CELLS_AT_ONCE,
    ROW_DEPTH,
    UNTABULATED_NODES,
)

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
_ONE_ROW = np.zeros(1, np.intp)  # picks the only size that a kernel was made for


class _Side(IntEnum):
    """Where a response lies, beside its bounds."""

    SEEN = 0
    BELOW = 1
    ABOVE = 2
    BETWEEN = 3


class _Kind(IntEnum):
    """Rows of one kind share their nodes and their formula."""

    CENSORED = 0
    SEEN = 1
    ORDINARY = 2  # seen, near its mean, and with little variance in η
    FAR_CENSORED = 3
    FAR_SEEN = 4


class ScaleMixtureRows(RowLaw):
    """Responses lie between `lower` and `upper`. With `slopes`, it gives those in the mixing law too."""

    def __init__(self, lower: Floats, upper: Floats, scale: Floats, mixing: Mixing, slopes: bool) -> None:
        self.lower, self.upper, self.scale, self._mixing, self._slopes = lower, upper, scale, mixing, slopes
        self.log_concave, self._n_slopes = mixing.normal, len(mixing.parameters) * slopes
        self._density_table, self._tail_table = ResidualTable(), ResidualTable()

    @cached_property
    def working(self) -> Floats:  # type: ignore[override]
        return nearest_zero(self.lower, self.upper)

    def tilted(self, mean: Floats, variance: Floats) -> Tilted:
        scale = self.scale
        standard = self._summed((self.lower - mean) / scale, (self.upper - mean) / scale, variance / scale**2)
        return standard._replace(
            log_z=standard.log_z - np.log(scale) * (self.lower == self.upper),
            alpha=standard.alpha / scale,
            kappa=standard.kappa / scale**2,
            response=mean + scale * standard.response,
        )

    def given(self, rows: Ints, eta: Floats, *, responses: bool = False, precision: Any = None) -> Tilted:
        """`precision` is a further, known factor of W, which broadcasts against `eta`."""
        scale = as_column(self.scale[rows], eta.ndim)
        scale = scale if precision is None else scale / np.sqrt(precision)
        parts = []
        for at, side, x in self._by_side(rows, eta, scale):
            if side is _Side.SEEN:
                terms = self._density(x)
                np.subtract(terms.log_z, np.log(scale[at]), out=terms.log_z)
            elif side is _Side.BETWEEN:
                terms = self._at_known(x, (as_column(self.upper[rows[at]], eta.ndim) - eta[at]) / scale[at])
            else:
                terms = self._left_tail(x)
            np.multiply(terms.alpha, (-1 if side is _Side.ABOVE else 1) / scale[at], out=terms.alpha)
            parts.append((at, terms))
        terms = (
            parts[0][1] if len(parts) == 1 else assembled(np.broadcast_shapes(eta.shape, scale.shape), parts)
        )
        return terms._replace(response=self._responses(rows, eta, scale)) if responses else terms

    def log_density(self, rows: Ints, eta: Floats, *, precision: Any = None) -> Floats:
        if isinstance(self._kernel, NodeKernel) and not self._mixing.normal:
            return self.given(rows, eta, precision=precision).log_z
        scale = as_column(self.scale[rows], eta.ndim)
        scale = scale if precision is None else scale / np.sqrt(precision)
        values = np.empty(np.broadcast_shapes(eta.shape, scale.shape))
        for at, side, x in self._by_side(rows, eta, scale):
            if side is _Side.SEEN:
                np.square(x, out=x)
                values[at] = self._kernel.log_density(_ONE_ROW, x) - np.log(scale[at])
            elif side is _Side.BETWEEN or not self._mixing.normal:
                own = None if precision is None else precision[at]
                values[at] = self.given(rows[at], eta[at], precision=own).log_z
            else:
                values[at] = special.log_ndtr(x)
        return values

    @cached_property
    def _sides(self) -> Ints:
        sides = [self.lower == self.upper, np.isinf(self.lower), np.isinf(self.upper)]
        return np.select(sides, [_Side.SEEN, _Side.BELOW, _Side.ABOVE], _Side.BETWEEN).astype(np.int8)

    def _by_side(self, rows: Ints, eta: Floats, scale: Floats) -> Iterable[tuple[Any, "_Side", Floats]]:
        """The places of each side's rows, and their standardised bound, mirrored if they lie above it."""
        sides = self._sides[rows]
        present = np.flatnonzero(np.bincount(sides))
        for side in map(_Side, present.tolist()):
            at = slice(None) if len(present) == 1 else np.flatnonzero(sides == side)
            bound = as_column((self.upper if side is _Side.BELOW else self.lower)[rows[at]], eta.ndim)
            yield at, side, (bound - eta[at]) * ((-1 if side is _Side.ABOVE else 1) / scale[at])

    def _responses(self, rows: Ints, eta: Floats, scale: Floats) -> Floats:
        """E[y | η], which is y itself for a row that was seen."""
        lower, upper = (as_column(end[rows], eta.ndim) for end in (self.lower, self.upper))
        response = np.broadcast_to(lower, np.broadcast_shapes(eta.shape, scale.shape)).copy()
        if (hidden := self._sides[rows] != _Side.SEEN).any():
            below, above = ((end[hidden] - eta[hidden]) / scale[hidden] for end in (lower, upper))
            shift = self._summed(below.ravel(), above.ravel(), np.zeros(1)).response
            response[hidden] = eta[hidden] + scale[hidden] * shift.reshape(below.shape)
        return response

    def _density(self, x: Floats) -> Tilted:
        """For responses that were seen at x."""
        if isinstance(self._kernel, NodeKernel):
            return self._by_table(self._density_table, lambda x: self._at_known(x, x), x)
        if self._mixing.normal and not self._n_slopes:
            square = x * x
            return Tilted(
                -0.5 * square - _LOG_ROOT_2PI, x, square - 1, np.empty((0, *x.shape)), np.ones(x.shape)
            )
        value = self._kernel(_ONE_ROW, x * x)
        alpha = value.weight * x
        return Tilted(value.log_density, alpha, alpha * x - 1, value.slopes[: self._n_slopes], value.weight)

    def _left_tail(self, x: Floats) -> Tilted:
        """For responses that lie below x."""
        if self._mixing.normal and not self._n_slopes:
            log_z, mills = normal_cdf(x)
            return Tilted(log_z, -mills, -mills * x, np.empty((0, *x.shape)), np.ones(x.shape))
        return self._by_table(self._tail_table, lambda x: self._at_known(x - np.inf, x), x)

    def _by_table(self, table: ResidualTable, terms: Callable[[Floats], Tilted], x: Floats) -> Tilted:
        """The terms at x; from their table, if each would need many nodes."""
        return unstacked(table(lambda grid: stacked(terms(grid)), x)) if self._many_nodes else terms(x)

    def _at_known(self, below: Floats, above: Floats) -> Tilted:
        """For any bounds, at a known η."""
        flat = self._summed(below.ravel(), above.ravel(), np.zeros(1))
        return unstacked(stacked(flat).reshape(-1, *below.shape))

    @cached_property
    def _kernel(self) -> Kernel:
        return self._mixing.kernel(np.ones(1), skewed=False, slopes=self._slopes)

    @cached_property
    def _near_nodes(self) -> Nodes:
        return self._nodes(NEAR_DISTANCE, ROW_DEPTH)

    @cached_property
    def _ordinary_nodes(self) -> Nodes:
        """A row that was seen, and whose variance is at most σ², always adds a factor √W in the tail."""
        return self._mixing.nodes(NodeRange(1.0, 1.0, 0.0, ORDINARY_DISTANCE), ROW_DEPTH, self._slopes)

    @property
    def _many_nodes(self) -> bool:
        return len(self._near_nodes.log_w) > UNTABULATED_NODES

    def _nodes(self, distance: float, depth: float) -> Nodes:
        return self._mixing.nodes(NodeRange(0.0, 1.0, 0.0, distance), depth, self._slopes)

    def _summed(self, below: Floats, above: Floats, variance: Floats) -> Tilted:
        """By a sum over the nodes of W, with κ and E[y] − m."""
        variance, distance = variance + np.zeros(len(below)), np.maximum(np.maximum(below, -above), 0) ** 2
        seen, near = below == above, distance <= NEAR_DISTANCE
        ordinary = (distance <= ORDINARY_DISTANCE) & (variance <= 1)
        kinds = np.where(
            seen,
            np.where(ordinary, _Kind.ORDINARY, np.where(near, _Kind.SEEN, _Kind.FAR_SEEN)),
            np.where(near, _Kind.CENSORED, _Kind.FAR_CENSORED),
        )

        def parts() -> Iterable[tuple[Ints, Tilted]]:
            for kind in np.flatnonzero(np.bincount(kinds)):
                rows = np.flatnonzero(kinds == kind)
                if kind in (_Kind.FAR_CENSORED, _Kind.FAR_SEEN):
                    nodes = self._nodes(np.fmin(distance[rows].max(), 1e80), FAR_ROW_DEPTH)
                else:
                    nodes = self._ordinary_nodes if kind == _Kind.ORDINARY else self._near_nodes
                step = max(1, ROW_CELLS_AT_ONCE // len(nodes.log_w))
                for some in (rows[first : first + step] for first in range(0, len(rows), step)):
                    if kind in (_Kind.SEEN, _Kind.ORDINARY):
                        yield some, self._seen_nearby(nodes, below[some], variance[some])
                    else:
                        terms = _normal_density if kind == _Kind.FAR_SEEN else _normal_probability
                        yield some, self._in_logs(nodes, terms, below[some], above[some], variance[some])

        return assembled(below.shape, parts())

    def _seen_nearby(self, nodes: Nodes, x: Floats, variance: Floats) -> Tilted:
        """`_in_logs` for densities that cannot underflow, in far fewer passes. Most rows come this way."""
        w, weight = np.exp(nodes.log_w[:, 0]), np.exp(nodes.log_weight[:, 0])
        # Each row of this matrix gives one sum over the nodes.
        factors, plain, over_w, times_w = np.vstack([np.ones(len(w)), 1 / w, w]), 0, 1, 2
        by_weight, by_place = slice(3, 3 + self._n_slopes), slice(3 + self._n_slopes, None)
        if self._n_slopes and nodes.weight_slopes is not None:
            moving = 0 * nodes.weight_slopes if nodes.w_slopes is None else nodes.w_slopes
            factors = np.vstack([factors, nodes.weight_slopes[..., 0], -0.5 * moving[..., 0] / w])
        factors *= weight
        precision = variance + 1 / w[:, None]
        np.reciprocal(precision, out=precision)
        f = precision * (-0.5 * x * x)
        np.exp(np.maximum(f, -600, out=f), out=f)
        f *= np.sqrt(precision)
        values = factors @ f
        f *= precision
        first = factors @ f
        f *= precision
        second = (factors @ f * (x * x) - first) / values[plain]
        alpha = first[plain] * x / values[plain]
        return Tilted(
            log_z=np.log(values[plain]) - _LOG_ROOT_2PI,
            alpha=alpha,
            by_log_scale=second[over_w],
            by_parameters=values[by_weight] / values[plain] + second[by_place],
            weight=values[times_w] / values[plain],
            kappa=alpha**2 - second[plain],
            response=x,
        )

    def _in_logs(
        self, nodes: Nodes, terms: Callable[..., Any], below: Floats, above: Floats, variance: Floats
    ) -> Tilted:
        w = np.exp(nodes.log_w)
        log_f, first, second = terms(below, above, 1 / (variance + 1 / w))
        probability, log_z = normalised(log_f + nodes.log_weight)
        first *= probability
        second *= probability
        alpha, by_parameters = first.sum(0), np.empty((0, len(below)))
        if self._n_slopes:
            by_parameters = nodes.scores(probability, lambda: -0.5 * second / w)
        return Tilted(
            log_z=log_z,
            alpha=alpha,
            by_log_scale=1 / w[:, 0] @ second,
            by_parameters=by_parameters,
            weight=w[:, 0] @ probability,
            kappa=alpha**2 - second.sum(0),
            response=variance * alpha + 1 / w[:, 0] @ first,
        )


def nearest_zero(lower: Floats, upper: Floats) -> Floats:
    """For standardised bounds, the value within them that is nearest to the least-squares fit."""
    return np.clip(0.0, lower, upper)


def _normal_density(x: Floats, _: Floats, precision: Floats) -> tuple[Floats, Floats, Floats]:
    """log f, f'/f and f''/f for a normal density at x, with derivatives in its mean."""
    first = x * precision
    return 0.5 * (np.log(precision) - first * x) - _LOG_ROOT_2PI, first, first * first - precision


def _normal_probability(below: Floats, above: Floats, precision: Floats) -> tuple[Floats, Floats, Floats]:
    """The same for the probability of an interval, which is mirrored to lie in the accurate tail."""
    root, sign = np.sqrt(precision), np.where(below > -above, -1.0, 1.0)
    low, high = np.minimum(sign * below, sign * above), np.maximum(sign * below, sign * above) * root
    log_f = special.log_ndtr(high)
    closed = np.isfinite(low)
    low = low[closed] * root[:, closed]
    log_f[:, closed] += np.log(-np.expm1(special.log_ndtr(low) - log_f[:, closed]))
    first = -np.exp(-0.5 * high * high - _LOG_ROOT_2PI - log_f)
    second = first * high
    at_low = np.exp(-0.5 * low * low - _LOG_ROOT_2PI - log_f[:, closed])
    first[:, closed] += at_low
    second[:, closed] += at_low * low
    return log_f, first * (sign * root), second * precision
