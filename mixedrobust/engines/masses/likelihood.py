"""The likelihood of point-mass random effects (Nguyen and McLachlan, 2016).

A group has density Σ_k π_k f(δ_k), where δ_k is its squared distance from Xβ + Zp_k and f is the normal or
t kernel. With τ_k the posterior probability of mass k and ω_k = τ_k E[W_e | k], the score is that of the
regression on every (group, mass) pair with weight ω.
"""

from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.engines.estimate import Posterior
from mixedrobust.engines.groups import ExpectedErrors, Groups
from mixedrobust.engines.likelihood import Likelihood
from mixedrobust.engines.masses.layout import Layout
from mixedrobust.engines.scale_matrices import SINGULAR
from mixedrobust.engines.summaries import Summaries
from mixedrobust.engines.workspace import Workspace
from mixedrobust.families.distributions import Discrete, Distribution
from mixedrobust.families.kernel import Kernel
from mixedrobust.families.registry import Family
from mixedrobust.parallel import map_chunks, sum_chunks


def posterior_probabilities(log_terms: Floats) -> tuple[Floats, Floats]:
    """From log π_k f_k, with masses on the axis before the groups: τ, and each group's log density."""
    peak = log_terms.max(-2, keepdims=True)
    # The floor keeps denormal numbers, which are very slow, out of the sums.
    terms = np.exp(np.maximum(log_terms - peak, -200))
    total = terms.sum(-2, keepdims=True)
    terms /= total
    return terms, (peak + np.log(total))[..., 0, :]


@dataclass(frozen=True, eq=False)
class Expectation:
    summaries: Summaries
    loglik: Floats
    tau: Floats
    omega: Floats
    gaps: Floats  # q × masses × groups
    delta: Floats
    slope: Floats
    within: Floats


class MassLikelihood(Likelihood):
    def __init__(self, workspace: Workspace, family: Family, layout: Layout) -> None:
        super().__init__(workspace, family, layout.size * workspace.q, layout.size)
        self.layout = layout
        for pinned in (self.effects.start + np.arange(workspace.q * layout.anchored), self.weights.start):
            self.lower[pinned] = self.upper[pinned] = 0

    @property
    def n_params(self) -> int:
        # A pair that closed at zero was estimated there, and counts as a variance of zero does.
        return super().n_params + self.layout.central * self.workspace.q

    def masses(self, theta: Floats) -> tuple[Floats, Floats]:
        """All the points and their weights, standardised."""
        return self.layout.expand(theta[self.effects].reshape(self.layout.size, -1), theta[self.weights])

    def place_masses(self, points: Floats, weights: Floats, theta: Floats) -> None:
        """The inverse of `masses`, for points in the layout's order."""
        free, logits = self.layout.contract(points, weights)
        theta[self.effects], theta[self.weights] = free.ravel(), logits

    def expect(self, groups: Groups, theta: Floats, points: Floats, weights: Floats) -> Expectation:
        summaries, log_sigma = groups.summaries(theta[self.structure]), theta[self.log_sigma]
        between, within, squares = summaries.residuals(theta[self.beta])
        gaps = between[:, None] - points @ summaries.R
        delta = (np.einsum("jkg,jkg->kg", gaps, gaps) + squares) * np.exp(-2 * log_sigma)
        sizes, which = groups.distinct_n
        kernel = Kernel(self.epsilons(theta)[1], sizes, skewed=False)(which, delta)
        tau, loglik = posterior_probabilities(kernel.log_density + np.log(weights)[:, None])
        loglik -= 0.5 * summaries.logdet + groups.n * log_sigma
        return Expectation(summaries, loglik, tau, tau * kernel.weight, gaps, delta, kernel.slope, within)

    def _errors(self, groups: Groups, theta: Floats, points: Floats, omega: Floats) -> ExpectedErrors:
        second = np.tensordot(points[:, :, None] * points[:, None], omega, (0, 0))
        sigma = float(np.exp(theta[self.log_sigma]))
        return groups.expected_errors(theta[self.beta], sigma, omega.sum(0), points.T @ omega, second)

    def expected_errors(self, theta: Floats) -> list[ExpectedErrors]:
        points, weights = self.masses(theta)
        return map_chunks(
            lambda groups: self._errors(
                groups, theta, points, self.expect(groups, theta, points, weights).omega
            ),
            self.workspace.chunks,
        )

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        points, weights = self.masses(theta)
        precision = np.exp(-2 * theta[self.log_sigma])

        def evaluate(groups: Groups) -> tuple[float, Floats, Floats, Floats]:
            e = self.expect(groups, theta, points, weights)
            pulls = e.gaps * e.omega
            score = np.zeros(len(theta))
            score[self.beta] = precision * e.summaries.beta_score(pulls.sum(1), e.within, e.omega.sum(0))
            score[self.log_sigma] = np.vdot(e.omega, e.delta) - groups.n.sum()
            score[-1] = np.vdot(e.tau, e.slope)
            if len(structure := theta[self.structure]):
                score[self.structure] = self._errors(groups, theta, points, e.omega).score(structure)
            by_point = precision * (pulls @ e.summaries.R.transpose(0, 2, 1)).sum(0)
            return e.loglik.sum(), score, by_point, e.tau.sum(1)

        loglik, score, by_point, counts = sum_chunks(evaluate, self.workspace.chunks)
        by_free, score[self.weights] = self.layout.pull_back(points, weights, by_point, counts)
        score[self.effects] = by_free.ravel()
        return loglik, score

    def _sorted(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """Points in the data's units and in the order that users see, their weights, and that order."""
        points, weights = self.masses(theta)
        points = self.coordinates.effects_to_data(points.T).T + 0.0
        order = np.lexsort(points.T[::-1])
        return points[order], weights[order], order

    def distributions(self, theta: Floats) -> tuple[Distribution, ...]:
        return (Discrete(*self._sorted(theta)[:2]),)

    def place_distributions(self, effects: tuple[Distribution, ...], theta: Floats) -> None:
        (law,) = effects
        assert isinstance(law, Discrete)
        order = self.layout.order_from_sorted()
        self.place_masses(
            self.coordinates.effects_from_data(law.points[order].T).T, law.weights[order], theta
        )

    def posterior(self, theta: Floats) -> tuple[Posterior, ...]:
        standard, weights = self.masses(theta)
        points, _, order = self._sorted(theta)

        def evaluate(groups: Groups) -> tuple[Floats, ...]:
            e = self.expect(groups, theta, standard, weights)
            tau = e.tau[order].T
            mean = tau @ points
            deviations = points - mean[:, None]
            cov = np.einsum("gk,gka,gkb->gab", tau, deviations, deviations)
            return mean, cov, e.loglik, np.ones(len(tau)), e.omega.sum(0), tau

        return (
            Posterior(*map(np.concatenate, zip(*map_chunks(evaluate, self.workspace.chunks), strict=True))),
        )

    def is_singular(self, theta: Floats) -> bool:
        points, weights = self.masses(theta)
        values = np.linalg.svd(points * np.sqrt(weights)[:, None], compute_uv=False)
        return bool((values >= SINGULAR * np.exp(theta[self.log_sigma])).sum() < self.workspace.q)
