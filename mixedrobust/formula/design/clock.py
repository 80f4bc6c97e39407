"""How a column of times becomes numbers: as it is, in days, or by the places of its labels."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.errors import DataError
from mixedrobust.formula.tables.chronology import warn_of_alphabetical_times
from mixedrobust.formula.tables.columns import as_numbers, check_finite, kind_of, plain
from mixedrobust.formula.tables.frames import listing
from mixedrobust.formula.tables.levels import extend, factorize

TimeKind = Literal["numbers", "dates", "durations", "labels"]
_EPOCH, _DAY = pd.Timestamp("1970-01-01"), pd.Timedelta(days=1)


@dataclass(frozen=True, eq=False)
class Clock:
    """`known` holds the labels in their order; or one of the dates, for its time zone.

    Dates that all fall at midnight are counted on the `calendar`, where summer time shortens no day.
    """

    kind: TimeKind = "numbers"
    known: pd.Index | None = None
    calendar: bool = False

    @classmethod
    def of(cls, column: pd.Series, name: str) -> "Clock":
        column = plain(column)
        if isinstance(column.dtype, pd.CategoricalDtype):
            categories = column.dtype.categories
            return cls() if kind_of(pd.Series(categories)) == "number" else cls("labels", categories)
        if kind_of(column) != "time":
            return cls() if kind_of(column) == "number" else cls("labels", factorize(column, name)[1])
        moments = _moments(column, name)
        if isinstance(moments, pd.TimedeltaIndex):
            return cls("durations")
        local = moments.tz_localize(None)
        return cls("dates", moments[:1], bool((local == local.normalize()).all()))

    def check_order(self, column: pd.Series) -> None:
        """Warn if the labels of the `column` that set this clock may not be in the order of time."""
        if self.kind == "labels" and self.known is not None:
            warn_of_alphabetical_times(self.known, plain(column).dtype, str(column.name))

    def read(self, column: pd.Series, name: str) -> Floats:
        column = plain(column)
        if not len(column):
            return np.empty(0)
        if self.kind == "numbers":
            numbers = np.array(as_numbers(column, name))
            check_finite(numbers, name, column.index)
            return numbers
        if self.kind == "labels":
            return self._places(column, name)
        moments = _moments(column, name)
        if isinstance(moments, pd.TimedeltaIndex) != (self.kind == "durations"):
            raise DataError(f"{name} held {self.kind} in the fit, and does not here. Give it the same type.")
        if self.kind == "dates":
            if (moments.tz is None) != (self._zone is None):
                raise DataError(f"{name} must have a time zone if and only if it had one in the fit.")
            if self._zone is not None:
                moments = moments.tz_convert(self._zone if self.calendar else "UTC").tz_localize(None)
            moments = moments - _EPOCH
        return np.asarray(moments / _DAY, dtype=float)

    @property
    def _zone(self) -> Any:
        return getattr(self.known, "tz", None)

    def _places(self, column: pd.Series, name: str) -> Floats:
        assert self.known is not None
        codes, labels = factorize(column, name)
        where, levels = extend(self.known, labels, name)
        if unseen := levels[len(self.known) :].tolist():
            raise DataError(
                f"{name} has the level {listing(map(repr, unseen))}, which the fit never saw, so its "
                f"place in time is unknown. Use one of {listing(map(repr, self.known.tolist()))}."
            )
        return where[codes].astype(float)

    def labels(self, times: Floats) -> pd.Index:
        """The inverse of `read`. Whole numbers come back as integers, and dates to the millisecond."""
        if self.kind == "numbers":
            whole = np.all((times % 1 == 0) & (np.abs(times) < 2**53))
            return pd.Index(times.astype(np.int64) if whole else times)
        if self.kind == "labels":
            assert self.known is not None
            return self.known[times.astype(np.intp)]
        elapsed = pd.to_timedelta(np.rint(times * 86_400_000).astype(np.int64), unit="ms")
        if self.kind == "durations":
            return elapsed
        dates = elapsed + _EPOCH
        if self._zone is None:
            return dates
        return dates.tz_localize(self._zone if self.calendar else "UTC").tz_convert(self._zone)

    def texts(self, times: Floats) -> list[str]:
        if self.kind == "numbers":
            return [f"{time:.15g}" for time in times]
        return self.labels(times).astype(str).tolist()


def _moments(column: pd.Series, name: str) -> Any:
    held = pd.api.types.infer_dtype(column)
    try:
        if held == "period":
            return pd.PeriodIndex(column).to_timestamp()
        if held.startswith("timedelta"):
            return pd.TimedeltaIndex(column)
        if held == "time":
            return pd.TimedeltaIndex(column.astype(str))
        if held.startswith("date"):
            return pd.DatetimeIndex(column)
    except (ValueError, TypeError, OverflowError) as error:
        raise DataError(
            f"{name} cannot be read as times ({error}). Convert it with pd.to_datetime."
        ) from None
    raise DataError(f"{name} held dates or durations in the fit, and does not here. Give it the same type.")
