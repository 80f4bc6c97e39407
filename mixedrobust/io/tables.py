"""Tables from CSV, TSV, xlsx and Parquet files, as people save them."""

import csv
import gzip
import os
import zlib
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from mixedrobust.errors import DataError, DataWarning, warn
from mixedrobust.io.columns import Conventions, as_labels, as_values
from mixedrobust.io.decoding import to_utf8
from mixedrobust.io.delimited import is_blank, read_rows
from mixedrobust.io.layout import find_layout
from mixedrobust.io.parquet import read_parquet
from mixedrobust.io.workbook import sheet_as_csv

# A file's first bytes tell its format more surely than its name does.
_GZIP, _ZIP, _PARQUET, _OLD_EXCEL = b"\x1f\x8b", b"PK\x03\x04", b"PAR1\x15", b"\xd0\xcf\x11\xe0"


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
    """Read a CSV, TSV, xlsx or Parquet file, which may be gzipped.

    The options settle what a file leaves unclear; most files need none.

    Args:
        path: The file.
        sheet: A workbook's sheet, by name or by position from 0.
        encoding: A text file's encoding, such as `"cp1250"`.
        delimiter: The character between a text file's cells.
        decimal: The decimal mark, `"."` or `","`.
        header_row: The row of column names, counted from 1.
        missing: The marks for missing values, in place of the usual ones. Empty cells are always missing.
        labels: Columns to keep as text, whatever they hold.
        needed: The columns that will be used. A fault in any other leaves it as text instead of
            raising. Names that the file lacks are ignored, here and in `labels`.

    Raises:
        DataError: The file is unreadable or ambiguous, or a column of numbers holds a word.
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
) -> pd.DataFrame:
    """`read_table` with the file's row numbers as the index, so that later messages point into the file."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_table needs the path of a file, not a {type(path).__name__}.")
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    _check_options(delimiter, decimal, header_row)
    labels = _as_set(labels)
    needed = None if needed is None else _as_set(needed)
    missing = None if missing is None else _as_set(missing)
    try:
        data, guessed = _read_bytes(Path(path).expanduser()), False
        if data.startswith(_ZIP):
            _refuse_unused("An xlsx workbook", encoding=encoding, delimiter=delimiter)
            data, delimiter = sheet_as_csv(data, sheet, decimal or "."), ","
        elif sheet is not None:
            raise DataError("Only an xlsx workbook has sheets. Leave sheet out.")
        elif data.startswith(_PARQUET):
            _refuse_unused("A Parquet file", encoding=encoding, delimiter=delimiter, header_row=header_row)
            conventions = Conventions(decimal or ".", decimal is not None, missing)
            return _type_parquet(read_parquet(data), conventions, labels, needed)
        else:
            data, guessed = to_utf8(data, encoding)
        layout = find_layout(data, delimiter, header_row)
        quotes_labels = b'"' in data[: layout.offset] and b'"NA"' not in data
        conventions = Conventions(decimal or layout.decimal, decimal is not None, missing, quotes_labels)
        frame = _name_columns(read_rows(data, layout, conventions, labels), layout.names, needed)
        frame = _type_text(frame, conventions, labels, needed)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    except csv.Error:
        raise DataError(f"{path}: A cell runs on and on. Close or remove its quotation mark.") from None
    if guessed:
        _warn_of_guessed_letters(frame, needed)
    return frame


def _check_options(delimiter: str | None, decimal: str | None, header_row: int | None) -> None:
    if delimiter is not None and (len(delimiter.encode()) != 1 or delimiter in '"\r\n'):
        raise DataError(f"delimiter must be one character, such as ',' or ';', or 'tab'; not {delimiter!r}.")
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")
    if header_row is not None and header_row < 1:
        raise DataError(f"header_row counts from 1, so it cannot be {header_row}.")


def _refuse_unused(kind: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise DataError(f"{kind} needs no {name.replace('_', ' ')}. Leave {name} out.")


def _as_set(values: Collection[str]) -> set[str]:
    return {values} if isinstance(values, str) else set(map(str, values))


def _read_bytes(path: Path) -> bytes:
    try:
        data = path.read_bytes()
        data = gzip.decompress(data) if data.startswith(_GZIP) else data
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise DataError("This gzip file is damaged or cut short. Copy it again.") from None
    except OSError as error:
        raise DataError(f"{error.strerror}. Give the path of a CSV, TSV, xlsx or Parquet file.") from None
    if data.startswith(_OLD_EXCEL):
        raise DataError("This is an old xls workbook, or one with a password. Save it as plain xlsx or CSV.")
    return data


def _name_columns(rows: pd.DataFrame, names: list[str], needed: set[str] | None) -> pd.DataFrame:
    """Drop the nameless columns that are empty or hold row names, and name the rest."""
    columns: dict[str, pd.Series] = {}
    for position, name in enumerate(names):
        column = rows[position]
        if not name and (is_blank(column).all() or (position == 0 and column.is_unique)):
            continue
        if name in columns and (needed is None or name in needed):
            raise DataError(f"Two columns are named {name!r}. Rename one of them.")
        columns[name if name and name not in columns else f"{name or 'column'}_{position + 1}"] = column
    return pd.DataFrame(columns, copy=False)


def _type_text(
    frame: pd.DataFrame, conventions: Conventions, labels: set[str], needed: set[str] | None
) -> pd.DataFrame:
    _check_labels(frame, labels - (needed or set()))
    for name, column in frame.items():
        if name in labels:
            frame[name] = as_labels(column, conventions)
        elif column.dtype == object:
            frame[name] = _values_or_labels(column, conventions, needed)
    return frame


def _type_parquet(
    frame: pd.DataFrame, conventions: Conventions, labels: set[str], needed: set[str] | None
) -> pd.DataFrame:
    """Parquet declares its types, but one word among measurements makes a writer store them as text."""
    _check_labels(frame, labels - (needed or set()))
    for name, column in frame.items():
        if name in labels:
            frame[name] = column.astype(str).where(column.notna())
        elif pd.api.types.infer_dtype(column) == "string":
            values = _values_or_labels(column, conventions, needed)
            if values.dtype.kind == "f":
                frame[name] = values
    return frame


def _check_labels(frame: pd.DataFrame, labels: set[str]) -> None:
    if unknown := sorted(labels - set(frame.columns)):
        raise DataError(f"labels names {unknown[0]!r}, but the columns are {list(frame.columns)}.")


def _values_or_labels(column: pd.Series, conventions: Conventions, needed: set[str] | None) -> pd.Series:
    try:
        return as_values(column, conventions)
    except DataError:
        if needed is None or column.name in needed:
            raise
        return as_labels(column, conventions)


def _warn_of_guessed_letters(frame: pd.DataFrame, needed: set[str] | None) -> None:
    """Code pages agree on ASCII, so the guess matters only where other letters are in the table."""
    used = [name for name in frame if needed is None or name in needed]
    cells = [cell for name in used if frame[name].dtype.kind == "O" for cell in frame[name].dropna().unique()]
    if example := next((text for text in [*frame.columns, *cells] if not text.isascii()), None):
        warn(
            f"The file is not UTF-8, so it was read as Western European (cp1252), which gives {example!r}. "
            "Set encoding to 'cp1252' if that is right, or else to the file's own, such as 'cp1250'.",
            DataWarning,
        )
