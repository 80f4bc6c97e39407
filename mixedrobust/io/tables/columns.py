"""Whether a column holds numbers or labels, and which of its cells are missing.

Each distinct cell is judged once.
"""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.errors import DataError, DataWarning, warn
from mixedrobust.formula import is_mark, listing, marks_among_numbers, quoted, split_limit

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
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，＋－", "0123456789.,+-")
_OTHER_MARK = {".": ",", ",": "."}

LARGEST_EXACT_INTEGER = 2**53
# Up to this many distinct numbers can be the levels of a factor, as in 0, 10, 20 and "placebo".
FEW_LEVELS = 6
_LIMIT_SIGN = re.compile(r"^([^\d.,+−-]*)(.*)$")
_TRUTH = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
_AMOUNT = re.compile(r"[-+]?([$€£¥]?)\s?[-+]?\d[\d.,]*(\s?[%$€£¥]|\s[^\s\d]+|[mkcµ]?[gml]|m?s|)")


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
    """The cell without padding, and with one spelling of each accented letter and of a number's digits."""
    cell = cell.strip()
    if cell.isascii():
        return cell
    cell = unicodedata.normalize("NFC", cell).strip("\ufeff\u200b").strip()
    narrow = cell.translate(_FULL_WIDTH)
    return narrow if is_number(narrow) else cell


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


@dataclass(frozen=True)
class Conventions:
    """How a file writes its values. None leaves the choice to each column."""

    decimal: str | None = None
    decimal_is_given: bool = False
    missing: Collection[str] | None = None
    quotes_labels: bool = False  # then an NA without quotation marks is no label


@dataclass(frozen=True)
class Wanted:
    """What the caller said about the columns."""

    labels: frozenset[str] = frozenset()
    needed: frozenset[str] | None = None
    warns_of_marks: bool = True

    def needs(self, name: object) -> bool:
        return self.needed is None or name in self.needed


def from_text(column: pd.Series, conventions: Conventions, wanted: Wanted) -> pd.Series:
    """A column of a file that declares no types. Its index must hold the file's row numbers."""
    if column.name in wanted.labels:
        return _as_labels(column, conventions)
    if column.dtype != object:
        return column
    try:
        values = _as_values(column, conventions)
    except DataError:
        if wanted.needs(column.name):
            raise
        return _as_labels(column, conventions)
    if wanted.warns_of_marks and wanted.needs(column.name) and values.dtype.kind == "O":
        _warn_of_marks(values)
    return values


def from_typed(column: pd.Series, conventions: Conventions, wanted: Wanted) -> pd.Series:
    """A column of a file that declares its types, which hold unless the column is measurements as text."""
    marked = is_marked_missing(column, conventions)
    kept = _without(column, marked)
    if column.name in wanted.labels and not _is_nested(column):
        codes, values = pd.factorize(kept)
        return _spread(pd.Series(list(map(spelling, values.to_numpy())), dtype=object), codes, column)
    if not is_text(column):
        return kept
    # One word among measurements makes a writer store them all as text.
    values = from_text(column.astype(object), conventions, wanted)
    if values.dtype.kind != "f":
        return values if _holds_marked_measurements(values) else kept
    cells = [tidy(cell) for cell in column.dropna().unique()]
    if marked.any() or not all(cell.lstrip("+-").isdigit() for cell in cells if cell):
        return values
    if len(cells) <= FEW_LEVELS:
        return kept
    if wanted.needs(column.name) and column.count() >= 2 * len(cells):
        warn(
            f"Column {column.name!r} stores {len(cells):,} whole numbers as text. They were read as "
            "numbers: list the column in labels if they are labels.",
            DataWarning,
        )
    return values


def _holds_marked_measurements(column: pd.Series) -> bool:
    """Whether the text is numbers with marks among them, such as <0.5 or BLQ, or limits alone."""
    cells = [cell for cell in column.unique().tolist() if isinstance(cell, str)]
    return bool(cells) and (all(map(_is_limit, cells)) or bool(marks_among_numbers(cells)))


