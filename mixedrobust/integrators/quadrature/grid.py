"""The nodes of a chunk's integrals, placed and refined for each piece until its error is small enough.

Nodes follow the piece's posterior mean and covariance. It then climbs the ladder of rules until two rungs
agree. A grid also serves the points θ near the one that it was made for: that is quicker, and makes the
likelihood smooth there.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Bools, Floats, Ints, in_batches
from mixedrobust.integrators.quadrature.integrand import Batch, Integrand
from mixedrobust.integrators.quadrature.peaks import find_peaks, log_shares
from mixedrobust.integrators.quadrature.rules import EDGE_DISTANCE, Rung, edge_for, next_rung, rule_at
from mixedrobust.integrators.quadrature.units import Expectations
from mixedrobust.integrators.stacks import (
    applied,
    flipped,
    inverse,
    inverse_root,
    log_diagonal,
    product,
)
from mixedrobust.integrators.tolerances import (
    ALL_BUT_A_FEW,
    CROWDED_EDGE,
    GREATEST_DRIFT,
    LEAST_COUNTED_CELLS,
    MOST_PLACEMENTS,
    PLACEMENT_TOLERANCE,
    QUADRATURE_CELLS_AT_ONCE,
    ROUGH_DRIFT,
    SLIGHT_PRECISION,
    TYPICAL_DRIFT,
)
from mixedrobust.laws.mixing.interface import normalised

_MOMENT_SHARE = 0.15  # an error in a moment is several times that in the value
_KEPT_SPREAD = 0.05  # of a placement's variance, in the next: few nodes can see a narrow peak as a point


class Accuracy(NamedTuple):
    """What is asked of a grid."""

    tolerance: float  # for the difference in a group's log-likelihood between its last two rules
    first_rule: int  # the fineness to start from
    effort: float  # the most work for one round of refinement, over that of the first
    rough: bool = False  # it serves farther
    one_peak: bool = False  # it looks for no rivals
    trusting: bool = False  # it first tries the peaks' own curvatures, with no check of its rule
    reported: bool = False  # no rule is taken on trust
    for_posterior: bool = False  # it follows heavy tails as far as the variance needs


@dataclass(eq=False)
class Grid:
    batches: list[Batch]
    loglik: Floats  # of each group, at the θ that the grid was made for
    doubt: Floats  # for each group, the difference between its last two rules
    _moments: Floats | None = None  # each piece's mean and log SD along each axis of its rule, at that θ

    def expectations(self, integrand: Integrand, for_posterior: bool) -> tuple[Expectations, float]:
        """The groups' expectations, and how far their posteriors have drifted, where 1 is too far."""
        parts = [integrand.sums(batch, for_posterior) for batch in self.batches]
        sums = [part[0] for part in parts]
        mean, cov = _mean_and_cov(np.hstack([part[1] for part in parts]), integrand.prior.q)
        moments = np.vstack([mean, 0.5 * np.log(cov.diagonal().T)])
        if self._moments is None:
            self._moments = moments
            return integrand.units.expectations(sums), 0.0
        units, logs = (
            np.concatenate(x) for x in zip(*((s.pairs.units, s.log_integral) for s in sums), strict=True)
        )
        drift = ((moments - self._moments) ** 2).sum(0) * integrand.units.shares(units, logs)[0]
        typical, greatest = (
            np.sqrt(drift.sum() / len(self.loglik)),
            np.sqrt(np.sort(drift)[math.ceil(ALL_BUT_A_FEW * (len(drift) - 1))]),
        )
        return integrand.units.expectations(sums), float(
            max(typical / TYPICAL_DRIFT, greatest / GREATEST_DRIFT)
        )


def grid_at_peaks(integrand: Integrand, accuracy: Accuracy) -> Grid:
    """The first rule about each peak, unchecked. Its drift is measured from the peaks' normal laws."""
    pieces = _Pieces(integrand, accuracy)
    batches = list(pieces.batches(np.arange(len(pieces.unit)), for_score=True))
    moments = pieces.nominal_moments(np.concatenate([batch.pieces for batch in batches]))
    unknown = np.full(integrand.units.n_groups, np.nan)
    return Grid(batches, unknown, unknown, moments)


