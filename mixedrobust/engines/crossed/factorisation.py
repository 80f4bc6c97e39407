"""The whole factorisation of A = I + Λ'Z'ZΛ: sparse steps, then a dense tail."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array

from mixedrobust.arrays import Floats
from mixedrobust.engines.crossed.coupling import BLAS_DENSITY
from mixedrobust.engines.crossed.pattern import mirrored
from mixedrobust.engines.crossed.plan import Plan
from mixedrobust.engines.crossed.step import Step
from mixedrobust.engines.crossed.tail import Tail

CHUNK_CELLS = 1 << 22


class Factorisation:
    """A, factored at one Λ. `invert` and `quadratic` work in place, so either must be the last call."""

    def __init__(self, plan: Plan, roots: Sequence[Floats]) -> None:
        self.plan, self.roots = plan, roots
        self.values = plan.G.copy()  # G on the way down, C = ΛA⁻¹Λ' on the way back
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

    def invert(self) -> tuple[list[Floats], list[Floats]]:
        """For each factor, the levels × q × q diagonal blocks of C, and ½ ∂ log det A / ∂Λ."""
        layout = self.plan.layout
        blocks = [np.empty((levels, q, q)) for levels, q in zip(layout.n_levels, layout.widths, strict=True)]
        slopes = [np.zeros_like(root) for root in self.roots]
        for segment, block, slope in self.tail.invert():
            blocks[segment.factor][segment.levels] = block
            slopes[segment.factor] += slope
        for step in reversed(self.steps):
            blocks[step.front.factor][step.front.levels], slope = step.invert(self.values, self.square)
            slopes[step.front.factor] += slope
        return blocks, slopes

    def quadratic(self, Z: csr_array, *, full: bool) -> Floats:
        """ZCZ' or its diagonal: Σ tt' over the steps, plus rCr' for the r that reaches the tail."""
        self.tail.invert()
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
        # From each of its levels, a row reaches at most one level in every step.
        reach = len(self.plan.tail) + len(self.roots) * sum(len(step.root) for step in self.steps)
        step = max(CHUNK_CELLS // reach, 1)
        return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


def gram(rows: csr_array, *, full: bool) -> Floats:
    """The products of sparse rows with each other, or only with themselves."""
    return (rows @ rows.T).toarray() if full else rows.multiply(rows).sum(axis=1)
