"""The ML or REML likelihood of a normal model with any number of grouping factors."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.integrators.gaussian import hessian, no_factor, one_factor, search
from mixedrobust.integrators.gaussian.forecast import HendersonForecast
from mixedrobust.integrators.gaussian.profiled import ProfiledLikelihood
from mixedrobust.integrators.gaussian.several_factors import CrossedSystem
from mixedrobust.integrators.gaussian.solution import Solution
from mixedrobust.integrators.gaussian.whitened import WhitenedSystem
from mixedrobust.integrators.interface import Integrator, Posterior, Predictive, ProfiledSlopes
from mixedrobust.integrators.marginal import Marginal
from mixedrobust.integrators.propagation.likelihood import Propagation
from mixedrobust.integrators.quadrature.likelihood import Quadrature
from mixedrobust.integrators.scale_mixture.likelihood import ScaleMixture
from mixedrobust.integrators.tolerances import PRECISE_EFFECTS_RATIO
from mixedrobust.laws.family import Family
from mixedrobust.notes import Note, Urgency
from mixedrobust.problem.clusters import Clusters
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.rows import Rows
from mixedrobust.problem.sample import Grouping, Sample
from mixedrobust.search.estimate import Controls
from mixedrobust.search.likelihood import MANY_GROUPS
from mixedrobust.search.maxima import MaximaOf
from mixedrobust.search.newton import Climb


class Gaussian(ProfiledLikelihood):
    gaussian = True

    @property
    def crossed(self) -> bool:
        """Whether the effects of all levels must be solved for together."""
        return bool(self.laws) and not self.problem.by_groups

    @property
    def is_plain(self) -> bool:
        return bool(self.laws) and not self.crossed and self.structure.start == self.structure.stop

    @property
    def _by_group(self) -> Integrator:
        """The general integrator of independent groups, which is exact for normal laws."""
        return (ScaleMixture if self.laws else Marginal)(self.problem, self.family)

    @classmethod
    def refusal(cls, problem: Problem, family: Family) -> str | None:
        if not family.normal or problem.censored:
            return "The closed form needs normal laws, and responses that are not censored."
        return None

    def maxima(self, controls: Controls, maxima_of: MaximaOf) -> list[Climb]:
        return [search.maximum(self, controls)]

    def climb_from(self, theta: Floats, controls: Controls) -> Climb:
        return search.climb_from(self, theta, controls)

    def _system(self, theta: Floats) -> CrossedSystem:
        return self.problem.prepared(_crossed_system).at(theta[self.structure])

    def solution(self, theta: Floats, beta: Floats | None) -> Solution:
        roots, sigma, reml = self.roots(theta), float(np.exp(theta[self.log_sigma])), self.family.reml
        if self.crossed:
            return self._system(theta).solve(roots, sigma, reml=reml, beta=beta)
        if not roots:
            return no_factor.solve(self.problem, sigma, theta[self.structure], reml, beta)
        return one_factor.solve(self.problem, roots[0], sigma, theta[self.structure], reml, beta)

    def profiled_slopes(self, theta: Floats) -> ProfiledSlopes | None:
        if not self.is_plain:
            return None
        (law,), (L,) = self.scale_blocks, self.roots(theta)
        in_entries = hessian.profiled_slopes(self.problem, L, self.sigma(theta), self.family.reml)
        places = np.zeros((len(theta), law.q**2 + 1))  # where those entries and log σ lie in θ
        law.place_matrix(np.eye(law.q**2, law.q**2 + 1).reshape(law.q, law.q, -1), places)
        places[self.log_sigma, -1] = 1
        by_theta = np.einsum("tj,jab->tab", places, in_entries.beta_cov_slopes)
        return ProfiledSlopes(places @ in_entries.hessian @ places.T, in_entries.beta_cov, by_theta)

    def simplifications(self, theta: Floats) -> Iterator[Floats]:
        """With many groups, the one boundary of a plain model is either near or well below the maximum."""
        if self.is_plain and self.problem.n_groups >= MANY_GROUPS and not self.is_near_singular(theta):
            return iter(())
        return super().simplifications(theta)

    def notes(self, theta: Floats) -> list[Note]:
        ratio = np.abs(theta[self.effects]).max(initial=0) / np.exp(theta[self.log_sigma])
        if not self.crossed or ratio < PRECISE_EFFECTS_RATIO:
            return super().notes(theta)
        text = (
            f"The random effects are about {ratio:.0e} times sigma. With several factors that costs "
            "precision: the log-likelihood's decimals and the standard errors may be wrong."
        )
        return [Note(text, Urgency.ACTION)]

    def posterior(self, theta: Floats) -> tuple[Posterior, ...]:
        if not self.crossed:
            return self._by_group.posterior(theta)
        sigma = float(np.exp(theta[self.log_sigma]))
        means, covs = self._system(theta).posterior(self.roots(theta), sigma, theta[self.beta])
        return tuple(
            Posterior(*self.coordinates.moments_to_data(mean, cov, factor))
            for factor, (mean, cov) in enumerate(zip(means, covs, strict=True))
        )

    def group_posterior(self, theta: Floats) -> Posterior:
        return super().group_posterior(theta) if self.crossed else self._by_group.group_posterior(theta)

    def prediction_cov(
        self,
        theta: Floats,
        X: Floats,
        groupings: list[Grouping],
        *,
        full: bool,
        carried: csr_array | None = None,
    ) -> Floats:
        coordinates, sigma = self.coordinates, float(np.exp(theta[self.log_sigma]))
        standard = [
            Grouping(g.codes, g.n_levels, g.Z @ z_map, g.blocks)
            for g, z_map in zip(groupings, coordinates.z_maps, strict=True)
        ]
        cov = self._system(theta).prediction_cov(
            self.roots(theta), sigma, X @ coordinates.x_map, standard, full=full, carried=carried
        )
        return coordinates.unit**2 * cov

    def cluster_scores(self, theta: Floats, clusters: Clusters) -> Floats:
        """Parameters × clusters, from the first general integrator that takes the problem."""
        family = replace(self.family, reml=False)
        for general in (Marginal, ScaleMixture, Quadrature, Propagation):
            if general.refusal(self.problem, family) is None and not (
                self.crossed and self.problem.correlation
            ):
                return general(self.problem, family).cluster_scores(theta, clusters)
        raise ModelError("With this correlation the score cannot be split among clusters.")

    def predictive(self, theta: Floats, root: Floats, past: list[Sample], new: Sample) -> Predictive:
        if self.crossed:
            return HendersonForecast(self, theta, past, new)
        return self._by_group.predictive(theta, root, past, new)

    def distances(self, theta: Floats) -> Floats:
        return super().distances(theta) if self.crossed else self._by_group.distances(theta)


def _crossed_system(problem: Problem) -> CrossedSystem:
    """The problem's rows, weighted and prepared for solving all factors together."""
    rows = Rows.of(problem.given, problem.coordinates)
    scale = np.exp(-rows.log_scale)
    groupings = [replace(g, Z=g.Z * scale[:, None]) for g in rows.groupings]
    if problem.n_eta or problem.correlation is not None:
        order, series = problem.in_one_chunk()
        return WhitenedSystem(series, [replace(g, codes=g.codes[order], Z=g.Z[order]) for g in groupings])
    log_det = -2 * float(np.log(scale / problem.coordinates.unit).sum())
    return CrossedSystem(rows.X * scale[:, None], rows.y * scale, groupings, log_det)
