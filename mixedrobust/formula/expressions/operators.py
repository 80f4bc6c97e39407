"""Arithmetic, comparisons and logic on columns, without overflow and at bounded cost."""

import ast
import operator
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.errors import FormulaError
from mixedrobust.formula.limits import MAX_COLUMNS
from mixedrobust.formula.syntax.expression import Dialect
from mixedrobust.formula.tables.columns import as_numbers, kind_of
from mixedrobust.formula.tables.levels import named_levels
from mixedrobust.formula.tolerances import RANGE_END

_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


@dataclass(frozen=True, eq=False)
class NumericColumns:
    """Several numeric columns. If they sum to one, the first is left out beside an intercept."""

    matrix: Floats
    labels: tuple[str, ...]
    spans_intercept: bool = False


@dataclass(frozen=True, eq=False)
class Categories:
    """A column to be read as categories, with the order and contrasts that the formula asks for.

    `references` are those of relevel(), innermost first.
    """

    column: pd.Series
    contrasts: Any = None
    levels: list[Any] | None = None
    references: tuple[Any, ...] = ()


def check_operands(*operands: Any) -> None:
    """A vector from outside the data would not follow its rows when some are dropped, or are new."""
    if any(isinstance(operand, pd.Series) for operand in operands) and not all(
        isinstance(operand, pd.Series) or pd.api.types.is_scalar(operand) for operand in operands
    ):
        raise FormulaError("a column combines only with columns and single values; add vectors to the data")


def floats(value: Any) -> Any:
    """A column, a number or a list of numbers in floating point."""
    if isinstance(value, pd.Series):
        return pd.Series(as_numbers(value, str(value.name or "a column")), value.index, copy=False)
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "iufb" and not isinstance(value, int):
        raise FormulaError("arithmetic needs numbers, or a column of them")
    return numbers.astype(float)[()]


def _dtype_kind(value: Any) -> str:
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return "M"
    return value.dtype.kind if isinstance(value, pd.Series) else np.asarray(value).dtype.kind


def _integers(value: Any) -> Any:
    return value.astype(np.int64) if isinstance(value, pd.Series) else np.asarray(value, dtype=np.int64)


def arithmetic(symbol: ast.operator, left: Any, right: Any) -> Any:
    apply = _ARITHMETIC[type(symbol)]
    check_operands(left, right)
    kinds = {_dtype_kind(left), _dtype_kind(right)}
    if kinds & {"M", "m"}:
        return apply(left, right)
    result = apply(floats(left), floats(right))
    # Whole numbers stay whole where that is exact, as they may be levels or a degree.
    if kinds <= set("iub") and apply is not operator.truediv:
        fits = all(np.all(np.abs(floats(value)) < 2.0**62) for value in (left, right, result))
        if fits and not (apply is operator.pow and np.any(floats(right) < 0)):
            return apply(_integers(left), _integers(right))
    return result


def sequence(first: Any, last: Any) -> list[Any]:
    """R's first:last."""
    if not all(isinstance(end, int | float) for end in (first, last)) or not abs(last - first) < MAX_COLUMNS:
        raise FormulaError(f"in a call, a:b counts from one number to another, {MAX_COLUMNS:,} at most")
    step = 1 if last >= first else -1
    return [first + step * number for number in range(int(abs(last - first) + RANGE_END) + 1)]


def compare(symbol: ast.cmpop, left: Any, right: Any, dialect: Dialect = Dialect.R) -> Any:
    left, right = _as_level_of(right, left), _as_level_of(left, right)
    if dialect is Dialect.R and isinstance(symbol, ast.Lt | ast.LtE | ast.Gt | ast.GtE):
        left, right = _in_stated_order(left), _in_stated_order(right)
    left, right = (value.column if isinstance(value, Categories) else value for value in (left, right))
    if isinstance(symbol, ast.In):
        options = list(right) if np.ndim(right) == 1 else [right]
        if not isinstance(left, pd.Series) or isinstance(right, pd.Series):
            raise FormulaError("%in% takes a column and a list of values")
        for option in options:
            _check_comparable(left, option)
        if dialect is Dialect.R and kind_of(left) == "time":  # only == reads a date from text
            return reduce(operator.or_, (left == option for option in options), left.isin([]))
        return left.isin(options)
    check_operands(left, right)
    _check_comparable(left, right)
    _check_comparable(right, left)
    return _COMPARISONS[type(symbol)](left, right)


def _as_level_of(factor: Any, value: Any) -> Any:
    """R's levels are text, so beside a factor of numbers "3" is the level 3."""
    column = factor.column if isinstance(factor, Categories) else factor
    if isinstance(column, pd.Series) and column.dtype == "category":
        column = pd.Series(column.cat.categories)
    elif not isinstance(factor, Categories):
        return value
    if kind_of(column) != "number" or isinstance(value, pd.Series | Categories):
        return value
    if np.ndim(value) == 1:
        return [_as_level_of(factor, each) for each in value]
    if isinstance(value, str):
        for read in (int, float, {"TRUE": True, "FALSE": False}.__getitem__):
            with suppress(ValueError, KeyError):
                return read(value)
    return value


def _in_stated_order(value: Any) -> Any:
    if not isinstance(value, Categories) or value.levels is None:
        return value
    levels = [_as_level_of(value, level) for level in value.levels]
    levels = named_levels(levels, value.column.unique().tolist())
    if not value.column.isin(levels).all():
        raise FormulaError("the levels must list every label")
    return value.column.astype(object).astype(pd.CategoricalDtype(levels, ordered=True))


def _check_comparable(column: Any, value: Any) -> None:
    """Text never equals a number, so comparing them would silently give False in every row."""
    if isinstance(column, pd.Series) and len(column) and isinstance(value, str | int | float):
        labels = pd.Series(column.cat.categories) if column.dtype == "category" else column
        if kind_of(labels) == ("number" if isinstance(value, str) else "label"):
            raise FormulaError(f"{value!r} is compared with a column of another type; add or remove quotes")


def truth(value: Any) -> Any:
    numbers = floats(value)
    if np.any(np.isnan(numbers)):
        raise FormulaError("a condition is undefined in some rows")
    return numbers != 0


def logic(symbol: ast.boolop, left: Any, right: Any) -> Any:
    check_operands(left, right)
    return truth(left) & truth(right) if isinstance(symbol, ast.And) else truth(left) | truth(right)


def unary(symbol: ast.unaryop, value: Any) -> Any:
    if isinstance(symbol, ast.Not | ast.Invert):
        return ~truth(value)
    return arithmetic(ast.Mult(), -1 if isinstance(symbol, ast.USub) else 1, value)
