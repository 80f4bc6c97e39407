"""Whether labels of time that were sorted alphabetically also stand in the order of time.

The labels are read only to confirm that order. They are never put in another, which would be a guess.
"""

import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from math import inf
from string import ascii_lowercase
from typing import Any

import pandas as pd

from mixedrobust.errors import DataWarning, warn
from mixedrobust.formula.tables.frames import listing

_UNITS = {
    "s sec secs second seconds": 1 / 86_400,
    "min mins minute minutes": 1 / 1440,
    "h hr hrs hour hours": 1 / 24,
    "d day days": 1,
    "w wk wks week weeks": 7,
    "mo mos mth mths month months": 365.25 / 12,
    "y yr yrs year years": 365.25,
}
_DAYS = {word: days for words, days in _UNITS.items() for word in words.split()}
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_COUNTS = (
    "first second third fourth fifth sixth seventh eighth ninth tenth",
    "one two three four five six seven eight nine ten eleven twelve",
    "i ii iii iv v vi vii viii ix x xi xii xiii xiv xv",
    " ".join(ascii_lowercase),
)
#: Words that count. A month or a weekday may be cut short.
_SEQUENCES = [
    *(
        {word[:size]: place for place, word in enumerate(words.split(), 1) for size in (3, 4, None)}
        for words in (_MONTHS, _WEEKDAYS)
    ),
    *({word: place for place, word in enumerate(words.split(), 1)} for words in _COUNTS),
]
#: Stages without a number, placed among the visits that have one.
_STAGES = {
    "screen(ing)?|runin|enroll?ment|(pre|before)(dose|test|op|treatment)?": -inf,
    "baseline|base|bl|start": 0,
    "mid(dle|line|test)?|during": 1e9,
    "(post|after)(test|treatment)?|end(line|oftreatment)?|eot": 2e9,
    "followup|fu|final|endofstudy|eos": inf,
}
_BEFORE, _AFTER = {"before", "pre", "prior"}, {"after", "post"}
_WRITTEN_NUMBER_OR_DATE = re.compile(r"(?!T)[\d\s.,:/T+-]*\d[\d\s.,:/Z+-]*")
_DAY_AND_MONTH = re.compile(r"(?<![\d/.-])\d\d?(/\d\d?(?!\d)|([.-])\d\d?\2\d)")
_YEARS = range(1900, 2100)
# Python sorts by character code. R and Stata may ignore case, and R also spaces and signs.
_ALPHABETS: tuple[Callable[[str], str], ...] = (str, str.casefold, lambda t: re.sub(r"[\W_]", "", t.lower()))


@dataclass(frozen=True)
class _Moment:
    """A label's place in time. Two compare if their `wording` is the same; None compares with any."""

    place: tuple[float, ...]
    wording: tuple[object, ...] | None


def warn_of_alphabetical_times(labels: pd.Index, dtype: Any, name: str) -> None:
    """Warn if the `labels` of a column of this `dtype` are in an order that only the alphabet vouches for."""
    texts = list(map(str, labels))
    categorical = isinstance(dtype, pd.CategoricalDtype)
    if categorical and not (labels.inferred_type == "string" and _is_alphabetical(texts)):
        return
    if not categorical and all(map(_WRITTEN_NUMBER_OR_DATE.fullmatch, texts)):
        warn(
            f"{name} is text, such as {texts[0]!r}, so its values count as one step apart in alphabetical "
            "order. To count the time between them, convert it with pd.to_numeric or pd.to_datetime.",
            DataWarning,
        )
        return
    moments = _moments(texts)
    if reversed_pair := _reversed_pair(moments):
        first, second = (texts[place] for place in reversed_pair)
        fault = f"and {first!r} comes before {second!r}"
    elif (categorical and dtype.ordered) or _all_compare(moments):
        return
    else:
        fault = f"which may not be that of time: {listing(map(repr, texts), 6)}"
    held = "has sorted categories" if categorical else "is text"
    warn(
        f"{name} {held}, so its order is alphabetical, {fault}. Make it numbers, or an ordered categorical "
        "with its levels in the order of time.",
        DataWarning,
    )


def _is_alphabetical(texts: list[str]) -> bool:
    return any(all(key(a) <= key(b) for a, b in pairwise(texts)) for key in _ALPHABETS)


def _all_compare(moments: Sequence[_Moment]) -> bool:
    """Whether the labels are worded alike, and no two of them name one time."""
    wordings = {moment.wording for moment in moments} - {None}
    return len(wordings) <= 1 and len(set(moments)) == len(moments) and all(m.place for m in moments)


