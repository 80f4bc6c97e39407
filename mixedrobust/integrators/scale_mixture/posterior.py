"""The posterior mean and variance of a group's effects, in the symbols of `nodes`.

Given v, w has mean m + Mu and variance E[1/W_b]·S − M(ξ + M)uu', where M = E[φ / (Φ √W_b)]. In the basis
of B's rows at unit length, followed by the part of e₁ that they do not see,

    m = (√λ a, 0)      S = diag(v d), and the identity on all that is unseen      u = (v h / √λ, 1/ζ)

Variances then need no difference of large numbers, however far the effects dwarf σ.
"""

from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.scale_mixture.nodes import AtNodes, Moments
from mixedrobust.integrators.tolerances import FAR_OUTSIDE_SKEW, UNSEEN_EIGENVALUE
from mixedrobust.laws.mixing.interface import normal_mills


class Basis(NamedTuple):
    """Groups lie along the first axis."""

    axes: Floats  # B's rows at unit length
    unseen: Floats  # the projection on the rest of w

    @property
    def vectors(self) -> Floats:
        return np.concatenate([self.axes, self.unseen[:, :1]], axis=1)


def basis_of(B: Floats, lam: Floats) -> Basis:
    axes = (B * _over_length(lam)[:, None]).transpose(2, 0, 1)
    return Basis(axes, np.eye(axes.shape[2]) - axes.transpose(0, 2, 1) @ axes)


def for_mean(nodes: AtNodes) -> Moments:
    """E[w] in the basis."""
    return {"mean": (_given_v(nodes)[0] * nodes.weight).sum(1)}


def for_variance(nodes: AtNodes) -> Moments:
    """E[w] and Var[w] in the basis, but for E[1/W_b] times the unseen projection; and E[1/W_e].

    The terms of those two at the first and the last node are "first" and "last".
    """
    means, over, mills, u = _given_v(nodes)
    mean = (means * nodes.weight).sum(1)
    deviations = means - mean[:, None]
    cov = np.einsum("jkg,lkg->jlg", deviations * nodes.weight, deviations)
    if nodes.xi is not None:
        lost = nodes.weight * mills * (nodes.xi + mills)
        if nodes.kernel.normal:
            lost = np.where(nodes.xi * nodes.root_w_b < FAR_OUTSIDE_SKEW, over, lost)
        cov -= np.einsum("jkg,lkg->jlg", u * lost, u)
    for_errors, q = over * nodes.v, len(nodes.d)
    cov[range(q), range(q)] += (for_errors * nodes.d).sum(1)
    found = {"mean": mean, "cov": cov, "effect_factor": over.sum(0), "error_factor": for_errors.sum(0)}
    return found | {"first": over[0], "last": for_errors[-1]}


def for_posterior(nodes: AtNodes) -> Moments:
    """The same, with E[W_b] and E[W_e]."""
    alpha, _ = nodes.weighted_moments()
    return for_variance(nodes) | {"random_weight": alpha.sum(0), "error_weight": (alpha / nodes.v).sum(0)}


def _given_v(nodes: AtNodes) -> tuple[Floats, Floats, Floats, Floats]:
    """At each node: the mean of w, E[1/W_b] times the node's probability, M and u."""
    lam, (over, weighted) = nodes.geometry.lam[:, None], nodes.weighted_inverse_moments()
    means = np.concatenate([np.sqrt(lam) * nodes.a, np.zeros((1, *over.shape))])
    if weighted is None:
        return means, over, np.zeros(0), np.zeros(0)
    if not nodes.kernel.normal:
        mills = weighted / np.maximum(nodes.weight, 1e-300)
    else:  # the kernel's ratio loses digits far outside a law that is cut off
        mills = normal_mills(nodes.xi * nodes.root_w_b) / nodes.root_w_b
    u = np.concatenate([nodes.v * nodes.h * _over_length(lam), [nodes.over_zeta]])
    return means + mills * u, over, mills, u


def _over_length(lam: Floats) -> Floats:
    return np.where(lam > UNSEEN_EIGENVALUE, lam, np.inf) ** -0.5
