"""Decide the columns that code a covariate: their names, and for categories the levels and contrasts."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mixedrobust.arrays import Ints
from mixedrobust.errors import DataError
from mixedrobust.formula.contrasts import contrast_coding
from mixedrobust.formula.frames import listing
from mixedrobust.formula.levels import first_rows
from mixedrobust.formula.table import Table
from mixedrobust.formula.values import Basis, Labels, parsed_numbers, row_name
from mixedrobust.formula.variables import Variable


def learn_coding(variable: Variable, table: Table, supplied: Mapping[str, pd.Index]) -> Variable:
    """The variable with the names, levels and contrasts that it has as a covariate."""
    value, name = table.value(variable), variable.name
    if isinstance(value, Basis):
        names = tuple(f"{name}[{label}]" for label in value.labels)
        return replace(variable, names=names, reduced_names=names[1:] if value.spans_intercept else None)
    if not table.is_categorical(variable):
        return replace(variable, names=(name,), boolean=table.is_boolean(variable))
    levels = supplied[name] if name in supplied else table.labels(variable)[1]
    if isinstance(value, Labels):
        levels = _ordered(levels, value, name)
    elif value.dtype != "category" and name not in supplied:
        codes = table.labels(variable)[0]
        check_not_numbers(levels, np.bincount(codes), value.index[first_rows(codes)], name)
    labels = levels.tolist()
    if len(labels) < 2:
        raise DataError(f"{name} has only one level, {listing(labels)}, in the rows used. Remove it.")
    table.reserve(f"the {len(labels):,} levels of {name}", len(labels) - 1)
    contrasts, reduced = contrast_coding(value.contrasts if isinstance(value, Labels) else None, labels, name)
    names = tuple(f"{name}[{label}]" for label in labels)
    return replace(variable, names=names, reduced_names=reduced, levels=levels, contrasts=contrasts)


def as_two_levels(variable: Variable) -> Variable:
    """A Boolean coded as a factor, which beside an intercept keeps its one column and its name."""
    name, levels = variable.name, pd.Index([False, True])
    names = tuple(f"{name}[{level}]" for level in levels)
    return replace(variable, names=names, reduced_names=(name,), levels=levels, contrasts=np.eye(2)[:, 1:])


def _ordered(levels: pd.Index, labels: Labels, name: str) -> pd.Index:
    """The levels that occur, in the order that the formula gives."""
    present = levels.tolist()
    order = present if labels.levels is None else labels.levels
    if labels.first is not None:
        if labels.first not in present:
            raise DataError(
                f"{name}: {labels.first!r} is not among the levels {listing(map(repr, present))}."
            )
        order = [labels.first, *order]
    if order is present:
        return levels
    if left_out := [level for level in present if level not in order]:
        raise DataError(f"{name} leaves out the level {listing(map(repr, left_out))}. List every level.")
    return levels[np.argsort([order.index(level) for level in present])]


def check_not_numbers(levels: pd.Index, counts: Ints, rows: pd.Index, name: str) -> None:
    """Text that is nearly all numbers is a measurement with a slip in it, far more often than a factor.

    Each level has `counts` rows, the first of which has its label in `rows`.
    """
    if len(levels) < 6:
        return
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
