"""A law of effects at one θ, as the quadrature sees it: point masses, or a continuous law on a grid."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats, Ints, in_batches
from mixedrobust.integrators.by_rows import NEARBY, ByRows
from mixedrobust.integrators.factor_law import FactorLaw
from mixedrobust.integrators.masses.batch import mass_block
from mixedrobust.integrators.quadrature.cliffs import grid_along_cliffs
from mixedrobust.integrators.quadrature.grid import Accuracy, Grid, grid_at_peaks, make_grid
from mixedrobust.integrators.quadrature.information import cancels_little, information_of
from mixedrobust.integrators.quadrature.integrand import Integrand, Prior, split_posterior, split_score
from mixedrobust.integrators.quadrature.units import (
    Chunk,
    Expectations,
    Pairs,
    PieceSums,
    Units,
    row_expectations,
)
from mixedrobust.integrators.tolerances import (
    GRID_REACH,
    LAST_USE_DRIFT,
    MILD_SHAPE,
    QUADRATURE_CELLS_AT_ONCE,
    ROUGH_DRIFT,
    SHARED_W_DEPTH,
    SHARPEST_RESOLVED,
    UNCHECKED_DRIFT,
)
from mixedrobust.laws.mixing.interface import NodeRange, normalised


class EffectMoments(NamedTuple):
    """Each group's posterior, in standardised units."""

    mean: Floats
    cov: Floats
    weight: Floats
    probabilities: Floats | None = None  # of each mass


class Effects(ABC):
    """It gives what a posterior needs if it is `for_posterior`, and otherwise what a score does."""

    def __init__(self, likelihood: ByRows, theta: Floats, for_posterior: bool) -> None:
        self.likelihood, self.theta, self.for_posterior = likelihood, theta, for_posterior
        self.rows, self.row_law = likelihood.problem.rows, likelihood.row_law(theta, not for_posterior)
        self.fixed = self.rows.fixed_part(theta[likelihood.beta])

    @abstractmethod
    def expectations(self, chunk: Chunk) -> Expectations: ...

    @abstractmethod
    def scores(self, of_groups: Floats) -> Floats:
        """The score in the law of the effects, as θ × groups. It is linear, so totals will do for groups."""

    @abstractmethod
    def posterior(self, of_groups: Floats) -> EffectMoments: ...

    def _node_range(self, chunk: Chunk, shifts: Floats) -> NodeRange | None:
        """What the nodes of a shared W must serve, given some values of Zb as rows × values."""
        if not self.likelihood.family.response.weighs_groups:
            return None
        rows, eta = chunk.rows, self.fixed[chunk.rows, None] + shifts
        missed = np.maximum(
            np.maximum(self.rows.lower[rows, None] - eta, eta - self.rows.upper[rows, None]), 0
        )
        distance = np.add.reduceat((missed / self.row_law.scale[rows, None]) ** 2, chunk.starts).min(1)
        least = np.maximum(
            np.add.reduceat(1.0 * self.rows.seen[rows], chunk.starts) - self.likelihood.problem.q, 0
        )
        return NodeRange(least - 2 * self.for_posterior, chunk.sizes + 1.0, 0.0, 2 * distance + 10)

    def _units(self, chunk: Chunk, node_range: NodeRange | None) -> Units:
        if node_range is None:
            return Units(chunk, self.row_law, self.fixed, None)
        block = self.likelihood.error_mixing
        slopes = not self.for_posterior and bool(block.estimated.any())
        nodes = block.mixing(self.theta).nodes(node_range, SHARED_W_DEPTH, slopes)
        return Units(chunk, self.row_law, self.fixed, nodes, slopes)


