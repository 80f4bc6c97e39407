"""The likelihood of continuous laws with one grouping factor, and one mixing variable for a group's errors.

For one group, y = Xβ + Zb + e with

    b = μ + A w,    A = [γ, L],    w = (|T|, N(0, I)) / √W_b,    e ~ N(0, Σ / W_e)

The score is exact, by Fisher's identity: the expected score of the regression of y on X and w ⊗ Z. EM's
missing data are w and the mixing variables, and its first CM step is that regression, with weights W_e and
w centred, which updates β and A together, and then σ.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.distances import continuous_distances
from mixedrobust.integrators.interface import Integrator, Posterior, Predictive
from mixedrobust.integrators.predictive.groups import GroupForecast
from mixedrobust.integrators.scale_mixture import forecast
from mixedrobust.integrators.scale_mixture.nodes import (
    Geometry,
    Moments,
    for_complete_data,
    for_score,
    latent_moments,
)
from mixedrobust.integrators.scale_mixture.posterior import basis_of, for_posterior
from mixedrobust.integrators.scale_mixture.rules import NodeSummary, Rule, rule_for
from mixedrobust.laws.continuous import ScaleBlock
from mixedrobust.laws.family import Family
from mixedrobust.laws.mixing.interface import Mixing
from mixedrobust.parallel import map_chunks, sum_chunks
from mixedrobust.problem.clusters import Clusters
from mixedrobust.problem.groups import ExpectedErrors, Groups, Summaries, diagonalise
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import Sample


@dataclass(frozen=True, eq=False)
class Point:
    """θ unpacked. A has no column for γ in a symmetric family."""

    beta: Floats
    A: Floats
    shift: float  # μ = −shift·γ
    sigma: float
    structure: Floats
    effects: Mixing
    errors: Mixing


@dataclass(frozen=True, eq=False)
class Reduced:
    """A chunk's groups at one point, reduced to what the nodes need."""

    groups: Groups
    summaries: Summaries
    geometry: Geometry
    B: Floats
    turn: Floats
    within: Floats


