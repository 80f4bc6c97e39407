"""The tables that the command reads."""

import os
import re
import unicodedata
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import pandas as pd

from mixedrobust import datasets
from mixedrobust.cli.arguments import chosen, refuse
from mixedrobust.cli.console import UsageError
from mixedrobust.errors import DataError, DataWarning, warn
from mixedrobust.formula import (
    Expression,
    has_dot,
    listing,
    marks_among_numbers,
    quoted,
    read_dispersion,
    read_model,
    spell_out,
    split_sides,
    suggestion,
)
from mixedrobust.io.tables import FEW_LEVELS, advice_on_marks, is_text, read_numbered

Answer = TypeVar("Answer")

_PLACE_FLAGS, _TEXT_FLAGS = ("sheet", "header_row"), ("encoding", "delimiter")
_VALUE_FLAGS = ("decimal", "missing", "labels")

_MONTH = (
    "(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?"
    "|(nov|dec)(ember)?)"
)
_DATE = (
    r"\d{1,4}(?P<mark>[-/.] ?)\d\d?(?P=mark)\d{1,4}|(19|20)\d\d[-/]\d\d|\d\d?/\d{4}"
    rf"|(\d+\W*)?{_MONTH}\W*\d+|\d+\W*{_MONTH}"
)
# Colour codes, control characters and spaces without width.
_UNSEEN = re.compile(r"\x1b\[[\d;]*m|[\x00-\x1f\x7f\xad\u200b-\u200f\ufeff]")
_DATE_OR_TIME = re.compile(rf"({_DATE})([ T,].*)?|\d+:\d\d.*", re.IGNORECASE)


@dataclass(frozen=True)
class UsedColumns:
    """The names that a model uses: all, the bare covariates and ids, and those that must be numbers."""

    needed: set[str] = field(default_factory=set)
    covariates: list[str] = field(default_factory=list)
    ids: list[str] = field(default_factory=list)
    numbers: list[str] = field(default_factory=list)
    time: str | None = None
    categorical: str | None = None  # the response, if --categories orders its labels


def model_columns(given: Namespace) -> UsedColumns:
    formula = given.formula
    if has_dot(formula):
        formula = spell_out(formula, list(read_data(given, UsedColumns())))
    response, side = read_model(*split_sides(formula))
    others = (
        term for text in chosen(given, ("dispersion", "zeros")).values() for term in read_dispersion(text)
    )
    terms = (*side.terms, *(term for bar in side.bars for term in bar.effects), *others)
    covariates = [expression for term in terms for expression in term]
    ids = [expression for bar in side.bars for expression in bar.group]
    used = [response, *covariates, *side.offsets, *ids]
    named = list(chosen(given, ("weights", "variances", "time")).values())
    needed = {name for expression in used for name, called in expression.references() if not called}
    groups = (
        [] if given.group is None else [given.group, *(part.strip(" `") for part in given.group.split(":"))]
    )
    groups += [name for name in chosen(given, ("cluster", "covariance_by")).values() if name not in needed]
    if not response.is_column:
        refuse(given, ["categories"], "needs a response that is a bare column. Leave it out")
    categorical = response.name if given.categories else None
    numbers = named if categorical else [*_bare([response]), *named]
    return UsedColumns(
        needed | {*named, *groups},
        _bare(covariates),
        [*_bare(ids), *groups],
        numbers,
        given.time,
        categorical,
    )


def _bare(expressions: list[Expression]) -> list[str]:
    return list(dict.fromkeys(expression.name for expression in expressions if expression.is_column))


def read_data(given: Namespace, columns: UsedColumns) -> pd.DataFrame:
    """A file comes before a bundled data set of the same name."""
    path = os.path.expanduser(given.data)
    if given.data in datasets.names() and not os.path.isfile(path):
        unused = _PLACE_FLAGS if given.newdata else (*_PLACE_FLAGS, *_TEXT_FLAGS, *_VALUE_FLAGS)
        refuse(given, unused, f"is for files, and {given.data} is a bundled data set. Leave it out")
        return _with_categories(datasets.load(given.data), columns.categorical, given)
    if not os.path.exists(path):
        raise DataError(
            f"There is no file or bundled data set {given.data!r}.{suggestion(given.data, datasets.names())} "
            "Check the path, or list the data sets with: mixedrobust datasets"
        )
    options = chosen(given, (*_PLACE_FLAGS, *_TEXT_FLAGS, *_VALUE_FLAGS))
    # The formula says what marks mean: `censored(y)` wants them, and a covariate is checked below.
    options |= {"needed": columns.needed, "warns_of_marks": False}
    data = _with_dates(read_numbered(given.data, **options), columns.time)
    for name, column in data.items():
        if name in columns.needed and name not in (given.labels or ()) and is_text(column):
            if name in (*columns.numbers, *columns.covariates):
                _check_meant_as_labels(column, name in columns.numbers)
            if not marks_among_numbers(column.dropna().unique()):
                _warn_of_respelt_label(column)
    if floats := [name for name in columns.ids if name in data and data[name].dtype.kind == "f"]:
        options["labels"] = [*floats, *(given.labels or ())]
        text = read_numbered(given.data, **options)
        for name in floats:
            _check_ids_stay_apart(data[name], text[name])
    return _with_categories(data, columns.categorical, given)


