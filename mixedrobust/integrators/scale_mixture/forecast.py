"""Forecasts under continuous laws, in the symbols of `nodes`.

A new row adds l'w + e to its mean, with l = A'z / σ and an error of scale τ / √W_e. Given v, and with
p = Bl, that sum and the latent |T| are bivariate t on ν + n degrees of freedom, cut off at |T| = 0:

    location = p'a      scale² = (l'l − Σ d p² + τ²v) / (w_b u₀)      u₀ = (ν + n) / (ν + w_b δ)
    cut = ξ √(w_b u₀)   rho·scale = (l₁/ζ − h'p) / √(w_b u₀)

Other mixing laws give a normal law of that form at each of their nodes. With normal errors and skew-normal
effects this is (15) of Lin and Lee (2008).
"""

from dataclasses import replace
from functools import partial

import numpy as np

from mixedrobust.arrays import Floats, Ints, expand
from mixedrobust.differences import FORWARD, derivatives
from mixedrobust.integrators.predictive.groups import GroupMoments, PredictiveLaws
from mixedrobust.integrators.predictive.mixture import Mixture
from mixedrobust.integrators.scale_mixture.nodes import AtNodes
from mixedrobust.integrators.scale_mixture.posterior import basis_of, for_mean, for_variance
from mixedrobust.integrators.scale_mixture.reduction import Point, Reduced
from mixedrobust.integrators.scale_mixture.rules import Rule
from mixedrobust.integrators.tolerances import POSTERIOR_MEAN_STEP, UNSEEN_EIGENVALUE
from mixedrobust.laws.continuous import Continuous


def group_moments(reduced: Reduced, at: Point, rule: Rule, joint: bool, beta_slopes: Floats) -> GroupMoments:
    """What forecasts need of a chunk. `beta_slopes` says how β moves with each source of error."""
    integral, moments = rule.integrate(reduced.geometry, for_variance, variances=True)
    groups, basis = reduced.groups, basis_of(reduced.B, reduced.geometry.lam)
    loads, unseen = at.A @ basis.vectors.transpose(0, 2, 1), at.A @ basis.unseen
    mean = np.einsum("gaj,jg->ga", loads, moments.mean) - at.shift * at.A[:, 0]

    # Variances weight small W so heavily that what lies beyond the window can count, or diverge.
    df_b, df_e = at.effects.tail_index, at.errors.tail_index
    step = np.inf if integral.step is None else integral.step
    n_seen = groups.n if joint else (reduced.geometry.lam > UNSEEN_EIGENVALUE).sum(0)
    beyond = _beyond_window(moments.first_effect_term, df_b + n_seen, step)
    factor = moments.effect_factor + np.where(np.isinf(beyond), 0, beyond)
    cov = loads @ moments.cov.T @ loads.transpose(0, 2, 1)
    cov += factor[:, None, None] * (unseen @ unseen.transpose(0, 2, 1))
    error_factor = moments.error_factor + _beyond_window(moments.last_error_term, df_e + groups.n, step)

    slopes = loads @ _mean_slopes(reduced, at, rule) @ beta_slopes
    skew, root = (at.A[:, 0], at.A[:, 1:]) if at.skewed else (np.zeros(len(at.A)), at.A)
    prior = Continuous(-at.shift * skew, skew, root, at.effects)
    mean[n_seen == 0], cov[n_seen == 0], slopes[n_seen == 0] = prior.mean, prior.cov, 0
    cov[np.isinf(beyond)] = np.nan_to_num(cov[np.isinf(beyond)], posinf=0, neginf=0)
    unbounded = np.where(np.isinf(beyond)[:, None, None], unseen, 0)
    error_factor[df_e + groups.n <= 2] = np.inf
    return GroupMoments(
        mean, cov, unbounded, error_factor, slopes, partial(_predictive_laws, reduced, at, rule)
    )


def _beyond_window(edge: Floats, df: Floats, step: Floats | float) -> Floats:
    """The terms of E[1/W] past the node at the edge of an even grid. They shrink as W^(df/2 − 1)."""
    return np.where(df > 2, edge / np.expm1(step * (df / 2 - 1)), np.inf)


def _mean_slopes(reduced: Reduced, at: Point, rule: Rule) -> Floats:
    """∂E[w | y] / ∂β in the basis. β acts only through z and s, so q + 1 differences serve any p."""
    geometry, summaries = reduced.geometry, reduced.summaries

    def mean(z_and_s: Floats) -> Floats:
        return rule.integrate(replace(geometry, z=z_and_s[:-1], s=z_and_s[-1]), for_mean).moments

    z_and_s = np.vstack([geometry.z, geometry.s])
    sizes = np.vstack([geometry.lam**0.25 + 0.01 * np.abs(geometry.z), geometry.s])
    # Each group has steps of its own, and all groups take them at once.
    steps = POSTERIOR_MEAN_STEP * (1 + sizes)
    directions = steps * np.eye(len(z_and_s))[..., None]
    changes = derivatives(mean, z_and_s, 1.0, directions=directions, scheme=FORWARD) / steps[:, None]
    z_slopes = np.einsum("jlg,lcg->jcg", reduced.turn, summaries.between[:, :-1]) / at.sigma
    s_slopes = 2 * np.add.reduceat(summaries.rest[:-1] * reduced.within, summaries.starts, axis=1)
    return -np.einsum("jag,jcg->gac", changes, np.concatenate([z_slopes, [s_slopes / at.sigma**2]]))


def _predictive_laws(reduced: Reduced, at: Point, rule: Rule, negligible: float) -> PredictiveLaws:
    """The laws of new rows, with a component for each node and part of the kernel that matters."""
    owner, weight, places = rule.nodes_that_matter(reduced.geometry, negligible)
    nodes = AtNodes(reduced.geometry.take(owner), rule.kernel, places)
    components = rule.kernel.components(nodes.geometry.which, *nodes.scaled, nodes.value, negligible)
    weight, counts = weight[components.group] * components.probability, np.bincount(owner[components.group])
    v, w_b = (np.broadcast_to(x, nodes.delta.shape)[0] for x in (nodes.v, nodes.w_b))
    precisions = np.sqrt(w_b[components.group] * components.mean)
    (axes, unseen), firsts = basis_of(reduced.B, reduced.geometry.lam), np.cumsum(counts) - counts

    def mixture(group: Ints, Z: Floats, sd: Floats) -> Mixture:
        row, place = expand(counts[group])
        part, load = firsts[group][row] + place, Z @ at.A
        node, precision = components.group[part], precisions[part]
        p = np.einsum("jkr,rk->jr", reduced.B[..., group], load)[:, row]
        # l'l − Σ d p² as a sum of squares, which keeps its digits when the effects dwarf σ.
        along = np.einsum("rjk,rk->jr", axes[group], load)[:, row]
        across = (np.einsum("rjk,rk->rj", unseen[group], load) ** 2).sum(1)[row]
        spread = np.sqrt(across + v[node] * ((nodes.d[:, 0, node] * along**2).sum(0) + sd[row] ** 2))
        location = (p * nodes.a[:, 0, node]).sum(0) - at.shift * load[row, 0]
        symmetric = Mixture(row, weight[part], location, spread / precision, components.df[part])
        if nodes.xi is None:
            return symmetric
        link = load[row, 0] * nodes.over_zeta[0, node] - (nodes.h[:, 0, node] * p).sum(0)
        rho, cut = np.clip(link / spread, -1, 1), nodes.xi[0, node] * precision
        return replace(symmetric, rho=rho, cut=cut, mixing=components.skewed_mean[part])

    return mixture
