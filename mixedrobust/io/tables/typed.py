"""What a file that declares its types holds: stored values, the labels of codes, and the scales of times."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.errors import DataError, DataWarning, warn
from mixedrobust.io.tables.columns import Conventions, Wanted, is_marked_missing, spelling

SECOND, DAY = 1.0, 86_400.0
_UNIX_EPOCH = np.datetime64("1970-01-01", "s")
_CALENDAR = tuple((np.array(["0001", "10000"], "datetime64[s]") - _UNIX_EPOCH).astype(float))
_LONGEST = _CALENDAR[1] - _CALENDAR[0]


@dataclass(frozen=True)
class TimeScale:
    """How numbers stand for times: in units of so many `seconds` from an `epoch`. Durations have none."""

    seconds: float
    epoch: str | None = None
    zone: str | None = None


@dataclass(frozen=True)
class TypedTable:
    """A frame of stored values. `guessed` says that the encoding of its text was a guess."""

    frame: pd.DataFrame
    value_labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    time_scales: Mapping[str, TimeScale] = field(default_factory=dict)
    guessed: bool = False


def as_times(stored: pd.Series, scale: TimeScale, conventions: Conventions, wanted: Wanted) -> pd.Series:
    """Dates or durations, to the microsecond; or text, if some value lies beyond any calendar."""
    origin = 0.0 if scale.epoch is None else (np.datetime64(scale.epoch, "s") - _UNIX_EPOCH).astype(float)
    with np.errstate(over="ignore"):
        seconds = stored.to_numpy(float, na_value=np.nan) * scale.seconds
    low, high = (-_LONGEST, _LONGEST) if scale.epoch is None else _CALENDAR
    wild = (seconds + origin < low) | (seconds + origin >= high)
    gaps = np.isnan(seconds) | wild
    fraction, whole = np.modf(np.where(gaps, 0, seconds))
    micro = (whole + origin).astype(np.int64) * 10**6 + np.rint(fraction * 1e6).astype(np.int64)
    values = micro.view("timedelta64[us]" if scale.epoch is None else "datetime64[us]")
    times = pd.Series(values, stored.index, name=stored.name).mask(gaps)
    if scale.zone is not None:
        times = times.dt.tz_localize("UTC").dt.tz_convert(scale.zone)
    wild &= ~is_marked_missing(stored, conventions)
    if not wild.any():
        return times
    if wanted.needs(stored.name) and stored.name not in wanted.labels:
        fault = (
            f"Column {stored.name!r} holds times, but its value {spelling(stored[wild].iloc[0])} in row "
            f"{stored.index[wild][0]} lies beyond the years 1 to 9999"
        )
        cure = "Correct it, or set missing to that value."
        if wanted.needed is not None:
            raise DataError(f"{fault}. {cure}")
        warn(f"{fault}, so the column was read as text. {cure}", DataWarning)
    cells = times.astype(object).mask(wild, stored.astype(object))
    return cells.map(spelling, na_action="ignore").where(cells.notna())
