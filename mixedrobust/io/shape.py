"""Rows with a cell too many or too few, which would shift values into the wrong columns unseen."""

import csv
import io

from mixedrobust.errors import DataError
from mixedrobust.io.cells import tidy
from mixedrobust.io.layout import Layout


def check_shape(body: bytes, layout: Layout) -> dict[int, int]:
    """Refuse long rows, and return the numbers and widths of short ones, which may be blank or notes.

    `body` starts with the header.
    """
    if _is_rectangular(body, layout):
        return {}
    width, short_rows = len(layout.names), {}
    reader = csv.reader(
        map(bytes.decode, io.BytesIO(body)), delimiter=layout.delimiter, skipinitialspace=True
    )
    lines = 0
    for row, cells in enumerate(reader, layout.first_row - 1):
        if len(cells) < width:
            short_rows[row] = len(cells)
        elif len(cells) > width and any(map(tidy, cells[width:])):
            raise width_error(row, len(cells), layout)
        if reader.line_num > lines + 1 and any(_holds_rows(cell, layout) for cell in cells):
            raise DataError(f"A quotation mark in row {row} swallows the rows after it. Close or remove it.")
        lines = reader.line_num
    return short_rows


def width_error(row: int, cells: int, layout: Layout) -> DataError:
    return DataError(
        f"Row {row} has {cells} cell{'s' * (cells != 1)}, but the header in row {layout.first_row - 1} has "
        f"{len(layout.names)}. Give every row one cell for each column, and put quotation marks around "
        f"cells that hold {layout.delimiter!r}. If the table was misread, set delimiter or header_row."
    )


def _is_rectangular(body: bytes, layout: Layout) -> bool:
    """A quick proof for clean files: strip all but delimiters, quotes and line ends, and all rows match."""
    delimiter = layout.delimiter.encode()
    others = bytes(set(range(256)) - set(delimiter + b'"\n'))
    skeleton = body.translate(None, others).replace(b'""', b"") + (b"" if body.endswith(b"\n") else b"\n")
    row = delimiter * (len(layout.names) - 1) + b"\n"
    lines = skeleton.count(b"\n")
    # Runs of spaces count as one delimiter, so counting them proves nothing.
    return delimiter != b" " and len(skeleton) == len(row) * lines and skeleton == row * lines


def _holds_rows(cell: str, layout: Layout) -> bool:
    """Two stray quotation marks in one column make a cell of the whole rows between them."""
    return "\n" in cell and cell.count(layout.delimiter) == cell.count("\n") * (len(layout.names) - 1)
