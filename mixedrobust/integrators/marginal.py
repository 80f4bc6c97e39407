"""No random effects: a group's errors have a correlation, and share one mixing variable W.

A group enters only through its distance δ = r'Σ⁻¹r, from which the mixing law's kernel removes W. The score
is that of the normal model with each group weighted by E[W | y].
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.integrators.interface import Integrator, Posterior, Predictive
from mixedrobust.integrators.predictive.mixture import Mixture
from mixedrobust.integrators.predictive.serial import SerialErrors
from mixedrobust.integrators.tolerances import MARGINAL_QUANTILES_AT_ONCE, NEGLIGIBLE_TAIL_SHARE
from mixedrobust.laws.family import Family
from mixedrobust.laws.mixing.interface import KernelValue
from mixedrobust.laws.response.scale_mixture import mixing_of
from mixedrobust.parallel import map_chunks, sum_chunks
from mixedrobust.problem.clusters import Clusters
from mixedrobust.problem.groups import ExpectedErrors, Groups
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import Sample, stack


class _Expectation(NamedTuple):
    """The E step for a chunk. Residuals are in units of σ."""

    white: Floats  # [X y]
    residuals: Floats  # whitened
    distance: Floats
    loglik: Floats
    value: KernelValue
    row_weight: Floats  # for each whitened row


class _ByGroup(NamedTuple):
    loglik: Floats
    weight: Floats  # E[W | y]
    distance: Floats
    n: Floats


class Marginal(Integrator):
    @classmethod
    def refusal(cls, problem: Problem, family: Family) -> str | None:
        if problem.n_factors or problem.correlation is None or problem.censored or family.response.by_rows:
            return "A marginal model needs a correlation, and no random term, censoring or row-wise errors."
        return None

    def _coefficients(self, theta: Floats) -> Floats:
        """The combination of [X y] that gives (y − Xβ) / σ."""
        return np.append(-theta[self.beta], 1) / self.sigma(theta)

    def _expect(self, groups: Groups, theta: Floats, slopes: bool = False) -> _Expectation:
        summaries, (sizes, which) = groups.summaries(theta[self.structure]), groups.distinct_n
        residuals = self._coefficients(theta) @ summaries.rest
        distance = np.add.reduceat(residuals * residuals, summaries.starts)
        kernel = self.error_mixing.mixing(theta).kernel(sizes, skewed=False, slopes=slopes)
        value = kernel(which, distance[None])
        loglik = value.log_density[0] - 0.5 * summaries.logdet - theta[self.log_sigma] * groups.n
        weight = np.broadcast_to(value.weight, (1, len(distance)))
        value = value._replace(weight=weight[0])
        return _Expectation(
            summaries.rest, residuals, distance, loglik, value, weight[0].repeat(summaries.sizes)
        )

    def _expected_errors(self, groups: Groups, theta: Floats, expected: _Expectation) -> ExpectedErrors:
        root_weight = np.sqrt(expected.value.weight).repeat(groups.sizes)
        weighted = (self._coefficients(theta) @ groups.rows * root_weight)[None]
        return ExpectedErrors(groups, weighted, weighted)

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        slopes = bool(self.error_mixing.estimated.any())

        def evaluate(groups: Groups) -> tuple[float, Floats]:
            expected, score = self._expect(groups, theta, slopes), np.zeros(len(theta))
            score[self.beta] = (
                expected.white[:-1] @ (expected.row_weight * expected.residuals) / self.sigma(theta)
            )
            score[self.log_sigma] = expected.value.weight @ expected.distance - groups.n.sum()
            score[self.structure] = self._expected_errors(groups, theta, expected).score(
                theta[self.structure]
            )
            if slopes:
                score[self.error_mixing.place] = expected.value.slopes[:, 0].sum(1)
            return expected.loglik.sum(), score

        loglik, score = sum_chunks(evaluate, self.problem.chunks)
        return loglik, score

    def cluster_scores(self, theta: Floats, clusters: Clusters) -> Floats:
        slopes = bool(self.error_mixing.estimated.any())

        def evaluate(groups: Groups) -> Floats:
            expected, scores = self._expect(groups, theta, slopes), np.zeros((len(theta), len(groups.n)))
            by_row = expected.white[:-1] * (expected.row_weight * expected.residuals / self.sigma(theta))
            scores[self.beta] = np.add.reduceat(by_row, groups.white_starts, axis=1)
            scores[self.log_sigma] = expected.value.weight * expected.distance - groups.n
            errors = self._expected_errors(groups, theta, expected)
            scores[self.structure] = errors.group_scores(theta[self.structure])
            if slopes:
                scores[self.error_mixing.place] = expected.value.slopes[:, 0]
            return scores

        return clusters.sum_levels(np.hstack(map_chunks(evaluate, self.problem.chunks)))

    def regression_step(self, theta: Floats) -> Floats:
        def sums(groups: Groups) -> tuple[Floats, Floats, float]:
            expected = self._expect(groups, theta)
            weighted = expected.white[:-1] * expected.row_weight
            return (
                weighted @ expected.white[:-1].T,
                weighted @ expected.residuals,
                float(expected.value.weight @ expected.distance),
            )

        products, slope, squares = sum_chunks(sums, self.problem.chunks)
        if not (np.isfinite(products).all() and np.isfinite(slope).all()):
            return theta
        change, moved = np.linalg.lstsq(products, slope, rcond=1e-14)[0], theta.copy()
        moved[self.beta] += self.sigma(theta) * change
        moved[self.log_sigma] += 0.5 * np.log(max((squares - change @ slope) / self.problem.nobs, 1e-12))
        return moved

    def expected_errors(self, theta: Floats) -> list[ExpectedErrors]:
        return [self._expected_errors(g, theta, self._expect(g, theta)) for g in self.problem.chunks]

    def posterior(self, theta: Floats) -> tuple[Posterior, ...]:
        return ()

    def _by_group(self, theta: Floats) -> _ByGroup:
        def evaluate(groups: Groups) -> Floats:
            expected = self._expect(groups, theta)
            return np.array([expected.loglik, expected.value.weight, expected.distance, groups.n])

        return _ByGroup(*np.hstack(map_chunks(evaluate, self.problem.chunks)))

    def group_posterior(self, theta: Floats) -> Posterior:
        loglik, weight, _, n = self._by_group(theta)
        count = len(n)
        return Posterior(np.empty((count, 0)), np.empty((count, 0, 0)), loglik, np.ones(count), weight)

    def distances(self, theta: Floats) -> Floats:
        _, _, distance, n = self._by_group(theta)
        return np.array([distance, np.minimum(self.error_mixing.mixing(theta).distance_tail(distance, n), 1)])

    def predictive(self, theta: Floats, root: Floats, past: list[Sample], new: Sample) -> Predictive:
        return MarginalForecast(self, theta, root, stack(past), new)


class MarginalForecast:
    """A new response is what its group's past carries over, and a fresh error that has the group's W."""

    def __init__(self, likelihood: Marginal, theta: Floats, root: Floats, past: Sample, new: Sample) -> None:
        parameters, correlation = likelihood.decode(theta), likelihood.problem.correlation
        if correlation is not None:
            rows = np.flatnonzero(np.isin(past.series.codes, new.series.codes))
            series = replace(past.series, codes=past.series.codes[rows], Z=past.series.Z[rows])
            past = replace(past.take(rows), own_series=series)
        self._serial = SerialErrors(past, new, correlation, parameters)
        fresh = self._serial.fresh_rows()
        self._mean, self._sd = fresh.known + fresh.X @ parameters.beta, fresh.sd
        self._slopes = fresh.X @ likelihood.coordinates.beta_jacobian @ root[likelihood.beta]
        self._distance, n = np.zeros(len(new.y)), np.zeros(len(new.y), np.intp)
        if correlation is not None:
            self._distance, n = self._serial.distances(past.y - past.X @ parameters.beta)
        sizes, self._which = np.unique(n, return_inverse=True)
        self._kernel = mixing_of(parameters.response).kernel(sizes.astype(float), skewed=False, slopes=False)
        at = self._which, self._distance[None], None
        inverse_w, _ = self._kernel.inverse_moments(*at, self._kernel(*at))
        self._error_factor = np.broadcast_to(inverse_w, (1, len(n)))[0]  # E[1/W | y]

    def summary(self, tail: float) -> Floats:
        estimation, limits = (self._slopes**2).sum(1), []
        for rows in np.array_split(np.arange(len(self._sd)), -(-len(self._sd) // MARGINAL_QUANTILES_AT_ONCE)):
            limits.append(
                self._laws(rows, NEGLIGIBLE_TAIL_SHARE * tail).widened(estimation[rows]).limits(tail)
            )
        error = np.sqrt(self._error_factor * self._sd**2 + estimation)
        return np.column_stack([self._mean, error, *(self._mean + np.hstack(limits))])

    def _laws(self, rows: Ints, negligible: float) -> Mixture:
        """The laws of these rows' fresh errors."""
        at = self._which[rows], self._distance[None, rows], None
        components = self._kernel.components(*at, self._kernel(*at), negligible)
        scale = self._sd[rows][components.group] / np.sqrt(components.mean)
        return Mixture(components.group, components.probability, np.zeros(len(scale)), scale, components.df)

    def cov(self) -> Floats:
        fresh = self._serial.fresh_matrix()
        # Two rows of a group whose variances are infinite have no covariance.
        factor = np.where(np.isinf(self._error_factor), np.nan, self._error_factor)[:, None]
        cov = np.where(fresh == 0, 0, factor * fresh)
        np.fill_diagonal(cov, self._error_factor * self._sd**2)
        return (cov + cov.T) / 2 + self._slopes @ self._slopes.T
