"""The rows of a table that a model can use, and messages about its columns."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Bools, Ints
from mixedrobust.errors import DataError, FormulaError
from mixedrobust.formula.tables.conversion import as_frame, column_names, copied_rows


class UnknownColumnError(FormulaError):
    """The formula names a column that the data lack."""


def suggestion(name: str, choices: Iterable[object]) -> str:
    """'Did you mean ...?' if some choice is close to `name`, else nothing."""
    by_lower = {choice.lower().strip(): choice for choice in choices if isinstance(choice, str)}
    close = get_close_matches(name.lower(), by_lower, n=1)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, for a message."""
    texts = list(map(str, items))
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def no_such_column(name: str, columns: Collection[object]) -> str:
    advice = suggestion(name, columns) or (
        f" The columns are {listing(map(repr, columns), 20)}. If it is in the index, use reset_index()."
    )
    if name in map(str, columns):
        advice = " A formula needs names that are text: convert them with rename(columns=str)."
    return f"The data have no column {name!r}.{advice}"


@dataclass(frozen=True, eq=False)
class CompleteRows:
    """The complete rows of some columns of a table, and where they stood in it."""

    frame: pd.DataFrame
    positions: Ints
    input_index: pd.Index
    source: pd.DataFrame
    missing: dict[str, int]
    originals: Mapping[str, pd.Series]  # the source's own columns, if no row was left out. Only for reading


@dataclass(frozen=True)
class IntervalEnds:
    """The columns that each end of an interval is made from, and those of them that have no other use."""

    low: tuple[str, ...]
    high: tuple[str, ...]
    optional: frozenset[str]

    def both_open(self, frame: pd.DataFrame) -> Bools:
        def is_open(names: tuple[str, ...], infinity: float) -> Any:
            gaps = np.any([is_missing(frame[name]) for name in names], axis=0)
            return gaps | frame[names[0]].isin([infinity]).to_numpy() if len(names) == 1 else gaps

        return is_open(self.low, -np.inf) & is_open(self.high, np.inf)


def complete_rows(data: Any, columns: Sequence[str], ends: IntervalEnds | None = None) -> CompleteRows:
    """A copy of `columns`, without the rows in which any is missing. One of the `ends` may be."""
    names = column_names(data)
    counts = Counter(names)
    for name in columns:
        if name not in counts:
            raise DataError(no_such_column(name, names))
        if counts[name] > 1:
            raise DataError(f"The data have {counts[name]} columns named {name!r}. Rename all but one.")
    source = as_frame(data, columns)
    keep, missing = np.ones(len(source), dtype=bool), {}
    wanted = {name: source[name] for name in columns}
    for name, column in wanted.items():
        gaps = ends.both_open(source) if ends and name in ends.optional else is_missing(column)
        if gaps.any():
            keep &= ~gaps
            missing[name] = int(gaps.sum())
    positions = np.flatnonzero(keep)
    input_index = source.index.copy(deep=True)
    index = input_index[positions] if missing else input_index
    arrays = {name: copied_rows(c.array, positions if missing else None) for name, c in wanted.items()}
    # Naming the dtype keeps pandas from reading objects as text or dates.
    copies = {
        name: pd.Series(array, index, object, copy=False) if wanted[name].dtype == object else array
        for name, array in arrays.items()
    }
    frame = pd.DataFrame(copies, index, copy=False)
    return CompleteRows(frame, positions, input_index, source, missing, {} if missing else wanted)


def is_missing(column: pd.Series) -> Bools:
    if column.dtype.kind == "f":  # nullable and Arrow floats can hold NaN beside their own missing value
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    return np.asarray(column.array.isna())
