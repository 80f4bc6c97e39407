"""The likelihood of a normal model with β profiled out: all that its search and its forecasts ask of it."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mixedrobust.arrays import Floats
from mixedrobust.integrators.gaussian.solution import Solution
from mixedrobust.integrators.interface import Integrator, Profiled
from mixedrobust.problem.sample import Grouping
from mixedrobust.search.newton import Objective


class Evaluation(NamedTuple):
    """The log-likelihood and score at one θ, and the solution that they come from."""

    loglik: float
    score: Floats
    solution: Solution


class ProfiledLikelihood(Integrator):
    """A subclass solves the mixed model equations, and this turns the solution into a function of θ."""

    # A step often asks again for the point that the last one reached.
    _latest: tuple[tuple[bytes, bool], Evaluation] | None = None

    @abstractmethod
    def solution(self, theta: Floats, beta: Floats | None) -> Solution:
        """The solution at θ's variances, and at `beta` or else at its generalised least-squares estimate."""

    @abstractmethod
    def prediction_cov(
        self,
        theta: Floats,
        X: Floats,
        groupings: list[Grouping],
        *,
        full: bool,
        carried: csr_array | None = None,
    ) -> Floats:
        """With several factors, the error covariance of Xβ + Zb at new rows, or its diagonal."""

    @property
    def is_plain(self) -> bool:
        """Whether it has one factor, no error structure and its groups at hand, which gives closed forms."""
        return False

    def roots(self, theta: Floats) -> list[Floats]:
        """For each factor, the L with Var[b] = LL'."""
        return [law.matrix(theta)[:, 1:] for law in self.scale_blocks]

    def solve(self, theta: Floats, *, profile: bool = True) -> Evaluation:
        """The log-likelihood and score; with `profile`, at the best β instead of θ's."""
        key = (theta[self.beta.stop :] if profile else theta).tobytes(), profile
        latest = self._latest
        if latest is None or latest[0] != key:
            latest = self._latest = key, self._solve(theta, profile)
        return latest[1]

    def _solve(self, theta: Floats, profile: bool) -> Evaluation:
        solution = self.solution(theta, None if profile else theta[self.beta])
        shift = self.coordinates.restricted_shift() if self.family.reml else 0.0
        score = np.zeros(len(theta))
        score[self.beta] = 0 if profile else solution.beta_score
        score[self.log_sigma], score[self.structure] = solution.log_sigma_score, solution.structure_score
        for law, by_root in zip(self.scale_blocks, solution.root_scores, strict=True):
            law.place_matrix(by_root, score)
        return Evaluation(solution.loglik + shift, score, solution)

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        loglik, score, _ = self.solve(theta, profile=False)
        return loglik, score

    def profiled(self, theta: Floats) -> Profiled:
        _, score, solution = self.solve(theta)
        return Profiled(score, solution.beta_cov)

    def profiled_objective(self) -> Objective:
        """The likelihood at the best β for the other parameters, with θ's own β pinned at zero."""

        def at_best_beta(theta: Floats) -> tuple[float, Floats]:
            loglik, score, _ = self.solve(theta)
            return loglik, score

        lower, upper = self.lower.copy(), self.upper.copy()
        lower[self.beta] = upper[self.beta] = 0

        def information(theta: Floats) -> Floats | None:
            slopes, free = self.profiled_slopes(theta), lower < upper
            return None if slopes is None else -slopes.hessian * (free[:, None] & free)

        return Objective(at_best_beta, lower, upper, self.scales, own_information=information)
