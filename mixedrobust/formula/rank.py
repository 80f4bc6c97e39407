"""Which columns of a matrix are combinations of earlier ones, whatever their units and origin.

Column x with regression x ≈ Σ bᵢxᵢ on the earlier columns is aliased if its residual could be
rounding: if it is below ROUNDING × (‖x‖ + Σ |bᵢ| ‖xᵢ‖). A fixed share of ‖x‖, the usual rule, would drop
a time in epoch seconds. A column read from the table may have been rounded before, so it is also
aliased if its residual is below RECORDING × its spread about its mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Bools, Floats

ROUNDING = 5e-14
RECORDING = 1e-7


@dataclass(frozen=True, eq=False)
class Aliasing:
    """In the fit's rows, X[:, dropped] = X[:, kept] @ relation. `sizes` are the dropped columns' RMS."""

    kept: tuple[int, ...]
    dropped: tuple[int, ...]
    relation: Floats
    sizes: Floats

    @classmethod
    def none(cls, n_columns: int) -> "Aliasing":
        return cls(tuple(range(n_columns)), (), np.empty((n_columns, 0)), np.empty(0))

    def select(self, matrix: Floats) -> Floats:
        return np.asfortranarray(matrix[:, list(self.kept)]) if self.dropped else matrix

    def violations(self, matrix: Floats) -> Bools:
        """Rows × dropped columns: where rows with all columns break the relation, and are not estimable."""
        kept, dropped = self.select(matrix), matrix[:, list(self.dropped)]
        slack = 1e-5 * (np.abs(dropped) + self.sizes) + 1e-11 * (np.abs(kept) @ np.abs(self.relation))
        return np.abs(dropped - kept @ self.relation) > slack


def find_aliasing(upper: Floats, n_rows: int, measured: Sequence[bool] = ()) -> Aliasing:
    """Gram-Schmidt on the triangle's columns, skipping aliased ones.

    `measured` marks columns read straight from the table, if the first column is the intercept.
    """
    width = upper.shape[1]
    norms = np.hypot.reduce(upper, axis=0, initial=0.0)
    scales = np.where(norms > 0, norms, 1.0)
    basis, inverse = np.zeros((width, len(upper))), np.zeros((width, width))
    kept: list[int] = []
    relations = {}
    for number, column in enumerate((upper / scales).T):
        rank = len(kept)
        residual, projection = column, np.zeros(rank)
        for _ in range(2):  # once is not accurate for nearly parallel columns
            step = basis[:rank] @ residual
            residual, projection = residual - step @ basis[:rank], projection + step
        slopes, distance = inverse[:rank, :rank] @ projection, np.linalg.norm(residual)
        noise = ROUNDING * (1 + np.abs(slopes).sum())
        if measured and measured[number]:
            noise = max(noise, RECORDING * np.linalg.norm(column[1:]))
        if distance <= noise:
            relations[number] = slopes * norms[number] / scales[kept]
        else:
            basis[rank] = residual / distance
            inverse[:rank, rank], inverse[rank, rank] = -slopes / distance, 1 / distance
            kept.append(number)
    relation = np.zeros((len(kept), len(relations)))
    for place, slopes in enumerate(relations.values()):
        relation[: len(slopes), place] = slopes
    return Aliasing(tuple(kept), tuple(relations), relation, norms[list(relations)] / np.sqrt(n_rows))
