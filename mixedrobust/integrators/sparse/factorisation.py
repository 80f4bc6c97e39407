"""The factorisation of A = I + Λ'Z'ZΛ: sparse steps, then a dense tail.

In a step, a level has the q × q block G of what earlier stages left of Z'Z, and a q-vector gₐ for each link:

    RR' = I + Λ'GΛ      F = R⁻¹Λ'      hₐ = F gₐ      G_ab ← G_ab − hₐ'h_b

On the way back C = ΛA⁻¹Λ' is known among the remaining columns, and extends to the level by the
recursion of a selected inverse. With nₐ = Σ_b C_ab h_b and S = I + Σ nₐhₐ':

    C_level = F'SF      C_level,a = −F'nₐ      ½ ∂ log det A / ∂Λ = Σ_levels (GF'S − Σ gₐnₐ') R⁻¹

Λ is never inverted, so all of this holds when it is singular.

The tail holds the columns that no stage eliminated:

    A = I + Λ'GΛ      C = ΛA⁻¹Λ'      ½ ∂ log det A / ∂Λ = the sum of the diagonal blocks of GΛA⁻¹

A symmetric matrix is held as its upper triangle of blocks, with zeros below. Λ is block diagonal, so
products with it keep that form, and nothing large has to be transposed.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array

from mixedrobust.arrays import Floats, Ints
from mixedrobust.integrators.sparse.coupling import ScalarPairs
from mixedrobust.integrators.sparse.pattern import mirrored
from mixedrobust.integrators.sparse.plan import Elimination, Stage
from mixedrobust.integrators.tolerances import BLAS_DENSITY, PREDICTION_CELLS_AT_ONCE


class Step:
    """Eliminates a stage's levels from `G`, in place, and keeps what is needed to go back."""

    def __init__(self, stage: Stage, root: Floats, G: Floats, G_tail: Floats) -> None:
        self.stage, self.root = stage, root
        self.front = front = stage.front
        self.G, self.g = G[front.own_slots], G[front.link_slots]
        self.R_inv = _inverse_cholesky(np.eye(len(root)) + _times(root.T, _times(self.G, root)))
        self.F = _times(self.R_inv, root.T)
        self.h = np.einsum("aij,aj->ai", self.F.take(front.link_level, axis=0), self.g)
        stage.pairs.subtract(self.F if isinstance(stage.pairs, ScalarPairs) else self.h, G)
        if stage.border:
            stage.border.subtract(self.h, G_tail)
        self.log_det = -2 * float(np.log(np.einsum("jii->ji", self.R_inv)).sum())
        shape = (len(front.levels), len(front.neighbours))
        self.H = [csr_array((h, front.link_neighbour, front.link_starts), shape=shape) for h in self.h.T]

    def forward(self, r: Floats) -> None:
        """Replace the levels' rows of r by t = Fr, and subtract hₐ't from their neighbours'."""
        r[self.front.columns] = t = _times(self.F, r[self.front.columns])
        r[self.front.neighbours] -= sum(H.T @ t[:, k] for k, H in enumerate(self.H))

    def backward(self, b: Floats, u: Floats) -> None:
        """Given t in the levels' rows of b, set u = R⁻ᵀ(t − Σ hₐbₐ) and b = Λu there."""
        columns, known = self.front.columns, b[self.front.neighbours]
        t = b[columns] - np.stack([H @ known for H in self.H], axis=1)
        u[columns] = solved = _times(_transposed(self.R_inv), t)
        b[columns] = _times(self.root, solved)

    def invert(self, C: Floats, C_tail: Floats) -> tuple[Floats, Floats]:
        """Extend C to these levels. Return their blocks of it, and their ½ ∂ log det A / ∂Λ."""
        front, pairs, border = self.front, self.stage.pairs, self.stage.border
        n = border.gather(self.h, C_tail) if border else np.zeros_like(self.h)
        if isinstance(pairs, ScalarPairs):  # the first stage, so nothing will read its links in C
            gn = self._sum_by_level(self.g, n) + self.F * pairs.quadratic(C)
            nh = self.F * gn
        else:
            n += pairs.gather(self.h, C)
            gn, nh = self._sum_by_level(self.g, n), self._sum_by_level(n, self.h)
            C[front.link_slots] = -np.einsum("aji,aj->ai", self.F.take(front.link_level, axis=0), n)
        FS = _times(_transposed(self.F), np.eye(len(self.root)) + nh)
        C[front.own_slots] = blocks = _times(FS, self.F)
        return blocks, np.tensordot(_times(self.G, FS) - gn, self.R_inv, axes=([0, 2], [0, 1]))

    def sparse_operators(self, size: int) -> tuple[csr_array, csr_array]:
        """`forward` for sparse rows r: t = r @ first, and the neighbours lose t @ second."""
        front = self.front
        level, i, j = np.indices(self.F.shape).reshape(3, -1)
        width, q = front.columns.size, len(self.root)
        first = csr_array((self.F.ravel(), (front.columns[level, j], level * q + i)), shape=(size, width))
        rows = (front.link_level[:, None] * q + np.arange(q)).ravel()
        cols = np.repeat(front.neighbours[front.link_neighbour], q)
        return first, csr_array((self.h.ravel(), (rows, cols)), shape=(width, size))

    def _sum_by_level(self, left: Floats, right: Floats) -> Floats:
        """Σ leftₐ rightₐ' over each level's links."""
        total = np.empty_like(self.F)
        for i, j in np.ndindex(total.shape[1:]):
            total[:, i, j] = np.bincount(self.front.link_level, left[:, i] * right[:, j], len(total))
        return total


