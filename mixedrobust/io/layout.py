"""Where the table lies in delimited text, judged from its first rows."""

import csv
import io
import itertools
import re
import statistics
from dataclasses import dataclass

from mixedrobust.errors import DataError
from mixedrobust.io.cells import MISSING_NUMBERS, evident_decimal, is_number, tidy

_SAMPLE_ROWS = 200
# In order of preference: commas often stand inside the cells of the other kinds of file.
_DELIMITERS = "\t;|,"
_EXCEL_DELIMITER_LINE = re.compile(rb'"?sep=([\t -~])"?[,;]*\n', re.IGNORECASE)

Rows = list[list[str]]


@dataclass(frozen=True)
class Layout:
    """How a table is written. A column without a name has "" in `names`."""

    delimiter: str
    names: list[str]
    first_row: int  # the number of the row under the header, counted from 1
    offset: int  # where that row starts, in bytes
    sample: Rows

    @property
    def decimal(self) -> str | None:
        """The decimal mark that the first rows show, if any."""
        cells = [cell for row in self.sample for cell in row]
        # Only where semicolons part the cells is 1.234 likely to mean a thousand and more.
        pointed = self.delimiter != ";" and any("." in cell and is_number(cell) for cell in cells)
        decimal = evident_decimal(cells) or ("." if pointed else None)
        # Between commas, a quoted 1,5 is too unusual to speak for the other columns.
        return None if decimal == self.delimiter else decimal


def find_layout(data: bytes, delimiter: str | None, header_row: int | None) -> Layout:
    """Find the delimiter and the header, unless they are given."""
    if declared := _EXCEL_DELIMITER_LINE.match(data):
        delimiter = delimiter or declared[1].decode()
    size = _SAMPLE_ROWS + (header_row or 0)
    delimiter = delimiter or _find_delimiter(data, size)
    rows, ends = _first_rows(data, delimiter, size)
    if sum(map(any, rows)) < 2:
        raise DataError("There is no table: it needs a row of column names and rows of data under it.")
    header = _find_header(rows) if header_row is None else header_row - 1
    if header >= len(rows) or not any(rows[header]):
        raise DataError(f"Row {header_row} is empty. Set header_row to the row of column names, from 1.")
    names, sample = rows[header], [row for row in rows[header + 1 :] if any(row)]
    if _has_unheaded_row_names(names, sample):
        names = ["", *names]
    while not names[-1] and not any(any(row[len(names) - 1 :]) for row in sample):
        names = names[:-1]
    return Layout(delimiter, names, header + 2, ends[header], sample)


def _first_rows(data: bytes, delimiter: str, size: int) -> tuple[Rows, list[int]]:
    """The rows, and the offset at which each ends."""
    stream = io.BytesIO(data)
    reader = csv.reader(map(bytes.decode, stream), delimiter=delimiter, skipinitialspace=True)
    rows, ends = [], []
    for row in itertools.islice(reader, size):
        rows.append([tidy(cell) for cell in row])
        ends.append(stream.tell())
    return rows, ends


def _find_delimiter(data: bytes, size: int) -> str:
    """The one that sets most numbers free, and then cuts most rows to one width."""
    scores = {}
    for delimiter in _DELIMITERS:
        try:
            rows = [row for row in _first_rows(data, delimiter, size)[0] if any(row)]
        except csv.Error:
            continue  # the wrong delimiter can leave a quotation mark open
        widths = [len(row) for row in rows if len(row) > 1]
        if len(widths) >= max(2, len(rows) / 10):
            numbers = sum(_count_numbers(row) for row in rows if len(row) > 1)
            scores[delimiter] = (numbers, widths.count(statistics.mode(widths)))
    if scores:
        return max(scores, key=scores.__getitem__)
    # R's write.table uses spaces. Otherwise there is a single column.
    widths = [len(row) for row in _first_rows(data, " ", size)[0] if any(row)]
    return " " if widths.count(1) < len(widths) / 2 else ","


def _find_header(rows: Rows) -> int:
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

    def likeness(i: int) -> tuple[bool, int, bool, int, int]:
        words = sum(bool(cell) and cell not in MISSING_NUMBERS and not is_number(cell) for cell in rows[i])
        blank_rows_above = sum(not any(row) for row in rows[:i])
        return _count_filled(rows[i]) <= width, words, not rows[i][0].startswith("#"), blank_rows_above, -i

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


def _has_unheaded_row_names(names: list[str], sample: Rows) -> bool:
    """R's write.table starts each row with a name of its own, and leaves the header one cell short."""
    firsts = {row[0] for row in sample}
    return (
        all(len(row) == len(names) + 1 for row in sample)
        and any(row[-1] for row in sample)
        and len(firsts) == len(sample)
        and all(first.isdigit() or not is_number(first) for first in firsts)
    )


def _lacks_only_a_corner(row: list[str], filled: int) -> bool:
    return len(row) == filled > 2 and all(row[1:])


def _count_filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _count_numbers(row: list[str]) -> int:
    return sum(map(is_number, row))
