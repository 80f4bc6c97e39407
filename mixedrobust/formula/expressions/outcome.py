"""The left side of a formula, read as its law needs: numbers, events out of trials, or ranks."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixedrobust.arrays import Bools, Floats
from mixedrobust.errors import DataError
from mixedrobust.formula.expressions.censoring import ResponseBounds
from mixedrobust.formula.expressions.factors import ordered_levels
from mixedrobust.formula.expressions.operators import Categories, NumericColumns
from mixedrobust.formula.expressions.variables import EvaluatedRows, Variable
from mixedrobust.formula.tables.columns import check_finite, kind_of, row_name
from mixedrobust.formula.tables.frames import listing
from mixedrobust.laws.response.support import Reading

MOST_CATEGORIES = 100
_ROUNDED_SHARE = 5.1e-4  # a share that was stored with three decimals still tells its events


class Outcome(NamedTuple):
    y: Floats
    bounds: ResponseBounds | None = None  # if it is censored
    trials: Floats | None = None  # if cbind() gave them


def has_categories(variable: Variable, reading: Reading, table: EvaluatedRows) -> bool:
    return reading is Reading.RANK or (reading is Reading.EVENTS and table.is_categorical(variable))


def learn_categories(
    variable: Variable, reading: Reading, table: EvaluatedRows, supplied: Mapping[str, pd.Index]
) -> pd.Index | None:
    """The response's labels in their order, if it has any. `supplied` levels replace those in the rows."""
    if reading is Reading.EVENTS and table.is_boolean(variable):
        return pd.Index([False, True])
    if not has_categories(variable, reading, table):
        return None
    value, name = table.value(variable), variable.name
    levels = supplied[name] if name in supplied else table.labels(variable)[1]
    if isinstance(value, Categories):
        levels = ordered_levels(levels, value, name)
    elif isinstance(value, pd.Series) and value.dtype != "category" and levels.inferred_type == "string":
        levels = levels[np.argsort(levels.str.casefold(), kind="stable")]  # "no" comes before "Yes"
    shown = listing(map(repr, levels.tolist()))
    if len(levels) < 2:
        raise DataError(f"The response {name} is {shown} in every row used. Choose a response that varies.")
    if reading is Reading.EVENTS and len(levels) > 2:
        raise DataError(
            f"A binary response has two labels, and {name} has {len(levels):,}: {shown}. Name the event, as "
            f'in I({variable.expression.source} == {levels.tolist()[-1]!r}), or use family="ordinal".'
        )
    if reading is Reading.RANK:
        _check_ordered(variable, value, levels)
    return levels


def _check_ordered(variable: Variable, value: object, levels: pd.Index) -> None:
    name, shown = variable.name, listing(map(repr, levels.tolist()))
    column = value.column if isinstance(value, Categories) else value
    assert isinstance(column, pd.Series)
    order_is_given = getattr(column.dtype, "ordered", False) or getattr(value, "levels", None) is not None
    if not order_is_given and kind_of(pd.Series(levels)) != "number":
        raise DataError(
            f"The categories of {name} ({shown}) have no order. Make it an ordered categorical, or list "
            f"them from the lowest up, as in factor({variable.expression.source}, levels=c(...))."
        )
    if not order_is_given and np.any(levels.to_numpy(float) % 1):
        raise DataError(
            f"An ordinal response is whole numbers or an ordered categorical, and {name} holds {shown}. "
            "Convert it, or fit it as a continuous response."
        )
    if len(levels) > MOST_CATEGORIES:
        raise DataError(
            f"{name} has {len(levels):,} categories, and an ordinal response may have {MOST_CATEGORIES}. "
            "Merge some with cut(), or fit it as counts or as a continuous response."
        )


def read_outcome(
    variable: Variable,
    reading: Reading,
    categories: pd.Index | None,
    table: EvaluatedRows,
    weights: Floats | None,
) -> Outcome:
    if not len(table.frame) and reading in (Reading.EVENTS, Reading.RANK):
        return Outcome(np.empty(0))
    if categories is not None:
        codes = table.coded(replace(variable, levels=categories))
        return Outcome(codes + (1.0 if reading is Reading.RANK else 0.0))
    if reading is not Reading.EVENTS:
        return Outcome(*table.response(variable))
    if isinstance(value := table.value(variable), NumericColumns):
        return _events_and_others(value.matrix, variable.name, table.frame.index)
    return Outcome(_shares(table.numbers(variable), weights, variable, table.frame.index))


def _events_and_others(counts: Floats, name: str, index: pd.Index) -> Outcome:
    if counts.shape[1] != 2:
        raise DataError(f"{name} must have two columns: the events, and the other trials.")
    check_finite(counts, name, index)
    whole = np.round(counts)
    faults = {
        "a negative count. Its second column is the trials without an event, not all of them": whole < 0,
        "a count that is not a whole number. Correct it": np.abs(counts - whole) > 1e-8 * (1 + whole),
        "no trials. Leave out such rows, which tell nothing": whole.sum(1, keepdims=True) == 0,
    }
    for fault, cells in faults.items():
        if cells.any():
            row = cells.any(axis=1).argmax()
            raise DataError(
                f"{name} is ({counts[row, 0]:g}, {counts[row, 1]:g}) in {row_name(index, row)}: {fault}."
            )
    trials = whole.sum(1)
    return Outcome(whole[:, 0] / trials, trials=trials)


def _shares(y: Floats, trials: Floats | None, variable: Variable, index: pd.Index) -> Floats:
    """Shares that are exactly whole numbers of events."""

    def refuse(wrong: Bools, rule: str) -> None:
        if wrong.any():
            row = wrong.argmax()
            out_of = "" if trials is None else f", with {trials[row]:g} trials"
            raise DataError(f"{variable.name} is {y[row]:g} in {row_name(index, row)}{out_of}. {rule}")

    refuse(
        (y < 0) | (y > 1),
        "A binomial response is 0 or 1, or a share between them. Write cbind(events, others) for events out "
        f"of trials, or factor({variable.expression.source}) for two other codes.",
    )
    if trials is None:
        refuse(y % 1 != 0, 'A share needs its trials as weights. If it has none, use family="beta".')
        return np.array(y)
    events = np.round(y * trials)
    refuse(
        np.abs(y - events / trials) > np.maximum(np.minimum(_ROUNDED_SHARE, 0.1 / trials), 1e-6),
        "That is no whole number of events. Give the exact share, or write cbind(events, others).",
    )
    return events / trials
