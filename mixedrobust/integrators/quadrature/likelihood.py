"""The likelihood of each group as a sum over values of its effects, given which its rows are independent.

Without a random term there is one value, and each row is a group. Point masses are a finite sum. Up to three
continuous effects are integrated by quadrature, with each group's error controlled. The score is Fisher's
identity: the rows' scores, averaged over the posterior of those values.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.differences import FORWARD, derivatives
from mixedrobust.integrators.by_rows import ByRows, RowScores
from mixedrobust.integrators.interface import Builder, Corrected, Integrator, Posterior, RowPosterior
from mixedrobust.integrators.masses import search as mass_search
from mixedrobust.integrators.masses.rows import quickened
from mixedrobust.integrators.quadrature.effects import ContinuousEffects, Effects, KeptGrid, KeptGrids, Masses
from mixedrobust.integrators.quadrature.finishing import reported_estimate
from mixedrobust.integrators.quadrature.grid import Accuracy
from mixedrobust.integrators.quadrature.rules import MOST_EFFECTS
from mixedrobust.integrators.quadrature.units import Chunk, Expectations, chunks_of
from mixedrobust.integrators.tolerances import (
    FINAL_EFFORT,
    FINAL_TOLERANCE,
    LEAST_TOLERANCE,
    MANY_INTEGRALS,
    QUADRATURE_JITTER,
    RECENT_POINTS,
    RECENT_ROWS,
    RESPONSE_INFORMATION_STEP,
    ROUGH_TOLERANCE,
    SEARCH_EFFORT,
    SEARCH_TOLERANCE,
    TOTAL_TOLERANCE,
    UNRESOLVED_SHARE,
    WILD_INFLATION,
)
from mixedrobust.laws.family import Family, Parameters
from mixedrobust.parallel import map_chunks
from mixedrobust.problem.clusters import Clusters
from mixedrobust.problem.problem import Problem
from mixedrobust.search.estimate import Controls, Estimate
from mixedrobust.search.maxima import MaximaOf
from mixedrobust.search.newton import Climb, Objective, ValueAndScore


class _Point(NamedTuple):
    theta: Floats
    effects: Effects
    expected: Expectations


class Quadrature(ByRows):
    jitter = QUADRATURE_JITTER

    def __init__(self, problem: Problem, family: Family, n_masses: int = 0) -> None:
        super().__init__(problem, family, n_masses)
        self._grids: KeptGrids = {}
        self._latest: _Point | None = None
        self._recent: dict[bytes, tuple[_Point, KeptGrids]] = {}  # rough ones, with their grids
        self.jitter = self.jitter if self.scale_blocks else 0.0  # a sum over masses has none

    @classmethod
    def refusal(cls, problem: Problem, family: Family) -> str | None:
        if problem.n_factors > 1 or (problem.q > MOST_EFFECTS and not family.discrete):
            return f"Quadrature takes one factor, with at most {MOST_EFFECTS} continuous effects."
        return super().refusal(problem, family)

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
        if family.discrete:
            return mass_search.estimate(build, problem, family, controls, start, maxima_of)
        return super().estimate(problem, family, controls, start, maxima_of, build)

    @classmethod
    def finished(cls, likelihood: Integrator, at: Climb, rivals: list[Climb], controls: Controls) -> Estimate:
        finish = reported_estimate if likelihood.laws else super().finished
        return finish(likelihood, at, rivals, controls)

    def objective(self) -> Objective:
        return quickened(super().objective(), self) if self.family.discrete else super().objective()

    def roughly(self) -> Self:
        rough = super().roughly()
        rough._grids = dict(self._grids)
        return rough

    @property
    def resolution(self) -> float:
        return UNRESOLVED_SHARE * self._for_search.tolerance * max(1, self.problem.n_groups / MANY_INTEGRALS)

    def rough_near(self, theta: Floats) -> ValueAndScore:
        """The grid that is in use serves the points near θ, and nothing coarser would be quicker."""
        return self

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        return self._value_and_score(*self._for_score(theta))

    def _value_and_score(self, effects: Effects, expected: Expectations) -> tuple[float, Floats]:
        score = self.score_of_rows(_row_scores(expected))
        score += effects.scores(expected.of_groups.sum(1, keepdims=True))[:, 0]
        if len(expected.by_shared_mixing):
            score[self.error_mixing.place] += expected.by_shared_mixing.sum(1)
        return float(expected.loglik.sum()) + self.unit_shift, score

    def _for_score(self, theta: Floats) -> tuple[Effects, Expectations]:
        """The latest are kept, since the groups' scores are often wanted at the same point."""
        room = min(RECENT_POINTS, RECENT_ROWS // self.problem.nobs)
        if self.rough and (recent := self._recent.get(theta.tobytes())) is not None:
            self._latest, self._grids = recent[0], dict(recent[1])
        if (latest := self._latest) is None or not np.array_equal(latest.theta, theta):
            self._latest = None
            for (family, chunk), (made_at, kept) in list(self.problem.prepared(_reported_grids).items()):
                if family == self.family and chunk not in self._grids and np.array_equal(made_at, theta):
                    self._grids[chunk] = kept
            effects = self._effects(theta := theta.copy(), self._for_search, self._grids)
            latest = _Point(theta, effects, self._expectations(effects))
            self._latest = latest if self.log_concave or room else None  # other laws take too much memory
            if self.rough and self.scale_blocks and not self.log_concave:
                self._recent[theta.tobytes()] = latest, dict(self._grids)
                if len(self._recent) > room:
                    del self._recent[next(iter(self._recent))]
        return latest.effects, latest.expected

    def information(self, theta: Floats) -> Floats | None:
        """Only the response law's own parameters need differences."""
        # The coarser rules of several effects would leave the standard errors a few per cent off.
        fine = self.problem.q == 1 or (self.problem.q == 2 and self._for_search.first_rule > 0)
        if not (self.log_concave and fine):
            return None
        effects = self._for_score(theta)[0]
        assert isinstance(effects, ContinuousEffects)
        parts = map_chunks(effects.information, self.problem.prepared(chunks_of))
        if any(part is None for part in parts):
            return None
        matrix, others = (
            np.sum(np.array(parts), axis=0),
            np.flatnonzero(self.estimated[self.effects.stop :]) + self.effects.stop,
        )
        latest, steps = self._latest, RESPONSE_INFORMATION_STEP * self.scales(theta)[others]
        directions, bounds = np.eye(len(theta))[others], (self.lower, self.upper)
        slopes = derivatives(
            lambda x: self(x)[1], theta, steps, directions=directions, scheme=FORWARD, bounds=bounds
        )
        self._latest, matrix[others] = latest, -slopes * self.estimated
        matrix[: self.effects.stop, others] = matrix[others, : self.effects.stop].T
        return (matrix + matrix.T) / 2

    @property
    def climbs_reported_value(self) -> bool:
        return self._for_search == self._for_report

    def corrected(self, theta: Floats, *, with_score: bool = False) -> Corrected:
        """The value on a fresh grid, whose error stays small however many groups there are."""
        effects = self._effects(theta, self._for_report, {})
        if not isinstance(effects, ContinuousEffects):
            return super().corrected(theta, with_score=with_score)

        def of_chunk(chunk: Chunk) -> tuple[float, float, Expectations | None]:
            grid, kept, expected = effects.reported_grid(chunk, with_score)
            if kept is not None and self.climbs_reported_value:
                self.problem.prepared(_reported_grids)[self.family, chunk] = theta.copy(), kept
            return grid.loglik.sum(), grid.doubt[grid.doubt > self._for_report.tolerance].sum(), expected

        logliks, doubts, parts = zip(*map_chunks(of_chunk, self.problem.prepared(chunks_of)), strict=True)
        score = self._value_and_score(effects, self._joined(parts))[1] if with_score else np.zeros(len(theta))
        return Corrected(float(sum(logliks)) + self.unit_shift, score, float(sum(doubts)))

    def cluster_scores(self, theta: Floats, clusters: Clusters) -> Floats:
        effects, expected = self._for_score(theta)
        scores = self.cluster_scores_of_rows(_row_scores(expected), clusters)
        if not self.laws:
            return scores
        by_group = effects.scores(expected.of_groups)
        if len(expected.by_shared_mixing):
            by_group[self.error_mixing.place] += expected.by_shared_mixing
        return scores + clusters.sum_levels(by_group)

    def posterior(self, theta: Floats) -> tuple[Posterior, ...]:
        if not self.laws:
            return ()
        effects = self._effects(theta, self._for_posterior, {})
        expected, codes = self._expectations(effects), self.problem.rows.groupings[0].codes
        moments, rows = effects.posterior(expected.of_groups), RowPosterior(*expected.of_rows)
        mean, cov = self.coordinates.moments_to_data(moments.mean, moments.cov)
        error_weight = np.bincount(codes, rows.weight) / np.bincount(codes)
        loglik = self.in_data_units(expected.loglik)
        return (Posterior(mean, cov, loglik, moments.weight, error_weight, moments.probabilities),)

    def effect_means(self, theta: Floats) -> list[Floats]:
        """The grid that is in use is accurate enough for normal effects, or for rough means."""
        if not (self.laws and (self.family.normal_effects or self.rough)):
            return super().effect_means(theta)
        effects = self._effects(theta, self._for_search._replace(for_posterior=True), dict(self._grids))
        moments = effects.posterior(self._expectations(effects).of_groups)
        return [self.coordinates.effects_to_data(moments.mean.T).T]

    def standard_row_posterior(self, theta: Floats) -> RowPosterior:
        effects = self._effects(theta, self._for_posterior, {})
        return RowPosterior(*self._expectations(effects).of_rows)

    @property
    def _for_search(self) -> Accuracy:
        """Errors that are alike at every θ hardly move the estimates, so they may be larger here."""
        if self.rough:
            # The smallest rule is too short for the tails of symmetric effects.
            smallest = self.problem.q == 2 and (self.family.normal_effects or self.family.skewed)
            return Accuracy(ROUGH_TOLERANCE, int(not smallest), SEARCH_EFFORT, rough=True, trusting=True)
        if self.problem.is_pilot:
            return Accuracy(ROUGH_TOLERANCE, 0, SEARCH_EFFORT, rough=True)
        q, share = self.problem.q, self.problem.n_groups / MANY_INTEGRALS
        if self.log_concave and q == 1 and share < 1:  # one grid then serves the value and the curvature
            return self._for_report
        # With one effect and few groups, more nodes cost next to nothing.
        tolerance = SEARCH_TOLERANCE.get(q, 0.0) * (np.clip(share, 0.05, 1) if q == 1 else 1)
        return Accuracy(tolerance, int(share < 1), SEARCH_EFFORT)

    @property
    def _for_report(self) -> Accuracy:
        by_count = max(TOTAL_TOLERANCE / self.problem.n_groups, LEAST_TOLERANCE)
        return Accuracy(
            min(FINAL_TOLERANCE.get(self.problem.q, 0.0), by_count), 1, FINAL_EFFORT, reported=True
        )

    @property
    def _for_posterior(self) -> Accuracy:
        return Accuracy(
            FINAL_TOLERANCE.get(self.problem.q, 0.0), 1, SEARCH_EFFORT, reported=True, for_posterior=True
        )

    def _effects(self, theta: Floats, accuracy: Accuracy, grids: KeptGrids) -> Effects:
        if not self.scale_blocks:
            return Masses(self, theta, accuracy.for_posterior)
        if accuracy.rough:  # with wild tails, the peaks that it would miss can hide a maximum
            tame = all(block.mixing(theta).moment(-1) < WILD_INFLATION for block in self.mixings)
            accuracy = accuracy._replace(one_peak=tame, trusting=accuracy.trusting and tame)
        return ContinuousEffects(self, theta, accuracy, grids)

    def _expectations(self, effects: Effects) -> Expectations:
        return self._joined(map_chunks(effects.expectations, self.problem.prepared(chunks_of)))

    def _joined(self, parts: Sequence[Expectations]) -> Expectations:
        """Those of all the chunks, with the rows in the sample's order."""
        of_rows = np.empty((len(parts[0].of_rows), len(self.problem.rows.X)))
        for chunk, part in zip(self.problem.prepared(chunks_of), parts, strict=True):
            of_rows[:, chunk.rows] = part.of_rows
        return Expectations(
            np.concatenate([part.loglik for part in parts]),
            of_rows,
            np.hstack([part.of_groups for part in parts]),
            np.hstack([part.by_shared_mixing for part in parts]),
        )


def _reported_grids(problem: Problem) -> dict[tuple[Family, Chunk], tuple[Floats, KeptGrid]]:
    """Where a fit leaves its last grid, with its θ. Its standard errors would only make the same again."""
    return {}


def _row_scores(expected: Expectations) -> RowScores:
    alpha, by_log_scale, *_ = expected.of_rows
    return RowScores(alpha, by_log_scale, expected.of_rows[2:])