def _times(left: Floats, right: Floats) -> Floats:
    """Products of stacked matrices; matmul is slow on a stack of scalars."""
    return left * right if left.shape[-1] == 1 else left @ right


def _transposed(stack: Floats) -> Floats:
    return stack.transpose(0, 2, 1)


def _inverse_cholesky(A: Floats) -> Floats:
    """R⁻¹ for each RR' in a stack, row by row: LAPACK is slow on many tiny matrices."""
    inverse = np.zeros_like(A)
    for i in range(A.shape[1]):
        done = inverse[:, :i, :i]
        row = np.einsum("mjk,mk->mj", done, A[:, :i, i])
        pivot = A[:, i, i] - np.einsum("mj,mj->m", row, row)
        if not np.all(pivot > 0):
            raise np.linalg.LinAlgError("a pivot is not positive")
        inverse[:, i, i] = scale = 1 / np.sqrt(pivot)
        inverse[:, i, :i] = -scale[:, None] * np.einsum("mj,mjk->mk", row, done)
    return inverse


@dataclass(frozen=True, eq=False)
class Segment:
    """One factor's part of the tail."""

    factor: int
    levels: Ints
    span: slice
    root: Floats

    @property
    def diagonal(self) -> tuple[Ints, Ints]:
        """The index of the levels × q × q diagonal blocks."""
        places = np.arange(self.span.start, self.span.stop).reshape(-1, len(self.root))
        return places[:, :, None], places[:, None, :]

    def rows(self, M: Floats) -> Floats:
        """Its rows of M, as levels × q × columns."""
        return M[self.span].reshape(len(self.levels), len(self.root), -1)


