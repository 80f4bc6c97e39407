"""Parquet files, through pyarrow."""

import re
from typing import Any

import pandas as pd

from mixedrobust.errors import DataError
from mixedrobust.formula import as_frame
from mixedrobust.io.tables.columns import LARGEST_EXACT_INTEGER
from mixedrobust.io.tables.formats import Unpacked, required
from mixedrobust.io.tables.typed import TypedTable


def read_parquet(source: Unpacked) -> TypedTable:
    """The file's columns in their own types, after a named index if pandas wrote one."""
    arrow = required("pyarrow", source.format, "parquet")
    from pyarrow import parquet

    try:
        table = parquet.ParquetFile(arrow.BufferReader(source.data)).read()
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise DataError(f"This Parquet file is damaged ({error}). Write or copy it again.") from None
    if len(set(table.column_names)) < table.num_columns:
        return TypedTable(pd.DataFrame(columns=table.column_names))  # which the caller refuses
    levels, nullable = _pandas_notes(table)
    frame = as_frame(table.replace_schema_metadata())
    columns = {name: _exact(column, name in nullable) for name, column in frame.items()}
    index = {}
    for level in levels:
        if isinstance(level, str):
            column = columns.pop(level, None)
            if column is not None and not level.startswith("__index_level_"):
                index[level] = column
        elif level.get("name") is not None and level["name"] not in columns:
            # Evenly spaced whole numbers are stored in the notes alone.
            values = range(level["start"], level["stop"], level["step"])
            if len(values) == table.num_rows:
                index[level["name"]] = pd.Series(values)
    return TypedTable(pd.DataFrame(index | columns, copy=False))


def _pandas_notes(table: Any) -> tuple[list[Any], set[str]]:
    """The index, and the integers that allowed gaps. Other notes go stale when a program edits the table."""
    try:
        notes = table.schema.pandas_metadata
        types = {column["name"]: column["numpy_type"] for column in notes["columns"]}
        nullable = {name for name, kind in types.items() if re.match(r"U?Int|u?int.*pyarrow", kind)}
        return list(notes["index_columns"]), nullable
    except (TypeError, KeyError, ValueError):
        return [], set()


def _exact(column: pd.Series, nullable: bool) -> pd.Series:
    """Decimals, and whole numbers with gaps, become floats unless that would merge long ids."""
    kind = pd.api.types.infer_dtype(column)
    if not (kind == "decimal" or (kind == "integer" and column.hasnans and not nullable)):
        return column
    values = column.astype("Float64" if column.dtype != object else float).astype(float)
    if values.abs().max() < LARGEST_EXACT_INTEGER or any(value != int(value) for value in column.dropna()):
        return values
    whole = [None if pd.isna(value) else int(value) for value in column]
    try:
        return pd.Series(pd.array(whole, dtype="Int64"), column.index)
    except (OverflowError, TypeError):
        return pd.Series([None if value is None else str(value) for value in whole], column.index)