def with_value_labels(
    column: pd.Series, names: Mapping[Any, str], conventions: Conventions, wanted: Wanted
) -> pd.Series:
    """Codes as a factor in the codes' order, if each has a value label. Otherwise they are measurements."""
    marks = set(conventions.missing or ())
    gone = column.isin([code for code, name in names.items() if name in marks])
    column = _without(column, gone.to_numpy() | is_marked_missing(column, conventions))
    codes = sorted(column.dropna().unique())
    named = [code for code in codes if code in names]
    if not named:
        return column
    if len(named) < len(codes) and column.name not in wanted.labels:
        if wanted.needs(column.name):
            examples = listing((f"{spelling(code)} is {names[code]!r}" for code in named), 3)
            warn(
                f"Column {column.name!r} keeps its codes, because only some have value labels ({examples}). "
                "Set missing to any that stand for missing values, or list the column in labels.",
                DataWarning,
            )
        return column
    levels = [names.get(code) or spelling(code) for code in codes]
    uses = Counter(levels)
    levels = [
        level if uses[level] == 1 else f"{level} ({spelling(code)})"
        for level, code in zip(levels, codes, strict=True)
    ]
    factor = pd.Categorical.from_codes(pd.Index(codes).get_indexer(column), levels)
    return pd.Series(factor, column.index, name=column.name)


def is_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) == "string"


def spelling(value: object) -> str:
    """A typed value as a text file would hold it: the id 308.0 is "308"."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value) if abs(float(value)) < LARGEST_EXACT_INTEGER else value)
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        return _in_hours(pd.Timedelta(value))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def _in_hours(duration: pd.Timedelta) -> str:
    """As in 26:00:00, which is how spreadsheets and SPSS show a duration."""
    parts = abs(duration).components
    fraction = f".{parts.milliseconds:03}{parts.microseconds:03}".rstrip(".0")
    sign = "-" if duration.days < 0 else ""
    return f"{sign}{24 * parts.days + parts.hours:02}:{parts.minutes:02}:{parts.seconds:02}{fraction}"


def is_marked_missing(column: pd.Series, conventions: Conventions) -> np.ndarray:
    """Which typed cells the caller's own marks name. The mark -999 also names the number -999.0."""
    if not conventions.missing or _is_nested(column):
        return np.zeros(len(column), dtype=bool)
    marks, decimal = set(conventions.missing), conventions.decimal or "."
    numbers = {Decimal(plain_number(mark, decimal)) for mark in marks if NUMBER[decimal].fullmatch(mark)}
    if column.dtype.kind == "f":
        values = column.to_numpy(getattr(column.dtype, "numpy_dtype", column.dtype), na_value=np.nan)
        return np.isin(values, np.array(list(map(float, numbers)), dtype=values.dtype))
    codes, distinct = pd.factorize(column)
    named = [
        tidy(spelling(value)) in marks or (isinstance(value, int) and value in numbers)
        for value in distinct.tolist()
    ]
    return np.array([*named, False])[codes]


def _is_nested(column: pd.Series) -> bool:
    return column.dtype == object and not all(isinstance(cell, Hashable) for cell in column)


def _without(column: pd.Series, gone: np.ndarray) -> pd.Series:
    if not gone.any():
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(column[gone].unique().tolist())
    if column.dtype.kind in "iu" and column.abs().max() >= LARGEST_EXACT_INTEGER:
        column = column.convert_dtypes()  # floats, which a gap would make of them, merge long ids
    return column.mask(gone)


def _warn_of_marks(column: pd.Series) -> None:
    labels = [cell for cell in column.unique().tolist() if isinstance(cell, str)]
    if not all(map(str.isdigit, labels)) and (marks := marks_among_numbers(labels)):
        warn(
            f"Column {column.name!r} was read as text, because it has marks among its numbers: "
            f"{listing(map(repr, marks), 3)}. {advice_on_marks(str(column.name), marks)}, "
            "or list the column in labels if text is what you want.",
            DataWarning,
        )


