"""The integrals that make up the likelihood of some groups, and the rows that belong to each.

A *unit* is a set of rows that are independent given the effects. It is a group; or, where a group's errors
share a W, that group at one of W's nodes. A unit's integral may be a sum of *pieces*, one for each peak of
its integrand. Arrays of a piece's rows run over *pairs* of a piece and a row.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mixedrobust.arrays import Floats, Ints, expand
from mixedrobust.integrators.tolerances import FEW_PAIRS, QUADRATURE_ROWS_AT_ONCE
from mixedrobust.laws.mixing.interface import Nodes
from mixedrobust.laws.response.rows import RowLaw, Tilted, as_column
from mixedrobust.laws.response.scale_mixture_rows import ScaleMixtureRows
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import sort_rows


@dataclass(frozen=True, eq=False)
class Chunk:
    """Whole groups, in the order of their codes. Without a random term, each row is a group."""

    rows: Ints  # their rows in the sample, group by group
    starts: Ints
    sizes: Ints

    @cached_property
    def pairs(self) -> "Pairs":
        """With each group as one piece."""
        return Pairs(self, np.arange(len(self.sizes)))


def chunks_of(problem: Problem) -> list[Chunk]:
    rows = problem.rows
    order, starts = sort_rows(rows.groupings[0].codes if rows.groupings else np.arange(len(rows.y)))
    # An even number of like chunks keeps two threads equally busy.
    count = (
        2 * int(np.ceil(len(order) / (2 * QUADRATURE_ROWS_AT_ONCE)))
        if len(order) > QUADRATURE_ROWS_AT_ONCE / 2
        else 1
    )
    edges = np.r_[0, np.flatnonzero(np.diff(starts * count // len(order))) + 1, len(starts)]
    ends = np.append(starts, len(order))
    return [
        Chunk(
            order[ends[first] : ends[last]], starts[first:last] - ends[first], np.diff(ends[first : last + 1])
        )
        for first, last in pairwise(edges)
    ]


class Pairs:
    """The rows of some pieces, piece by piece. `units` holds each piece's unit."""

    def __init__(self, chunk: Chunk, units: Ints) -> None:
        self.units, groups = units, units % len(chunk.sizes)
        self.piece, within = expand(chunk.sizes[groups])
        self.place = chunk.starts[groups][self.piece] + within  # in the chunk
        self.row = chunk.rows[self.place]  # in the sample
        self._ends = np.append(0, np.cumsum(chunk.sizes[groups]))
        self._summing: sparse.csr_array | None = None

    def sum(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Pairs × nodes as pieces × nodes."""
        if self._summing is None:
            count = len(self.piece)
            self._summing = sparse.csr_array((np.ones(count), np.arange(count), self._ends))
        summing = self._summing
        if weights is not None:
            summing = copy(summing)  # quicker than making another, whose structure would be checked
            summing.data = np.ascontiguousarray(weights)
        return summing @ values

    def sum_last(self, values: Floats) -> Floats:
        """Anything × pairs as the same × pieces."""
        return np.add.reduceat(values, self._ends[:-1], axis=-1)

    def max_last(self, values: Floats) -> Floats:
        return np.maximum.reduceat(values, self._ends[:-1], axis=-1)


class PieceSums(NamedTuple):
    """The integrals of some pieces, and expectations under each piece's own posterior."""

    pairs: Pairs
    log_integral: Floats
    of_pairs: Floats  # quantities × pairs
    of_pieces: Floats  # quantities × pieces
    by_log_w: Floats | None = None  # the slope of `log_integral` in the log of a shared W


class Expectations(NamedTuple):
    """Each group's log-likelihood, and posterior expectations with the rows or groups along the last axis."""

    loglik: Floats
    of_rows: Floats
    of_groups: Floats
    by_shared_mixing: Floats  # the score in the mixing law of a shared W; no rows if it is not asked for


class Units:
    """Those of one chunk at one θ. `fixed` is each row's η without the effects, in the sample's order."""

    def __init__(
        self, chunk: Chunk, row_law: RowLaw, fixed: Floats, nodes: Nodes | None, slopes: bool = False
    ) -> None:
        self.chunk, self.row_law, self.fixed, self.nodes = chunk, row_law, fixed, nodes
        self.slopes = slopes  # whether the score in the mixing law of a shared W is wanted
        self.n_groups = count = len(chunk.sizes)
        self.log_weight, self.w = np.zeros(count), None
        if nodes is not None:
            shape = len(nodes.log_w), count
            self.log_weight = np.broadcast_to(nodes.log_weight, shape).ravel()
            self.w = np.exp(np.broadcast_to(nodes.log_w, shape)).ravel()

    def __len__(self) -> int:
        return len(self.log_weight)

    def pairs(self, units: Ints) -> Pairs:
        """Those of a piece for each of these units."""
        whole = len(units) == self.n_groups and np.array_equal(units, self.chunk.pairs.units)
        return self.chunk.pairs if whole else Pairs(self.chunk, units)

    def precision(self, pairs: Pairs) -> Floats:
        """One over the squared width of each pair's likelihood."""
        precision = self.row_law.scale[pairs.row] ** -2
        return precision if self.w is None else precision * self.w[pairs.units][pairs.piece]

    def given(self, pairs: Pairs, eta: Floats, responses: bool = False) -> Tilted:
        """The rows' log densities and their slopes, at values of η with the pairs along the first axis."""
        if self.w is None:
            return self.row_law.given(pairs.row, eta, responses=responses)
        assert isinstance(self.row_law, ScaleMixtureRows)
        w = as_column(self.w[pairs.units][pairs.piece], eta.ndim)
        terms = self.row_law.given(pairs.row, eta, responses=responses, precision=w)
        return terms._replace(weight=terms.weight * w)

    def with_curvature(self, pairs: Pairs, eta: Floats, step: Floats) -> tuple[Tilted, Floats]:
        """`given` for one η of each pair, and minus the second derivative there, by a difference."""
        if self.w is None and len(eta) < FEW_PAIRS:
            both = self.row_law.given(
                np.concatenate([pairs.row, pairs.row]), np.concatenate([eta, eta + step])
            )
            terms, ahead = Tilted(*(x[..., : len(eta)] for x in both[:5])), both.alpha[len(eta) :]
        else:
            terms, ahead = self.given(pairs, eta), self.given(pairs, eta + step).alpha
        return terms, (terms.alpha - ahead) / step

    def log_density(self, pairs: Pairs, eta: Floats) -> Floats:
        if self.w is None:
            return self.row_law.log_density(pairs.row, eta)
        assert isinstance(self.row_law, ScaleMixtureRows)
        return self.row_law.log_density(
            pairs.row, eta, precision=as_column(self.w[pairs.units][pairs.piece], eta.ndim)
        )

    def shares(self, units: Ints, log_integrals: Floats) -> tuple[Floats, Floats]:
        """Each piece's share of its group's likelihood, and each group's log-likelihood."""
        groups, terms = units % self.n_groups, log_integrals + self.log_weight[units]
        if len(units) == self.n_groups:  # each is one piece
            loglik = np.empty(len(units))
            loglik[groups] = terms
            return np.ones(len(units)), loglik
        peak = np.full(self.n_groups, -np.inf)
        np.maximum.at(peak, groups, terms)
        terms = np.exp(terms - peak[groups])
        total = np.bincount(groups, terms, self.n_groups)
        return terms / total[groups], peak + np.log(total)

    def importance(self, units: Ints, log_integrals: Floats) -> Floats:
        """How much a relative error in each piece matters to the value, score or variance: at most 1."""
        shares = self.shares(units, log_integrals)[0]
        if self.slopes and self.nodes is not None and (slopes := self.nodes.weight_slopes) is not None:
            steepest = np.broadcast_to(np.abs(slopes).max(0), (len(self.nodes.log_w), self.n_groups))
            shares = shares * np.maximum(steepest.ravel()[units] / 10, 1)
        elif self.w is not None:  # a small W adds much to a variance
            shares = shares * np.maximum(1 / self.w[units], 1)
        return np.minimum(shares, 1)

    def expectations(self, parts: Sequence[PieceSums]) -> Expectations:
        """The pieces' expectations, averaged by their shares."""
        units = np.concatenate([part.pairs.units for part in parts])
        shares, loglik = self.shares(units, np.concatenate([part.log_integral for part in parts]))
        if self.nodes is None and len(units) == self.n_groups:
            of_rows = np.empty((len(parts[0].of_pairs), len(self.chunk.rows)))
            of_groups = np.empty((len(parts[0].of_pieces), self.n_groups))
            for part in parts:
                of_rows[:, part.pairs.place], of_groups[:, part.pairs.units] = part.of_pairs, part.of_pieces
            return Expectations(loglik, of_rows, of_groups, np.empty((0, self.n_groups)))
        by_part = np.split(shares, np.cumsum([len(part.log_integral) for part in parts])[:-1])
        of_pairs = np.hstack(
            [part.of_pairs * own[part.pairs.piece] for part, own in zip(parts, by_part, strict=True)]
        )
        places, by_shared = np.concatenate([part.pairs.place for part in parts]), np.empty((0, self.n_groups))
        if self.nodes is not None and self.slopes:

            def by_node(values: Floats) -> Floats:
                return np.bincount(units, values, len(self)).reshape(-1, self.n_groups)

            by_log_w = np.concatenate([np.asarray(part.by_log_w) for part in parts])
            by_shared = self.nodes.scores(by_node(shares), lambda: by_node(shares * by_log_w))
        return Expectations(
            loglik,
            _totals(places, of_pairs, len(self.chunk.rows)),
            _totals(
                units % self.n_groups, np.hstack([part.of_pieces for part in parts]) * shares, self.n_groups
            ),
            by_shared,
        )


def _totals(codes: Ints, values: Floats, count: int) -> Floats:
    return np.reshape([np.bincount(codes, row, count) for row in values], (-1, count))


def row_expectations(terms: Tilted, probability: Floats, for_posterior: bool) -> Floats:
    """What is wanted of each pair, given the probabilities of its nodes.

    For a posterior, that is the row's weight and its response. For a score it is the fields of `RowScores`.
    """
    wanted = (
        (terms.weight, terms.response)
        if for_posterior
        else (terms.alpha, terms.by_log_scale, *terms.by_parameters)
    )
    return np.array([np.einsum("rk,rk->r", values, probability) for values in wanted])
