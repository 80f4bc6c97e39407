"""The rows under the header, parsed by pandas and checked for their shape."""

import csv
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

_TOTAL = re.compile(r"(grand )?totals?:?|sum|mean|average", re.IGNORECASE)


def read_rows(data: bytes, layout: Layout, conventions: Conventions, labels: Collection[str]) -> pd.DataFrame:
    """Columns by position and rows by their number in the file.

    Columns of plain numbers, which are most of a large file, come parsed. All others come as text.
    """
    body = data[layout.offset :]
    plain = {i for i, name in enumerate(layout.names) if name not in labels and _starts_plain(layout, i)}
    frame = _parse(body, layout, conventions, plain)
    zeros = _has_leading_zeros(body, layout.delimiter)
    if doubtful := {i for i in plain if not _is_faithful(frame[i], zeros, conventions.decimal)}:
        frame = _parse(body, layout, conventions, plain - doubtful)
    frame.index += layout.first_row
    rows = _without_footer(_without_blank_rows(frame))
    if rows.empty:
        raise DataError("There are no rows of data under the column names.")
    _check_widths(rows, body, layout)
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
    positions = range(len(layout.names))
    marks = ["", *(MISSING_NUMBERS if conventions.missing is None else conventions.missing)]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # such columns are read again as text
            return pd.read_csv(
                io.BytesIO(body),
                sep=layout.delimiter,
                names=positions,
                dtype={i: object for i in positions if i not in plain},
                na_values={i: marks if i in plain else [""] for i in positions},
                keep_default_na=False,
                decimal="." if layout.delimiter == "," else conventions.decimal or ".",
                skipinitialspace=True,
                skip_blank_lines=False,
            )
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise _width_error(int(found[1]) + layout.first_row - 1, int(found[2]), layout) from None
        if found := re.search(r"inside string starting at row (\d+)", str(error)):
            row = int(found[1]) + layout.first_row
            raise DataError(f"A quotation mark opens in row {row} and never closes. Remove it.") from None
        raise DataError(f"The rows cannot be parsed ({error}). Save the table as CSV again.") from None


def _has_leading_zeros(body: bytes, delimiter: str) -> bool:
    """Whether any cell may start with a zero and another digit. NumPy is far faster here than `re`."""
    text = np.frombuffer(body, np.uint8)
    zeros = np.flatnonzero(text[1:-1] == ord("0"))
    before, after = text[zeros], text[2:][zeros]
    starts_cell = np.zeros(256, bool)
    starts_cell[list(f'{delimiter}\n\t" '.encode())] = True
    return bool((starts_cell[before] & (after >= ord("0")) & (after <= ord("9"))).any())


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


def _check_widths(rows: pd.DataFrame, body: bytes, layout: Layout) -> None:
    """A cell too many or too few shifts its neighbours into the wrong columns."""
    for position in range(len(layout.names) - 1, layout.header_width - 1, -1):
        if not (blank := is_blank(rows[position])).all():
            raise _width_error(blank.idxmin(), position + 1, layout)
    # pandas pads short rows, so they are among those whose last cell is missing.
    named = max(i for i, name in enumerate(layout.names) if name) + 1
    suspects = set(rows.index[rows[named - 1].isna()])
    if suspects:
        lines = map(bytes.decode, io.BytesIO(body))
        reader = csv.reader(lines, delimiter=layout.delimiter, skipinitialspace=True)
        for row, cells in enumerate(reader, layout.first_row):
            if len(cells) < named and row in suspects:
                raise _width_error(row, len(cells), layout)


def _width_error(row: int, cells: int, layout: Layout) -> DataError:
    return DataError(
        f"Row {row} has {cells} cells, but the header in row {layout.first_row - 1} has "
        f"{layout.header_width}. Give every row one cell for each column, and put quotation marks around "
        f"cells that hold {layout.delimiter!r}. If the table was misread, set delimiter or header_row."
    )


def _restore_integers(column: pd.Series) -> pd.Series:
    """Undo the change to floats that blank rows forced on a column of whole numbers."""
    whole = column.dtype.kind == "f" and (column == column.round()).all()
    return column.astype("int64") if whole and column.abs().max() < LARGEST_EXACT_INTEGER else column
