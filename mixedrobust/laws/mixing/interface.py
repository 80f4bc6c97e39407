"""What a mixing law is: the law of the W that turns a normal vector N into N / √W.

A law states its parameters, its moments, how to draw it, and nodes on which to sum over it. Everything
else follows from those here, and a law overrides what it has in closed form. A law with a density needs
only that density for its nodes: see `density`.

Integrals over W have the form E[W^(n/2) exp(−Wδ/2) · something mild], for n responses at squared distance δ.
Nodes are placed for a range of n and δ, so that an outlier finds some in the far tail, and a long group
finds them close enough together.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats, Ints
from mixedrobust.differences import ONE_SIDED, derivatives
from mixedrobust.laws.parameters import Parameter, coordinates_of, values_at
from mixedrobust.laws.tolerances import (
    ATOM_DEPTH,
    HALF_NORMAL_MEAN_STEP,
    IDLE_NODE_CELLS,
    MIXING_DEPTH,
    NODE_CELLS_AT_ONCE,
)

# The weight of a node that is there only for its slope.
TRACE = 1e-30
_FAR_TAIL = 15.0  # beyond this, a ratio of normal tails needs the scaled error function
_FALSE_SLOPE = 1e-8 / TRACE


class NodeRange(NamedTuple):
    """The ranges of n and δ that nodes must serve: numbers, or arrays with an entry for each group."""

    least_count: Any
    most_count: Any
    least_distance: Any
    most_distance: Any

    def take(self, groups: Ints) -> "NodeRange":
        return NodeRange(*(end[groups] if np.ndim(end) else end for end in self))


class Nodes(NamedTuple):
    """E[f(W)] is Σ exp(log_weight) · f(exp(log_w)). Both are nodes × groups, or nodes × 1.

    The slopes, where asked for, are their derivatives, with the coordinates along a first axis.
    """

    log_w: Floats
    log_weight: Floats
    weight_slopes: Floats | None = None
    w_slopes: Floats | None = None  # None if the nodes stay put

    def scores(self, probability: Floats, by_log_w: Callable[[], Floats]) -> Floats:
        """Coordinates × groups, from each node's posterior probability.

        `by_log_w` gives that probability times ∂ log f / ∂ log W. It is called only if the nodes move.
        """
        assert self.weight_slopes is not None
        scores = _summed(self.weight_slopes, probability)
        # A trace that carries weight has falsified the value, at a point that is no maximum anyway.
        scores = np.where(np.abs(scores) < _FALSE_SLOPE, scores, np.nan)
        return scores if self.w_slopes is None else scores + _summed(self.w_slopes, by_log_w())


def _summed(slopes: Floats, values: Floats) -> Floats:
    return slopes[..., 0] @ values if slopes.shape[-1] == 1 else np.einsum("jkg,kg->jg", slopes, values)


ONE_NODE = Nodes(np.zeros((1, 1)), np.zeros((1, 1)), np.zeros((0, 1, 1)))


@dataclass(frozen=True)
class Mixing(ABC):
    """A mixing law with known parameters, which are its fields.

    `starts` are values of the parameters to search from, the most typical first. `legend` tells the
    reader of a summary what they mean.
    """

    parameters: ClassVar[tuple[Parameter, ...]]
    starts: ClassVar[tuple[tuple[float, ...], ...]]
    # For gross outliers. Only the likeliest is tried.
    far_starts: ClassVar[tuple[tuple[float, ...], ...]] = ()
    legend: ClassVar[str] = ""
    varies: ClassVar[bool] = True  # only the normal law's W does not

    @abstractmethod
    def moment(self, power: float) -> float:
        """E[W^power], which may be infinite."""

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        """n values of W."""

    @abstractmethod
    def nodes(self, node_range: NodeRange, depth: float = MIXING_DEPTH, slopes: bool = False) -> Nodes:
        """Nodes for each group of the range, with a relative error of about exp(−depth)."""

    def node_counts(self, node_range: NodeRange, depth: float = MIXING_DEPTH) -> Any:
        """How many nodes each group needs."""
        return len(self.nodes(node_range, depth).log_w)

    @property
    def tail_index(self) -> float:
        """The moments of N / √W exist below this order."""
        return np.inf

    @classmethod
    def at(cls, coordinates: Floats) -> Self:
        return cls(**values_at(cls.parameters, coordinates))

    @property
    def values(self) -> dict[str, float]:
        return {f.name: getattr(self, f.name) for f in fields(self)}

    @property
    def coordinates(self) -> Floats:
        return coordinates_of(self.parameters, vars(self))

    @property
    def normal(self) -> bool:
        """Whether W is always 1."""
        return not self.varies or any(getattr(self, p.name) == p.limit for p in self.parameters)

    @property
    def inflation(self) -> float:
        """The factor by which draws typically exceed their scale, if that is large; otherwise 1."""
        return 1.0

    @property
    def caution(self) -> str:
        """What a user should know of these values if they are estimates, with {} for their owner."""
        return ""

    def with_tighter_core(self) -> tuple[Self, float] | None:
        """If the law has a core that may shrink to a point: a step that way, and its factor on the scale."""
        return None

    def with_wider_outliers(self, factor: float) -> Self | None:
        """If the law has a class of outliers: the same with their scale multiplied by the factor."""
        return None

    @classmethod
    def inwards(cls) -> Floats:
        """For each coordinate, the sign of a step away from the normal limit."""
        typical = cls(*cls.starts[0]).coordinates
        return np.nan_to_num(np.sign(typical - [p.limit_coordinate for p in cls.parameters]), nan=1.0)

    def atoms(self) -> tuple[Floats, Floats]:
        """The law as a finite one: probabilities, and the values of W that have them."""
        nodes = self.nodes(NodeRange(0.0, 1.0, 0.0, 0.0), ATOM_DEPTH)
        return np.exp(nodes.log_weight[:, 0]), np.exp(nodes.log_w[:, 0])

    def half_normal_mean(self) -> float:
        """E[|N| / √W], by which a skew law is centred."""
        return float(np.sqrt(2 / np.pi) * self.moment(-0.5))

    def half_normal_mean_slopes(self) -> Floats:
        """Its derivatives in the coordinates."""
        steps = HALF_NORMAL_MEAN_STEP * self.inwards()
        return derivatives(lambda x: self.at(x).half_normal_mean(), self.coordinates, steps, scheme=ONE_SIDED)

    def kernel(self, sizes: Floats, *, skewed: bool, slopes: bool = False) -> "Kernel":
        """The density of a group with this one mixing variable, for groups whose sizes are among `sizes`."""
        return NodeKernel(self, sizes, slopes)

    def distance_tail(self, distance: Floats, n: Floats) -> Floats:
        """P(χ²_n / W > distance)."""
        nodes = self.nodes(NodeRange(0.0, n, 0.0, distance))
        return (np.exp(nodes.log_weight) * special.chdtrc(n, distance * np.exp(nodes.log_w))).sum(0)

    def expected_log_density(self, mean_scores: Floats) -> Callable[[Self], float] | None:
        """E[log p(W) | y] as a function of a trial law, up to a constant, for ECM's step in the parameters.

        `mean_scores` are the groups' mean scores at this law. Without this, ECM steps on the likelihood.
        """
        return None


class KernelValue(NamedTuple):
    log_density: Floats
    weight: Floats  # E[W | y]
    kappa: Floats | None
    slopes: Any  # ∂ log f, with the coordinates along a first axis; only if the kernel was made for them


class Components(NamedTuple):
    """W given y, before any skewing, as a mixture of gamma laws. Those with infinite df are points."""

    group: Ints
    probability: Floats
    mean: Floats
    df: Floats
    skewed_mean: Floats  # after skewing, over `mean`


class Kernel(ABC):
    """For n responses at squared distance δ, with skewness argument ξ,

        f = E[(W / 2π)^(n/2) exp(−Wδ/2) · 2Φ(√W ξ)]        κ = ∂ log f / ∂ξ = E[√W φ(√W ξ) / Φ(√W ξ) | y]

    A symmetric law has no second factor. Groups lie along the last axis, and `which` picks each one's size.
    """

    normal: bool

    @abstractmethod
    def __call__(self, which: Ints, delta: Floats, xi: Floats | None = None) -> KernelValue: ...

    def log_density(self, which: Ints, delta: Floats) -> Floats:
        """log f alone, without skewness."""
        return self(which, delta).log_density

    def symmetric(self, which: Ints, delta: Floats) -> tuple[Floats, Floats]:
        """log f and E[W | y] alone, without skewness."""
        return self(which, delta)[:2]

    @abstractmethod
    def inverse_moments(
        self, which: Ints, delta: Floats, xi: Floats | None, value: KernelValue
    ) -> tuple[Floats, Floats | None]:
        """E[1/W | y] and E[φ(√W ξ) / (√W Φ(√W ξ)) | y], which posterior means and covariances need."""

    @abstractmethod
    def components(
        self, which: Ints, delta: Floats, xi: Floats | None, value: KernelValue, negligible: float
    ) -> Components:
        """For groups in one flat list, and sorted by group."""


class NodeKernel(Kernel):
    """The kernel of any mixing law, as a sum over its nodes."""

    def __init__(self, mixing: Mixing, sizes: Floats, slopes: bool) -> None:
        self._mixing, self._sizes, self._slopes, self.normal = mixing, sizes, slopes, mixing.normal

    def __call__(self, which: Ints, delta: Floats, xi: Floats | None = None) -> KernelValue:
        log_density, weight, kappa = np.empty((3, delta.size))
        slopes = np.empty((self._slopes * len(self._mixing.parameters), delta.size))
        for cells, at in self._posteriors(which, delta, xi, slopes=self._slopes):
            log_density[cells], weight[cells] = at.log_density, at.weight()
            if xi is not None:
                kappa[cells] = at.kappa()
            if len(slopes):
                slopes[:, cells] = at.nodes.scores(at.probability, at.by_log_w)
        return KernelValue(
            log_density.reshape(delta.shape),
            weight.reshape(delta.shape),
            None if xi is None else kappa.reshape(delta.shape),
            slopes.reshape(len(slopes), *delta.shape),
        )

    def inverse_moments(
        self, which: Ints, delta: Floats, xi: Floats | None, value: KernelValue
    ) -> tuple[Floats, Floats | None]:
        over, mills = np.empty((2, delta.size))
        for cells, at in self._posteriors(which, delta, xi, fewer=2):
            over[cells] = (at.probability / at.w).sum(0)
            if xi is not None:
                mills[cells] = (at.probability * at.mills / np.sqrt(at.w)).sum(0)
        over = np.where(self._mixing.tail_index + self._sizes[which] > 2, over.reshape(delta.shape), np.inf)
        return over, None if xi is None else mills.reshape(delta.shape)

    def components(
        self, which: Ints, delta: Floats, xi: Floats | None, value: KernelValue, negligible: float
    ) -> Components:
        parts = []
        for cells, at in self._posteriors(which, delta, xi):
            node, cell = np.nonzero(~(at.probability < negligible))
            w = np.broadcast_to(at.w, at.probability.shape)
            parts.append((cells[cell], at.probability[node, cell], w[node, cell]))
        group, probability, w = map(np.concatenate, zip(*parts, strict=True))
        order, ones = np.argsort(group, kind="stable"), np.ones(len(group))
        return Components(group[order], probability[order], w[order], np.inf * ones, ones)

    def _posteriors(
        self, which: Ints, delta: Floats, xi: Floats | None, fewer: int = 0, slopes: bool = False
    ) -> Iterator[tuple[Ints, "NodePosterior"]]:
        n, delta = np.broadcast_to(self._sizes[which], delta.shape).ravel(), np.maximum(delta.ravel(), 0)
        # On the wrong side of a skew law, Φ falls as one more square would.
        node_range = NodeRange(
            n - fewer, n, delta, delta if xi is None else delta + np.minimum(xi.ravel(), 0) ** 2
        )
        for cells, _ in batches(np.broadcast_to(self._mixing.node_counts(node_range), n.shape)):
            nodes = self._mixing.nodes(node_range.take(cells), slopes=slopes)
            yield (
                cells,
                NodePosterior(nodes, n[cells], delta[cells], None if xi is None else xi.ravel()[cells]),
            )


class NodePosterior:
    """The kernel's terms, as nodes × groups."""

    def __init__(self, nodes: Nodes, n: Floats, delta: Floats, xi: Floats | None) -> None:
        self.nodes, self.w, self._n = nodes, np.exp(nodes.log_w), n
        self._stretch = self.w * delta
        terms = nodes.log_weight + 0.5 * (n * nodes.log_w - self._stretch)
        if xi is not None:
            x = np.sqrt(self.w) * xi
            log_cdf, self.mills = normal_cdf(x)
            terms += log_cdf + np.log(2)
            self._stretch -= x * self.mills
        self.probability, total = normalised(terms)
        self.log_density = total - 0.5 * n * np.log(2 * np.pi)

    def weight(self) -> Floats:
        return (self.probability * self.w).sum(0)

    def kappa(self) -> Floats:
        return (self.probability * self.mills * np.sqrt(self.w)).sum(0)

    def by_log_w(self) -> Floats:
        return 0.5 * self.probability * (self._n - self._stretch)


