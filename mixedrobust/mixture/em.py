"""EM for two components from one exponential family.

Subject i is a row of statistics T_i = (1, size, Σ y, ...). With r_ij its probability of component j,

    M step:  τ_j = mean_i(r_ij T_i)          E step:  r_ij ∝ exp(T_i' η(τ_j))

where T_i' η is the log of the component's weight times its density. Only η differs between families.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError

# Maps τ to η along the last axis. It must take complex numbers, which is how it is differentiated.
Natural = Callable[[Floats], Floats]

_START_SHARES = (0.1, 0.3, 0.5, 0.7, 0.9)
_MAX_CYCLES = 2000
_TOLERANCE = 1e-8  # on the change in any r_ij


class Maximum(NamedTuple):
    """τ and r, with the components in order of rising mean, and the log-likelihood."""

    tau: Floats
    posterior: Floats
    loglik: float


def maximize(rows: Floats, natural: Natural, scores: Floats) -> Maximum:
    """The best maximum from starts that split the subjects by each column of `scores`."""
    ranks = scores.argsort(axis=0, kind="stable").argsort(axis=0).T / len(rows)
    starts = np.concatenate([np.where(ranks < share, 0.99, 0.01) for share in _START_SHARES])
    best: tuple[float, Floats] | None = None
    with np.errstate(all="ignore"):  # a start that collapses ends in NaN and is passed over
        contrast, loglik = _update(rows, natural, starts)
        for _ in range(_MAX_CYCLES):
            contrast, loglik, change = _cycle(rows, natural, contrast)
            for i in np.flatnonzero((change < _TOLERANCE) & np.isfinite(loglik)):
                if best is None or loglik[i] > best[0]:
                    best = float(loglik[i]), contrast[i]
            running = (change >= _TOLERANCE) & np.isfinite(loglik)
            contrast, loglik = contrast[running], loglik[running]
            if not running.any():
                break
    if best is None or (loglik > best[0] + 1e-6).any():
        raise ModelError(
            "EM found no maximum: a component shrinks to a single value, or the two cannot be told apart. "
            "Try another method."
        )
    posterior = special.expit(np.outer(rows @ best[1], [1, -1]))
    tau = posterior.T @ rows / len(rows)
    order = np.argsort(tau[:, 2] / tau[:, 1])
    return Maximum(tau[order], posterior[:, order], best[0])


def weight_and_means(tau: Floats) -> Floats:
    """θ = (π, μ₁, μ₂)."""
    return np.r_[tau[0, 0], tau[:, 2] / tau[:, 1]]


def sandwich_cov(rows: Floats, natural: Natural, maximum: Maximum) -> Floats:
    """The covariance of θ from EM's fixed-point equation, valid also when the family is wrong."""
    (n, width), (tau, r, _) = rows.shape, maximum
    points = tau + 1e-30j * np.eye(2 * width).reshape(-1, 2, width)
    eta = natural(points).imag / 1e-30
    response = (rows.T * r.prod(axis=1)) @ rows @ (eta[:, 0] - eta[:, 1]).T / n  # of τ₁ to τ, through r
    deviations = (r[:, :, None] * rows[:, None] - tau).reshape(n, -1)
    influence = np.linalg.solve(np.eye(2 * width) - np.vstack([response, -response]), deviations.T) / n
    slopes = np.column_stack([weight_and_means(point).imag / 1e-30 for point in points])
    return (slopes @ influence) @ (slopes @ influence).T


def _update(rows: Floats, natural: Natural, r: Floats) -> tuple[Floats, Floats]:
    """An M step for each start, from r_i1: the contrast η₁ − η₂ and the log-likelihood."""
    eta = natural(np.stack([r @ rows, (1 - r) @ rows], axis=1) / len(rows))
    return eta[:, 0] - eta[:, 1], np.logaddexp(eta[:, 0] @ rows.T, eta[:, 1] @ rows.T).sum(axis=1)


def _cycle(rows: Floats, natural: Natural, start: Floats) -> tuple[Floats, Floats, Floats]:
    """Two EM steps and a leap along them (SQUAREM; Varadhan and Roland, 2008), kept if it is better."""
    r0 = special.expit(start @ rows.T)
    first, _ = _update(rows, natural, r0)
    r1 = special.expit(first @ rows.T)
    second, loglik = _update(rows, natural, r1)
    r2 = special.expit(second @ rows.T)
    # The length is judged on r, since contrasts run off to infinity as a bin empties.
    length = np.linalg.norm(r1 - r0, axis=1) / np.linalg.norm(r2 - 2 * r1 + r0, axis=1)
    length = np.maximum(length, 1)[:, None]
    leap = start + 2 * length * (first - start) + length**2 * (second - 2 * first + start)
    third, leap_loglik = _update(rows, natural, special.expit(leap @ rows.T))
    better = leap_loglik >= loglik
    return np.where(better[:, None], third, second), np.fmax(loglik, leap_loglik), abs(r2 - r1).max(axis=1)