def _with_categories(data: pd.DataFrame, name: str | None, given: Namespace) -> pd.DataFrame:
    """The table with its response in the order of --categories, which must list every value."""
    if name is None or name not in data:
        return data
    column, categories = data[name].astype(object), given.categories
    values = column.dropna().unique().tolist()
    spelt = {value: next((word for word in categories if _spells(word, value)), None) for value in values}
    if len(set(categories)) < len(categories):
        raise UsageError("--categories takes each label once.")
    if unlisted := [repr(value) for value in values if spelt[value] is None]:
        raise DataError(
            f"Column {name!r} has {listing(unlisted)}, which --categories does not list. Add such labels in "
            "their places, or set missing to any that mean missing."
        )
    return data.assign(**{name: pd.Categorical(column.map(spelt), categories, ordered=True)})


def _spells(word: str, value: object) -> bool:
    """Whether a word on the command line stands for a cell, which may have been read as a number."""
    if isinstance(value, str):
        return word == value
    return word.lower() == str(value).lower() or pd.to_numeric(word, errors="coerce") == value


def read_newdata(given: Namespace, columns: UsedColumns, data: pd.DataFrame) -> pd.DataFrame:
    """Labels in `data` are labels here too, even if these few rows look like numbers."""
    options = chosen(given, (*_TEXT_FLAGS, *_VALUE_FLAGS))
    options.update(warns_of_marks=False, any_format=True)
    labels = {*options.pop("labels", ()), *(name for name, column in data.items() if _holds_text(column))}
    try:
        new = read_numbered(
            given.newdata, sheet=given.newdata_sheet, labels=labels, needed=columns.needed | labels, **options
        )
    except DataError as error:
        raise DataError(re.sub(r"\b(Set|Leave) sheet\b", r"\1 --newdata-sheet", str(error))) from None
    return _with_dates(new, columns.time)


def _with_dates(data: pd.DataFrame, time: str | None) -> pd.DataFrame:
    """Times in the one form that is never ambiguous, year-month-day, become dates."""
    if time is None or time not in data or not is_text(data[time]):
        return data
    if not data[time].dropna().astype(str).str.match(r"\d{4}-\d\d-\d\d").all():
        return data
    try:
        return data.assign(**{time: pd.to_datetime(data[time], format="ISO8601")})
    except ValueError:
        return data


def on_rows(analyse: Callable[[pd.DataFrame], Answer], data: pd.DataFrame) -> Answer:
    """Analyse the rows on `read_table`'s index, so that a saved fit aligns with it."""
    try:
        return analyse(data.reset_index(drop=True))
    except DataError:
        analyse(data)  # fails alike, and names the file's rows
        raise


def _holds_text(column: pd.Series) -> bool:
    return is_text(column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column)


def _check_meant_as_labels(column: pd.Series, must_be_numbers: bool) -> None:
    """Some text may be a quantity: numbers with marks among them, padded numbers, dates."""
    levels, name = column.dropna().unique().tolist(), str(column.name)
    if marks := marks_among_numbers(levels):
        finding = f"Column {name!r} has marks among its numbers: {listing(map(repr, marks), 3)}."
        if must_be_numbers:
            raise DataError(f"{finding} {advice_on_marks(name, marks)}.")
        if len(levels) > FEW_LEVELS:  # of fewer, the fit warns
            raise DataError(
                f"{finding} That makes it a factor with {len(levels):,} levels. Write factor({quoted(name)}) "
                "if you mean that. Otherwise give numbers for them, or set missing to any that mean missing."
            )
        return
    digits = [level for level in levels if level.isdecimal()]
    padded = any((level.startswith("0") and len(level) > 1) or len(level) > 15 for level in digits)
    dates = list(filter(_DATE_OR_TIME.fullmatch, levels))
    if 2 * len(dates) > len(levels):
        alike, content, cure = dates, "dates or times", "add a column of numbers, such as days elapsed"
    elif 2 * len(digits) > len(levels) and (padded or len(digits) == len(levels) or len(levels) > FEW_LEVELS):
        content = "whole numbers " + ("with leading zeros or many digits" if padded else "as text")
        alike, cure = digits, f"write as.numeric({quoted(name)})"
    else:
        return
    finding = f"Column {name!r} holds {content}, such as {min(alike)!r}, which are read as labels."
    if must_be_numbers:
        raise DataError(f"{finding} The model needs numbers there: make it a column of plain numbers.")
    advice = (
        f"{finding} That makes it a factor with {len(levels):,} levels. Write factor({quoted(name)}) if "
        f"you mean that; for a numeric covariate, {cure}."
    )
    if len(levels) > FEW_LEVELS:
        raise DataError(advice)
    warn(advice, DataWarning)


def _check_ids_stay_apart(numbers: pd.Series, text: pd.Series) -> None:
    """Plots 1.1 and 1.10 would silently become one group."""
    spellings = pd.DataFrame({"number": numbers, "text": text}).dropna().drop_duplicates()
    merged = spellings[spellings.duplicated("number", keep=False)].sort_values(["number", "text"])
    if len(merged):
        first, second = merged["text"].iloc[:2]
        raise DataError(
            f"Column {numbers.name!r} has both {first!r} and {second!r}, which are the same number. "
            "Spell them alike, or list the column in labels if they do differ."
        )


def _warn_of_respelt_label(column: pd.Series) -> None:
    """Male beside male is usually a slip, but Aa beside aa is not, so they are never merged."""
    seen: dict[str, str] = {}
    for label in column.dropna().unique().tolist():
        key = "".join(unicodedata.normalize("NFKC", _UNSEEN.sub("", label)).casefold().split()).rstrip(".")
        if (first := seen.setdefault(key, label)) != label:
            warn(
                f"Column {column.name!r} has both {first!r} and {label!r}, which count as two levels. "
                "Spell them alike, or list the column in labels if they do differ.",
                DataWarning,
            )
            return
