"""The chance of a larger Mahalanobis distance, under each kind of law.

A group's whitened responses can be turned so that its effects reach q axes, where the scale matrix has
eigenvalues 1 + λ_j. With the effects' part u_j of each, the distance is

    D = Σ_j (u_j + N_j/√W_e)² / (1 + λ_j) + χ²_(n−q) / W_e

For a continuous law u_j is normal with variance λ_j/W_b: skewness drops out, since D is an even function.
"""

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.inference.quadratic_forms import QuadraticForms

_TOLERANCE = 1e-5
_LONGEST_STEP = 0.7


def shared_mixing_tail(distance: Floats, n: Floats, eps: float) -> Floats:
    """With W_b = W_e, D is n·F(n, 1/ε), or χ²_n at ε = 0."""
    return special.fdtrc(n, 1 / eps, distance / n) if eps else special.chdtrc(n, distance)


def masses_tail(distance: Floats, n: Floats, lam: Floats, u: Floats, weights: Floats, eps: float) -> Floats:
    """`u` is masses × q × groups."""
    a, rest = _present(lam, n) / (1 + lam), np.maximum(n - len(lam), 0)
    return weights @ np.array([QuadraticForms(a, m, rest, distance, eps).upper_tail() for m in u])


def separate_mixing_tail(distance: Floats, n: Floats, lam: Floats, eps_b: float, eps_e: float) -> Floats:
    """A trapezoid rule in x = log(W_b/W_e), walked outwards from the mode while its nodes matter.

    Given x, W_e is 1/c times a mixing variable with ν_b + ν_e df, where c = 1 + (eˣ − 1) ν_b/(ν_b + ν_e).
    """
    share = eps_e / (eps_b + eps_e)
    eps, present, rest = eps_b * share, _present(lam, n), np.maximum(n - len(lam), 0)
    # The step resolves both the density of x and the rise of the tail along it.
    precision = 0.5 / (eps_b + eps_e) + 0.5 / (1 / (len(lam) + share * n) + eps)
    step = np.minimum(1.1 / np.sqrt(precision), _LONGEST_STEP)
    total, mass = np.zeros(len(n)), np.zeros(len(n))
    for node, direction in ((0, 1), (-1, -1)):
        live = np.arange(len(n))
        while len(live):
            x, spread = node * step[live], lam[:, live]
            a = present[:, live] * (1 + spread * np.exp(-x)) / (1 + spread)
            limit = distance[live] / (1 - share + share * np.exp(x))
            weight = np.exp(_log_ratio_density(x, eps_b, eps_e))
            total[live] += weight * QuadraticForms(a, np.zeros_like(a), rest[live], limit, eps).upper_tail()
            mass[live] += weight
            live, node = live[weight > _TOLERANCE * total[live]], node + direction
    return total / mass


def _log_ratio_density(x: Floats, eps_b: float, eps_e: float) -> Floats:
    """Of x = log(W_b/W_e), relative to its mode at zero."""
    if eps_e > eps_b:
        return _log_ratio_density(-x, eps_e, eps_b)
    share = eps_e / (eps_b + eps_e)
    growth = np.log1p(share * np.expm1(x)) / share if share else np.expm1(x)
    return (x - growth) / (2 * eps_b)


def _present(lam: Floats, n: Floats) -> Floats:
    """Zero for the axes that a group with fewer than q rows lacks, and one for the others."""
    return 1.0 * (np.argsort(np.argsort(-lam, axis=0), axis=0) < n)
