"""A variable as the fit learnt it: its levels or transform, and the columns that code it."""

from dataclasses import dataclass, field

import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.formula.bases import State
from mixedrobust.formula.expression import Expression


@dataclass(frozen=True, eq=False)
class Variable:
    """`names` label its columns in full, and `reduced_names` beside an intercept, if they would span it.

    `columns` are the table's columns that it reads. `rowwise` is false if the caller's function gives
    a row a value that depends on the other rows. `boolean` marks one column that stands for true or false.
    """

    expression: Expression
    columns: tuple[str, ...]
    state: dict[str, State] = field(default_factory=dict)
    rowwise: bool = True
    names: tuple[str, ...] = ()
    reduced_names: tuple[str, ...] | None = None
    levels: pd.Index | None = None
    contrasts: Floats | None = None
    boolean: bool = False

    @property
    def name(self) -> str:
        return self.expression.name

    @property
    def categorical(self) -> bool:
        return self.levels is not None

    def column(self, values: Floats, number: int, reduced: bool) -> Floats:
        """One of the columns that code `values`, which are level codes or a matrix of numbers."""
        if self.contrasts is None:
            return values[:, number + reduced]
        return self.contrasts[:, number][values] if reduced else values == number
