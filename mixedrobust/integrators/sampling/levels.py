"""Importance sampling of each level's effects b = μ + Su, for levels that are independent.

Most points lie about a normal guess at the level's posterior, and the rest about the prior, in case the guess
missed a peak. Both parts have t tails on 2 df, and each point is weighted by the density of the whole mixture
(Owen and Zhou, 2000). The points are a randomly shifted lattice: the estimate is unbiased, and far more
precise than one from independent draws.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats, Ints, in_batches
from mixedrobust.integrators.factor_law import FactorLaw
from mixedrobust.problem.sample import sort_rows

CELLS_AT_ONCE = 200_000
_SHARE_ON_PRIOR = 0.25
_WIDTH = 0.9  # of the t law, in standard deviations of the guess
_MOST_GENERATORS = 60


class Run(NamedTuple):
    """Consecutive levels, with their rows level by level."""

    levels: slice
    rows: Ints
    starts: Ints
    owner: Ints  # each row's level within the run


def runs(codes: Ints, cells_per_row: int) -> Iterator[Run]:
    """All the levels, few enough at a time to bound the memory. Each must have a row."""
    order, starts = sort_rows(codes)
    ends = np.append(starts, len(order))
    for levels in in_batches(np.diff(ends) * cells_per_row, CELLS_AT_ONCE):
        rows = order[ends[levels.start] : ends[levels.stop]]
        yield Run(levels, rows, starts[levels] - ends[levels.start], codes[rows] - levels.start)


def propose(mean: Floats, root: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Points u, levels × cases × count × q, and the log of the volume that each stands for.

    The guesses have means levels × cases × q, and covariances root·root' with `root` levels × q × q.
    """
    wide, root, mean = max(1, int(_SHARE_ON_PRIOR * count)), _WIDTH * root, mean[:, :, None]

    def standard(size: int) -> Floats:
        p = np.clip((_lattice(size, root.shape[1]) + rng.random(mean.shape)) % 1, 1e-12, 1 - 1e-12)
        return (2 * p - 1) / np.sqrt(2 * p * (1 - p))

    def log_density(x: Floats) -> Floats:
        return -1.5 * np.log(2 + x * x).sum(-1)

    turn = root.swapaxes(1, 2)[:, None]
    u = np.concatenate([mean + standard(count - wide) @ turn, standard(wide)], axis=2)
    near = log_density((u - mean) @ np.linalg.inv(turn)) - np.linalg.slogdet(root)[1][:, None, None]
    return u, -np.logaddexp(np.log(count - wide) + near, np.log(wide) + log_density(u))


@cache
def _lattice(size: int, q: int) -> Floats:
    """The best of some of Korobov's lattices in the unit cube, by the usual criterion P₂."""

    def points(generator: int) -> Floats:
        return np.outer(np.arange(size), [pow(generator, j, size) for j in range(q)]) % size / size

    def error(x: Floats) -> float:
        return float((1 + 6 * (x * x - x + 1 / 6)).prod(1).mean())

    generators = np.unique(np.linspace(1, max(size // 2, 1), _MOST_GENERATORS).astype(int))
    return min((points(int(g)) for g in generators if np.gcd(g, size) == 1), key=error)


def skew_argument(law: FactorLaw, u: Floats) -> Floats | None:
    """λ'u, for a skew law."""
    return u @ law.turn[0, :-1] / max(abs(law.turn[0, -1]), 1e-7) if law.block.skewed else None


def log_prior(law: FactorLaw, u: Floats) -> Floats:
    """The log density of each u along the last axis."""
    kernel = law.mixing.kernel(np.full(1, float(u.shape[-1])), skewed=law.block.skewed)
    with np.errstate(all="ignore"):  # in unused moments, beyond a cut-off law's edge
        return kernel(np.zeros(1, np.intp), (u * u).sum(-1), skew_argument(law, u)).log_density


def log_mean(log_weights: Floats) -> tuple[float, float]:
    """The sum of the logs of independent integrals, and its standard error, from integrals × estimates."""
    peak = log_weights.max(1)
    weights = np.exp(log_weights - peak[:, None])
    mean = weights.mean(1)
    variance = (weights.var(1, ddof=1) / mean**2).sum() / weights.shape[1]
    # The log of an unbiased estimate is low by half its variance, which many integrals would add up.
    return float((peak + np.log(mean)).sum() + variance / 2), float(np.sqrt(variance))
