"""The likelihood of continuous laws with one grouping factor, and one mixing variable for a group's errors.

For one group, y = Xβ + Zb + e with

    b = μ + A w,    A = [γ, L],    w = (|T|, N(0, I)) / √W_b,    e ~ N(0, Σ / W_e)

The score is exact, by Fisher's identity: the expected score of the regression of y on X and w ⊗ Z. EM's
missing data are w and the mixing variables, and its first CM step is that regression, with weights W_e and
w centred, which updates β and A together, and then σ.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.distances import continuous_distances
from mixedrobust.integrators.interface import Integrator, Posterior, Predictive
from mixedrobust.integrators.predictive.groups import Forecaster, GroupForecast, GroupMoments, slopes_along
from mixedrobust.integrators.scale_mixture import forecast
from mixedrobust.integrators.scale_mixture.nodes import (
    AtNodes,
    ScoreMoments,
    for_complete_data,
    for_score,
    latent_moments,
)
from mixedrobust.integrators.scale_mixture.posterior import basis_of, for_posterior
from mixedrobust.integrators.scale_mixture.reduction import Point, Reduced, reduce_groups
from mixedrobust.integrators.scale_mixture.rules import Integral, Moments, Rule, WantedScores, rule_for
from mixedrobust.laws.blocks import MixingBlock
from mixedrobust.laws.continuous import ScaleBlock
from mixedrobust.laws.family import Family
from mixedrobust.parallel import map_chunks, sum_chunks
from mixedrobust.problem.clusters import Clusters
from mixedrobust.problem.groups import ExpectedErrors, Groups
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import Sample


class Expectation(NamedTuple, Generic[Moments]):
    """The E step for a chunk of groups."""

    reduced: Reduced
    integral: Integral  # whose `loglik` has every constant
    moments: Moments


class ScaleMixture(Integrator):
    @classmethod
    def refusal(cls, problem: Problem, family: Family) -> str | None:
        if problem.n_factors != 1 or problem.censored or family.discrete or family.response.by_rows:
            return (
                "Summaries of groups need one factor, continuous laws, and no censoring or row-wise errors."
            )
        return None

    @property
    def law(self) -> ScaleBlock:
        return self.scale_blocks[0]

    def point(self, theta: Floats) -> Point:
        law = self.law
        A, effects = law.matrix(theta)[:, 0 if law.skewed else 1 :], law.mixing.mixing(theta)
        errors = self.error_mixing.mixing(theta)
        return Point(
            theta[self.beta],
            A,
            law.skewed,
            law.shift(effects),
            self.sigma(theta),
            theta[self.structure],
            effects,
            errors,
        )

    def rule(self, groups: Groups, at: Point, slopes: bool = False) -> Rule:
        """The rule for a chunk; with `slopes`, one that gives the scores of the estimated mixing laws."""
        wanted = [slopes and bool(block.estimated.any()) for block in (self.law.mixing, self.error_mixing)]
        sizes = groups.distinct_n.sizes.tobytes()
        return rule_for(
            at.effects,
            at.errors,
            self.family.joint,
            sizes,
            self.law.skewed,
            WantedScores(*wanted),
            self.rough,
        )

    def expect(
        self,
        groups: Groups,
        at: Point,
        summary: Callable[[AtNodes], Moments],
        *,
        slopes: bool = False,
        variances: bool = False,
    ) -> Expectation[Moments]:
        reduced = reduce_groups(groups, at)
        integral, moments = self.rule(groups, at, slopes).integrate(reduced.geometry, summary, variances)
        loglik = integral.loglik - 0.5 * reduced.summaries.logdet - np.log(at.sigma) * groups.n
        return Expectation(reduced, integral._replace(loglik=loglik), moments)

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        at, law = self.point(theta), self.law
        summary = for_complete_data if len(at.structure) else for_score

        def evaluate(groups: Groups) -> tuple[float, Floats, float]:
            expected = self.expect(groups, at, summary, slopes=True)
            score = self.score(expected, at)
            if len(at.structure):
                score[self.structure] = self._expected_errors(expected, at).score(at.structure)
            return expected.integral.loglik.sum(), score, _by_shift(expected) if at.shift else 0.0

        loglik, score, by_shift = sum_chunks(evaluate, self.problem.chunks)
        if at.shift and law.mixing.estimated.any():
            score[law.mixing.place] += by_shift * at.effects.half_normal_mean_slopes()
        return loglik, score

    def score(self, expected: Expectation[ScoreMoments], at: Point) -> Floats:
        """A chunk's score, but for the error structure, and for the mixing law's part in the centring."""
        reduced, integral, moments = expected
        summaries, geometry, weight = reduced.summaries, reduced.geometry, moments.error_weight
        cross = np.einsum("jlg,lkg->jkg", moments.core, reduced.B)
        if moments.edge is not None:
            cross[:, 0] += moments.edge
        score = np.zeros(len(self.lower))
        misfit = (
            weight @ geometry.s
            + np.vdot(geometry.z, moments.residual)
            - np.einsum("jkg,jkg", reduced.B, cross)
        )
        score[self.log_sigma] = misfit - geometry.n.sum()
        residual = np.einsum("jlg,jg->lg", reduced.turn, moments.residual) / at.sigma
        score[self.beta] = summaries.beta_score(residual, reduced.within, weight / at.sigma**2)
        cross = np.einsum("jlg,jkg->lkg", reduced.turn, cross)
        by_matrix = (summaries.R @ cross.transpose(0, 2, 1)).sum(0) / at.sigma
        if at.shift:
            by_matrix[:, 0] -= at.shift * np.einsum("jag,jg->a", summaries.R, residual)
        self.law.place_matrix(by_matrix, score)
        for block, by_group in self._mixing_scores_by_block(integral):
            score[block.place] = by_group.sum(1)
        return score

    def _mixing_scores_by_block(self, integral: Integral) -> list[tuple[MixingBlock, Floats]]:
        """Each mixing law whose scores were wanted, with those scores as parameters × groups."""
        pairs = (self.law.mixing, integral.effect_scores), (self.error_mixing, integral.error_scores)
        return [(block, scores) for block, scores in pairs if scores is not None]

    def cluster_scores(self, theta: Floats, clusters: Clusters) -> Floats:
        at = self.point(theta)
        scores = map_chunks(partial(self._group_scores, at), self.problem.chunks)
        return clusters.sum_levels(np.hstack(scores))

    def _group_scores(self, at: Point, groups: Groups) -> Floats:
        """Parameters × groups: the score without its sums, which `score` folds into quicker products."""
        summary = for_complete_data if len(at.structure) else for_score
        expected = self.expect(groups, at, summary, slopes=True)
        reduced, integral, moments = expected
        summaries, geometry, weight = reduced.summaries, reduced.geometry, moments.error_weight
        cross = np.einsum("jlg,lkg->jkg", moments.core, reduced.B)
        if moments.edge is not None:
            cross[:, 0] += moments.edge
        scores = np.zeros((len(self.lower), len(geometry.n)))
        explained = (geometry.z * moments.residual).sum(0) - (reduced.B * cross).sum((0, 1))
        scores[self.log_sigma] = weight * geometry.s + explained - geometry.n
        residual = np.einsum("jlg,jg->lg", reduced.turn, moments.residual) / at.sigma
        scores[self.beta] = summaries.beta_scores(residual, reduced.within, weight / at.sigma**2)
        cross = np.einsum("jlg,jkg->lkg", reduced.turn, cross)
        by_matrix = np.einsum("jag,jkg->akg", summaries.R, cross) / at.sigma
        by_matrix[:, 0] -= at.shift * np.einsum("jag,jg->ag", summaries.R, residual)
        self.law.place_matrix(by_matrix, scores)
        for block, by_group in self._mixing_scores_by_block(integral):
            scores[block.place] = by_group
        if len(at.structure):
            scores[self.structure] = self._expected_errors(expected, at).group_scores(at.structure)
        if at.shift and self.law.mixing.estimated.any():
            by_shift = -(reduced.B[:, 0] * moments.residual).sum(0)
            scores[self.law.mixing.place] += np.outer(at.effects.half_normal_mean_slopes(), by_shift)
        return scores

    def regression_step(self, theta: Floats) -> Floats:
        at = self.point(theta)
        p, (q, k) = len(at.beta), at.A.shape

        def normal_equations(groups: Groups) -> tuple[Floats, ...]:
            expected = self.expect(groups, at, for_complete_data)
            summaries, weight = expected.reduced.summaries, expected.moments.error_weight
            first, second = _regressor_moments(expected, at)
            z_x = np.einsum("jag,jcg->acg", summaries.R, summaries.between[:, :p])
            cross = (first @ z_x.reshape(q * p, len(weight)).T).reshape(k * q, p)
            effects = np.tensordot(second, summaries.gram, (2, 2)).transpose(0, 2, 1, 3).reshape(k * q, k * q)
            products = np.block([[summaries.weighted_gram(weight)[:p, :p], cross.T], [cross, effects]])
            return products, self.score(expected, at)

        products, score = sum_chunks(normal_equations, self.problem.chunks)
        used = np.r_[np.ones(p, bool), self.law.mask[:, -k:].T.ravel()]
        moving = np.flatnonzero(self.estimated[: self.effects.stop])
        if not (np.isfinite(products).all() and np.isfinite(score).all()):
            return theta
        # The expected log-likelihood is quadratic here and its gradient is the score: one solve maximises it.
        change = at.sigma**2 * np.linalg.lstsq(products[used][:, used], score[moving], rcond=1e-14)[0]
        nobs = self.problem.nobs
        misfit = score[self.log_sigma] + nobs - change @ score[moving]
        moved = theta.copy()
        moved[moving] += change
        moved[self.log_sigma] += 0.5 * np.log(max(misfit / nobs, 1e-12))
        return self.response.dispersion.within_bounds(moved)

    def expected_errors(self, theta: Floats) -> list[ExpectedErrors]:
        at = self.point(theta)

        def errors(groups: Groups) -> ExpectedErrors:
            expected = self.expect(groups, at, for_complete_data)
            return self._expected_errors(expected, at)

        return map_chunks(errors, self.problem.chunks)

    def mixing_scores(self, theta: Floats) -> tuple[Floats, tuple[float, float]]:
        at = self.point(theta)

        def sums(groups: Groups) -> tuple[Any, ...]:
            expected = self.expect(groups, at, for_score, slopes=True)
            curvature = (expected.reduced.B[:, 0] ** 2).sum(0) @ expected.moments.error_weight
            return self.score(expected, at), _by_shift(expected), curvature

        score, slope, curvature = sum_chunks(sums, self.problem.chunks)
        return score, (slope, curvature)

    def _expected_errors(self, expected: Expectation[ScoreMoments], at: Point) -> ExpectedErrors:
        first, second = _regressor_moments(expected, at)
        second = np.tensordot(at.A, at.A @ second, 1)
        groups, weight = expected.reduced.groups, expected.moments.error_weight
        return groups.expected_errors(at.beta, at.sigma, weight, at.A @ first, second)

    def posterior(self, theta: Floats) -> tuple[Posterior, ...]:
        at = self.point(theta)

        def evaluate(groups: Groups) -> tuple[Floats, ...]:
            reduced, integral, weighted = self.expect(groups, at, for_posterior, variances=True)
            moments = weighted.moments
            basis = basis_of(reduced.B, reduced.geometry.lam)
            seen, unseen = basis.vectors @ at.A.T, basis.unseen @ at.A.T
            mean = np.einsum("jg,gja->ga", moments.mean, seen) - at.shift * at.A[:, 0]
            cov = seen.transpose(0, 2, 1) @ moments.cov.T @ seen
            cov += moments.effect_factor[:, None, None] * (unseen.transpose(0, 2, 1) @ unseen)
            return mean, cov, integral.loglik, weighted.random_weight, weighted.error_weight

        mean, cov, *rest = map(np.concatenate, zip(*map_chunks(evaluate, self.problem.chunks), strict=True))
        return (Posterior(*self.coordinates.moments_to_data(mean, cov), *rest),)

    def predictive(self, theta: Floats, root: Floats, past: list[Sample], new: Sample) -> Predictive:
        at, law, beta_slopes = self.point(theta), self.law, root[self.beta]
        if self.family.skewed and not self.family.centered:
            # The population mean is what counts, so that a forecast does not depend on the centring.
            def mean_effect(moved: Floats) -> Floats:
                return law.mixing.mixing(moved).half_normal_mean() * law.matrix(moved)[:, 0]

            beta_slopes = beta_slopes + self.problem.z_on_x() @ slopes_along(mean_effect, theta, root)

        def group_moments(groups: Groups) -> GroupMoments:
            reduced, rule = reduce_groups(groups, at), self.rule(groups, at)
            return forecast.group_moments(reduced, at, rule, self.family.joint, beta_slopes)

        return GroupForecast(self, theta, Forecaster(beta_slopes, group_moments), past, new)

    def distances(self, theta: Floats) -> Floats:
        at = self.point(theta)
        of_chunk = partial(
            continuous_distances, effects=at.effects, errors=at.errors, joint=self.family.joint
        )

        def evaluate(groups: Groups) -> Floats:
            geometry = reduce_groups(groups, at).geometry
            return of_chunk(geometry.n, geometry.lam, geometry.z, geometry.s)

        return np.hstack(map_chunks(evaluate, self.problem.chunks))


def _by_shift(expected: Expectation[ScoreMoments]) -> float:
    """∂ loglik / ∂c, where μ = −cγ."""
    return -float(np.vdot(expected.reduced.B[:, 0], expected.moments.residual))


def _regressor_moments(expected: Expectation[ScoreMoments], at: Point) -> tuple[Floats, Floats]:
    """The first two moments, weighted by W_e, of w − shift·e₁, which A maps to b."""
    reduced, _, moments = expected
    assert moments.latent is not None
    first, second = latent_moments(moments.latent, reduced.B)
    if at.shift:
        second[0] -= at.shift * first
        first[0] -= at.shift * moments.error_weight
        second[:, 0] -= at.shift * first
    return first, second
