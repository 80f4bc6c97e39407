"""The law of one row's response, given its linear predictor η.

Where rows are independent given the effects, an integrator needs only Z = E[p(y | η)] for η ~ N(m, v), and
its derivatives. Any law that supplies them will do: that is the door for counts and binary responses.

For errors σN / √W, given W the response is N(m, v + σ²/W). Let f be its density at y, or its probability of
the interval if the row is censored. The heat equation, ∂f/∂v = ½ ∂²f/∂m², turns the second derivative in m
into those in σ and in W.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats, Ints
from mixedrobust.laws.mixing.interface import Mixing, NodeKernel, NodeRange, Nodes, normal_cdf, normalised

_DEPTH = 12.0
# Rows within each of these squared distances share one set of nodes.
_ORDINARY, _NEAR = 25.0, 900.0
_CELLS_AT_ONCE = 15_000  # few enough to stay in the cache
_TABLE_STEP, _FEW_NODES = 0.01, 4
_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


class Tilted(NamedTuple):
    """For each row, or for each of its values of η."""

    log_z: Floats
    alpha: Floats  # ∂ log Z / ∂m
    by_log_scale: Floats
    by_parameters: Floats  # with the law's coordinates along a first axis, if they were asked for
    weight: Floats  # how much the row counts, where an ordinary one has 1
    kappa: Any = None  # −∂² log Z / ∂m²
    response: Any = None  # E[y | data]


class RowLaw(ABC):
    """The laws of all the rows of a sample, at known parameters."""

    scale: Floats  # the width in η of each row's likelihood

    @abstractmethod
    def tilted(self, mean: Floats, variance: Floats) -> Tilted:
        """Everything, for each row."""

    @abstractmethod
    def given(self, rows: Ints, mean: Floats, *, responses: bool = False) -> Tilted:
        """For some rows at known values of η, which lie along further axes. It need not give κ."""


class ScaleMixtureRows(RowLaw):
    """Errors that are `scale`·N / √W, each with its own W. Responses lie between `lower` and `upper`."""

    def __init__(self, lower: Floats, upper: Floats, scale: Floats, mixing: Mixing, slopes: bool) -> None:
        self.lower, self.upper, self.scale, self._mixing, self._slopes = lower, upper, scale, mixing, slopes
        self._count = len(mixing.parameters) * slopes
        self._tables: dict[bool, _Table] = {}

    def tilted(self, mean: Floats, variance: Floats) -> Tilted:
        scale = self.scale
        found = self._standard((self.lower - mean) / scale, (self.upper - mean) / scale, variance / scale**2)
        log_z, alpha, by_log_scale, weight, kappa, response = found[:6]
        log_z -= np.log(scale) * (self.lower == self.upper)
        return Tilted(
            log_z, alpha / scale, by_log_scale, found[6:], weight, kappa / scale**2, mean + scale * response
        )

    def given(
        self, rows: Ints, mean: Floats, *, responses: bool = False, precision: Floats | None = None
    ) -> Tilted:
        """`precision` is a further, known factor of W, which broadcasts against `mean`."""
        lower, upper, scale = (
            x[rows].reshape(-1, *[1] * (mean.ndim - 1)) for x in (self.lower, self.upper, self.scale)
        )
        scale = scale if precision is None else scale / np.sqrt(precision)
        below, seen = (lower - mean) / scale, (lower == upper).ravel()
        if seen.all():
            found = self._seen(below)
        else:
            above, found = (upper - mean) / scale, np.empty((4 + self._count, *below.shape))
            left, right = np.isinf(lower).ravel(), np.isinf(upper).ravel()
            found[:, seen] = self._seen(below[seen])
            found[:, left] = self._beyond(above[left])
            found[:, right] = self._beyond(-below[right])
            found[1, right] *= -1
            if (between := ~(seen | left | right)).any():
                found[:, between] = self._directly(below[between], above[between])
        log_z, alpha, by_log_scale, weight, *slopes = found
        log_z = log_z - np.log(scale) * seen.reshape(lower.shape)
        response = None
        if responses:
            response = np.broadcast_to(lower, below.shape).copy()
            if not seen.all():
                shift = self._standard(below[~seen].ravel(), above[~seen].ravel(), np.zeros(1))[5]
                response[~seen] = mean[~seen] + scale[~seen] * shift.reshape(below[~seen].shape)
        return Tilted(
            log_z, alpha / scale, by_log_scale, np.reshape(slopes, (-1, *below.shape)), weight, None, response
        )

    # The rest is in units of the scale. Each answer is log Z, α, ∂/∂ log σ, E[W] and the slopes.

    def _seen(self, x: Floats) -> Any:
        if isinstance(self._kernel, NodeKernel):
            return self._tabulated(x, True) if self._many_nodes else self._directly(x, x)
        value = self._kernel(np.zeros(1, np.intp), x * x)
        alpha = value.weight * x
        return [value.log_density, alpha, alpha * x - 1, value.weight, *value.slopes[: self._count]]

    def _beyond(self, x: Floats) -> Floats:
        """For responses that lie below x."""
        if self._mixing.normal and not self._count:
            log_z, mills = normal_cdf(x)
            return np.array([log_z, -mills, -mills * x, np.ones(x.shape)])
        return self._tabulated(x, False) if self._many_nodes else self._directly(np.full(x.shape, -np.inf), x)

    @cached_property
    def _kernel(self) -> Any:
        return self._mixing.kernel(np.ones(1), skewed=False, slopes=self._slopes)

    @cached_property
    def _near_nodes(self) -> Nodes:
        return self._nodes(_NEAR)

    @cached_property
    def _ordinary_nodes(self) -> Nodes:
        """A row that was seen, and whose variance is at most σ², always adds a factor √W in the tail."""
        return self._mixing.nodes(NodeRange(1.0, 1.0, 0.0, _ORDINARY), _DEPTH, self._slopes)

    @property
    def _many_nodes(self) -> bool:
        return len(self._near_nodes.log_w) > _FEW_NODES

    def _nodes(self, distance: float) -> Nodes:
        return self._mixing.nodes(NodeRange(0.0, 1.0, 0.0, distance), _DEPTH, self._slopes)

    def _directly(self, below: Floats, above: Floats) -> Floats:
        found = self._standard(below.ravel(), above.ravel(), np.zeros(1))
        return np.delete(found, [4, 5], axis=0).reshape(len(found) - 2, *below.shape)

    def _tabulated(self, x: Floats, seen: bool) -> Floats:
        """Many values of η would each need all the nodes, and a smooth function of one number needs few."""
        reach = float(np.arcsinh(np.nan_to_num(np.abs(x).max(initial=0), nan=0, posinf=0)))
        if seen not in self._tables or self._tables[seen].reach < reach:
            self._tables[seen] = _Table(lambda at: self._directly(at if seen else at - np.inf, at), reach + 1)
        return self._tables[seen](x)

    def _standard(self, below: Floats, above: Floats, variance: Floats) -> Floats:
        """The answer, with κ and E[y] before the slopes."""
        found, seen = np.empty((6 + self._count, len(below))), below == above
        variance, distance = variance + np.zeros(len(below)), np.maximum(np.maximum(below, -above), 0) ** 2
        far, ordinary = ~(distance <= _NEAR), (distance <= _ORDINARY) & (variance <= 1)
        kinds = np.where(far, 3 + seen, seen * (1 + ordinary))
        for kind in np.flatnonzero(np.bincount(kinds)):
            rows = np.flatnonzero(kinds == kind)
            if kind < 3:
                nodes = self._ordinary_nodes if kind == 2 else self._near_nodes
            else:
                nodes = self._nodes(np.fmin(distance[rows].max(), 1e80))
            step = max(1, _CELLS_AT_ONCE // len(nodes.log_w))
            for first in range(0, len(rows), step):
                some = rows[first : first + step]
                if kind in (1, 2):
                    found[:, some] = self._seen_nearby(nodes, below[some], variance[some])
                else:
                    terms = _density if kind == 4 else _probability
                    found[:, some] = self._summed(nodes, terms, below[some], above[some], variance[some])
        return found

    def _seen_nearby(self, nodes: Nodes, x: Floats, variance: Floats) -> Floats:
        """`_summed` for densities that cannot underflow, in far fewer passes. Most rows come this way."""
        w, weight = np.exp(nodes.log_w[:, 0]), np.exp(nodes.log_weight[:, 0])
        factors = np.vstack([np.ones(len(w)), 1 / w, w])
        if self._count and nodes.weight_slopes is not None:
            moving = 0 * nodes.weight_slopes if nodes.w_slopes is None else nodes.w_slopes
            factors = np.vstack([factors, nodes.weight_slopes[..., 0], -0.5 * moving[..., 0] / w])
        factors *= weight
        precision = variance + 1 / w[:, None]
        np.reciprocal(precision, out=precision)
        f = precision * (-0.5 * x * x)
        np.exp(np.maximum(f, -600, out=f), out=f)
        f *= np.sqrt(precision)
        plain = factors @ f
        f *= precision
        first = factors @ f
        f *= precision
        second = (factors @ f * (x * x) - first) / plain[0]
        first *= x / plain[0]
        found = np.empty((6 + self._count, len(x)))
        found[0], found[1], found[2] = np.log(plain[0]) - _LOG_ROOT_2PI, first[0], second[1]
        found[3], found[4], found[5] = plain[2] / plain[0], first[0] ** 2 - second[0], x
        found[6:] = plain[3 : 3 + self._count] / plain[0] + second[3 + self._count :]
        return found

    def _summed(
        self, nodes: Nodes, terms: Callable[..., Any], below: Floats, above: Floats, variance: Floats
    ) -> Floats:
        w = np.exp(nodes.log_w)
        total = variance + 1 / w
        log_f, first, second = terms(below, above, 1 / total)
        probability, log_z = normalised(log_f + nodes.log_weight)
        first *= probability
        second *= probability
        alpha, by_log_scale = first.sum(0), 1 / w[:, 0] @ second
        response = variance * alpha + 1 / w[:, 0] @ first
        found = [log_z, alpha, by_log_scale, w[:, 0] @ probability, alpha**2 - second.sum(0), response]
        return np.vstack(
            [*found, *([nodes.scores(probability, lambda: -0.5 * second / w)] if self._count else [])]
        )


def _density(x: Floats, _: Floats, precision: Floats) -> tuple[Floats, Floats, Floats]:
    """log f, f'/f and f''/f for a normal density at x, with derivatives in its mean."""
    first = x * precision
    return 0.5 * (np.log(precision) - first * x) - _LOG_ROOT_2PI, first, first * first - precision


def _probability(below: Floats, above: Floats, precision: Floats) -> tuple[Floats, Floats, Floats]:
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


class _Table:
    """Functions of x, by cubics through the four nearest points of an even grid in asinh x."""

    def __init__(self, functions: Callable[[Floats], Floats], reach: float) -> None:
        self.reach, self._half = reach, int(reach / _TABLE_STEP) + 3
        values = functions(np.sinh(_TABLE_STEP * np.arange(-self._half, self._half + 1)))
        a, b, c, d = (values[:, k : values.shape[1] - 3 + k] for k in range(4))
        self._cubics = np.array([(d - a) / 6 + (b - c) / 2, (a + c) / 2 - b, c - a / 3 - b / 2 - d / 6, b])

    def __call__(self, x: Floats) -> Floats:
        place = np.arcsinh(x) / _TABLE_STEP + (self._half - 1)
        cell = np.clip(np.nan_to_num(place), 0, self._cubics.shape[2] - 1).astype(np.intp)
        place -= cell
        found = self._cubics[0].take(cell, axis=1)
        for coefficients in self._cubics[1:]:
            found *= place
            found += coefficients.take(cell, axis=1)
        return found
