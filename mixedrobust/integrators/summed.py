"""Any integrator of independent groups, summed over the parts of a problem that other processes hold.

A point goes out, and a value and a score come back. An integrator needs no code of its own for that: each
question of the interface is put to every part here, and its own `estimate` runs on the sums.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from operator import methodcaller
from typing import Any
from uuid import uuid4

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.gaussian import no_factor, one_factor
from mixedrobust.integrators.gaussian.likelihood import Gaussian
from mixedrobust.integrators.gaussian.solution import Solution
from mixedrobust.integrators.interface import Corrected, Integrator, Posterior, Predictive
from mixedrobust.laws.family import Family, Parameters
from mixedrobust.problem.clusters import Clusters
from mixedrobust.problem.distributed import Answer, DistributedProblem, NotFetchedError, Part, ProblemRecipe
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import Sample
from mixedrobust.search.newton import ValueAndScore
from mixedrobust.triangles import triangle


@dataclass(frozen=True)
class OverParts:
    """Makes an integrator's likelihoods. That of a problem in this process is the sum of one part: itself."""

    integrator: type[Integrator]

    def __call__(self, problem: Problem, family: Family, n_masses: int = 0) -> Integrator:
        if not isinstance(problem, DistributedProblem):
            return self.integrator(problem, family, n_masses)
        summed = _SummedGaussian if self.integrator.gaussian else Summed
        return summed(self.integrator, problem, family, n_masses)

    def at(self, problem: Problem, family: Family, parameters: Parameters) -> Integrator:
        """The likelihood whose θ can hold these parameters."""
        return self(problem, family, sum(law.n_masses for law in parameters.effects))


@dataclass(frozen=True, eq=False)
class _LikelihoodRecipe:
    """Which likelihood a part is to use. It keeps that by `name`, with whatever speeds its next point."""

    integrator: type[Integrator]
    problem: ProblemRecipe
    family: Family
    n_masses: int
    name: str
    rough: bool = False

    def on(self, part: Part) -> Integrator:
        make = partial(self.integrator, self.problem.on(part), self.family, self.n_masses)
        likelihood = part.cached("likelihood", self.name, make)
        return likelihood.roughly() if self.rough else likelihood

    def apply(self, function: Callable[[Integrator], Answer], part: Part) -> Answer:
        return function(self.on(part))

    def near(self, centre: Floats, theta: Floats, part: Part) -> tuple[float, Floats]:
        key = self.name, centre.tobytes()
        return part.cached("nearby", key, lambda: self.on(part).rough_near(centre))(theta)


class Summed(Integrator):
    """The sum of `integrator`'s likelihoods of the parts. What needs single rows is asked of a part."""

    problem: DistributedProblem

    def __init__(
        self, integrator: type[Integrator], problem: DistributedProblem, family: Family, n_masses: int
    ) -> None:
        super().__init__(problem, family, n_masses)
        self.exact, self.by_rows = integrator.exact, integrator.by_rows
        self.jitter = integrator.jitter if self.scale_blocks else 0.0
        self._recipe = _LikelihoodRecipe(integrator, self.problem.recipe, family, n_masses, uuid4().hex)

    @classmethod
    def refusal(cls, problem: Problem, family: Family) -> str | None:
        return None if problem.outline.outermost == 0 else "Only independent groups can be summed."

    def on(self, problem: Problem) -> Any:
        return OverParts(self._recipe.integrator)(problem, self.family)

    def _each(self, function: Callable[[Integrator], Answer]) -> list[Answer]:
        return self.problem.parts.each(partial(replace(self._recipe, rough=self.rough).apply, function))

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        return _totals(self._each(methodcaller("__call__", theta)))

    def rough_near(self, theta: Floats) -> ValueAndScore:
        return lambda point: _totals(self.problem.parts.each(partial(self._recipe.near, theta, point)))

    def corrected(self, theta: Floats, *, with_score: bool = False) -> Corrected:
        return Corrected(*_totals(self._each(methodcaller("corrected", theta, with_score=with_score))))

    def regression_step(self, theta: Floats) -> Floats:
        """EM's steps are no sums, and Newton's method needs none."""
        return theta

    def _outer_products(self, theta: Floats) -> Floats:
        return np.sum(self._each(methodcaller("_outer_products", theta)), axis=0)

    def information(self, theta: Floats) -> Floats | None:
        parts = self._each(methodcaller("information", theta)) if self.log_concave else [None]
        return None if any(part is None for part in parts) else np.sum(np.array(parts), axis=0)

    def score_root(self, theta: Floats) -> Floats:
        return triangle(np.hstack(self._each(methodcaller("score_root", theta))).T).T

    def entropy(self, theta: Floats) -> float:
        return sum(self._each(methodcaller("entropy", theta)))

    def posterior(self, theta: Floats) -> tuple[Posterior, ...]:
        return tuple(map(self._joined, zip(*self._each(methodcaller("posterior", theta)), strict=True)))

    def group_posterior(self, theta: Floats) -> Posterior:
        return self._joined(self._each(methodcaller("group_posterior", theta)))

    def _joined(self, parts: Sequence[Posterior]) -> Posterior:
        columns = ([getattr(part, each.name) for part in parts] for each in fields(Posterior))
        order = self.problem.parts.order
        joined: list[Any] = [None if each[0] is None else np.concatenate(each)[order] for each in columns]
        return Posterior(*joined)

    def distances(self, theta: Floats) -> Floats:
        return np.hstack(self._each(methodcaller("distances", theta)))[:, self.problem.parts.order]

    def cluster_scores(self, theta: Floats, clusters: Clusters) -> Floats:
        raise NotFetchedError

    def predictive(self, theta: Floats, root: Floats, past: list[Sample], new: Sample) -> Predictive:
        raise NotFetchedError


class _SummedGaussian(Summed, Gaussian):
    """The best β and REML need X'V⁻¹X of all groups first, so a point takes two round trips."""

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        return Gaussian.__call__(self, theta)

    def rough_near(self, theta: Floats) -> ValueAndScore:
        return self

    @property
    def is_plain(self) -> bool:
        return False

    def solution(self, theta: Floats, beta: Floats | None) -> Solution:
        p, sigma, reml = self.problem.p, self.sigma(theta), self.family.reml
        solver = one_factor if self.laws else no_factor
        point = (*self.roots(theta), sigma, theta[self.structure])
        products = np.sum(self.problem.each(partial(_at, solver.products_at, point)), axis=0)
        parts = self.problem.each(partial(_at, solver.solve, (*point, reml, beta, products)))
        loglik, by_beta, by_log_sigma, by_structure, *by_roots = _totals(
            [(s.loglik, s.beta_score, s.log_sigma_score, s.structure_score, *s.root_scores) for s in parts]
        )
        # Every part has added REML's term for β, which counts once.
        first, repeats = parts[0], reml * (len(parts) - 1)
        loglik -= repeats * np.linalg.slogdet(2 * np.pi * first.beta_cov)[1] / 2
        by_log_sigma -= repeats * p
        return Solution(
            loglik, first.beta, first.beta_cov, by_beta, tuple(by_roots), by_log_sigma, by_structure
        )


def _at(function: Callable[..., Answer], point: tuple[Any, ...], problem: Problem) -> Answer:
    return function(problem, *point)


def _totals(parts: Sequence[tuple[Any, ...]]) -> Any:
    return tuple(sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True))
