"""Rules for the sum over a group's two mixing variables, W_b for its effects and W_e for its errors.

Any pair of laws is a sum over the product of their nodes. The other two rules are quicker routes to the
same number: one variable that both share needs only its kernel, and two gamma laws need one integral.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.integrators.scale_mixture.nodes import AtNodes, Geometry, Moments, Places
from mixedrobust.integrators.tolerances import (
    FARTHEST_LOG_RATIO,
    MOST_RATIO_NODES,
    RATIO_DEPTH,
    RATIO_DEPTH_MARGIN,
    RATIO_INSIDE_LIMIT,
    RATIO_MODE_STEPS,
    RATIO_WINDOWS,
    ROUGH_DEPTH_SHARE,
    WELL_SEEN_EIGENVALUE,
)
from mixedrobust.laws.mixing.gamma import Gamma
from mixedrobust.laws.mixing.interface import Kernel, Mixing, NodeRange, Nodes, batches, normalised
from mixedrobust.laws.mixing.student import StudentKernel, stirling_error
from mixedrobust.laws.tolerances import MIXING_DEPTH

NodeSummary = Callable[[AtNodes], Moments]
# Some groups, with their nodes, the log of their likelihoods, and whatever else the rule knows of them.
Pass = tuple[Ints, AtNodes, Moments]


class Rule(ABC):
    """`slopes` says whether the scores of the effects' and of the errors' mixing law are wanted."""

    kernel: Kernel
    coarseness = 1.0  # a factor on the depth to which integrands are followed

    def __init__(self, effects: Mixing, errors: Mixing, slopes: tuple[bool, bool]) -> None:
        self.effects, self.errors, self.slopes = effects, errors, slopes

    @abstractmethod
    def batches(self, geometry: Geometry, variances: bool) -> Iterator[Pass]:
        """A group that comes again replaces its earlier answer.

        Variances weight the tail of small W more heavily than the likelihood does, and need more nodes.
        """

    def integrate(self, geometry: Geometry, summary: NodeSummary, variances: bool = False) -> Moments:
        """Each group's `summary` of its nodes, its "loglik" apart from log det Σ, and the wanted scores."""
        found: Moments = {}
        for groups, nodes, known in self.batches(geometry, variances):
            _store(found, summary(nodes) | known, groups, len(geometry.n))
        return found

    def nodes_that_matter(self, geometry: Geometry, negligible: float) -> tuple[Ints, Floats, Places | None]:
        """In one list that is sorted by group: their groups, their probabilities and their places."""
        parts, latest = [], np.zeros(len(geometry.n), np.intp)
        for number, (groups, nodes, _) in enumerate(self.batches(geometry, False)):
            if nodes.places is None:
                return groups, np.ones(len(groups)), None
            node, group = np.nonzero(~(nodes.weight < negligible))
            values = [
                np.broadcast_to(x, nodes.weight.shape)[node, group] for x in (nodes.weight, *nodes.places)
            ]
            parts.append((np.full(len(node), number), groups[group], *values))
            latest[groups] = number
        batch, owner, weight, *places = map(np.concatenate, zip(*parts, strict=True))
        kept = np.flatnonzero(batch == latest[owner])
        kept = kept[np.argsort(owner[kept], kind="stable")]
        return owner[kept], weight[kept], Places(*(x[None, kept] for x in places))


@lru_cache(maxsize=8)
def rule_for(
    effects: Mixing,
    errors: Mixing,
    joint: bool,
    sizes: bytes,
    skewed: bool,
    slopes: tuple[bool, bool],
    rough: bool = False,
) -> Rule:
    """Kept, as the mixing laws stay put from chunk to chunk, and through most of a differenced Hessian."""
    rule = _quickest_rule(effects, errors, joint, np.frombuffer(sizes), skewed, slopes)
    rule.coarseness = ROUGH_DEPTH_SHARE if rough else 1.0
    return rule


def _quickest_rule(
    effects: Mixing, errors: Mixing, joint: bool, counts: Floats, skewed: bool, slopes: tuple[bool, bool]
) -> Rule:
    if joint:
        return SharedRule(errors, counts, skewed, slopes[1])
    eps_b, eps_e = (
        mixing.eps if isinstance(mixing, Gamma) else 0.0 if mixing.normal and not slope else None
        for mixing, slope in zip((effects, errors), slopes, strict=True)
    )
    if eps_b is None or eps_e is None:
        return ProductRule(effects, errors, counts, skewed, slopes)
    if eps_b or eps_e:
        return RatioRule(eps_b, eps_e, counts, skewed, slopes)
    inside = (
        RatioRule(RATIO_INSIDE_LIMIT, RATIO_INSIDE_LIMIT, counts, skewed, slopes) if any(slopes) else None
    )
    return SharedRule(Gamma(np.inf), counts, skewed, False, inside)


