"""The likelihood of normal, t, skew-normal and skew-t models with one grouping factor.

For one group, y = Xβ + Zb + e with

    b = μ + A w,    A = [γ, L],    w = (|T|, N(0, I)) / √W_b,    e ~ N(0, Σ / W_e)

The score is exact, by Fisher's identity: the expected score of the regression of y on X and w ⊗ Z.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.engines.continuous import effects, moments
from mixedrobust.engines.continuous.nodes import Geometry, Tails
from mixedrobust.engines.continuous.quadrature import DEPTH, Moments, Summary, integrate
from mixedrobust.engines.estimate import Posterior
from mixedrobust.engines.groups import ExpectedErrors, Groups
from mixedrobust.engines.scale_matrices import ScaleLikelihood
from mixedrobust.engines.summaries import Summaries, diagonalise
from mixedrobust.parallel import map_chunks, sum_chunks

# At the normal limit, the scores for two separate df are taken this far inside it.
_JUST_INSIDE = 1e-6


@dataclass(frozen=True, eq=False)
class Point:
    """θ unpacked. A has no column for γ in a symmetric family."""

    beta: Floats
    A: Floats
    shift: float  # μ = −shift·γ
    shift_slope: float
    sigma: float
    structure: Floats
    eps: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Reduced:
    """A chunk's groups at one point, reduced to what the nodes need."""

    groups: Groups
    summaries: Summaries
    geometry: Geometry
    B: Floats
    turn: Floats
    within: Floats


@lru_cache(maxsize=4)
def _tails(eps: tuple[float, float], joint: bool, sizes: bytes, skewed: bool, slope: bool) -> Tails:
    """Kept because the df stay put from chunk to chunk, and through most of a differenced Hessian."""
    return Tails(eps, joint, np.frombuffer(sizes), skewed, slope)


class ContinuousLikelihood(ScaleLikelihood):
    def point(self, theta: Floats) -> Point:
        A = self.matrix(theta)[:, 0 if self.family.skewed else 1 :]
        sigma = float(np.exp(theta[self.log_sigma]))
        shift, slope = self.centring(theta)
        return Point(theta[self.beta], A, shift, slope, sigma, theta[self.structure], self.epsilons(theta))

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

    def tails_at(self, groups: Groups, eps: tuple[float, float], slope: bool = False) -> Tails:
        return _tails(eps, self.family.joint, groups.distinct_n[0].tobytes(), self.family.skewed, slope)

    def expect(self, reduced: Reduced, at: Point, summary: Summary, *, posterior: bool = False) -> Moments:
        slope = not posterior and bool(self.estimated[self.tails].any())
        # Posterior variances weight the tail of small W_b more heavily than the likelihood does.
        depth = 2 * DEPTH if posterior else DEPTH
        found = integrate(reduced.geometry, self.tails_at(reduced.groups, at.eps, slope), summary, depth)
        if slope and not self.family.joint and not any(at.eps):
            inside = self.tails_at(reduced.groups, (_JUST_INSIDE, _JUST_INSIDE), slope)
            found["tail_scores"] = integrate(reduced.geometry, inside, moments.for_score)["tail_scores"]
        logdet = reduced.summaries.logdet + 2 * np.log(at.sigma) * reduced.groups.n
        found["loglik"] = found["loglik"] - 0.5 * logdet
        return found

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        at = self.point(theta)
        summary = moments.for_complete_data if len(at.structure) else moments.for_score

        def evaluate(groups: Groups) -> tuple[float, Floats]:
            reduced = self.reduce(groups, at)
            found = self.expect(reduced, at, summary)
            score = self.score(reduced, at, found)
            if len(at.structure):
                score[self.structure] = self.expected_errors(reduced, at, found).score(at.structure)
            return found["loglik"].sum(), score

        loglik, score = sum_chunks(evaluate, self.workspace.chunks)
        return loglik, score

    def score(self, reduced: Reduced, at: Point, found: Moments) -> Floats:
        """A chunk's score, but for the error structure."""
        summaries, geometry, weight = reduced.summaries, reduced.geometry, found["error_weight"]
        cross = np.einsum("jlg,lkg->jkg", found["core"], reduced.B)
        if geometry.g is not None:
            cross[:, 0] += found["edge"]
        score = np.zeros(len(self.lower))
        misfit = (
            weight @ geometry.s + np.vdot(geometry.z, found["pull"]) - np.einsum("jkg,jkg", reduced.B, cross)
        )
        score[self.log_sigma] = misfit - geometry.n.sum()

        pull = np.einsum("jlg,jg->lg", reduced.turn, found["pull"]) / at.sigma
        score[self.beta] = summaries.beta_score(pull, reduced.within, weight / at.sigma**2)
        cross = np.einsum("jlg,jkg->lkg", reduced.turn, cross)
        by_matrix = np.zeros(self.masks[0].shape)
        by_matrix[:, -at.A.shape[1] :] = (summaries.R @ cross.transpose(0, 2, 1)).sum(0) / at.sigma
        if "tail_scores" in found:
            score[self.tails] = found["tail_scores"].sum(1)
        if at.shift:
            by_location = np.einsum("jag,jg->a", summaries.R, pull)
            by_matrix[:, 0] -= at.shift * by_location
            score[-2] -= at.shift_slope * (at.A[:, 0] @ by_location)
        self.place_matrix(by_matrix, score)
        return score

    def regressor_moments(self, reduced: Reduced, at: Point, found: Moments) -> tuple[Floats, Floats]:
        """The first two moments, weighted by W_e, of w − shift·e₁, which A maps to b."""
        first, second = moments.latent_moments(found, reduced.B)
        if at.shift:
            second[0] -= at.shift * first
            first[0] -= at.shift * found["error_weight"]
            second[:, 0] -= at.shift * first
        return first, second

    def expected_errors(self, reduced: Reduced, at: Point, found: Moments) -> ExpectedErrors:
        weight = found["error_weight"]
        first, second = self.regressor_moments(reduced, at, found)
        second = np.tensordot(at.A, at.A @ second, 1)
        return reduced.groups.expected_errors(at.beta, at.sigma, weight, at.A @ first, second)

    def posterior(self, theta: Floats) -> tuple[Posterior, ...]:
        at = self.point(theta)

        def evaluate(groups: Groups) -> tuple[Floats, ...]:
            reduced = self.reduce(groups, at)
            found = self.expect(reduced, at, effects.for_posterior, posterior=True)
            basis = effects.basis_of(reduced.B, reduced.geometry.lam)
            seen, unseen = basis.vectors @ at.A.T, basis.unseen @ at.A.T
            mean = np.einsum("jg,gja->ga", found["mean"], seen) - at.shift * at.A[:, 0]
            cov = seen.transpose(0, 2, 1) @ found["cov"].T @ seen
            cov += found["effect_factor"][:, None, None] * (unseen.transpose(0, 2, 1) @ unseen)
            return mean, cov, found["loglik"], found["random_weight"], found["error_weight"]

        mean, cov, *rest = map(np.concatenate, zip(*map_chunks(evaluate, self.workspace.chunks), strict=True))
        return (Posterior(*self.coordinates.moments_to_data(mean, cov), *rest),)
