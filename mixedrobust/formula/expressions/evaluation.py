"""Evaluate an expression on columns and the caller's own names, by walking its tree.

No text is ever run as code.
"""

import ast
import inspect
import pickle
import sys
from collections import ChainMap
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import deepcopy
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.errors import DataError, FormulaError, MixedRobustError
from mixedrobust.formula.expressions import operators
from mixedrobust.formula.expressions.censoring import CENSORING, ResponseBounds
from mixedrobust.formula.expressions.functions import (
    CONSTANTS,
    FIRST_DIALECT_FUNCTIONS,
    FLAGS,
    FUNCTIONS,
    STATEFUL,
    SUMMARIES,
)
from mixedrobust.formula.expressions.operators import Categories, NumericColumns, floats
from mixedrobust.formula.expressions.transforms import State
from mixedrobust.formula.syntax.expression import Dialect, Expression, read_expression
from mixedrobust.formula.tables.columns import plain
from mixedrobust.formula.tables.frames import is_missing

_LIBRARIES = ("numpy", "scipy", "pandas", "sklearn", "patsy", "formulaic", "statsmodels", "sympy")
_PLAIN_DATA = (list, tuple, dict, set, np.ndarray, pd.DataFrame, pd.api.extensions.ExtensionArray)
_BUILTINS = {"float": float, "int": int, "str": str, "bool": bool, "len": len}


class Context(Mapping[str, Any]):
    """Names and their values, with what a formula may do with them.

    Only a `trusted` context allows attributes, methods and subscripts. `lost` names the values that
    did not survive saving or pickling. `dated` names the expressions that are in the first dialect.
    """

    def __init__(
        self, values: Mapping[str, Any], trusted: bool, lost: Iterable[str] = (), dated: Iterable[str] = ()
    ) -> None:
        self._values, self.trusted, self.lost, self.dated = values, trusted, frozenset(lost), frozenset(dated)

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def extended(self, names: Mapping[str, Any]) -> "Context":
        """With further names behind its own. One from a file takes none: its formula is a stranger's."""
        return Context({**names, **self}, True, self.lost - set(names), self.dated) if self.trusted else self

    def as_meant(self, expression: Expression) -> Expression:
        """The expression as the fit that this context came from read it."""
        dated = expression.name in self.dated and not expression.is_column
        return read_expression(expression.source, Dialect.FIRST) if dated else expression

    def check_not_lost(self, name: str) -> None:
        if name in self.lost:
            raise FormulaError(
                f"The formula uses {name!r}, which was the caller's own and is not kept in a saved fit. "
                "Fit the model again where it is defined, or store its result as a column."
            )

    def __deepcopy__(self, memo: object) -> "Context":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        pickles = {}
        for name, value in self.items():
            with suppress(Exception):  # a lambda, a local function, an open file
                pickles[name] = pickle.dumps(value)
        return _unpickle, (pickles, self.trusted, self.lost | set(self), self.dated)


class TravellingContext(Context):
    """Leaves its values to the pickler in use: Dask's also carries lambdas and a script's functions."""

    @classmethod
    def of(cls, context: Context) -> "TravellingContext":
        return cls(dict(context), context.trusted, context.lost, context.dated)

    def __reduce__(self) -> tuple[Any, ...]:
        return TravellingContext, (dict(self), self.trusted, self.lost, self.dated)


def _unpickle(
    pickles: dict[str, bytes], trusted: bool, names: frozenset[str], dated: frozenset[str]
) -> Context:
    restored = {}
    for name, pickled in pickles.items():
        with suppress(Exception):  # its module cannot be imported here
            restored[name] = pickle.loads(pickled)
    return Context(restored, trusted, names - set(restored), dated)


def caller_context(depth: int = 1) -> Mapping[str, Any]:
    """The names in scope `depth` calls above the function that asks: 1 is its caller."""
    frame = sys._getframe(depth + 1)
    return ChainMap(dict(frame.f_locals), frame.f_globals, _BUILTINS)


def root_of(name: str, known: Collection[object]) -> str | None:
    """The longest known start of a dotted name: `x` in `x.mean`."""
    while name and name not in known:
        name = name.rpartition(".")[0]
    return name or None


def columns_in(node: ast.AST, columns: Collection[object]) -> tuple[str, ...]:
    """Those of the columns that a part of an expression reads."""
    nodes = list(ast.walk(node))
    functions = {call.func for call in nodes if isinstance(call, ast.Call)}
    names = [n.id for n in nodes if isinstance(n, ast.Name) and not (n in functions and n.id in columns)]
    return tuple(dict.fromkeys(filter(None, (root_of(name, columns) for name in names))))


def censoring_calls(expression: Expression, context: Context) -> list[ast.Call]:
    """The calls of censored() and interval(), unless those are the caller's own functions."""
    if expression.is_column:
        return []
    names = {name for name in CENSORING if not callable(context.get(name)) and name not in context.lost}
    calls = [node for node in ast.walk(expression.tree) if isinstance(node, ast.Call)]
    return [call for call in calls if getattr(call.func, "id", "") in names]


