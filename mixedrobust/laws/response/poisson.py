"""Counts whose variance is their mean."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.laws.response.law import ResponseChoice, ResponseLaw
from mixedrobust.laws.response.links import LOG_LINK, bounded_exp
from mixedrobust.laws.response.rows import RowTraits, Tilted, at_known_eta
from mixedrobust.laws.response.support import COUNTS
from mixedrobust.laws.tolerances import FARTHEST_EXPONENT

_GREATEST_MEAN = 1e18  # that NumPy draws from; a heavy tail of the effects can go beyond it
_LARGE_COUNT = 1e5


class CountsLaw(ResponseLaw):
    """Any law of counts."""

    support = COUNTS
    links = (LOG_LINK,)
    takes_zeros = True

    def working_response(self, y: Floats, rows: RowTraits) -> Floats:
        return np.log(y + 0.5)


def poisson_draws(mean: Floats, rng: np.random.Generator) -> Floats:
    return np.where(mean < _GREATEST_MEAN, rng.poisson(np.minimum(mean, _GREATEST_MEAN)), mean)


def _log_chance_and_mean(y: Floats, eta: Floats) -> tuple[Floats, Floats]:
    mean = bounded_exp(eta)
    if np.max(y, initial=0) < _LARGE_COUNT:
        return y * eta - mean - special.gammaln(y + 1), mean
    # About its own log, a large count's terms do not cancel, so their rounding does not change with η.
    centre = np.maximum(y, 1)
    away = eta - np.log(centre)
    excess = centre * np.expm1(np.minimum(away, FARTHEST_EXPONENT - np.log(centre)))
    return y * away - excess + (y * np.log(centre) - centre - special.gammaln(y + 1)), mean


class PoissonLaw(CountsLaw):
    log_concave = True
    variance_function = "μ"

    def log_density(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        return _log_chance_and_mean(y, eta)[0]

    def derivatives(self, y: Floats, eta: Floats, rows: RowTraits, slopes: bool) -> Tilted:
        log_chance, mean = _log_chance_and_mean(y, eta)
        return at_known_eta(log_chance, y - mean)

    def draw(self, eta: Floats, rows: RowTraits, rng: np.random.Generator) -> Floats:
        return poisson_draws(bounded_exp(eta), rng)

    def variance(self, eta: Floats, rows: RowTraits) -> Floats:
        return np.exp(eta)

    def cdf(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        count = COUNTS.floor(y, rows)
        return np.where(count < 0, 0.0, special.gammaincc(np.maximum(count, 0) + 1, bounded_exp(eta)))


@dataclass(frozen=True, repr=False)
class Poisson(ResponseChoice):
    """Counts whose variance, given the effects, is their mean.

    Examples:
        >>> import mixedrobust as mr
        >>> fit = mr.fit("y ~ lbase + trt + (1|subject)", mr.datasets.load("epil"), family=mr.Poisson())
        >>> fit.family, fit.link
        ('normal/poisson', 'log')
    """

    name = "poisson"
    _law = PoissonLaw