def advice_on_marks(name: str, marks: Collection[str]) -> str:
    """What to do about marks among measurements, as the start of a sentence."""
    if any(map(_is_limit, marks)):
        return f"For a response with limits, write censored({quoted(name)}). Otherwise give numbers for them"
    return (
        "Set missing to the marks that stand for missing values; write a value beyond a limit as <0.5, "
        f"for the response censored({quoted(name)})"
    )


def _is_limit(cell: str) -> bool:
    side, rest = split_limit(cell)
    return side != 0 and is_number(rest)


def _as_limits(cells: pd.Series, column: pd.Series, conventions: Conventions) -> pd.Series:
    """Measurements such as 1.7 and <0.5 stay text for `censored()`, which reads a decimal point."""
    bounds = cells.map(lambda cell: split_limit(cell)[1])
    with suppress(DataError):  # `censored()` names a cell that it cannot read
        decimal = _decimal_mark(bounds, column, conventions)
        return cells.str.replace(
            _LIMIT_SIGN, lambda cell: cell[1] + plain_number(cell[2], decimal), regex=True
        )
    return cells


def _as_labels(column: pd.Series, conventions: Conventions) -> pd.Series:
    """The column as tidy text."""
    codes, cells = _distinct(column)
    return _spread(cells.mask(cells.isin(_label_marks(cells, conventions))), codes, column)


def _as_values(column: pd.Series, conventions: Conventions) -> pd.Series:
    """The column as numbers, truth values or labels."""
    codes, cells = _distinct(column)
    marks = MISSING_NUMBERS if conventions.missing is None else conventions.missing
    present = cells[~cells.isin(["", *marks])]
    numeric = np.array([is_number(cell) for cell in present.tolist()], dtype=bool)
    numbers, words = present[numeric], present[~numeric]
    if len(words) and numbers.empty and all(word in _TRUTH for word in words):
        truths = _spread(cells.map(_TRUTH).astype("boolean"), codes, column)
        return truths if truths.hasnans else truths.astype(bool)
    if len(words) and len(numbers) and all(map(_is_limit, words)):
        return _spread(_as_limits(present, column, conventions), codes, column)
    if _are_identifiers(numbers):
        return _spread(cells.where(cells.index.isin(present.index)), codes, column)
    if len(words):
        counts = np.bincount(codes[codes >= 0])
        if _are_stray(counts[words.index], counts[numbers.index]):
            cure = "Correct or empty the cell"
            if codes[0] in words.index and column.index[0] > 1:  # a title may have passed for the header
                cure = f"Set header_row to {column.index[0]} if that row holds the names, or correct the cell"
            if is_mark(words.iloc[0]):
                cure = advice_on_marks(str(column.name), words.iloc[:1].tolist())
            raise _cell_error(column, words, "is not a number", cure)
        if _carry_units(words, counts[words.index]):
            raise _cell_error(column, words, "carries a unit", "Remove the units")
    # "None" beside "NA" and nothing else is a label.
    elif len(numbers) or cells.isin(["", *MISSING_LABELS]).all():
        return _spread(_parse_numbers(numbers, column, conventions), codes, column)
    marks = _label_marks(cells, conventions)
    if conventions.missing is None and "NA" not in marks and (cells == "NA").any():
        warn(
            f"In column {column.name!r}, NA was kept as a label, because the others are two-letter codes "
            "too. Set missing to 'NA' if it marks missing values, or to '' if not.",
            DataWarning,
        )
    return _spread(cells.mask(cells.isin(marks)), codes, column)


