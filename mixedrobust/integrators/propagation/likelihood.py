"""The likelihood by expectation propagation.

Its score is Fisher's identity under the tilted laws. Since sites are clipped, that is not quite the value's
gradient, and the estimate is the score's root.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.by_rows import NEARBY, ByRows, RowScores
from mixedrobust.integrators.interface import Builder, Posterior, RowPosterior
from mixedrobust.integrators.propagation.groups import group_logliks
from mixedrobust.integrators.propagation.levels import FactorLaw
from mixedrobust.integrators.propagation.sweeps import LOOSE, ROUGH, TIGHT, Sites, Sweep, Sweeps
from mixedrobust.integrators.propagation.system import SiteSystem
from mixedrobust.laws.family import Family, Parameters
from mixedrobust.problem.clusters import Clusters
from mixedrobust.problem.problem import Problem
from mixedrobust.search.estimate import Controls, Estimate
from mixedrobust.search.maxima import MaximaOf
from mixedrobust.search.newton import ValueAndScore

_FAR_BELOW, _SAME_FIXED_POINT = 10.0, 0.02  # in log-likelihood
_MOST_RESTARTS = 3


class Shares(NamedTuple):
    """The log-likelihood, and the parts of its score. Lists have an entry for each factor."""

    loglik: float
    rows: RowScores
    by_effects: list[Floats]  # as `Sweeps.by_effects` gives them
    by_mixing: list[Floats | None]  # coordinates × levels, at a fixed μ
    by_shared_mixing: Floats | None = None  # the same for a mixing law that a group's errors share


class _Settled(NamedTuple):
    theta: Floats
    sites: Sites
    change: float  # what one more sweep would make


class Propagation(ByRows):
    exact = False
    _anchor: _Settled | None = None
    _neighbour: _Settled | None = None
    _highest = -np.inf

    @classmethod
    def refusal(cls, problem: Problem, family: Family) -> str | None:
        return (
            "The rows must be independent given the effects."
            if family.response.weighs_groups
            else super().refusal(problem, family)
        )

    @classmethod
    def estimate(
        cls,
        problem: Problem,
        family: Family,
        controls: Controls,
        start: Parameters | None,
        maxima_of: MaximaOf,
        build: Builder,
    ) -> Estimate:
        """The sites can have several fixed points, and whatever follows the fit starts them afresh.

        So the estimate must hold for fresh sites too, and reports their value.
        """
        found = super().estimate(problem, family, controls, start, maxima_of, build)
        for _ in range(_MOST_RESTARTS * found.converged):
            fresh = build.at(problem, family, found.parameters)
            loglik = fresh.objective()(fresh.encode(found.parameters))[0]
            if abs(loglik - found.loglik) < _SAME_FIXED_POINT:
                return replace(found, loglik=loglik, history=np.append(found.history[:-1], loglik))
            if not np.isfinite(loglik):
                break
            found = super().estimate(problem, family, controls, found.parameters, maxima_of, build)
        return replace(found, converged=False)

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        return self._value_and_score(*self._settled(theta))

    def rough_near(self, theta: Floats) -> ValueAndScore:
        """One undamped step of the sites stands in for their convergence."""
        coarse = self.roughly()
        try:
            with np.errstate(all="ignore"):
                sites = self._settled(theta)[1].sites
        except np.linalg.LinAlgError:
            return coarse

        def rough(point: Floats) -> tuple[float, Floats]:
            sweeps = coarse.sweeps(point)
            start = (
                sweeps.sweep(sites).wanted
                if sweeps.suits(sites)
                else sweeps.run(sweeps.first_sites())[0].sites
            )
            return self._value_and_score(sweeps, sweeps.sweep(start))

        return rough

    def shares(self, sweeps: Sweeps, found: Sweep) -> Shares:
        tilted = found.rows
        by_effects, more = zip(*(sweeps.by_effects(found, f) for f in range(len(sweeps.laws))), strict=True)
        return Shares(
            found.loglik,
            RowScores(tilted.alpha, sum(more, tilted.by_log_scale), tilted.by_parameters),
            list(by_effects),
            [
                levels.by_mixing if levels and law.slopes else None
                for law, levels in zip(sweeps.laws, found.levels, strict=True)
            ],
        )

    def _value_and_score(self, sweeps: Sweeps, found: Sweep) -> tuple[float, Floats]:
        shares = self.shares(sweeps, found)
        score = self.score_of_rows(shares.rows)
        self._add_laws(
            score, sweeps.laws, shares, lambda values, Z: (values @ Z).T, lambda values, _: values.sum(1)
        )
        return shares.loglik + self.unit_shift, score

    def cluster_scores(self, theta: Floats, clusters: Clusters) -> Floats:
        sweeps, found = self.converged(theta, 100 * TIGHT)
        shares = self.shares(sweeps, found)
        scores = self.cluster_scores_of_rows(shares.rows, clusters)
        self._add_laws(
            scores,
            sweeps.laws,
            shares,
            lambda values, Z: np.array([clusters.sum_rows(values * column) for column in Z.T]),
            clusters.sum_levels,
        )
        return scores

    def _add_laws(
        self,
        score: Floats,
        laws: list[FactorLaw],
        shares: Shares,
        over_rows: Callable[[Floats, Floats], Floats],
        over_levels: Callable[[Floats, int], Floats],
    ) -> None:
        """`over_rows` sums products with Z's columns, and `over_levels` a factor's levels: in all, or by
        cluster.
        """
        if shares.by_shared_mixing is not None:
            score[self.error_mixing.place] += over_levels(shares.by_shared_mixing, 0)
        for number, (law, grouping) in enumerate(zip(laws, self.problem.rows.groupings, strict=True)):
            by_matrix = over_rows(law.turn @ shares.by_effects[number], grouping.Z)
            by_location = over_rows(shares.rows.alpha[None], grouping.Z)[:, 0]
            by_matrix[:, 0] -= law.shift * by_location
            law.block.place_matrix(by_matrix, score)
            if (by_mixing := shares.by_mixing[number]) is not None:
                score[law.block.mixing.place] += over_levels(by_mixing, number)
            if law.shift and law.block.mixing.estimated.any():
                score[law.block.mixing.place] -= np.multiply.outer(law.shift_slopes(), law.skew @ by_location)

    def posterior(self, theta: Floats) -> tuple[Posterior, ...]:
        (sweeps, found), rows, posteriors = self.converged(theta), self.problem.rows, []
        for number, (law, grouping) in enumerate(zip(sweeps.laws, rows.groupings, strict=True)):
            mean, cov, weight = sweeps.moments(found, number)
            logliks = (
                self.in_data_units(group_logliks(sweeps, found, grouping.codes), number)
                if number == self.problem.given.outermost
                else None
            )
            error_weight = np.bincount(grouping.codes, found.rows.weight) / np.bincount(grouping.codes)
            moments = self.coordinates.moments_to_data(law.location + mean, cov, number)
            posteriors.append(Posterior(*moments, logliks, weight, error_weight))
        return tuple(posteriors)

    def group_posterior(self, theta: Floats) -> Posterior:
        """With nested factors, that of the outermost."""
        return self.posterior(theta)[self.problem.given.outermost or 0]

    def standard_row_posterior(self, theta: Floats) -> RowPosterior:
        tilted = self.converged(theta)[1].rows
        return RowPosterior(tilted.weight, tilted.response)

    def converged(self, theta: Floats, tolerance: float = TIGHT) -> tuple[Sweeps, Sweep]:
        """The sweeps at θ, and the last of them."""
        with np.errstate(all="ignore"):
            return self._settled(theta, tolerance)

    def sweeps(self, theta: Floats) -> Sweeps:
        laws = [FactorLaw(block, theta, self.rough) for block in self.scale_blocks]
        system = self.problem.prepared(_site_system)
        return Sweeps(
            system, laws, (row_law := self.row_law(theta)), row_law.working, self.located(theta, laws)
        )

    def located(self, theta: Floats, laws: list[FactorLaw]) -> Floats:
        """Xβ + Zμ."""
        rows = self.problem.rows
        shifts = (grouping.Z @ law.location for law, grouping in zip(laws, rows.groupings, strict=True))
        return sum(shifts, rows.fixed_part(theta[self.beta]))

    def _settled(self, theta: Floats, tolerance: float | None = None) -> tuple[Sweeps, Sweep]:
        """The sweeps start from the sites of the anchor: the last point that was no wild trial.

        Points beside it leave it in place, and start from its sites at full precision, so that their
        differences are as precise as each one's own convergence.
        """
        sweeps, anchor = self.sweeps(theta), self._anchor
        tolerance = ROUGH if self.rough else tolerance
        if anchor is None or not sweeps.suits(anchor.sites):
            found, change = self._afresh(sweeps, theta, tolerance)
        elif not self.rough and 0 < np.abs((theta - anchor.theta) / self.scales(theta)).max() < NEARBY:
            return sweeps, self._beside(anchor, sweeps, theta, tolerance)
        else:
            same = np.array_equal(theta, anchor.theta)
            found, change = sweeps.run(anchor.sites, tolerance or (LOOSE if same else None))
        if found.loglik > self._highest - _FAR_BELOW:
            self._anchor, self._neighbour = _Settled(theta.copy(), found.sites, change), None
            self._highest = max(self._highest, found.loglik)
        return sweeps, found

    def _afresh(self, sweeps: Sweeps, theta: Floats, tolerance: float | None) -> tuple[Sweep, float]:
        """The first point may be the estimate, which the fit and its standard errors both settle."""
        latest, key = self.problem.prepared(_latest_fresh_start), (self.family, theta.tobytes(), tolerance)
        if (known := latest.get(key)) is not None and sweeps.suits(known.sites):
            return sweeps.sweep(known.sites), known.change
        try:
            found, change = sweeps.run(sweeps.first_sites(), tolerance or 100 * TIGHT)
        except np.linalg.LinAlgError:
            found, change = sweeps.run(sweeps.first_sites(), tolerance or 100 * TIGHT, gently=True)
        latest.clear()
        latest[key] = _Settled(theta, found.sites, change)
        return found, change

    def _beside(self, anchor: _Settled, sweeps: Sweeps, theta: Floats, tolerance: float | None) -> Sweep:
        if anchor.change > 100 * TIGHT:
            settled, change = self.sweeps(anchor.theta).run(anchor.sites, 100 * TIGHT)
            anchor = self._anchor = _Settled(anchor.theta, settled.sites, change)
        sites, last = anchor.sites, self._neighbour
        # The other end of a central difference mirrors the first.
        if last is not None and np.allclose(theta + last.theta, 2 * anchor.theta, rtol=0, atol=1e-14):
            mirrored = sites.like(2 * sites.flat() - last.sites.flat())
            # A row's site that is clipped on one side has no mirror image.
            kept = mirrored.tau >= 0
            sites = mirrored._replace(
                tau=np.where(kept, mirrored.tau, sites.tau), nu=np.where(kept, mirrored.nu, sites.nu)
            )
            tolerance = tolerance or 10 * last.change or None
        found, change = sweeps.run(sites, tolerance)
        self._neighbour = _Settled(theta.copy(), found.sites, change)
        return found


def _site_system(problem: Problem) -> SiteSystem:
    return SiteSystem(problem.rows.groupings)


def _latest_fresh_start(problem: Problem) -> dict[Hashable, _Settled]:
    return {}
