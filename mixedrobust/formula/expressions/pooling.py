"""What scale(), poly() and their like learn from all partitions together. The innermost call goes first."""

import ast
import inspect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.errors import DataError, FormulaError
from mixedrobust.formula.expressions import factors, transforms
from mixedrobust.formula.expressions.evaluation import Context, root_of
from mixedrobust.formula.expressions.functions import STATEFUL, SUMMARIES
from mixedrobust.formula.expressions.operators import Categories
from mixedrobust.formula.expressions.variables import EvaluatedRows, Variable
from mixedrobust.formula.limits import whole_number
from mixedrobust.formula.syntax.expression import Expression
from mixedrobust.formula.tables.levels import factorize, first_rows, stacked


@dataclass(frozen=True, eq=False)
class GaussRule:
    """A column as its range and at most `size` weighted points (Golub and Welsch, 1969).

    The points keep its moments below order 2·size.
    """

    points: Floats
    weights: Floats
    size: int
    low: float
    high: float

    @classmethod
    def of(cls, x: Floats, size: int) -> "GaussRule":
        return cls(x, np.ones(len(x)), size, float(x.min()), float(x.max()))._reduced()

    @classmethod
    def merge(cls, parts: Sequence["GaussRule"]) -> "GaussRule":
        points, weights = np.concatenate([(part.points, part.weights) for part in parts], axis=1)
        low, high = min(part.low for part in parts), max(part.high for part in parts)
        return cls(points, weights, parts[0].size, low, high)._reduced()

    @property
    def count(self) -> int:
        return round(self.weights.sum())

    @property
    def mean(self) -> float:
        return self.low + float(np.average(self.points - self.low, weights=self.weights))

    @property
    def squares(self) -> float:
        """The sum of squares about the mean."""
        return float(self.weights @ (self.points - self.mean) ** 2)

    def jacobi(self, size: int) -> Floats:
        """The tridiagonal matrix of the recurrence of the orthonormal polynomials in x less its mean."""
        x = self.points - self.mean
        basis = np.zeros((size, len(x)))
        vector = np.sqrt(self.weights)
        for row in basis:
            for _ in range(2):  # once loses orthogonality
                vector = vector - (basis @ vector) @ basis
            row[:] = vector / np.linalg.norm(vector)
            vector = x * row
        return (basis * x) @ basis.T

    def _reduced(self) -> "GaussRule":
        points, which = np.unique(self.points, return_inverse=True)
        distinct = GaussRule(points, np.bincount(which, self.weights), self.size, self.low, self.high)
        if len(points) <= self.size:
            return distinct
        nodes, vectors = np.linalg.eigh(distinct.jacobi(self.size))
        return GaussRule(self.mean + nodes, self.count * vectors[0] ** 2, self.size, self.low, self.high)


_LEARNERS = SUMMARIES | STATEFUL


@dataclass(frozen=True, eq=False)
class Lesson:
    """A call that has yet to learn: its number, its function, its options and a summary of its column.

    That is a Gauss rule for each column of numbers, or else the distinct `labels`.
    """

    number: str
    function: str
    options: dict[str, Any]
    rules: tuple[GaussRule, ...] = ()
    labels: Categories | None = None

    @classmethod
    def merge(cls, parts: Sequence["Lesson"]) -> "Lesson":
        first = parts[0]
        if first.labels is not None:
            column = stacked([part.labels.column for part in parts if part.labels])
            return replace(first, labels=_distinct(replace(first.labels, column=column)))
        return replace(first, rules=tuple(map(GaussRule.merge, zip(*(p.rules for p in parts), strict=True))))


def _distinct(labels: Categories) -> Categories:
    codes, _ = factorize(labels.column, "its first argument")
    return replace(labels, column=labels.column.iloc[first_rows(codes)])


def cannot_pool(name: str) -> FormulaError:
    return FormulaError(
        f"{name} depends on all rows at once, which the partitions of a Dask frame cannot supply. Store it "
        "as a column first. These do use the whole data: scale, center, poly, mean, sd, min, max, and bs "
        "or ns with knots given."
    )


