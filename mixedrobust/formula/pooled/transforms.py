"""What scale(), poly() and their like learn from all partitions together. The innermost call goes first."""

import ast
import inspect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.errors import DataError, FormulaError
from mixedrobust.formula import bases
from mixedrobust.formula.context import Context, root_of
from mixedrobust.formula.expression import Expression
from mixedrobust.formula.functions import STATEFUL, SUMMARIES
from mixedrobust.formula.limits import whole_number
from mixedrobust.formula.pooled.moments import Moments
from mixedrobust.formula.table import Table
from mixedrobust.formula.variables import Variable

_LEARNERS = SUMMARIES | STATEFUL


@dataclass(frozen=True, eq=False)
class Lesson:
    """A call that has yet to learn: its number, its function, its options and its column's moments."""

    number: str
    function: str
    options: dict[str, Any]
    moments: Moments

    @classmethod
    def merge(cls, parts: Sequence["Lesson"]) -> "Lesson":
        return replace(parts[0], moments=Moments.merge([part.moments for part in parts]))


def cannot_pool(name: str) -> FormulaError:
    return FormulaError(
        f"{name} depends on all rows at once, which the partitions of a Dask frame cannot supply. Store it "
        "as a column first. These do use the whole data: scale, center, poly, mean, sd, min, max, and bs "
        "or ns with knots given."
    )


def next_lesson(variable: Variable, table: Table) -> Lesson | None:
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
    size = 1 + (whole_number(options["degree"], "the degree") if function == "poly" else 1)
    return Lesson(number, function, options, Moments.of(bases.first_argument(column), size))


def learnt_from(lesson: Lesson, expression: Expression) -> bases.State:
    """The state that the call would have reached on all rows in one table."""
    try:
        return _state(lesson.function, lesson.options, lesson.moments)
    except (DataError, FormulaError) as error:
        raise type(error)(f"Cannot evaluate {expression.name}: {error}.") from None
    except (TypeError, ValueError) as error:
        raise FormulaError(f"Cannot evaluate {expression.name}: {error}. Check its arguments.") from None


def _state(function: str, options: dict[str, Any], moments: Moments) -> bases.State:
    match function:
        case "mean" | "min" | "max":
            return {"value": {"mean": moments.mean, "min": moments.low, "max": moments.high}[function]}
        case "sd":
            return {"value": moments.spread(moments.mean, 1)}
        case "center":
            return {"center": moments.mean, "scale": 1.0}
        case "scale":
            return _scale_state(moments, **options)
        case "poly":
            return {} if options["raw"] else _poly_state(moments)
    state: bases.State = {}
    # With its knots given, a spline learns only the range.
    STATEFUL[function](state, pd.Series([moments.low, moments.high]), **options)
    return state


def _scale_state(moments: Moments, center: Any, scale: Any, ddof: float) -> bases.State:
    bases.check_scalable(center, scale, moments.high - moments.low)
    centre = float(moments.mean if center is True else center)
    return {"center": centre, "scale": float(moments.spread(centre, ddof) if scale is True else scale or 1)}


def _poly_state(moments: Moments) -> bases.State:
    bases.check_degree(moments.size - 1, len(moments.points))
    jacobi = moments.jacobi(moments.size)
    norms2 = np.cumprod([moments.count, *np.diag(jacobi, 1) ** 2])
    return {"alpha": (moments.mean + np.diag(jacobi)[:-1]).tolist(), "norms2": norms2.tolist()}
