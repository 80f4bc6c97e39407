"""The dense end of the factorisation, for the columns that no stage eliminated.

    A = I + Λ'GΛ      C = ΛA⁻¹Λ'      ½ ∂ log det A / ∂Λ = the sum of the diagonal blocks of GΛA⁻¹

A symmetric matrix is held as its upper triangle of blocks, with zeros below. Λ is block diagonal, so
products with it keep that form, and nothing large has to be transposed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mixedrobust.arrays import Floats, Ints
from mixedrobust.engines.crossed.pattern import mirrored
from mixedrobust.engines.crossed.plan import Plan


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
        return M[self.span].reshape(len(self.levels), len(self.root), -1)


class Tail:
    """The Cholesky factor of A. It takes over `G`, and `invert` overwrites that with C."""

    def __init__(self, plan: Plan, roots: Sequence[Floats], G: Floats) -> None:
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

    def invert(self) -> list[tuple[Segment, Floats, Floats]]:
        """For each segment, its blocks of C and its ½ ∂ log det A / ∂Λ. This uses up the factor."""
        inverse = self._with_whole_blocks(lapack.dpotri(self.cholesky, lower=True, overwrite_c=True)[0].T)
        slopes = [self._slope(segment, inverse) for segment in self.segments]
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
