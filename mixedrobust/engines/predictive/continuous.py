"""Forecasts under normal, t and skew effects, in the symbols of `continuous.nodes`.

A new row adds l'w + e to its mean, with l = A'z / σ and an error of scale τ / √W_e. Given v, and with
p = Bl, that sum and the latent |T| are bivariate t on ν + n degrees of freedom, cut off at |T| = 0:

    location = p'a      scale² = (l'l − Σ d p² + τ²v) / (w_b u₀)      u₀ = (ν + n) / (ν + w_b δ)
    cut = ξ √(w_b u₀)   rho·scale = (l₁/ζ − h'p) / √(w_b u₀)

With normal errors and skew-normal effects this is (15) of Lin and Lee (2008).
"""

from dataclasses import replace
from functools import partial

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.engines.continuous import ContinuousLikelihood
from mixedrobust.engines.continuous.effects import UNSEEN, basis_of, for_mean, for_variance, for_window
from mixedrobust.engines.continuous.likelihood import Point, Reduced
from mixedrobust.engines.continuous.nodes import Nodes, Tails
from mixedrobust.engines.continuous.quadrature import DEPTH, integrate
from mixedrobust.engines.groups import Groups
from mixedrobust.engines.predictive.mixture import Mixture
from mixedrobust.engines.predictive.outlook import Forecaster, Laws, Outlook, slopes_along
from mixedrobust.engines.predictive.runs import expand
from mixedrobust.families.distributions import Continuous
from mixedrobust.families.mixing import half_t_mean, inverse

_STEP = 1e-5


def forecaster(likelihood: ContinuousLikelihood, theta: Floats, root: Floats) -> Forecaster:
    """`root` is a root of Var[θ]."""
    at, beta_slopes = likelihood.point(theta), root[likelihood.beta]
    if likelihood.family.skewed and not likelihood.family.centered:
        # The population mean is what counts, so that a forecast does not depend on the centring.
        def mean_effect(moved: Floats) -> Floats:
            return half_t_mean(likelihood.epsilons(moved)[0])[0] * likelihood.matrix(moved)[:, 0]

        beta_slopes = beta_slopes + likelihood.workspace.z_on_x @ slopes_along(mean_effect, theta, root)
    return Forecaster(beta_slopes, partial(_outlook, likelihood, at, beta_slopes))


def _outlook(likelihood: ContinuousLikelihood, at: Point, beta_slopes: Floats, groups: Groups) -> Outlook:
    reduced, tails = likelihood.reduce(groups, at), likelihood.tails_at(groups, at.eps)
    found, basis = (
        integrate(reduced.geometry, tails, for_variance, 2 * DEPTH),
        basis_of(reduced.B, reduced.geometry.lam),
    )
    loads, unseen = at.A @ basis.vectors.transpose(0, 2, 1), at.A @ basis.unseen
    mean = np.einsum("gaj,jg->ga", loads, found["mean"]) - at.shift * at.A[:, 0]

    # Variances weight small W so heavily that what lies beyond the window can count, or diverge.
    df_b, df_e = map(inverse, at.eps)
    seen = groups.n if tails.single else (reduced.geometry.lam > UNSEEN).sum(0)
    beyond = _beyond(found["first"], df_b + seen, found["step"])
    factor = found["effect_factor"] + np.where(np.isinf(beyond), 0, beyond)
    cov = loads @ found["cov"].T @ loads.transpose(0, 2, 1)
    cov += factor[:, None, None] * (unseen @ unseen.transpose(0, 2, 1))
    error_factor = found["error_factor"] + _beyond(found["last"], df_e + groups.n, found["step"])

    slopes = loads @ _mean_slopes(reduced, at, tails) @ beta_slopes
    skew = at.A[:, 0] * likelihood.family.skewed
    prior = Continuous(-at.shift * skew, skew, at.A[:, int(likelihood.family.skewed) :], df_b)
    mean[seen == 0], cov[seen == 0], slopes[seen == 0] = prior.mean, prior.cov, 0
    cov[np.isinf(beyond)] = np.nan_to_num(cov[np.isinf(beyond)], posinf=0, neginf=0)
    unbounded = unseen * np.isinf(beyond)[:, None, None]
    error_factor[df_e + groups.n <= 2] = np.inf
    return Outlook(mean, cov, unbounded, error_factor, slopes, partial(_laws, reduced, at, tails))


