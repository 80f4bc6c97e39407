"""Tables of any library as pandas frames, and the rows of them that a model can use."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Bools, Ints
from mixedrobust.errors import DataError


def _library(data: object) -> str:
    return type(data).__module__.partition(".")[0]


def is_dask_frame(data: object) -> bool:
    """Told without importing Dask, which is optional."""
    return _library(data) in ("dask", "dask_expr") and type(data).__name__ == "DataFrame"


def column_names(data: Any) -> list[Any]:
    """The names of a table's columns, without converting it."""
    if isinstance(data, pd.DataFrame):
        return data.columns.tolist()
    if isinstance(data, Mapping):
        return list(data)
    if _library(data) == "polars" and hasattr(data, "collect_schema"):
        return data.collect_schema().names()
    if _library(data) == "pyarrow" and hasattr(data, "column_names"):
        return data.column_names
    if isinstance(data, np.ndarray) and data.dtype.names:
        return list(data.dtype.names)
    if is_dask_frame(data):
        raise DataError(
            "Only fit, select, update and predict take a Dask frame. "
            "Select the rows that you need, and pass their compute()."
        )
    hint = " Read a file with read_table(path)." if isinstance(data, str) or hasattr(data, "open") else ""
    raise DataError(
        "The data must be a pandas or Polars frame, an Arrow table or a dict of columns, "
        f"not {type(data).__name__}.{hint}"
    )


def as_frame(data: Any, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """`data` as a pandas frame, which is `data` itself if it is one. Others convert only `columns`."""
    if isinstance(data, pd.DataFrame):
        return data
    names = column_names(data)
    # With no column at all, the number of rows would be lost.
    names = names if columns is None else [name for name in names if name in columns] or names[:1]
    try:
        if _library(data) == "polars":
            return _from_polars(data, names)
        if _library(data) == "pyarrow":
            return _from_arrow(data.select(names))
        values = {name: _exact(data[name]) for name in names}
        return pd.DataFrame(values, index=[0] if all(map(pd.api.types.is_scalar, values.values())) else None)
    except (ValueError, TypeError, KeyError) as error:
        raise DataError(
            f"The data do not form a table ({error}). Give columns of one length, each with its own name."
        ) from None


def _exact(values: Any) -> Any:
    """pandas would turn whole numbers with gaps into floats, which merges long ids."""
    if isinstance(values, list | tuple) and pd.api.types.infer_dtype(values) in ("integer", "integer-na"):
        return np.array(values, dtype=object) if pd.isna(list(values)).any() else values
    return values


def _from_arrow(table: Any) -> pd.DataFrame:
    return table.to_pandas(integer_object_nulls=True, date_as_object=False)


def _from_polars(data: Any, names: list[str]) -> pd.DataFrame:
    import polars as pl

    # Unlike an Enum's, the order of a Categorical's labels is an accident of the order of the rows.
    table = data.lazy().select(pl.selectors.by_name(names)).cast({pl.Categorical: pl.String}).collect()
    if find_spec("pyarrow"):
        return _from_arrow(table.to_arrow())
    return pd.DataFrame(
        {
            column.name: pd.Categorical(column.to_list(), column.dtype.categories.to_list())
            if column.dtype == pl.Enum
            else _exact(column.to_list())
            for column in table
        }
    )


def suggestion(name: str, choices: Iterable[object]) -> str:
    """'Did you mean ...?' if some choice is close to `name`, else nothing."""
    by_lower = {choice.lower().strip(): choice for choice in choices if isinstance(choice, str)}
    close = get_close_matches(name.lower(), by_lower, n=1)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, for a message."""
    texts = list(map(str, items))
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def no_such_column(name: str, columns: Sequence[object]) -> str:
    advice = suggestion(name, columns) or (
        f" The columns are {listing(map(repr, columns), 20)}. If it is in the index, use reset_index()."
    )
    if name in map(str, columns):
        advice = " A formula needs names that are text: convert them with rename(columns=str)."
    return f"The data have no column {name!r}.{advice}"


@dataclass(frozen=True, eq=False)
class Rows:
    """The complete rows of some columns of a table, and where they stood in it."""

    frame: pd.DataFrame
    positions: Ints
    source: pd.DataFrame
    missing: dict[str, int]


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


def complete_rows(data: Any, columns: Sequence[str], ends: IntervalEnds | None = None) -> Rows:
    """A copy of `columns`, without the rows in which any is missing. One of the `ends` may be."""
    names = column_names(data)
    for name in columns:
        if name not in names:
            raise DataError(no_such_column(name, names))
        if names.count(name) > 1:
            raise DataError(f"The data have {names.count(name)} columns named {name!r}. Rename all but one.")
    source = as_frame(data, columns)
    keep, missing = np.ones(len(source), dtype=bool), {}
    for name in columns:
        gaps = ends.both_open(source) if ends and name in ends.optional else is_missing(source[name])
        if gaps.any():
            keep &= ~gaps
            missing[name] = int(gaps.sum())
    positions = np.flatnonzero(keep)
    arrays = {name: source[name].array for name in columns}
    index = source.index[positions] if missing else source.index
    copies = {
        name: pd.Series(array[positions] if missing else array.copy(), index, source[name].dtype, copy=False)
        for name, array in arrays.items()
    }
    return Rows(pd.DataFrame(copies, index, copy=False), positions, source, missing)


def is_missing(column: pd.Series) -> Bools:
    if column.dtype.kind == "f":  # nullable and Arrow floats can hold NaN beside their own missing value
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    return np.asarray(column.array.isna())
