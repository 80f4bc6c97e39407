"""Ordered categories, with P(Y ≤ j) = F(θⱼ − η). y is the category's rank, from 1.

The parameters are the first threshold and the gaps to the later ones, which keeps them in order.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.laws.parameters import IDENTITY, LOG, Parameter
from mixedrobust.laws.response.law import ResponseChoice, ResponseLaw
from mixedrobust.laws.response.links import CHANCE_LINKS, ChanceLink, Chances
from mixedrobust.laws.response.rows import OpenSides, RowTraits, Tilted, at_known_eta
from mixedrobust.laws.response.support import RANKS
from mixedrobust.laws.terms import Term

_GAPS = (1e-9, 1e3)  # a category that no row has closes its gap


@dataclass(frozen=True)
class OrdinalLaw(ResponseLaw):
    link: ChanceLink = CHANCE_LINKS[0]
    categories: tuple[str, ...] = ()

    support = RANKS
    links = CHANCE_LINKS
    log_concave = True

    def with_categories(self, categories: Sequence[object]) -> Self:
        return replace(self, categories=tuple(map(str, categories)))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return _parameters(len(self.categories))

    @property
    def fixed(self) -> dict[str, float]:
        return {}

    @property
    def first_values(self) -> tuple[float, ...]:
        return tuple(self._values_for(np.ones(len(self.categories))).values())

    def started(self, y: Floats) -> Self:
        counts = np.bincount(y.astype(np.intp), minlength=len(self.categories) + 1)[1:]
        return self.with_values(self._values_for(counts + 0.5))

    def _values_for(self, counts: Floats) -> dict[str, float]:
        """Those that give the categories these frequencies where η is zero."""
        thresholds = self.link.predictor(np.cumsum(counts)[:-1] / max(counts.sum(), 1))
        return {
            p.name: float(x) for p, x in zip(self.parameters, np.diff(thresholds, prepend=0), strict=True)
        }

    def shifted(self, change: float) -> Self:
        return self.with_values({**self.values, "first": self.values["first"] + change})

    @cached_property
    def _cuts(self) -> Floats:
        return np.cumsum([self.values[parameter.name] for parameter in self.parameters])

    @property
    def thresholds(self) -> dict[str, float]:
        return {f"{a}|{b}": float(x) for (a, b), x in zip(pairwise(self.categories), self._cuts, strict=True)}

    def terms(self) -> Iterator[tuple[Term, bool]]:
        for name, value in self.thresholds.items():
            yield Term(f"threshold({name})", value, "real", "response"), False

    def _between(self, y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """The log probability of each category, and its lower and upper thresholds less η."""
        rank, last = np.asarray(y, np.intp), len(self.categories)
        low, high = (self._cuts.take(rank - step, mode="clip") - eta for step in (2, 1))
        below, above = self.link.logs(low), self.link.logs(high)
        below = Chances(np.where(rank > 1, below.event, -np.inf), below.other * (rank > 1))
        above = Chances(above.event * (rank < last), np.where(rank < last, above.other, -np.inf))
        # Of the two differences, that between the smaller tails keeps its digits.
        on_the_left = above.event < below.other
        outer = np.where(on_the_left, above.event, below.other)
        inner = np.where(on_the_left, below.event, above.other)
        return outer + np.log(np.maximum(-np.expm1(inner - outer), np.finfo(float).tiny)), low, high

    def log_density(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        return self._between(y, eta)[0]

    def derivatives(self, y: Floats, eta: Floats, rows: RowTraits, slopes: bool) -> Tilted:
        value, low, high = self._between(y, eta)
        by_low = -np.exp(np.where(y > 1, self.link.log_slope(low) - value, -np.inf))
        by_high = np.exp(np.where(y < len(self.categories), self.link.log_slope(high) - value, -np.inf))
        by_both = by_low + by_high
        if not slopes:
            return at_known_eta(value, -by_both)
        by_parameters = np.empty((len(self._cuts), *value.shape))
        by_parameters[0] = by_both
        for number, gap in enumerate(np.diff(self._cuts), 1):  # a gap moves all the later thresholds
            by_parameters[number] = gap * (y > number + 1) * by_both + gap * (y == number + 1) * by_high
        return at_known_eta(value, -by_both)._replace(by_parameters=by_parameters)

    def probabilities(self, eta: Floats) -> Floats:
        """With the categories along a last axis."""
        return np.exp(self._between(np.arange(len(self.categories)) + 1, eta[..., None])[0])

    def draw(self, eta: Floats, rows: RowTraits, rng: np.random.Generator) -> Floats:
        return 1.0 + np.searchsorted(self._cuts, eta + self.link.predictor(rng.random(len(eta))))

    def mean(self, eta: Floats, rows: RowTraits) -> Floats:
        return len(self.categories) - np.sum([self.link.mean(cut - eta) for cut in self._cuts], axis=0)

    def variance(self, eta: Floats, rows: RowTraits) -> Floats:
        deviations = np.arange(len(self.categories)) + 1 - self.mean(eta, rows)[..., None]
        return (self.probabilities(eta) * deviations**2).sum(-1)

    def cdf(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        rank = np.clip(RANKS.floor(y, rows), 0, len(self.categories)).astype(np.intp)
        return self.link.mean(np.r_[-np.inf, self._cuts, np.inf][rank] - eta)

    def open_sides(self, y: Floats) -> OpenSides:
        count = len(self.categories)
        return OpenSides(y == 1, y == count, y.astype(np.intp) - 1, count)

    def working_response(self, y: Floats, rows: RowTraits) -> Floats:
        ends = np.r_[self._cuts[0] - 2, self._cuts, self._cuts[-1] + 2]
        return ((ends[:-1] + ends[1:]) / 2)[y.astype(np.intp) - 1]


@cache
def _parameters(n_categories: int) -> tuple[Parameter, ...]:
    first = Parameter("first", "real", IDENTITY, (-np.inf, np.inf))
    gaps = (Parameter(f"gap{number}", "positive", LOG, _GAPS) for number in range(1, n_categories - 1))
    return (first, *gaps) if n_categories else ()


@dataclass(frozen=True, repr=False)
class Ordinal(ResponseChoice):
    """Ordered categories, which a latent response falls into by its thresholds.

    Examples:
        >>> import mixedrobust as mr
        >>> fit = mr.fit("rating ~ temp + contact + (1|judge)", mr.datasets.load("wine"), family=mr.Ordinal())
        >>> fit.thresholds.round(1).to_dict()
        {'1|2': -1.6, '2|3': 1.5, '3|4': 4.2, '4|5': 6.1}
    """

    name = "ordinal"
    _aliases = ("cumulative",)
    _law = OrdinalLaw
