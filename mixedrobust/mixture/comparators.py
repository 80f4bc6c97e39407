"""The two mixtures with which Fu et al. (2020) compare empirical likelihood.

The normal one gives each component its own mean and variance. The multinomial one (Cruz-Medina,
Hettmansperger and Thomas, 2004) sees only each subject's counts between cut points; its means are those
of the measurements, weighted by membership.

One EM algorithm fits both. Subject i is a row of statistics T_i = (1, size, Σ y, ...).
With r_ij its probability of component j,

    M step:  τ_j = mean_i(r_ij T_i)          E step:  r_ij ∝ exp(T_i' η(τ_j))

where T_i' η is the log of the component's weight times its density. Only η differs between families.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import ModelError
from mixedrobust.mixture import tolerances
from mixedrobust.mixture.components import weighted_cdfs
from mixedrobust.mixture.sample import Measurements, MixtureFit, Units

# Maps τ to η along the last axis. It must take complex numbers, which is how it is differentiated.
Natural = Callable[[Floats], Floats]

_START_SHARES = (0.1, 0.3, 0.5, 0.7, 0.9)
_MAX_CUTS = 200

# The places in T, τ and η of 1, the size and Σ y. From `_OWN` on come the family's own statistics.
_ONE, _SIZE, _TOTAL, _OWN = range(4)


class Maximum(NamedTuple):
    """τ and r, with the components in order of rising mean, and the log-likelihood."""

    tau: Floats
    posterior: Floats
    loglik: float


class _Subjects(NamedTuple):
    """The subjects as one family sees them."""

    rows: Floats  # T
    natural: Natural
    start_scores: Floats  # the starts split the subjects by each column
    units: Units

    @classmethod
    def of(cls, sample: Measurements, statistics: Floats, natural: Natural) -> "_Subjects":
        z, sizes = sample.standardized, sample.sizes
        rows = np.column_stack([np.ones(len(sizes)), sizes, sample.totals(z), statistics])
        # Components may differ in level or in spread.
        scores = np.column_stack([sample.totals(z), sample.totals(abs(z - np.median(z)))]) / sizes[:, None]
        return cls(rows, natural, scores, sample.units())

    def maximum(self) -> Maximum:
        return _maximize(self.rows, self.natural, self.start_scores)

    def refit(self, resampled: Ints) -> Floats:
        """θ for these subjects, in the data's units."""
        maximum = _maximize(self.rows[resampled], self.natural, self.start_scores[resampled])
        return self.units.to_data(_weight_and_means(maximum.tau))

    def fit_at(self, maximum: Maximum, cdf: Callable[[Floats], Floats]) -> MixtureFit:
        """The fit, with the fields that both families have."""
        stretch = self.units.stretch
        return MixtureFit(
            theta=self.units.to_data(_weight_and_means(maximum.tau)),
            cov=_sandwich_cov(self.rows, self.natural, maximum) * np.outer(stretch, stretch),
            posterior=maximum.posterior,
            cdf=cdf,
            refit=self.refit,
        )


def _maximize(rows: Floats, natural: Natural, scores: Floats) -> Maximum:
    """The best maximum from starts that split the subjects by each column of `scores`."""
    ranks = scores.argsort(axis=0, kind="stable").argsort(axis=0).T / len(rows)
    starts = np.concatenate([np.where(ranks < share, 0.99, 0.01) for share in _START_SHARES])
    best_loglik, best_contrast = -np.inf, None
    with np.errstate(all="ignore"):  # a start that collapses ends in NaN and is passed over
        contrast, loglik = _em_step(rows, natural, starts)
        for _ in range(tolerances.MOST_EM_CYCLES):
            contrast, loglik, change = _squarem_cycle(rows, natural, contrast)
            for i in np.flatnonzero((change < tolerances.MEMBERSHIP_CHANGE) & np.isfinite(loglik)):
                if loglik[i] > best_loglik:
                    best_loglik, best_contrast = float(loglik[i]), contrast[i]
            running = (change >= tolerances.MEMBERSHIP_CHANGE) & np.isfinite(loglik)
            contrast, loglik = contrast[running], loglik[running]
            if not running.any():
                break
    if best_contrast is None or (loglik > best_loglik + tolerances.LOGLIK_GAIN).any():
        raise ModelError(
            "EM found no maximum: a component shrinks to a single value, or the two cannot be told apart. "
            "Try another method."
        )
    posterior = special.expit(np.outer(rows @ best_contrast, [1, -1]))
    tau = posterior.T @ rows / len(rows)
    order = np.argsort(_means(tau))
    return Maximum(tau[order], posterior[:, order], best_loglik)


def _means(tau: Floats) -> Floats:
    return tau[..., _TOTAL] / tau[..., _SIZE]


def _weight_and_means(tau: Floats) -> Floats:
    """θ = (π, μ₁, μ₂)."""
    return np.r_[tau[0, _ONE], _means(tau)]


def _sandwich_cov(rows: Floats, natural: Natural, maximum: Maximum) -> Floats:
    """The covariance of θ from EM's fixed-point equation, valid also when the family is wrong."""
    (n, width), tau, r, step = rows.shape, maximum.tau, maximum.posterior, tolerances.COMPLEX_STEP
    points = tau + 1j * step * np.eye(2 * width).reshape(-1, 2, width)
    eta = natural(points).imag / step
    response = (rows.T * r.prod(axis=1)) @ rows @ (eta[:, 0] - eta[:, 1]).T / n  # of τ₁ to τ, through r
    deviations = (r[:, :, None] * rows[:, None] - tau).reshape(n, -1)
    influence = np.linalg.solve(np.eye(2 * width) - np.vstack([response, -response]), deviations.T) / n
    slopes = np.column_stack([_weight_and_means(point).imag / step for point in points])
    return (slopes @ influence) @ (slopes @ influence).T


