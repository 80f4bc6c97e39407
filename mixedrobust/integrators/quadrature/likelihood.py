"""The likelihood of each group as a sum over values of its effect, given which its rows are independent.

Without a random term there is one value, and each row is a group. Point masses are a finite sum. One
continuous effect is b = μ + ωu, where ω² = γ² + L² and u has the standard law with shape λ = γ / |L|; the
sum is then a quadrature in u that covers every peak. If a group's errors share a mixing variable, its nodes
are one more axis of the sum.

The score is Fisher's identity: the rows' scores, averaged over the posterior of those values. That in ω
holds u fixed, so that it exists at ω = 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.integrators.by_rows import ByRows, RowScores
from mixedrobust.integrators.interface import Posterior, RowPosterior
from mixedrobust.integrators.masses import search as mass_search
from mixedrobust.integrators.masses.batch import mass_block
from mixedrobust.integrators.predictive.serial import expand
from mixedrobust.integrators.quadrature.panels import Peaks, integrate
from mixedrobust.laws.family import Family, Parameters
from mixedrobust.laws.mixing.constant import Constant
from mixedrobust.laws.mixing.interface import KernelValue, Nodes, Tilt, normalised
from mixedrobust.laws.rows import Tilted
from mixedrobust.parallel import map_chunks
from mixedrobust.problem.clusters import Clusters, for_each_group
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import sort_rows
from mixedrobust.search.estimate import Controls, Estimate
from mixedrobust.search.maxima import MaximaOf

_ROWS_AT_ONCE = 2000
_CANDIDATES, _CLIMBS = 8, 2
_MATTERS = 22.0  # how far below the highest a peak may be, in log height
_SHARPEST = 1e6  # beyond this shape a law is cut off


@dataclass(frozen=True, eq=False)
class _Chunk:
    """Whole groups, in the order of their codes."""

    rows: Ints  # their rows in the sample, group by group
    starts: Ints
    sizes: Ints


@dataclass(frozen=True, eq=False)
class _Cells:
    """Panels × values of the effect × nodes of the group's W; and the same for each (row, panel) pair."""

    owner: Ints
    values: Floats
    log_cells: Floats
    log_terms: Floats  # summed over W
    panel: Ints  # of each pair
    row: Ints  # of each pair, within the chunk
    firsts: Ints  # each panel's first pair
    rows: Tilted
    prior: KernelValue | None


@dataclass(frozen=True, eq=False)
class Sums:
    """Posterior expectations. Those of rows are in the sample's order."""

    loglik: Floats  # by group, as is all up to the rows' own
    effects: dict[str, Floats]
    rows: RowScores
    row_posterior: RowPosterior
    # The posterior of u, or of the number of the mass, as one list that is sorted by group.
    owner: Ints
    values: Floats
    probability: Floats
    mixing: Floats  # W_e at each of those, if the group's errors share one


