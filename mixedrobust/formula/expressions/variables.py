"""A formula's variables: their values on some rows, and the columns that code them as covariates."""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import DataError, DataWarning, FormulaError, warn
from mixedrobust.formula.expressions.censoring import ResponseBounds
from mixedrobust.formula.expressions.evaluation import Context, Evaluation, censoring_calls, columns_in
from mixedrobust.formula.expressions.factors import contrast_coding, ordered_levels
from mixedrobust.formula.expressions.operators import Categories, NumericColumns
from mixedrobust.formula.expressions.transforms import State
from mixedrobust.formula.limits import check_size
from mixedrobust.formula.syntax.expression import Expression
from mixedrobust.formula.tables.columns import (
    as_numbers,
    check_finite,
    kind_of,
    parsed_numbers,
    plain,
    row_name,
)
from mixedrobust.formula.tables.frames import IntervalEnds, listing
from mixedrobust.formula.tables.levels import (
    factorize,
    first_rows,
    has_own_order,
    locate,
    retyped,
    unseen_levels,
)
from mixedrobust.formula.tables.marks import is_mark, marks_among_numbers, split_limit
from mixedrobust.formula.tolerances import ROWWISE_ABSOLUTE, ROWWISE_RELATIVE

_FEW_LEVELS = 6


