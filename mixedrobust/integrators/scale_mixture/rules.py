"""Rules for the sum over a group's two mixing variables, W_b for its effects and W_e for its errors.

Any pair of laws is a sum over the product of their nodes. Two other rules are quicker routes to the
same number: one variable that both share needs only its kernel, and two gamma laws need one integral. A last
one holds any rule's nodes still while θ moves.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.integrators.scale_mixture.nodes import AtNodes, Geometry, LogPlaces, Places
from mixedrobust.integrators.tolerances import (
    FARTHEST_LOG_RATIO,
    MOST_RATIO_NODES,
    RATIO_DEPTH,
    RATIO_DEPTH_MARGIN,
    RATIO_INSIDE_LIMIT,
    RATIO_MODE_STEPS,
    RATIO_WINDOWS,
    WELL_SEEN_EIGENVALUE,
)
from mixedrobust.laws.mixing.gamma import Gamma
from mixedrobust.laws.mixing.interface import Kernel, Mixing, NodeRange, Nodes, batches, normalised
from mixedrobust.laws.mixing.student import StudentKernel, stirling_error
from mixedrobust.laws.tolerances import MIXING_DEPTH, TINY_EPS

Moments = TypeVar("Moments")  # an array with the groups along its last axis, None, or a named tuple of those


class WantedScores(NamedTuple):
    """Whether the scores of each mixing law are wanted."""

    effects: bool = False
    errors: bool = False


class Integral(NamedTuple):
    """What a rule finds for each group, along the last axis."""

    loglik: Floats  # apart from log det Σ
    effect_scores: Floats | None = None  # of the effects' mixing law, if they are wanted
    error_scores: Floats | None = None
    step: Floats | None = None  # between the nodes, if they lie on an even grid in log v


class Integrated(NamedTuple, Generic[Moments]):
    integral: Integral
    moments: Moments


class NodeBatch(NamedTuple):
    groups: Ints
    nodes: AtNodes
    integral: Integral


class Rule(ABC):
    kernel: Kernel
    coarseness = 1.0  # a factor on the depth to which integrands are followed

    def __init__(self, effects: Mixing, errors: Mixing, slopes: WantedScores) -> None:
        self.effects, self.errors, self.slopes = effects, errors, slopes

    @abstractmethod
    def batches(self, geometry: Geometry, variances: bool) -> Iterator[NodeBatch]:
        """The groups, some at a time. A group that comes again replaces its earlier answer.

        Variances weight the tail of small W more heavily than the likelihood does, and need more nodes.
        """

    def integrate(
        self, geometry: Geometry, summary: Callable[[AtNodes], Moments], variances: bool = False
    ) -> Integrated[Moments]:
        """Each group's integral, and the `summary` of its nodes."""
        of_all: Any = None
        for groups, nodes, integral in self.batches(geometry, variances):
            of_batch = Integrated(integral, summary(nodes))
            whole = len(groups) == len(geometry.n)
            of_all = of_batch if whole else _scattered(of_batch, groups, of_all, len(geometry.n))
        return of_all

    def nodes_that_matter(self, geometry: Geometry, negligible: float) -> tuple[Ints, Floats, Places | None]:
        """The group, probability and place of each node that is not negligible, sorted by group."""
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
    slopes: WantedScores,
    coarseness: float = 1.0,
) -> Rule:
    """The quickest rule for these laws, and for groups whose sizes are the floats in `sizes`.

    It is kept, as the laws stay put from chunk to chunk, and through most of a differenced Hessian.
    """
    rule = _quickest_rule(effects, errors, joint, np.frombuffer(sizes), skewed, slopes)
    rule.coarseness = coarseness
    return rule


def _quickest_rule(
    effects: Mixing, errors: Mixing, joint: bool, counts: Floats, skewed: bool, slopes: WantedScores
) -> Rule:
    if joint:
        return SharedRule(errors, counts, skewed, slopes.errors)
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
        super().__init__(mixing, mixing, WantedScores(errors=slopes))
        self.kernel, self._inside = mixing.kernel(sizes, skewed=skewed, slopes=slopes), inside

    def batches(self, geometry: Geometry, variances: bool) -> Iterator[NodeBatch]:
        nodes = AtNodes(geometry, self.kernel, None)
        integral = Integral(nodes.log_density[0])
        if self._inside is not None:
            inside = self._inside.integrate(geometry, lambda nodes: None).integral
            integral = inside._replace(loglik=integral.loglik)
        if self.slopes.errors:
            integral = integral._replace(error_scores=nodes.value.slopes[:, 0])
        yield NodeBatch(np.arange(len(geometry.n)), nodes, integral)


