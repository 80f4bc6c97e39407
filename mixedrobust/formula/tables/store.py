"""Labels, columns and indexes as JSON that refers, by name, to plain arrays.

A value that JSON lacks is an object of one entry, whose key names the type.
"""

import datetime
import math
import re
import zoneinfo
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.errors import DataError
from mixedrobust.formula.tables.columns import plain


def _zone_to_json(zone: datetime.tzinfo) -> Any:
    """The zone's IANA name, or its fixed offset and name; else UTC, which keeps the instants."""
    if key := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo's and pytz's
        return key
    if (offset := zone.utcoffset(None)) is not None:
        return "UTC" if zone is datetime.UTC else [offset.total_seconds(), zone.tzname(None)]
    match = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?([\w+/-]+)'\)", repr(zone))  # dateutil's
    return match[1] if match and match[1] in zoneinfo.available_timezones() else "UTC"


def _zone_from_json(saved: Any) -> Any:
    if not isinstance(saved, str):
        offset, name = datetime.timedelta(seconds=saved[0]), saved[1]
        return datetime.timezone(offset, name) if name else datetime.timezone(offset)
    if saved.startswith("dateutil"):  # pandas would read it from any path
        raise ValueError(f"unknown time zone {saved}")
    return saved


def to_json(value: Any) -> Any:
    if type(value) in (str, int, bool, type(None)):
        return value
    if value is pd.NA or value is pd.NaT:
        return {"missing": str(value)}
    if isinstance(value, datetime.datetime | np.datetime64):
        zone = getattr(value, "tzinfo", None)
        return {"timestamp": [pd.Timestamp(value).isoformat(), zone and _zone_to_json(zone)]}
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {"duration": pd.Timedelta(value).isoformat()}
    match value:
        case float() | np.floating():
            return float(value) if math.isfinite(value) else {"float": str(value)}
        case np.generic():
            return to_json(value.item())
        case list() | range():
            return [to_json(item) for item in value]
        case tuple():
            return {"tuple": to_json(list(value))}
        case dict():
            return {"dict": [to_json(list(pair)) for pair in value.items()]}
        case np.ndarray():
            return {"array": to_json(value.tolist())}
        case datetime.date() | datetime.time() | Decimal() | UUID():
            return {type(value).__name__.lower(): str(value)}
        case bytes():
            return {"bytes": value.hex()}
        case pd.Period():
            return {"period": [value.ordinal, value.freqstr]}
        case pd.Interval():
            return {"interval": to_json([value.left, value.right, value.closed])}
    raise DataError(f"A value of type {type(value).__name__} cannot be saved. Convert such labels to text.")


def _timestamp(parts: list[Any]) -> pd.Timestamp:
    text, zone = parts
    return pd.Timestamp(text).tz_convert(_zone_from_json(zone)) if zone else pd.Timestamp(text)


_READERS: dict[str, Callable[[Any], Any]] = {
    "missing": lambda name: pd.NaT if name == "NaT" else pd.NA,
    "timestamp": _timestamp,
    "duration": pd.Timedelta,
    "float": float,
    "tuple": tuple,
    "dict": dict,
    "array": lambda items: np.array(items, dtype=object if _has_text(items) else None),
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "decimal": Decimal,
    "uuid": UUID,
    "bytes": bytes.fromhex,
    "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    "interval": lambda parts: pd.Interval(*parts),
}


def _has_text(items: Any) -> bool:
    return any(map(_has_text, items)) if isinstance(items, list | tuple) else isinstance(items, str | bytes)


def from_json(saved: Any) -> Any:
    if isinstance(saved, list):
        return [from_json(item) for item in saved]
    if isinstance(saved, dict):
        ((kind, content),) = saved.items()
        return _READERS[kind](from_json(content))
    return saved