def make_grid(integrand: Integrand, accuracy: Accuracy) -> Grid:
    pieces, tolerance = _Pieces(integrand, accuracy), accuracy.tolerance
    every = moving = np.arange(len(pieces.unit))
    for _ in range(MOST_PLACEMENTS):
        moves = pieces.place(moving) * np.fmin(pieces.importance()[moving] / tolerance, 1)
        if not len(moving := moving[moves > PLACEMENT_TOLERANCE * (ROUGH_DRIFT if accuracy.rough else 1)]):
            break
    doubt = pieces.importance()
    doubtful = np.flatnonzero(doubt > tolerance)
    # At a wild trial point every group may want the finest rule, which would take minutes.
    budget = accuracy.effort * max(pieces.cells(every).sum(), LEAST_COUNTED_CELLS)
    while len(doubtful):
        doubtful = doubtful[np.argsort(-doubt[doubtful], kind="stable")]
        affordable = doubtful[np.cumsum(pieces.cells(doubtful)) < budget]
        doubtful = pieces.refine(affordable, pieces.outer * pieces.importance() > tolerance / 2)
        change = pieces.remeasure(doubtful)
        doubt[doubtful] = np.fmin(change, 1) * pieces.importance()[doubtful]
        doubtful = doubtful[doubt[doubtful] > tolerance]
    units = integrand.units
    by_group = np.bincount(pieces.unit % units.n_groups, doubt, units.n_groups)
    return Grid(
        list(pieces.batches(every, not accuracy.for_posterior)),
        units.shares(pieces.unit, pieces.log_integral)[1],
        by_group,
    )


def _mean_and_cov(moments: Floats, q: int) -> tuple[Floats, Floats]:
    """Those of x, from the means of a rule's `products`."""
    moments = moments.reshape(q + 1, q + 1, -1)
    mean = moments[0, 1:]
    return mean, moments[1:, 1:] - mean[:, None] * mean


