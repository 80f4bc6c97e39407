"""The likelihood of continuous laws with one grouping factor, and one mixing variable for a group's errors.

For one group, y = Xβ + Zb + e with

    b = μ + A w,    A = [γ, L],    w = (|T|, N(0, I)) / √W_b,    e ~ N(0, Σ / W_e)

The score is exact, by Fisher's identity: the expected score of the regression of y on X and w ⊗ Z. EM's
missing data are w and the mixing variables, and its first CM step is that regression, with weights W_e and
w centred, which updates β and A together, and then σ.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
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
from mixedrobust.integrators.scale_mixture.posterior import basis_of, for_mean, for_posterior
from mixedrobust.integrators.scale_mixture.reduction import Point, Reduced, reduce_groups
from mixedrobust.integrators.scale_mixture.rules import (
    HeldRule,
    Integral,
    Moments,
    Rule,
    WantedScores,
    rule_for,
)
from mixedrobust.integrators.tolerances import ROUGH_DEPTH_SHARE, SCOUTING_DEPTH_SHARE, STACKED_GROUPS
from mixedrobust.laws.blocks import MixingBlock
from mixedrobust.laws.continuous import ScaleBlock
from mixedrobust.laws.family import Family
from mixedrobust.parallel import map_chunks, sum_chunks
from mixedrobust.problem.clusters import Clusters
from mixedrobust.problem.groups import ExpectedErrors, Groups
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import Sample
from mixedrobust.search.newton import AtPoints, Neighbourhood


class Expectation(NamedTuple, Generic[Moments]):
    """The E step for a chunk of groups."""

    reduced: Reduced
    integral: Integral  # whose `loglik` has every constant
    moments: Moments


class ScaleMixture(Integrator):
    has_neighbourhoods = True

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
        effects, errors = law.mixing.mixing(theta), self.error_mixing.mixing(theta)
        beta, A, sigma = self._regression(theta)
        return Point(beta, A, law.skewed, law.shift(effects), sigma, theta[self.structure], effects, errors)

    def _regression(self, theta: Floats) -> tuple[Floats, Floats, Any]:
        """β, A and σ, for one θ or a stack."""
        A = self.law.matrix(theta)[..., 0 if self.law.skewed else 1 :]
        return theta[..., self.beta], A, np.exp(theta[..., self.log_sigma])

    def rule(self, groups: Groups, at: Point, slopes: bool = False, coarseness: float | None = None) -> Rule:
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
            coarseness or (ROUGH_DEPTH_SHARE if self.rough else 1.0),
        )

    def expect(
        self,
        groups: Groups,
        at: Point,
        summary: Callable[[AtNodes], Moments],
        *,
        slopes: bool = False,
        variances: bool = False,
        rule: Rule | None = None,
    ) -> Expectation[Moments]:
        reduced, rule = reduce_groups(groups, at), rule or self.rule(groups, at, slopes)
        integral, moments = rule.integrate(reduced.geometry, summary, variances)
        constant = 0.5 * reduced.summaries.logdet + np.multiply.outer(np.log(at.sigma), groups.n)
        loglik = integral.loglik.reshape(constant.shape) - constant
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
        """A chunk's score, but for the error structure, and for the mixing law's part in the centring.

        For a stack of points it is parameters × points.
        """
        reduced, summaries, terms = expected.reduced, expected.reduced.summaries, _score_terms(expected, at)
        (q, k), stack = at.A.shape[-2:], np.shape(at.sigma)
        score = np.zeros((len(self.lower), *stack))
        score[self.log_sigma] = terms.misfit.sum(-1)
        score[self.beta] = summaries.beta_score(terms.residual, reduced.within, terms.weight)
        by_matrix = summaries.R @ terms.cross.reshape(q, -1, len(summaries.starts)).transpose(0, 2, 1)
        self.law.place_matrix(by_matrix.sum(0).reshape(q, k, *stack), score)
        for block, by_group in self._mixing_scores_by_block(expected.integral):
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
        (reduced, integral, moments), scores = expected, self._regression_scores(expected, at)
        for block, by_group in self._mixing_scores_by_block(integral):
            scores[block.place] = by_group
        if len(at.structure):
            scores[self.structure] = self._expected_errors(expected, at).group_scores(at.structure)
        if at.shift and self.law.mixing.estimated.any():
            by_shift = -(reduced.B[:, 0] * moments.residual).sum(0)
            scores[self.law.mixing.place] += np.outer(at.effects.half_normal_mean_slopes(), by_shift)
        return scores

    def _regression_scores(self, expected: Expectation[ScoreMoments], at: Point) -> Floats:
        """Each group's score in β, A and σ, with zeros for the other parameters."""
        reduced, summaries, terms = expected.reduced, expected.reduced.summaries, _score_terms(expected, at)
        scores = np.zeros((len(self.lower), *terms.misfit.shape))
        scores[self.log_sigma] = terms.misfit
        scores[self.beta] = summaries.beta_scores(terms.residual, reduced.within, terms.weight)
        self.law.place_matrix(np.einsum("jag,jk...g->ak...g", summaries.R, terms.cross), scores)
        return scores

    def neighbourhood(self, theta: Floats, scouting: bool = False) -> Neighbourhood:
        centre = self.point(theta)

        # Scouts come back to the nodes, and have few groups.
        @lru_cache(maxsize=None if scouting else 0)
        def held(groups: Groups) -> Rule:
            rule = self.rule(groups, centre, coarseness=SCOUTING_DEPTH_SHARE if scouting else None)
            return HeldRule(rule, reduce_groups(groups, centre).geometry)

        def at_once(groups: Groups, rule: Rule, points: Floats, by_group: bool) -> tuple[Floats, Floats]:
            beta, A, sigma = self._regression(points)
            at = replace(centre, beta=beta, A=A, sigma=sigma)
            expected = self.expect(groups, at, for_score, rule=rule)
            scores = (self._regression_scores if by_group else self.score)(expected, at)
            return expected.integral.loglik.sum(-1), scores.swapaxes(0, 1)

        def evaluate(points: Floats, by_group: bool = False) -> AtPoints:
            def of_chunk(groups: Groups) -> AtPoints:
                rule, most = held(groups), max(STACKED_GROUPS // len(groups.n), 1)
                parts = [
                    at_once(groups, rule, points[k : k + most], by_group) for k in range(0, len(points), most)
                ]
                return AtPoints(*map(np.concatenate, zip(*parts, strict=True)))

            logliks, scores = zip(*map_chunks(of_chunk, self.problem.chunks), strict=True)
            return AtPoints(np.sum(logliks, 0), np.concatenate(scores, 2) if by_group else np.sum(scores, 0))

        return evaluate

    def effect_means(self, theta: Floats) -> list[Floats]:
        at = self.point(theta)

        def means(groups: Groups) -> Floats:
            reduced, _, mean = self.roughly().expect(groups, at, for_mean)
            vectors = basis_of(reduced.B, reduced.geometry.lam).vectors
            return np.einsum("jg,gjk->gk", mean, vectors) @ at.A.T - at.shift * at.A[:, 0]

        return [np.concatenate(map_chunks(means, self.problem.chunks)) @ self.law.space.to_data.T]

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


class _ScoreTerms(NamedTuple):
    """In the axes of each group's Q. A stack of points has its axis before that of the groups."""

    residual: Floats  # E[W_e e] / σ²
    cross: Floats  # E[W_e e (w − shift·e₁)'] / σ²
    weight: Floats  # E[W_e] / σ²
    misfit: Floats  # the score in log σ


def _score_terms(expected: Expectation[ScoreMoments], at: Point) -> _ScoreTerms:
    reduced, integral, moments = expected
    geometry, shape, sigma = reduced.geometry, integral.loglik.shape, np.asarray(at.sigma)[..., None]
    cross = np.einsum("jlg,lkg->jkg", moments.core, reduced.B)
    if moments.edge is not None:
        cross[:, 0] += moments.edge
    misfit = moments.error_weight * geometry.s - geometry.n
    misfit += np.einsum("jg,jg->g", geometry.z, moments.residual) - np.einsum("jkg,jkg->g", reduced.B, cross)
    if at.shift:
        cross[:, 0] -= at.shift * moments.residual
    return _ScoreTerms(
        np.einsum("jlg,jg->lg", reduced.turn, moments.residual).reshape(-1, *shape) / sigma,
        np.einsum("jlg,jkg->lkg", reduced.turn, cross).reshape(*cross.shape[:2], *shape) / sigma,
        moments.error_weight.reshape(shape) / sigma**2,
        misfit.reshape(shape),
    )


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
