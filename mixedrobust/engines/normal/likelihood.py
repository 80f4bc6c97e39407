"""The ML or REML likelihood of a normal model with any number of grouping factors."""

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.engines.continuous.likelihood import ContinuousLikelihood
from mixedrobust.engines.crossed import CrossedSystem
from mixedrobust.engines.estimate import Posterior
from mixedrobust.engines.newton import Landscape
from mixedrobust.engines.normal import one_factor
from mixedrobust.engines.sample import Grouping
from mixedrobust.engines.scale_matrices import ScaleLikelihood
from mixedrobust.engines.solution import Solution

_PRECISE_UP_TO = 1e5


class NormalLikelihood(ScaleLikelihood):
    # A step often asks again for the point that the last one reached.
    _latest: tuple[tuple[bytes, bool], tuple[float, Floats, Solution]] | None = None

    @property
    def crossed(self) -> bool:
        return len(self.masks) > 1

    @property
    def _system(self) -> tuple[CrossedSystem, float]:
        """The several-factor system, and what units and weights add to its log-likelihood."""
        workspace, coordinates, sample = self.workspace, self.coordinates, self.workspace.sample
        if workspace.crossed_system is None:
            scale = np.ones(len(sample.y)) if coordinates.root_weights is None else coordinates.root_weights
            X = sample.X @ coordinates.x_map * scale[:, None]
            y = (sample.y - sample.X @ coordinates.origin) * scale / coordinates.unit
            groupings = [
                Grouping(g.codes, g.n_levels, g.Z @ z_map * scale[:, None], g.blocks)
                for g, z_map in zip(sample.groupings, coordinates.z_maps, strict=True)
            ]
            shift = float(np.log(scale / coordinates.unit).sum())
            workspace.crossed_system = CrossedSystem(X, y, groupings), shift
        return workspace.crossed_system

    def roots(self, theta: Floats) -> list[Floats]:
        return [self.matrix(theta, factor)[:, 1:] for factor in range(len(self.masks))]

    def solve(self, theta: Floats, *, profile: bool = True) -> tuple[float, Floats, Solution]:
        """The log-likelihood and score; with `profile`, at the best β instead of θ's."""
        key = theta[self.beta.stop * profile :].tobytes(), profile
        latest = self._latest
        if latest is None or latest[0] != key:
            latest = self._latest = key, self._solve(theta, profile)
        return latest[1]

    def _solve(self, theta: Floats, profile: bool) -> tuple[float, Floats, Solution]:
        roots, sigma, reml = self.roots(theta), float(np.exp(theta[self.log_sigma])), self.family.reml
        beta = None if profile else theta[self.beta]
        shift = self.coordinates.restricted_shift() if reml else 0.0
        if self.crossed:
            solution = self._system[0].solve(roots, sigma, reml=reml, beta=beta)
            shift += self._system[1]
        else:
            solution = one_factor.solve(self.workspace, roots[0], sigma, theta[self.structure], reml, beta)
        score = np.zeros(len(theta))
        score[self.beta] = 0 if profile else solution.beta_score
        score[self.log_sigma], score[self.structure] = solution.log_sigma_score, solution.structure_score
        for factor, by_root in enumerate(solution.root_scores):
            self.place_matrix(np.column_stack([np.zeros(len(by_root)), by_root]), score, factor)
        return solution.loglik + shift, score, solution

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        return self.solve(theta, profile=False)[:2]

    def profiled_landscape(self) -> Landscape:
        """The likelihood at the best β for the other parameters, with θ's own β pinned at zero."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[self.beta] = upper[self.beta] = 0
        return Landscape(lambda theta: self.solve(theta)[:2], lower, upper, self.scales)

    def notes(self, theta: Floats) -> list[str]:
        ratio = np.abs(theta[self.effects]).max() / np.exp(theta[self.log_sigma])
        if not self.crossed or ratio < _PRECISE_UP_TO:
            return super().notes(theta)
        return [
            f"The random effects are about {ratio:.0e} times sigma. With several factors that costs "
            "precision: the log-likelihood's decimals and the standard errors may be wrong."
        ]

    def posterior(self, theta: Floats) -> tuple[Posterior, ...]:
        if not self.crossed:
            return ContinuousLikelihood(self.workspace, self.family).posterior(theta)
        sigma = float(np.exp(theta[self.log_sigma]))
        means, covs = self._system[0].posterior(self.roots(theta), sigma, theta[self.beta])
        return tuple(
            Posterior(*self.coordinates.moments_to_data(mean, cov, factor))
            for factor, (mean, cov) in enumerate(zip(means, covs, strict=True))
        )

    def prediction_cov(self, theta: Floats, X: Floats, groupings: list[Grouping], *, full: bool) -> Floats:
        """With several factors, the error covariance of Xβ + Zb at new rows, or its diagonal."""
        coordinates, sigma = self.coordinates, float(np.exp(theta[self.log_sigma]))
        standard = [
            Grouping(g.codes, g.n_levels, g.Z @ z_map, g.blocks)
            for g, z_map in zip(groupings, coordinates.z_maps, strict=True)
        ]
        cov = self._system[0].prediction_cov(
            self.roots(theta), sigma, X @ coordinates.x_map, standard, full=full
        )
        return coordinates.unit**2 * cov
