"""Delimited text: its encoding, where the table lies in it, and its rows; and CSV for spreadsheets."""

import codecs
import contextlib
import csv
import io
import itertools
import os
import re
import statistics
import warnings
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mixedrobust.errors import DataError, DataWarning, warn
from mixedrobust.io.atomic import atomic_write
from mixedrobust.io.tables.columns import (
    LARGEST_EXACT_INTEGER,
    MISSING_NUMBERS,
    Conventions,
    evident_decimal,
    is_number,
    tidy,
)
from mixedrobust.io.tables.formats import READABLE

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5\xd0\xd1][\x80-\xbf]")
_DOS_END_OF_FILE = b"\x1a"
_HEAD = 4096
_BINARY_BYTE = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1e]")
_NOT_TEXT = f"This is not a text file, nor of a format that can be read. Save the table as {READABLE}."

_SAMPLE_ROWS = 200
# In order of preference: commas often stand inside the cells of the other kinds of file.
_DELIMITERS = "\t;|,"
_EXCEL_DELIMITER_LINE = re.compile(rb'"?sep=([\t -~])"?[,;]*\n', re.IGNORECASE)

# Quotation marks that open and close a cell, whichever delimiter is the right one.
_QUOTED = re.compile(rb'(?<![^\t;|, \n])"((?:[^"]++|"")*+)"(?![^\t;|, \n])')
_END_OF_TEXT = "\0"  # which no text file holds

Records = list[list[str]]

_BLOCK = 2**16  # bytes that stay in the processor's cache
_TOTAL = re.compile(r"(grand )?totals?:?|sum|mean|average", re.IGNORECASE)

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_SIGNED_NUMBER = re.compile(r"[+-][0-9]*\.?[0-9]+")


