"""The posterior mean and variance of a group's effects, in the symbols of `nodes`.

Given v, w has mean m + Mu and variance E[1/W_b]·S − M(ξ + M)uu', where M = E[φ / (Φ √W_b)]. In the basis
of B's rows at unit length, followed by the part of e₁ that they do not see,

    m = (√λ a, 0)      S = diag(v d), and the identity on all that is unseen      u = (v h / √λ, 1/ζ)

Variances then need no difference of large numbers, however far the effects dwarf σ.
"""

from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.scale_mixture.nodes import AtNodes
from mixedrobust.integrators.tolerances import FAR_OUTSIDE_SKEW, UNSEEN_EIGENVALUE
from mixedrobust.laws.mixing.interface import normal_mills


class Basis(NamedTuple):
    """The basis above for each group, with the groups along the first axis."""

    axes: Floats  # B's rows at unit length
    unseen: Floats  # the projection on the rest of w

    @property
    def vectors(self) -> Floats:
        return np.concatenate([self.axes, self.unseen[:, :1]], axis=1)


def basis_of(B: Floats, lam: Floats) -> Basis:
    axes = (B * _over_length(lam)[:, None]).transpose(2, 0, 1)
    return Basis(axes, np.eye(axes.shape[2]) - axes.transpose(0, 2, 1) @ axes)


class PosteriorMoments(NamedTuple):
    """Groups lie along the last axis."""

    mean: Floats  # E[w] in the basis
    cov: Floats  # Var[w] in the basis, but for `effect_factor` times the unseen projection
    effect_factor: Floats  # E[1/W_b]
    error_factor: Floats  # E[1/W_e]
    first_effect_term: Floats  # the first node's part of `effect_factor`
    last_error_term: Floats  # the last node's part of `error_factor`


class WeightedPosterior(NamedTuple):
    moments: PosteriorMoments
    random_weight: Floats  # E[W_b]
    error_weight: Floats  # E[W_e]


class _GivenRatio(NamedTuple):
    """At each node, which fixes v. The last two are empty for a symmetric law."""

    means: Floats  # of w
    inverse_w: Floats  # E[1/W_b] times the node's probability
    mills: Floats  # M
    u: Floats


def for_mean(nodes: AtNodes) -> Floats:
    """E[w] in the basis."""
    return (_given_ratio(nodes).means * nodes.weight).sum(1)


def for_variance(nodes: AtNodes) -> PosteriorMoments:
    """The mean and variance of w, and the means of the inverse mixing variables."""
    means, inverse_w, mills, u = _given_ratio(nodes)
    mean = (means * nodes.weight).sum(1)
    deviations = means - mean[:, None]
    cov = np.einsum("jkg,lkg->jlg", deviations * nodes.weight, deviations)
    if nodes.xi is not None:
        lost = nodes.weight * mills * (nodes.xi + mills)
        if nodes.kernel.normal:
            lost = np.where(nodes.xi * nodes.root_w_b < FAR_OUTSIDE_SKEW, inverse_w, lost)
        cov -= np.einsum("jkg,lkg->jlg", u * lost, u)
    inverse_w_e, q = inverse_w * nodes.v, len(nodes.d)
    cov[range(q), range(q)] += (inverse_w_e * nodes.d).sum(1)
    return PosteriorMoments(mean, cov, inverse_w.sum(0), inverse_w_e.sum(0), inverse_w[0], inverse_w_e[-1])


def for_posterior(nodes: AtNodes) -> WeightedPosterior:
    """The moments of `for_variance`, and the means of the mixing variables."""
    alpha, _ = nodes.weighted_moments()
    return WeightedPosterior(for_variance(nodes), alpha.sum(0), (alpha / nodes.v).sum(0))


def _given_ratio(nodes: AtNodes) -> _GivenRatio:
    lam, (inverse_w, weighted_mills) = nodes.geometry.lam[:, None], nodes.weighted_inverse_moments()
    means = np.concatenate([np.sqrt(lam) * nodes.a, np.zeros((1, *inverse_w.shape))])
    if weighted_mills is None:
        return _GivenRatio(means, inverse_w, np.zeros(0), np.zeros(0))
    if not nodes.kernel.normal:
        mills = weighted_mills / np.maximum(nodes.weight, 1e-300)
    else:  # the kernel's ratio loses digits far outside a law that is cut off
        mills = normal_mills(nodes.xi * nodes.root_w_b) / nodes.root_w_b
    u = np.concatenate([nodes.v * nodes.h * _over_length(lam), [nodes.over_zeta]])
    return _GivenRatio(means + mills * u, inverse_w, mills, u)


def _over_length(lam: Floats) -> Floats:
    """1/√λ, or zero for an axis that is unseen."""
    return np.where(lam > UNSEEN_EIGENVALUE, lam, np.inf) ** -0.5
