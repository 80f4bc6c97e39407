"""The empirical-likelihood estimator of Fu, Liu, Wang and Wang (2020).

A triple (x, y, z) of one subject's measurements gives seven products whose means are known:

    h = (x, y, z, xy, xz, yz, xyz),    E h = B m,    m_r = π μ₁ʳ + (1 − π) μ₂ʳ  for r = 1, 2, 3.

The estimate maximises Σ_k Σ_i log(n_k p_ki) over triples k and their n_k subjects i, subject to
Σ_i p_ki = 1 and Σ_i p_ki h_ki = B m. That is a concave problem in (p, m), and θ = (π, μ₁, μ₂) follows from
m in closed form, so there are no starting values and no local maxima. With t = (1, h) its dual is

    maximise  Σ_k (Σ_i log w_ki − n_k λ_k0),    w_ki = 1 + λ_k' t_ki,    subject to  Σ_k n_k C'λ_k = 0,

where C is B under a row of zeros. Then p_ki = 1 / (n_k w_ki), m is the constraint's multiplier, and the
maximum is −log R. Damped Newton steps from λ = 0 solve it, with one 8 × 8 system for each triple.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import combinations, islice
from numbers import Integral

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import DataError, DataWarning, ModelError, warn
from mixedrobust.mixture import tolerances
from mixedrobust.mixture.components import binned_posterior, moment_cdfs
from mixedrobust.mixture.sample import Measurements, MixtureFit, Units

_B = np.eye(3)[[0, 0, 0, 1, 1, 1, 2]]
_C = np.vstack([np.zeros(3), _B])

DEFAULT_TRIPLES = 56  # all those of eight occasions
MAX_TRIPLES = 5000
_FEWEST_SUBJECTS = 10  # a triple has seven equations
_AMPLE_SUBJECTS = 30


def fit_empirical(sample: Measurements, count: int | None, rng: np.random.Generator) -> MixtureFit:
    """The fit on `count` triples, drawn at random when that is not all of them."""
    table, triples = _choose_triples(sample, count, rng)
    t = _products(table, triples)
    if unused := int((~t[:, 0].any(axis=0)).sum()):
        warn(
            f"{unused} of {len(table)} groups do not count towards the estimates, "
            "since they lack the three measurements of any triple in use.",
            DataWarning,
        )
    m, statistic = _maximize(t)
    standard = _two_points(m)
    units = sample.units()
    theta = units.to_data(standard)
    weight = theta[0]
    slopes = np.diag(units.stretch) @ np.linalg.inv(_moment_slopes(standard))
    cdf = moment_cdfs(sample, weight)
    return MixtureFit(
        theta=theta,
        cov=slopes @ _moment_cov(t, m) @ slopes.T,
        posterior=binned_posterior(sample, weight, cdf),
        cdf=cdf,
        refit=partial(_refit, table, triples, units),
        statistic=statistic,
        triples=triples,
    )


def _refit(table: Floats, triples: Ints, units: Units, subjects: Ints) -> Floats:
    """θ for the resampled subjects, in the data's units."""
    m, _ = _maximize(_products(table[subjects], triples))
    return units.to_data(_two_points(m))


def _products(table: Floats, triples: Ints) -> Floats:
    """t, as triples × 8 × subjects. It is zero for a subject who lacks one of the three."""
    x, y, z = table.T[triples.T]
    t = np.stack([np.ones_like(x), x, y, z, x * y, x * z, y * z, x * y * z], axis=1)
    np.copyto(t, 0.0, where=np.isnan(t[:, -1:]))
    return t


def _maximize(t: Floats) -> tuple[Floats, float]:
    """The moments m and −2 log R."""
    n = t[:, 0].sum(axis=1)
    w, dual = np.ones_like(t[:, 0]), 0.0
    for _ in range(tolerances.MOST_NEWTON_STEPS):
        try:
            m, step, decrement = _newton_step(t / w[:, None], n)
        except np.linalg.LinAlgError:
            break
        if abs(decrement) < tolerances.SQUARED_DECREMENT:
            return m, 2 * dual
        change, cost = (step[:, None] @ t)[:, 0], n @ step[:, 0]
        ratio = change / w
        size = min(1.0, 0.9 / max(-ratio.min(), 0.9))  # keeps w positive
        while (gain := np.log1p(size * ratio).sum() - size * cost) < 0.1 * size * decrement:
            if size <= tolerances.SHORTEST_STEP:
                break
            size /= 2
        w, dual = w + size * change, dual + gain
        if not w.max() < tolerances.LARGEST_DENOMINATOR:  # no weights satisfy the equations
            break
    raise ModelError(
        "The empirical likelihood has no solution: no weighting of the groups gives every occasion the same "
        "moments. There may be too few groups, or occasions that differ systematically or repeat one "
        "another. Try fewer triples, or method='normal' or 'multinomial'."
    )


