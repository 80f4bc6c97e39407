"""Any integrator of independent groups, summed over the parts of a problem that other processes hold.

It keeps the integrator's own search. A point goes out, and a value and a score come back.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property, partial
from operator import methodcaller
from typing import Any, ClassVar
from uuid import uuid4

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.gaussian import no_factor, one_factor
from mixedrobust.integrators.gaussian.likelihood import Gaussian
from mixedrobust.integrators.gaussian.solution import Solution
from mixedrobust.integrators.interface import Integrator, Posterior, Predictive, RowPosterior
from mixedrobust.laws.family import Family
from mixedrobust.problem.clusters import Clusters
from mixedrobust.problem.parted import Answer, Part, PartedProblem, Setting
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import Sample
from mixedrobust.search.newton import ValueAndScore
from mixedrobust.triangles import triangle


@cache
def summed(integrator: type[Integrator]) -> type[Integrator]:
    base = _SummedGaussian if integrator.gaussian else Summed
    return type(f"Summed{integrator.__name__}", (base, integrator), {"of_part": integrator})


@dataclass(frozen=True, eq=False)
class _Order:
    """Which likelihood a part is to use. It keeps that by `name`, with whatever speeds its next point."""

    integrator: type[Integrator]
    setting: Setting
    family: Family
    n_masses: int
    name: str
    rough: bool = False

    def likelihood(self, part: Part) -> Integrator:
        make = partial(self.integrator, self.setting.problem(part), self.family, self.n_masses)
        found = part.remembered("likelihood", self.name, make)
        return found.roughly() if self.rough else found

    def carry_out(self, function: Callable[[Integrator], Answer], part: Part) -> Answer:
        return function(self.likelihood(part))

    def near(self, centre: Floats, theta: Floats, part: Part) -> tuple[float, Floats]:
        key = self.name, centre.tobytes()
        return part.remembered("nearby", key, lambda: self.likelihood(part).rough_near(centre))(theta)


class Summed(Integrator):
    of_part: ClassVar[type[Integrator]]
    problem: PartedProblem

    def __new__(cls, problem: Problem | None = None, *arguments: Any) -> Any:
        """A search makes its own kind on the pilot, which is an ordinary problem. Copying gives none."""
        if problem is None or isinstance(problem, PartedProblem):
            return super().__new__(cls)
        return cls.of_part(problem, *arguments)

    def __init__(self, problem: Problem, family: Family, n_masses: int = 0) -> None:
        super().__init__(problem, family, n_masses)
        self._order = _Order(self.of_part, self.problem.setting, family, n_masses, uuid4().hex)

    def _each(self, function: Callable[[Integrator], Answer]) -> list[Answer]:
        return self.problem.parts.each(partial(replace(self._order, rough=self.rough).carry_out, function))

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        return _totals(self._each(methodcaller("__call__", theta)))

    def rough_near(self, theta: Floats) -> ValueAndScore:
        return lambda point: _totals(self.problem.parts.each(partial(self._order.near, theta, point)))

    def regression_step(self, theta: Floats) -> Floats:
        """EM's steps are no sums, and Newton's method needs none."""
        return theta

    def _outer_products(self, theta: Floats) -> Floats:
        return np.sum(self._each(methodcaller("_outer_products", theta)), axis=0)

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
        joined: list[Any] = [None if like[0] is None else np.concatenate(like)[order] for like in columns]
        return Posterior(*joined)

    def distances(self, theta: Floats) -> Floats:
        return np.hstack(self._each(methodcaller("distances", theta)))[:, self.problem.parts.order]

    @cached_property
    def _fetched(self) -> Integrator:
        return self.of_part(self.problem.fetched, self.family, self._order.n_masses)

    def cluster_scores(self, theta: Floats, clusters: Clusters) -> Floats:
        return self._fetched.cluster_scores(theta, clusters)

    def row_posterior(self, theta: Floats) -> RowPosterior:
        return self._fetched.row_posterior(theta)

    def predictive(self, theta: Floats, root: Floats, past: list[Sample], new: Sample) -> Predictive:
        return self._fetched.predictive(theta, root, past, new)


class _SummedGaussian(Summed, Gaussian):
    """The best β and REML need X'V⁻¹X of all groups first, so a point takes two round trips."""

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        return Gaussian.__call__(self, theta)

    def rough_near(self, theta: Floats) -> ValueAndScore:
        return self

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
    return tuple(sum(like[1:], like[0]) for like in zip(*parts, strict=True))
