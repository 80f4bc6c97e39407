"""Counts with variance μ + μ²/k: a Poisson law whose mean is drawn from a gamma law with shape k."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.laws.response.law import ResponseChoice
from mixedrobust.laws.response.links import bounded_exp
from mixedrobust.laws.response.poisson import CountsLaw, Poisson, poisson_draws
from mixedrobust.laws.response.rising import log_rising, log_rising_slope
from mixedrobust.laws.response.rows import RowTraits, Tilted, at_known_eta
from mixedrobust.laws.response.support import COUNTS
from mixedrobust.laws.tolerances import FARTHEST_EXPONENT, INFINITE_LOG_DISPERSION


class NegativeBinomialLaw(CountsLaw):
    dispersion = "size"
    dispersion_range = (-12.0, INFINITE_LOG_DISPERSION)
    limit = Poisson
    log_concave = True
    variance_function = "μ + μ² / size"

    def log_density(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        eta, size = np.minimum(eta, FARTHEST_EXPONENT), np.exp(rows.log_dispersion)
        return y * eta - (y + size) * np.log1p(np.exp(eta) / size) + _log_constant(y, size)

    def derivatives(self, y: Floats, eta: Floats, rows: RowTraits, slopes: bool) -> Tilted:
        eta, size = np.minimum(eta, FARTHEST_EXPONENT), np.exp(rows.log_dispersion)
        excess = np.exp(eta) / size  # of the variance over the mean, as a share of the mean
        log_inflation, expected = np.log1p(excess), (y + size) * (excess / (1 + excess))
        return at_known_eta(
            y * eta - (y + size) * log_inflation + _log_constant(y, size),
            y - expected,
            expected - size * log_inflation + log_rising_slope(size, y),
        )

    def draw(self, eta: Floats, rows: RowTraits, rng: np.random.Generator) -> Floats:
        size = np.exp(rows.log_dispersion)
        return poisson_draws(rng.gamma(size, bounded_exp(eta) / size), rng)

    def variance(self, eta: Floats, rows: RowTraits) -> Floats:
        return np.exp(eta) * (1 + np.exp(eta - rows.log_dispersion))

    def cdf(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        count, size = COUNTS.floor(y, rows), np.exp(rows.log_dispersion)
        log_odds, above = eta - rows.log_dispersion, np.maximum(count, 0) + 1
        # Each form keeps its digits where its own argument is the small one.
        chance = np.where(
            log_odds < 0,
            1 - special.betainc(above, size, special.expit(log_odds)),
            special.betainc(size, above, special.expit(-log_odds)),
        )
        return np.where(count < 0, 0.0, chance)


def _log_constant(y: Floats, size: Floats) -> Floats:
    return log_rising(size, y) - special.gammaln(y + 1)


@dataclass(frozen=True, repr=False)
class NegativeBinomial(ResponseChoice):
    """Counts with more spread than the Poisson law allows.

    Args:
        size: The k in the variance μ + μ²/k. Infinity gives the Poisson law. The default estimates it.

    Examples:
        >>> import mixedrobust as mr
        >>> data = mr.datasets.load("epil")
        >>> fit = mr.fit("y ~ lbase + trt + (1|subject)", data, family=mr.NegativeBinomial())
        >>> round(fit.response.size)
        7
    """

    name = "negative-binomial"
    _aliases = ("nbinom2", "nbinom", "negbin", "negbinomial", "nb")
    _law = NegativeBinomialLaw
    size: float | None = None
