"""How a column of times becomes numbers: as it is, in days, or by the places of its labels."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import DataError
from mixedrobust.formula.tables.chronology import warn_of_alphabetical_times
from mixedrobust.formula.tables.columns import as_numbers, check_finite, kind_of, plain
from mixedrobust.formula.tables.frames import listing
from mixedrobust.formula.tables.levels import factorize, locate
from mixedrobust.laws.correlation.schedule import Schedule

TimeKind = Literal["numbers", "dates", "durations", "labels"]
_EPOCH, _DAY = pd.Timestamp("1970-01-01"), pd.Timedelta(days=1)


@dataclass(frozen=True, eq=False)
class Strata:
    """The `levels` of the column `by`, each with its own copy of the distinct `times`.

    An occasion is a level and a time. They are numbered from zero, with the times of one level together.
    """

    by: str
    levels: pd.Index
    times: Floats

    def level_codes(self, occasions: Floats) -> Ints:
        return occasions.astype(np.intp) // len(self.times)

    def texts(self, occasions: Floats) -> list[str]:
        return self.levels[self.level_codes(occasions)].astype(str).tolist()

    def read(self, column: pd.Series) -> Ints:
        """The place of each row's label among the levels."""
        codes, labels = factorize(plain(column), self.by)
        return locate(self.levels, labels, self.by, "it has no covariance")[codes]


@dataclass(frozen=True, eq=False)
class Clock:
    """`known` holds the labels in their order; or one of the dates, for its time zone.

    Dates that all fall at midnight are counted on the `calendar`, where summer time shortens no day.
    With `strata`, a design's times are the numbers of their occasions.
    """

    kind: TimeKind = "numbers"
    known: pd.Index | None = None
    calendar: bool = False
    strata: Strata | None = None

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

    def stratified(self, times: pd.Series, by: pd.Series) -> "Clock":
        """The clock with strata, given named columns that hold every time and every level."""
        levels = factorize(plain(by), str(by.name))[1]
        return replace(
            self, strata=Strata(str(by.name), levels, np.unique(self.read(times, str(times.name))))
        )

    @property
    def by(self) -> str | None:
        return None if self.strata is None else self.strata.by

    def occasions(self, frame: pd.DataFrame, name: str) -> Floats:
        """A design's times, from the column `name` and that of any strata."""
        times = self.read(frame[name], name)
        if self.strata is None or not len(times):
            return times
        known = self.strata.times
        if len(unseen := times[~np.isin(times, known)]):
            texts = replace(self, strata=None).texts
            raise DataError(
                f"The fit saw no row at {name} = {texts(unseen[:1])[0]}, so it has no covariance for it. "
                f"Its occasions are {listing(texts(known), 50)}."
            )
        return 1.0 * self.strata.read(frame[self.strata.by]) * len(known) + np.searchsorted(known, times)

    def times(self, occasions: Floats) -> Floats:
        """A design's times as `read` gives them, whatever their strata."""
        if self.strata is None:
            return occasions
        return self.strata.times[occasions.astype(np.intp) % len(self.strata.times)]

    def labelled(self, schedule: Schedule) -> Schedule:
        """The schedule of a design's times, able to name them and their strata."""
        named = replace(schedule, label=self.texts)
        return named if self.strata is None else replace(named, stratum=self.strata.texts)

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
        return locate(self.known, labels, name, "its place in time is unknown")[codes].astype(float)

    def labels(self, occasions: Floats) -> pd.Index:
        """A design's times as given. Whole numbers come back as integers, and dates to the millisecond."""
        times = self.times(occasions)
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

    def texts(self, occasions: Floats) -> list[str]:
        if self.kind == "numbers":
            return [f"{time:.15g}" for time in self.times(occasions)]
        return self.labels(occasions).astype(str).tolist()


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