class ProductRule(Rule):
    """Every node of W_b with every node of W_e."""

    def __init__(
        self, effects: Mixing, errors: Mixing, sizes: Floats, skewed: bool, slopes: WantedScores
    ) -> None:
        super().__init__(effects, errors, slopes)
        self.kernel = StudentKernel(0.0, sizes, skewed=skewed)

    def batches(self, geometry: Geometry, variances: bool) -> Iterator[NodeBatch]:
        q, squares, fewer = len(geometry.lam), (geometry.z**2).sum(0), 2.0 if variances else 0.0
        # A group's residuals in Z's span may all be blamed on its effects, or all on its errors.
        farthest_effects = effects_distance(
            geometry.z**2, geometry.lam, self.effects.tail_index, _thin_side_distance(geometry)
        )
        # E[1/W_b] matters only along axes that the rows hardly see.
        range_b = NodeRange(
            np.where(geometry.lam.min(0) < WELL_SEEN_EIGENVALUE, -fewer, 0.0), q + 1.0, 0.0, farthest_effects
        )
        range_e = NodeRange(
            np.maximum(geometry.n - q, 0) - fewer, geometry.n, geometry.s, geometry.s + squares
        )
        depth = MIXING_DEPTH * self.coarseness
        needed = self.effects.node_counts(range_b, depth) * self.errors.node_counts(range_e, depth)
        for groups, _ in batches(np.broadcast_to(needed, geometry.n.shape)):
            b = self.effects.nodes(range_b.take(groups), depth, self.slopes.effects)
            e = self.errors.nodes(range_e.take(groups), depth, self.slopes.errors)
            shape = (len(b.log_w), len(e.log_w), len(groups))
            grids = b.log_w[:, None] - e.log_w, e.log_w, b.log_weight[:, None] + e.log_weight
            logs = LogPlaces(*(np.broadcast_to(x, shape).reshape(-1, len(groups)) for x in grids))
            w_b, w_e = np.exp(b.log_w)[:, None], np.exp(e.log_w)
            v, w_b = (np.broadcast_to(x, shape).reshape(-1, len(groups)) for x in (w_b / w_e, w_b))
            part = geometry.take(groups)
            nodes = AtNodes(part, self.kernel, Places.at(part, v, w_b, logs))
            nodes.weight, loglik = normalised(nodes.log_density)
            yield NodeBatch(groups, nodes, Integral(loglik, *self._scores(nodes, b, e, shape)))

    def _scores(
        self, nodes: AtNodes, b: Nodes, e: Nodes, shape: tuple[int, ...]
    ) -> tuple[Floats | None, Floats | None]:
        """The scores of the effects' and of the errors' mixing law, where they are wanted."""

        def margin(values: Floats | float, over: int) -> Floats:
            return (nodes.weight * values).reshape(shape).sum(over)

        effect_scores = error_scores = None
        if self.slopes.effects:
            effect_scores = b.scores(
                margin(1.0, 1), lambda: margin(0.5 * (nodes.error_stretch() - nodes.stretch()), 1)
            )
        if self.slopes.errors:
            error_scores = e.scores(margin(1.0, 0), lambda: margin(-0.5 * nodes.error_stretch(), 0))
        return effect_scores, error_scores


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

    def __init__(self, eps_b: float, eps_e: float, sizes: Floats, skewed: bool, slopes: WantedScores) -> None:
        super().__init__(Gamma(1 / eps_b if eps_b else np.inf), Gamma(1 / eps_e if eps_e else np.inf), slopes)
        self.eps_b, self.eps_e, self.total = eps_b, eps_e, eps_b + eps_e
        eps_u = eps_b * eps_e / self.total
        self.kernel = StudentKernel(eps_u, sizes, skewed=skewed, slopes=any(slopes))
        self.share_b, self.share_e = eps_e / self.total, eps_b / self.total
        (r_b, slope_b), (r_e, slope_e), (r_u, slope_u) = map(stirling_error, (eps_b, eps_e, eps_u))
        self.constant = r_u - r_b - r_e - 0.5 * np.log(4 * np.pi * self.total)
        pairs = (self.share_b, slope_b), (self.share_e, slope_e)
        self.constant_slopes = [share**2 * slope_u - slope - 0.5 / self.total for share, slope in pairs]

    def batches(self, geometry: Geometry, variances: bool) -> Iterator[NodeBatch]:
        # Near the normal limit the score in ε is a small difference, which magnifies the rule's error.
        depth = RATIO_DEPTH * self.coarseness * (2 if variances else 1) - min(np.log(self.total), 0)
        low, high, step = _window(geometry, self, depth)
        pending = np.arange(len(low))
        for windows_left in reversed(range(RATIO_WINDOWS)):
            needed = np.fmin(np.ceil((high - low)[pending] / step[pending]) + 1, MOST_RATIO_NODES).astype(int)
            unfinished = []
            for batch, count in batches(needed):
                groups = pending[batch]
                part, width = (
                    geometry if len(groups) == len(low) else geometry.take(groups),
                    (high - low)[groups],
                )
                nodes, integral, edges = self.trapezoid(part, low[groups], width / (count - 1), count)
                alive = edges > np.exp(-depth)
                if alive.any():
                    downwards, upwards = np.where(alive, width, 0)
                    low[groups] = np.maximum(low[groups] - downwards, -FARTHEST_LOG_RATIO)
                    high[groups] = np.minimum(high[groups] + upwards, FARTHEST_LOG_RATIO)
                    unfinished.append(groups[alive.any(0)])
                    if not windows_left:
                        integral.loglik[alive.any(0)] = np.nan
                yield NodeBatch(groups, nodes, integral)
            if not unfinished:
                return
            pending = np.sort(np.concatenate(unfinished))

    def trapezoid(
        self, geometry: Geometry, low: Floats, step: Floats, count: int
    ) -> tuple[AtNodes, Integral, Floats]:
        """The nodes, their integral, and the integrand's height at the two edges, relative to its peak."""
        log_v = low + np.arange(count)[:, None] * step
        v, w_b, log_w_b, log_w_e, drift = self._mixing_variables(log_v)
        # The terms in w − 1 of the two D(w) cancel, unless one law is normal.
        log_prior = log_w_b * (0.5 / self.eps_b) if self.eps_b else 0.5 * drift
        log_prior += log_w_e * (0.5 / self.eps_e) if self.eps_e else -0.5 * drift
        log_prior += self.constant + np.log(step)
        nodes = AtNodes(
            geometry, self.kernel, Places.at(geometry, v, w_b, LogPlaces(log_v, log_w_e, log_prior))
        )
        peak = nodes.log_density.max(0)
        height = np.exp(nodes.log_density - peak)
        total = height.sum(0)
        nodes.weight = height / total
        effect_scores = error_scores = None
        if any(self.slopes):
            slope, lean = nodes.average(nodes.value.slopes[0]), 0.5 * nodes.average(nodes.stretch() * drift)
            mean_drift, (constant_b, constant_e) = nodes.average(drift), self.constant_slopes

            def deviance(eps: float, mean_change: Floats, log_w: Floats) -> Floats:
                """The mean of D(w) / 2ε², given that of (w − 1) / ε."""
                if not eps:
                    return 0.25 * nodes.average(drift * drift)
                return (eps * mean_change - nodes.average(log_w)) * (0.5 / eps**2)

            if self.slopes.effects:
                through_kernel = self.share_b * (self.share_b * slope - lean)
                effect_scores = (deviance(self.eps_b, mean_drift, log_w_b) + through_kernel + constant_b)[
                    None
                ]
            if self.slopes.errors:
                through_kernel = self.share_e * (self.share_e * slope + lean)
                error_scores = (deviance(self.eps_e, -mean_drift, log_w_e) + through_kernel + constant_e)[
                    None
                ]
        return nodes, Integral(peak + np.log(total), effect_scores, error_scores, step), height[[0, -1]]

    def _mixing_variables(self, log_v: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """v, w_b, log w_b, log w_e, and the drift for which w_b = 1 + ε_b·drift and w_e = 1 − ε_e·drift."""
        v = np.exp(log_v)
        # The slower functions keep the digits of a w that is near 1.
        careful = min(self.eps_b or 1, self.eps_e or 1) < TINY_EPS
        w_e = 1 / (self.share_b * v + self.share_e)
        drift = (np.expm1(log_v) if careful else v - 1) * w_e / self.total
        if not (self.eps_b and self.eps_e):
            log_w_e = np.zeros_like(v) if self.eps_b else -log_v
            return v, v * w_e, log_v + log_w_e, log_w_e, drift
        if not careful:
            log_w_e = np.log(w_e)
            return v, v * w_e, log_v + log_w_e, log_w_e, drift
        log_w_b, log_w_e = (
            -np.log1p(np.expm1(-log_v) * self.share_e),
            -np.log1p(np.expm1(log_v) * self.share_b),
        )
        return v, v * w_e, log_w_b, log_w_e, drift


class HeldRule(Rule):
    """The nodes that another rule placed for some groups, for any number of nearby versions of those groups.

    Its sums are then smooth in θ, and it has no nodes to place. It gives no scores of the mixing laws.
    """

    def __init__(self, rule: Rule, geometry: Geometry) -> None:
        super().__init__(rule.effects, rule.errors, WantedScores())
        self.kernel, self._n_groups = rule.kernel, len(geometry.n)
        self._layout = [(groups, nodes.places) for groups, nodes, _ in rule.batches(geometry, False)]

    def batches(self, geometry: Geometry, variances: bool) -> Iterator[NodeBatch]:
        firsts = np.arange(0, len(geometry.n), self._n_groups)
        for held, places in self._layout:
            groups = (firsts[:, None] + held).ravel()
            part = geometry if len(groups) == len(geometry.n) else geometry.take(groups)
            if places is None:
                nodes = AtNodes(part, self.kernel, None)
                loglik = nodes.log_density[0]
            else:
                nodes = AtNodes(part, self.kernel, Places(*(np.hstack([x] * len(firsts)) for x in places)))
                nodes.weight, loglik = normalised(nodes.log_density)
            yield NodeBatch(groups, nodes, Integral(loglik))


def effects_distance(
    squares: Floats, lam: Floats, tail_index: float, thin_side: Floats | float = 0.0
) -> Floats:
    """The squared distance of effects that explain residuals with these squares, as far as it is credible.

    Where λ is tiny that distance is huge, but the gain from going there cannot repay a law's tail.
    """
    distance = (squares / (lam + 1e-12)).sum(0) + thin_side
    if np.isinf(tail_index):
        return distance
    gain = np.minimum(squares.sum(0) / tail_index, 100)
    return np.minimum(distance, tail_index * np.expm1(gain + 2 * np.sqrt(gain)))


def _thin_side_distance(geometry: Geometry) -> Floats | float:
    """What a skew law adds to that distance for effects on its thin side: ξ² as v falls to zero."""
    if geometry.g is None:
        return 0.0
    slant = geometry.g / (geometry.lam + 1e-12)
    wrong = np.minimum((slant * geometry.z).sum(0), 0)
    return wrong * wrong / np.maximum(1 - (slant * geometry.g).sum(0), 1e-12)


def _scattered(of_batch: Any, groups: Ints, of_all: Any, n_groups: int) -> Any:
    """The moments of all groups, which are made if they are None, with those of a batch written in."""
    if of_batch is None:
        return None
    if isinstance(of_batch, tuple):
        fields = zip(of_batch, of_all or [None] * len(of_batch), strict=True)
        return type(of_batch)(*(_scattered(part, groups, whole, n_groups) for part, whole in fields))
    if of_all is None:
        of_all = np.empty((*of_batch.shape[:-1], n_groups))
    of_all[..., groups] = of_batch
    return of_all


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
    for _ in range(round(RATIO_MODE_STEPS * max(rule.coarseness, 0.5))):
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