class Store:
    """The named arrays of a saved design. Each `put_` method returns what its `get_` twin takes."""

    def __init__(self, arrays: dict[str, Floats]) -> None:
        self.arrays = arrays

    def put(self, array: Floats | None) -> str | None:
        if array is None:
            return None
        name = f"design_{len(self.arrays)}"
        self.arrays[name] = array
        return name

    def get(self, name: str | None) -> Any:
        return None if name is None else self.arrays[name]

    def put_column(self, column: pd.Series) -> dict[str, Any]:
        dtype = column.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            codes = self.put(column.array.codes)
            return {"codes": codes, "categories": self.put_index(dtype.categories), "ordered": dtype.ordered}
        if isinstance(dtype, pd.DatetimeTZDtype):
            return {"array": self.put(column.dt.tz_convert(None).to_numpy()), "zone": _zone_to_json(dtype.tz)}
        if not isinstance(dtype, np.dtype):
            simple = column if column.hasnans else plain(column)
            if simple.dtype == dtype:
                simple = column.astype(object)
            arrow = isinstance(dtype, pd.ArrowDtype)
            return {"column": self.put_column(simple), "dtype": str(dtype), "arrow": arrow}
        if dtype.kind != "O":
            return {"array": self.put(column.to_numpy())}
        values = column.to_numpy()
        if pd.api.types.infer_dtype(values, skipna=False) != "string":
            return {"values": to_json(values.tolist())}
        codes, labels = pd.factorize(values)
        return {"values": to_json(labels.tolist()), "codes": self.put(codes)}

    def get_column(self, saved: dict[str, Any]) -> pd.Series:
        if "categories" in saved:
            categories = self.get_index(saved["categories"])
            return pd.Series(
                pd.Categorical.from_codes(self.get(saved["codes"]), categories, saved["ordered"])
            )
        if "column" in saved:
            return _with_dtype(self.get_column(saved["column"]), saved["dtype"], saved["arrow"])
        if "values" in saved:
            values = np.fromiter(from_json(saved["values"]), dtype=object)
            return pd.Series(values[self.get(saved["codes"])] if "codes" in saved else values, dtype=object)
        column = pd.Series(self.get(saved["array"]))
        if "zone" in saved:
            return column.dt.tz_localize("UTC").dt.tz_convert(_zone_from_json(saved["zone"]))
        return column

    def put_index(self, index: pd.Index) -> dict[str, Any]:
        if isinstance(index, pd.MultiIndex):
            levels = [self.put_index(level) for level in index.levels]
            return {"levels": levels, "codes": [self.put(np.asarray(codes)) for codes in index.codes]}
        name = to_json(index.name)
        if isinstance(index, pd.RangeIndex):
            return {"name": name, "range": [int(index.start), int(index.stop), int(index.step)]}
        return {"name": name, "labels": self.put_column(pd.Series(index, dtype=index.dtype))}

    def get_index(self, saved: dict[str, Any]) -> pd.Index:
        if "levels" in saved:
            levels = [self.get_index(level) for level in saved["levels"]]
            codes = [self.get(name) for name in saved["codes"]]
            return pd.MultiIndex(levels, codes, names=[level.name for level in levels])
        name = from_json(saved["name"])
        if "range" in saved:
            return pd.RangeIndex(*saved["range"], name=name)
        labels = self.get_column(saved["labels"])
        return pd.Index(labels, dtype=labels.dtype, name=name, tupleize_cols=False)


def _with_dtype(column: pd.Series, name: str, arrow: bool) -> pd.Series:
    """The column in the named pandas dtype, or as it is if this installation cannot make that."""
    with suppress(ImportError, TypeError, NotImplementedError):
        if arrow and name == "string[pyarrow]":  # pandas gives this name to two dtypes
            import pyarrow as pa

            return column.astype(pd.ArrowDtype(pa.string()))
        dtype = pd.api.types.pandas_dtype(name)
        if not isinstance(dtype, np.dtype):
            return column.astype(dtype)
    return column
