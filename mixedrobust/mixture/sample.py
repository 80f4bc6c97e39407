"""What the mixture estimators take and give: arrays only."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats, Ints


class Units(NamedTuple):
    """The map that takes θ = (π, μ₁, μ₂) from standardised units to the data's."""

    shift: Floats
    stretch: Floats

    def to_data(self, theta: Floats) -> Floats:
        return self.shift + self.stretch * theta


@dataclass(frozen=True, eq=False)
class Measurements:
    """Responses `y`, with codes from zero for whose each is and for which of theirs it is."""

    y: Floats
    subject: Ints
    occasion: Ints

    @classmethod
    def from_table(cls, table: Floats) -> "Measurements":
        """The measurements in a table of subjects by occasions, with NaN for gaps."""
        subject, occasion = np.nonzero(~np.isnan(table))
        return cls(table[subject, occasion], subject, occasion)

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.subject)

    @cached_property
    def standardized(self) -> Floats:
        return (self.y - self.y.mean()) / self.y.std()

    def units(self) -> Units:
        center, scale = self.y.mean(), self.y.std()
        return Units(np.array([0, center, center]), np.array([1, scale, scale]))

    def totals(self, values: Floats) -> Floats:
        """The sum of `values` over each subject's rows."""
        return np.bincount(self.subject, weights=values)

    def bin_counts(self, cuts: Floats) -> Floats:
        """Counts of subjects by bins. A value equal to a cut falls in the bin below it."""
        n, bins = len(self.sizes), len(cuts) + 1
        cells = self.subject * bins + np.searchsorted(cuts, self.y)
        return np.bincount(cells, minlength=n * bins).reshape(n, bins).astype(float)

    def deciles(self) -> Floats:
        return np.unique(np.quantile(self.y, np.arange(1, 10) / 10))


@dataclass(frozen=True, eq=False)
class MixtureFit:
    """One estimator's answer. Components are in order of rising mean."""

    theta: Floats  # (π, μ₁, μ₂), in the data's units
    cov: Floats
    posterior: Floats  # subjects × 2
    cdf: Callable[[Floats], Floats]  # values → values × 2
    refit: Callable[[Ints], Floats]  # resampled subjects → θ
    statistic: float | None = None
    loglik: float | None = None
    triples: Ints | None = None
    cuts: Floats | None = None
    sds: Floats | None = None

    @property
    def weights(self) -> Floats:
        return np.array([self.theta[0], 1 - self.theta[0]])

    @property
    def means(self) -> Floats:
        return self.theta[1:]


def rank_within(subject: Ints, key: Floats) -> Ints:
    """Each row's place, from zero, among its subject's rows in order of `key`; ties keep row order."""
    order = np.lexsort((key, subject))
    sizes = np.bincount(subject)
    ranks = np.empty(len(subject), dtype=int)
    ranks[order] = np.arange(len(subject)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return ranks
