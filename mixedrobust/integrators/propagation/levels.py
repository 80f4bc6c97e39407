"""One factor's levels under their true law, given their cavities.

Write A = SQ, where Q has orthonormal rows, so that b = μ + Su with u = Qw. Sites are on u, which keeps the
normal model no wider for a skew law, and never inverts S. The half-normal part is w₁ = δ'u + ρe, where δ is
Q's first column and e is the direction of w that b does not see.

Turned to its axes, a level's cavity is exp(g'x − x'Λx/2) with x = u − ū, about the current mean ū. Given W,

    m = ū + (g − Wū) / (Λ + W)        s² = Σ δ² / (Λ + W) + ρ² / W        ξ = δ'm / s
    log Z = ½ Σ [log W − log(Λ + W) + (g − Wū)² / (Λ + W) − Wū²] + log 2Φ(ξ)

and u is normal about m, cut off at w₁ = 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.scale_mixture.rules import effects_distance
from mixedrobust.integrators.sparse.factorisation import times, transposed
from mixedrobust.laws.continuous import ScaleBlock
from mixedrobust.laws.mixing.interface import Tilt, normal_cdf, normalised

_DEPTH = 13.0
_LEAST_PRECISION = 1e-3
# A cavity whose rows were all discounted is nearly linear, and would promise a heavy tail endless gain.
_MOST_GAIN = 8.0
_LEVELS_AT_ONCE = 2000


class LevelSites(NamedTuple):
    """exp(h'u − u'Pu/2) for each level."""

    precision: Floats
    linear: Floats


@dataclass(frozen=True, eq=False)
class TiltedLevels:
    sites: LevelSites  # those that would match these moments
    log_z: Floats  # each level's share of the log-likelihood
    mean: Floats  # of u
    cov: Floats
    hidden_mean: Floats  # of e
    hidden_slope: Floats  # levels × q: of e's regression on u
    weight: Floats  # E[W]
    by_mixing: Floats  # coordinates × levels, at a fixed μ


class FactorLaw:
    """One factor's law at one θ."""

    def __init__(self, block: ScaleBlock, theta: Floats) -> None:
        self.block, self.mixing, A = block, block.mixing.mixing(theta), block.matrix(theta)
        self.skew, self.shift = A[:, 0], block.shift(self.mixing)
        self.location = -self.shift * self.skew
        self.slopes = bool(block.mixing.estimated.any())
        self.normal = self.mixing.normal and not (block.skewed or self.slopes)
        # The columns of `turn` are Q's rows, and then e's direction.
        self.root, self.turn = A[:, 1:], np.roll(np.eye(block.q + 1), -1, axis=1)
        if block.skewed and A.any():
            turn, upper = np.linalg.qr(A.T, mode="complete")
            signs = np.r_[np.where(np.diag(upper) < 0, -1, 1), 1]
            self.root, self.turn = (upper * signs[:, None])[:-1].T, turn * signs

    def first_sites(self, count: int) -> LevelSites:
        return LevelSites(np.tile(np.eye(self.block.q), (count, 1, 1)), np.zeros((count, self.block.q)))

    def tilted(self, sites: LevelSites, mean: Floats, precision: Floats) -> TiltedLevels:
        """From the normal model's posterior mean and precision of each level's u."""
        parts = [
            self._tilted(*(x[first : first + _LEVELS_AT_ONCE] for x in (*sites, mean, precision)))
            for first in range(0, len(mean), _LEVELS_AT_ONCE)
        ]
        P, h, *rest, by_mixing = (
            parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        )
        log_z, tilted_mean, cov, hidden_mean, hidden_slope, weight = rest
        return TiltedLevels(
            LevelSites(P, h), log_z, tilted_mean, cov, hidden_mean, hidden_slope, weight, by_mixing.T
        )

    def _tilted(self, P: Floats, h: Floats, centre: Floats, precision: Floats) -> tuple[Floats, ...]:
        q, (lam, axes) = self.block.q, _eigh(precision - P)

        def turned(vectors: Floats) -> Floats:
            return np.einsum("gij,gi->jg", axes, vectors)

        g, centre_on_axes, lam = (
            turned(np.einsum("gij,gj->gi", P, centre) - h),
            turned(centre),
            np.maximum(lam.T, 0),
        )
        if not self.mixing.normal:
            lam = np.maximum(lam, g * g / (2 * _MOST_GAIN))
        own = (g + lam * centre_on_axes) ** 2 / (lam + 1e-300)
        tilt = Tilt(0.0, q + 1.0, 0.0, float(effects_distance(own, lam, self.mixing.tail_index).max()))
        nodes = self.mixing.nodes(tilt, _DEPTH, self.slopes)
        w, u = np.exp(nodes.log_w), centre_on_axes[:, None]
        d = 1 / (lam[:, None] + w)
        excess = g[:, None] - w * u
        m = u + d * excess
        terms = nodes.log_weight + 0.5 * (np.log(w * d) + d * excess * excess - w * u * u).sum(0)
        by_log_w = 0.5 * (lam[:, None] * d - w * m * m).sum(0)
        # The last coordinate is e.
        means, lost, towards = np.concatenate([m, np.zeros_like(m[:1])]), None, None
        if self.block.skewed:
            delta, rho = turned(np.broadcast_to(self.turn[0, :-1], centre.shape))[:, None], self.turn[0, -1]
            s = np.sqrt((delta * delta * d).sum(0) + rho**2 / w)
            xi, towards = (delta * m).sum(0) / s, np.concatenate([delta * d, [rho / w + 0 * s]]) / s
            log_cdf, mills = normal_cdf(xi)
            terms += log_cdf + np.log(2)
            by_log_w += mills * w * (0.5 * xi * (towards * towards).sum(0) - (towards[:-1] * m).sum(0))
            means += mills * towards
            lost = np.clip(mills * (xi + mills), 0, 1 - 1e-8)
        probability, log_z = normalised(terms)
        mean = (means * probability).sum(1)
        means -= mean[:, None]
        cov = np.einsum("ikg,jkg->gij", means * probability, means)
        if towards is not None:
            cov -= np.einsum("ikg,jkg->gij", towards * (probability * lost), towards)
        cov[:, range(q), range(q)] += (d * probability).sum(1).T
        inverse, cavity = (
            1 / cov[:, :1, :1] if q == 1 else np.linalg.inv(cov[:, :q, :q]),
            lam.T[:, :, None] * np.eye(q),
        )

        def back(matrices: Floats) -> Floats:
            return times(times(axes, matrices), transposed(axes))

        values, vectors = _eigh(inverse - cavity)
        new_P = back(times(vectors * np.maximum(values, _LEAST_PRECISION)[:, None], transposed(vectors)))
        tilted_mean = np.einsum("gij,jg->gi", axes, mean[:q])
        # The site that, with this cavity, has the tilted mean.
        new_h = np.einsum("gij,gj->gi", new_P, tilted_mean) + np.einsum(
            "gij,jg->gi", axes, lam * (mean[:q] - centre_on_axes) - g
        )
        log_z += 0.5 * (_log_det(back(cavity) + P) - _log_det(P))
        hidden_slope = np.einsum("gij,gjk,gk->gi", axes, inverse, cov[:, :q, q])
        by_mixing = (
            nodes.scores(probability, lambda: probability * by_log_w).T
            if self.slopes
            else np.zeros((len(log_z), 0))
        )
        return (
            new_P,
            new_h,
            log_z,
            tilted_mean,
            back(cov[:, :q, :q]),
            mean[q],
            hidden_slope,
            (w * probability).sum(0),
            by_mixing,
        )


def _eigh(matrices: Floats) -> tuple[Floats, Floats]:
    return (matrices[:, 0], np.ones_like(matrices)) if matrices.shape[1] == 1 else np.linalg.eigh(matrices)


def _log_det(matrices: Floats) -> Floats:
    return np.log(matrices[:, 0, 0]) if matrices.shape[1] == 1 else np.linalg.slogdet(matrices)[1]
