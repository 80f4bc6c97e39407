"""A model's formulas read against a table's column names, before any row is looked at."""

import ast
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import pandas as pd

from mixedrobust.errors import DataError, FormulaError, ModelError
from mixedrobust.formula.expressions.evaluation import Context, censoring_calls, columns_in, look_up, root_of
from mixedrobust.formula.expressions.functions import CONSTANTS, FLAGS, FUNCTIONS
from mixedrobust.formula.expressions.transforms import State
from mixedrobust.formula.expressions.variables import Variable, interval_ends
from mixedrobust.formula.syntax.dots import spell_out
from mixedrobust.formula.syntax.expression import Expression, column_expression
from mixedrobust.formula.syntax.grammar import (
    FormulaTerm,
    ModelTerms,
    read_dispersion,
    read_model,
    split_sides,
)
from mixedrobust.formula.tables.frames import (
    CompleteRows,
    UnknownColumnError,
    complete_rows,
    no_such_column,
    suggestion,
)
from mixedrobust.laws.response.support import Reading


class RowOrder(Enum):
    """Stands for a time column: a row's rank within its group, counted before rows are dropped."""

    ROW_ORDER = "row order"


ROW_ORDER = RowOrder.ROW_ORDER


class Innermost(Enum):
    """Stands for a correlation's group: the grouping factor that is nested in all the others."""

    INNERMOST = "innermost"


INNERMOST = Innermost.INNERMOST

# Functions that users of R and patsy reach for.
_INSTEAD = {
    "interaction": "Write a:b for the combinations of a and b.",
    "ordered": "Write C(x, contr.poly) for polynomial contrasts, or factor(x).",
    "Q": "Put a name with spaces or symbols in backticks.",
    "standardize": "Write scale(x).",
}


@dataclass(frozen=True, eq=False)
class Plan:
    """`uses` gives the table's columns that each expression reads.

    `learnt` is what its transforms already know, and `categories` those of its columns, from more rows
    than any one table holds.
    """

    formula: str
    dispersion: str | None
    weights: str | None
    time: str | RowOrder | None
    context: Context
    response: Expression
    side: ModelTerms
    dispersion_terms: tuple[FormulaTerm, ...]
    uses: dict[Expression, tuple[str, ...]]
    learnt: dict[Expression, dict[str, State]] = field(default_factory=dict)
    categories: dict[str, pd.CategoricalDtype] = field(default_factory=dict)
    series: tuple[Expression, ...] | Innermost | None = None  # what the errors are correlated within
    covariance_by: str | None = None
    reading: Reading = Reading.MEASUREMENT
    zeros: str | None = None
    zeros_terms: tuple[FormulaTerm, ...] = ()
    known_variances: bool = False

    @property
    def variables(self) -> list[Variable]:
        variables = []
        for expression, used in self.uses.items():
            pooled = {name: self.categories[name] for name in used if name in self.categories}
            state = self.learnt.get(expression, {})
            variables.append(Variable(self.context.as_meant(expression), used, state, dtypes=pooled or None))
        return variables

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for columns in self.uses.values() for column in columns))

    def complete_rows(self, data: Any) -> CompleteRows:
        """The rows that a fit can use."""
        response, *others = self.variables
        return complete_rows(data, self.columns, interval_ends(response, others, self.context))


def read_plan(
    formula: str,
    columns: Sequence[Any],
    *,
    dispersion: str | None = None,
    weights: str | None = None,
    time: str | RowOrder | None = None,
    series: str | Innermost | None = None,
    covariance_by: str | None = None,
    context: Mapping[str, Any] | None = None,
    reading: Reading = Reading.MEASUREMENT,
    zeros: str | None = None,
    variances: str | None = None,
) -> Plan:
    weighting, weights = ("weights", weights) if variances is None else ("variances", variances)
    formula = spell_out(formula, columns)
    names = dict.fromkeys(columns)
    response, side = read_model(*split_sides(formula))
    dispersion_terms = () if dispersion is None else read_dispersion(dispersion)
    zeros_terms = () if zeros is None else read_dispersion(zeros, "zeros")
    if reading is Reading.RANK:  # the thresholds hold an intercept, whatever the formula says
        side = side.with_intercept()
    if not isinstance(context, Context):
        context = Context({} if context is None else context, trusted=context is not None)
    random_terms = [term for bar in side.bars for term in (*bar.effects, bar.group)]
    terms: Iterable[Sequence[Expression]] = ([response], *side.terms, side.offsets, *random_terms)
    borrowed: dict[str, Any] = {}
    uses = {
        expression: _bind(expression, names, context, borrowed)
        for expression in dict.fromkeys(e for term in (*terms, *dispersion_terms, *zeros_terms) for e in term)
    }
    for expression in side.subtracted:  # misspelt, it would silently remove nothing
        _bind(expression, names, context, borrowed)
    for option, name in ((weighting, weights), ("time", None if time is ROW_ORDER else time)):
        if isinstance(name, str):
            uses[column_expression(name)] = (name,)
        elif name is not None:
            raise DataError(f"{option} must name a column. Add the values to the data, and give that name.")
    within: Any = series
    if isinstance(series, str):
        parts = [series] if series in names else [part.strip().strip("`") for part in series.split(":")]
        for part in parts:
            if part not in names:
                raise UnknownColumnError(f'{no_such_column(part, names)} group= takes a column, or "a:b".')
            uses[column_expression(part)] = (part,)
        within = tuple(map(column_expression, dict.fromkeys(parts)))
    if covariance_by is not None:
        if covariance_by not in names:
            raise UnknownColumnError(f"{no_such_column(covariance_by, names)} by= takes one column.")
        uses[column_expression(covariance_by)] = (covariance_by,)
    used = Context(borrowed, context.trusted, dated=context.dated)
    _check_cbind(uses, used, reading, weights)
    if reading is not Reading.MEASUREMENT and censoring_calls(response, used):
        raise ModelError("A censored response cannot be combined with a family. Leave one of them out.")
    measured = _measured_columns(uses, used)
    scale_columns, zeros_columns = (
        {column for term in each for e in term for column in uses[e]}
        for each in (dispersion_terms, zeros_terms)
    )
    for option, read in (("dispersion", scale_columns), ("zeros", zeros_columns), (weighting, {weights})):
        if any(read.issuperset(names) for names in measured):
            raise FormulaError(
                f"{option} uses the response {response.name}, so the model would have no valid likelihood. "
                "Use a covariate instead, or transform the response."
            )
    return Plan(
        formula,
        dispersion,
        weights,
        time,
        used,
        response,
        side,
        dispersion_terms,
        uses,
        series=within,
        covariance_by=covariance_by,
        reading=reading,
        zeros=zeros,
        zeros_terms=zeros_terms,
        known_variances=variances is not None,
    )