class Quadrature(ByRows):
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
    ) -> Estimate:
        if not family.discrete:
            return super().estimate(problem, family, controls, start, maxima_of)
        if start is not None:
            return mass_search.refit(cls.at(problem, family, start), controls, start)
        return mass_search.MassSearch(cls, controls, maxima_of).estimate(problem, family)

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        point = _Point(self, theta, posterior=False)
        found = point.sums()
        total = {name: values.sum(-1) for name, values in found.effects.items()}
        score = self.score_of_rows(found.rows) + self._score_of_groups(point, total)
        return float(found.loglik.sum()) + self.unit_shift, score

    def cluster_scores(self, theta: Floats, clusters: Clusters) -> Floats:
        point = _Point(self, theta, posterior=False)
        found = point.sums()
        scores = self.cluster_scores_of_rows(found.rows, clusters)
        if self.laws:
            by_group = for_each_group(lambda total: self._score_of_groups(point, total), found.effects)
            scores += clusters.sum_levels(by_group)
        return scores

    def _score_of_groups(self, point: "_Point", total: dict[str, Floats]) -> Floats:
        """The score in the law of the effects, and in a mixing law that a group's errors share."""
        theta, score = point.theta, np.zeros(len(self.lower))
        if "by_error_mixing" in total:
            score[self.error_mixing.place] = total["by_error_mixing"]
        if self.family.discrete:
            score[self.effects] = mass_block(self).score(theta, total["by_point"], total["probabilities"])
        elif self.laws:
            point.place_scale_score(total, score)
        return score

    def sums(self, theta: Floats) -> Sums:
        return _Point(self, theta, posterior=True).sums()

    def posterior(self, theta: Floats) -> tuple[Posterior, ...]:
        if not self.laws:
            return ()
        point, rows = _Point(self, theta, posterior=True), self.problem.rows
        found, codes = point.sums(), rows.groupings[0].codes
        if self.family.discrete:
            probabilities = found.effects["probabilities"].T
            mean = probabilities @ point.masses[0]
            deviations = point.masses[0] - mean[:, None]
            cov = np.einsum("gk,gka,gkb->gab", probabilities, deviations, deviations)
            random_weight, probabilities = np.ones(len(mean)), probabilities[:, mass_block(self).order(theta)]
        else:
            u = np.bincount(found.owner, found.probability * found.values)
            spread = np.bincount(found.owner, found.probability * (found.values - u[found.owner]) ** 2)
            mean, cov = (point.location + point.omega * u)[:, None], (point.omega**2 * spread)[:, None, None]
            random_weight, probabilities = found.effects["random_weight"], None
        loglik = found.loglik - np.log(self.coordinates.unit) * np.bincount(codes, rows.seen)
        error_weight = np.bincount(codes, found.row_posterior.weight) / np.bincount(codes)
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
        return self.sums(theta).row_posterior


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


class _Point:
    """θ unpacked. With `posterior`, the sums hold what a posterior needs, and no mixing scores."""

    def __init__(self, likelihood: Quadrature, theta: Floats, posterior: bool) -> None:
        self.likelihood, self.theta, self.posterior = likelihood, theta, posterior
        rows, family = likelihood.problem.rows, likelihood.family
        self.row_law, self.fixed = likelihood.row_law(theta, not posterior), rows.X @ theta[likelihood.beta]
        self.Z = rows.groupings[0].Z if rows.groupings else np.zeros((len(rows.y), 1))
        self.location = self.omega = self.shape = 0.0
        self.continuous = bool(likelihood.scale_blocks)
        if self.continuous:
            law = self.law = likelihood.scale_blocks[0]
            self.mixing, (self.skew, self.root) = law.mixing.mixing(theta), law.matrix(theta)[0]
            self.omega, self.location = (
                float(np.hypot(self.skew, self.root)),
                -law.shift(self.mixing) * self.skew,
            )
            self.shape = self.skew / max(abs(self.root), 1e-9 * self.omega, 1e-300)
            self.slopes = not (posterior or family.joint) and bool(law.mixing.estimated.any())
            # Given a shared W, the effect is normal or skew-normal.
            self.kernel = (Constant() if family.joint else self.mixing).kernel(
                np.ones(1), skewed=law.skewed, slopes=self.slopes
            )

    @cached_property
    def masses(self) -> tuple[Floats, Floats]:
        """Without a random term, one mass at zero."""
        return (
            mass_block(self.likelihood).masses(self.theta)
            if self.likelihood.laws
            else (np.zeros((1, 1)), np.ones(1))
        )

    def sums(self) -> Sums:
        chunks = self.likelihood.problem.prepared(_chunks)
        parts = map_chunks(lambda chunk: _Sum(self, chunk).found(), chunks)
        found = {name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]}
        back = np.empty(len(self.fixed), np.intp)
        back[np.concatenate([chunk.rows for chunk in chunks])] = np.arange(len(back))
        alpha, by_log_scale, by_mixing, weight, response = (found.pop(name)[..., back] for name in _ROW_SUMS)
        sizes = found.pop("sizes").astype(np.intp)
        listed = expand(sizes)[0], found.pop("values"), found.pop("probability"), found.pop("mixing")
        return Sums(
            found.pop("loglik"),
            found,
            RowScores(alpha, by_log_scale, by_mixing),
            RowPosterior(weight, response),
            *listed,
        )

    def place_scale_score(self, total: dict[str, Floats], score: Floats) -> None:
        """From the scores in μ, ω and λ to those in γ, L and the mixing law."""
        law, skew, root = self.law, self.skew, self.root
        if self.omega:
            by_matrix = total["by_omega"] * np.array([skew, root]) / self.omega
            if law.skewed and abs(self.shape) < _SHARPEST:
                by_matrix += total["by_shape"] * np.array([1, -skew / root]) / abs(root)
        else:
            by_matrix = (
                np.array([law.skewed * self.mixing.half_normal_mean() * total["by_location"], 0])
                if law.skewed
                else np.zeros(2)
            )
        by_matrix[0] -= law.shift(self.mixing) * total["by_location"]
        law.place_matrix(by_matrix[None], score)
        if self.slopes:
            score[law.mixing.place] = total["by_effect_mixing"]
        if self.location and law.mixing.estimated.any():
            score[law.mixing.place] -= skew * total["by_location"] * self.mixing.half_normal_mean_slopes()