@dataclass(frozen=True, eq=False)
class Variable:
    """`names` label its columns in full, and `reduced_names` beside an intercept, if they would span it.

    `columns` are the table's columns that it reads. `rowwise` is false if the caller's function gives
    a row a value that depends on the other rows. `boolean` marks one column that stands for true or false.
    `dtypes` are the categories and time zones that its columns had in the fit, and get again in other rows.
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
    dtypes: dict[str, Any] | None = None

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


class EvaluatedRows:
    """Complete rows, with each variable evaluated on them at most once.

    `at_hand` are columns with the frame's values, which spare looking them up. No function gets to see them.
    """

    def __init__(
        self, frame: pd.DataFrame, context: Context, at_hand: Mapping[str, pd.Series] | None = None
    ) -> None:
        self.frame, self.context, self._at_hand = frame, context, at_hand or {}
        self._values: dict[Expression, Any] = {}
        self._labels: dict[Expression, tuple[Ints, pd.Index]] = {}
        self._width = 0

    def evaluation(self, variable: Variable, rows: slice = slice(None), learning: bool = False) -> Evaluation:
        columns = self._columns(variable)
        columns = columns if rows == slice(None) else {name: c.iloc[rows] for name, c in columns.items()}
        return Evaluation(variable.expression, columns, self.context, variable.state, learning)

    def _columns(self, variable: Variable) -> dict[str, pd.Series]:
        source = self._at_hand if self._at_hand and variable.expression.is_column else self.frame
        columns = {name: plain(source[name]) for name in variable.columns}
        if variable.dtypes is None or variable.expression.is_column:
            return columns
        return {name: retyped(column, variable.dtypes.get(name)) for name, column in columns.items()}

    def reserve(self, what: str, n_columns: int) -> None:
        """Count columns towards the limits, which many variables can pass together."""
        self._width += n_columns
        check_size(what, len(self.frame), self._width)

    def learn(self, variable: Variable) -> Variable:
        """The variable with what its transforms learn from these rows."""
        if variable.expression.is_column:
            return variable
        variable = replace(
            variable, dtypes=own_dtypes(self.frame, variable.columns) | (variable.dtypes or {})
        )
        evaluation = self.evaluation(variable, learning=True)
        value = self._values[variable.expression] = evaluation.result()
        self.reserve(variable.name, len(value.labels) if isinstance(value, NumericColumns) else 1)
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
                slack = ROWWISE_ABSOLUTE * np.abs(part).max()
                if not np.allclose(part, whole[rows], rtol=ROWWISE_RELATIVE, atol=slack):
                    return False
            elif not np.array_equal(part, whole[rows]):
                return False
        return True

    def value(self, variable: Variable) -> pd.Series | NumericColumns | Categories:
        if variable.expression not in self._values:
            if not variable.rowwise:
                raise FormulaError(
                    f"{variable.name} gives each row a value that depends on the other rows, so it would "
                    "mean something else in new data. Store it as a column, or use scale(), poly() or bs()."
                )
            evaluation = self.evaluation(variable)
            try:
                self._values[variable.expression] = evaluation.result()
            except FormulaError:
                _check_order_is_known(variable, evaluation.columns)
                raise
        return self._values[variable.expression]

    def numbers(self, variable: Variable) -> Floats:
        """A variable that must be one column of finite numbers."""
        numbers = as_numbers(self.value(variable), variable.name)
        check_finite(numbers, variable.name, self.frame.index)
        return numbers

    def response(self, variable: Variable) -> tuple[Floats, ResponseBounds | None]:
        """The left side as finite numbers, and its bounds if it is censored."""
        calls = censoring_calls(variable.expression, self.context)
        if not calls:
            self._check_unmarked(variable)
            return np.array(self.numbers(variable)), None
        if not len(self.frame):
            return np.empty(0), ResponseBounds(np.empty(0), np.empty(0))
        evaluation = self.evaluation(variable)
        evaluation.result()
        bounds = evaluation.bounds
        assert bounds is not None

        def transform(values: Floats) -> Floats:
            evaluation.uncensored = pd.Series(values, self.frame.index)
            return as_numbers(evaluation.result(), variable.name)

        if calls[0] is not variable.expression.tree:
            outside = set(ast.walk(variable.expression.tree)) - set(ast.walk(calls[0]))
            alone = not any(isinstance(n, ast.Name) and columns_in(n, variable.columns) for n in outside)
            bounds = bounds.transformed(transform, self.frame.index, variable.name, alone)
        return bounds.stand_in, bounds

    def _check_unmarked(self, variable: Variable) -> None:
        value = self.value(variable)
        if isinstance(value, pd.Series) and kind_of(value) == "label":
            cells = value.astype(str)
            limits = [cell for cell in cells.unique() if is_mark(cell) and split_limit(cell)[0]]
            if limits:
                raise DataError(
                    f"{variable.name} must be numeric, but holds {limits[0]!r} in "
                    f"{row_name(value.index, np.argmax(cells == limits[0]))}. If that is a limit of "
                    f"measurement, write censored({variable.expression.source}) as the response."
                )
            labels = cells.unique().tolist()
            if labels and not any(character.isdigit() for label in labels for character in label):
                raise DataError(
                    f"{variable.name} must be numeric, but holds labels: {listing(map(repr, labels))}. Use "
                    'family="binomial" for two labels, or family="ordinal" for ordered ones.'
                )

    def labels(self, variable: Variable) -> tuple[Ints, pd.Index]:
        """A variable read as categories: codes, and the labels that occur in these rows."""
        if variable.expression not in self._labels:
            value = self.value(variable)
            if isinstance(value, NumericColumns):
                raise FormulaError(f"{variable.name} has several columns, so it cannot give levels.")
            column = value.column if isinstance(value, Categories) else value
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
            return locate(variable.levels, labels, variable.name)[codes]
        value = self.value(variable)
        if not isinstance(value, NumericColumns):
            return self.numbers(variable)[:, None]
        check_finite(value.matrix, variable.name, self.frame.index)
        return value.matrix

    def is_categorical(self, variable: Variable) -> bool:
        value = self.value(variable)
        return isinstance(value, Categories) or (isinstance(value, pd.Series) and kind_of(value) == "label")

    def is_boolean(self, variable: Variable) -> bool:
        value = self.value(variable)
        return isinstance(value, pd.Series) and value.dtype.kind == "b"


def own_dtypes(frame: pd.DataFrame, columns: Iterable[str]) -> dict[str, Any]:
    """The categories and time zones of those columns that have them."""
    dtypes = {name: frame[name].dtype for name in columns}
    dtypes |= {name: plain(frame[name]).dtype for name, d in dtypes.items() if isinstance(d, pd.ArrowDtype)}
    return {name: dtype for name, dtype in dtypes.items() if has_own_order(dtype)}


def _check_order_is_known(variable: Variable, columns: Mapping[str, pd.Series]) -> None:
    for name, dtype in (variable.dtypes or {}).items():
        if getattr(dtype, "ordered", False) and not columns[name].dtype.ordered:
            known, unseen = dtype.categories, columns[name].dtype.categories[len(dtype.categories) :]
            raise unseen_levels(name, unseen, known, f"{variable.name} cannot place it") from None


def interval_ends(response: Variable, others: Iterable[Variable], context: Context) -> IntervalEnds | None:
    """The columns of the ends, if the response is an interval. The `others` need all their columns."""
    for call in censoring_calls(response.expression, context):
        ends = dict(zip(("low", "high"), call.args, strict=False)) | {k.arg: k.value for k in call.keywords}
        if getattr(call.func, "id", "") == "interval" and ends.keys() == {"low", "high"}:
            low, high = (columns_in(ends[name], response.columns) for name in ("low", "high"))
            needed = {column for variable in others for column in variable.columns}
            return IntervalEnds(low, high, frozenset(low + high) - needed) if low or high else None
    return None


def _as_array(value: pd.Series | NumericColumns | Categories) -> Floats:
    if isinstance(value, NumericColumns):
        return value.matrix
    return np.asarray(value.column if isinstance(value, Categories) else value)


def learn_coding(variable: Variable, table: EvaluatedRows, supplied: Mapping[str, pd.Index]) -> Variable:
    """The variable with the names, levels and contrasts that it has as a covariate."""
    value, name = table.value(variable), variable.name
    if isinstance(value, NumericColumns):
        names = tuple(f"{name}[{label}]" for label in value.labels)
        return replace(variable, names=names, reduced_names=names[1:] if value.spans_intercept else None)
    if not table.is_categorical(variable):
        return replace(variable, names=(name,), boolean=table.is_boolean(variable))
    levels = supplied[name] if name in supplied else table.labels(variable)[1]
    if isinstance(value, Categories):
        levels = ordered_levels(levels, value, name)
    elif value.dtype != "category" and name not in supplied:
        codes = table.labels(variable)[0]
        check_not_numbers(levels, np.bincount(codes), value.index[first_rows(codes)], name)
    labels = levels.tolist()
    if len(labels) < 2:
        raise DataError(f"{name} has only one level, {listing(labels)}, in the rows used. Remove it.")
    table.reserve(f"the {len(labels):,} levels of {name}", len(labels) - 1)
    asked = value.contrasts if isinstance(value, Categories) else None
    contrasts, reduced = contrast_coding(asked, labels, name, variable.expression.dialect)
    names = tuple(f"{name}[{label}]" for label in labels)
    return replace(variable, names=names, reduced_names=reduced, levels=levels, contrasts=contrasts)


def as_two_levels(variable: Variable) -> Variable:
    """A Boolean coded as a factor, which beside an intercept keeps its one column and its name."""
    name, levels = variable.name, pd.Index([False, True])
    names = tuple(f"{name}[{level}]" for level in levels)
    return replace(variable, names=names, reduced_names=(name,), levels=levels, contrasts=np.eye(2)[:, 1:])


def check_not_numbers(levels: pd.Index, counts: Ints, rows: pd.Index, name: str) -> None:
    """Text that is nearly all numbers is a measurement with a slip in it, far more often than a factor.

    Each level has `counts` rows, the first of which has its label in `rows`.
    """
    if len(levels) >= _FEW_LEVELS:
        _refuse_numbers(levels, counts, rows, name)
    if marks := marks_among_numbers(levels):
        first = [str(level).strip() for level in levels].index(marks[0])
        warn(
            f"{name} holds numbers with marks among them, such as {marks[0]!r} in {row_name(rows, first)}, "
            f"so it is a factor with {len(levels):,} levels. For a covariate, replace the marks by numbers "
            f"or missing values; if you mean levels, write factor({name}).",
            DataWarning,
        )


def _refuse_numbers(levels: pd.Index, counts: Ints, rows: pd.Index, name: str) -> None:
    numbers = parsed_numbers(levels).to_numpy(dtype=float)
    words = np.flatnonzero(np.isnan(numbers))
    if 0 < counts[words].sum() <= max(1, 0.05 * counts.sum()):
        raise DataError(
            f"{name} is a column of numbers but for {levels[words[0]]!r} in "
            f"{row_name(rows, words[0])}. Correct that value, or write factor({name}) for levels."
        )
    if not len(words) and len(levels) >= 20 and np.any(numbers != np.round(numbers)):
        raise DataError(
            f"{name} holds numbers stored as text. Convert it with astype(float), "
            f"or write factor({name}) for levels."
        )