def _beyond(edge: Floats, df: Floats, step: Floats) -> Floats:
    """The terms of E[1/W] past the node at an edge. They shrink as W^(df/2 − 1)."""
    return np.where(df > 2, edge / np.expm1(step * (df / 2 - 1)), np.inf)


def _mean_slopes(reduced: Reduced, at: Point, tails: Tails) -> Floats:
    """∂E[w | y] / ∂β in the basis. β acts only through z and s, so q + 1 differences serve any p."""
    geometry, summaries = reduced.geometry, reduced.summaries

    def mean(both: Floats) -> Floats:
        return integrate(replace(geometry, z=both[:-1], s=both[-1]), tails, for_mean)["mean"]

    both = np.vstack([geometry.z, geometry.s])
    sizes = np.vstack([geometry.lam**0.25 + 0.01 * np.abs(geometry.z), geometry.s])
    steps, centre = _STEP * (1 + sizes), mean(both)
    changes = [(mean(both + steps * unit[:, None]) - centre) / (unit @ steps) for unit in np.eye(len(both))]
    z_slopes = np.einsum("jlg,lcg->jcg", reduced.turn, summaries.between[:, :-1]) / at.sigma
    s_slopes = 2 * np.add.reduceat(summaries.rest[:-1] * reduced.within, summaries.starts, axis=1)
    return -np.einsum("jag,jcg->gac", changes, np.concatenate([z_slopes, [s_slopes / at.sigma**2]]))


def _nodes(reduced: Reduced, tails: Tails, negligible: float) -> tuple[Ints, Floats, Floats | None]:
    """The nodes that matter, in one list sorted by group: their groups, probabilities and log v."""
    geometry = reduced.geometry
    if tails.single:
        return np.arange(len(geometry.n)), np.ones(len(geometry.n)), None
    window = integrate(geometry, tails, for_window, -np.log(negligible))
    owner, place = expand(window["count"].astype(np.intp))
    log_v = window["low"][owner] + place * window["step"][owner]
    log_density = Nodes(geometry.take(owner), tails, log_v[None]).log_density[0]
    weight = np.exp(log_density - window["loglik"][owner]) * window["step"][owner]
    kept = ~(weight < negligible)
    return owner[kept], weight[kept], log_v[None, kept]


def _laws(reduced: Reduced, at: Point, tails: Tails, negligible: float) -> Laws:
    owner, weight, log_v = _nodes(reduced, tails, negligible)
    nodes, counts = Nodes(reduced.geometry.take(owner), tails, log_v), np.bincount(owner)
    eps, n, v = tails.kernel.eps, nodes.geometry.n, np.broadcast_to(nodes.v, nodes.delta.shape)[0]
    precision = np.sqrt(nodes.w_b * (1 + eps * n) / (1 + eps * nodes.delta * nodes.w_b))[0]
    # A group without rows has the prior, whose df may be too low for the kernel.
    mixing = np.where(n > 0, (nodes.kernel.weight * nodes.w_b)[0] / precision**2, 1)
    (axes, unseen), firsts = basis_of(reduced.B, reduced.geometry.lam), np.cumsum(counts) - counts

    def mixture(group: Ints, Z: Floats, sd: Floats) -> Mixture:
        row, place = expand(counts[group])
        node, load = firsts[group][row] + place, Z @ at.A
        p = np.einsum("jkr,rk->jr", reduced.B[..., group], load)[:, row]
        # l'l − Σ d p² as a sum of squares, which keeps its digits when the effects dwarf σ.
        along = np.einsum("rjk,rk->jr", axes[group], load)[:, row]
        across = (np.einsum("rjk,rk->rj", unseen[group], load) ** 2).sum(1)[row]
        spread = np.sqrt(across + v[node] * ((nodes.d[:, 0, node] * along**2).sum(0) + sd[row] ** 2))
        location = (p * nodes.a[:, 0, node]).sum(0) - at.shift * load[row, 0]
        plain = Mixture(row, weight[node], location, spread / precision[node], inverse(eps) + n[node])
        if nodes.xi is None:
            return plain
        link = load[row, 0] * nodes.over_zeta[0, node] - (nodes.h[:, 0, node] * p).sum(0)
        rho, cut = np.clip(link / spread, -1, 1), nodes.xi[0, node] * precision[node]
        return replace(plain, rho=rho, cut=cut, mixing=mixing[node])

    return mixture