class SharedRule(Rule):
    """W_b = W_e. `inside` supplies the scores where that is so only because both laws are at their limits."""

    def __init__(
        self, mixing: Mixing, sizes: Floats, skewed: bool, slopes: bool, inside: Rule | None = None
    ) -> None:
        super().__init__(mixing, mixing, (False, slopes))
        self.kernel, self._inside = mixing.kernel(sizes, skewed=skewed, slopes=slopes), inside

    def batches(self, geometry: Geometry, variances: bool) -> Iterator[Pass]:
        nodes = AtNodes(geometry, self.kernel, None)
        known = {} if self._inside is None else self._inside.integrate(geometry, lambda _: {})
        if self.slopes[1]:
            known["error_scores"] = nodes.value.slopes[:, 0]
        yield np.arange(len(geometry.n)), nodes, known | {"loglik": nodes.log_density[0]}


class ProductRule(Rule):
    """Every node of W_b with every node of W_e."""

    def __init__(
        self, effects: Mixing, errors: Mixing, sizes: Floats, skewed: bool, slopes: tuple[bool, bool]
    ) -> None:
        super().__init__(effects, errors, slopes)
        self.kernel = StudentKernel(0.0, sizes, skewed=skewed)

    def batches(self, geometry: Geometry, variances: bool) -> Iterator[Pass]:
        q, squares, fewer = len(geometry.lam), (geometry.z**2).sum(0), 2.0 * variances
        # A group's residuals in Z's span may all be blamed on its effects, or all on its errors.
        own = effects_distance(geometry.z**2, geometry.lam, self.effects.tail_index, _detour(geometry))
        # E[1/W_b] matters only along axes that the rows hardly see.
        range_b = NodeRange(-fewer * (geometry.lam.min(0) < WELL_SEEN_EIGENVALUE), q + 1.0, 0.0, own)
        range_e = NodeRange(
            np.maximum(geometry.n - q, 0) - fewer, geometry.n, geometry.s, geometry.s + squares
        )
        depth = MIXING_DEPTH * self.coarseness
        needed = self.effects.node_counts(range_b, depth) * self.errors.node_counts(range_e, depth)
        for groups, _ in batches(np.broadcast_to(needed, geometry.n.shape)):
            b = self.effects.nodes(range_b.take(groups), depth, self.slopes[0])
            e = self.errors.nodes(range_e.take(groups), depth, self.slopes[1])
            shape = (len(b.log_w), len(e.log_w), len(groups))
            grids = b.log_w[:, None] - e.log_w, b.log_w[:, None], b.log_weight[:, None] + e.log_weight
            places = Places(*(np.broadcast_to(x, shape).reshape(-1, len(groups)) for x in grids))
            nodes = AtNodes(geometry.take(groups), self.kernel, places)
            nodes.weight, loglik = normalised(nodes.log_density)
            yield groups, nodes, {"loglik": loglik} | self._scores(nodes, b, e, shape)

    def _scores(self, nodes: AtNodes, b: Nodes, e: Nodes, shape: tuple[int, ...]) -> Moments:
        def margin(values: Floats | float, over: int) -> Floats:
            return (nodes.weight * values).reshape(shape).sum(over)

        found = {}
        if self.slopes[0]:
            found["effect_scores"] = b.scores(
                margin(1.0, 1), lambda: margin(0.5 * (nodes.error_stretch() - nodes.stretch()), 1)
            )
        if self.slopes[1]:
            found["error_scores"] = e.scores(margin(1.0, 0), lambda: margin(-0.5 * nodes.error_stretch(), 0))
        return found


