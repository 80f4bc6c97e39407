"""The likelihood of each group as a sum over values of its effect, given which its errors are simple.

Without a random term there is one value, and each row is a group. Point masses are a finite sum. One
continuous effect is b = μ + ωu, where ω² = γ² + L² and u has the standard law with shape λ = γ / |L|; the
sum is then a quadrature in u that covers every peak.

The score is Fisher's identity: the rows' scores, averaged over the posterior of those values. That in ω
holds u fixed, so that it exists at ω = 0.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.integrators.by_rows import NEARBY, ByRows, RowScores
from mixedrobust.integrators.interface import Builder, Posterior, RowPosterior
from mixedrobust.integrators.masses import search as mass_search
from mixedrobust.integrators.masses.batch import mass_block
from mixedrobust.integrators.predictive.serial import expand
from mixedrobust.integrators.quadrature.errors import (
    Given,
    RowsOfPanels,
    SharedEffect,
    SharedErrors,
    independent_rows,
)
from mixedrobust.integrators.quadrature.panels import Mesh, Peaks, first_mesh, integrate
from mixedrobust.laws.family import Family, Parameters
from mixedrobust.laws.mixing.interface import KernelValue, NodeRange, normalised
from mixedrobust.laws.response.scale_mixture_rows import ScaleMixtureRows
from mixedrobust.parallel import map_chunks
from mixedrobust.problem.clusters import Clusters, for_each_group
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import sort_rows
from mixedrobust.search.estimate import Controls, Estimate
from mixedrobust.search.maxima import MaximaOf

_ROWS_AT_ONCE = 1500
_CANDIDATES, _CLIMBS = 8, 2
_MATTERS = 22.0  # how far below the highest a peak may be, in log height
_SHARPEST = 1e6  # beyond this shape a law is cut off
_ROUGH_SLACK, _REUSED_SLACK = 300.0, 10.0
_OF_ROWS = ("alpha", "by_log_scale", "by_mixing", "weight", "response")

# Posterior expectations by name, with the rows or the groups along the last axis.
Expectations = dict[str, Floats]


class Quadrature(ByRows):
    # The panels of a recent point, which serve those beside it: that is quicker, and differences are smooth.
    _meshes: tuple[Floats, list[Mesh | None]] | None = None

    @classmethod
    def refusal(cls, problem: Problem, family: Family) -> str | None:
        if problem.n_factors > 1 or (problem.n_factors and problem.q > 1 and not family.discrete):
            return "Quadrature takes at most one continuous effect."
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
        if not family.discrete:
            return super().estimate(problem, family, controls, start, maxima_of, build)
        return mass_search.estimate(build, problem, family, controls, start, maxima_of)

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        effect, found = self._expect(theta, posterior=False)
        rows = RowScores(*(found.pop(name) for name in _OF_ROWS[:3]))
        score = self.score_of_rows(rows) + effect.score(
            {name: values.sum(-1) for name, values in found.items()}
        )
        return float(found["loglik"].sum()) + self.unit_shift, score

    def cluster_scores(self, theta: Floats, clusters: Clusters) -> Floats:
        effect, found = self._expect(theta, posterior=False)
        scores = self.cluster_scores_of_rows(RowScores(*(found.pop(name) for name in _OF_ROWS[:3])), clusters)
        return scores + clusters.sum_levels(for_each_group(effect.score, found)) if self.laws else scores

    def posterior(self, theta: Floats) -> tuple[Posterior, ...]:
        if not self.laws:
            return ()
        (effect, found), rows = self._expect(theta, posterior=True), self.problem.rows
        codes = rows.groupings[0].codes
        mean, cov, random_weight, probabilities = effect.posterior(found)
        loglik = self.in_data_units(found["loglik"])
        error_weight = np.bincount(codes, found["weight"]) / np.bincount(codes)
        return (
            Posterior(
                *self.coordinates.moments_to_data(mean, cov),
                loglik,
                random_weight,
                error_weight,
                probabilities,
            ),
        )

    def standard_row_posterior(self, theta: Floats) -> RowPosterior:
        found = self._expect(theta, posterior=True)[1]
        return RowPosterior(found["weight"], found["response"])

    def _expect(self, theta: Floats, posterior: bool) -> tuple["_Effect", Expectations]:
        """What a posterior needs, or else what a score does. Rows are in the sample's order."""
        effect = (_OneEffect if self.scale_blocks else _Masses)(self, theta, posterior)
        chunks, known = self.problem.prepared(_chunks), self._meshes
        if posterior or known is None or not np.abs((theta - known[0]) / self.scales(theta)).max() < NEARBY:
            known = None
        pairs = list(zip(chunks, [None] * len(chunks) if known is None else known[1], strict=True))
        parts, meshes = zip(*map_chunks(lambda pair: effect.expect(*pair), pairs), strict=True)
        found = {name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]}
        if known is None and not posterior and np.isfinite(found["loglik"]).all():
            self._meshes = theta.copy(), list(meshes)
        order = np.concatenate([chunk.rows for chunk in chunks])
        for name in found.keys() & _OF_ROWS:
            found[name][..., order] = found[name].copy()
        return effect, found


