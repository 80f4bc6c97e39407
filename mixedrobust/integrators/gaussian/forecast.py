"""Forecasts of a normal model with several grouping factors, from Henderson's equations."""

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.differences import FORWARD, derivatives
from mixedrobust.integrators.gaussian.profiled import ProfiledLikelihood
from mixedrobust.integrators.predictive.serial import SerialErrors
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import Sample, stack


class HendersonForecast:
    """Forecasts of `new`, without its offset. `past` is the fitted sample, and perhaps further rows."""

    def __init__(
        self, likelihood: ProfiledLikelihood, theta: Floats, past: list[Sample], new: Sample
    ) -> None:
        parameters = likelihood.decode(theta)
        self._new, self._likelihood, self._theta = new, likelihood, theta
        correlation = likelihood.problem.correlation
        self._past = past[0] if len(past) == 1 else stack(past)
        self._serial = SerialErrors(self._past, new, correlation, parameters)
        self._carried = None if correlation is None else self._serial.carried(np.arange(len(new.y)))
        self._slopes = np.zeros((len(new.y), 0))
        if len(past) > 1:
            self._likelihood = type(likelihood)(Problem(self._past, correlation), likelihood.family)
            self._theta = self._likelihood.encode(parameters)
            self._slopes = self._slopes_of_unused_information(_beta_cov(likelihood, theta))

    def summary(self, tail: float) -> Floats:
        """Rows × (mean, standard error, and the limits that leave `tail` on each side)."""
        mean = self._mean(self._theta)
        fresh_sd = self._serial.carry(np.empty((len(self._past.y), 0))).fresh_sd
        error = np.sqrt(self._henderson_cov(full=False) + fresh_sd**2 + (self._slopes**2).sum(1))
        margin = -special.ndtri(tail) * error
        return np.column_stack([mean, error, mean - margin, mean + margin])

    def cov(self) -> Floats:
        """The covariance matrix of the forecasts' errors."""
        return self._henderson_cov(full=True) + self._serial.fresh_matrix() + self._slopes @ self._slopes.T

    def _henderson_cov(self, *, full: bool) -> Floats:
        """The covariance, or its diagonal, of the errors that come from estimating β and b."""
        likelihood, new = self._likelihood, self._new
        # The system's rows were whitened in units of σ.
        sigma = likelihood.sigma(self._theta) * likelihood.coordinates.unit
        carried = None if self._carried is None else self._carried / sigma
        return likelihood.prediction_cov(self._theta, new.X, list(new.groupings), full=full, carried=carried)

    def _mean(self, theta: Floats) -> Floats:
        """Each new row's Xβ + Z E[b | y], plus what the errors of its series carry over."""
        beta = self._likelihood.coordinates.beta_to_data(theta[self._likelihood.beta])
        effects = self._likelihood.effect_means(theta)

        def fitted(sample: Sample) -> Floats:
            mean = sample.X @ beta
            for grouping, means in zip(sample.groupings, effects, strict=True):
                seen = grouping.codes < len(means)
                mean[seen] += np.einsum("ij,ij->i", grouping.Z[seen], means[grouping.codes[seen]])
            return mean

        if self._carried is None:
            return fitted(self._new)
        return (
            fitted(self._new) + self._serial.carry((self._past.y - fitted(self._past))[:, None]).columns[:, 0]
        )

    def _slopes_of_unused_information(self, fitted_cov: Floats) -> Floats:
        """A root of what Henderson's covariance lacks, as it supposes that all rows estimated β."""
        likelihood, theta = self._likelihood, self._theta
        values, vectors = np.linalg.eigh(fitted_cov - _beta_cov(likelihood, theta))
        beta = likelihood.coordinates.beta_to_data(theta[likelihood.beta])

        def mean_at(trial: Floats) -> Floats:
            moved = theta.copy()
            moved[likelihood.beta] = likelihood.coordinates.beta_from_data(trial)
            return self._mean(moved)

        # The mean is linear in β, so whole steps are exact.
        axes = (vectors * np.sqrt(np.maximum(values, 0))).T
        return derivatives(mean_at, beta, 1.0, directions=axes, scheme=FORWARD, value=self._mean(theta)).T


def _beta_cov(likelihood: ProfiledLikelihood, theta: Floats) -> Floats:
    """(X'V⁻¹X)⁻¹ in the data's units."""
    return likelihood.coordinates.beta_cov_to_data(likelihood.solve(theta).solution.beta_cov)
