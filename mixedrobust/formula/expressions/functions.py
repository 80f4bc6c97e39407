"""The listed functions and constants: all that a formula from a file or the command line may use."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.errors import FormulaError
from mixedrobust.formula.expressions import factors, transforms
from mixedrobust.formula.expressions.censoring import CENSORING
from mixedrobust.formula.expressions.operators import NumericColumns, check_operands, floats, truth
from mixedrobust.formula.limits import whole_number
from mixedrobust.formula.tables.columns import kind_of, parsed_numbers


def _identity(value: Any) -> Any:
    return value


def _elementwise(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: function(floats(x))


def _log(x: Any, base: Any = math.e) -> Any:
    """Exact at the powers of 2 and of 10, where floor() would see a ratio's rounding."""
    if isinstance(base, int | float) and base in (2, 10):
        return (np.log2 if base == 2 else np.log10)(floats(x))
    return _ratio_of_logs(x, base)


def _ratio_of_logs(x: Any, base: Any = math.e) -> Any:
    check_operands(x, base)
    return np.log(floats(x)) / np.log(floats(base))


def _round(x: Any, digits: int = 0) -> Any:
    """R's: the nearer of the two candidates as they are stored, or else the even one."""
    x, unit = floats(x), 10.0 ** whole_number(digits, "digits", least=-20)
    floor = np.floor(x * unit)
    down, up = floor / unit, np.ceil(x * unit) / unit
    rounded = np.where((x - down < up - x) | ((x - down == up - x) & (floor % 2 == 0)), down, up)
    return pd.Series(rounded, x.index) if isinstance(x, pd.Series) else rounded[()]


def _numpy_round(x: Any, digits: int = 0) -> Any:
    return np.round(floats(x), whole_number(digits, "digits", least=-20))


def _pairwise(function: Callable[[Any, Any], Any], *values: Any) -> Any:
    check_operands(*values)
    return reduce(function, map(floats, values))


def _ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    if not isinstance(test, pd.Series):
        raise FormulaError("the condition must use a column")
    check_operands(test, yes, no)
    if isinstance(yes, str) or isinstance(no, str):  # fixed-width text would cost rows × length
        yes, no = np.asarray(yes, dtype=object), np.asarray(no, dtype=object)
    return pd.Series(np.where(truth(test), yes, no), test.index)


def _as_numeric(x: Any) -> Any:
    if isinstance(x, pd.Series) and kind_of(x) == "label":
        if x.dtype == "category":
            raise FormulaError("categories could mean their codes or their labels; convert the column first")
        return parsed_numbers(x)
    return floats(x)


def _combine(*values: Any) -> list[Any]:
    if any(isinstance(value, pd.Series) for value in values):
        raise FormulaError("c() lists constants, not columns")
    return [item for value in values for item in (value if np.ndim(value) else [value])]


def _cbind(*columns: Any) -> NumericColumns:
    if not any(isinstance(column, pd.Series) for column in columns):
        raise FormulaError("cbind() needs a column")
    matrix = np.column_stack(np.broadcast_arrays(*map(floats, columns)))
    return NumericColumns(matrix, tuple(str(number + 1) for number in range(len(columns))))


def _summary(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: function(np.asarray(floats(x)))


def _quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1)) -> Any:
    return np.quantile(floats(x), probs)


_MATH = ("log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "abs", "sign", "floor")
_TRIGONOMETRY = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_R_NAMES = {"ceiling": "ceil", "asin": "arcsin", "acos": "arccos", "atan": "arctan"}
_NUMPY = {name: _elementwise(getattr(np, name)) for name in (*_MATH, *_TRIGONOMETRY, *_R_NAMES.values())}
_NUMPY |= {"log": _log, "round": _numpy_round}

#: Functions of all rows whose value is learnt once, so that `x - mean(x)` means the same in new data.
SUMMARIES: dict[str, Callable[..., Any]] = {
    **{name: _summary(getattr(np, name)) for name in ("mean", "median", "min", "max")},
    "sd": _summary(partial(np.std, ddof=1)),
    "quantile": _quantile,
}
#: Functions whose first parameter is the dict in which they keep what they learn.
STATEFUL: dict[str, Callable[..., Any]] = {
    "scale": transforms.scale,
    "center": transforms.center,
    "poly": transforms.poly,
    "bs": transforms.bs,
    "ns": transforms.ns,
    "factor": factors.factor,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: function for name, function in _NUMPY.items() if name not in _R_NAMES.values()},
    **{name: _NUMPY[numpy_name] for name, numpy_name in _R_NAMES.items()},
    **{f"np.{name}": function for name, function in _NUMPY.items()},
    **dict.fromkeys(("I", "offset"), _identity),
    **dict.fromkeys(("pmin", "np.minimum"), partial(_pairwise, np.minimum)),
    **dict.fromkeys(("pmax", "np.maximum"), partial(_pairwise, np.maximum)),
    **dict.fromkeys(("ifelse", "np.where"), _ifelse),
    **dict.fromkeys(("as.factor", "as.character"), factors.as_factor),
    "round": _round,
    "dummy": factors.dummy,
    "C": factors.categorical,
    "relevel": factors.relevel,
    "cut": factors.cut,
    "as.numeric": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "c": _combine,
    "cbind": _cbind,
    **factors.CONTRASTS,
    **SUMMARIES,
    **STATEFUL,
    **CENSORING,
}
#: What these names mean in a fit that was saved in the first dialect.
FIRST_DIALECT_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("log", "np.log"), _ratio_of_logs),
    "round": _numpy_round,
    "cut": factors.first_dialect_cut,
}
CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(("pi", "np.pi"), np.pi),
    **dict.fromkeys(("Inf", "np.inf"), np.inf),
    **dict.fromkeys(("TRUE", "True"), True),
    **dict.fromkeys(("FALSE", "False"), False),
    **dict.fromkeys(("NULL", "None"), None),
    **factors.CONTRASTS,
}
#: R's abbreviations count only as the value of an option, where they cannot be a forgotten column.
FLAGS = {"T": True, "F": False}
