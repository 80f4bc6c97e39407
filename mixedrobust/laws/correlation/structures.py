"""What a correlation structure is. Users choose one, and a fit returns it with its estimates."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from mixedrobust.arrays import Bools, Floats, Ints
from mixedrobust.errors import ModelError
from mixedrobust.laws.choice import Choice, NotFittedError
from mixedrobust.laws.correlation.processes import Process
from mixedrobust.laws.correlation.schedule import Schedule, Spacing
from mixedrobust.laws.terms import Kind, Term

MOST_LAGS = 50
RAW_LIMIT = 7.0  # a correlation of 0.999998


class RawRange(NamedTuple):
    """Where a search for a structure's `raw` parameters starts, and their bounds."""

    start: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True, repr=False)
class Correlation(Choice, ABC):
    """The matrix C of a series' errors, as a function of `raw` parameters that only have bounds.

    C has a unit diagonal unless the structure gives each occasion its own scale. What `raw` means can depend
    on the times of the data, which `_on` learns once, so that refits to other rows keep that meaning.
    """

    _serial: ClassVar[bool] = True  # it reads a time
    _ordered: ClassVar[bool] = True  # the order of the times matters
    _free_by_occasion: ClassVar[bool] = False  # it learns nothing about one time from the others
    _positive: ClassVar[bool] = False  # independence is on the edge of its range
    _any_unit: ClassVar[bool] = False  # it describes the same matrices in every unit of time
    _raw: Floats | None = field(default=None, kw_only=True, compare=False)
    _spacing: Spacing | None = field(default=None, kw_only=True, compare=False)

    def __post_init__(self) -> None:
        for name, value in (("time", self._time), ("group", self._group), ("by", self._by)):
            if value is not None and not isinstance(value, str):
                raise ModelError(f"{name} must be the name of a column; got a {type(value).__name__}.")

    def _require_time(self) -> None:
        if self._time is None:
            raise ModelError(f"{type(self).__name__} needs the name of a column of times.")

    @property
    def phi(self) -> Floats:
        """The estimated parameters."""
        return self._phi(self._estimates())

    def _estimates(self) -> Floats:
        if self._raw is None:
            raise NotFittedError(f"{self!r} has no estimates. Take them from fit.correlation.")
        return self._raw

    @property
    def _time(self) -> str | None:
        return getattr(self, "time", None)

    @property
    def _group(self) -> str | None:
        return getattr(self, "group", None)

    @property
    def _by(self) -> str | None:
        return getattr(self, "by", None)

    @property
    def _gaps(self) -> Spacing:
        assert self._spacing is not None
        return self._spacing

    def _holding(self, raw: Floats | None) -> Self:
        """The same structure with these estimates."""
        return replace(self, _raw=raw)

    def _afresh(self) -> Self:
        """The user's choice, without anything that was learnt from data."""
        return type(self)(**self._arguments())

    def _on(self, schedule: Schedule) -> Self:
        """The structure made ready for these times; or an error if they cannot identify it."""
        if schedule.sizes.max() < 2:
            raise ModelError(
                f"{self!r} needs groups with several rows, and each has one. Name in group= the column that "
                "says which rows belong together."
            )
        ready = replace(self, _spacing=schedule.spacing)._learn(schedule)
        ready._check_times(schedule)
        return ready

    def _learn(self, schedule: Schedule) -> Self:
        """The structure with what it needs to know of these times, such as their step; or an error."""
        return self

    def _own_times(self) -> tuple[float, ...]:
        """The times that have parameters to themselves."""
        return ()

    def _check_times(self, schedule: Schedule) -> None:
        """Refuse times that the structure cannot describe."""
        return

    def _check_estimate(self, raw: Floats, converged: bool) -> None:
        """Refuse the end of a search that shows that the likelihood has no maximum."""
        return

    def _reaches(self, times: Floats, since_first: Floats) -> Bools:
        """Which new rows it has parameters for, given each one's lag from its series' first row."""
        return np.ones(len(times), bool)

    def _phi(self, raw: Floats) -> Floats:
        """The parameters as users see them."""
        return np.tanh(raw)

    def _to_saved(self, raw: Floats) -> Floats:
        """`raw` in the form that saved fits hold."""
        return raw

    def _from_saved(self, saved: Floats) -> Floats:
        return saved

    def _terms(self, raw: Floats, sigma: float) -> Iterator[Term]:
        """Its rows in a table of estimates."""
        kind: Kind = "correlation" if len(raw) == 1 else "coefficient"
        for number, value in enumerate(self._phi(raw), 1):
            yield Term(f"phi[{number}]", float(value), kind, "structure")

    @abstractmethod
    def _range(self) -> RawRange:
        """A start and the bounds for `raw`."""

    def _starts(self, schedule: Schedule, residuals: Floats) -> list[Floats]:
        """Where to search from, given least-squares residuals in the schedule's order."""
        return [self._range().start]

    def _off_plateau(self, raw: Floats) -> Floats:
        """A start near `raw` at which the correlation has not died away, so that a climb feels a slope."""
        return raw

    @abstractmethod
    def _process(self, time: Floats, starts: Ints) -> Process:
        """The structure on rows sorted by series and time."""

    def _at_lags(self, lags: Floats, raw: Floats) -> Floats:
        """For a stationary structure, the correlation of two different rows `lags` ≥ 0 apart."""
        raise NotImplementedError(f"{type(self).__name__} is not stationary.")

    def _between(self, first: Floats, second: Floats, raw: Floats) -> Floats:
        """The entries of C for two different rows at these times."""
        return self._at_lags(np.abs(first - second), raw)

    def _scales(self, times: Floats, raw: Floats) -> Floats:
        """The roots of C's diagonal."""
        return np.ones(len(times))

    def _scale_columns(self, times: Floats) -> Floats:
        """Columns that span the logs of all the scales that it can give to the rows, beside a constant."""
        return np.empty((len(times), 0))

    def _matrix(self, times: Floats, raw: Floats) -> Floats:
        """C for one series."""
        matrix = np.array(self._between(times[:, None], times[None], raw))
        np.fill_diagonal(matrix, self._scales(times, raw) ** 2)
        return matrix

    def _confounded(self, schedule: Schedule, effects: list[Floats], dispersion: Floats) -> bool:
        """Whether other parts of the model can undo some change in `raw`.

        `effects` holds the Z of each block of random effects that a series has to itself, and `dispersion`
        the columns of log sigma but for a constant. Their rows are in the schedule's order.
        """
        return False

    def _contains(self, other: "Correlation") -> bool:
        """Whether the other structure, on suitable times, is a special case of this one."""
        return type(other) is type(self)

    def _suits(self, times: Floats, other: "Correlation", other_times: Floats, first: Ints) -> bool:
        """Whether the other's times suit `_contains`. `first` is one row of each row's series."""
        if not other._serial:
            return True
        # Correlations depend on neither the origin nor the direction of time.
        own, theirs = times - times[first], other_times - other_times[first]
        own, longest_lag = own / np.abs(own).max(), np.abs(own).max()
        unit = theirs @ own / (own @ own)
        unit = unit if self._any_unit or other._positive else np.sign(unit) * longest_lag
        return bool(np.allclose(theirs, unit * own, rtol=0, atol=1e-9 * np.abs(theirs).max()))

    def _absorbs(self, times: Floats, Z: Floats) -> bool:
        """Whether it can mimic the sum of itself and normal effects of each series, with this design."""
        return False