class _Pieces:
    """Each piece's placement and rung so far, and what its last rule gave."""

    def __init__(self, integrand: Integrand, accuracy: Accuracy) -> None:
        self._integrand, self._q, self._for_posterior = integrand, integrand.prior.q, accuracy.for_posterior
        self._smooth = integrand.log_concave and not integrand.prior.skewed
        self._trusting = accuracy.trusting
        self._peaks = peaks = find_peaks(integrand, rough=accuracy.one_peak)
        self.unit, self._mean, self._root = peaks.unit, peaks.mean.copy(), peaks.root.copy()
        self._has_rivals = np.bincount(peaks.unit)[peaks.unit] > 1
        count = len(self.unit)
        self.log_integral, self.outer = np.empty(count), np.zeros(count)
        self._measured_at = np.empty((self._q, self._q + 1, count))  # the placement that the moments refer to
        self._moments = np.empty(((self._q + 1) ** 2, count))
        self._fineness, self._reach = np.full(count, accuracy.first_rule), np.zeros(count, np.intp)
        self._edge, self._n_nodes = self._edges(), np.zeros(count, np.intp)

    def _edges(self) -> Ints:
        prior, sd = self._integrand.prior, self._root[-1, -1]
        sharpness, near = prior.shape[-1] * sd, (-sd < self._mean[-1]) & (self._mean[-1] < EDGE_DISTANCE * sd)
        crowded = prior.aligned & near & (sharpness > CROWDED_EDGE)
        if self._trusting and crowded.any():  # each further rule costs a batch
            return crowded * edge_for(sharpness[crowded].mean())
        return np.where(crowded, edge_for(sharpness), 0)

    def nominal_moments(self, pieces: Ints) -> Floats:
        """The means and log SDs along the axes of their rules, if the placements were right."""
        moments = np.zeros((2 * self._q, len(self.unit)))
        moments[self._q - 1] = np.where(self._edge, self._mean[-1] / self._root[-1, -1], 0)
        return moments[:, pieces]

    def importance(self) -> Floats:
        return self._integrand.units.importance(self.unit, self.log_integral)

    def cells(self, pieces: Ints) -> Ints:
        """The rows times the nodes with which each was last measured."""
        sizes = self._integrand.units.chunk.sizes
        return sizes[self.unit[pieces] % len(sizes)] * self._n_nodes[pieces]

    def _by_rung(self, pieces: Ints, flag: Bools | None = None) -> Iterator[tuple[Rung, Ints]]:
        """The pieces of each rung; and within it, those with and without the flag."""
        flag = self._has_rivals if flag is None else flag
        keys = ((self._fineness[pieces] * 8 + self._reach[pieces]) * 16 + self._edge[pieces]) * 2 + flag[
            pieces
        ]
        for key in np.flatnonzero(np.bincount(keys)):
            alike = pieces[keys == key]
            yield (
                Rung(int(self._fineness[alike[0]]), int(self._reach[alike[0]]), int(self._edge[alike[0]])),
                alike,
            )

    def batches(self, pieces: Ints, for_score: bool = False) -> Iterator[Batch]:
        units = self._integrand.units
        chunk = units.chunk
        for rung, alike in self._by_rung(pieces):
            rule, sizes = rule_at(self._q, rung), chunk.sizes[self.unit[alike] % len(chunk.sizes)]
            for run in in_batches(sizes, QUADRATURE_CELLS_AT_ONCE // len(rule.log_weights)):
                some = alike[run]
                placement = self._placement(some)
                log_volume = log_diagonal(self._root[:, :, some])[:, None]
                if self._has_rivals[some[0]]:
                    log_volume = log_volume + log_shares(
                        self._peaks, some, placement.swapaxes(1, 2) @ rule.basis
                    )
                pairs = units.pairs(self.unit[some])
                balanced = for_score and not (self._has_rivals[some[0]] or self._led_by_prior(some))
                yield Batch(
                    some, rule, pairs, placement, log_volume, units.precision(pairs) if balanced else None
                )

    def _led_by_prior(self, pieces: Ints) -> bool:
        """Whether they have one effect, of which the rows say too little for a rule's error to matter."""
        return (
            self._smooth and self._q == 1 and bool(np.mean(self._root[0, 0, pieces] ** -2) < SLIGHT_PRECISION)
        )

    def _placement(self, pieces: Ints) -> Floats:
        """A rule with an edge is centred on that edge."""
        mean, root = self._mean[:, pieces], self._root[:, :, pieces]
        centre = mean - root[:, -1] * np.where(self._edge[pieces], mean[-1] / root[-1, -1], 0)
        return np.concatenate([centre[:, None], root], axis=1)

    def measure(self, pieces: Ints) -> None:
        """Integrate these pieces by their present rules."""
        for batch in self.batches(pieces):
            log_terms = (
                self._integrand.log_values(batch.pairs, batch.placement, batch.rule) + batch.log_weights
            )
            probability, self.log_integral[batch.pieces] = normalised(log_terms, 1)
            self._moments[:, batch.pieces] = batch.rule.products @ probability.T
            self._measured_at[:, :, batch.pieces] = batch.placement
            self._n_nodes[batch.pieces] = len(batch.rule.outer)
            leverage = (batch.rule.nodes**2).sum(0) / 100 if self._for_posterior else 0
            self.outer[batch.pieces] = probability @ (batch.rule.outer * (1 + leverage))

    def remeasure(self, pieces: Ints) -> Floats:
        """Integrate these pieces again, and give the likely relative error of the earlier rule.

        Two values can agree by chance, so the moments must agree too.
        """
        earlier, moments = self.log_integral[pieces], self._central_moments(pieces)
        self.measure(pieces)
        gaps = np.abs(self._central_moments(pieces) - moments).max(0)
        return (
            np.fmax(np.abs(np.expm1(earlier - self.log_integral[pieces])), _MOMENT_SHARE * gaps)
            + self.outer[pieces]
        )

    def _central_moments(self, pieces: Ints) -> Floats:
        """Each piece's mean, in its present SDs, and half the logs of its SDs, by its last rule."""
        placement, (mean, cov) = (
            self._measured_at[:, :, pieces],
            _mean_and_cov(self._moments[:, pieces], self._q),
        )
        root, sd = placement[:, 1:], np.linalg.norm(self._root[:, :, pieces], axis=1)
        variances = product(product(root, cov), flipped(root)).diagonal().T
        return np.vstack([(placement[:, 0] + applied(root, mean)) / sd, 0.25 * np.log(variances)])

    def place(self, pieces: Ints) -> Floats:
        """Move these pieces to their posterior moments. Gives the size of each move, in its own SDs."""
        self.measure(pieces)
        placement, (mean, cov) = self._placement(pieces), _mean_and_cov(self._moments[:, pieces], self._q)
        root, eye = placement[:, 1:], np.eye(self._q)[..., None]
        change = inverse_root(inverse((1 - _KEPT_SPREAD) * cov + _KEPT_SPREAD * eye))
        earlier = np.where(self._edge[pieces], self._mean[-1, pieces] / root[-1, -1], 0) * eye[-1]
        self._mean[:, pieces], self._root[:, :, pieces] = (
            placement[:, 0] + applied(root, mean),
            product(root, change),
        )
        self._edge = self._edges()
        return np.sqrt(((mean - earlier) ** 2).sum(0) + ((change - eye) ** 2).sum((0, 1)))

    def refine(self, pieces: Ints, farther: Bools) -> Ints:
        """Move these pieces a rung up. Gives those that were not at the top already."""
        moved = [np.empty(0, np.intp)]
        for rung, alike in list(self._by_rung(pieces, farther)):
            if (above := next_rung(self._q, rung, bool(farther[alike[0]]), self._smooth)) is not None:
                self._fineness[alike], self._reach[alike] = above.fineness, above.reach
                moved.append(alike)
        return np.sort(np.concatenate(moved))
