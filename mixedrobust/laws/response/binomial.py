"""Events out of trials that are independent, each with the chance μ. A binary row is one trial."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.laws.response.binary_rows import BINARY_ROWS
from mixedrobust.laws.response.law import ResponseChoice, ResponseLaw
from mixedrobust.laws.response.links import CHANCE_LINKS, ChanceLink
from mixedrobust.laws.response.rows import RowLaw, RowTraits, Tilted, at_known_eta
from mixedrobust.laws.response.support import SHARES


@dataclass(frozen=True)
class EventsLaw(ResponseLaw):
    """Any law of events out of trials. y is their share."""

    link: ChanceLink = CHANCE_LINKS[0]

    support = SHARES
    links = CHANCE_LINKS
    takes_zeros = True

    def working_response(self, y: Floats, rows: RowTraits) -> Floats:
        return self.link.predictor((y * rows.trials + 0.5) / (rows.trials + 1))


def log_ways(y: Floats, rows: RowTraits) -> Floats | float:
    """The log of the binomial coefficient."""
    if (n := rows.weights) is None:
        return 0.0
    return special.gammaln(n + 1) - special.gammaln(n * y + 1) - special.gammaln(n - n * y + 1)


class BinomialLaw(EventsLaw):
    log_concave = True
    variance_function = "μ(1 − μ) / trials"

    def log_density(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        log_chance = self.link.log_chance(y * rows.trials, rows.trials, eta)
        return log_chance if rows.weights is None else log_chance + log_ways(y, rows)

    def derivatives(self, y: Floats, eta: Floats, rows: RowTraits, slopes: bool) -> Tilted:
        log_chance, slope = self.link.log_chance_and_slope(y * rows.trials, rows.trials, eta)
        return at_known_eta(log_chance if rows.weights is None else log_chance + log_ways(y, rows), slope)

    def row_law(self, lower: Floats, upper: Floats, rows: RowTraits, slopes: bool) -> RowLaw:
        if rows.weights is None and self.link.name in BINARY_ROWS:
            return BINARY_ROWS[self.link.name](self, lower, rows, slopes)
        return super().row_law(lower, upper, rows, slopes)

    def draw(self, eta: Floats, rows: RowTraits, rng: np.random.Generator) -> Floats:
        return rng.binomial(np.int64(rows.trials), self.link.mean(eta)) / rows.trials

    def variance(self, eta: Floats, rows: RowTraits) -> Floats:
        return np.exp(np.add(*self.link.logs(eta))) / rows.trials

    def cdf(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        events, n = SHARES.floor(y, rows), rows.trials
        within = np.clip(events, 0, n - 1)
        chance = special.betainc(n - within, within + 1, np.exp(self.link.logs(eta).other))
        return np.where(events < 0, 0.0, np.where(events >= n, 1.0, chance))


@dataclass(frozen=True, repr=False)
class Binomial(ResponseChoice):
    """Binary responses, or events out of independent trials.

    Examples:
        >>> import mixedrobust as mr
        >>> fit = mr.fit("outcome ~ month + (1|ID)", mr.datasets.load("toenail"), family=mr.Binomial())
        >>> fit.family, fit.link
        ('normal/binomial', 'logit')
    """

    name = "binomial"
    _aliases = ("bernoulli", "binary", "logistic")
    _law = BinomialLaw
