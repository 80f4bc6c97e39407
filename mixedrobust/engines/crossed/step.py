"""One stage of the factorisation of A = I + Λ'GΛ, at a given Λ.

A level has the q × q block G of what earlier stages left of Z'Z, and a q-vector gₐ for each link:

    RR' = I + Λ'GΛ      F = R⁻¹Λ'      hₐ = F gₐ      G_ab ← G_ab − hₐ'h_b

On the way back C = ΛA⁻¹Λ' is known among the remaining columns, and extends to the level by the
recursion of a selected inverse. With nₐ = Σ_b C_ab h_b and S = I + Σ nₐhₐ':

    C_level = F'SF      C_level,a = −F'nₐ      ½ ∂ log det A / ∂Λ = Σ_levels (GF'S − Σ gₐnₐ') R⁻¹

Λ is never inverted, so all of this holds when it is singular.
"""

import numpy as np
from scipy.sparse import csr_array

from mixedrobust.arrays import Floats
from mixedrobust.engines.crossed.coupling import ScalarPairs
from mixedrobust.engines.crossed.plan import Stage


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