@dataclass(frozen=True, eq=False)
class _Chunk:
    """Whole groups, in the order of their codes."""

    rows: Ints  # their rows in the sample, group by group
    starts: Ints
    sizes: Ints


def _chunks(problem: Problem) -> list[_Chunk]:
    rows = problem.rows
    order, starts = sort_rows(rows.groupings[0].codes if rows.groupings else np.arange(len(rows.y)))
    edges = np.r_[
        0, np.flatnonzero(np.diff(starts // (_ROWS_AT_ONCE * (1 if rows.groupings else 50)))) + 1, len(starts)
    ]
    ends = np.append(starts, len(order))
    return [
        _Chunk(
            order[ends[first] : ends[last]], starts[first:last] - ends[first], np.diff(ends[first : last + 1])
        )
        for first, last in pairwise(edges)
    ]


class _Evaluated(NamedTuple):
    """Panels × values of the effect."""

    owner: Ints
    values: Floats
    log_terms: Floats
    pairs: RowsOfPanels
    places: Ints  # of the pairs' rows in their chunk
    given: Given
    prior: KernelValue | None = None


class _Effect(ABC):
    """θ unpacked. Subclasses say which values the effect takes."""

    def __init__(self, likelihood: Quadrature, theta: Floats, posterior: bool) -> None:
        self.likelihood, self.theta, self.for_posterior = likelihood, theta, posterior
        rows = likelihood.problem.rows
        self.row_law, self.fixed = (
            likelihood.row_law(theta, not posterior),
            rows.fixed_part(theta[likelihood.beta]),
        )
        self.Z = rows.groupings[0].Z if rows.groupings else np.zeros((len(rows.y), 1))
        self.shared = None
        if likelihood.family.response.weighs_groups:
            block = likelihood.error_mixing
            assert isinstance(self.row_law, ScaleMixtureRows)
            self.shared = SharedErrors(
                self.row_law, block.mixing(theta), not posterior and bool(block.estimated.any())
            )

    @abstractmethod
    def expect(self, chunk: _Chunk, mesh: Mesh | None) -> tuple[Expectations, Mesh | None]: ...

    @abstractmethod
    def posterior(self, found: Expectations) -> tuple[Floats, Floats, Floats, Floats | None]:
        """Each group's mean, covariance, E[W_b], and probabilities of the masses."""

    def score(self, total: Expectations) -> Floats:
        """The score in the law of the effects, and in a mixing law that a group's errors share."""
        score = np.zeros(len(self.theta))
        if "by_shared_mixing" in total:
            score[self.likelihood.error_mixing.place] = total["by_shared_mixing"]
        return score

    def _pairs(self, chunk: _Chunk, owner: Ints) -> tuple[Ints, Ints, Ints]:
        """Each pair's place in the chunk and its panel, and each panel's first pair."""
        sizes = chunk.sizes[owner]
        panel, place = expand(sizes)
        return chunk.starts[owner][panel] + place, panel, np.cumsum(sizes) - sizes

    def _given(self, pairs: RowsOfPanels, effect: SharedEffect | None = None) -> Given:
        if self.shared is None:
            return independent_rows(self.row_law, pairs, self.for_posterior)
        return self.shared(pairs, effect, self.for_posterior)

    def _of_errors(self, chunk: _Chunk, at: _Evaluated, probability: Floats) -> Iterator[tuple[str, Floats]]:
        rows, by_pair, count = at.given.rows, probability[at.pairs.panel], len(chunk.rows)

        def by_row(values: Floats) -> Floats:
            return np.bincount(at.places, np.einsum("ck,ck->c", by_pair, values), count)

        if self.for_posterior:
            yield from (("weight", by_row(rows.weight)), ("response", by_row(rows.response)))
            return
        yield from (("alpha", by_row(rows.alpha)), ("by_log_scale", by_row(rows.by_log_scale)))
        yield "by_mixing", np.reshape([by_row(slopes) for slopes in rows.by_parameters], (-1, count))
        if self.shared is not None and self.shared.slopes and at.given.shared is not None:
            yield "by_shared_mixing", _by_group(chunk, at, probability, at.given.shared.slopes)


def _by_group(chunk: _Chunk, at: _Evaluated, probability: Floats, values: Floats) -> Floats:
    sums = (probability * values).sum(-1)
    totals = [np.bincount(at.owner, each, len(chunk.sizes)) for each in sums.reshape(-1, len(at.owner))]
    return np.reshape(totals, (*sums.shape[:-1], -1))


class _Masses(_Effect):
    """Without a random term, one mass at zero."""

    def __init__(self, likelihood: Quadrature, theta: Floats, posterior: bool) -> None:
        super().__init__(likelihood, theta, posterior)
        none: tuple[Floats, Floats] = np.zeros((1, 1)), np.ones(1)
        self.points, self.weights = mass_block(likelihood).masses(theta) if likelihood.laws else none

    def expect(self, chunk: _Chunk, mesh: Mesh | None) -> tuple[Expectations, None]:
        owner, Z = np.arange(len(chunk.sizes)), self.Z[chunk.rows]
        places, panel, firsts = self._pairs(chunk, owner)
        pairs = RowsOfPanels(chunk.rows, panel, firsts, self.fixed[chunk.rows, None] + Z @ self.points.T)
        given = self._given(pairs)
        probability, loglik = normalised(given.log_likelihood + np.log(self.weights), 1)
        found = dict(
            self._of_errors(chunk, _Evaluated(owner, self.points, loglik, pairs, places, given), probability)
        )
        slopes = np.add.reduceat((probability[panel] * given.rows.alpha).T[:, None] * Z.T, firsts, axis=2)
        return found | {"loglik": loglik, "by_point": slopes, "probabilities": probability.T}, None

    def score(self, total: Expectations) -> Floats:
        score, likelihood = super().score(total), self.likelihood
        if likelihood.laws:
            score[likelihood.effects] = mass_block(likelihood).score(
                self.theta, total["by_point"], total["probabilities"]
            )
        return score

    def posterior(self, found: Expectations) -> tuple[Floats, Floats, Floats, Floats]:
        probabilities = found["probabilities"].T
        mean = probabilities @ self.points
        deviations = self.points - mean[:, None]
        cov = np.einsum("gk,gka,gkb->gab", probabilities, deviations, deviations)
        return mean, cov, np.ones(len(mean)), probabilities[:, mass_block(self.likelihood).order(self.theta)]


class _OneEffect(_Effect):
    def __init__(self, likelihood: Quadrature, theta: Floats, posterior: bool) -> None:
        super().__init__(likelihood, theta, posterior)
        law = self.law = likelihood.scale_blocks[0]
        self.mixing, (self.skew, self.root) = law.mixing.mixing(theta), law.matrix(theta)[0]
        self.omega, self.location = float(np.hypot(self.skew, self.root)), -law.shift(self.mixing) * self.skew
        self.shape = self.skew / max(abs(self.root), 1e-9 * self.omega, 1e-300)
        self.slopes = not (posterior or likelihood.family.joint) and bool(law.mixing.estimated.any())
        self.kernel = self.mixing.kernel(np.ones(1), skewed=law.skewed, slopes=self.slopes)
        self.fixed, self.z = self.fixed + self.location * self.Z[:, 0], self.Z[:, 0]

    def expect(self, chunk: _Chunk, mesh: Mesh | None) -> tuple[Expectations, Mesh]:
        slack = (_ROUGH_SLACK if self.likelihood.rough else 1) * (1 if mesh is None else _REUSED_SLACK)
        integrals = integrate(mesh or first_mesh(self._peaks(chunk)), partial(self._evaluate, chunk), slack)
        found: dict[str, Any] = {"loglik": integrals.logs}
        for at, kept in integrals.evaluated:
            probability = (
                np.exp(np.clip(at.log_terms - integrals.logs[at.owner, None], -200, 0)) * kept[:, None]
            )
            own = self._of_effect(at, integrals.mesh.centre[at.owner, None])
            sums = [
                *self._of_errors(chunk, at, probability),
                *((name, _by_group(chunk, at, probability, values)) for name, values in own),
            ]
            for name, values in sums:
                found[name] = found.get(name, 0) + values
        return found | ({"centre": integrals.mesh.centre} if self.for_posterior else {}), integrals.mesh

    def _evaluate(
        self, chunk: _Chunk, owner: Ints, u: Floats, log_weights: Floats | float = 0.0
    ) -> _Evaluated:
        places, panel, firsts = self._pairs(chunk, owner)
        row = chunk.rows[places]
        pairs = RowsOfPanels(
            row, panel, firsts, self.fixed[row, None] + self.omega * self.z[row, None] * u[panel]
        )
        if self.likelihood.family.joint:
            given = self._given(pairs, SharedEffect(u, self.shape if self.law.skewed else None))
            return _Evaluated(
                owner, u, given.log_likelihood + log_weights, pairs, places, given, given.shared
            )
        given = self._given(pairs)
        prior = self.kernel(np.zeros(1, np.intp), u * u, self.shape * u if self.law.skewed else None)
        return _Evaluated(
            owner, u, given.log_likelihood + prior.log_density + log_weights, pairs, places, given, prior
        )

    def _of_effect(self, at: _Evaluated, centre: Floats) -> Iterator[tuple[str, Floats]]:
        assert at.prior is not None
        if self.for_posterior:
            gap = at.values - centre
            yield from (("gap", gap), ("square", gap * gap), ("random_weight", at.prior.weight))
            return
        slope = self._slope(at)
        yield from (("by_location", slope), ("by_omega", slope * at.values))
        if at.prior.kappa is not None:
            yield "by_shape", at.prior.kappa * at.values
        if self.slopes:
            yield "by_effect_mixing", at.prior.slopes

    def _slope(self, at: _Evaluated) -> Floats:
        """Of the rows' log-likelihood in b."""
        return np.add.reduceat(at.given.rows.alpha * self.z[at.pairs.row, None], at.pairs.firsts)

    def score(self, total: Expectations) -> Floats:
        """From the scores in μ, ω and λ to those in γ, L and the mixing law."""
        score, law, skew, root, by_location = (
            super().score(total),
            self.law,
            self.skew,
            self.root,
            total["by_location"],
        )
        by_matrix = np.zeros(2)
        if self.omega:
            by_matrix += total["by_omega"] * np.array([skew, root]) / self.omega
            if law.skewed and abs(self.shape) < _SHARPEST:
                by_matrix += total["by_shape"] * np.array([1, -skew / root]) / abs(root)
        elif law.skewed:
            by_matrix[0] = self.mixing.half_normal_mean() * by_location
        by_matrix[0] -= law.shift(self.mixing) * by_location
        law.place_matrix(by_matrix[None], score)
        if self.slopes:
            score[law.mixing.place] = total["by_effect_mixing"]
        if self.location and law.mixing.estimated.any():
            score[law.mixing.place] -= skew * by_location * self.mixing.half_normal_mean_slopes()
        return score

    def posterior(self, found: Expectations) -> tuple[Floats, Floats, Floats, None]:
        mean = self.location + self.omega * (found["centre"] + found["gap"])
        variance = self.omega**2 * (found["square"] - found["gap"] ** 2)
        return mean[:, None], variance[:, None, None], found["random_weight"], None

    def _peaks(self, chunk: _Chunk) -> Peaks:
        """The prior's centre, and the effects that would explain single rows, each climbed a little."""
        groups, rows = np.arange(len(chunk.sizes)), chunk.rows
        scale, load = self.row_law.scale[rows], self.omega * self.z[rows]
        residual = self.row_law.working[rows] - self.fixed[rows]
        own = np.clip(load * residual / (load * load + 1e-12 * scale * scale), -1e15, 1e15)
        # With light tails on the rows, their likelihood has one peak.
        count = min(_CANDIDATES if self.likelihood.family.response.weighs_rows else 2, chunk.sizes.max())
        ranks = ((np.arange(count) + 0.5) / count * chunk.sizes[:, None]).astype(np.intp)
        own = own[np.lexsort((own, groups.repeat(chunk.sizes)))][chunk.starts[:, None] + ranks]
        trial = np.column_stack([np.zeros(len(groups)), own])
        places, heights, widths = trial, np.full(trial.shape, -np.inf), np.ones(trial.shape)
        for number in range(_CLIMBS + 1):
            at = self._evaluate(chunk, groups, trial)
            assert at.prior is not None
            slope = self.omega * self._slope(at) - at.prior.weight * trial
            bend = (
                np.add.reduceat(at.given.rows.weight * (load / scale)[:, None] ** 2, chunk.starts)
                + at.prior.weight
            )
            if not number:
                at_zero = at.log_terms[:, 0]
            better = at.log_terms > heights
            places, heights = np.where(better, trial, places), np.where(better, at.log_terms, heights)
            widths = np.where(better, bend**-0.5, widths)
            trial = np.where(better, trial + slope / bend, (trial + places) / 2)
        best, floor = heights.argmax(1), heights.max(1) - _MATTERS / (1 + self.likelihood.rough)
        centre, sharp = places[groups, best], abs(self.shape)
        # The prior's own peak is at zero, and so is the edge of a skew law.
        places = np.column_stack(
            [np.where(heights > floor[:, None], places, np.nan), np.where(at_zero > floor, 0, np.nan)]
        )
        widths = np.column_stack([widths, np.full(len(groups), 1 / sharp if 1 < sharp < _SHARPEST else 1.0)])
        least_w = self.mixing.nodes(NodeRange(-1.0 * self.for_posterior, 0.0, 0.0, 0.0)).log_w.min()
        reach = np.abs(centre) + np.maximum(
            9 * np.exp(-0.5 * least_w), 4 * np.nanmax(np.abs(places), axis=1, initial=0)
        )
        return Peaks(centre, widths[groups, best], reach, places, widths, (at_zero > floor) & (sharp > 1))
