"""From a file of any format to a frame."""

import csv
import os
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.errors import DataError, DataWarning, warn
from mixedrobust.formula import listing
from mixedrobust.io.tables import text
from mixedrobust.io.tables.columns import (
    Conventions,
    Wanted,
    from_text,
    from_typed,
    is_text,
    with_value_labels,
)
from mixedrobust.io.tables.encodings import check_encoding
from mixedrobust.io.tables.formats import Format, Unpacked, unpacked
from mixedrobust.io.tables.parquet import read_parquet
from mixedrobust.io.tables.rds import read_r
from mixedrobust.io.tables.stata_sas_spss import read_sas, read_spss, read_stata
from mixedrobust.io.tables.typed import as_times
from mixedrobust.io.tables.workbook import sheet_as_csv

# Each takes an `Unpacked` file, and gives a `TypedTable`.
_TYPED_READERS = {
    Format.PARQUET: read_parquet,
    Format.STATA: read_stata,
    Format.SAS: read_sas,
    Format.SAS_TRANSPORT: read_sas,
    Format.SPSS: read_spss,
    Format.SPSS_PORTABLE: read_spss,
    Format.RDS: read_r,
    Format.RDATA: read_r,
}
_OPTIONS = {
    Format.TEXT: ("encoding", "delimiter", "header_row"),
    Format.WORKBOOK: ("header_row",),
    **dict.fromkeys(_TYPED_READERS.keys() - {Format.PARQUET, Format.SPSS_PORTABLE}, ("encoding",)),
}
_WIDE = {"i": "int64", "f": "float64"}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    missing: Collection[str] | None = None,
    labels: Collection[str] = (),
    needed: Collection[str] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, Parquet, Stata, SAS, SPSS or rds file, which may be compressed.

    The options settle what a file leaves unclear; most files need none.

    Args:
        path: The file.
        sheet: A workbook's sheet, by name or by position from 0.
        encoding: The encoding of a text, Stata, SAS, SPSS or R file, such as `"cp1250"`.
        delimiter: The character between a text file's cells.
        decimal: The decimal mark, `"."` or `","`.
        header_row: The row of column names, counted from 1.
        missing: The marks for missing values, in place of the usual ones. Empty cells are always missing.
        labels: Columns to keep as text, whatever they hold.
        needed: The columns that will be used. A fault in any other leaves it as text instead of
            raising. Names that the file lacks are ignored, here and in `labels`.

    Returns:
        A frame with a column for each of the file's, and rows numbered from 0.

    Raises:
        DataError: The file is unreadable or ambiguous, or a column of numbers holds a word.

    Examples:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "growth.csv"
        >>> _ = path.write_text("id;weight\\n01;1,5\\n02;2,5\\n")
        >>> import mixedrobust as mr
        >>> mr.read_table(path).to_dict("list")
        {'id': ['01', '02'], 'weight': [1.5, 2.5]}
    """
    numbered = read_numbered(path, sheet, encoding, delimiter, decimal, header_row, missing, labels, needed)
    return numbered.reset_index(drop=True)


def read_numbered(
    path: str | os.PathLike[str],
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    missing: Collection[str] | None = None,
    labels: Collection[str] = (),
    needed: Collection[str] | None = None,
    *,
    warns_of_marks: bool = True,
    any_format: bool = False,
) -> pd.DataFrame:
    """`read_table` with the file's row numbers as the index, so that later messages point into the file.

    With `any_format`, an encoding or delimiter that this file has no use for is ignored.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_table needs the path of a file, not a {type(path).__name__}.")
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    _check_options(delimiter, decimal, header_row)
    wanted = Wanted(_as_set(labels), None if needed is None else _as_set(needed), warns_of_marks)
    conventions = Conventions(decimal, decimal is not None, None if missing is None else _as_set(missing))
    try:
        source = unpacked(Path(path).expanduser())
        if sheet is not None and source.format is not Format.WORKBOOK:
            raise DataError("Only an xlsx workbook has sheets. Leave sheet out.")
        given = {"header_row": header_row} | (
            {} if any_format else {"encoding": encoding, "delimiter": delimiter}
        )
        _refuse_unused(source.format, given)
        if encoding is not None:
            check_encoding(encoding)
        if source.format is Format.TEXT:
            data, guessed = text.to_utf8(source.data, encoding)
            del source  # a large file need not be in memory twice
            frame = _read_text(text.with_doubled_quotes(data), delimiter, header_row, conventions, wanted)
            if guessed:
                _warn_of_guessed_letters(frame, wanted)
            return frame
        if source.format is Format.WORKBOOK:
            data, fractional = sheet_as_csv(source.data, sheet, decimal or ".")
            return _read_text(data, ",", header_row, conventions, wanted, fractional, from_cells=True)
        return _read_typed(
            replace(source, encoding=encoding), replace(conventions, decimal=decimal or "."), wanted
        )
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    except csv.Error:
        raise DataError(f"{path}: A cell runs on and on. Close or remove its quotation mark.") from None