_ROW_SUMS = ("alpha", "by_log_scale", "by_mixing", "weight", "response")


class _Sum:
    """One chunk at one point."""

    def __init__(self, point: _Point, chunk: _Chunk) -> None:
        self.point, self.chunk, self.count = point, chunk, len(chunk.sizes)
        self.Z = point.Z[chunk.rows]
        self.mean = point.fixed[chunk.rows] + point.location * self.Z[:, 0]
        self.nodes = self._group_nodes() if point.likelihood.family.mixes_groups else None

    def found(self) -> dict[str, Floats]:
        if self.point.continuous:
            loglik, evaluated = integrate(self._peaks(), self._evaluate)
        else:
            weights = self.point.masses[1]
            numbers = np.broadcast_to(np.arange(len(weights)), (self.count, len(weights)))
            cells = self._evaluate(np.arange(self.count), numbers, np.log(weights))
            loglik, evaluated = normalised(cells.log_terms, 1)[1], [(cells, np.ones(self.count, bool))]
        found: dict[str, Any] = {}
        listed = []
        for cells, kept in evaluated:
            probability = (
                np.exp(np.clip(cells.log_cells - loglik[cells.owner, None, None], -200, 0))
                * kept[:, None, None]
            )
            for name, values in self._expectations(cells, probability):
                found[name] = found.get(name, 0) + values
            if self.point.posterior:
                at = np.nonzero(probability > 1e-14)
                w = (
                    np.ones(len(at[0]))
                    if self.nodes is None
                    else np.exp(self._by_panel(self.nodes.log_w, cells.owner))[at[0], 0, at[2]]
                )
                listed.append((cells.owner[at[0]], cells.values[at[:2]], probability[at], w))
        owner, *columns = (
            map(np.concatenate, zip(*listed, strict=True)) if listed else [np.zeros(0, np.intp)] * 4
        )
        order = np.argsort(owner, kind="stable")
        found |= {
            name: x[order] for name, x in zip(("values", "probability", "mixing"), columns, strict=True)
        }
        return found | {"loglik": loglik, "sizes": np.bincount(owner, minlength=self.count)}

    def _by_panel(self, by_group: Floats, owner: Ints) -> Floats:
        """… × nodes × groups as … × panels × 1 × nodes."""
        whole = np.broadcast_to(by_group, (*by_group.shape[:-1], self.count))
        return whole[..., owner].swapaxes(-1, -2)[..., None, :]

    def _evaluate(self, owner: Ints, values: Floats, log_weights: Floats | float = 0.0) -> _Cells:
        point, sizes = self.point, self.chunk.sizes[owner]
        panel, place = expand(sizes)
        row, firsts = self.chunk.starts[owner][panel] + place, np.cumsum(sizes) - sizes
        shift = (
            point.omega * self.Z[row] * values[panel] if point.continuous else self.Z[row] @ point.masses[0].T
        )
        log_w = None if self.nodes is None else self._by_panel(self.nodes.log_w, owner)
        rows = point.row_law.given(
            self.chunk.rows[row],
            (self.mean[row, None] + shift)[..., None],
            responses=point.posterior,
            precision=None if log_w is None else np.exp(log_w)[panel],
        )
        log_cells, prior = np.add.reduceat(rows.log_z, firsts) + np.asarray(log_weights)[..., None], None
        if point.continuous:
            joint = log_w is not None and point.likelihood.family.joint
            u = values[..., None] * (np.exp(0.5 * log_w) if joint and log_w is not None else 1)
            prior = point.kernel(np.zeros(1, np.intp), u * u, point.shape * u if point.law.skewed else None)
            log_cells += prior.log_density + (0.5 * log_w if joint and log_w is not None else 0)
        if self.nodes is None:
            return _Cells(owner, values, log_cells, log_cells[..., 0], panel, row, firsts, rows, prior)
        log_cells += self._by_panel(self.nodes.log_weight, owner)
        return _Cells(owner, values, log_cells, normalised(log_cells, 2)[1], panel, row, firsts, rows, prior)

    def _expectations(self, cells: _Cells, probability: Floats) -> Iterator[tuple[str, Floats]]:
        point, rows, by_pair = self.point, cells.rows, probability[cells.panel]
        w: Any = 1.0 if self.nodes is None else np.exp(self._by_panel(self.nodes.log_w, cells.owner))

        def by_row(values: Floats) -> Floats:
            return np.bincount(cells.row, np.einsum("ckw,ckw->c", by_pair, values), len(self.mean))

        def by_group(values: Floats) -> Floats:
            return np.bincount(cells.owner, (probability * values).sum((1, 2)), self.count)

        yield "alpha", by_row(rows.alpha)
        yield "by_log_scale", by_row(rows.by_log_scale)
        yield "by_mixing", np.reshape([by_row(slopes) for slopes in rows.by_parameters], (-1, len(self.mean)))
        nothing = np.zeros(len(self.mean))
        yield (
            "weight",
            by_row(rows.weight if self.nodes is None else rows.weight * w[cells.panel])
            if point.posterior
            else nothing,
        )
        yield "response", by_row(rows.response) if point.posterior else nothing
        by_log_w: Any = 0.0
        if cells.prior is None:
            by_value = np.einsum("ckw,ckw->ck", by_pair, rows.alpha)
            yield (
                "by_point",
                np.add.reduceat(by_value[:, :, None] * self.Z[cells.row, None], cells.firsts).transpose(
                    1, 2, 0
                ),
            )
            yield "probabilities", probability.sum(2).T
        else:
            u, joint = cells.values[..., None], point.likelihood.family.joint
            slope = np.add.reduceat(rows.alpha * self.Z[cells.row, :, None], cells.firsts)
            yield "by_location", by_group(slope)
            yield "by_omega", by_group(slope * u)
            yield "random_weight", by_group(w if joint else cells.prior.weight)
            skewing = (
                0 * u if cells.prior.kappa is None else cells.prior.kappa * u * (np.sqrt(w) if joint else 1)
            )
            yield "by_shape", by_group(skewing)
            if point.slopes:
                yield "by_effect_mixing", np.array([by_group(slopes) for slopes in cells.prior.slopes])
            by_log_w = 0.5 * (1 - w * u * u + point.shape * skewing) if joint else 0.0
        if self.nodes is not None and self.nodes.weight_slopes is not None:
            slopes = self._by_panel(self.nodes.weight_slopes, cells.owner)
            if self.nodes.w_slopes is not None:
                by_log_w = by_log_w - 0.5 * np.add.reduceat(rows.by_log_scale, cells.firsts)
                slopes = slopes + self._by_panel(self.nodes.w_slopes, cells.owner) * by_log_w
            if len(slopes):
                yield "by_error_mixing", np.array([by_group(each) for each in slopes])

    def _group_nodes(self) -> Nodes:
        point, chunk, block = self.point, self.chunk, self.point.likelihood.error_mixing
        rows = point.likelihood.problem.rows
        lower, upper = rows.lower[chunk.rows, None], rows.upper[chunk.rows, None]
        mean = self.mean[:, None] + (0 if point.continuous else self.Z @ point.masses[0].T)
        missed = np.maximum(np.maximum(lower - mean, mean - upper), 0) / point.row_law.scale[chunk.rows, None]
        distance, seen = (
            np.add.reduceat(missed**2, chunk.starts).max(1),
            np.add.reduceat(1.0 * rows.seen[chunk.rows], chunk.starts),
        )
        tilt = Tilt(np.maximum(seen - 1, 0) - 2 * point.posterior, chunk.sizes + 1.0, 0.0, distance)
        return block.mixing(point.theta).nodes(
            tilt, 14.0, not point.posterior and bool(block.estimated.any())
        )

    def _peaks(self) -> Peaks:
        """The prior's centre, and the effects that would explain single rows, each climbed a little."""
        point, chunk, groups = self.point, self.chunk, np.arange(self.count)
        scale, load = point.row_law.scale[chunk.rows], point.omega * self.Z[:, 0]
        residual = point.likelihood.problem.rows.y[chunk.rows] - self.mean
        own = np.clip(load * residual / (load * load + 1e-12 * scale * scale), -1e15, 1e15)
        count = min(_CANDIDATES, chunk.sizes.max())
        ranks = ((np.arange(count) + 0.5) / count * chunk.sizes[:, None]).astype(np.intp)
        own = own[np.lexsort((own, groups.repeat(chunk.sizes)))][chunk.starts[:, None] + ranks]
        trial = np.column_stack([np.zeros(self.count), own])
        places, heights, widths = trial, np.full(trial.shape, -np.inf), np.ones(trial.shape)
        for number in range(_CLIMBS + 1):
            cells = self._evaluate(groups, trial)
            assert cells.prior is not None
            share = normalised(cells.log_cells, 2)[0]
            w = 1.0 if self.nodes is None else np.exp(self._by_panel(self.nodes.log_w, groups))
            own_weight = cells.prior.weight * (w if point.likelihood.family.joint else 1)
            slope = (
                np.add.reduceat(cells.rows.alpha * load[:, None, None], chunk.starts)
                - own_weight * trial[..., None]
            )
            bend = (
                w * np.add.reduceat(cells.rows.weight * (load / scale)[:, None, None] ** 2, chunk.starts)
                + own_weight
            )
            slope, bend = (share * slope).sum(2), (share * bend).sum(2)
            if not number:
                at_zero = cells.log_terms[:, 0]
            better = cells.log_terms > heights
            places, heights = np.where(better, trial, places), np.where(better, cells.log_terms, heights)
            widths = np.where(better, bend**-0.5, widths)
            trial = np.where(better, trial + slope / bend, (trial + places) / 2)
        best, floor = heights.argmax(1), heights.max(1) - _MATTERS
        centre, sharp = places[groups, best], abs(point.shape)
        cut = (at_zero > floor) & (sharp > 1)
        # The prior's own peak is at zero, and so is the edge of a skew law.
        places = np.column_stack(
            [np.where(heights > floor[:, None], places, np.nan), np.where(at_zero > floor, 0, np.nan)]
        )
        widths = np.column_stack([widths, np.full(self.count, 1 / sharp if 1 < sharp < _SHARPEST else 1.0)])
        farthest = np.exp(
            -0.5 * point.mixing.nodes(Tilt(-1.0 * point.posterior, 0.0, 0.0, 0.0), 16.0).log_w.min()
        )
        reach = np.abs(centre) + np.maximum(9 * farthest, 4 * np.nanmax(np.abs(places), axis=1, initial=0))
        return Peaks(centre, widths[groups, best], reach, places, widths, cut)
