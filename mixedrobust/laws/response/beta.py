"""Proportions with a beta law, whose shapes are μφ and (1 − μ)φ."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.laws.response.law import ResponseChoice, ResponseLaw
from mixedrobust.laws.response.links import CHANCE_LINKS, ChanceLink, Chances
from mixedrobust.laws.response.rows import RowTraits, Tilted, at_known_eta
from mixedrobust.laws.response.support import PROPORTIONS
from mixedrobust.laws.tolerances import FARTHEST_EXPONENT


def beta_shapes(logs: Chances, rows: RowTraits) -> tuple[Floats, Floats]:
    first, second = (np.exp(rows.log_dispersion + np.maximum(each, -FARTHEST_EXPONENT)) for each in logs)
    return first, second


@dataclass(frozen=True)
class BetaLaw(ResponseLaw):
    link: ChanceLink = CHANCE_LINKS[0]

    support = PROPORTIONS
    links = CHANCE_LINKS
    dispersion = "precision"
    dispersion_range = (-12.0, 21.0)
    variance_function = "μ(1 − μ) / (precision + 1)"

    def log_density(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        return _log_density(y, *beta_shapes(self.link.logs(eta), rows), rows)

    def derivatives(self, y: Floats, eta: Floats, rows: RowTraits, slopes: bool) -> Tilted:
        logs, precision = self.link.logs(eta), np.exp(rows.log_dispersion)
        (a, b), by_eta = beta_shapes(logs, rows), self.link.slopes_of_logs(eta, logs)
        by_log_a, by_log_b = a * (np.log(y) - special.digamma(a)), b * (np.log1p(-y) - special.digamma(b))
        return at_known_eta(
            _log_density(y, a, b, rows),
            by_log_a * by_eta.event + by_log_b * by_eta.other,
            by_log_a + by_log_b + precision * special.digamma(precision),
        )

    def draw(self, eta: Floats, rows: RowTraits, rng: np.random.Generator) -> Floats:
        drawn = rng.beta(*beta_shapes(self.link.logs(eta), rows))
        return np.clip(drawn, np.finfo(float).tiny, np.nextafter(1, 0))  # it may round to an end

    def variance(self, eta: Floats, rows: RowTraits) -> Floats:
        return np.exp(np.add(*self.link.logs(eta))) / (np.exp(rows.log_dispersion) + 1)

    def cdf(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        return special.betainc(*beta_shapes(self.link.logs(eta), rows), np.clip(y, 0, 1))

    def spread(self, log_dispersion: float) -> float:
        return min(1.0, 2 * float(np.exp(-log_dispersion / 2)))


def _log_density(y: Floats, a: Floats, b: Floats, rows: RowTraits) -> Floats:
    normaliser = special.gammaln(np.exp(rows.log_dispersion)) - special.gammaln(a) - special.gammaln(b)
    return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) + normaliser


@dataclass(frozen=True, repr=False)
class Beta(ResponseChoice):
    """Proportions that lie strictly between 0 and 1, and are not counts out of trials.

    Args:
        precision: The sum of the law's two shapes. The default estimates it.

    Examples:
        >>> import mixedrobust as mr
        >>> data = mr.datasets.load("sleepstudy")
        >>> fit = mr.fit("I(Reaction / 1000) ~ Days + (1|Subject)", data, family=mr.Beta())
        >>> round(fit.response.precision)
        235
    """

    name = "beta"
    _aliases = ("betafamily",)
    _law = BetaLaw
    precision: float | None = None