def _em_step(rows: Floats, natural: Natural, r: Floats) -> tuple[Floats, Floats]:
    """For each start's r_i1, the contrast η₁ − η₂ after an M step, and its log-likelihood."""
    eta = natural(np.stack([r @ rows, (1 - r) @ rows], axis=1) / len(rows))
    return eta[:, 0] - eta[:, 1], np.logaddexp(eta[:, 0] @ rows.T, eta[:, 1] @ rows.T).sum(axis=1)


def _squarem_cycle(rows: Floats, natural: Natural, start: Floats) -> tuple[Floats, Floats, Floats]:
    """For each start: the new contrast, its log-likelihood, and the largest change in r.

    A cycle is two EM steps and a leap along them (SQUAREM; Varadhan and Roland, 2008), kept if it is better.
    """
    r0 = special.expit(start @ rows.T)
    first, _ = _em_step(rows, natural, r0)
    r1 = special.expit(first @ rows.T)
    second, loglik = _em_step(rows, natural, r1)
    r2 = special.expit(second @ rows.T)
    # The length is judged on r, since contrasts run off to infinity as a bin empties.
    length = np.linalg.norm(r1 - r0, axis=1) / np.linalg.norm(r2 - 2 * r1 + r0, axis=1)
    length = np.maximum(length, 1)[:, None]
    leap = start + 2 * length * (first - start) + length**2 * (second - 2 * first + start)
    third, leap_loglik = _em_step(rows, natural, special.expit(leap @ rows.T))
    better = leap_loglik >= loglik
    return np.where(better[:, None], third, second), np.fmax(loglik, leap_loglik), abs(r2 - r1).max(axis=1)


def fit_normal(sample: Measurements) -> MixtureFit:
    """The maximum-likelihood fit of two normal components."""
    center, scale = sample.y.mean(), sample.y.std()
    subjects = _Subjects.of(sample, sample.totals(sample.standardized**2), _normal_natural)
    maximum = subjects.maximum()
    mean, variance = _mean_and_variance(maximum.tau)
    sds = scale * np.sqrt(variance)
    cdf = partial(_normal_cdfs, center + scale * mean, sds)
    loglik = float(maximum.loglik - len(sample.y) * np.log(scale))
    return replace(subjects.fit_at(maximum, cdf), sds=sds, loglik=loglik)


def fit_multinomial(sample: Measurements, cuts: ArrayLike | None) -> MixtureFit:
    """The maximum-likelihood fit to the counts between `cuts`, by default the deciles."""
    edges = sample.deciles() if cuts is None else _checked_cuts(cuts)
    counts = sample.bin_counts(edges)
    counts = counts[:, counts.any(axis=0)]
    if counts.shape[1] < 2:
        raise ModelError(
            f"The cuts leave every measurement in one bin. Give cuts between {sample.y.min():g} and "
            f"{sample.y.max():g}, in the response's units."
        )
    subjects = _Subjects.of(sample, counts, _multinomial_natural)
    maximum = subjects.maximum()
    orderings = special.gammaln(sample.sizes + 1).sum() - special.gammaln(counts + 1).sum()
    cdf = weighted_cdfs(sample, maximum.posterior)
    return replace(subjects.fit_at(maximum, cdf), cuts=edges, loglik=float(maximum.loglik + orderings))


def _mean_and_variance(tau: Floats) -> tuple[Floats, Floats]:
    mean = _means(tau)
    return mean, tau[..., _OWN] / tau[..., _SIZE] - mean**2


def _normal_natural(tau: Floats) -> Floats:
    mean, variance = _mean_and_variance(tau)
    variance = np.where(variance.real > tolerances.SMALLEST_VARIANCE, variance, np.nan)
    per_row = -(np.log(2 * np.pi * variance) + mean**2 / variance) / 2
    return np.stack([np.log(tau[..., _ONE]), per_row, mean / variance, -0.5 / variance], axis=-1)


def _multinomial_natural(tau: Floats) -> Floats:
    eta = np.zeros_like(tau)
    eta[..., _ONE] = np.log(tau[..., _ONE])
    eta[..., _OWN:] = np.log(tau[..., _OWN:] / tau[..., _SIZE, None] + tolerances.EMPTY_BIN)
    return eta


def _normal_cdfs(means: Floats, sds: Floats, values: Floats) -> Floats:
    return special.ndtr((values[:, None] - means) / sds)


def _checked_cuts(cuts: ArrayLike) -> Floats:
    try:
        edges = np.asarray(cuts, dtype=float)
    except (TypeError, ValueError):
        edges = np.array([])
    if edges.ndim != 1 or not 1 <= len(edges) <= _MAX_CUTS or not np.isfinite(edges).all():
        raise ModelError(
            f"cuts must be a list of 1 to {_MAX_CUTS} finite numbers in the response's units, such as "
            "[1, 1.5, 2]. Leave it out to cut at the deciles."
        )
    return np.unique(edges)
