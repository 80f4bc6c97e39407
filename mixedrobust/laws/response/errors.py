"""Additive errors: y = η + scale × e, where the scale is σ over the root of the row's weight.

Such a response may be shifted, scaled and censored. A law of this kind describes only the standard error e.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixedrobust.arrays import Bools, Floats
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.laws.response.links import IDENTITY_LINK
from mixedrobust.laws.response.rows import RowLaw, RowTraits
from mixedrobust.laws.response.support import REAL
from mixedrobust.laws.tolerances import CENSORED_DRAWS


@dataclass(frozen=True)
class Errors(ResponseLaw):
    support = REAL
    links = (IDENTITY_LINK,)
    dispersion = "sigma"
    dispersion_range = (-27.0, np.inf)
    additive = True

    @abstractmethod
    def draw_standard(self, count: int, rng: np.random.Generator) -> Floats:
        """Independent values of e."""

    @property
    @abstractmethod
    def standard_variance(self) -> float:
        """Var[e], which may be infinite."""

    @abstractmethod
    def scaled_rows(self, lower: Floats, upper: Floats, scale: Floats, slopes: bool) -> RowLaw:
        """The likelihoods of responses with these bounds, each with an error of its own."""

    @abstractmethod
    def as_normals(self) -> tuple[Floats, Floats, Floats]:
        """The law of e as a finite mixture of normal laws: their probabilities, means and variances."""

    def has_mean(self, informed: Floats) -> Bools:
        """Whether E[e] exists for rows whose latent weight has so many other rows to tell of it."""
        return np.ones(len(informed), bool)

    def scale(self, eta: Floats | float, rows: RowTraits) -> Floats:
        sigma = np.exp(rows.log_dispersion)
        return sigma if rows.weights is None else sigma / np.sqrt(rows.weights)

    def variance(self, eta: Floats | float, rows: RowTraits) -> Floats:
        return self.standard_variance * self.scale(eta, rows) ** 2

    def spread(self, log_dispersion: float) -> float:
        return float(np.exp(log_dispersion))

    def log_density(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        return self._log_likelihood(y, y, eta, rows)

    def cdf(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        return np.exp(self._log_likelihood(np.array(-np.inf), y, eta, rows))

    def survival(self, y: Floats, eta: Floats, rows: RowTraits) -> Floats:
        return np.exp(self._log_likelihood(y, np.array(np.inf), eta, rows))

    def _log_likelihood(self, lower: Floats, upper: Floats, eta: Floats, rows: RowTraits) -> Floats:
        arrays = np.broadcast_arrays(lower, upper, self.scale(eta, rows), eta)
        lower, upper, scale, eta = (array.ravel() for array in arrays)
        values = self.scaled_rows(lower, upper, scale, False).log_density(np.arange(len(eta)), eta)
        return values.reshape(arrays[0].shape)

    def row_law(self, lower: Floats, upper: Floats, rows: RowTraits, slopes: bool) -> RowLaw:
        return self.scaled_rows(lower, upper, self.scale(0.0, rows), slopes)

    def draw(self, eta: Floats, rows: RowTraits, rng: np.random.Generator) -> Floats:
        return eta + self.scale(eta, rows) * self.draw_standard(len(eta), rng)

    def draw_between(
        self,
        lower: Floats,
        upper: Floats,
        eta: Floats,
        rows: RowTraits,
        weights: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """A response within each row's bounds. `weights` are the rows' expected latent weights."""
        return within_bounds(
            lower, upper, eta, self.scale(eta, rows), self.draw_standard(CENSORED_DRAWS, rng), rng
        )

    @property
    def options(self) -> dict[str, Any]:
        return {"errors": self.choice}


def within_bounds(
    lower: Floats, upper: Floats, eta: Floats, scale: Floats, pool: Floats, rng: np.random.Generator
) -> Floats:
    """For each row, η plus a scaled error from those in the pool that keep it within its bounds."""
    pool = np.sort(pool)
    first, last = (np.searchsorted(pool, (end - eta) / scale) for end in (lower, upper))
    errors = pool[np.minimum(rng.uniform(first, last).astype(np.intp), len(pool) - 1)]
    return np.clip(eta + scale * errors, lower, upper)


def errors_of(law: ResponseLaw) -> Errors:
    """The law, for code that only additive errors reach, such as that of censoring or correlation."""
    assert isinstance(law, Errors)
    return law