def _read_text(
    data: bytes,
    delimiter: str | None,
    header_row: int | None,
    conventions: Conventions,
    wanted: Wanted,
    fractional: Collection[int] = (),
    from_cells: bool = False,
) -> pd.DataFrame:
    """Text made `from_cells` of a workbook has no stray quotes, and a sure decimal mark in `fractional`."""
    layout = replace(text.find_layout(data, delimiter, header_row), quotes_may_stray=not from_cells)
    sure = replace(conventions, decimal=conventions.decimal or ".", decimal_is_given=True)
    quotes_labels = b'"' in data[: layout.offset] and b'"NA"' not in data
    conventions = replace(
        conventions, decimal=conventions.decimal or layout.decimal, quotes_labels=quotes_labels
    )
    rows = text.read_rows(data, layout, conventions, wanted.labels)
    columns = {
        name: from_text(rows[position].rename(name), sure if position in fractional else conventions, wanted)
        for name, position in _positions(rows, layout.names, wanted).items()
    }
    return pd.DataFrame(columns, copy=False)


def _read_typed(source: Unpacked, conventions: Conventions, wanted: Wanted) -> pd.DataFrame:
    table = _TYPED_READERS[source.format](source)
    frame = table.frame
    _check_labels(frame.columns, wanted)
    if frame.columns.has_duplicates:
        name = frame.columns[frame.columns.duplicated()][0]
        raise DataError(f"Two columns are named {name!r}. Rename one of them.")
    rows = pd.RangeIndex(1, len(frame) + 1)
    columns = {}
    for name, column in frame.set_axis(rows).items():
        if name in table.time_scales:
            column = as_times(column, table.time_scales[name], conventions, wanted)
            if is_text(column):
                columns[name] = column
                continue
        elif name in table.value_labels:
            column = with_value_labels(column, table.value_labels[name], conventions, wanted)
        columns[name] = from_typed(column, conventions, wanted)
        # The statistical programs compute in doubles, and store a column as narrowly as its values allow.
        if source.format is not Format.PARQUET and isinstance(columns[name].dtype, np.dtype):
            columns[name] = columns[name].astype(_WIDE.get(columns[name].dtype.kind, columns[name].dtype))
    frame = pd.DataFrame(columns, index=rows, copy=False)
    if table.guessed:
        _warn_of_guessed_letters(frame, wanted)
    return frame


def _check_options(delimiter: str | None, decimal: str | None, header_row: int | None) -> None:
    if delimiter is not None and (len(delimiter.encode()) != 1 or delimiter in '"\r\n'):
        raise DataError(f"delimiter must be one character, such as ',' or ';', or 'tab'; not {delimiter!r}.")
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")
    if header_row is not None and header_row < 1:
        raise DataError(f"header_row counts from 1, so it cannot be {header_row}.")


def _refuse_unused(kind: Format, options: dict[str, Any]) -> None:
    for name, value in options.items():
        if value is not None and name not in _OPTIONS.get(kind, ()):
            raise DataError(f"{kind.value} needs no {name.replace('_', ' ')}. Leave {name} out.")


def _as_set(values: Collection[str]) -> frozenset[str]:
    return frozenset(
        map(str, values) if np.iterable(values) and not isinstance(values, str) else [str(values)]
    )


def _positions(rows: pd.DataFrame, names: list[str], wanted: Wanted) -> dict[str, int]:
    """The columns by name, without the nameless ones that are empty or hold row names."""
    positions: dict[str, int] = {}
    for position, name in enumerate(names):
        if not name and (text.is_blank(rows[position]).all() or (position == 0 and rows[0].is_unique)):
            continue
        if name in positions and wanted.needs(name):
            raise DataError(f"Two columns are named {name!r}. Rename one of them.")
        positions[name if name and name not in positions else f"{name or 'column'}_{position + 1}"] = position
    _check_labels(positions, wanted)
    return positions


def _check_labels(names: Collection[str], wanted: Wanted) -> None:
    if unknown := sorted(wanted.labels.difference(wanted.needed or (), names)):
        raise DataError(f"labels names {unknown[0]!r}, but the columns are {listing(map(repr, names), 20)}.")


def _warn_of_guessed_letters(frame: pd.DataFrame, wanted: Wanted) -> None:
    """Code pages agree on ASCII, so the guess matters only where other letters are in the table."""
    used = [name for name in frame if wanted.needs(name)]
    cells = [cell for name in used if frame[name].dtype.kind == "O" for cell in frame[name].dropna().unique()]
    if example := next((word for word in [*frame.columns, *cells] if not str(word).isascii()), None):
        warn(
            f"The file is not UTF-8, so it was read as Western European (cp1252), which gives {example!r}. "
            "Set encoding to 'cp1252' if that is right, or else to the file's own, such as 'cp1250'.",
            DataWarning,
        )
