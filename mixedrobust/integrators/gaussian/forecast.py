"""Forecasts of a normal model with several grouping factors, from Henderson's equations."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import Sample, stack

if TYPE_CHECKING:
    from mixedrobust.integrators.gaussian.likelihood import Gaussian


class HendersonForecast:
    """Forecasts of `new`, without its offset. `past` is the fitted sample, and perhaps further rows."""

    def __init__(self, likelihood: Gaussian, theta: Floats, past: list[Sample], new: Sample) -> None:
        parameters = likelihood.decode(theta)
        self._new, self._likelihood, self._theta = new, likelihood, theta
        self._error_variance = np.exp(2 * new.log_error_scale(parameters.dispersion))
        self._slopes = np.zeros((len(new.y), 0))
        if len(past) > 1:
            self._likelihood = type(likelihood)(Problem(stack(past)), likelihood.family)
            self._theta = self._likelihood.encode(parameters)
            self._slopes = self._slopes_of_unused_information(_beta_cov(likelihood, theta))

    def summary(self, tail: float) -> Floats:
        """Rows × (mean, standard error, and the limits that leave `tail` on each side)."""
        mean = self._mean(self._theta)
        error = np.sqrt(self._henderson(full=False) + self._error_variance + (self._slopes**2).sum(1))
        half = -special.ndtri(tail) * error
        return np.column_stack([mean, error, mean - half, mean + half])

    def cov(self) -> Floats:
        """Of the forecasts' errors."""
        return self._henderson(full=True) + np.diag(self._error_variance) + self._slopes @ self._slopes.T

    def _henderson(self, *, full: bool) -> Floats:
        return self._likelihood.prediction_cov(self._theta, self._new.X, list(self._new.groupings), full=full)

    def _mean(self, theta: Floats) -> Floats:
        mean = self._new.X @ self._likelihood.coordinates.beta_to_data(theta[self._likelihood.beta])
        for grouping, posterior in zip(self._new.groupings, self._likelihood.posterior(theta), strict=True):
            seen = grouping.codes < len(posterior.mean)
            mean[seen] += np.einsum("ij,ij->i", grouping.Z[seen], posterior.mean[grouping.codes[seen]])
        return mean

    def _slopes_of_unused_information(self, fitted_cov: Floats) -> Floats:
        """A root of what Henderson's covariance lacks, as it supposes that all rows estimated β."""
        likelihood, theta = self._likelihood, self._theta
        values, vectors = np.linalg.eigh(fitted_cov - _beta_cov(likelihood, theta))
        beta, centre = likelihood.coordinates.beta_to_data(theta[likelihood.beta]), self._mean(theta)
        slopes = np.empty((len(centre), len(values)))
        for j, step in enumerate((vectors * np.sqrt(np.maximum(values, 0))).T):
            moved = theta.copy()
            moved[likelihood.beta] = likelihood.coordinates.beta_from_data(beta + step)
            slopes[:, j] = self._mean(moved) - centre
        return slopes


def _beta_cov(likelihood: Gaussian, theta: Floats) -> Floats:
    return likelihood.coordinates.beta_cov_to_data(likelihood.solve(theta)[2].beta_cov)