def normal_mills(x: Floats) -> Floats:
    """φ(x) / Φ(x), to full precision however far out x is."""
    return np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))


def normal_cdf(x: Floats) -> tuple[Floats, Floats]:
    """log Φ(x) and φ(x) / Φ(x)."""
    near = np.clip(x, -_FAR_TAIL, _FAR_TAIL)
    cdf = special.ndtr(near)
    log_cdf, mills = np.log(cdf), np.exp(-0.5 * near * near) / (np.sqrt(2 * np.pi) * cdf)
    if (far := x < -_FAR_TAIL).any():
        mills[far] = normal_mills(x[far])
        log_cdf[far] = -0.5 * x[far] ** 2 - np.log(np.sqrt(2 * np.pi) * mills[far])
    return log_cdf, mills


def normalised(log_terms: Floats, axis: int = 0) -> tuple[Floats, Floats]:
    """The terms over their sum along an axis, and the log of that sum."""
    peak = log_terms.max(axis, keepdims=True)
    # The floor keeps denormal numbers, which are very slow, out of the sums.
    terms = log_terms - peak
    np.exp(np.maximum(terms, -200 if terms.itemsize == 8 else -60, out=terms), out=terms)
    total = terms.sum(axis, keepdims=True)
    terms /= total
    return terms, (peak + np.log(total)).squeeze(axis)


def batches(needed: Ints) -> list[tuple[Ints, int]]:
    """Groups that need like numbers of nodes, few enough at once to bound the memory; and that number."""
    if len(needed) * needed.max() <= min(NODE_CELLS_AT_ONCE, 1.5 * needed.sum() + IDLE_NODE_CELLS):
        return [(np.arange(len(needed)), int(needed.max()))]
    order = np.argsort(np.minimum(needed, 2**15 - 1).astype(np.int16), kind="stable")
    ranked, batched, first = needed[order], [], 0
    while first < len(order):
        next_ones = ranked[first : first + NODE_CELLS_AT_ONCE // ranked[first] + 1]
        cells = np.arange(1, len(next_ones) + 1) * next_ones
        waste = cells - np.cumsum(next_ones)
        fitting = min(
            int(np.searchsorted(cells, NODE_CELLS_AT_ONCE)), int(np.searchsorted(waste, IDLE_NODE_CELLS))
        )
        last = first + max(1, fitting)
        batched.append((np.sort(order[first:last]), int(ranked[last - 1])))
        first = last
    return batched