def next_lesson(variable: Variable, table: EvaluatedRows) -> Lesson | None:
    """This partition's part in the variable's first call that has not learnt yet."""
    for call, number in variable.expression.call_numbers().items():
        if number not in variable.state and (function := _learner(call, variable, table.context)):
            assert isinstance(call, ast.Call)
            evaluation = table.evaluation(variable)
            with evaluation.naming_errors():
                lesson = _lesson(number, function, *evaluation.arguments(call, listed=True))
            if lesson is None:
                raise cannot_pool(variable.name)
            return lesson
    return None


def _learner(call: Any, variable: Variable, context: Context) -> str | None:
    """The name of the called function, if it is a listed one that learns from a column."""
    name = getattr(call.func, "id", "")
    if name == "factor" and len(call.args) < 3 and all(option.arg != "labels" for option in call.keywords):
        return None
    names = [node.id for node in ast.walk(call) if isinstance(node, ast.Name) and node is not call.func]
    reads = any(root_of(used, variable.columns) for used in names)
    return name if reads and name in _LEARNERS and not callable(context.get(name)) else None


def _lesson(number: str, function: str, arguments: list[Any], named: dict[str, Any]) -> Lesson | None:
    state: list[Any] = [{}] * (function in STATEFUL)
    bound = inspect.signature(_LEARNERS[function]).bind(*state, *arguments, **named)
    bound.apply_defaults()
    (_, column), *rest = list(bound.arguments.items())[len(state) :]
    options = dict(rest)
    options |= options.pop("options", {})
    needs_quantiles = function in ("median", "quantile") or options.get("knots", ()) is None
    if needs_quantiles or any(isinstance(option, pd.Series) for option in options.values()):
        return None
    if function == "factor":
        return Lesson(number, function, options, labels=_distinct(factors.as_labels(column)))
    size = 1 + (whole_number(options["degree"], "the degree") if function == "poly" else 1)
    several = function in ("scale", "center")
    columns = transforms.numeric_columns(column) if several else [transforms.first_argument(column)]
    return Lesson(number, function, options, tuple(GaussRule.of(x, size) for x in columns))


def learnt_from(lesson: Lesson, expression: Expression) -> transforms.State:
    """The state that the call would have reached on all rows in one table."""
    try:
        return _state(lesson)
    except (DataError, FormulaError) as error:
        raise type(error)(f"Cannot evaluate {expression.name}: {error}.") from None
    except (TypeError, ValueError) as error:
        raise FormulaError(f"Cannot evaluate {expression.name}: {error}. Check its arguments.") from None


def _state(lesson: Lesson) -> transforms.State:
    function, options = lesson.function, lesson.options
    state: transforms.State = {}
    if function == "factor":
        factors.factor(state, lesson.labels, **options)
        return state
    rule = lesson.rules[0]
    match function:
        case "mean" | "min" | "max":
            return {"value": {"mean": rule.mean, "min": rule.low, "max": rule.high}[function]}
        case "sd":
            return {"value": float(np.sqrt(rule.squares / (rule.count - 1)))}
        case "center" | "scale":
            summaries = [(each.mean, each.squares, each.high - each.low) for each in lesson.rules]
            options = options or {"center": True, "scale": False, "ddof": 1}
            return transforms.scale_state(summaries, rule.count, **options)
        case "poly":
            return {} if options["raw"] else _poly_state(rule)
    # With its knots given, a spline learns only the range.
    STATEFUL[function](state, pd.Series([rule.low, rule.high]), **options)
    return state


def _poly_state(rule: GaussRule) -> transforms.State:
    transforms.check_degree(rule.size - 1, len(rule.points))
    jacobi = rule.jacobi(rule.size)
    norms2 = np.cumprod([rule.count, *np.diag(jacobi, 1) ** 2])
    return {"alpha": (rule.mean + np.diag(jacobi)[:-1]).tolist(), "norms2": norms2.tolist()}
