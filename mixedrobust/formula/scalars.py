"""Labels and constants as JSON. What JSON lacks is an object of one entry, whose key names the type."""

import datetime
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from mixedrobust.errors import DataError


def zone_name(zone: Any) -> str:
    """A name that pandas knows the time zone by, or UTC, which keeps the instants, if it has none."""
    name = str(zone)
    return "UTC" if "(" in name else name


def to_json(value: Any) -> Any:
    if type(value) in (str, int, bool, type(None)):
        return value
    if value is pd.NA or value is pd.NaT:
        return {"missing": str(value)}
    if isinstance(value, datetime.datetime | np.datetime64):
        zone = getattr(value, "tzinfo", None)
        return {"timestamp": [pd.Timestamp(value).isoformat(), zone and zone_name(zone)]}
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
    return pd.Timestamp(text).tz_convert(checked_zone(zone)) if zone else pd.Timestamp(text)


def checked_zone(name: str) -> str:
    """pandas would read a zone spelt `dateutil/...` from any path."""
    if name.startswith("dateutil"):
        raise ValueError(f"unknown time zone {name}")
    return name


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