def binds_counts(expression: Expression) -> bool:
    """Whether it is a call of cbind()."""
    return not expression.is_column and ("cbind", True) in expression.references()


def _check_cbind(
    expressions: Iterable[Expression], context: Context, reading: Reading, weights: object
) -> None:
    response, *others = expressions
    if "cbind" not in context and any(
        map(binds_counts, others if reading is Reading.EVENTS else expressions)
    ):
        raise FormulaError(
            'cbind(events, others) is the response of family="binomial" or "beta-binomial". Otherwise a '
            "model has one response: fit each on its own."
        )
    if reading is Reading.EVENTS and binds_counts(response) and weights is not None:
        raise ModelError(
            f"weights are the trials of a binomial response, and {response.name} has given those already. "
            "Leave out weights."
        )


def _measured_columns(uses: dict[Expression, tuple[str, ...]], context: Context) -> list[tuple[str, ...]]:
    """Each set of columns that gives the response away, once censoring is known to be in its place."""
    response, *others = uses
    for expression in others:
        if censoring_calls(expression, context):
            raise FormulaError(f"{expression.name} is censored, which only the response can be.")
    calls = censoring_calls(response, context)
    if len(calls) > 1:
        raise FormulaError(f"{response.name} is censored twice. Use one censored() or interval().")
    values = [
        v for call in calls for v in call.args[: 2 if getattr(call.func, "id", "") == "interval" else 1]
    ]
    return [uses[response], *filter(None, (columns_in(value, uses[response]) for value in values))]


def _bind(
    expression: Expression, columns: Collection[Any], context: Context, borrowed: dict[str, Any]
) -> tuple[str, ...]:
    """The columns that the expression reads. The caller's names that it needs go into `borrowed`."""
    if expression.is_column and expression.name in columns:
        return (expression.name,)
    nodes = list(ast.walk(expression.tree))
    if not context.trusted and any(isinstance(node, ast.Attribute | ast.Subscript) for node in nodes):
        raise FormulaError(
            f"{expression.name} uses an attribute or a subscript, which only formulas from Python may do. "
            "Store its result as a column."
        )
    flags = {getattr(node.value, "id", "") for node in nodes if isinstance(node, ast.keyword)} & set(FLAGS)
    used, others = [], []
    for name, called in expression.references():
        if name in columns and not called:
            used.append(name)
            continue
        context.check_not_lost(name)
        root = root_of(name, columns) if context.trusted and not expression.is_column else None
        listed = name in (FUNCTIONS if called else CONSTANTS) or name in flags
        if root not in (None, name) and not listed:
            used.append(str(root))
        elif callers := look_up(name, called, context):
            borrowed.update(callers)
        elif not listed:
            raise (
                _unknown_function(name, context)
                if called
                else UnknownColumnError(no_such_column(name, columns))
            )
        if not called:
            others.append(name)
    if not used:
        rule = "Every variable must be made from columns of the data."
        if others:
            raise UnknownColumnError(f"{no_such_column(others[0], columns)} {rule}")
        raise FormulaError(f"{expression.name} uses no column. {rule}")
    return tuple(dict.fromkeys(used))


def _unknown_function(name: str, context: Context) -> FormulaError:
    if name in _INSTEAD:
        return FormulaError(f"Unknown function {name!r}. {_INSTEAD[name]}")
    listed = ", ".join(sorted((name for name in FUNCTIONS if not name.startswith("np.")), key=str.lower))
    advice = (
        "Define it before the fit, or if it is a column, put + between it and the parenthesis."
        if context.trusted
        else f"Outside Python, a formula may use only {listed}."
    )
    return FormulaError(f"Unknown function {name!r}.{suggestion(name, FUNCTIONS)} {advice}")
