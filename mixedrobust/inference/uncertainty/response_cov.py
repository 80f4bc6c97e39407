"""The covariance of a normal model's responses, V = R + ZGZ', in sparse pieces and standardised units.

G has a block for each level, and R one for each run of correlated rows. V itself is never formed.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import ModelError
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tolerances import MOST_CORRELATION_ENTRIES, SHORT_SERIES
from mixedrobust.integrators.sparse.pattern import Columns
from mixedrobust.problem.rows import Rows
from mixedrobust.problem.sample import sort_rows


@dataclass(frozen=True, eq=False)
class Variances:
    """V's parameters in the form in which it is linear in them."""

    effects: Sequence[Floats]  # each factor's G
    errors: Sequence[Floats]  # R's blocks, in stacks of one size

    def plus(self, other: "Variances", times: float) -> "Variances":
        return Variances(
            [a + times * b for a, b in zip(self.effects, other.effects, strict=True)],
            [a + times * b for a, b in zip(self.errors, other.errors, strict=True)],
        )

    def zero(self) -> "Variances":
        return self.plus(self, -1)


class ResponseCov:
    """V for a fit's rows. Its factors are taken largest first, which keeps a factorisation sparse."""

    def __init__(self, fit: Fit) -> None:
        self.fit, sample = fit, fit.model.sample
        self.rows = rows = Rows.of(sample, fit.likelihood.coordinates)
        self.counts = np.ones(len(rows.y)) if sample.counts is None else sample.counts
        self.order = np.argsort([-g.n_levels for g in rows.groupings], kind="stable")
        self.groupings = [rows.groupings[f] for f in self.order]
        self.columns = Columns(self.groupings)
        self.Z = self.columns.design(self.groupings) if self.groupings else sparse.csr_array((len(rows.y), 0))

    @cached_property
    def _series(self) -> tuple[Ints, Ints]:
        """The rows in the order of their runs of correlated errors, and where each run starts."""
        sample, count = self.fit.model.sample, len(self.rows.y)
        if self.fit.model.correlation is None:
            return np.arange(count), np.arange(count)
        order, starts = sort_rows(sample.series.codes, sample.time)
        sizes = np.diff(starts, append=count)
        if sizes @ sizes > MOST_CORRELATION_ENTRIES + SHORT_SERIES * count:
            raise ModelError(
                "This method needs the correlation matrix of each series, and the longest has "
                f"{sizes.max():,} "
                'rows. Use inference="satterthwaite" or "jackknife".'
            )
        return order, starts

    @cached_property
    def runs(self) -> list[Ints]:
        """For each of R's stacks, runs × their rows."""
        order, starts = self._series
        return [order[places] for _, places in by_size(starts, len(order))]

    def variances(self, theta: Floats) -> Variances:
        likelihood, rows, n_eta = self.fit.likelihood, self.rows, self.rows.D.shape[1]
        roots = [likelihood.scale_blocks[f].matrix(theta) for f in self.order]
        structure = theta[likelihood.structure]
        sd = likelihood.spread(theta) * np.exp(rows.log_scale + rows.D @ structure[:n_eta])
        blocks = zip(self.runs, self._correlations(structure[n_eta:]), strict=True)
        return Variances(
            [A @ A.T for A in roots], [sd[r][:, :, None] * C * sd[r][:, None] for r, C in blocks]
        )

    def _correlations(self, raw: Floats) -> Iterator[Floats]:
        correlation = self.fit.model.correlation
        for runs in self.runs:
            if correlation is None:
                yield np.ones((len(runs), 1, 1))
            else:
                patterns, which = np.unique(self.fit.model.sample.times[runs], axis=0, return_inverse=True)
                yield np.array([correlation._matrix(times, raw) for times in patterns])[which.ravel()]

    def by_rows(self, stacks: Sequence[Floats]) -> sparse.csr_array:
        """R, or another matrix with its pattern."""
        return _block_diagonal(self.runs, stacks, len(self.rows.y))

    def by_levels(self, matrices: Sequence[Floats]) -> sparse.csr_array:
        """G, from each factor's matrix for one level."""
        places = [self.columns.columns(f, np.arange(g.n_levels)) for f, g in enumerate(self.groupings)]
        stacks = [np.broadcast_to(G, (len(at), *G.shape)) for G, at in zip(matrices, places, strict=True)]
        return _block_diagonal(places, stacks, self.columns.size)

    def solve(self, at: Variances, X: Floats | None = None) -> "GlsSolution":
        """What least squares on X, or on the model's own, needs of V.

        G may be slightly indefinite, for differences across zero.
        """
        single = [R.shape[1] == 1 for R in at.errors]
        inverse = self.by_rows(
            [1 / R if one else np.linalg.inv(R) for R, one in zip(at.errors, single, strict=True)]
        )
        logdet = sum(
            self.counts[runs[:, 0]] @ (np.log(R[:, 0, 0]) if one else np.linalg.slogdet(R)[1])
            for runs, R, one in zip(self.runs, at.errors, single, strict=True)
        )
        X = self.rows.X if X is None else X
        if not self.groupings:
            return GlsSolution(inverse @ X, X.T @ (inverse @ X), float(logdet))
        G, weighted = self.by_levels(at.effects), (inverse @ self.Z).T
        factors, of_effects = factorised(weighted @ self.Z, G)
        u = factors.solve(weighted @ X)
        left = X - self.Z @ (b := G @ u)
        logdet += of_effects
        # A sum of squares, which does not cancel when the effects dwarf the errors.
        return GlsSolution(weights := inverse @ left, left.T @ weights + u.T @ b, float(logdet))

    def linear_directions(self, at: Variances) -> Iterator[Variances]:
        """A change in each free entry of each G, of about the size that doubles a group's variance."""
        zero, precision = at.zero(), 1 / self.by_rows(at.errors).diagonal()
        for f, (grouping, G) in enumerate(zip(self.groupings, at.effects, strict=True)):
            for end, size in zip(np.cumsum(grouping.blocks), grouping.blocks, strict=True):
                block = slice(end - size, end)
                values, vectors = np.linalg.eigh(G[block, block])
                seen = [
                    np.bincount(grouping.codes, precision * z * z) for z in (grouping.Z[:, block] @ vectors).T
                ]
                axes = vectors * np.sqrt(np.abs(values) + 1 / np.max(seen, axis=1))
                for j, k in zip(*np.tril_indices(size), strict=True):
                    effects = [np.zeros_like(each) for each in at.effects]
                    product = np.outer(axes[:, j], axes[:, k])
                    effects[f][block, block] = (product + product.T) / 2
                    yield replace(zero, effects=effects)


