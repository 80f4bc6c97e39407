"""The likelihood of point-mass random effects (Nguyen and McLachlan, 2016).

A group has density Σ_k π_k f(δ_k), where δ_k is its squared distance from Xβ + Zp_k and f is the errors'
kernel. With τ_k the posterior probability of mass k and ω_k = τ_k E[W_e | k], the score is that of the
regression on every (group, mass) pair with weight ω. A forecast has the kernel's components for each mass.
"""

from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Floats, Ints, expand
from mixedrobust.integrators.distances import masses_tail
from mixedrobust.integrators.interface import Builder, Integrator, Posterior, Predictive
from mixedrobust.integrators.masses import search
from mixedrobust.integrators.masses.batch import as_batch, batch_em, from_batch, mass_block
from mixedrobust.integrators.masses.information import MassDerivatives, derivatives_fit, with_information
from mixedrobust.integrators.predictive.groups import (
    Forecaster,
    GroupForecast,
    GroupMoments,
    PredictiveLaws,
    slopes_along,
)
from mixedrobust.integrators.predictive.mixture import Mixture
from mixedrobust.integrators.tolerances import MASS_CURVATURE_STEP
from mixedrobust.laws.family import Family, Parameters
from mixedrobust.laws.masses import MassBlock
from mixedrobust.laws.mixing.interface import Kernel, KernelValue, normalised
from mixedrobust.parallel import map_chunks, sum_chunks
from mixedrobust.problem.clusters import Clusters, for_each_group
from mixedrobust.problem.groups import ExpectedErrors, Groups, Summaries, diagonalise
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import Sample
from mixedrobust.search.estimate import Controls, Estimate
from mixedrobust.search.maxima import MaximaOf
from mixedrobust.search.newton import Objective


@dataclass(frozen=True, eq=False)
class Expectation:
    """The E step for a chunk, as masses × groups unless it says otherwise."""

    summaries: Summaries
    loglik: Floats  # by group
    tau: Floats
    omega: Floats
    gaps: Floats  # the residuals from each mass within Z's span, as q × masses × groups
    delta: Floats
    kernel: Kernel
    value: KernelValue
    within: Floats  # by row, the residuals outside Z's span


