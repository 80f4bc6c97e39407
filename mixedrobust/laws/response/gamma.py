"""Positive responses with a gamma law, whose SD is a fixed share of their mean."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.laws.response.law import ResponseChoice, ResponseLaw
from mixedrobust.laws.response.links import LOG_LINK, bounded_exp
from mixedrobust.laws.response.rows import RowTraits, Tilted, at_known_eta
from mixedrobust.laws.response.support import POSITIVE

_LEAST, _GREATEST_LOG = np.finfo(float).tiny, 600.0  # of a response that can be stored


class GammaLaw(ResponseLaw):
    support = POSITIVE
    links = (LOG_LINK,)
    dispersion = "shape"
    dispersion_range = (-12.0, 21.0)
    log_concave = True
    variance_function = "μ² / shape"

    def log_density(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        log_ratio = np.log(y) - eta
        return np.exp(rows.log_dispersion) * (log_ratio - bounded_exp(log_ratio)) + _log_constant(y, rows)

    def derivatives(self, y: Floats, eta: Floats, rows: RowTraits, slopes: bool) -> Tilted:
        log_ratio, shape = np.log(y) - eta, np.exp(rows.log_dispersion)
        ratio = bounded_exp(log_ratio)
        kernel = shape * (log_ratio - ratio)
        return at_known_eta(
            kernel + _log_constant(y, rows),
            shape * (ratio - 1),
            kernel + shape * (rows.log_dispersion + 1 - special.digamma(shape)),
        )

    def draw(self, eta: Floats, rows: RowTraits, rng: np.random.Generator) -> Floats:
        shape = np.exp(rows.log_dispersion)
        return np.maximum(rng.gamma(shape, np.exp(np.minimum(eta, _GREATEST_LOG)) / shape), _LEAST)

    def variance(self, eta: Floats, rows: RowTraits) -> Floats:
        return np.exp(2 * eta - rows.log_dispersion)

    def cdf(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        shape = np.exp(rows.log_dispersion)
        return special.gammainc(shape, shape * bounded_exp(np.log(np.maximum(y, _LEAST)) - eta)) * (y > 0)

    def spread(self, log_dispersion: float) -> float:
        return float(np.exp(-log_dispersion / 2))


def _log_constant(y: Floats, rows: RowTraits) -> Floats:
    shape = np.exp(rows.log_dispersion)
    return shape * rows.log_dispersion - special.gammaln(shape) - np.log(y)


@dataclass(frozen=True, repr=False)
class Gamma(ResponseChoice):
    """Positive numbers whose SD, given the effects, is proportional to their mean.

    Args:
        shape: The squared mean over the variance. The default estimates it.

    Examples:
        >>> import mixedrobust as mr
        >>> data = mr.datasets.load("sleepstudy")
        >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", data, family=mr.Gamma())
        >>> round(fit.loglik)
        -866
    """

    name = "gamma"
    _law = GammaLaw
    shape: float | None = None