class RatioRule(Rule):
    """Two gamma laws with ε = 1/df: a trapezoid rule in log v, whose nodes are placed group by group.

    With S = ε_b + ε_e, write W_b = U w_b and W_e = U w_e, where w_e = S / (ε_e v + ε_b) and w_b = v w_e.
    U is Gamma with ν_b + ν_e degrees of freedom and independent of v, so the kernel removes it, and log v has

        log p = −½ log 4πS − R(ε_b) − R(ε_e) + R(ε) − D(w_b) / 2ε_b − D(w_e) / 2ε_e

    where D(w) = w − 1 − log w and R is Stirling's remainder. This is (A.6) of Choudhary, Sengupta and
    Cassey (2014), arranged to stay finite when either df is infinite.

    An outlying group can be explained by its effects or by its errors, so the integrand may have two modes.
    A fixed-point iteration run from both extremes brackets them. The window adds the tails of a log-Gamma
    ratio on each side, and the step follows from that law's characteristic function. A group whose
    integrand has not died away at an edge is done again with a wider window.
    """

    def __init__(
        self, eps_b: float, eps_e: float, sizes: Floats, skewed: bool, slopes: tuple[bool, bool]
    ) -> None:
        super().__init__(Gamma.at(np.array([eps_b])), Gamma.at(np.array([eps_e])), slopes)
        self.eps_b, self.eps_e, self.total = eps_b, eps_e, eps_b + eps_e
        eps_u = eps_b * eps_e / self.total
        self.kernel = StudentKernel(eps_u, sizes, skewed=skewed, slopes=any(slopes))
        self.share_b, self.share_e = eps_e / self.total, eps_b / self.total
        (r_b, r_e, r_u), (slope_b, slope_e, slope_u) = stirling_error(np.array([eps_b, eps_e, eps_u]))
        self.constant = r_u - r_b - r_e - 0.5 * np.log(4 * np.pi * self.total)
        shares = np.array([self.share_b, self.share_e])
        self.constant_slopes = shares**2 * slope_u - [slope_b, slope_e] - 0.5 / self.total

    def batches(self, geometry: Geometry, variances: bool) -> Iterator[Pass]:
        # Near the normal limit the score in ε is a small difference, which magnifies the rule's error.
        depth = RATIO_DEPTH * self.coarseness * (1 + variances) - min(np.log(self.total), 0)
        low, high, step = _window(geometry, self, depth)
        pending = np.arange(len(low))
        for left in reversed(range(RATIO_WINDOWS)):
            needed = np.fmin(np.ceil((high - low)[pending] / step[pending]) + 1, MOST_RATIO_NODES).astype(int)
            unfinished = []
            for batch, count in batches(needed):
                groups = pending[batch]
                part, width = (
                    geometry if len(groups) == len(low) else geometry.take(groups),
                    (high - low)[groups],
                )
                nodes, known, edges = self.trapezoid(part, low[groups], width / (count - 1), count)
                alive = edges > np.exp(-depth)
                if alive.any():
                    low[groups] = np.maximum(low[groups] - alive[0] * width, -FARTHEST_LOG_RATIO)
                    high[groups] = np.minimum(high[groups] + alive[1] * width, FARTHEST_LOG_RATIO)
                    unfinished.append(groups[alive.any(0)])
                    if not left:
                        known["loglik"][alive.any(0)] = np.nan
                yield groups, nodes, known
            if not unfinished:
                return
            pending = np.sort(np.concatenate(unfinished))

    def trapezoid(
        self, geometry: Geometry, low: Floats, step: Floats, count: int
    ) -> tuple[AtNodes, Moments, Floats]:
        """The nodes, what they give, and the integrand's height at the two edges, relative to its peak."""
        log_v = low + np.arange(count)[:, None] * step
        excess = np.expm1(log_v)
        # Each log w comes from the form that keeps its digits when w is near 1.
        log_w_b = -np.log1p(excess * np.exp(-log_v) * -self.share_e) if self.eps_e else log_v
        log_w_e = -np.log1p(excess * self.share_b) if self.eps_b else -log_v
        drift = excess * np.exp(log_w_e) / self.total  # w_b = 1 + ε_b·drift, w_e = 1 − ε_e·drift
        log_prior: Floats = np.asarray(self.constant)
        strains = []  # D(w) / 2ε² for effects and errors
        for eps, sign, log_w in ((self.eps_b, 1, log_w_b), (self.eps_e, -1, log_w_e)):
            strains.append((sign * eps * drift - log_w) * (0.5 / eps**2) if eps else 0.25 * drift**2)
            log_prior = log_prior - eps * strains[-1] if eps else log_prior
        nodes = AtNodes(geometry, self.kernel, Places(log_v, log_w_b, log_prior))
        peak = nodes.log_density.max(0)
        height = np.exp(nodes.log_density - peak)
        total = height.sum(0)
        nodes.weight = height / total
        known = {"loglik": peak + np.log(total * step), "step": step}
        if any(self.slopes):
            slope, lean = nodes.average(nodes.value.slopes[0]), 0.5 * nodes.average(nodes.stretch() * drift)
            for j, (name, share) in enumerate(
                (("effect_scores", self.share_b), ("error_scores", self.share_e))
            ):
                if self.slopes[j]:
                    own = nodes.average(strains[j]) + share * (share * slope + (2 * j - 1) * lean)
                    known[name] = (own + self.constant_slopes[j])[None]
        return nodes, known, height[[0, -1]]


