"""Whether a column of text holds numbers or labels. Each distinct cell is judged once."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mixedrobust.errors import DataError, DataWarning, warn
from mixedrobust.io.cells import (
    MISSING_LABELS,
    MISSING_NUMBERS,
    NUMBER,
    evident_decimal,
    is_number,
    plain_number,
    tidy,
)

LARGEST_EXACT_INTEGER = 2**53
# Up to this many distinct numbers can be the levels of a factor, as in 0, 10, 20 and "placebo".
_FEW_LEVELS = 6
_TRUTH = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
_AMOUNT = re.compile(r"[-+]?([$€£¥]?)\s?[-+]?\d[\d.,]*(\s?[%$€£¥]|\s[^\s\d]+|[mkcµ]?[gml]|m?s|)")


@dataclass(frozen=True)
class Conventions:
    """How a file writes its values. None leaves the choice to each column."""

    decimal: str | None = None
    decimal_is_given: bool = False
    missing: Collection[str] | None = None
    quotes_labels: bool = False  # then an NA without quotation marks is no label


def as_labels(column: pd.Series, conventions: Conventions) -> pd.Series:
    """The column as tidy text."""
    codes, cells = _distinct(column)
    return _spread(cells.mask(cells.isin(_label_marks(cells, conventions))), codes, column)


def as_values(column: pd.Series, conventions: Conventions) -> pd.Series:
    """The column as numbers, truth values or labels. Its index must hold the file's row numbers."""
    codes, cells = _distinct(column)
    marks = MISSING_NUMBERS if conventions.missing is None else conventions.missing
    present = cells[~cells.isin(["", *marks])]
    numeric = np.array([is_number(cell) for cell in present.tolist()], dtype=bool)
    numbers, words = present[numeric], present[~numeric]
    if len(words) and numbers.empty and words.isin(_TRUTH).all():
        truths = _spread(cells.map(_TRUTH).astype("boolean"), codes, column)
        return truths if truths.hasnans else truths.astype(bool)
    if _are_identifiers(numbers):
        return _spread(cells.where(cells.index.isin(present.index)), codes, column)
    if len(words):
        counts = np.bincount(codes[codes >= 0])
        if _are_stray(counts[words.index], counts[numbers.index]):
            cure = "Correct or empty the cell"
            if codes[0] in words.index and column.index[0] > 1:  # a title may have passed for the header
                cure = f"Set header_row to {column.index[0]} if that row holds the names, or correct the cell"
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
    codes, cells = pd.factorize(column)
    return codes, pd.Series([tidy(cell) for cell in cells.tolist()], dtype=None if len(cells) else object)


def _spread(values: pd.Series, codes: np.ndarray, column: pd.Series) -> pd.Series:
    """Give each row the value of its cell; a cell without one is missing."""
    return values.reindex(codes).set_axis(column.index)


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
    few = levels <= _FEW_LEVELS
    if word_rows.sum() > number_rows.sum() and (few or len(word_rows) >= levels / 2):
        return False
    return not (few and number_rows.mean() >= 2 and word_rows.min() >= max(2, number_rows.mean() / 2))


def _carry_units(words: pd.Series, word_rows: np.ndarray) -> bool:
    """Whether these are amounts in one unit, such as $30 or 1.5 kg, too varied to be meant as levels."""
    if len(words) <= _FEW_LEVELS and (len(words) < 4 or word_rows.mean() >= 2):
        return False
    first = _AMOUNT.fullmatch(words.iloc[0])
    if first is None or not any(first.groups()):
        return False
    return all((amount := _AMOUNT.fullmatch(word)) and amount.groups() == first.groups() for word in words)


def _parse_numbers(numbers: pd.Series, column: pd.Series, conventions: Conventions) -> pd.Series:
    own = None if conventions.decimal_is_given else evident_decimal(numbers)
    decimal = own or conventions.decimal
    if decimal is None and len(unclear := numbers[[bool(re.search("[.,]", cell)) for cell in numbers]]):
        raise _cell_error(column, unclear, "leaves the decimal mark in doubt", "Set decimal to '.' or ','")
    decimal = decimal or "."
    if len(misfits := numbers[[not NUMBER[decimal].fullmatch(cell) for cell in numbers]]):
        raise _cell_error(column, misfits, f"lacks the decimal mark {decimal!r}", "Use one mark throughout")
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
