"""A sheet of an xlsx workbook as CSV, so that one reader finds the table in either."""

import csv
import datetime
import io
import itertools
import re
import warnings
from typing import Any

from mixedrobust.errors import DataError


def sheet_as_csv(data: bytes, sheet: str | int | None, decimal: str) -> bytes:
    """The values that the sheet shows, with its rows in their places."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it skips; none bears on the values.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for page in book.worksheets:
                page.reset_dimensions()  # some programs record a wrong size
            rows = _choose(book.worksheets, sheet).iter_rows(values_only=True)
            cells = [[_as_text(value, decimal) for value in row] for row in rows]
    except DataError:
        raise
    except Exception as error:  # a damaged workbook fails in zipfile, the XML parser or openpyxl itself
        raise DataError(f"This is no readable xlsx workbook ({error}). Save it as xlsx or CSV.") from None
    width = max(map(len, cells), default=0)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in cells)
    return text.getvalue().replace("\r", " ").encode()


def _choose(pages: list[Any], sheet: str | int | None) -> Any:
    if sheet is None:
        tables = [page for page in pages if page.sheet_state == "visible" and _holds_a_table(page)]
        if len(tables) > 1:
            raise DataError(f"Several sheets hold tables: {_titles(tables)}. Set sheet to one of them.")
        return (tables or pages)[0]
    for position, page in enumerate(pages):
        if sheet in (page.title, position):
            return page
    raise DataError(f"There is no sheet {sheet!r}. Set sheet to one of {_titles(pages)}.")


def _holds_a_table(page: Any) -> bool:
    rows = itertools.islice(page.iter_rows(values_only=True), 200)
    return sum(sum(value is not None for value in row) > 1 for row in rows) > 1


def _titles(pages: list[Any]) -> str:
    return ", ".join(repr(page.title) for page in pages)


def _as_text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        # A fourth decimal keeps 1.234 from looking like a thousand and more.
        return re.sub(r"\.\d{3}$", r"\g<0>0", str(value)).replace(".", decimal)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)
