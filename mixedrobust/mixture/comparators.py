"""The two mixtures with which Fu et al. (2020) compare empirical likelihood.

The normal one gives each component its own mean and variance. The multinomial one (Cruz-Medina,
Hettmansperger and Thomas, 2004) sees only each subject's counts between cut points; its means are those
of the measurements, weighted by membership.
"""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import ModelError
from mixedrobust.mixture import em
from mixedrobust.mixture.components import weighted_cdfs
from mixedrobust.mixture.sample import Measurements, MixtureFit

_SMALLEST_VARIANCE = 1e-12  # of standardised responses; the likelihood is unbounded at zero
_EMPTY_BIN = 1e-14
_MAX_CUTS = 200


def fit_normal(sample: Measurements) -> MixtureFit:
    """Maximum likelihood for two normal components."""
    center, scale = sample.y.mean(), sample.y.std()
    fields, (tau, _, loglik) = _fit(sample, sample.totals(sample.standardized**2), _normal_natural)
    mean, variance = _mean_and_variance(tau)
    sds = scale * np.sqrt(variance)
    cdf = partial(_normal_cdfs, center + scale * mean, sds)
    return MixtureFit(**fields, cdf=cdf, sds=sds, loglik=float(loglik - len(sample.y) * np.log(scale)))


def fit_multinomial(sample: Measurements, cuts: ArrayLike | None) -> MixtureFit:
    """Maximum likelihood for the counts between `cuts`, by default the deciles."""
    edges = sample.deciles() if cuts is None else _checked_cuts(cuts)
    counts = sample.bin_counts(edges)
    counts = counts[:, counts.any(axis=0)]
    if counts.shape[1] < 2:
        raise ModelError(
            f"The cuts leave every measurement in one bin. Give cuts between {sample.y.min():g} and "
            f"{sample.y.max():g}, in the response's units."
        )
    fields, (_, posterior, loglik) = _fit(sample, counts, _multinomial_natural)
    orderings = special.gammaln(sample.sizes + 1).sum() - special.gammaln(counts + 1).sum()
    cdf = weighted_cdfs(sample, posterior)
    return MixtureFit(**fields, cdf=cdf, cuts=edges, loglik=float(loglik + orderings))


def _fit(sample: Measurements, statistics: Floats, natural: em.Natural) -> tuple[dict, em.Maximum]:
    """The fields of the fit that both families share, and the maximum behind them."""
    z, sizes = sample.standardized, sample.sizes
    rows = np.column_stack([np.ones(len(sizes)), sizes, sample.totals(z), statistics])
    # Components may differ in level or in spread, so the starts split the subjects by each.
    scores = np.column_stack([sample.totals(z), sample.totals(abs(z - np.median(z)))]) / sizes[:, None]
    maximum = em.maximize(rows, natural, scores)
    shift, stretch = sample.units()
    fields = {
        "theta": shift + stretch * em.weight_and_means(maximum.tau),
        "cov": em.sandwich_cov(rows, natural, maximum) * np.outer(stretch, stretch),
        "posterior": maximum.posterior,
        "refit": partial(_refit, rows, natural, scores, shift, stretch),
    }
    return fields, maximum


def _refit(
    rows: Floats, natural: em.Natural, scores: Floats, shift: Floats, stretch: Floats, subjects: Ints
) -> Floats:
    return shift + stretch * em.weight_and_means(em.maximize(rows[subjects], natural, scores[subjects]).tau)


def _mean_and_variance(tau: Floats) -> tuple[Floats, Floats]:
    mean = tau[..., 2] / tau[..., 1]
    return mean, tau[..., 3] / tau[..., 1] - mean**2


def _normal_natural(tau: Floats) -> Floats:
    mean, variance = _mean_and_variance(tau)
    variance = np.where(variance.real > _SMALLEST_VARIANCE, variance, np.nan)
    each = -(np.log(2 * np.pi * variance) + mean**2 / variance) / 2
    return np.stack([np.log(tau[..., 0]), each, mean / variance, -0.5 / variance], axis=-1)


def _multinomial_natural(tau: Floats) -> Floats:
    eta = np.zeros_like(tau)
    eta[..., 0] = np.log(tau[..., 0])
    eta[..., 3:] = np.log(tau[..., 3:] / tau[..., 1:2] + _EMPTY_BIN)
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
