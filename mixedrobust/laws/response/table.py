"""Functions of a standardised residual, tabulated where many values would each need a costly sum."""

from collections.abc import Callable

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.laws.response.rows import Tilted
from mixedrobust.laws.tolerances import ROW_TABLE_STEP


class ResidualTable:
    """Cubics through four neighbouring points of an even grid in asinh x, which grows as it must.

    No cubic crosses zero, where a density may have a cusp, as Laplace's has.
    """

    def __init__(self) -> None:
        self._cubics = np.empty((4, 0, 0))

    def __call__(self, functions: Callable[[Floats], Floats], x: Floats) -> Floats:
        """`functions` gives its values along a first axis, and must be the same in every call.

        It is not kept, since a cycle with its law would hold that law's rows in memory after their use.
        """
        place = np.arcsinh(np.abs(x)) / ROW_TABLE_STEP - 1.5
        cubics = self._reaching(functions, float(np.nan_to_num(place.max(initial=0), nan=0, posinf=0)))
        count = cubics.shape[2] // 2
        cell = np.clip(np.nan_to_num(place), 0, count - 1).astype(np.intp)
        place -= cell
        cell += count * (x < 0)
        values = cubics[0].take(cell, axis=1)
        for coefficients in cubics[1:]:
            values *= place
            values += coefficients.take(cell, axis=1)
        return values

    def _reaching(self, functions: Callable[[Floats], Floats], place: float) -> Floats:
        """Powers × functions × cells, first those right of zero and then those left of it."""
        cubics = self._cubics  # another thread may replace them
        if cubics.shape[2] // 2 <= max(place, 0):
            grid = np.sinh(ROW_TABLE_STEP * (np.arange(int(place + 1 / ROW_TABLE_STEP) + 4) + 0.5))
            values = functions(np.concatenate([grid, -grid])).reshape(-1, 2, len(grid))
            a, b, c, d = (values[..., k : len(grid) - 3 + k].reshape(len(values), -1) for k in range(4))
            cubics = np.array([(d - a) / 6 + (b - c) / 2, (a + c) / 2 - b, c - a / 3 - b / 2 - d / 6, b])
            self._cubics = cubics
        return cubics


def stacked(terms: Tilted) -> Floats:
    """What is known at a given η, along a first axis, as a table holds it."""
    return np.vstack([terms.log_z, terms.alpha, terms.by_log_scale, terms.weight, terms.by_parameters])


def unstacked(values: Floats) -> Tilted:
    log_z, alpha, by_log_scale, weight = values[:4]
    return Tilted(log_z, alpha, by_log_scale, values[4:], weight)
