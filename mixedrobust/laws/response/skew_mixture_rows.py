"""The likelihoods of rows whose errors are skew-normal over √W, each with its own W.

Given W, and η ~ N(m, v), the response is skew-normal. In units of σ its half-normal part has the scale
γ = δ / √W, its normal part the variance r² = v + (1 − δ²) / W, and V = γ² + r². At x = y − m + δc, where δc
is the error's mean before it is centred, and with h = exp(−x² / 2r²) / πr,

    f = 2 φ(x / √V) Φ(γx / r√V) / √V        f' = (γh − xf) / V        ∂F/∂γ = −h at a fixed V

The heat equation, ∂f/∂V = ½ f'', gives the rest of the slopes in σ and in W.
"""

from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from mixedrobust.arrays import Bools, Floats, Ints
from mixedrobust.laws.mixing.interface import (
    Kernel,
    Mixing,
    NodeKernel,
    NodeRange,
    Nodes,
    normal_cdf,
    normalised,
)
from mixedrobust.laws.response.rows import Tilted, assembled
from mixedrobust.laws.response.skewed_rows import SkewedRows, log_difference
from mixedrobust.laws.response.table import ResidualTable, stacked, unstacked
from mixedrobust.laws.tolerances import (
    LEAST_TABULATED_DIFFERENCE,
    NEAR_DISTANCE,
    ORDINARY_DISTANCE,
    ROW_DEPTH,
    SHORT_TAIL_DISTANCE,
    SHORT_TAIL_NODES,
    SKEW_CELLS_AT_ONCE,
)

_LOG_ROOT_HALF_PI = 0.5 * np.log(np.pi / 2)
_ONE_ROW = np.zeros(1, np.intp)  # picks the only size that a kernel was made for


def skew_normal_width(shape: float) -> float:
    """The SD of a skew-normal variable with scale 1."""
    return float(np.sqrt(1 - 2 / np.pi * shape**2 / (1 + shape**2)))


class _GivenW(NamedTuple):
    """Nodes × rows. Let p be the density, or the probability of an interval; its slopes are over p."""

    log_p: Floats
    first: Floats  # in m
    second: Floats
    by_skew: Floats  # in γ, at a fixed V
    mean: Floats | None = None  # of x within the interval


class _Shares(NamedTuple):
    """Each row's log Z, each node's probability given the row, and that times the terms of `_GivenW`."""

    log_z: Floats
    probability: Floats
    first: Floats
    second: Floats
    by_skew: Floats
    mean: Floats | None = None


class _Scales(NamedTuple):
    total: Floats  # V
    skew: Floats  # γ
    normal: Floats  # r


