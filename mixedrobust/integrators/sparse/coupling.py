"""How a front acts on the columns that remain.

Each link a, from a level to a remaining column, carries a q-vector hₐ. Over all pairs of links a, b
of one level, the way down subtracts hₐ'h_b from G_ab, and the way back sums nₐ = Σ_b C_ab h_b.

The pairs are listed once, with the slot that each one updates. Where levels are linked to much of
the smallest factors the list would be too long, so those factors form a dense border, and the pairs
inside it are left to matrix products on a few levels at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from mixedrobust.arrays import Floats, Ints
from mixedrobust.integrators.sparse.pattern import Front, Pattern, distinct, mirrored
from mixedrobust.integrators.tolerances import BLAS_DENSITY, BORDER_CELLS_AT_ONCE


def pair_counts(front: Front, border_start: int) -> Ints:
    """For each link a, how many pairs (a, b ≥ a) are listed: none if both lie in the border."""
    counts = front.link_starts[front.link_level + 1] - np.arange(len(front.link_level))
    return np.where(front.neighbours[front.link_neighbour] < border_start, counts, 0)


@dataclass(frozen=True, eq=False)
class Pairs:
    """The listed pairs (a, b ≥ a), sorted by a."""

    starts: Ints
    partner: Ints  # b
    target: Ints  # places in `slots`
    slots: Ints
    weights: Floats  # ½ for a slot on the diagonal, which both triangles share, and else 1

    @classmethod
    def eliminating(cls, front: Front, pattern: Pattern, border_start: int) -> "Pairs":
        """A front's pairs. The front is replaced in the pattern by its fill-in."""
        counts = pair_counts(front, border_start)
        starts = np.r_[0, np.cumsum(counts)]
        partner = np.repeat(np.arange(len(counts)) - starts[:-1], counts)
        partner += np.arange(len(partner))
        width = len(front.neighbours)
        keys = np.repeat(front.link_neighbour * width, counts)
        keys += front.link_neighbour[partner]
        cells, target = distinct(keys, width * width)
        rows, cols = np.divmod(cells, width)
        slots = pattern.eliminate(front, front.neighbours[rows], front.neighbours[cols])
        return cls(starts, partner, target, slots, np.where(rows == cols, 0.5, 1.0))

    def subtract(self, h: Floats, G: Floats) -> None:
        """Take hₐ'h_b off G, in place."""
        for effect in np.ascontiguousarray(h.T) if len(self.slots) else ():
            entries = (effect.take(self.partner), self.target, self.starts)
            G[self.slots] -= csr_array(entries, shape=(len(h), len(self.slots))).T @ effect

    def gather(self, h: Floats, C: Floats) -> Floats:
        """nₐ for each link, over the listed pairs."""
        if not len(self.slots):
            return np.zeros_like(h)
        entries = (self.weights * C[self.slots]).take(self.target)
        upper = csr_array((entries, self.partner, self.starts), shape=(len(h), len(h)))
        return upper @ h + upper.T @ h


class ScalarPairs:
    """The pairs of a first stage with q = 1, where hₐ = Fgₐ and no Λ changes the products gₐg_b."""

    def __init__(self, pairs: Pairs, front: Front, G: Floats) -> None:
        g = G[front.link_slots[:, 0]]
        products = np.repeat(g, np.diff(pairs.starts))
        products *= g.take(pairs.partner)
        entries = (products, pairs.target, pairs.starts[front.link_starts])
        self.products = csr_array(entries, shape=(len(front.levels), len(pairs.slots)))
        self.slots, self.weights = pairs.slots, pairs.weights

    def subtract(self, F: Floats, G: Floats) -> None:
        G[self.slots] -= self.products.T @ F.ravel() ** 2

    def quadratic(self, C: Floats) -> Floats:
        """Σ gₐ C_ab g_b for each level."""
        return 2 * (self.products @ (self.weights * C[self.slots]))[:, None, None]


class Border:
    """The links of a front into the last columns of the dense tail."""

    def __init__(self, front: Front, columns: Ints) -> None:
        linked = front.neighbours[front.link_neighbour]
        self.links = np.flatnonzero(linked >= columns[0])
        self.level = front.link_level[self.links]
        self.column = np.searchsorted(columns, linked[self.links])
        self.starts = np.searchsorted(self.level, np.arange(len(front.levels) + 1))
        self.width = len(columns)
        self._cells = self.level * self.width + self.column  # in the border's matrix, laid out flat
        self.is_dense = len(self.links) > BLAS_DENSITY * len(front.levels) * self.width

    def subtract(self, h: Floats, G_tail: Floats) -> None:
        update = np.zeros((self.width, self.width))
        for _, _, _, chunk in self._chunks(h):
            update += chunk.T @ (chunk.toarray() if isinstance(chunk, csr_array) else chunk)
        G_tail[-self.width :, -self.width :] -= np.triu(update)

    def gather(self, h: Floats, C_tail: Floats) -> Floats:
        """nₐ for each link, over the pairs inside the border."""
        C = mirrored(C_tail[-self.width :, -self.width :])
        n = np.zeros_like(h)
        for effect, first, span, chunk in self._chunks(h):
            n[:, effect][self.links[span]] = (chunk @ C).take(self._cells[span] - first * self.width)
        return n

    def _chunks(self, h: Floats) -> Iterator[tuple[int, int, slice, Floats | csr_array]]:
        """Yield an effect, a first level, the links of a run of levels, and their h as a matrix."""
        step = max(BORDER_CELLS_AT_ONCE // self.width, self.width // 4, 1)
        for first in range(0, len(self.starts) - 1, step):
            starts = self.starts[first : first + step + 1]
            span = slice(starts[0], starts[-1])
            shape = len(starts) - 1, self.width
            for effect in range(h.shape[1]):
                values = h[:, effect].take(self.links[span])
                if self.is_dense:
                    chunk = np.zeros(shape)
                    chunk.ravel()[self._cells[span] - first * self.width] = values
                else:
                    chunk = csr_array((values, self.column[span], starts - starts[0]), shape=shape)
                yield effect, first, span, chunk
