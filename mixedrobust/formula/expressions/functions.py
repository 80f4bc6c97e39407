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
from mixedrobust.formula.expressions.operators import check_operands, floats, truth
from mixedrobust.formula.limits import whole_number
from mixedrobust.formula.tables.columns import kind_of, parsed_numbers


def _identity(value: Any) -> Any:
    return value


def _elementwise(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: function(floats(x))


def _log(x: Any, base: Any = math.e) -> Any:
    check_operands(x, base)
    return np.log(floats(x)) / np.log(floats(base))


def _round(x: Any, digits: int = 0) -> Any:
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


def _summary(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: function(np.asarray(floats(x)))


_MATH = ("log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "abs", "sign", "floor")
_TRIGONOMETRY = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_R_NAMES = {"ceiling": "ceil", "asin": "arcsin", "acos": "arccos", "atan": "arctan"}
_NUMPY = {name: _elementwise(getattr(np, name)) for name in (*_MATH, *_TRIGONOMETRY, *_R_NAMES.values())}
_NUMPY |= {"log": _log, "round": _round}

#: Functions of all rows whose value is learnt once, so that `x - mean(x)` means the same in new data.
SUMMARIES: dict[str, Callable[..., Any]] = {
    **{name: _summary(getattr(np, name)) for name in ("mean", "median", "min", "max")},
    "sd": _summary(partial(np.std, ddof=1)),
    "quantile": lambda x, probs: np.quantile(floats(x), probs),
}
#: Functions whose first parameter is the dict in which they keep what they learn.
STATEFUL: dict[str, Callable[..., Any]] = {
    "scale": transforms.scale,
    "center": transforms.center,
    "poly": transforms.poly,
    "bs": transforms.bs,
    "ns": transforms.ns,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: function for name, function in _NUMPY.items() if name not in _R_NAMES.values()},
    **{name: _NUMPY[numpy_name] for name, numpy_name in _R_NAMES.items()},
    **{f"np.{name}": function for name, function in _NUMPY.items()},
    **dict.fromkeys(("I", "offset"), _identity),
    **dict.fromkeys(("pmin", "np.minimum"), partial(_pairwise, np.minimum)),
    **dict.fromkeys(("pmax", "np.maximum"), partial(_pairwise, np.maximum)),
    **dict.fromkeys(("ifelse", "np.where"), _ifelse),
    **dict.fromkeys(("factor", "as.factor", "as.character"), factors.factor),
    "dummy": factors.dummy,
    "C": factors.categorical,
    "relevel": factors.relevel,
    "cut": factors.cut,
    "as.numeric": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "c": _combine,
    **factors.CONTRASTS,
    **SUMMARIES,
    **STATEFUL,
    **CENSORING,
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