class Masses(Effects):
    """Without a random term, one mass at zero."""

    def __init__(self, likelihood: ByRows, theta: Floats, for_posterior: bool) -> None:
        super().__init__(likelihood, theta, for_posterior)
        none: tuple[Floats, Floats] = np.zeros((1, 0)), np.ones(1)
        self._points, self._weights = mass_block(likelihood).masses(theta) if likelihood.laws else none
        self._Z = self.rows.groupings[0].Z if likelihood.laws else np.empty((len(self.fixed), 0))

    def expectations(self, chunk: Chunk) -> Expectations:
        shifts = self._Z[chunk.rows] @ self._points.T
        units = self._units(chunk, self._node_range(chunk, shifts))
        if units.w is None:
            return units.expectations([self._sums(units, chunk.pairs, shifts)])
        every = np.arange(len(units))
        runs = in_batches(chunk.sizes[every % units.n_groups], QUADRATURE_CELLS_AT_ONCE // len(self._weights))
        return units.expectations([self._sums(units, Pairs(chunk, every[run]), shifts) for run in runs])

    def _sums(self, units: Units, pairs: Pairs, shifts: Floats) -> PieceSums:
        """`of_pieces` holds each mass's probability, and then the slopes in its point."""
        terms = units.given(pairs, self.fixed[pairs.row, None] + shifts[pairs.place], self.for_posterior)
        probability, log_integral = normalised(pairs.sum(terms.log_z) + np.log(self._weights), 1)
        by_pair = probability.take(pairs.piece, axis=0)
        of_pairs = row_expectations(terms, by_pair, self.for_posterior)
        by_pair *= terms.alpha
        by_points = [pairs.sum(by_pair * z[:, None]).T for z in self._Z[pairs.row].T]
        by_log_w = None if units.w is None else -0.5 * pairs.sum_last(of_pairs[1])
        return PieceSums(pairs, log_integral, of_pairs, np.vstack([probability.T, *by_points]), by_log_w)

    def scores(self, of_groups: Floats) -> Floats:
        likelihood, (count, q) = self.likelihood, self._points.shape
        scores = np.zeros((len(self.theta), of_groups.shape[1]))
        if likelihood.laws:
            law = mass_block(likelihood)
            # With many groups, it is quicker to find the linear map first.
            few = of_groups if of_groups.shape[1] == 1 else np.eye(len(of_groups))
            images = [law.score(self.theta, each[count:].reshape(q, count).T, each[:count]) for each in few.T]
            scores[likelihood.effects] = (
                np.transpose(images) if few is of_groups else np.transpose(images) @ of_groups
            )
        return scores

    def posterior(self, of_groups: Floats) -> EffectMoments:
        probabilities = of_groups[: len(self._weights)].T
        mean = probabilities @ self._points
        deviations = self._points - mean[:, None]
        cov = np.einsum("gk,gka,gkb->gab", probabilities, deviations, deviations)
        order = mass_block(self.likelihood).order(self.theta)
        return EffectMoments(mean, cov, np.ones(len(mean)), probabilities[:, order])


@dataclass(eq=False)
class KeptGrid:
    """A chunk's grid, with what it was made for."""

    grid: Grid
    aligned: bool
    node_range: NodeRange | None
    n_units: int
    made_at: Floats  # the `_situation` then,
    used_at: Floats  # and when it last served
    worn: bool = False  # it has drifted so far that it serves only for differences


class KeptCliffs(NamedTuple):
    """What lasts of a grid along cliffs."""

    levels: Ints
    used_at: Floats


class ReportedGrid(NamedTuple):
    """A fresh grid."""

    grid: Grid
    kept: KeptGrid | None  # the same as one that can be kept, unless it serves only this θ
    expected: Expectations | None  # for the score, if that was asked for


KeptGrids = dict[Chunk, KeptGrid | KeptCliffs]


def _is_nearby(situation: Floats, other: Floats) -> bool:
    """A step that may be meant as a difference must not be the one that changes the grid."""
    return bool(np.abs(situation - other).max() < NEARBY / GRID_REACH)


class ContinuousEffects(Effects):
    """`grids` holds the chunks' latest grids, which it uses while they suit, and otherwise replaces."""

    def __init__(self, likelihood: ByRows, theta: Floats, accuracy: Accuracy, grids: KeptGrids) -> None:
        super().__init__(likelihood, theta, accuracy.for_posterior)
        self._law = FactorLaw(likelihood.scale_blocks[0], theta, given_w=likelihood.family.joint)
        self._law.slopes &= not self.for_posterior
        self._Z, self._accuracy, self._grids = self.rows.groupings[0].Z, accuracy, grids
        self.fixed += self._Z @ self._law.location
        self._priors = {False: Prior(self._law, aligned=False)}
        self._aligned = bool(np.linalg.norm(self._priors[False].shape) > MILD_SHAPE)
        self._q = self._law.block.q

    def _prior(self, aligned: bool) -> Prior:
        if aligned not in self._priors:
            self._priors[aligned] = Prior(self._law, aligned)
        return self._priors[aligned]

    def _integrand(self, chunk: Chunk, aligned: bool, node_range: NodeRange | None) -> Integrand:
        return Integrand(
            self._units(chunk, node_range), self._prior(aligned), self._Z, self.likelihood.family.joint
        )

    def _situation(self, aligned: bool) -> Floats:
        """All that a grid depends on, in units in which a change of 1 calls for another."""
        likelihood, theta, prior = self.likelihood, self.theta, self._prior(aligned)
        sharpness = np.log1p(min(float(np.linalg.norm(prior.shape)), SHARPEST_RESOLVED)) / 4
        lengths = np.r_[theta[likelihood.beta], self._law.location, prior.root.ravel()] / likelihood.spread(
            theta
        )
        others = theta[likelihood.dispersion], theta[likelihood.structure], prior.turn[0, :-1], [sharpness]
        return np.concatenate([lengths, *others, 2 * theta[likelihood.tails]]) / GRID_REACH

    def new_grid(
        self, chunk: Chunk, lay_out: Callable[[Integrand, Accuracy], Grid] = make_grid
    ) -> tuple[KeptGrid, Integrand]:
        node_range, situation = self._node_range(chunk, np.zeros((1, 1))), self._situation(self._aligned)
        integrand = self._integrand(chunk, self._aligned, node_range)
        grid = lay_out(integrand, self._accuracy)
        return KeptGrid(
            grid, self._aligned, node_range, len(integrand.units), situation, situation
        ), integrand

    def reported_grid(self, chunk: Chunk, with_score: bool) -> ReportedGrid:
        if self.row_law.cliffs is not None and (
            cliffs := grid_along_cliffs(integrand := self._integrand(chunk, False, None), self._accuracy)
        ):
            grid, kept, aligned = cliffs.grid, None, False
        else:
            kept, integrand = self.new_grid(chunk)
            grid, aligned = kept.grid, kept.aligned
        expected = self._in_own_basis(grid.expectations(integrand, False)[0], aligned) if with_score else None
        return ReportedGrid(grid, kept, expected)

    def _along_cliffs(self, chunk: Chunk) -> Expectations | None:
        """None if the rows have none that a grid can follow."""
        if self.row_law.cliffs is None:
            return None
        integrand, situation, kept = (
            self._integrand(chunk, False, None),
            self._situation(False),
            self._grids.get(chunk),
        )
        levels = kept.levels if isinstance(kept, KeptCliffs) and _is_nearby(situation, kept.used_at) else None
        if (cliffs := grid_along_cliffs(integrand, self._accuracy, levels)) is None:
            return None
        self._grids[chunk] = KeptCliffs(cliffs.levels, situation)
        return self._in_own_basis(cliffs.grid.expectations(integrand, self.for_posterior)[0], False)

    def expectations(self, chunk: Chunk) -> Expectations:
        if (expected := self._along_cliffs(chunk)) is not None:
            return expected
        if (expected := self._on_kept_grid(chunk)) is not None:
            return expected
        for lay_out in (grid_at_peaks, make_grid) if self._accuracy.trusting else (make_grid,):
            kept, integrand = self.new_grid(chunk, lay_out)
            self._grids[chunk] = kept
            expected, drift = kept.grid.expectations(integrand, self.for_posterior)
            if drift < UNCHECKED_DRIFT:
                break
        assert expected is not None
        return self._in_own_basis(expected, self._aligned)

    def _on_kept_grid(self, chunk: Chunk) -> Expectations | None:
        """None if there is no grid that still suits."""
        if not isinstance(kept := self._grids.get(chunk), KeptGrid) or (kept.aligned and not self._aligned):
            return None
        situation = self._situation(kept.aligned)
        nearby = _is_nearby(situation, kept.used_at)
        allowed = (2 if nearby else 1) * (ROUGH_DRIFT if self._accuracy.rough else 1)
        if (kept.worn and not nearby) or not np.abs(situation - kept.made_at).max() < allowed:
            return None
        integrand = self._integrand(chunk, kept.aligned, kept.node_range)
        if len(integrand.units) != kept.n_units:
            return None
        expected, drift = kept.grid.expectations(integrand, self.for_posterior)
        if not drift < allowed * (LAST_USE_DRIFT if self._accuracy.trusting else 1):
            return None
        self._grids[chunk] = replace(kept, used_at=situation, worn=kept.worn or drift > allowed)
        return self._in_own_basis(expected, kept.aligned)

    def information(self, chunk: Chunk) -> Floats | None:
        """In β and the law's block, for normal effects on the grid in use; None if it would be inaccurate."""
        if not (
            isinstance(kept := self._grids[chunk], KeptGrid) and cancels_little(batches := kept.grid.batches)
        ):
            return None
        X = self.rows.X
        integrand, block = self._integrand(chunk, False, None), self._law.block
        of_beta, of_root = np.split(np.eye(X.shape[1] + self._q**2), [X.shape[1]])
        to_theta = np.zeros((len(self.theta), of_root.shape[1]))
        to_theta[self.likelihood.beta] = of_beta
        block.place_matrix(of_root.reshape(self._q, self._q, -1), to_theta)
        return to_theta @ sum(information_of(integrand, batch, X, self._Z) for batch in batches) @ to_theta.T

    def _in_own_basis(self, expected: Expectations, aligned: bool) -> Expectations:
        """With the slopes in u and e turned into those in A, since chunks may differ in their basis."""
        if not self.for_posterior:
            by_w = split_score(expected.of_groups, self._q)[0]
            by_w[:] = self._prior(aligned).turn @ by_w
        return expected

    def scores(self, of_groups: Floats) -> Floats:
        law, scores = self._law, np.zeros((len(self.theta), of_groups.shape[1]))
        by_matrix, by_location, by_mixing = split_score(of_groups.copy(), self._q)
        by_matrix[:, 0] -= law.shift * by_location
        law.block.place_matrix(by_matrix, scores)
        if len(by_mixing):
            scores[law.block.mixing.place] = by_mixing
        if law.shift and law.block.mixing.estimated.any():
            scores[law.block.mixing.place] -= np.outer(law.shift_slopes(), law.skew @ by_location)
        return scores

    def posterior(self, of_groups: Floats) -> EffectMoments:
        root, (mean, cov, weight) = self._prior(self._aligned).root, split_posterior(of_groups, self._q)
        return EffectMoments(self._law.location + mean @ root.T, root @ cov @ root.T, weight)