def _distinct(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    codes, cells = pd.factorize(column.to_numpy())
    return codes, pd.Series([tidy(cell) for cell in cells.tolist()], dtype=object)


def _spread(values: pd.Series, codes: np.ndarray, column: pd.Series) -> pd.Series:
    """Give each row the value of its cell; a cell without one is missing."""
    values = values.infer_objects() if values.dtype == object and is_text(values) else values
    by_row = values.array.take(values.index.get_indexer(codes), allow_fill=True)
    return pd.Series(by_row, column.index, name=column.name, copy=False)


def _label_marks(cells: pd.Series, conventions: Conventions) -> set[str]:
    if conventions.missing is not None:
        return {"", *conventions.missing}
    marks = {"", *MISSING_LABELS}
    others = cells[~cells.isin(marks)]
    # Among codes such as EU and AS, NA is North America, Namibia or someone's initials.
    if len(others) and not conventions.quotes_labels and all(re.fullmatch("[A-Z]{2}", c) for c in others):
        marks.remove("NA")
    return marks


def _are_identifiers(numbers: pd.Series) -> bool:
    """Digits that would lose something as numbers: a leading zero, or the end of a very long id."""
    return all(map(str.isdigit, numbers)) and any(
        (len(cell) > 1 and cell[0] == "0") or float(cell) >= LARGEST_EXACT_INTEGER for cell in numbers
    )


def _are_stray(word_rows: np.ndarray, number_rows: np.ndarray) -> bool:
    """Whether words are out of place among numbers, given how many rows hold each distinct one."""
    levels = len(number_rows)
    few = levels <= FEW_LEVELS
    if word_rows.sum() > number_rows.sum() and (few or len(word_rows) >= levels / 2):
        return False
    return not (few and number_rows.mean() >= 2 and word_rows.min() >= max(2, number_rows.mean() / 2))


def _carry_units(words: pd.Series, word_rows: np.ndarray) -> bool:
    """Whether these are amounts in one unit, such as $30 or 1.5 kg, too varied to be meant as levels."""
    if len(words) <= FEW_LEVELS and (len(words) < 4 or word_rows.mean() >= 2):
        return False
    first = _AMOUNT.fullmatch(words.iloc[0])
    if first is None or not any(first.groups()):
        return False
    return all((amount := _AMOUNT.fullmatch(word)) and amount.groups() == first.groups() for word in words)


def _decimal_mark(numbers: pd.Series, column: pd.Series, conventions: Conventions) -> str:
    own = None if conventions.decimal_is_given else evident_decimal(numbers)
    decimal = own or conventions.decimal
    if decimal is None and len(unclear := numbers[[bool(re.search("[.,]", cell)) for cell in numbers]]):
        raise _cell_error(column, unclear, "leaves the decimal mark in doubt", "Set decimal to '.' or ','")
    decimal = decimal or "."
    if len(misfits := numbers[[not NUMBER[decimal].fullmatch(cell) for cell in numbers]]):
        raise _cell_error(column, misfits, f"lacks the decimal mark {decimal!r}", "Use one mark throughout")
    return decimal


def _parse_numbers(numbers: pd.Series, column: pd.Series, conventions: Conventions) -> pd.Series:
    decimal = _decimal_mark(numbers, column, conventions)
    plain = [plain_number(cell, decimal) for cell in numbers]
    values = pd.Series(list(map(float, plain)), index=numbers.index, dtype=float)
    whole = plain and all(cell.lstrip("+-").isdigit() for cell in plain)
    return values.astype("int64") if whole and values.abs().max() < LARGEST_EXACT_INTEGER else values


def _cell_error(column: pd.Series, cells: pd.Series, fault: str, cure: str) -> DataError:
    rows = column.index[np.isin(pd.factorize(column)[0], cells.index)]
    more = f" (the first of {len(rows)} such rows)" if len(rows) > 1 else ""
    return DataError(
        f"Column {column.name!r} holds numbers, but {cells.iloc[0]!r} in row {rows[0]} {fault}{more}. "
        f"{cure}, or list the column in labels if it holds labels."
    )