def _newton_step(u: Floats, n: Floats) -> tuple[Floats, Floats, float]:
    """From u = t / w: the multiplier m, the step in λ, and the squared Newton decrement."""
    gradient = u.sum(axis=2)
    gradient[:, 0] -= n
    constraint = n[:, None, None] * _C
    solved = np.linalg.solve(u @ u.swapaxes(1, 2), np.concatenate([constraint, gradient[..., None]], axis=2))
    schur = (constraint.swapaxes(1, 2) @ solved).sum(axis=0)
    m = np.linalg.solve(schur[:, :3], schur[:, 3])
    step = solved[..., 3] - solved[..., :3] @ m
    return m, step, float(np.sum(step * (gradient - constraint @ m)))


def _moment_cov(t: Floats, m: Floats) -> Floats:
    """The covariance of m: Theorem 2.2's sandwich, with every pair of triples allowed to be dependent."""
    g = t[:, 1:] - (_B @ m)[:, None] * t[:, :1]
    total = (g @ g.swapaxes(1, 2)).sum(axis=0)
    n = t[:, 0].sum()
    # One S for all triples, as the model implies: each triple's own is noisy, and its intervals too short.
    weights = np.linalg.solve(total / n, _B).T
    influence = np.linalg.solve(n * weights @ _B, weights @ g.sum(axis=0))
    return influence @ influence.T


def _two_points(m: Floats) -> Floats:
    """θ of the one two-point law whose first three moments are m."""
    mean, second, third = m
    variance = second - mean**2
    if variance <= 0:
        raise ModelError(
            "The data show no sign of two components: the estimated variance between groups is not positive."
        )
    asymmetry = (third - 3 * mean * variance - mean**3) / variance  # (μ₁ − m₁) + (μ₂ − m₁)
    gap = np.sqrt(asymmetry**2 + 4 * variance)
    return np.array([(1 + asymmetry / gap) / 2, mean + (asymmetry - gap) / 2, mean + (asymmetry + gap) / 2])


def _moment_slopes(theta: Floats) -> Floats:
    """∂m/∂θ."""
    (pi, low, high), r = theta, np.arange(1, 4)
    return np.column_stack([low**r - high**r, pi * r * low ** (r - 1), (1 - pi) * r * high ** (r - 1)])


def _choose_triples(sample: Measurements, count: int | None, rng: np.random.Generator) -> tuple[Floats, Ints]:
    """Standardised responses as subjects × occasions, with NaN for gaps, and `count` triples of columns.

    Triples that few subjects completed are passed over: their equations often have no solution.
    """
    _check_count(count, int(sample.occasion.max()) + 1)
    attendance = np.bincount(sample.occasion)
    fullest = np.sort(np.argsort(-attendance, kind="stable")[:3])
    n_complete = int((sample.totals(np.isin(sample.occasion, fullest)) == 3).sum())
    if n_complete < _FEWEST_SUBJECTS:
        raise DataError(
            f"Empirical likelihood needs at least {_FEWEST_SUBJECTS} groups with three measurements on the "
            f"same occasions, and there are {n_complete}. With so few, try method='normal'."
        )
    needed = max(min(_AMPLE_SUBJECTS, n_complete / 2), n_complete / 20, _FEWEST_SUBJECTS)

    kept = attendance >= needed
    column, rows = np.cumsum(kept) - 1, kept[sample.occasion]
    table = np.full((len(sample.sizes), kept.sum()), np.nan)
    table[sample.subject[rows], column[sample.occasion[rows]]] = sample.standardized[rows]
    seen = ~np.isnan(table)

    # With gaps, start from the fullest triple, so that the shortest series are used too.
    first = [] if seen.all() else [tuple(column[fullest])]
    others = (
        triple
        for triple in _shuffled_triples(table.shape[1], rng)
        if triple not in first and seen[:, triple].all(axis=1).sum() >= needed
    )
    return table, np.array(sorted([*first, *islice(others, (count or DEFAULT_TRIPLES) - len(first))]))


def _check_count(count: int | None, occasions: int) -> None:
    limit = min(math.comb(occasions, 3), MAX_TRIPLES)
    if count is not None and not (isinstance(count, Integral) and 1 <= count <= limit):
        raise ModelError(
            f"With {occasions} occasions, triples must be a whole number from 1 to {limit}; got {count!r}."
        )


def _shuffled_triples(occasions: int, rng: np.random.Generator) -> Iterator[tuple[int, ...]]:
    """Distinct triples in random order; when there are very many, only `MAX_TRIPLES` of them."""
    if math.comb(occasions, 3) <= 2 * MAX_TRIPLES:
        every = list(combinations(range(occasions), 3))
        yield from (every[i] for i in rng.permutation(len(every)))
        return
    drawn: set[tuple[int, ...]] = set()
    while len(drawn) < MAX_TRIPLES:
        triple = tuple(sorted(rng.choice(occasions, 3, replace=False)))
        if triple not in drawn:
            drawn.add(triple)
            yield triple
