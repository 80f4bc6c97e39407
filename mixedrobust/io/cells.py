"""What the text of one cell stands for: a number, a missing value or a word."""

import re
import unicodedata
from collections.abc import Iterable

# Among labels, a word such as "None" or a sign such as "-" is a label like any other.
MISSING_LABELS = frozenset(
    {"NA", "N/A", "n/a", "NaN", "nan", "<NA>", "NULL", "\\N", "."}
    | {"#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#NULL!", "#REF!", "#NAME?", "#NV"}
)
MISSING_NUMBERS = MISSING_LABELS | {
    *("na", "Na", "N/a", "n.a.", "N.A.", "NAN", "-nan", "None", "none", "null", "Null", "missing", "Missing"),
    *("-", "--", "–", "—", "?", ".."),
}

_GAPS = " \u00a0\u202f\u2009'’"
_OTHER_MARK = {".": ",", ",": "."}


def _number_pattern(decimal: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{_GAPS}{_OTHER_MARK[decimal]}]\d{{3}})+"
    digits = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+−]?(?:(?:{digits})(?:e[-+]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)


NUMBER = {decimal: _number_pattern(decimal) for decimal in ".,"}
_PLAIN = {
    decimal: str.maketrans({"−": "-", decimal: ".", other: None} | dict.fromkeys(_GAPS))
    for decimal, other in _OTHER_MARK.items()
}


def tidy(cell: str) -> str:
    """The cell without padding, and with one spelling of each accented letter."""
    cell = cell.strip()
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell).strip("\ufeff\u200b").strip()


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return bool(NUMBER["."].fullmatch(cell) or NUMBER[","].fullmatch(cell))


def plain_number(cell: str, decimal: str) -> str:
    """The number as Python spells it."""
    return cell.translate(_PLAIN[decimal])


def evident_decimal(cells: Iterable[str]) -> str | None:
    """The decimal mark under which more of the cells are numbers: 1,5 tells, and 1,500 does not."""
    lead = sum(bool(NUMBER["."].fullmatch(cell)) - bool(NUMBER[","].fullmatch(cell)) for cell in cells)
    return None if lead == 0 else "." if lead > 0 else ","