class MassSum(Integrator):
    @classmethod
    def refusal(cls, problem: Problem, family: Family) -> str | None:
        if problem.n_factors != 1 or problem.censored or not family.discrete or family.response.by_rows:
            return "The sum over masses needs one factor, and no censoring or row-wise errors."
        return None

    @classmethod
    def estimate(
        cls,
        problem: Problem,
        family: Family,
        controls: Controls,
        start: Parameters | None,
        maxima_of: MaximaOf,
        build: Builder,
    ) -> Estimate:
        return search.estimate(build, problem, family, controls, start, maxima_of)

    @property
    def law(self) -> MassBlock:
        return mass_block(self)

    def expect(
        self, groups: Groups, theta: Floats, points: Floats, weights: Floats, slopes: bool = False
    ) -> Expectation:
        summaries, log_sigma = groups.summaries(theta[self.structure]), theta[self.log_sigma]
        between, within, squares = summaries.residuals(theta[self.beta])
        gaps = between[:, None] - points @ summaries.R
        delta = (np.einsum("jkg,jkg->kg", gaps, gaps) + squares) * np.exp(-2 * log_sigma)
        sizes, which = groups.distinct_n
        kernel = self.error_mixing.mixing(theta).kernel(sizes, skewed=False, slopes=slopes)
        value = kernel(which, delta)
        tau, loglik = normalised(value.log_density + np.log(weights)[:, None])
        loglik -= 0.5 * summaries.logdet + groups.n * log_sigma
        return Expectation(summaries, loglik, tau, tau * value.weight, gaps, delta, kernel, value, within)

    def _expected_errors(
        self, groups: Groups, theta: Floats, points: Floats, omega: Floats
    ) -> ExpectedErrors:
        second = np.tensordot(points[:, :, None] * points[:, None], omega, (0, 0))
        sigma = float(np.exp(theta[self.log_sigma]))
        return groups.expected_errors(theta[self.beta], sigma, omega.sum(0), points.T @ omega, second)

    def expected_errors(self, theta: Floats) -> list[ExpectedErrors]:
        points, weights = self.law.masses(theta)
        return map_chunks(
            lambda groups: self._expected_errors(
                groups, theta, points, self.expect(groups, theta, points, weights).omega
            ),
            self.problem.chunks,
        )

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        points, weights = self.law.masses(theta)
        slopes = bool(self.error_mixing.estimated.any())
        precision = np.exp(-2 * theta[self.log_sigma])

        def evaluate(groups: Groups) -> tuple[float, Floats, Floats, Floats]:
            expected = self.expect(groups, theta, points, weights, slopes)
            residuals = expected.gaps * expected.omega
            score = np.zeros(len(theta))
            score[self.beta] = precision * expected.summaries.beta_score(
                residuals.sum(1), expected.within, expected.omega.sum(0)
            )
            score[self.log_sigma] = np.vdot(expected.omega, expected.delta) - groups.n.sum()
            if slopes:
                score[self.tails] = np.tensordot(expected.value.slopes, expected.tau, 2)
            if len(structure := theta[self.structure]):
                errors = self._expected_errors(groups, theta, points, expected.omega)
                score[self.structure] = errors.score(structure)
            by_point = precision * (residuals @ expected.summaries.R.transpose(0, 2, 1)).sum(0)
            return expected.loglik.sum(), score, by_point, expected.tau.sum(1)

        loglik, score, by_point, counts = sum_chunks(evaluate, self.problem.chunks)
        score[self.effects] = self.law.score(theta, by_point, counts)
        return loglik, score

    def objective(self) -> Objective:
        plain, problem = super().objective(), self.problem
        if len(problem.chunks) > 1 or not derivatives_fit(self, problem.n_groups):
            return plain
        return with_information(plain, self, self._derivatives)

    def _derivatives(self, theta: Floats) -> MassDerivatives:
        (groups,), q = self.problem.chunks, self.problem.q
        expected, precision = self.expect(groups, theta, *self.law.masses(theta)), self.sigma(theta) ** -2
        summaries, weight = expected.summaries, expected.value.weight
        top, rest = summaries.top[:, :-1], summaries.rest[:-1]
        # [Z X]'r / σ², which is minus half the slope of δ.
        pulls = np.einsum("jkg,jcg->kcg", expected.gaps, top)
        pulls[:, q:] += np.add.reduceat(rest * expected.within, summaries.starts, axis=1)
        pulls *= precision
        curvature = np.tensordot(expected.omega, np.einsum("jag,jbg->gab", top, top), 1)
        curvature[0, q:, q:] += (rest * expected.omega.sum(0).repeat(summaries.sizes)) @ rest.T
        curvature *= precision
        if not expected.kernel.normal:
            step = MASS_CURVATURE_STEP * (1 + expected.delta)
            farther = expected.kernel.symmetric(groups.distinct_n.which, expected.delta + step)[1]
            bends = 2 * expected.tau * (farther - weight) / step
            curvature += (pulls * bends[:, None]) @ pulls.transpose(0, 2, 1)
        return MassDerivatives(expected.tau, pulls * weight[:, None], curvature)

    def cluster_scores(self, theta: Floats, clusters: Clusters) -> Floats:
        points, weights = self.law.masses(theta)
        slopes = bool(self.error_mixing.estimated.any())
        precision = np.exp(-2 * theta[self.log_sigma])

        def evaluate(groups: Groups) -> Floats:
            expected = self.expect(groups, theta, points, weights, slopes)
            residuals = expected.gaps * expected.omega
            scores = np.zeros((len(theta), len(groups.n)))
            scores[self.beta] = precision * expected.summaries.beta_scores(
                residuals.sum(1), expected.within, expected.omega.sum(0)
            )
            scores[self.log_sigma] = (expected.omega * expected.delta).sum(0) - groups.n
            if slopes:
                scores[self.tails] = (expected.value.slopes * expected.tau).sum(1)
            if len(structure := theta[self.structure]):
                errors = self._expected_errors(groups, theta, points, expected.omega)
                scores[self.structure] = errors.group_scores(structure)
            by_point = precision * np.einsum("jkg,jag->kag", residuals, expected.summaries.R)
            scores[self.effects] = for_each_group(
                lambda total: self.law.score(theta, **total), {"by_point": by_point, "counts": expected.tau}
            )
            return scores

        return clusters.sum_levels(np.hstack(map_chunks(evaluate, self.problem.chunks)))

    def regression_step(self, theta: Floats) -> Floats:
        rest = theta[self.structure.start :]
        with np.errstate(all="ignore"):
            _, moved = batch_em(self, rest).step(as_batch(self, theta))
            return from_batch(self, moved, rest)

    def posterior(self, theta: Floats) -> tuple[Posterior, ...]:
        standard, weights = self.law.masses(theta)
        points, order = self.law.distribution(theta).points, self.law.order(theta)

        def evaluate(groups: Groups) -> tuple[Floats, ...]:
            expected = self.expect(groups, theta, standard, weights)
            tau = expected.tau[order].T
            mean = tau @ points
            deviations = points - mean[:, None]
            cov = np.einsum("gk,gka,gkb->gab", tau, deviations, deviations)
            return mean, cov, expected.loglik, np.ones(len(tau)), expected.omega.sum(0), tau

        return (
            Posterior(*map(np.concatenate, zip(*map_chunks(evaluate, self.problem.chunks), strict=True))),
        )

    def distances(self, theta: Floats) -> Floats:
        """The distances and their p-values, with the law's covariance standing for its scale matrix."""
        (points, weights), sigma = self.law.masses(theta), self.sigma(theta)

        def evaluate(groups: Groups) -> Floats:
            summaries = groups.summaries(theta[self.structure])
            between, _, squares = summaries.residuals(theta[self.beta])
            _, turn, lam = diagonalise(summaries.R, points.T * np.sqrt(weights) / sigma)
            z = np.einsum("jlg,lg->jg", turn, between / sigma)
            distance = (z * z / (1 + lam)).sum(0) + squares / sigma**2
            shifts = np.einsum("jlg,lkg->kjg", turn, points @ summaries.R / sigma)
            tail = masses_tail(distance, groups.n, lam, shifts, weights, self.error_mixing.mixing(theta))
            return np.array([distance, np.minimum(tail, 1)])

        return np.hstack(map_chunks(evaluate, self.problem.chunks))

    def predictive(self, theta: Floats, root: Floats, past: list[Sample], new: Sample) -> Predictive:
        """Forecasts in which the masses' errors count with β's.

        β holds their mean, which is far less certain than β plus any one of them.
        """
        points, weights = self.law.masses(theta)
        point_slopes = slopes_along(lambda moved: self.law.masses(moved)[0], theta, root)

        def group_moments(groups: Groups) -> GroupMoments:
            expected, which = self.expect(groups, theta, points, weights), groups.distinct_n.which
            tau = expected.tau.T
            mean = tau @ points
            deviations = points - mean[:, None]
            return GroupMoments(
                mean,
                np.einsum("gk,gka,gkb->gab", tau, deviations, deviations),
                np.zeros((*mean.shape, 0)),
                (
                    expected.tau
                    * expected.kernel.inverse_moments(which, expected.delta, None, expected.value)[0]
                ).sum(0),
                np.tensordot(tau, point_slopes, 1),
                lambda negligible: _predictive_laws(expected, which, points, negligible),
            )

        return GroupForecast(self, theta, Forecaster(root[self.beta], group_moments), past, new)


def _predictive_laws(expected: Expectation, which: Ints, points: Floats, negligible: float) -> PredictiveLaws:
    """The laws of new rows, with a component for each mass and part of the kernel that matters."""
    owner, mass = np.nonzero(negligible < expected.tau.T)
    delta = expected.delta[mass, owner]
    components = expected.kernel.components(
        which[owner], delta, None, expected.kernel(which[owner], delta), negligible
    )
    owner, mass = owner[components.group], mass[components.group]
    weight, counts = expected.tau[mass, owner] * components.probability, np.bincount(owner)
    firsts = np.cumsum(counts) - counts

    def mixture(group: Ints, Z: Floats, sd: Floats) -> Mixture:
        row, place = expand(counts[group])
        part = firsts[group][row] + place
        location = np.einsum("cq,cq->c", Z[row], points[mass[part]])
        return Mixture(
            row, weight[part], location, sd[row] / np.sqrt(components.mean[part]), components.df[part]
        )

    return mixture
