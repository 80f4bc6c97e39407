"""Conditional moments of a group's latent variables, averaged over the nodes.

Write b = μ + A w. Given v, with m = B'a and u = e₁/ζ − B'h, the weighted second moments of w have the form

    α mm' + κ (mu' + um') − ξκ uu' + ρ (I − B' diag(d) B)

where (α, κ, ρ) is (E[W_b], κ, 1) for E[W_b ww'], and the same over v for E[W_e ww']. The sums over nodes
stay in q dimensions, and B enters once.
"""

from typing import Any

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.engines.continuous.nodes import Nodes
from mixedrobust.engines.continuous.quadrature import Moments


def _sums(nodes: Nodes, alpha: Any, kappa: Any, rho: Any) -> Moments:
    """The parts of the form above, for coefficients that already hold the nodes' probabilities."""
    x = alpha * nodes.a
    diagonal = (rho * nodes.d).sum(1)
    parts = {}
    if kappa is None:
        core = np.einsum("jkg,lkg->jlg", x, nodes.a)
    else:
        x -= kappa * nodes.h
        y = nodes.xi * nodes.h
        y += nodes.a
        y *= kappa
        core = np.einsum("jkg,lkg->jlg", x, nodes.a) - np.einsum("jkg,lkg->jlg", y, nodes.h)
        parts["edge"] = np.einsum("jkg,kg->jg", y, nodes.over_zeta)
    for j, entry in enumerate(diagonal):
        core[j, j] -= entry
    return parts | {"pull": x.sum(1), "core": core}


def for_score(nodes: Nodes) -> Moments:
    """E[W_e]; and for the errors e in Z's span, E[W_e e] = pull and E[W_e ew'] = core·B + edge·e₁'."""
    alpha, kappa = nodes.weighted_moments()
    found = _sums(nodes, alpha, kappa, nodes.weight) | {"error_weight": (alpha / nodes.v).sum(0)}
    if nodes.tails.slope:
        found["tail_scores"] = nodes.tail_scores()
    return found


def for_complete_data(nodes: Nodes) -> Moments:
    """The score's moments, and those that `latent_moments` turns into E[W_e w] and E[W_e ww']."""
    alpha, kappa = nodes.weighted_moments()
    kappa, rho = None if kappa is None else kappa / nodes.v, nodes.weight / nodes.v
    found = _sums(nodes, alpha / nodes.v, kappa, rho)
    found["identity"] = np.broadcast_to(rho, nodes.delta.shape).sum(0)
    if kappa is not None:
        lift = kappa * nodes.over_zeta
        found |= {"lift": lift.sum(0), "corner": (lift * nodes.xi * nodes.over_zeta).sum(0)}
    return for_score(nodes) | {f"latent {name}": values for name, values in found.items()}


def latent_moments(moments: Moments, B: Floats) -> tuple[Floats, Floats]:
    first = np.einsum("jkg,jg->kg", B, moments["latent pull"])
    second = np.einsum("jkg,jlg->klg", B, np.einsum("jmg,mlg->jlg", moments["latent core"], B))
    for k in range(len(first)):
        second[k, k] += moments["latent identity"]
    if "latent lift" in moments:
        edge = np.einsum("jkg,jg->kg", B, moments["latent edge"])
        first[0] += moments["latent lift"]
        second[0] += edge
        second[:, 0] += edge
        second[0, 0] -= moments["latent corner"]
    return first, second