class SkewMixtureRows(SkewedRows):
    def __init__(
        self, lower: Floats, upper: Floats, sigma: Floats, shape: float, mixing: Mixing, slopes: bool
    ) -> None:
        self._shape, self._mixing, self._slopes, self.log_concave = shape, mixing, slopes, mixing.normal
        self._sharpness = float(np.hypot(1, shape))  # of the short side; also dα / d asinh α
        self._delta, self._half_mean = shape / self._sharpness, mixing.half_normal_mean()
        self._shift, width = self._delta * self._half_mean, skew_normal_width(shape)
        super().__init__(
            lower, upper, sigma, width, -2 / np.pi * self._delta / (self._sharpness * width) ** 2
        )
        self._mark_cliffs(-self._shift, 1 / self._sharpness, np.sign(shape))
        self._tables = ResidualTable(), ResidualTable(), ResidualTable()

    def _density_table(self, x: Floats) -> Tilted:
        return self._by_table(self._tables[0], lambda x: self._seen(x, 0 * x), x)

    def _left_table(self, x: Floats) -> Tilted:
        return self._by_table(self._tables[1], lambda x: self._between(x - np.inf, x, 0 * x), x)

    def _right_table(self, x: Floats) -> Tilted:
        return self._by_table(self._tables[2], lambda x: self._between(x, x + np.inf, 0 * x), x)

    def _by_table(self, table: ResidualTable, terms: Callable[[Floats], Tilted], x: Floats) -> Tilted:
        """The terms at x, from a table whose grid is finest at the edge of the short side."""
        sharpness, shift = self._sharpness, self._shift
        return unstacked(
            table(lambda grid: stacked(terms(grid / sharpness - shift)), (x + shift) * sharpness)
        )

    @cached_property
    def _kernel(self) -> Kernel:
        return self._mixing.kernel(np.ones(1), skewed=True, slopes=self._slopes)

    @cached_property
    def _plain_kernel(self) -> Kernel:
        return self._mixing.kernel(np.ones(1), skewed=True) if self._slopes else self._kernel

    def _seen_at_known(self, x: Floats) -> Tilted:
        if isinstance(self._kernel, NodeKernel):
            return self._density_table(x)
        x = x + self._shift
        value = self._kernel(_ONE_ROW, x * x, self._shape * x)
        assert value.kappa is not None
        alpha = value.weight * x - self._shape * value.kappa
        by_tails = value.slopes[: len(self._mixing.parameters)]
        by_shape = value.kappa * x * self._sharpness
        return self._centred(
            Tilted(value.log_density, alpha, alpha * x - 1, by_tails, value.weight), by_shape
        )

    def _log_density(self, x: Floats) -> Floats:
        if isinstance(self._kernel, NodeKernel):
            return super()._log_density(x)
        x = x + self._shift
        if not self._mixing.normal:
            return self._plain_kernel(_ONE_ROW, x * x, self._shape * x).log_density
        return special.log_ndtr(self._shape * x) - 0.5 * x * x - _LOG_ROOT_HALF_PI

    def _between_at_known(self, below: Floats, above: Floats, responses: bool) -> Tilted:
        if responses:
            return super()._between_at_known(below, above, responses)
        # From the nearer tail's table: its probability up to one end, less that up to the other.
        right, terms = below > -above, np.empty((0, *below.shape))
        for at, table, wide, narrow in (
            (~right, self._left_table, above, below),
            (right, self._right_table, below, above),
        ):
            if at.any():
                values, closed = stacked(table(wide[at])), np.isfinite(narrow[at])
                if closed.any():
                    values[:, closed] = _less(values[:, closed], stacked(table(narrow[at][closed])))
                terms = terms if len(terms) else np.empty((len(values), *below.shape))
                terms[:, at] = values
        if (lost := np.isnan(terms[0])).any():
            terms[:, lost] = stacked(super()._between_at_known(below[lost], above[lost], False))
        return unstacked(terms)

    def _centred(self, terms: Tilted, by_shape: Floats) -> Tilted:
        """With the slopes of the shift that keeps the mean at zero. `terms` has only those in the tails."""
        by_parameters = np.empty((0, *terms.alpha.shape))
        if self._slopes:
            by_tails = terms.by_parameters - np.multiply.outer(self._shift_slopes, terms.alpha)
            by_shape = by_shape - self._half_mean / self._sharpness**2 * terms.alpha
            by_parameters = np.concatenate([by_tails, by_shape[None]])
        return terms._replace(
            by_log_scale=terms.by_log_scale - self._shift * terms.alpha, by_parameters=by_parameters
        )

    @cached_property
    def _shift_slopes(self) -> Floats:
        return (
            self._delta * self._mixing.half_normal_mean_slopes() if self._mixing.parameters else np.zeros(0)
        )

    def _seen(self, x: Floats, variance: Floats) -> Tilted:
        return self._summed(x + self._shift, x + self._shift, variance, seen=True)

    def _between(self, below: Floats, above: Floats, variance: Floats) -> Tilted:
        return self._summed(below + self._shift, above + self._shift, variance, seen=False)

    @cached_property
    def _near_nodes(self) -> Nodes:
        return self._nodes(0.0, NEAR_DISTANCE)

    @cached_property
    def _ordinary_nodes(self) -> Nodes:
        """A row that was seen, and whose variance is at most σ², always adds a factor √W in the tail."""
        return self._nodes(1.0, ORDINARY_DISTANCE)

    def _nodes(self, least_count: float, distance: float) -> Nodes:
        return self._mixing.nodes(NodeRange(least_count, 1.0, 0.0, distance), ROW_DEPTH, self._slopes)

    def _summed(self, below: Floats, above: Floats, variance: Floats, *, seen: bool) -> Tilted:
        """By a sum over the nodes of W. Beyond the short side, a distance counts in that side's scale."""
        nearest = np.clip(0, below, above)
        distance = (nearest * np.where(nearest * self._shape < 0, self._sharpness, 1)) ** 2
        ordinary, near = (distance <= ORDINARY_DISTANCE) & (variance <= 1) & seen, distance <= NEAR_DISTANCE
        in_logs = partial(_in_logs, _density if seen else _probability)
        kinds: list[tuple[Bools, Callable[[], Nodes], Callable[..., _Shares]]] = [
            (ordinary, lambda: self._ordinary_nodes, _seen_nearby),
            (near & ~ordinary, lambda: self._near_nodes, _seen_nearby if seen else in_logs),
            (~near, lambda: self._nodes(0.0, np.fmin(distance.max(), 1e80)), in_logs),
        ]

        def parts() -> Iterator[tuple[Ints, Tilted]]:
            for chosen, nodes_of_kind, route in kinds:
                if len(rows := np.flatnonzero(chosen)):
                    nodes = nodes_of_kind()
                    over_w, step = np.exp(-nodes.log_w), max(1, SKEW_CELLS_AT_ONCE // len(nodes.log_w))
                    for some in (rows[first : first + step] for first in range(0, len(rows), step)):
                        normal = np.sqrt(variance[some] + over_w / self._sharpness**2)
                        scales = _Scales(variance[some] + over_w, self._delta * np.sqrt(over_w), normal)
                        shares = route(below[some], above[some], scales, nodes.log_weight)
                        yield some, self._over_nodes(nodes, shares)

        return assembled(below.shape, parts())

    def _over_nodes(self, nodes: Nodes, shares: _Shares) -> Tilted:
        over_w = np.exp(-nodes.log_w[:, 0])
        root, alpha = np.sqrt(over_w), shares.first.sum(0)
        by_delta, by_tails = root @ shares.by_skew, np.empty((0, len(alpha)))
        if self._slopes and self._mixing.parameters:
            by_tails = nodes.scores(
                shares.probability,
                lambda: -0.5 * (shares.second.T * over_w + shares.by_skew.T * (self._delta * root)).T,
            )
        terms = Tilted(
            log_z=shares.log_z,
            alpha=alpha,
            by_log_scale=over_w @ shares.second + self._delta * by_delta,
            by_parameters=by_tails,
            weight=1 / over_w @ shares.probability,
            kappa=alpha**2 - shares.second.sum(0),
            response=None if shares.mean is None else shares.mean.sum(0) - self._shift,
        )
        return self._centred(terms, by_delta / self._sharpness**2)


def _less(whole: Floats, part: Floats) -> Floats:
    """The stacked terms of one event less another within it; NaN where too many digits would cancel."""
    rest = -np.expm1(np.minimum(part[0] - whole[0], 0))
    rest[rest < LEAST_TABULATED_DIFFERENCE] = np.nan
    return np.vstack([whole[0] + np.log(rest), part[1:] + (whole[1:] - part[1:]) / rest])


def _in_logs(
    given_w: Callable[..., _GivenW], below: Floats, above: Floats, scales: _Scales, log_weight: Floats
) -> _Shares:
    at = given_w(below, above, scales)
    share, log_z = normalised(at.log_p + log_weight)
    mean = None if at.mean is None else at.mean * share
    return _Shares(log_z, share, at.first * share, at.second * share, at.by_skew * share, mean)


def _seen_nearby(x: Floats, _: Floats, scales: _Scales, log_weight: Floats) -> _Shares:
    """`_in_logs` for densities that cannot underflow. Most rows come this way, so it reuses its arrays.

    That overwrites `scales`.
    """
    precision, sharpness = (np.reciprocal(each, out=each) for each in (scales.total, scales.normal))
    exponent, root = -0.5 * x * x, np.sqrt(precision)
    spare = root * sharpness
    spare *= scales.skew
    spare *= x
    f = _normal_height(precision, root, exponent, log_weight, -460)
    f *= special.ndtr(np.maximum(spare, -33, out=spare), out=spare)
    total = f.sum(0)
    f /= total
    by_skew = np.square(sharpness, out=root)
    h = _normal_height(by_skew, sharpness, exponent, log_weight, -650)
    h /= np.sqrt(2 * np.pi) * total
    by_skew *= h
    by_skew *= x
    h *= scales.skew
    first = np.multiply(f, x, out=spare)
    first -= h
    first *= precision
    second = np.multiply(first, x, out=sharpness)
    second -= f
    second -= np.multiply(by_skew, scales.skew, out=h)
    second *= precision
    return _Shares(np.log(total) - _LOG_ROOT_HALF_PI, f, first, second, by_skew)


def _normal_height(
    precision: Floats, root: Floats, exponent: Floats, log_weight: Floats, floor: float
) -> Floats:
    """weight × root × exp(precision × exponent). The floor keeps out denormal numbers, which are slow."""
    height = precision * exponent
    np.maximum(height, floor, out=height)
    height += log_weight
    np.exp(height, out=height)
    height *= root
    return height


def _density(x: Floats, _: Floats, scales: _Scales) -> _GivenW:
    precision = 1 / scales.total
    root, pull, side = np.sqrt(precision), x * precision, x / scales.normal
    log_side, mills = normal_cdf(scales.skew * root * side)
    edge = mills / (root * scales.normal)  # h / f
    by_skew, leaning = edge * side / scales.normal, scales.skew * precision
    first = pull - leaning * edge
    log_f = log_side + np.log(root) - 0.5 * pull * x - _LOG_ROOT_HALF_PI
    return _GivenW(log_f, first, pull * first - precision - leaning * by_skew, by_skew)


def _probability(below: Floats, above: Floats, scales: _Scales) -> _GivenW:
    """An interval that lies mostly to the right is mirrored, to lie in the accurate tail."""
    sign = np.where(below > -above, -1.0, 1.0)
    low, high = np.minimum(sign * below, sign * above), np.maximum(sign * below, sign * above)
    mirrored = _Scales(scales.total, sign * scales.skew, scales.normal)
    closed = np.flatnonzero(np.isfinite(low))
    inner, low = _Scales._make(x[:, closed] for x in mirrored), low[closed]
    log_p, log_normal = _log_cdf(high, mirrored), special.log_ndtr(high / scales.normal)
    log_p[:, closed] = log_difference(log_p[:, closed], _log_cdf(low, inner))
    log_normal[:, closed] = log_difference(log_normal[:, closed], special.log_ndtr(low / inner.normal))

    def at_end(x: Floats, scales: _Scales, log_p: Floats) -> Floats:
        density = _density(x, x, scales)
        share = np.exp(density.log_p - log_p)
        edge = np.exp(-0.5 * (x / scales.normal) ** 2 - log_p) / (np.pi * scales.normal)
        return -np.array([share, share * density.first, edge])

    slopes = at_end(high, mirrored, log_p)
    slopes[..., closed] -= at_end(low, inner, log_p[:, closed])
    first, second, by_skew = slopes
    mean = scales.total * first + mirrored.skew * np.exp(log_normal - log_p - _LOG_ROOT_HALF_PI)
    return _GivenW(log_p, sign * first, second, sign * by_skew, sign * mean)


def _log_cdf(x: Floats, scales: _Scales) -> Floats:
    """log F. Owen's T cancels against Φ in the left tail, which is integrated from its tangent instead."""
    z, shape = np.broadcast_arrays(x / np.sqrt(scales.total), scales.skew / scales.normal)
    far = (z < 0) & (z * z * (1 + np.maximum(shape, 0) ** 2) > SHORT_TAIL_DISTANCE)
    log_cdf = np.empty(z.shape)
    log_cdf[~far] = np.log(special.ndtr(z[~far]) - 2 * special.owens_t(z[~far], shape[~far]))
    z, shape, (places, log_weights) = z[far], shape[far], _laguerre()
    slope = shape * normal_cdf(shape * z)[1] - z
    beyond = z - places / slope
    heights = special.log_ndtr(shape * beyond) - 0.5 * beyond**2 + log_weights
    log_cdf[far] = normalised(heights)[1] - np.log(slope) - _LOG_ROOT_HALF_PI
    return log_cdf


@cache
def _laguerre() -> tuple[Floats, Floats]:
    """Places and log weights for an integral from zero to infinity, as columns."""
    places, weights = special.roots_laguerre(SHORT_TAIL_NODES)
    return places[:, None], (np.log(weights) + places)[:, None]
