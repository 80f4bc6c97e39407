"""A grouping factor: its recipe, and its codes and Z on some rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats, Ints
from mixedrobust.formula.levels import cross, drop_unused, extend
from mixedrobust.formula.matrix import Matrix
from mixedrobust.formula.table import Table
from mixedrobust.formula.variables import Variable


@dataclass(frozen=True, eq=False)
class Factor:
    """Row i is in group `levels[codes[i]]`. `blocks` are the sizes of independent runs of Z's columns."""

    name: str
    codes: Ints
    levels: pd.Index
    Z: Floats
    columns: tuple[str, ...]
    blocks: tuple[int, ...]

    def take(self, rows: Ints) -> "Factor":
        codes, levels = drop_unused(self.codes[rows], self.levels)
        return replace(self, codes=codes, levels=levels, Z=self.Z[rows])


@dataclass(frozen=True, eq=False)
class Grouping:
    """All bar terms on one factor: the recipe of each one's Z, and whether it has a double bar."""

    variables: tuple[Variable, ...]
    levels: pd.Index
    matrices: tuple[Matrix, ...]
    independent: tuple[bool, ...]

    @property
    def name(self) -> str:
        return ":".join(variable.name for variable in self.variables)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for matrix in self.matrices for name in matrix.names)

    @property
    def blocks(self) -> tuple[int, ...]:
        widths = zip((len(matrix.names) for matrix in self.matrices), self.independent, strict=True)
        return tuple(size for width, apart in widths for size in ([1] * width if apart else [width]))

    def factor(self, table: Table, parts: Sequence[Floats]) -> Factor:
        """The factor on the table's rows, given each term's Z. New groups follow the fit's levels."""
        codes, levels = group_codes(self.variables, table)
        if not (levels.dtype == self.levels.dtype and levels.equals(self.levels)):
            where, levels = extend(self.levels, levels, self.name)
            codes = where[codes]
        Z = parts[0] if len(parts) == 1 else np.asfortranarray(np.hstack(parts))
        return Factor(self.name, codes, levels, Z, self.columns, self.blocks)


def group_codes(variables: Sequence[Variable], table: Table) -> tuple[Ints, pd.Index]:
    return cross([table.labels(variable) for variable in variables], [v.name for v in variables])