@dataclass(frozen=True, eq=False)
class GlsSolution:
    weights: Floats  # V⁻¹X
    information: Floats  # X'V⁻¹X
    logdet: float  # of V


def factorised(products: sparse.csr_array, G: sparse.csr_array) -> tuple[SuperLU, float]:
    """The factors of I + Z'R⁻¹Z·G, and the log of its determinant."""
    system = sparse.csc_matrix(sparse.identity(G.shape[0]) + products @ G)
    factors = splu(system, permc_spec="NATURAL", diag_pivot_thresh=0.0)
    return factors, float(np.log(np.abs(factors.U.diagonal())).sum())


def by_size(starts: Ints, count: int) -> Iterator[tuple[Ints, Ints]]:
    """For each length of the runs that begin at `starts`: those runs, and runs × their places."""
    sizes = np.diff(starts, append=count)
    for size in np.unique(sizes):
        runs = np.flatnonzero(sizes == size)
        yield runs, starts[runs, None] + np.arange(size)


def _block_diagonal(places: Sequence[Ints], stacks: Sequence[Floats], size: int) -> sparse.csr_array:
    if not places:
        return sparse.csr_array((size, size))
    rows = np.concatenate([np.repeat(at, at.shape[1]) for at in places])
    columns = np.concatenate([np.tile(at, at.shape[1]).ravel() for at in places])
    return sparse.csr_array(
        (np.concatenate([s.ravel() for s in stacks]), (rows, columns)), shape=(size, size)
    )
