"""A formula applied to rows: the arrays that the engines fit."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats, Ints
from mixedrobust.formula.grouping import Factor

if TYPE_CHECKING:
    from mixedrobust.formula.spec import Spec

ROW_ARRAYS = ("positions", "y", "X", "offset", "weights", "D", "time")


@dataclass(frozen=True, eq=False)
class Design:
    """`frame` holds the columns and rows used, which stood at `positions` of a table with `input_index`.

    The offset is not subtracted from `y`. `D` is the model matrix of log sigma.
    """

    spec: "Spec"
    frame: pd.DataFrame
    positions: Ints
    input_index: pd.Index
    y: Floats | None
    X: Floats
    offset: Floats | None
    weights: Floats | None
    D: Floats | None
    time: Floats | None
    factors: tuple[Factor, ...]

    @property
    def index(self) -> pd.Index:
        return self.frame.index

    @property
    def n_input(self) -> int:
        return len(self.input_index)

    @property
    def x_names(self) -> tuple[str, ...]:
        return self.spec.fixed.names

    @property
    def d_names(self) -> tuple[str, ...]:
        return self.spec.log_sigma.names if self.spec.log_sigma else ("Intercept",)

    def take(self, rows: Any) -> "Design":
        """Some rows, by position or mask, with the same columns and the groups that remain.

        Its spec knows only those groups, so that a replay's codes suit a fit to these rows.
        """
        rows = np.arange(len(self.frame))[rows]
        factors = tuple(factor.take(rows) for factor in self.factors)
        spec = self.spec
        if any(new.levels is not old.levels for new, old in zip(factors, self.factors, strict=True)):
            groupings = (replace(g, levels=f.levels) for g, f in zip(spec.groupings, factors, strict=True))
            spec = replace(spec, groupings=tuple(groupings))
        arrays = {name: array[rows] for name in ROW_ARRAYS if (array := getattr(self, name)) is not None}
        return replace(self, spec=spec, frame=self.frame.iloc[rows], factors=factors, **arrays)
