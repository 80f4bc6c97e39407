"""The integral over log v: a trapezoid rule whose nodes are placed group by group.

An outlying group can be explained by its effects or by its errors, so the integrand may have two modes.
A fixed-point iteration run from both extremes brackets them. The window adds the tails of a log-Gamma
ratio on each side, and the step follows from that law's characteristic function. A group whose
integrand has not died away at an edge is done again with a wider window.
"""

from collections.abc import Callable

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.engines.continuous.nodes import Geometry, Nodes, Tails

Moments = dict[str, Floats]
Summary = Callable[[Nodes], Moments]

DEPTH = 18.0  # parts of the integrand below exp(−DEPTH) of its peak are negligible
_MARGIN = 2.0
_MODE_STEPS = 4
_MOST_WIDENINGS, _MOST_NODES, _FARTHEST = 6, 4000, 200.0
_CELLS_AT_ONCE = 120_000
_IDLE_CELLS = 5000  # cheaper than the fixed cost of one more batch


def integrate(geometry: Geometry, tails: Tails, summary: Summary, depth: float = DEPTH) -> Moments:
    """Each group's `summary` of its nodes, and its "loglik" apart from log det Σ."""
    if tails.single:
        nodes = Nodes(geometry, tails, None)
        return summary(nodes) | {"loglik": nodes.log_density[0]}
    # Near the normal limit the score in ε is a small difference, which magnifies the rule's error.
    depth -= min(np.log(tails.total), 0)
    low, high, step = _window(geometry, tails, depth)
    found: Moments = {}
    pending = np.arange(len(low))
    for _ in range(_MOST_WIDENINGS):
        needed = np.fmin(np.ceil((high - low)[pending] / step[pending]) + 1, _MOST_NODES).astype(int)
        unfinished = []
        for batch, count in _batches(needed):
            groups = pending[batch]
            part = geometry if len(groups) == len(low) and len(needed) == len(low) else geometry.take(groups)
            moments, edges = _trapezoid(part, tails, summary, low[groups], high[groups], count)
            _store(found, moments, groups, len(low))
            alive = edges > np.exp(-depth)
            if alive.any():
                width = high[groups] - low[groups]
                low[groups] = np.maximum(low[groups] - alive[0] * width, -_FARTHEST)
                high[groups] = np.minimum(high[groups] + alive[1] * width, _FARTHEST)
                unfinished.append(groups[alive.any(0)])
        if not unfinished:
            return found
        pending = np.sort(np.concatenate(unfinished))
    found["loglik"][pending] = np.nan
    return found


def _store(found: Moments, moments: Moments, groups: Ints, total: int) -> None:
    for name, values in moments.items():
        if len(groups) == total:
            found[name] = values
        else:
            found.setdefault(name, np.empty((*values.shape[:-1], total)))[..., groups] = values


def _batches(needed: Ints) -> list[tuple[Ints, int]]:
    """Groups that need like numbers of nodes, few enough at once to bound the memory."""
    if len(needed) * needed.max() <= min(_CELLS_AT_ONCE, 1.5 * needed.sum() + _IDLE_CELLS):
        return [(np.arange(len(needed)), int(needed.max()))]
    order = np.argsort(needed.astype(np.int16), kind="stable")
    ranked, batches, first = needed[order], [], 0
    while first < len(order):
        cells = np.arange(1, len(order) - first + 1) * ranked[first:]
        waste = cells - np.cumsum(ranked[first:])
        fitting = min(int(np.searchsorted(cells, _CELLS_AT_ONCE)), int(np.searchsorted(waste, _IDLE_CELLS)))
        last = first + max(1, fitting)
        batches.append((np.sort(order[first:last]), int(ranked[last - 1])))
        first = last
    return batches


def _trapezoid(
    geometry: Geometry, tails: Tails, summary: Summary, low: Floats, high: Floats, count: int
) -> tuple[Moments, Floats]:
    step = (high - low) / (count - 1)
    nodes = Nodes(geometry, tails, low + np.arange(count)[:, None] * step)
    peak = nodes.log_density.max(0)
    height = np.exp(nodes.log_density - peak)
    total = height.sum(0)
    nodes.weight = height / total
    return summary(nodes) | {"loglik": peak + np.log(total * step)}, height[[0, -1]]


def _window(geometry: Geometry, tails: Tails, depth: float) -> tuple[Floats, Floats, Floats]:
    """The ends of each group's window in log v, and the longest step that is accurate."""
    eps_b, eps_e, n, q = tails.eps_b, tails.eps_e, geometry.n, len(geometry.lam)
    v, explained = _outer_modes(geometry, tails, depth)
    rank = np.minimum(n, q)
    # The inverse shapes of Gamma laws for W_b and W_e: the flattest for the tails, the sharpest for the step.
    flat_b = 2 * eps_b / (1 + eps_b * (explained * explained).sum(0))
    flat_e = 2 * eps_e / (1 + eps_e * np.maximum(n - (explained * (2 - explained)).sum(0), 0))
    reach = depth + _MARGIN
    linear = 0.5 * reach * np.stack([flat_b[0], flat_e[1]])
    tail = linear + np.sqrt(linear * linear + 2 * reach * (flat_b + flat_e))
    sharp_b, sharp_e = 2 * eps_b / (1 + eps_b * rank), 2 * eps_e / (1 + eps_e * n)
    variance = sharp_b + sharp_e
    frequency = np.sqrt(2 * depth / variance + (0.7 * depth * np.maximum(sharp_b, sharp_e) / variance) ** 2)
    modes = np.clip(np.log(v), -_FARTHEST / 2, _FARTHEST / 2)
    return modes.min(0) - tail[0], modes.max(0) + tail[1], 2 * np.pi / frequency


def _outer_modes(geometry: Geometry, tails: Tails, depth: float) -> tuple[Floats, Floats]:
    """The least and greatest v that reproduce themselves, and the share λ/(λ + v) that effects explain."""
    eps_b, eps_e = tails.eps_b, tails.eps_e
    lam, z, g = geometry.lam[:, None], geometry.z[:, None], geometry.g
    misfit, count, squares = 1 + eps_e * geometry.s, 1 + eps_e * geometry.n, (geometry.z**2).sum(0)
    lowest = np.exp(-np.minimum(eps_b * (2 * depth + squares), 60))
    v = np.stack([misfit * lowest, (misfit + eps_e * squares) * (1 + eps_b * len(lam))]) / count
    for _ in range(_MODE_STEPS):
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
