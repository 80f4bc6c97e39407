"""Events out of trials that share a chance, which is drawn from a beta law with shapes μφ and (1 − μ)φ."""

from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.laws.response.beta import beta_shapes
from mixedrobust.laws.response.binomial import Binomial, EventsLaw, log_ways
from mixedrobust.laws.response.law import ResponseChoice
from mixedrobust.laws.response.links import Chances
from mixedrobust.laws.response.rising import log_rising, log_rising_slope
from mixedrobust.laws.response.rows import RowTraits, Tilted, at_known_eta
from mixedrobust.laws.tolerances import FARTHEST_EXPONENT, INFINITE_LOG_DISPERSION


class BetaBinomialLaw(EventsLaw):
    dispersion = "precision"
    dispersion_range = (-12.0, INFINITE_LOG_DISPERSION)
    limit = Binomial
    variance_function = "μ(1 − μ) (precision + trials) / ((precision + 1) trials)"

    def log_density(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        return self._log_density(y, self.link.logs(eta), rows)

    def _log_density(self, y: Floats, logs: Chances, rows: RowTraits) -> Floats:
        value = log_ways(y, rows) - log_rising(np.exp(rows.log_dispersion), np.asarray(rows.trials))
        for count, log_chance, shape in zip(_counts(y, rows), logs, beta_shapes(logs, rows), strict=True):
            value = value + count * np.maximum(log_chance, -FARTHEST_EXPONENT) + log_rising(shape, count)
        return value

    def derivatives(self, y: Floats, eta: Floats, rows: RowTraits, slopes: bool) -> Tilted:
        logs, (events, others) = self.link.logs(eta), _counts(y, rows)
        by_eta = self.link.slopes_of_logs(eta, logs)
        of_events, of_others = map(log_rising_slope, beta_shapes(logs, rows), (events, others))
        return at_known_eta(
            self._log_density(y, logs, rows),
            (events + of_events) * by_eta.event + (others + of_others) * by_eta.other,
            of_events + of_others - log_rising_slope(np.exp(rows.log_dispersion), np.asarray(rows.trials)),
        )

    def draw(self, eta: Floats, rows: RowTraits, rng: np.random.Generator) -> Floats:
        chance = rng.beta(*beta_shapes(self.link.logs(eta), rows))
        return rng.binomial(np.int64(rows.trials), chance) / rows.trials

    def variance(self, eta: Floats, rows: RowTraits) -> Floats:
        inflation = 1 + (rows.trials - 1) / (np.exp(rows.log_dispersion) + 1)
        return np.exp(np.add(*self.link.logs(eta))) * inflation / rows.trials


def _counts(y: Floats, rows: RowTraits) -> tuple[Floats, Floats]:
    """The events and the others."""
    events = np.round(y * rows.trials)
    return events, rows.trials - events


@dataclass(frozen=True, repr=False)
class BetaBinomial(ResponseChoice):
    """Events out of trials, with more spread than the binomial law allows.

    Args:
        precision: The sum of the shapes of the beta law from which a row's chance is drawn. Infinity gives
            the binomial law. The default estimates it.

    Examples:
        >>> import mixedrobust as mr
        >>> formula = "cbind(incidence, size - incidence) ~ factor(period) + (1|herd)"
        >>> fit = mr.fit(formula, mr.datasets.load("cbpp"), family=mr.BetaBinomial())
        >>> round(fit.response.precision)
        11
    """

    name = "beta-binomial"
    _aliases = ("betabinomial",)
    _law = BetaBinomialLaw
    precision: float | None = None
