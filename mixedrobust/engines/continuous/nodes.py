"""A group's likelihood given v = W_b / W_e, and the weight of each v.

In units of σ, and turned so that B = ZA has orthogonal rows with squared lengths λ, a group is its q
residuals z, the sum of squares s of its other residuals, and g, the first column of B. Then

    d = 1 / (λ + v)       a = d z       δ = s / v + a'z       log det = (n − q) log v − Σ log d
    ζ² = 1 − Σ d g²       ξ = a'g / ζ   h = d g / ζ

With S = ε_b + ε_e, write W_b = U w_b and W_e = U w_e, where w_e = S / (ε_e v + ε_b) and w_b = v w_e.
U is Gamma with ν_b + ν_e degrees of freedom and independent of v, so the kernel removes it, and log v has

    log p = −½ log 4πS − R(ε_b) − R(ε_e) + R(ε) − D(w_b) / 2ε_b − D(w_e) / 2ε_e

where D(w) = w − 1 − log w and R is Stirling's remainder. This is (A.6) of Choudhary, Sengupta and
Cassey (2014), arranged to stay finite when either df is infinite. Joint and normal models have v = 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.families.kernel import Kernel, inverse_moments
from mixedrobust.families.mixing import stirling_error


@dataclass(frozen=True, eq=False)
class Geometry:
    """Groups lie along the last axis."""

    n: Floats
    which: Ints  # n's place among the kernel's sizes
    lam: Floats
    z: Floats
    s: Floats
    g: Floats | None

    def take(self, groups: Ints) -> "Geometry":
        parts = (self.n, self.which, self.lam, self.z, self.s)
        n, which, lam, z, s = (part.take(groups, axis=-1) for part in parts)
        return Geometry(n, which, lam, z, s, None if self.g is None else self.g.take(groups, axis=-1))


class Tails:
    """The mixing variables of a family, at given ε = 1/df."""

    def __init__(
        self, eps: tuple[float, float], joint: bool, sizes: Floats, skewed: bool, slope: bool
    ) -> None:
        self.eps_b, self.eps_e = eps
        self.total = self.eps_b + self.eps_e
        self.single = joint or self.total == 0
        self.slope = slope
        eps_u = self.eps_b if self.single else self.eps_b * self.eps_e / self.total
        self.kernel = Kernel(eps_u, sizes, skewed=skewed, slope=slope)
        if not self.single:
            self.share_b, self.share_e = self.eps_e / self.total, self.eps_b / self.total
            (r_b, r_e, r_u), (slope_b, slope_e, slope_u) = stirling_error(np.array([*eps, eps_u]))
            self.constant = r_u - r_b - r_e - 0.5 * np.log(4 * np.pi * self.total)
            shares = np.array([self.share_b, self.share_e])
            self.constant_slopes = shares**2 * slope_u - [slope_b, slope_e] - 0.5 / self.total


class Nodes:
    """Everything at each node and group. `log_v` is nodes × groups, or None for the single node v = 1."""

    def __init__(self, geometry: Geometry, tails: Tails, log_v: Floats | None) -> None:
        self.geometry, self.tails = geometry, tails
        self.v: Any = 1.0 if log_v is None else np.exp(log_v)
        self.d = 1 / (geometry.lam[:, None] + self.v)
        self.a = self.d * geometry.z[:, None]
        self.delta = geometry.s / self.v + np.einsum("jkg,jg->kg", self.a, geometry.z)
        self.xi: Any = None
        if geometry.g is not None:
            self.h = self.d * geometry.g[:, None]
            self.over_zeta = 1 / np.sqrt(np.maximum(1 - np.einsum("jkg,jg->kg", self.h, geometry.g), 1e-15))
            self.h *= self.over_zeta
            self.xi = np.einsum("jkg,jg->kg", self.h, geometry.z)
        self.log_density = 0.5 * np.log(self.d).sum(0)
        self.w_b: Any = 1.0
        self.root_w_b: Any = 1.0
        if log_v is not None:
            self._add_prior(log_v)
        self._scaled = self.delta * self.w_b, None if self.xi is None else self.xi * self.root_w_b
        self.kernel = tails.kernel(geometry.which, *self._scaled)
        self.log_density += self.kernel.log_density
        self.weight: Any = 1.0  # each node's posterior probability, which the quadrature fills in

    def _add_prior(self, log_v: Floats) -> None:
        tails, n = self.tails, self.geometry.n
        excess = np.expm1(log_v)
        # Each log w comes from the form that keeps its digits when w is near 1.
        log_w_b = -np.log1p(excess / self.v * -tails.share_e) if tails.eps_e else log_v
        log_w_e = -np.log1p(excess * tails.share_b) if tails.eps_b else -log_v
        self.w_b = np.exp(log_w_b)
        if self.xi is not None:
            self.root_w_b = np.sqrt(self.w_b)
        self._drift = excess * self.w_b / (self.v * tails.total)  # w_b = 1 + ε_b·drift, w_e = 1 − ε_e·drift
        self._strains = []  # D(w) / 2ε² for effects and errors
        for eps, sign, log_w in ((tails.eps_b, 1, log_w_b), (tails.eps_e, -1, log_w_e)):
            if eps:
                self._strains.append((sign * eps * self._drift - log_w) * (0.5 / eps**2))
                self.log_density -= eps * self._strains[-1]
            else:
                self._strains.append(0.25 * self._drift**2 if tails.slope else self._drift)
        self.log_density += 0.5 * n * log_w_b - 0.5 * (n - len(self.d)) * log_v + tails.constant

    def average(self, values: Floats) -> Floats:
        return values[0] if self.tails.single else np.einsum("kg,kg->g", self.weight, values)

    def weighted_moments(self) -> tuple[Floats, Any]:
        """E[W_b] and κ at each node, times the node's probability."""
        kappa = self.kernel.kappa
        if self.tails.single:
            return self.kernel.weight, kappa
        mixing = self.kernel.weight * self.w_b * self.weight
        return mixing, None if kappa is None else kappa * self.root_w_b * self.weight

    def weighted_inverse_moments(self) -> tuple[Floats, Any]:
        """E[1/W_b] and E[φ / (Φ √W_b)] at each node, times the node's probability."""
        over, mills = inverse_moments(
            self.geometry.n, *self._scaled, self.kernel.kappa, self.tails.kernel.eps
        )
        return over * self.weight / self.w_b, None if mills is None else mills * self.weight / self.root_w_b

    def tail_scores(self) -> Floats:
        """Each group's scores for ε_b and ε_e at a fixed location. A joint family's is the first."""
        tails, slope = self.tails, self.average(self.kernel.slope)
        if tails.single:
            return np.stack([slope, np.zeros_like(slope)])
        delta, xi = self._scaled
        stretch = self.kernel.weight * delta - self.geometry.n
        if xi is not None:
            stretch -= self.kernel.kappa * xi
        pull = 0.5 * self.average(stretch * self._drift)
        strain_b, strain_e = map(self.average, self._strains)
        scores = [
            strain_b + tails.share_b * (tails.share_b * slope - pull),
            strain_e + tails.share_e * (tails.share_e * slope + pull),
        ]
        return np.stack(scores) + tails.constant_slopes[:, None]
