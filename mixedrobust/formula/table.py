"""Variables evaluated on a set of rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import DataError, FormulaError
from mixedrobust.formula.context import Context
from mixedrobust.formula.evaluate import Evaluation
from mixedrobust.formula.expression import Expression
from mixedrobust.formula.frames import listing
from mixedrobust.formula.levels import extend, factorize
from mixedrobust.formula.limits import check_size
from mixedrobust.formula.values import Basis, Labels, as_numbers, check_finite, kind_of, plain
from mixedrobust.formula.variables import Variable


class Table:
    """Complete rows, with each variable evaluated on them at most once."""

    def __init__(self, frame: pd.DataFrame, context: Context) -> None:
        self.frame, self.context = frame, context
        self._values: dict[Expression, Any] = {}
        self._labels: dict[Expression, tuple[Ints, pd.Index]] = {}
        self._width = 0

    def evaluation(self, variable: Variable, rows: slice = slice(None), learning: bool = False) -> Evaluation:
        columns = {name: self.frame[name] for name in variable.columns}
        columns = {name: plain(c if rows == slice(None) else c.iloc[rows]) for name, c in columns.items()}
        return Evaluation(variable.expression, columns, self.context, variable.state, learning)

    def reserve(self, what: str, n_columns: int) -> None:
        """Count columns towards the limits, which many variables can pass together."""
        self._width += n_columns
        check_size(what, len(self.frame), self._width)

    def learn(self, variable: Variable) -> Variable:
        """The variable with what its transforms learn from these rows."""
        evaluation = self.evaluation(variable, learning=True)
        value = self._values[variable.expression] = evaluation.result()
        if not variable.expression.is_column:
            self.reserve(variable.name, len(value.labels) if isinstance(value, Basis) else 1)
        variable = replace(variable, state={key: state for key, state in evaluation.state.items() if state})
        return replace(variable, rowwise=self._is_rowwise(variable)) if evaluation.used_python else variable

    def _is_rowwise(self, variable: Variable) -> bool:
        whole = _as_array(self.value(variable))
        for rows in (slice(0, len(whole) // 3 + 1), slice(-2, None)):
            try:
                part = _as_array(self.evaluation(variable, rows).result())
            except ValueError:
                return False
            if part.shape != whole[rows].shape:
                return False
            if part.dtype.kind == whole.dtype.kind == "f":
                if not np.allclose(part, whole[rows], rtol=1e-9, atol=1e-12 * np.abs(part).max()):
                    return False
            elif not np.array_equal(part, whole[rows]):
                return False
        return True

    def value(self, variable: Variable) -> pd.Series | Basis | Labels:
        if variable.expression not in self._values:
            if not variable.rowwise:
                raise FormulaError(
                    f"{variable.name} gives each row a value that depends on the other rows, so it would "
                    "mean something else in new data. Store it as a column, or use scale(), poly() or bs()."
                )
            self._values[variable.expression] = self.evaluation(variable).result()
        return self._values[variable.expression]

    def numbers(self, variable: Variable) -> Floats:
        """A variable that must be one column of finite numbers."""
        numbers = as_numbers(self.value(variable), variable.name)
        check_finite(numbers, variable.name, self.frame.index)
        return numbers

    def labels(self, variable: Variable) -> tuple[Ints, pd.Index]:
        """A variable read as categories: codes, and the labels that occur in these rows."""
        if variable.expression not in self._labels:
            value = self.value(variable)
            if isinstance(value, Basis):
                raise FormulaError(f"{variable.name} has several columns, so it cannot give levels.")
            column = value.column if isinstance(value, Labels) else value
            codes, levels = factorize(column, variable.name)
            if levels.dtype.kind == "f" and np.isinf(levels).any():
                check_finite(levels.to_numpy()[codes], variable.name, column.index)
            self._labels[variable.expression] = codes, levels
        return self._labels[variable.expression]

    def coded(self, variable: Variable) -> Floats:
        """The codes of the variable's levels in these rows, or its matrix of numbers."""
        if variable.levels is not None:
            codes, labels = self.labels(variable)
            if labels is variable.levels:
                return codes
            where, levels = extend(variable.levels, labels, variable.name)
            if unseen := levels[len(variable.levels) :].tolist():
                raise DataError(
                    f"{variable.name} has the level {listing(map(repr, unseen))}, which the fit never saw. "
                    f"Use one of {listing(map(repr, variable.levels.tolist()))}."
                )
            return where[codes]
        value = self.value(variable)
        if not isinstance(value, Basis):
            return self.numbers(variable)[:, None]
        check_finite(value.matrix, variable.name, self.frame.index)
        return value.matrix

    def is_categorical(self, variable: Variable) -> bool:
        value = self.value(variable)
        return isinstance(value, Labels) or (isinstance(value, pd.Series) and kind_of(value) == "label")

    def is_boolean(self, variable: Variable) -> bool:
        value = self.value(variable)
        return isinstance(value, pd.Series) and value.dtype.kind == "b"


def _as_array(value: pd.Series | Basis | Labels) -> Floats:
    if isinstance(value, Basis):
        return value.matrix
    return np.asarray(value.column if isinstance(value, Labels) else value)
