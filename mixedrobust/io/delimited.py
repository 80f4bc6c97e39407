"""The rows under the header, parsed by pandas."""

import io
import re
import warnings
from collections.abc import Collection

import numpy as np
import pandas as pd

from mixedrobust.errors import DataError, DataWarning, warn
from mixedrobust.io.cells import MISSING_NUMBERS, is_number, tidy
from mixedrobust.io.columns import LARGEST_EXACT_INTEGER, Conventions
from mixedrobust.io.layout import Layout
from mixedrobust.io.shape import check_shape, width_error

_BLOCK = 2**16  # bytes that stay in the processor's cache
_TOTAL = re.compile(r"(grand )?totals?:?|sum|mean|average", re.IGNORECASE)


def read_rows(data: bytes, layout: Layout, conventions: Conventions, labels: Collection[str]) -> pd.DataFrame:
    """Columns by position and rows by their number in the file.

    Columns of plain numbers, which are most of a large file, come parsed. All others come as text.
    """
    # Under a header of the right width, pandas pads short rows and cuts the empty end off long ones.
    header = layout.delimiter.join(f"c{i}" for i in range(len(layout.names))).encode() + b"\n"
    body = header + memoryview(data.rstrip(b"\n") if data.endswith(b"\n\n") else data)[layout.offset :]
    short_rows = check_shape(body, layout)
    plain = {i for i, name in enumerate(layout.names) if name not in labels and _starts_plain(layout, i)}
    frame = _parse(body, layout, conventions, plain)
    zeros = _has_leading_zeros(body, layout.delimiter)
    decimal = None if conventions.decimal == layout.delimiter else conventions.decimal
    if doubtful := {i for i in plain if not _is_faithful(frame[i], zeros, decimal)}:
        frame = _parse(body, layout, conventions, plain - doubtful)
    rows = _without_footer(_without_blank_rows(frame))
    if rows.empty:
        raise DataError("There are no rows of data under the column names.")
    for row, cells in short_rows.items():
        if row in rows.index:
            raise width_error(row, cells, layout)
    return rows if len(rows) == len(frame) else rows.apply(_restore_integers)


def is_blank(column: pd.Series) -> pd.Series:
    """Which cells of a column from `read_rows` hold nothing."""
    if column.dtype != object:
        return column.isna()
    return column.isna() | column.isin([cell for cell in column.dropna().unique() if not tidy(cell)])


def _starts_plain(layout: Layout, position: int) -> bool:
    cells = {row[position] for row in layout.sample if position < len(row)} - MISSING_NUMBERS - {""}
    return all(is_number(cell) and not re.fullmatch(r"0\d+", cell) for cell in cells)


def _parse(body: bytes, layout: Layout, conventions: Conventions, plain: set[int]) -> pd.DataFrame:
    positions = list(range(len(layout.names)))
    marks = ["", *(MISSING_NUMBERS if conventions.missing is None else conventions.missing)]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # such columns are read again as text
            frame = pd.read_csv(
                io.BytesIO(body),
                sep=layout.delimiter,
                usecols=positions,
                index_col=False,
                dtype={f"c{i}": object for i in positions if i not in plain},
                na_values={f"c{i}": marks if i in plain else [""] for i in positions},
                keep_default_na=False,
                decimal="." if layout.delimiter == "," else conventions.decimal or ".",
                skipinitialspace=True,
                skip_blank_lines=False,
            )
    except pd.errors.ParserError as error:
        if found := re.search(r"inside string starting at row (\d+)", str(error)):
            row = int(found[1]) + layout.first_row - 1
            raise DataError(f"A quotation mark opens in row {row} and never closes. Remove it.") from None
        raise DataError(f"The rows cannot be parsed ({error}). Save the table as CSV again.") from None
    frame.index, frame.columns = pd.RangeIndex(len(frame)) + layout.first_row, positions
    return frame


def _has_leading_zeros(body: bytes, delimiter: str) -> bool:
    """Whether any cell may start with a zero and another digit. NumPy is far faster here than `re`."""
    for start in range(0, len(body), _BLOCK):
        text = np.frombuffer(body, np.uint8)[start : start + _BLOCK + 2]
        before, first, second = text[:-2], text[1:-1], text[2:]
        starts_cell = (before <= ord('"')) | (before == ord(delimiter))  # white space sorts below the quote
        if (starts_cell & (first == ord("0")) & (second >= ord("0")) & (second <= ord("9"))).any():
            return True
    return False


def _is_faithful(column: pd.Series, leading_zeros: bool, decimal: str | None) -> bool:
    """Whether pandas' numbers are sure to say all that the text said."""
    if column.dtype.kind != "f":
        return column.dtype.kind == "i" and not leading_zeros
    values = column.dropna().to_numpy()
    if decimal is None:
        return values.size == 0
    whole = (values == np.trunc(values)).all()
    return not (whole and (leading_zeros or (np.abs(values) >= LARGEST_EXACT_INTEGER).any()))


def _blank_rows(frame: pd.DataFrame) -> pd.Index:
    rows = frame.index
    # Numbers are cheap to test, and leave few rows in which to look at the text.
    for position in sorted(frame.columns, key=lambda i: frame[i].dtype == object):
        column = frame[position] if len(rows) == len(frame) else frame.loc[rows, position]
        rows = rows[is_blank(column).to_numpy()]
    return rows


def _without_blank_rows(frame: pd.DataFrame) -> pd.DataFrame:
    blank = _blank_rows(frame)
    return frame.drop(index=blank) if len(blank) else frame


def _without_footer(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop closing notes and totals: last rows that start with words found nowhere above."""
    while len(frame) > 2 and frame.shape[1] > 1:
        last = frame.iloc[-1]
        cells = [tidy(str(cell)) for cell in last.dropna() if tidy(str(cell))]
        text, row = cells[0], frame.index[-1]
        set_apart = frame.index[-2] < row - 1 or " " in text or text.startswith("#")
        is_note = len(cells) == 1 and set_apart and not is_number(text)
        is_total = _TOTAL.fullmatch(text) and all(map(is_number, cells[1:]))
        column = frame[last.first_valid_index()]
        if not (is_note or is_total) or (column == column.iloc[-1]).sum() > 1:
            break
        warn(f"Row {row} ({text!r}) was left out as a note or a total under the table.", DataWarning)
        frame = frame.iloc[:-1]
    return frame


def _restore_integers(column: pd.Series) -> pd.Series:
    """Undo the change to floats that blank rows forced on a column of whole numbers."""
    whole = column.dtype.kind == "f" and (column == column.round()).all()
    return column.astype("int64") if whole and column.abs().max() < LARGEST_EXACT_INTEGER else column
