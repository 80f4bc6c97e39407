"""One factor's levels under their true law, given their cavities.

Sites are on the u of `factor_law`, which keeps the normal model no wider for a skew law, and never inverts S.

Turned to its axes, a level's cavity is exp(g'x − x'Λx/2) with x = u − ū, about the current mean ū. Given W,

    m = ū + (g − Wū) / (Λ + W)        s² = Σ δ² / (Λ + W) + ρ² / W        ξ = δ'm / s
    log Z = ½ Σ [log W − log(Λ + W) + (g − Wū)² / (Λ + W) − Wū²] + log 2Φ(ξ)

and u is normal about m, cut off at w₁ = 0.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.factor_law import FactorLaw
from mixedrobust.integrators.scale_mixture.rules import effects_distance
from mixedrobust.integrators.stacks import (
    applied,
    eigh,
    flipped,
    from_axes,
    inverse_root,
    log_diagonal,
    product,
)
from mixedrobust.integrators.tolerances import (
    LEAST_LEVEL_PRECISION,
    LEVEL_CELLS_AT_ONCE,
    LEVEL_DEPTH,
    MOST_LEVEL_GAIN,
    SITE_FLOOR,
)
from mixedrobust.laws.mixing.interface import ONE_NODE, NodeRange, Nodes, normal_cdf, normalised


class LevelSites(NamedTuple):
    """exp(h'u − u'Pu/2) for each level."""

    precision: Floats
    linear: Floats

    def half_distance(self, u: Floats) -> Floats:
        """How far each log site has fallen from its peak, at levels × q values of u."""
        slope = applied(
            flipped(inverse_root(self.precision.T)), self.linear.T - applied(self.precision.T, u.T)
        )
        return 0.5 * (slope * slope).sum(0)

    @classmethod
    def of_prior(cls, law: FactorLaw, count: int) -> "LevelSites":
        """The sites of a standard normal u."""
        return cls(np.tile(np.eye(law.block.q), (count, 1, 1)), np.zeros((count, law.block.q)))


class TiltedLevels:
    """From the sites, and the normal model's posterior mean and covariance of each level's u.

    Like those, `mean`, `cov` and `hidden_slope` have the levels along their first axis.
    """

    def __init__(self, law: FactorLaw, sites: LevelSites, mean: Floats, cov: Floats) -> None:
        self._law, q, P, root = law, law.block.q, sites.precision.T, inverse_root(cov.T)
        lam, axes = eigh(product(root, flipped(root)) - P)
        lam, to_axes = np.maximum(lam, 0), flipped(axes)
        g, centre = applied(to_axes, applied(P, mean.T) - sites.linear.T), applied(to_axes, mean.T)
        self._axes, self.tame = axes, np.ones(len(mean), bool)  # whether the true law bounds the gain
        if law.slopes or not law.mixing.normal:
            self.tame = (lam > g * g / MOST_LEVEL_GAIN).all(0)
            # A nearly linear cavity, whose rows are discounted, would promise a heavy tail endless gain.
            lam = np.maximum(lam, g * g / (2 * MOST_LEVEL_GAIN))
        self._cavities = lam, g, centre, applied(to_axes, law.turn[0, :-1, None] + 0 * centre)
        nodes = self._nodes(slopes=False)
        parts = [_AtNodes(law, nodes, *cavities).moments() for cavities in self._pieces(nodes)]
        log_z, self.weight, first, second = (
            parts[0] if len(parts) == 1 else (np.concatenate(x, -1) for x in zip(*parts, strict=True))
        )
        root = inverse_root(second[:q, :q])
        inverse = product(root, flipped(root))
        self.mean, self.cov = applied(axes, first[:q]).T, product(product(axes, second[:q, :q]), to_axes).T
        self.hidden_mean = first[q]  # of e
        self.hidden_slope = applied(axes, applied(inverse, second[:q, q])).T  # of e's regression on u
        inverse[range(q), range(q)] -= lam
        values, vectors = eigh(inverse)
        wanted = from_axes(
            np.maximum(values, LEAST_LEVEL_PRECISION + SITE_FLOOR * self.weight), product(axes, vectors)
        )
        # The sites that, with these cavities, have the tilted means.
        linear = applied(wanted, self.mean.T) + applied(axes, lam * (first[:q] - centre) - g)
        self.sites = LevelSites(wanted.T, linear.T)
        # Each level's share of the log-likelihood.
        self.log_z = (
            log_z + log_diagonal(inverse_root(P)) - log_diagonal(inverse_root(from_axes(lam, axes) + P))
        )

    @property
    def by_mixing(self) -> Floats:
        """The scores of the mixing law at a fixed μ, as coordinates × levels."""
        nodes = self._nodes(slopes=True)
        return np.hstack([_AtNodes(self._law, nodes, *cavities).scores() for cavities in self._pieces(nodes)])

    @property
    def by_turn(self) -> Floats:
        """For a skew law, the slopes of log Z in δ and then ρ, with the levels along the last axis."""
        nodes = self._nodes(slopes=False)
        slopes = np.hstack([_AtNodes(self._law, nodes, *part).by_turn() for part in self._pieces(nodes)])
        return np.vstack([applied(self._axes, slopes[:-1]), slopes[-1]])

    def _nodes(self, slopes: bool) -> Nodes:
        (lam, g, centre, delta), mixing = self._cavities, self._law.mixing
        if mixing.normal and not slopes:
            return ONE_NODE
        own = (g + lam * centre) / (lam + 1e-12)
        # A level on the thin side of a skew law is farther out than it looks.
        detour = np.minimum((delta * own).sum(0), 0) ** 2 / max(self._law.turn[0, -1] ** 2, 1e-3)
        distance = effects_distance(lam * own * own, lam, mixing.tail_index, detour).max()
        # Each direction that the data pin down adds a factor √W in the tail.
        pinned = float((lam > 0.5).sum(0).min())
        return mixing.nodes(
            NodeRange(pinned, len(lam) + 1.0, 0.0, float(distance)),
            LEVEL_DEPTH / (1 + self._law.rough),
            slopes,
        )

    def _pieces(self, nodes: Nodes) -> Iterator[list[Floats]]:
        step = max(1, LEVEL_CELLS_AT_ONCE // len(nodes.log_w))
        for first in range(0, self._cavities[0].shape[1], step):
            yield [x[:, None, first : first + step] for x in self._cavities]


class _AtNodes:
    """Arrays are axes × nodes × levels."""

    def __init__(
        self, law: FactorLaw, nodes: Nodes, lam: Floats, g: Floats, centre: Floats, delta: Floats
    ) -> None:
        self.nodes, self.lam, self.w = nodes, lam, np.exp(nodes.log_w)
        w, self.d = self.w, 1 / (lam + self.w)
        excess = g - w * centre
        shift = self.d * excess
        self.m, self.towards = centre + shift, None
        terms = np.log(self.d.prod(0)) + (shift * excess).sum(0) - w * (centre * centre).sum(0)
        terms = 0.5 * terms + (nodes.log_weight + 0.5 * len(lam) * nodes.log_w)
        if law.block.skewed:
            rho, along = law.turn[0, -1], delta * self.d
            self.over_s = over_s = ((delta * along).sum(0) + rho**2 / w) ** -0.5
            self.xi = (delta * self.m).sum(0) * over_s
            # How the cut moves u, and then e.
            self.towards = np.concatenate([along * over_s, [rho / w * over_s]])
            log_cdf, self.mills = normal_cdf(self.xi)
            terms += log_cdf + np.log(2)
        self.probability, self.log_z = normalised(terms)

    def moments(self) -> tuple[Floats, ...]:
        """log Z, E[W], and the mean and covariance of u followed by e."""
        q, probability, means = len(self.lam), self.probability, self.m
        if self.towards is not None:
            means = self.mills * self.towards
            means[:q] += self.m
        k, mean, cov = (
            len(means),
            np.zeros((q + 1, len(self.log_z))),
            np.zeros((q + 1, q + 1, len(self.log_z))),
        )
        mean[:k] = (means * probability).sum(1)
        if len(self.w) > 1:
            means = means - mean[:k, None]
            cov[:q, :k] = np.einsum("ikg,jkg->ijg", means[:q] * probability, means)
        if self.towards is not None:
            lost = probability * np.clip(self.mills * (self.xi + self.mills), 0, 1 - 1e-8)
            cov[:q] -= np.einsum("ikg,jkg->ijg", self.towards[:q] * lost, self.towards)
        cov[range(q), range(q)] += (self.d * probability).sum(1)
        return self.log_z, self.w[:, 0] @ probability, mean, cov

    def scores(self) -> Floats:
        return self.nodes.scores(self.probability, self._by_log_w)

    def by_turn(self) -> Floats:
        """The slopes of log Z in δ, on the cavity's axes, and in ρ."""
        assert self.towards is not None
        slopes = -self.xi * self.towards
        slopes[:-1] += self.m
        return (slopes * (self.probability * self.mills * self.over_s)).sum(1)

    def _by_log_w(self) -> Floats:
        slope = 0.5 * (self.lam * self.d - self.w * self.m * self.m).sum(0)
        if self.towards is not None:
            skewing = 0.5 * self.xi * (self.towards**2).sum(0) - (self.towards[:-1] * self.m).sum(0)
            slope += self.mills * self.w * skewing
        return self.probability * slope