def attribute(value: Any, path: str) -> Any:
    for name in filter(None, path.split(".")):
        if name.startswith("_"):
            raise FormulaError(f"a formula cannot use the private attribute {name}")
        value = getattr(value, name)
    return value


def look_up(name: str, called: bool, context: Context) -> dict[str, Any]:
    """The caller's value of `name`, as a dict of one entry; or of none, if it is absent or gives way."""
    root = root_of(name, context) if context.trusted else name
    if root is None or root not in context:
        return {}
    try:
        value = attribute(context[root], name.removeprefix(root))
    except (AttributeError, FormulaError):
        return {}
    if called and not callable(value):
        return {}
    if name in (FUNCTIONS if called else CONSTANTS) and (root != name or not _is_callers_own(value)):
        return {}
    if isinstance(value, pd.Series | pd.Index):
        return {name: value.to_numpy(copy=True)}
    return {name: deepcopy(value) if isinstance(value, _PLAIN_DATA) else value}


def _is_callers_own(value: Any) -> bool:
    """An imported `scale` or `log` gives way to the listed one, which learns and suits columns."""
    if not callable(value):
        return True
    return inspect.isfunction(value) and (value.__module__ or "").partition(".")[0] not in _LIBRARIES


class Evaluation:
    """One expression on one set of rows. If `learning`, it adds to `state` what is not there yet.

    A call of censored() or interval() leaves its `bounds` here. Its value is `uncensored` if that is set,
    and otherwise the bounds' stand-in.
    """

    def __init__(
        self,
        expression: Expression,
        columns: Mapping[str, pd.Series],
        context: Context,
        state: dict[str, State],
        learning: bool = False,
    ) -> None:
        self.expression, self.columns, self.context = expression, columns, context
        self.learning = learning
        self.state = {number: dict(learnt) for number, learnt in state.items()}
        self.index = next(iter(columns.values())).index
        self.used_python = False
        self.bounds: ResponseBounds | None = None
        self.uncensored: pd.Series | None = None
        self._column_reads = 0
        self._numbers = {} if expression.is_column else expression.call_numbers()

    def result(self) -> pd.Series | NumericColumns | Categories:
        name = self.expression.name
        if self.expression.is_column:
            return self.columns[name]
        with self.naming_errors():
            value = self._visit(self.expression.tree)
        if isinstance(value, pd.Series):
            return plain(value) if not value.hasnans else value
        if not isinstance(value, NumericColumns | Categories):
            raise FormulaError(f"{name} does not give one value for each row, so it cannot be a term.")
        return value

    def part(self, node: ast.expr) -> Any:
        """The value of one node of the expression."""
        with self.naming_errors():
            return self._visit(node)

    @contextmanager
    def naming_errors(self) -> Iterator[None]:
        name = self.expression.name
        try:
            with np.errstate(all="ignore"):
                yield
        except MixedRobustError as error:
            raise type(error)(f"Cannot evaluate {name}: {str(error).rstrip('.')}.") from None
        except Exception as error:  # the caller's function, or a listed one given the wrong arguments
            raise FormulaError(f"Cannot evaluate {name}: {error}. Check its arguments.") from (
                error if self.used_python else None
            )

    def arguments(self, call: ast.Call, listed: bool) -> tuple[list[Any], dict[str, Any]]:
        arguments = [self._argument(argument, listed) for argument in call.args]
        options = {str(option.arg): self._option(option.value, listed) for option in call.keywords}
        if listed:
            options.pop("na.rm", None)  # incomplete rows are gone already
        return arguments, options

    def _visit(self, node: Any) -> Any:
        value = self._value(node)
        return value.item() if isinstance(value, np.number | np.bool_) else value

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self._name(name)
            case ast.List(items) | ast.Tuple(items):
                return [self._constant(item) for item in items]
            case ast.Dict(keys, values):
                return dict(zip(map(self._constant, keys), map(self._constant, values), strict=True))
            case ast.BinOp(left, symbol, right):
                return operators.arithmetic(symbol, self._visit(left), self._visit(right))
            case ast.UnaryOp(sign, operand):
                return operators.unary(sign, self._visit(operand))
            case ast.BoolOp(connective, values):
                return reduce(partial(operators.logic, connective), map(self._visit, values))
            case ast.Compare(left, [comparison], [right]):
                sides = self._visit(left), self._visit(right)
                return operators.compare(comparison, *sides, self.expression.dialect)
            case ast.Slice(first, last):
                return operators.sequence(self._visit(first), self._visit(last))
            case ast.Call():
                return self._call(node)
            case ast.Attribute(owner, name):
                self._require_python(f".{name}")
                return self._as_rows(attribute(self._visit(owner), name))
            case ast.Subscript(owner, key):
                self._require_python("[ ]")
                return self._visit(owner)[self._constant(key)]
        raise AssertionError(node)

    def _constant(self, node: Any) -> Any:
        value = self._visit(node)
        if isinstance(value, pd.Series | NumericColumns | Categories):
            raise FormulaError("brackets hold constants, not columns")
        return value

    def _require_python(self, what: str) -> None:
        if not self.context.trusted:
            raise FormulaError(
                f"{what} is Python code, which a formula from a saved file or the command line may not run"
            )
        self.used_python = True

    def _name(self, name: str) -> Any:
        if name not in self.columns:
            self.context.check_not_lost(name)
            for known in (self.context, CONSTANTS):
                if name in known:
                    return known[name]
        root = root_of(name, self.columns)
        if root is None:
            raise FormulaError(f"{name!r} is not a column, a listed function or a constant")
        self._column_reads += 1
        if root == name:
            return self.columns[name]
        self._require_python(name)
        return self._as_rows(attribute(self.columns[root].copy(), name.removeprefix(root)))

    def _call(self, node: ast.Call) -> Any:
        number = self._numbers[node]
        if "value" in self.state.get(number, ()):
            return self.state[number]["value"]
        reads = self._column_reads
        name = node.func.id if isinstance(node.func, ast.Name) else ""
        self.context.check_not_lost(name)
        listed = name in FUNCTIONS and not callable(self.context.get(name))
        if listed and name in CENSORING:
            return self._censored(node, name)
        if listed and self.expression.dialect is Dialect.FIRST and name in FIRST_DIALECT_FUNCTIONS:
            function = FIRST_DIALECT_FUNCTIONS[name]
        elif listed:
            function = FUNCTIONS[name]
        else:
            self._require_python(name or "a method")
            function = self.context[name] if name in self.context else self._visit(node.func)
        arguments, options = self.arguments(node, listed)
        if listed and name in STATEFUL:
            arguments.insert(
                0, self.state.setdefault(number, {}) if self.learning else dict(self.state.get(number, {}))
            )
        value = function(*arguments, **options)
        if self._column_reads == reads or (listed and name not in SUMMARIES):
            return value
        value = value if listed else self._as_rows(value)
        if self.learning and (pd.api.types.is_scalar(value) or isinstance(value, np.ndarray)):
            self.state[number] = {"value": value}
        return value

    def _censored(self, node: ast.Call, name: str) -> pd.Series:
        self._column_reads += 1
        if self.uncensored is not None:
            return self.uncensored
        visit = self._interval_end if name == "interval" else self._visit
        options = {str(option.arg): visit(option.value) for option in node.keywords}
        self.bounds = CENSORING[name](*map(visit, node.args), **options)
        return pd.Series(self.bounds.stand_in, self.index)

    def _interval_end(self, node: ast.expr) -> Any:
        """The end in the rows that have its columns, and missing in the others."""
        names = columns_in(node, self.columns)
        gaps = np.any([is_missing(self.columns[name]) for name in names], axis=0)
        if not gaps.any():
            return self._visit(node)
        values = np.zeros(len(gaps))
        if not gaps.all():
            columns = {name: plain(self.columns[name][~gaps]) for name in names}
            part = Evaluation(self.expression, columns, self.context, self.state, self.learning)
            values[~gaps] = floats(part._visit(node))
            self.state, self.used_python = part.state, self.used_python or part.used_python
        return pd.Series(pd.arrays.FloatingArray(values, gaps), self.index)

    def _argument(self, node: ast.expr, listed: bool) -> Any:
        value = self._visit(node)
        if listed:
            return value
        # The caller's function sees ordinary objects, and copies, which it is free to change.
        value = value.column if isinstance(value, Categories) else value
        value = value.matrix if isinstance(value, NumericColumns) else value
        return value.copy() if isinstance(value, pd.Series) else value

    def _option(self, node: ast.expr, listed: bool) -> Any:
        if isinstance(node, ast.Name) and node.id in FLAGS and node.id not in {*self.columns, *self.context}:
            return FLAGS[node.id]
        return self._argument(node, listed)

    def _as_rows(self, value: Any) -> Any:
        """What the caller's code returned, as a column or a basis if it has a value for each row."""
        if isinstance(value, pd.Series | pd.DataFrame) and len(value) == len(self.index):
            # A plain range is the index of a new Series, whose values are in the order given.
            if not (isinstance(value.index, pd.RangeIndex) and value.index.step == 1) and (
                not value.index.equals(self.index)
            ):
                raise DataError("a function returned the rows in another order; keep their order")
            value = value.set_axis(self.index)
        if isinstance(value, list | np.ndarray | pd.Index | pd.DataFrame | pd.api.extensions.ExtensionArray):
            if np.ndim(value) == 1 and len(value) == len(self.index):
                return pd.Series(value, self.index)
            if np.ndim(value) == 2 and len(value) == len(self.index):
                labels = getattr(value, "columns", range(np.shape(value)[1]))
                return NumericColumns(np.asarray(value, dtype=float), tuple(map(str, labels)))
            return np.asarray(value)
        if isinstance(value, pd.Series) and len(value) != len(self.index):
            return value.to_numpy()
        return value