def to_utf8(data: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """The text in UTF-8, and whether its encoding had to be guessed."""
    encoding = encoding or _marked_encoding(data)
    if encoding is None and b"\0" in data:
        data = _from_unmarked_utf16(data)
    guessed = encoding is None and not _is_utf8(data)
    if guessed:
        if len(_BINARY_BYTE.findall(data, 0, _HEAD)) > max(2, min(len(data), _HEAD) / 50):
            raise DataError(_NOT_TEXT)
        # Read in one code page, a file that is partly UTF-8 would spell the same label in two ways.
        encoding = "utf-8" if _UTF8_LETTER.search(data) else "cp1252"
    if encoding:
        data = _recode(data, encoding)
    if b"\0" in data:
        raise DataError(_NOT_TEXT)
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removeprefix(codecs.BOM_UTF8).removesuffix(_DOS_END_OF_FILE), guessed


def _marked_encoding(data: bytes) -> str | None:
    return next((encoding for mark, encoding in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)


def _from_unmarked_utf16(data: bytes) -> bytes:
    """Without a mark, UTF-16 shows in the zero byte of every digit and delimiter."""
    head = data[:_HEAD]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 8:
        with contextlib.suppress(UnicodeDecodeError):
            return data.decode("utf-16-be" if even > odd else "utf-16-le").encode()
    if data.count(0) < len(data) / 50 and not _BINARY_BYTE.search(head):
        line = data.count(b"\n", 0, data.index(0)) + 1
        raise DataError(f"Line {line} holds a zero byte (NUL). Remove it, or save the table again.")
    raise DataError(_NOT_TEXT)


def _is_utf8(data: bytes) -> bool:
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _recode(data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"Line {line} is not text in the encoding {encoding}. "
            "Save the table as UTF-8 CSV, or set encoding to the file's own, such as 'cp1250' or 'shift_jis'."
        ) from None


@dataclass(frozen=True)
class TextLayout:
    """How a table is written. A column without a name has "" in `names`."""

    delimiter: str
    names: list[str]
    first_row: int  # the number of the row under the header, counted from 1
    offset: int  # where that row starts, in bytes
    sample: Records
    quotes_may_stray: bool = True

    @property
    def decimal(self) -> str | None:
        """The decimal mark that the first rows show, if any."""
        cells = [cell for row in self.sample for cell in row]
        # Only where semicolons part the cells is 1.234 likely to mean a thousand and more.
        pointed = self.delimiter != ";" and any("." in cell and is_number(cell) for cell in cells)
        decimal = evident_decimal(cells) or ("." if pointed else None)
        # Between commas, a quoted 1,5 is too unusual to speak for the other columns.
        return None if decimal == self.delimiter else decimal


def with_doubled_quotes(data: bytes) -> bytes:
    """R's write.table puts a backslash before a quotation mark in a cell, where CSV doubles the mark."""
    if b'\\"' not in data or _quotes_are_paired(data):
        return data
    doubled = data.replace(b'\\"', b'""')
    return doubled if _quotes_are_paired(doubled) else data


def _quotes_are_paired(data: bytes) -> bool:
    return b'"' not in _QUOTED.sub(b"", data)


def find_layout(data: bytes, delimiter: str | None, header_row: int | None) -> TextLayout:
    """Find the delimiter and the header, unless they are given."""
    if declared := _EXCEL_DELIMITER_LINE.match(data):
        delimiter = delimiter or declared[1].decode()
    size = _SAMPLE_ROWS + (header_row or 0)
    delimiter = delimiter or _find_delimiter(data, size, header_row)
    rows, ends = _first_rows(data, delimiter, size)
    if sum(map(any, rows)) < 2:
        raise DataError("There is no table: it needs a row of column names and rows of data under it.")
    header = _find_header(rows) if header_row is None else header_row - 1
    if header >= len(rows) or not any(rows[header]):
        raise DataError(f"Row {header_row} is empty. Set header_row to the row of column names, from 1.")
    names, sample = rows[header], [row for row in rows[header + 1 :] if any(row)]
    if _has_unheaded_row_names(names, sample, quoted=data.startswith(b'"', ends[header])):
        names = ["", *names]
    width = max(map(_filled_width, [names, *sample]))
    names = names[:width]
    return TextLayout(delimiter, names, header + 2, ends[header], sample)


def _first_rows(data: bytes, delimiter: str, size: int) -> tuple[Records, list[int]]:
    """The rows, and the offset at which each ends."""
    stream = io.BytesIO(data)
    reader = csv.reader(map(bytes.decode, stream), delimiter=delimiter, skipinitialspace=True)
    rows, ends = [], []
    for row in itertools.islice(reader, size):
        rows.append([tidy(cell) for cell in row])
        ends.append(stream.tell())
    return rows, ends


def _find_delimiter(data: bytes, size: int, header_row: int | None) -> str:
    """Of those that cut the header too, the one that sets most numbers free and most rows to one width."""
    # What stands inside quotation marks says nothing about the delimiter.
    head = b"".join(itertools.islice(io.BytesIO(data), 5 * size))
    head = _QUOTED.sub(lambda cell: b"0" if is_number(tidy(cell[1].decode())) else b"a", head)
    scores = {}
    for delimiter in _DELIMITERS:
        try:
            rows = _first_rows(head, delimiter, size)[0]
        except csv.Error:
            continue  # the wrong delimiter can leave a quotation mark open
        wide = [row for row in rows if any(row) and len(row) > 1]
        if len(wide) >= max(2, sum(map(any, rows)) / 10):
            widths = list(map(len, wide))
            numbers = sum(map(_count_numbers, wide))
            scores[delimiter] = (
                _cuts_header(rows, header_row),
                numbers,
                widths.count(statistics.mode(widths)),
            )
    best = max(scores, key=scores.__getitem__, default=None)
    if best is not None and scores[best][0]:
        return best
    # R's write.table uses spaces, which also stand in the cells of every other kind of file.
    rows = _first_rows(head, " ", size)[0]
    widths = [len(row) for row in rows if any(row)]
    if widths.count(1) >= len(widths) / 2:
        return best or ","
    return " " if best is None or _cuts_header(rows, header_row) else best


def _cuts_header(rows: Records, header_row: int | None) -> bool:
    """Whether the rows have a header of their own width, give or take a column of row names."""
    wide = [row for row in rows if any(row) and len(row) > 1]
    try:
        header = _find_header(rows) if header_row is None else header_row - 1
    except DataError:
        return False
    # With words alone, any row can pass for the header.
    if header_row is None and not any(map(_count_numbers, wide)) and any(map(any, rows[:header])):
        return False
    width = statistics.mode(map(_filled_width, wide))
    return header < len(rows) and len(rows[header]) >= max(2, width - 1)


def _find_header(rows: Records) -> int:
    """The row above the data that looks most like column names."""
    wide = [row for row in rows if _count_filled(row) > 1] or [row for row in rows if any(row)]
    filled = max(statistics.multimode(map(_count_filled, wide)))
    numbers = max(statistics.multimode(map(_count_numbers, wide)))
    full = [i for i, row in enumerate(rows) if _count_filled(row) >= filled and not row[0].endswith(":")]
    if numbers == 0:
        # With words alone nothing tells names from data, so the first full row is the header.
        return next((i for i, row in enumerate(rows) if i in full or _lacks_only_a_corner(row, filled)), 0)
    start = next((i for i in full if _count_numbers(rows[i]) >= numbers), len(rows))
    width = max(map(len, rows[start:] or rows))

    blank_rows_above = list(itertools.accumulate((not any(row) for row in rows), initial=0))

    def likeness(i: int) -> tuple[bool, int, bool, int, int]:
        words = sum(bool(cell) and cell not in MISSING_NUMBERS and not is_number(cell) for cell in rows[i])
        return _count_filled(rows[i]) <= width, words, not rows[i][0].startswith("#"), blank_rows_above[i], -i

    enough = min(filled, max(2, filled / 2))
    candidates = [
        i for i in range(start) if _count_filled(rows[i]) >= enough and _count_numbers(rows[i]) < numbers
    ]
    if not candidates:
        row = min(full, default=0) + 1
        raise DataError(
            f"Row {row} looks like data, and no row of column names stands above it. "
            f"Add one, or set header_row to {row} if these are the names."
        )
    return max(candidates, key=likeness)


def _has_unheaded_row_names(names: list[str], sample: Records, quoted: bool) -> bool:
    """R's write.table starts each row with a name of its own, and leaves the header one cell short."""
    firsts = {row[0] for row in sample}
    return (
        all(len(row) == len(names) + 1 for row in sample)
        and any(row[-1] for row in sample)
        and len(firsts) == len(sample)
        and all(first.isdigit() or not is_number(first) or (quoted and "." in first) for first in firsts)
    )


def _lacks_only_a_corner(row: list[str], filled: int) -> bool:
    return len(row) == filled > 2 and all(row[1:])


def _count_filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _filled_width(row: list[str]) -> int:
    return max(itertools.compress(range(1, len(row) + 1), row), default=0)


def _count_numbers(row: list[str]) -> int:
    return sum(map(is_number, filter(None, row)))


def read_rows(
    data: bytes, layout: TextLayout, conventions: Conventions, labels: Collection[str]
) -> pd.DataFrame:
    """Columns by position and rows by their number in the file.

    Columns of plain numbers, which are most of a large file, come parsed. All others come as text.
    """
    # Under a header of the right width, pandas pads short rows and cuts the empty end off long ones.
    header = layout.delimiter.join(f"c{i}" for i in range(len(layout.names))).encode() + b"\n"
    body = header + memoryview(data.rstrip(b"\n") if data.endswith(b"\n\n") else data)[layout.offset :]
    short_rows = _check_shape(body, layout)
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
            raise _width_error(row, cells, layout)
    return rows if len(rows) == len(frame) else rows.apply(_restore_integers)


def is_blank(column: pd.Series) -> pd.Series:
    """Which cells of a column from `read_rows` hold nothing."""
    if column.dtype != object:
        return column.isna()
    return column.isna() | column.isin([cell for cell in column.dropna().unique() if not tidy(cell)])


def _starts_plain(layout: TextLayout, position: int) -> bool:
    cells = {row[position] for row in layout.sample if position < len(row)} - MISSING_NUMBERS - {""}
    if position == 0 and not layout.names[0] and not all(map(str.isdigit, cells)):
        return False  # the row names 1.1 and 1.10 differ
    return all(is_number(cell) and not re.fullmatch(r"0\d+", cell) for cell in cells)


def _parse(body: bytes, layout: TextLayout, conventions: Conventions, plain: set[int]) -> pd.DataFrame:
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
        column = frame[position] if len(rows) == len(frame) else frame[position].loc[rows]
        rows = rows[is_blank(column).to_numpy()]
        if rows.empty:
            break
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


def _check_shape(body: bytes, layout: TextLayout) -> dict[int, int]:
    """Refuse long rows, and return the numbers and widths of short ones, which may be blank or notes.

    `body` starts with the header.
    """
    if _is_rectangular(body, layout):
        return {}
    width, short_rows = len(layout.names), {}
    text = itertools.chain(map(bytes.decode, io.BytesIO(body)), [_END_OF_TEXT])
    reader = csv.reader(text, delimiter=layout.delimiter, skipinitialspace=True)
    lines = 0
    for row, cells in enumerate(reader, layout.first_row - 1):
        if cells and cells[-1].endswith(_END_OF_TEXT):
            if reader.line_num == lines + 1:
                break
            raise DataError(f"A quotation mark opens in row {row} and never closes. Remove it.")
        if len(cells) < width:
            short_rows[row] = len(cells)
        elif len(cells) > width and any(map(tidy, cells[width:])):
            raise _width_error(row, len(cells), layout)
        if reader.line_num > lines + 1 and layout.quotes_may_stray and _swallows_rows(cells, layout):
            raise DataError(f"A quotation mark in row {row} swallows the rows after it. Close or remove it.")
        lines = reader.line_num
    return short_rows


def _width_error(row: int, cells: int, layout: TextLayout) -> DataError:
    return DataError(
        f"Row {row} has {cells} cell{'s' * (cells != 1)}, but the header in row {layout.first_row - 1} has "
        f"{len(layout.names)}. Give every row one cell for each column, and put quotation marks around "
        f"cells that hold {layout.delimiter!r}. If the table was misread, set delimiter or header_row."
    )


def _is_rectangular(body: bytes, layout: TextLayout) -> bool:
    """A quick proof for clean files: strip all but delimiters, quotes and line ends, and all rows match."""
    delimiter = layout.delimiter.encode()
    others = bytes(set(range(256)) - set(delimiter + b'"\n'))
    skeleton = body.translate(None, others).replace(b'""', b"") + (b"" if body.endswith(b"\n") else b"\n")
    row = delimiter * (len(layout.names) - 1) + b"\n"
    lines = skeleton.count(b"\n")
    # Runs of spaces count as one delimiter, so counting them proves nothing.
    return delimiter != b" " and len(skeleton) == len(row) * lines and skeleton == row * lines


def _swallows_rows(cells: list[str], layout: TextLayout) -> bool:
    """Two stray quotation marks in one column make a cell of the rows between them.

    Its lines then end one row and begin another, which those of a note do only by a rare chance.
    """
    last = len(layout.names) - 1
    for position, cell in enumerate(cells):
        counts = [line.count(layout.delimiter) for line in cell.split("\n")]
        if len(counts) > 1 and counts[0] == last - position and counts[-1] == position:
            next_row = map(tidy, cell.rpartition("\n")[2].split(layout.delimiter))
            numeric = [new for old, new in zip(cells[:position], next_row, strict=False) if is_number(old)]
            if len(counts) > 2 and set(counts[1:-1]) <= {0, last} and last in counts[1:-1]:
                return True
            if not numeric or any(is_number(new) or new in ("", *MISSING_NUMBERS) for new in numeric):
                return True
    return False


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write the columns of `frame`, not its index, with an apostrophe before text that would run."""
    columns = [_defuse_column(column) for _, column in frame.reset_index(drop=True).items()]
    header = [_defuse(name) for name in frame.columns]
    with atomic_write(path) as file:
        # Excel needs the byte-order mark to see UTF-8. With CRLF, a lone CR in a cell gets quoted too.
        pd.concat(columns, axis=1).to_csv(
            file, header=header, index=False, encoding="utf-8-sig", lineterminator="\r\n"
        )


def _defuse_column(column: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column):
        return column
    return pd.Series([_defuse(cell) for cell in column], dtype=object)


def _defuse(cell: object) -> object:
    if isinstance(cell, str) and _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell):
        return "'" + cell
    return cell
