"""The levels of a categorical variable: finding them, and matching new data to them by label."""

import datetime
from collections.abc import Sequence
from contextlib import suppress
from numbers import Number
from threading import Lock
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Ints
from mixedrobust.errors import DataError
from mixedrobust.formula.tables.columns import row_name

# An Index builds its hash table at the first look-up, which threads must not do together.
_LOOK_UP = Lock()


def factorize(column: pd.Series, name: str) -> tuple[Ints, pd.Index]:
    """Each row's code, and the labels that occur: sorted, or in the order of the categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, labels = column.array.codes, column.dtype.categories
    else:
        codes, labels = _sorted_codes(column, name)
    if len(codes) and codes.min() < 0:
        row = row_name(column.index, codes.argmin())
        raise DataError(f"{name} has no level in {row}. Make its levels cover every row.")
    return drop_unused(codes, labels)


def _sorted_codes(column: pd.Series, name: str) -> tuple[Ints, pd.Index]:
    if column.dtype.kind == "i" and len(column):
        ids = column.to_numpy(dtype=np.int64)
        low, high = int(ids.min()), int(ids.max())
        if high - low <= 2 * len(ids):  # dense ids need no hashing
            return ids - low, pd.Index((np.arange(high - low + 1) + low).astype(column.dtype))
    try:
        codes, labels = column.factorize()
    except (TypeError, NotImplementedError):
        raise DataError(f"{name} holds lists or the like. Give each row one label.") from None
    labels = pd.Index(labels, tupleize_cols=False)
    try:
        order = labels.argsort()
    except TypeError:
        order = np.argsort([f"{_kind(label)} {label}" for label in labels])
        check_spellings(labels, labels, name)
    return np.append(np.argsort(order), -1)[codes], labels[order]


def drop_unused(codes: Ints, levels: pd.Index) -> tuple[Ints, pd.Index]:
    used = np.zeros(len(levels), dtype=bool)
    used[codes] = True
    if used.all():
        return codes.astype(np.intp, copy=False), levels
    kept = levels[used]
    if isinstance(kept, pd.MultiIndex):
        kept = kept.remove_unused_levels()
    return (np.cumsum(used, dtype=np.intp) - 1)[codes], kept


def first_rows(codes: Ints) -> Ints:
    """Where each level first occurs, if all do."""
    first = np.full(codes.max() + 1, len(codes))
    np.minimum.at(first, codes, np.arange(len(codes)))
    return first


def cross(parts: Sequence[tuple[Ints, pd.Index]], names: Sequence[str]) -> tuple[Ints, pd.Index]:
    """The codes and levels of the combinations that occur."""
    codes, levels = parts[0]
    if len(parts) == 1:
        return codes, levels.rename(names[0])
    for more, labels in parts[1:]:
        _, first, codes = np.unique(codes * len(labels) + more, return_index=True, return_inverse=True)
    return codes, pd.MultiIndex([part[1] for part in parts], [part[0][first] for part in parts], names=names)


def extend(levels: pd.Index, labels: pd.Index, name: str) -> tuple[Ints, pd.Index]:
    """Where each of the distinct `labels` stands in `levels`, once the unknown ones are appended."""
    if isinstance(levels, pd.MultiIndex):
        return _extend_crossed(levels, labels)
    if levels.dtype == labels.dtype and levels.dtype != object:
        with _LOOK_UP:
            where = levels.get_indexer(labels)
    else:
        _check_precision(levels, labels, name)
        # Python compares whole numbers with floats exactly, which NumPy does not.
        known = {level: position for position, level in enumerate(levels.tolist())}
        where = np.array([known.get(label, -1) for label in labels.tolist()], dtype=np.intp)
    new = where < 0
    if not new.any():
        return where, levels
    where[new] = len(levels) + np.arange(new.sum())
    if levels.dtype != labels.dtype or levels.dtype == object:
        check_spellings(levels, labels[new], name)
        both = [*levels.tolist(), *labels[new].tolist()]
        return where, pd.Index(both, dtype=object, name=levels.name, tupleize_cols=False)
    return where, levels.append(labels[new]).rename(levels.name)


def _extend_crossed(levels: pd.MultiIndex, labels: pd.MultiIndex) -> tuple[Ints, pd.Index]:
    parts = list(map(extend, levels.levels, labels.levels, levels.names))
    codes = [where[own] for (where, _), own in zip(parts, labels.codes, strict=True)]
    where = pd.MultiIndex.from_arrays(levels.codes).get_indexer(pd.MultiIndex.from_arrays(codes))
    new = where < 0
    where[new] = len(levels) + np.arange(new.sum())
    joined = [np.concatenate([old, more[new]]) for old, more in zip(levels.codes, codes, strict=True)]
    return where, pd.MultiIndex([part[1] for part in parts], joined, names=levels.names)


def _check_precision(levels: pd.Index, labels: pd.Index, name: str) -> None:
    for floats, whole in ((levels, labels), (labels, levels)):
        if floats.dtype.kind == "f" and whole.dtype.kind in "iu" and (np.abs(floats) >= 2**53).any():
            raise DataError(
                f"{name} holds ids too long for floating point, as floats in one table and integers "
                "in the other. Store them as integers (dtype 'Int64') or text in both."
            )


def check_spellings(levels: pd.Index, labels: pd.Index, name: str) -> None:
    """Refuse a label that is one of the levels in another type, such as '308' beside 308."""
    kinds = {_kind(label) for label in labels}
    if len(kinds | {_kind(level) for level in levels}) == 1:
        return
    for kind in kinds:
        others = {_spelling(level): level for level in levels.tolist() if _kind(level) != kind}
        for label in labels.tolist():
            if _kind(label) == kind and _spelling(label) in others:
                raise DataError(
                    f"{name} holds {label!r} where the model has the level {others[_spelling(label)]!r}: "
                    "one label in two types. Convert the column to one type with astype()."
                )


def _kind(label: Any) -> str:
    if isinstance(label, datetime.datetime):
        return f"time in {label.tzinfo}"
    return "number" if isinstance(label, Number) else type(label).__name__


def _spelling(label: Any) -> Any:
    if isinstance(label, datetime.date):
        return pd.Timestamp(label).tz_localize(None)
    text = str(label).strip().lower()
    for read in (int, float, datetime.datetime.fromisoformat):
        with suppress(ValueError):
            return read(text)
    return text
