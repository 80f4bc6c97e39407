"""The likelihood by expectation propagation.

Calling it gives the plain approximation, for searches and Hessians. Its score is Fisher's identity under
the tilted laws; since sites are clipped, that is not quite the value's gradient. `corrected` gives the value
that a fit maximises in the end, and reports.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.differences import FORWARD, derivatives
from mixedrobust.integrators.by_rows import NEARBY, ByRows, RowScores
from mixedrobust.integrators.factor_law import FactorLaw
from mixedrobust.integrators.interface import Builder, Corrected, Posterior, RowPosterior
from mixedrobust.integrators.propagation.correction import Correction
from mixedrobust.integrators.propagation.finishing import corrected_estimate, nested_maxima
from mixedrobust.integrators.propagation.groups import group_logliks
from mixedrobust.integrators.propagation.regions import Layers
from mixedrobust.integrators.propagation.sweeps import Settling, Sites, Sweep, Sweeps
from mixedrobust.integrators.propagation.system import SiteSystem
from mixedrobust.integrators.tolerances import (
    CORRECTION_STEP,
    DIFFERENCE_FALL,
    FRESHLY_SETTLED,
    LOOSELY_SETTLED,
    MIRROR_SLACK,
    NEARLY_SETTLED,
    NEGLIGIBLE_CORRECTION,
    ROUGHLY_SETTLED,
    SHARP_ROW,
    TIGHTLY_SETTLED,
    WILD_TRIAL,
)
from mixedrobust.laws.family import Family, Parameters
from mixedrobust.problem.clusters import Clusters
from mixedrobust.problem.problem import Problem
from mixedrobust.search.estimate import Controls, Estimate
from mixedrobust.search.maxima import MaximaOf
from mixedrobust.search.newton import ValueAndScore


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
    change: float
    tolerance: float

    @classmethod
    def of(cls, theta: Floats, end: Settling) -> "_Settled":
        return cls(theta.copy(), end.sweep.sites, end.change, end.tolerance)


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
        """The search climbs the plain approximation, and its maxima are finished on the corrected one."""
        likelihood = build(problem, family)
        if start is None:
            maxima = [
                *maxima_of(problem, family, controls)[1],
                *nested_maxima(likelihood, controls, maxima_of),
            ]
        else:
            maxima = [likelihood.climb_from(likelihood.encode(start), controls)]
        return corrected_estimate(likelihood, maxima, controls)

    def corrected(self, theta: Floats, *, with_score: bool = False) -> Corrected:
        try:
            with np.errstate(all="ignore"):
                return self._corrected(theta, with_score)
        except np.linalg.LinAlgError:
            return Corrected(-np.inf, np.zeros(len(theta)), np.inf)

    def _corrected(self, theta: Floats, with_score: bool) -> Corrected:
        sweeps, sweep = self._settled(theta, NEARLY_SETTLED if with_score else None)
        correction, score = self._correction(theta, sweeps, sweep, with_score), np.zeros(len(theta))
        if with_score and correction.size < NEGLIGIBLE_CORRECTION:
            # A sharp row, such as a large count, magnifies its site's error in the plain score.
            width = float(sweeps.row_law.scale.min()) / self.spread(theta)
            if width < SHARP_ROW:
                sweep = sweeps.run(sweep.sites, max(NEARLY_SETTLED * width, TIGHTLY_SETTLED)).sweep
            score = self._value_and_score(sweeps, sweep)[1]
        elif with_score:
            own = correction.law_slopes
            score = self.score_of_rows(
                RowScores(0 * own.by_log_scale, own.by_log_scale, own.by_row_parameters)
            )
            for block, by_mixing in zip(self.scale_blocks, own.by_mixing, strict=True):
                score[block.mixing.place] += by_mixing
            score[self.estimated] += derivatives(
                lambda point: correction.gain(self.sweeps(point)),
                theta,
                CORRECTION_STEP * self.scales(theta)[self.estimated],
                directions=np.eye(len(theta))[self.estimated],
                scheme=FORWARD,
                bounds=(self.lower, self.upper),
                value=0.0,
            )
        doubt = correction.doubt(self.response.known(theta).edge_share)
        return Corrected(correction.loglik + self.unit_shift, score * self.estimated, doubt)

    def _correction(
        self, theta: Floats, sweeps: Sweeps, sweep: Sweep, with_slopes: bool = False
    ) -> Correction:
        return Correction(
            self.problem.prepared(_layers),
            sweeps,
            sweep,
            lambda rows: self.row_law(theta, with_slopes, rows),
            with_slopes=with_slopes,
        )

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
                else sweeps.run(sweeps.first_sites()).sweep.sites
            )
            return self._value_and_score(sweeps, sweeps.sweep(start))

        return rough

    def shares(self, sweeps: Sweeps, sweep: Sweep) -> Shares:
        tilted = sweep.rows
        by_effects, more = zip(*(sweeps.by_effects(sweep, f) for f in range(len(sweeps.laws))), strict=True)
        return Shares(
            sweep.loglik,
            RowScores(tilted.alpha, sum(more, tilted.by_log_scale), tilted.by_parameters),
            list(by_effects),
            [
                levels.by_mixing if levels and law.slopes else None
                for law, levels in zip(sweeps.laws, sweep.levels, strict=True)
            ],
        )

    def _value_and_score(self, sweeps: Sweeps, sweep: Sweep) -> tuple[float, Floats]:
        shares = self.shares(sweeps, sweep)
        score = self.score_of_rows(shares.rows)
        self._add_laws(
            score, sweeps.laws, shares, lambda values, Z: (values @ Z).T, lambda values, _: values.sum(1)
        )
        return shares.loglik + self.unit_shift, score

    def cluster_scores(self, theta: Floats, clusters: Clusters) -> Floats:
        sweeps, sweep = self.converged(theta, FRESHLY_SETTLED)
        shares = self.shares(sweeps, sweep)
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
        """With one factor, the groups' log-likelihoods add up to the corrected value."""
        (sweeps, sweep), groupings = self.converged(theta), self.problem.rows.groupings
        posteriors = self._posteriors(sweeps, sweep)
        if len(groupings) > 1:
            return posteriors
        with np.errstate(all="ignore"):
            corrections = self._correction(theta, sweeps, sweep).by_group(groupings[0].codes)
        return (replace(posteriors[0], loglik=np.asarray(posteriors[0].loglik) + corrections),)

    def group_posterior(self, theta: Floats) -> Posterior:
        """With nested factors, that of the outermost. Its log-likelihoods are plain, and so smooth in θ."""
        return self._plain_posteriors(theta)[self.problem.given.outermost or 0]

    def effect_means(self, theta: Floats) -> list[Floats]:
        return [posterior.mean for posterior in self._plain_posteriors(theta)]

    def _plain_posteriors(self, theta: Floats) -> tuple[Posterior, ...]:
        return self._posteriors(*self.converged(theta))

    def _posteriors(self, sweeps: Sweeps, sweep: Sweep) -> tuple[Posterior, ...]:
        rows, posteriors = self.problem.rows, []
        for number, (law, grouping) in enumerate(zip(sweeps.laws, rows.groupings, strict=True)):
            mean, cov, weight = sweeps.moments(sweep, number)
            logliks = (
                self.in_data_units(group_logliks(sweeps, sweep, grouping.codes), number)
                if number == self.problem.given.outermost
                else None
            )
            error_weight = np.bincount(grouping.codes, sweep.rows.weight) / np.bincount(grouping.codes)
            moments = self.coordinates.moments_to_data(law.location + mean, cov, number)
            posteriors.append(Posterior(*moments, logliks, weight, error_weight))
        return tuple(posteriors)

    def standard_row_posterior(self, theta: Floats) -> RowPosterior:
        tilted = self.converged(theta)[1].rows
        return RowPosterior(tilted.weight, tilted.response)

    def converged(self, theta: Floats, tolerance: float = TIGHTLY_SETTLED) -> tuple[Sweeps, Sweep]:
        """The sweeps at θ, and the last of them."""
        with np.errstate(all="ignore"):
            return self._settled(theta, tolerance)

    def sweeps(self, theta: Floats) -> Sweeps:
        laws = [FactorLaw(block, theta, self.rough) for block in self.scale_blocks]
        system = self.problem.prepared(_site_system)
        row_law = self.row_law(theta)
        return Sweeps(system, laws, row_law, row_law.working, self.located(theta, laws))

    def located(self, theta: Floats, laws: list[FactorLaw]) -> Floats:
        """Xβ + Zμ."""
        rows = self.problem.rows
        shifts = (grouping.Z @ law.location for law, grouping in zip(laws, rows.groupings, strict=True))
        return sum(shifts, rows.fixed_part(theta[self.beta]))

    def _settled(self, theta: Floats, tolerance: float | None = None) -> tuple[Sweeps, Sweep]:
        """The sweeps at θ, and the last of them. They start from the last point that was no wild trial.

        Points beside that anchor leave it in place, and start from its sites at full precision, so that their
        differences are as precise as each one's own convergence.
        """
        sweeps, anchor = self.sweeps(theta), self._anchor
        tolerance = ROUGHLY_SETTLED if self.rough else tolerance
        if anchor is None or not sweeps.suits(anchor.sites):
            end = self._afresh(sweeps, theta, tolerance or FRESHLY_SETTLED)
        elif self.rough or (tolerance or 0) > FRESHLY_SETTLED or not self._is_beside(anchor, theta):
            same = np.array_equal(theta, anchor.theta)
            end = sweeps.run(anchor.sites, tolerance or (LOOSELY_SETTLED if same else None))
        else:
            return sweeps, self._beside(anchor, sweeps, theta, tolerance)
        if end.sweep.loglik > self._highest - WILD_TRIAL:
            self._anchor, self._neighbour = _Settled.of(theta, end), None
            self._highest = max(self._highest, end.sweep.loglik)
        return sweeps, end.sweep

    def _is_beside(self, anchor: _Settled, theta: Floats) -> bool:
        return bool(0 < np.abs((theta - anchor.theta) / self.scales(theta)).max() < NEARBY)

    def _afresh(self, sweeps: Sweeps, theta: Floats, tolerance: float) -> Settling:
        """The run from the first sites. The fit and its standard errors both need that at the estimate."""
        latest, key = self.problem.prepared(_latest_fresh_start), (self.family, theta.tobytes(), tolerance)
        if (known := latest.get(key)) is not None and sweeps.suits(known.sites):
            return Settling(sweeps.sweep(known.sites), known.change, known.tolerance)
        try:
            end = sweeps.run(sweeps.first_sites(), tolerance)
        except np.linalg.LinAlgError:
            end = sweeps.run(sweeps.first_sites(), tolerance, gently=True)
        latest.clear()
        latest[key] = _Settled.of(theta, end)
        return end

    def _beside(self, anchor: _Settled, sweeps: Sweeps, theta: Floats, tolerance: float | None) -> Sweep:
        if anchor.change > FRESHLY_SETTLED:
            settled = self.sweeps(anchor.theta).run(anchor.sites, FRESHLY_SETTLED)
            anchor = self._anchor = _Settled.of(anchor.theta, settled)
        sites, last = anchor.sites, self._neighbour
        # The other end of a central difference mirrors the first.
        if last is not None and np.allclose(theta + last.theta, 2 * anchor.theta, rtol=0, atol=1e-14):
            mirrored = sites.like(2 * sites.flat() - last.sites.flat())
            # A row's site that is clipped on one side has no mirror image.
            kept = mirrored.tau >= 0
            sites = mirrored._replace(
                tau=np.where(kept, mirrored.tau, sites.tau), nu=np.where(kept, mirrored.nu, sites.nu)
            )
            tolerance = tolerance or MIRROR_SLACK * last.tolerance
        end = sweeps.run(sites, tolerance, fall=DIFFERENCE_FALL)
        self._neighbour = _Settled.of(theta, end)
        return end.sweep


def _site_system(problem: Problem) -> SiteSystem:
    return SiteSystem(problem.rows.groupings)


def _layers(problem: Problem) -> Layers:
    return Layers(problem.rows.groupings)


def _latest_fresh_start(problem: Problem) -> dict[Hashable, _Settled]:
    return {}