class Tail:
    """The Cholesky factor of A. It takes over `G`, and `invert` overwrites that with C."""

    def __init__(self, plan: Elimination, roots: Sequence[Floats], G: Floats) -> None:
        bounds = np.asarray(np.searchsorted(plan.tail, plan.layout.starts))
        self.segments = [
            Segment(f, plan.layout.levels(f, plan.tail[start : stop : len(root)]), slice(start, stop), root)
            for f, (root, start, stop) in enumerate(zip(roots, bounds[:-1], bounds[1:], strict=True))
            if start < stop
        ]
        self.G = self._with_whole_blocks(G)
        A = self._scaled(G, transpose=True)
        A[np.diag_indices_from(A)] += 1
        self.cholesky, failed = lapack.dpotrf(A.T, lower=True, clean=False, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("a pivot is not positive")
        self.log_det = 2 * float(np.log(self.cholesky.diagonal()).sum())

    def solve(self, r: Floats) -> tuple[Floats, Floats]:
        """b = Λu and u = A⁻¹Λ'r."""
        scaled = np.vstack([(s.root.T @ s.rows(r)).reshape(-1, r.shape[1]) for s in self.segments])
        u, _ = lapack.dpotrs(self.cholesky, scaled, lower=True)
        return np.vstack([(s.root @ s.rows(u)).reshape(-1, r.shape[1]) for s in self.segments]), u

    def invert(self, with_slopes: bool) -> list[tuple[Segment, Floats, Floats]]:
        """For each segment, its blocks of C and its ½ ∂ log det A / ∂Λ. This uses up the factor."""
        inverse = self._with_whole_blocks(lapack.dpotri(self.cholesky, lower=True, overwrite_c=True)[0].T)
        slopes = [
            self._slope(segment, inverse) if with_slopes else 0 * segment.root for segment in self.segments
        ]
        C = self._scaled(inverse, transpose=False, out=self.G)
        return [(s, C[s.diagonal], slope) for s, slope in zip(self.segments, slopes, strict=True)]

    def _slope(self, own: Segment, inverse: Floats) -> Floats:
        """Σ_jk G_jk Λ_k A⁻¹_kj, for j in one segment and k anywhere."""
        total = np.zeros_like(own.root)
        for other in self.segments:
            first, second = (own, other) if own.factor <= other.factor else (other, own)
            shape = (len(first.levels), len(first.root), len(second.levels), len(second.root))
            G, A_inv = (M[first.span, second.span].reshape(shape) for M in (self.G, inverse))
            sums = np.empty(shape[1::2] * 2)
            for a, b, c, d in np.ndindex(sums.shape):
                sums[a, b, c, d] = np.einsum("jk,jk->", G[:, a, :, b], A_inv[:, c, :, d])
            if first is own:
                total += np.einsum("abcd,bd->ac", sums, other.root)
            if second is own:
                total += np.einsum("abcd,ac->bd", sums, other.root)
        # The diagonal blocks were met both in their row and in their column.
        return total - (self.G[own.diagonal] @ own.root @ inverse[own.diagonal]).sum(axis=0)

    def _with_whole_blocks(self, M: Floats) -> Floats:
        """M, with the lower triangles of its diagonal blocks filled in."""
        for segment in self.segments:
            M[segment.diagonal] = mirrored(M[segment.diagonal])
        return M

    def _scaled(self, M: Floats, *, transpose: bool, out: Floats | None = None) -> Floats:
        """ΛMΛ', or Λ'MΛ if `transpose`."""
        out = np.zeros(M.shape) if out is None else out
        for i, first in enumerate(self.segments):
            for second in self.segments[i:]:
                left, right = (s.root.T if transpose else s.root for s in (first, second))
                block, target = M[first.span, second.span], out[first.span, second.span]
                if left.size == right.size == 1:
                    np.multiply(block, left.item() * right.item(), out=target)
                else:
                    half = left @ block.reshape(len(first.levels), len(left), -1)
                    target[:] = (half.reshape(-1, len(right)) @ right.T).reshape(block.shape)
        return out


class SelectedInverse(NamedTuple):
    """Each list has an entry for each factor."""

    blocks: list[Floats]  # the diagonal ones of C, as levels × q × q
    log_det_slopes: list[Floats]  # ½ ∂ log det A / ∂Λ


class Factorisation:
    """A, factored at one Λ. `invert` and `quadratic` work in place, so either must be the last call."""

    def __init__(self, plan: Elimination, roots: Sequence[Floats], G: Floats | None = None) -> None:
        self.plan, self.roots = plan, roots
        self.values = plan.G.copy() if G is None else G  # G on the way down, C = ΛA⁻¹Λ' on the way back
        self.square = plan.tail_of(self.values)
        self.steps = [Step(s, roots[s.front.factor], self.values, self.square) for s in plan.stages]
        self.tail = Tail(plan, roots, self.square)
        self.log_det = self.tail.log_det + sum(step.log_det for step in self.steps)

    def solve(self, r: Floats) -> tuple[Floats, Floats]:
        """b = Λu and u = A⁻¹Λ'r, for each column of r."""
        b, u = r.copy(), np.empty_like(r)
        for step in self.steps:
            step.forward(b)
        b[self.plan.tail], u[self.plan.tail] = self.tail.solve(b[self.plan.tail])
        for step in reversed(self.steps):
            step.backward(b, u)
        return b, u

    def invert(self, with_slopes: bool = True) -> SelectedInverse:
        """For each factor, the levels × q × q diagonal blocks of C, and ½ ∂ log det A / ∂Λ."""
        layout = self.plan.layout
        blocks = [np.empty((levels, q, q)) for levels, q in zip(layout.n_levels, layout.widths, strict=True)]
        slopes = [np.zeros_like(root) for root in self.roots]
        for segment, block, slope in self.tail.invert(with_slopes):
            blocks[segment.factor][segment.levels] = block
            slopes[segment.factor] += slope
        for step in reversed(self.steps):
            blocks[step.front.factor][step.front.levels], slope = step.invert(self.values, self.square)
            slopes[step.front.factor] += slope
        return SelectedInverse(blocks, slopes)

    def quadratic(self, Z: csr_array, *, full: bool) -> Floats:
        """ZCZ' or its diagonal: Σ tt' over the steps, plus rCr' for the r that reaches the tail."""
        self.tail.invert(with_slopes=False)
        C = mirrored(self.square)
        operators = [step.sparse_operators(Z.shape[1]) for step in self.steps]
        total = np.zeros((Z.shape[0],) * (2 if full else 1))
        for rows in [slice(None)] if full else self._chunks(Z.shape[0]):
            r = Z[rows]
            for to_levels, to_neighbours in operators:
                t = r @ to_levels
                total[rows] += gram(t, full=full)
                r = r - t @ to_neighbours
            r = r[:, self.plan.tail]
            if full:
                for part in self._chunks(Z.shape[0]):
                    total[:, part] += r @ (r[part] @ C).T
            elif r.nnz > BLAS_DENSITY * np.prod(r.shape):
                dense = r.toarray()
                total[rows] += np.einsum("ij,ij->i", dense @ C, dense)
            else:
                total[rows] += r.multiply(r @ C).sum(axis=1)
        return total

    def _chunks(self, n_rows: int) -> Iterator[slice]:
        """Runs of rows that are short enough to bound the memory."""
        # From each of its levels, a row reaches at most one level in every step.
        reach = len(self.plan.tail) + len(self.roots) * sum(len(step.root) for step in self.steps)
        step = max(PREDICTION_CELLS_AT_ONCE // reach, 1)
        return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


def gram(rows: csr_array, *, full: bool) -> Floats:
    """The products of sparse rows with each other, or only with themselves."""
    return (rows @ rows.T).toarray() if full else rows.multiply(rows).sum(axis=1)
