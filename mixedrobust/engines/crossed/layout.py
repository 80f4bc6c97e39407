"""The columns of Z = [Z₁ Z₂ …]: factor by factor, then level by level, then effect by effect."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from mixedrobust.arrays import Floats, Ints
from mixedrobust.engines.sample import Grouping


class Layout:
    """Where each factor's effects lie among the columns of Z."""

    def __init__(self, groupings: Sequence[Grouping]) -> None:
        self.widths = [grouping.Z.shape[1] for grouping in groupings]
        self.n_levels = [grouping.n_levels for grouping in groupings]
        self.starts = np.r_[0, np.cumsum(np.multiply(self.widths, self.n_levels))]
        self.size = int(self.starts[-1])

    def columns(self, factor: int, levels: Ints) -> Ints:
        """The levels × q columns of some levels of one factor."""
        q = self.widths[factor]
        return self.starts[factor] + q * levels.astype(np.intp)[:, None] + np.arange(q)

    def levels(self, factor: int, columns: Ints) -> Ints:
        """The level of each of some columns of one factor."""
        return (columns - self.starts[factor]) // self.widths[factor]

    def split(self, values: Floats) -> list[Floats]:
        """Views, levels × q × … for each factor, of an array with a row for each column of Z."""
        parts = np.split(values, self.starts[1:-1])
        shapes = zip(self.n_levels, self.widths, strict=True)
        return [part.reshape(*shape, *values.shape[1:]) for part, shape in zip(parts, shapes, strict=True)]

    def design(self, groupings: Sequence[Grouping]) -> csr_array:
        """Sparse Z. A row whose level lies beyond this layout has no entry for that factor."""
        columns = np.hstack([self.columns(f, grouping.codes) for f, grouping in enumerate(groupings)])
        known = columns < np.repeat(self.starts[1:], self.widths)
        entries = np.hstack([grouping.Z for grouping in groupings]).astype(float, copy=False)
        row_starts = np.r_[0, np.cumsum(known.sum(axis=1))]
        return csr_array((entries[known], columns[known], row_starts), shape=(len(columns), self.size))