def effects_distance(squares: Floats, lam: Floats, tail_index: float, detour: Floats | float = 0.0) -> Floats:
    """The squared distance of effects that explain residuals with these squares, as far as it is credible.

    Where λ is tiny that distance is huge, but the gain from going there cannot repay a law's tail.
    """
    distance = (squares / (lam + 1e-12)).sum(0) + detour
    if np.isinf(tail_index):
        return distance
    gain = np.minimum(squares.sum(0) / tail_index, 100)
    return np.minimum(distance, tail_index * np.expm1(gain + 2 * np.sqrt(gain)))


def _detour(geometry: Geometry) -> Floats | float:
    """What a skew law adds to that distance for effects on its thin side: ξ² as v falls to zero."""
    if geometry.g is None:
        return 0.0
    slant = geometry.g / (geometry.lam + 1e-12)
    wrong = np.minimum((slant * geometry.z).sum(0), 0)
    return wrong * wrong / np.maximum(1 - (slant * geometry.g).sum(0), 1e-12)


def _store(found: Moments, moments: Moments, groups: Ints, total: int) -> None:
    for name, values in moments.items():
        if len(groups) == total:
            found[name] = values
        else:
            found.setdefault(name, np.empty((*values.shape[:-1], total)))[..., groups] = values


def _window(geometry: Geometry, rule: RatioRule, depth: float) -> tuple[Floats, Floats, Floats]:
    """The ends of each group's window in log v, and the longest step that is accurate."""
    eps_b, eps_e, n, q = rule.eps_b, rule.eps_e, geometry.n, len(geometry.lam)
    v, explained = _outer_modes(geometry, rule, depth)
    rank = np.minimum(n, q)
    # The inverse shapes of Gamma laws for W_b and W_e: the flattest for the tails, the sharpest for the step.
    flat_b = 2 * eps_b / (1 + eps_b * (explained * explained).sum(0))
    flat_e = 2 * eps_e / (1 + eps_e * np.maximum(n - (explained * (2 - explained)).sum(0), 0))
    reach = depth + RATIO_DEPTH_MARGIN
    linear = 0.5 * reach * np.stack([flat_b[0], flat_e[1]])
    tail = linear + np.sqrt(linear * linear + 2 * reach * (flat_b + flat_e))
    sharp_b, sharp_e = 2 * eps_b / (1 + eps_b * rank), 2 * eps_e / (1 + eps_e * n)
    variance = sharp_b + sharp_e
    frequency = np.sqrt(2 * depth / variance + (0.7 * depth * np.maximum(sharp_b, sharp_e) / variance) ** 2)
    modes = np.clip(np.log(v), -FARTHEST_LOG_RATIO / 2, FARTHEST_LOG_RATIO / 2)
    return modes.min(0) - tail[0], modes.max(0) + tail[1], 2 * np.pi / frequency


def _outer_modes(geometry: Geometry, rule: RatioRule, depth: float) -> tuple[Floats, Floats]:
    """The least and greatest v that reproduce themselves, and the share λ/(λ + v) that effects explain."""
    eps_b, eps_e = rule.eps_b, rule.eps_e
    lam, z, g = geometry.lam[:, None], geometry.z[:, None], geometry.g
    misfit, count, squares = 1 + eps_e * geometry.s, 1 + eps_e * geometry.n, (geometry.z**2).sum(0)
    lowest = np.exp(-np.minimum(eps_b * (2 * depth + squares), 60))
    v = np.stack([misfit * lowest, (misfit + eps_e * squares) * (1 + eps_b * len(lam))]) / count
    for _ in range(RATIO_MODE_STEPS):
        d = 1 / (lam + v)
        a, explained, cut = d * z, d * lam, 0.0
        if g is not None:
            # The half-normal part cannot be negative: hold it at zero where it would be.
            dg = d * g[:, None]
            deficit = np.minimum(np.einsum("jkg,jg->kg", a, g), 0)
            deficit /= np.maximum(1 - np.einsum("jkg,jg->kg", dg, g), 1e-15)
            a += dg * deficit
            cut = deficit * deficit
        a *= a
        used, effects = explained.sum(0), np.maximum((a * lam).sum(0) - cut, 0)
        errors = misfit + eps_e * v * v * a.sum(0)
        v = (1 + eps_b * used) * errors / ((1 + eps_b * effects) * (count - eps_e * used))
    return v, lam / (lam + v)
