"""A group's likelihood at given values of its mixing variables, and the moments that follow there.

In units of σ, and turned so that B = ZA has orthogonal rows with squared lengths λ, a group is its q
residuals z, the sum of squares s of its other residuals, and g, the first column of B. With v = W_b / W_e,

    d = 1 / (λ + v)       a = d z       δ = s / v + a'z       log det = (n − q) log v − Σ log d
    ζ² = 1 − Σ d g²       ξ = a'g / ζ   h = d g / ζ

A node fixes v, and W_b = U w_b. The kernel then integrates U out, if there is anything left of it.

Write b = μ + A w. At a node, with m = B'a and u = e₁/ζ − B'h, the weighted second moments of w have the form

    α mm' + κ (mu' + um') − ξκ uu' + ρ (I − B' diag(d) B)

where (α, κ, ρ) is (E[W_b], κ, 1) for E[W_b ww'], and the same over v for E[W_e ww']. The sums over nodes
stay in q dimensions, and B enters once.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.laws.mixing.interface import Kernel


@dataclass(frozen=True, eq=False)
class Geometry:
    """Groups in the symbols above, along the last axis."""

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


class Places(NamedTuple):
    """Where the nodes lie, as nodes × groups."""

    v: Floats
    w_b: Floats
    log_weight: Floats  # the node's prior weight, and all else in the density that needs only its place

    @classmethod
    def at(cls, geometry: Geometry, v: Floats, w_b: Floats, logs: "LogPlaces") -> "Places":
        log_weight = logs.w_e * (0.5 * geometry.n)
        log_weight += logs.v * (0.5 * len(geometry.lam))
        log_weight += logs.prior
        return cls(v, w_b, log_weight)


class LogPlaces(NamedTuple):
    v: Floats
    w_e: Floats
    prior: Floats


class AtNodes:
    """The quantities above, as nodes × groups. Without `places` there is one node, where v = w_b = 1."""

    def __init__(self, geometry: Geometry, kernel: Kernel, places: Places | None) -> None:
        self.geometry, self.kernel, self.places = geometry, kernel, places
        self.v: Any = 1.0 if places is None else places.v
        self.d = 1 / (geometry.lam[:, None] + self.v)
        self.a = self.d * geometry.z[:, None]
        self.delta = geometry.s / self.v + np.einsum("jkg,jg->kg", self.a, geometry.z)
        self.xi: Any = None
        if geometry.g is not None:
            self.h = self.d * geometry.g[:, None]
            self.over_zeta = 1 / np.sqrt(np.maximum(1 - np.einsum("jkg,jg->kg", self.h, geometry.g), 1e-15))
            self.h *= self.over_zeta
            self.xi = np.einsum("jkg,jg->kg", self.h, geometry.z)
        # Logarithms are slow, and no product of so few factors can overflow.
        self.log_density = 0.5 * (np.log(self.d.prod(0)) if len(self.d) <= 3 else np.log(self.d).sum(0))
        self.w_b: Any = 1.0
        self.root_w_b: Any = 1.0
        if places is not None:
            self.w_b, self.root_w_b = places.w_b, 1.0 if self.xi is None else np.sqrt(places.w_b)
            self.log_density += places.log_weight
        self.scaled = self.delta * self.w_b, None if self.xi is None else self.xi * self.root_w_b
        self.value = kernel(geometry.which, *self.scaled)
        self.log_density += self.value.log_density
        self.weight: Any = 1.0  # each node's posterior probability, which the rule fills in

    def average(self, values: Floats) -> Floats:
        """Each group's posterior mean of values at its nodes."""
        return values[0] if self.places is None else np.einsum("kg,kg->g", self.weight, values)

    def weighted_moments(self) -> tuple[Floats, Any]:
        """E[W_b] and κ at each node, times the node's probability."""
        kappa = self.value.kappa
        if self.places is None:
            return self.value.weight, kappa
        mixing = self.value.weight * self.w_b * self.weight
        return mixing, None if kappa is None else kappa * self.root_w_b * self.weight

    def weighted_inverse_moments(self) -> tuple[Floats, Any]:
        """E[1/W_b] and E[φ / (Φ √W_b)] at each node, times the node's probability."""
        inverse_w, mills = self.kernel.inverse_moments(self.geometry.which, *self.scaled, self.value)
        return (
            inverse_w * self.weight / self.w_b,
            None if mills is None else mills * self.weight / self.root_w_b,
        )

    def stretch(self) -> Floats:
        """−2 ∂ log f / ∂ log W, when W_b and W_e grow together."""
        delta, xi = self.scaled
        stretch = self.value.weight * delta - self.geometry.n
        return stretch if xi is None else stretch - self.value.kappa * xi

    def error_stretch(self) -> Floats:
        """−2 ∂ log f / ∂ log W_e, which is E[W_e e'e] − n."""
        geometry = self.geometry
        squares = self.value.weight * self.w_b * (geometry.s / self.v + self.v * (self.a * self.a).sum(0))
        if self.xi is not None:
            skewing = (self.h * (2 * self.a + self.xi * self.h)).sum(0)
            squares -= self.value.kappa * self.root_w_b * self.v * skewing
        return squares + np.einsum("jkg,jg->kg", self.d, geometry.lam) - geometry.n