class ScaleMixture(Integrator):
    @classmethod
    def refusal(cls, problem: Problem, family: Family) -> str | None:
        if problem.n_factors != 1 or problem.censored or family.discrete or family.mixes_rows:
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
            theta[self.beta], A, law.shift(effects), self.sigma(theta), theta[self.structure], effects, errors
        )

    def reduce(self, groups: Groups, at: Point) -> Reduced:
        summaries = groups.summaries(at.structure)
        between, within, squares = summaries.residuals(at.beta)
        B, turn, lam = diagonalise(summaries.R, at.A / at.sigma)
        z = np.einsum("jlg,lg->jg", turn, between / at.sigma)
        g = B[:, 0] if self.family.skewed else None
        if at.shift:
            z += at.shift * B[:, 0]
        geometry = Geometry(groups.n, groups.distinct_n[1], lam, z, squares / at.sigma**2, g)
        return Reduced(groups, summaries, geometry, B, turn, within)

    def rule(self, groups: Groups, at: Point, slopes: bool = False) -> Rule:
        wanted = [slopes and bool(block.estimated.any()) for block in (self.law.mixing, self.error_mixing)]
        sizes = groups.distinct_n[0].tobytes()
        return rule_for(
            at.effects, at.errors, self.family.joint, sizes, self.law.skewed, tuple(wanted), self.rough
        )

    def expect(
        self,
        groups: Groups,
        at: Point,
        summary: NodeSummary,
        *,
        slopes: bool = False,
        variances: bool = False,
    ) -> tuple[Reduced, Moments]:
        reduced = self.reduce(groups, at)
        found = self.rule(groups, at, slopes).integrate(reduced.geometry, summary, variances)
        found["loglik"] = found["loglik"] - 0.5 * reduced.summaries.logdet - np.log(at.sigma) * groups.n
        return reduced, found

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        at, law = self.point(theta), self.law
        summary = for_complete_data if len(at.structure) else for_score

        def evaluate(groups: Groups) -> tuple[float, Floats, float]:
            reduced, found = self.expect(groups, at, summary, slopes=True)
            score = self.score(reduced, at, found)
            if len(at.structure):
                score[self.structure] = self._expected_errors(reduced, at, found).score(at.structure)
            return found["loglik"].sum(), score, _by_shift(reduced, found) if at.shift else 0.0

        loglik, score, by_shift = sum_chunks(evaluate, self.problem.chunks)
        if at.shift and law.mixing.estimated.any():
            score[law.mixing.place] += by_shift * at.effects.half_normal_mean_slopes()
        return loglik, score

    def score(self, reduced: Reduced, at: Point, found: Moments) -> Floats:
        """A chunk's score, but for the error structure, and for the mixing law's part in the centring."""
        summaries, geometry, weight = reduced.summaries, reduced.geometry, found["error_weight"]
        cross = np.einsum("jlg,lkg->jkg", found["core"], reduced.B)
        if geometry.g is not None:
            cross[:, 0] += found["edge"]
        score = np.zeros(len(self.lower))
        misfit = (
            weight @ geometry.s
            + np.vdot(geometry.z, found["residual"])
            - np.einsum("jkg,jkg", reduced.B, cross)
        )
        score[self.log_sigma] = misfit - geometry.n.sum()
        residual = np.einsum("jlg,jg->lg", reduced.turn, found["residual"]) / at.sigma
        score[self.beta] = summaries.beta_score(residual, reduced.within, weight / at.sigma**2)
        cross = np.einsum("jlg,jkg->lkg", reduced.turn, cross)
        by_matrix = (summaries.R @ cross.transpose(0, 2, 1)).sum(0) / at.sigma
        if at.shift:
            by_matrix[:, 0] -= at.shift * np.einsum("jag,jg->a", summaries.R, residual)
        self.law.place_matrix(by_matrix, score)
        for name, block in (("effect_scores", self.law.mixing), ("error_scores", self.error_mixing)):
            if name in found:
                score[block.place] = found[name].sum(1)
        return score

    def cluster_scores(self, theta: Floats, clusters: Clusters) -> Floats:
        at = self.point(theta)
        scores = map_chunks(partial(self._group_scores, at), self.problem.chunks)
        return clusters.sum_levels(np.hstack(scores))

    def _group_scores(self, at: Point, groups: Groups) -> Floats:
        """The score without its sums over groups, which `score` folds into quicker products."""
        summary = for_complete_data if len(at.structure) else for_score
        reduced, found = self.expect(groups, at, summary, slopes=True)
        summaries, geometry, weight = reduced.summaries, reduced.geometry, found["error_weight"]
        cross = np.einsum("jlg,lkg->jkg", found["core"], reduced.B)
        if geometry.g is not None:
            cross[:, 0] += found["edge"]
        scores = np.zeros((len(self.lower), len(geometry.n)))
        explained = (geometry.z * found["residual"]).sum(0) - (reduced.B * cross).sum((0, 1))
        scores[self.log_sigma] = weight * geometry.s + explained - geometry.n
        residual = np.einsum("jlg,jg->lg", reduced.turn, found["residual"]) / at.sigma
        scores[self.beta] = summaries.beta_scores(residual, reduced.within, weight / at.sigma**2)
        cross = np.einsum("jlg,jkg->lkg", reduced.turn, cross)
        by_matrix = np.einsum("jag,jkg->akg", summaries.R, cross) / at.sigma
        by_matrix[:, 0] -= at.shift * np.einsum("jag,jg->ag", summaries.R, residual)
        self.law.place_matrix(by_matrix, scores)
        for name, block in (("effect_scores", self.law.mixing), ("error_scores", self.error_mixing)):
            if name in found:
                scores[block.place] = found[name]
        if len(at.structure):
            scores[self.structure] = self._expected_errors(reduced, at, found).group_scores(at.structure)
        if at.shift and self.law.mixing.estimated.any():
            by_shift = -(reduced.B[:, 0] * found["residual"]).sum(0)
            scores[self.law.mixing.place] += np.outer(at.effects.half_normal_mean_slopes(), by_shift)
        return scores

    def regression_step(self, theta: Floats) -> Floats:
        at = self.point(theta)
        p, (q, k) = len(at.beta), at.A.shape

        def normal_equations(groups: Groups) -> tuple[Floats, ...]:
            reduced, found = self.expect(groups, at, for_complete_data)
            summaries, weight = reduced.summaries, found["error_weight"]
            first, second = _regressor_moments(reduced, at, found)
            z_x = np.einsum("jag,jcg->acg", summaries.R, summaries.between[:, :p])
            cross = (first @ z_x.reshape(q * p, len(weight)).T).reshape(k * q, p)
            effects = np.tensordot(second, summaries.gram, (2, 2)).transpose(0, 2, 1, 3).reshape(k * q, k * q)
            products = np.block([[summaries.weighted_gram(weight)[:p, :p], cross.T], [cross, effects]])
            return products, self.score(reduced, at, found)

        products, score = sum_chunks(normal_equations, self.problem.chunks)
        used = np.r_[np.ones(p, bool), self.law.mask[:, -k:].T.ravel()]
        moving = np.flatnonzero(self.estimated[: self.effects.stop])
        if not (np.isfinite(products).all() and np.isfinite(score).all()):
            return theta
        # The expected log-likelihood is quadratic here and its gradient is the score, so one solve maximises
        # it.
        change = at.sigma**2 * np.linalg.lstsq(products[used][:, used], score[moving], rcond=1e-14)[0]
        nobs = self.problem.nobs
        misfit = score[self.log_sigma] + nobs - change @ score[moving]
        moved = theta.copy()
        moved[moving] += change
        moved[self.log_sigma] += 0.5 * np.log(max(misfit / nobs, 1e-12))
        return moved

    def expected_errors(self, theta: Floats) -> list[ExpectedErrors]:
        at = self.point(theta)

        def errors(groups: Groups) -> ExpectedErrors:
            reduced, found = self.expect(groups, at, for_complete_data)
            return self._expected_errors(reduced, at, found)

        return map_chunks(errors, self.problem.chunks)

    def mixing_scores(self, theta: Floats) -> tuple[Floats, tuple[float, float]]:
        at = self.point(theta)

        def sums(groups: Groups) -> tuple[Any, ...]:
            reduced, found = self.expect(groups, at, for_score, slopes=True)
            curvature = (reduced.B[:, 0] ** 2).sum(0) @ found["error_weight"]
            return self.score(reduced, at, found), _by_shift(reduced, found), curvature

        score, slope, curvature = sum_chunks(sums, self.problem.chunks)
        return score, (slope, curvature)

    def _expected_errors(self, reduced: Reduced, at: Point, found: Moments) -> ExpectedErrors:
        first, second = _regressor_moments(reduced, at, found)
        second = np.tensordot(at.A, at.A @ second, 1)
        return reduced.groups.expected_errors(at.beta, at.sigma, found["error_weight"], at.A @ first, second)

    def posterior(self, theta: Floats) -> tuple[Posterior, ...]:
        at = self.point(theta)

        def evaluate(groups: Groups) -> tuple[Floats, ...]:
            reduced, found = self.expect(groups, at, for_posterior, variances=True)
            basis = basis_of(reduced.B, reduced.geometry.lam)
            seen, unseen = basis.vectors @ at.A.T, basis.unseen @ at.A.T
            mean = np.einsum("jg,gja->ga", found["mean"], seen) - at.shift * at.A[:, 0]
            cov = seen.transpose(0, 2, 1) @ found["cov"].T @ seen
            cov += found["effect_factor"][:, None, None] * (unseen.transpose(0, 2, 1) @ unseen)
            return mean, cov, found["loglik"], found["random_weight"], found["error_weight"]

        mean, cov, *rest = map(np.concatenate, zip(*map_chunks(evaluate, self.problem.chunks), strict=True))
        return (Posterior(*self.coordinates.moments_to_data(mean, cov), *rest),)

    def predictive(self, theta: Floats, root: Floats, past: list[Sample], new: Sample) -> Predictive:
        return GroupForecast(self, theta, forecast.forecaster(self, theta, root), past, new)

    def distances(self, theta: Floats) -> Floats:
        at = self.point(theta)
        of_chunk = partial(
            continuous_distances, effects=at.effects, errors=at.errors, joint=self.family.joint
        )

        def evaluate(groups: Groups) -> Floats:
            geometry = self.reduce(groups, at).geometry
            return of_chunk(geometry.n, geometry.lam, geometry.z, geometry.s)

        return np.hstack(map_chunks(evaluate, self.problem.chunks))


def _by_shift(reduced: Reduced, found: Moments) -> float:
    """∂ loglik / ∂c, where μ = −cγ."""
    return -float(np.vdot(reduced.B[:, 0], found["residual"]))


def _regressor_moments(reduced: Reduced, at: Point, found: Moments) -> tuple[Floats, Floats]:
    """The first two moments, weighted by W_e, of w − shift·e₁, which A maps to b."""
    first, second = latent_moments(found, reduced.B)
    if at.shift:
        second[0] -= at.shift * first
        first[0] -= at.shift * found["error_weight"]
        second[:, 0] -= at.shift * first
    return first, second
