"""The levels of a categorical variable: finding them, and matching new data to them by label."""

import datetime
import heapq
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from numbers import Number
from threading import Lock
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Ints
from mixedrobust.errors import DataError
from mixedrobust.formula.limits import MAX_COLUMNS
from mixedrobust.formula.tables.columns import plain, row_name
from mixedrobust.formula.tables.frames import listing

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


def locate(levels: pd.Index, labels: pd.Index, name: str, consequence: str = "") -> Ints:
    """Where each of the distinct `labels` stands in the fit's `levels`, which must hold them all."""
    where, extended = extend(levels, labels, name)
    if unseen := extended[len(levels) :].tolist():
        raise unseen_levels(name, unseen, levels.tolist(), consequence)
    return where


def unseen_levels(name: str, unseen: Iterable[Any], known: Iterable[Any], consequence: str = "") -> DataError:
    so = f", so {consequence}" if consequence else ""
    return DataError(
        f"{name} has the level {listing(map(repr, unseen))}, which the fit never saw{so}. "
        f"Use one of {listing(map(repr, known))}."
    )


def has_own_order(dtype: Any) -> bool:
    """Whether what a value means depends on the column's type: its categories, or its time zone."""
    return isinstance(dtype, pd.CategoricalDtype | pd.DatetimeTZDtype)


def retyped(column: pd.Series, dtype: Any) -> pd.Series:
    """The column with the fit's categories or time zone; `dtype` is None if it had neither.

    Labels that the fit never saw follow its categories, which then have no order.
    """
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if isinstance(dtype, pd.CategoricalDtype):
        if (
            is_categorical
            and column.dtype.ordered == dtype.ordered
            and column.dtype.categories.equals(dtype.categories)
        ):
            return column
        codes, labels = column.factorize()
        labels = labels.astype(labels.categories.dtype) if is_categorical else labels
        where, categories = extend(dtype.categories, labels, column.name)
        if len(categories) > len(dtype.categories):
            dtype = pd.CategoricalDtype(categories)
        values = pd.Categorical.from_codes(np.append(where, -1)[codes], dtype=dtype)
        return pd.Series(values, column.index, name=column.name)
    if is_categorical:
        column = plain(column.astype(object if column.hasnans else column.dtype.categories.dtype))
    if dtype is None or column.dtype.kind != "M":
        return column
    if column.dt.tz is None:
        raise DataError(
            f"{column.name} holds times without a zone, where the fit's were in {dtype.tz}. "
            "Give them theirs with dt.tz_localize()."
        )
    return column.dt.tz_convert(dtype.tz)


@dataclass(frozen=True, eq=False)
class CategoryLists:
    """The different lists of categories that one column has in some partitions."""

    lists: tuple[pd.Index, ...]
    ordered: bool

    @classmethod
    def of(cls, dtype: pd.CategoricalDtype) -> "CategoryLists":
        return cls((dtype.categories,), bool(dtype.ordered))

    @classmethod
    def merge(cls, parts: Sequence["CategoryLists"]) -> "CategoryLists":
        lists: list[pd.Index] = []
        for each in (each for part in parts for each in part.lists):
            if not any(map(each.equals, lists)):
                lists.append(each)
        merged = cls(tuple(lists), any(part.ordered for part in parts))
        # Joining lists early can invent an order, so only those of ids are, which would fill the memory.
        small = sum(map(len, lists)) <= 10 * MAX_COLUMNS
        return merged if small else cls((merged.dtype().categories,), merged.ordered)

    def dtype(self, name: str | None = None) -> pd.CategoricalDtype:
        """In an order that agrees with every list. With a `name`, ordered lists that clash are refused."""
        lists = [each for each in self.lists if len(each)] or [self.lists[0]]
        union = max(lists, key=len).append(lists).unique() if len(lists) > 1 else lists[0]
        if len(lists) > 1:
            sortable = union
            with suppress(TypeError):
                sortable = union.sort_values()
            order = _agreed_order([sortable.get_indexer(each) for each in lists], len(union))
            if len(order) == len(union):
                union = sortable[order]
            elif self.ordered and name is not None:
                raise DataError(
                    f"The partitions order the categories of {name} in ways that contradict each other. "
                    "Give them one order with astype(pd.CategoricalDtype([...], ordered=True))."
                )
        return pd.CategoricalDtype(union, self.ordered)


def _agreed_order(chains: Sequence[Ints], count: int) -> Any:
    """The lowest first of the numbers that no chain holds back. It stops short if the chains clash."""
    if all(np.all(np.diff(chain) > 0) for chain in chains):
        return np.arange(count)
    later: list[list[int]] = [[] for _ in range(count)]
    waiting = [0] * count
    for first, second in {pair for chain in chains for pair in pairwise(chain.tolist())}:
        later[first].append(second)
        waiting[second] += 1
    order, free = [], [number for number in range(count) if not waiting[number]]
    while free:
        order.append(heapq.heappop(free))
        for number in later[order[-1]]:
            waiting[number] -= 1
            if not waiting[number]:
                heapq.heappush(free, number)
    return order


def stacked(columns: Sequence[pd.Series]) -> pd.Series:
    """One column's pieces end to end, with all their categories, or in the first one's time zone."""
    lists = [CategoryLists.of(column.dtype) for column in columns if column.dtype == "category"]
    if lists:
        dtype = CategoryLists.merge(lists).dtype()
        columns = [retyped(column, dtype) for column in columns]
    elif isinstance(columns[0].dtype, pd.DatetimeTZDtype):
        columns = [retyped(column, columns[0].dtype) for column in columns]
    return pd.concat(columns)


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


def named_levels(labels: Sequence[Any], levels: Sequence[Any]) -> list[Any]:
    """The level that each label names, as "3" names 3 in R, where levels are text. Other labels stay."""
    known = set(levels)
    if known.issuperset(labels):
        return list(labels)
    by_spelling: dict[Any, list[Any]] = {}
    for level in levels:
        by_spelling.setdefault(_spelling(level), []).append(level)

    def named(label: Any) -> Any:
        alike = [level for level in by_spelling.get(_spelling(label), ()) if _kind(level) != _kind(label)]
        return alike[0] if label not in known and len(alike) == 1 else label

    return list(map(named, labels))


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