class _Form(NamedTuple):
    """The form above, summed over the nodes. In all these records, groups lie along the last axis."""

    vector: Floats  # B' times this is the first moment, but for its term in e₁
    core: Floats  # the matrix between B' and B
    edge: Floats | None  # B' times this pairs with e₁; None for a symmetric law


class LatentMoments(NamedTuple):
    """The parts that `latent_moments` turns into E[W_e w] and E[W_e ww']."""

    form: _Form
    identity: Floats  # the coefficient of I
    lift: Floats | None  # that of e₁ in the first moment
    corner: Floats | None  # that of −e₁e₁' in the second


class ScoreMoments(NamedTuple):
    """For the errors e in Z's span, E[W_e e] = residual and E[W_e ew'] = core·B + edge·e₁'."""

    residual: Floats
    core: Floats
    edge: Floats | None
    error_weight: Floats  # E[W_e]
    latent: LatentMoments | None = None


def _summed_form(nodes: AtNodes, alpha: Any, kappa: Any, rho: Any) -> _Form:
    """The form for coefficients that already hold the nodes' probabilities."""
    x = alpha * nodes.a
    diagonal = (rho * nodes.d).sum(1)
    if kappa is None:
        core, edge = np.einsum("jkg,lkg->jlg", x, nodes.a), None
    else:
        x -= kappa * nodes.h
        y = nodes.xi * nodes.h
        y += nodes.a
        y *= kappa
        core = np.einsum("jkg,lkg->jlg", x, nodes.a) - np.einsum("jkg,lkg->jlg", y, nodes.h)
        edge = np.einsum("jkg,kg->jg", y, nodes.over_zeta)
    for j, entry in enumerate(diagonal):
        core[j, j] -= entry
    return _Form(x.sum(1), core, edge)


def for_score(nodes: AtNodes) -> ScoreMoments:
    """The moments that the score needs, without the latent ones."""
    alpha, kappa = nodes.weighted_moments()
    residual, core, edge = _summed_form(nodes, alpha, kappa, nodes.weight)
    return ScoreMoments(residual, core, edge, (alpha / nodes.v).sum(0))


def for_complete_data(nodes: AtNodes) -> ScoreMoments:
    """The moments that the score needs, with the latent ones."""
    alpha, kappa = nodes.weighted_moments()
    kappa, rho = None if kappa is None else kappa / nodes.v, nodes.weight / nodes.v
    form, lift, corner = _summed_form(nodes, alpha / nodes.v, kappa, rho), None, None
    if kappa is not None:
        lifts = kappa * nodes.over_zeta
        lift, corner = lifts.sum(0), (lifts * nodes.xi * nodes.over_zeta).sum(0)
    identity = np.broadcast_to(rho, nodes.delta.shape).sum(0)
    return for_score(nodes)._replace(latent=LatentMoments(form, identity, lift, corner))


def latent_moments(latent: LatentMoments, B: Floats) -> tuple[Floats, Floats]:
    """E[W_e w] and E[W_e ww']."""
    form = latent.form
    first = np.einsum("jkg,jg->kg", B, form.vector)
    second = np.einsum("jkg,jlg->klg", B, np.einsum("jmg,mlg->jlg", form.core, B))
    for k in range(len(first)):
        second[k, k] += latent.identity
    if form.edge is not None:
        edge = np.einsum("jkg,jg->kg", B, form.edge)
        first[0] += latent.lift
        second[0] += edge
        second[:, 0] += edge
        second[0, 0] -= latent.corner
    return first, second