def _reversed_pair(moments: Sequence[_Moment]) -> tuple[int, int] | None:
    """The positions of the first two labels that say that the later one is earlier."""
    latest: dict[tuple[object, ...] | None, int] = {}
    for position, moment in enumerate(moments):
        if not moment.place:
            continue
        rivals = list(latest) if moment.wording is None else [moment.wording, None]
        for earlier in (latest[wording] for wording in rivals if wording in latest):
            if moments[earlier].place > moment.place:
                return earlier, position
        latest[moment.wording] = position
    return None


def _moments(labels: list[str]) -> list[_Moment]:
    texts = [re.sub("[−–]", "-", unicodedata.normalize("NFKC", label).casefold()) for label in labels]
    stages = list(map(_stage, texts))
    others = [text for text, stage in zip(texts, stages, strict=True) if stage is None]
    # The hyphen in Day-3 is a sign beside Day1, and none beside Day-1 alone.
    signed = any(re.match(r"\D*(?<!-)(?<!\d)\d", text) for text in others)
    tokens = [_tokens(text, signed) for text in others]
    counted = _counting_words(tokens)
    read = (_moment(each, counted) for each in tokens)
    return [next(read) if stage is None else _Moment((stage,), None) for stage in stages]


def _stage(text: str) -> float | None:
    letters = re.sub(r"[\W_]", "", text)
    return next((place for words, place in _STAGES.items() if re.fullmatch(words, letters)), None)


def _tokens(text: str, signed: bool) -> list[Any]:
    """The label's words and numbers. Nothing shows whether 01/02 is in January, so it stays one word."""
    if _DAY_AND_MONTH.search(text):
        return [text]
    # 1.10 hours are fewer than 1.2, but visit 1.10 follows visit 1.2.
    words = re.findall(r"[^\W\d_]+", text)
    whole = r"\d+" if not words or any(word in _DAYS for word in words) else "0"
    sign = r"(?<!\d)-" if signed else r"(?<![^\s(_])-"
    parts = re.findall(rf"((?:{sign})?(?:{whole}[.,]\d+|\d+))(?:(?:st|nd|rd|th)\b)?|([^\W\d_]+)", text)
    return [word or float(number.replace(",", ".")) for number, word in parts]


def _counting_words(labels: list[list[Any]]) -> dict[str, int]:
    """The sequence, such as the months, of which each label has one word, and not all the same."""
    for sequence in _SEQUENCES:
        words = [[token for token in tokens if token in sequence] for tokens in labels]
        numbered = any(isinstance(token, float) for tokens in labels for token in tokens)
        if numbered and sequence is not _SEQUENCES[0]:  # then a letter is a unit or a prefix
            continue
        if all(len(each) == 1 for each in words) and len({each[0] for each in words}) > 1:
            return sequence
    return {}


def _moment(tokens: list[Any], counted: dict[str, int]) -> _Moment:
    days, rest = _duration(tokens)
    numbers = [token for token in rest if isinstance(token, float)]
    words = [token for token in rest if isinstance(token, str) and token not in counted]
    years = [number for number in numbers if number in _YEARS]
    numbers = [number for number in numbers if number not in _YEARS]
    counts = [counted[token] for token in rest if token in counted]
    shape = (len(years), len(numbers)) if years else ()
    # Beside a month and without a year, a number may be either a day or a year.
    unclear = numbers if counts and not years else []
    return _Moment((*years, *counts, *numbers, *days), (*words, *unclear, *shape, bool(numbers)))


def _duration(tokens: list[Any]) -> tuple[list[float], list[Any]]:
    """The days in "week 2" or "1 h 30 min before", if there are any, and the other tokens."""
    rest, amounts = list(tokens), []
    number_first = bool(tokens) and isinstance(tokens[0], float)
    for position, token in enumerate(tokens):
        # M3 is a month, where 3m might be minutes.
        unit = _DAYS.get("month" if token == "m" and not number_first else token)
        for beside in (position - 1, position + 1)[:: 1 if number_first else -1]:
            with suppress(IndexError):
                if unit and beside >= 0 and isinstance(rest[beside], float):
                    amounts.append(unit * rest[beside])
                    rest[position] = rest[beside] = unit = None
    if not amounts:
        return [], tokens
    if not number_first:
        return [sum(amounts)], [token for token in rest if token is not None]
    sign = -1 if _BEFORE.intersection(rest) else 1
    return [sign * sum(amounts)], [token for token in rest if token not in {None, *_BEFORE, *_AFTER}]
