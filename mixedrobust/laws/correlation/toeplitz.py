"""A free correlation for each lag. Partial autocorrelations keep the matrix positive definite."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Self

import numpy as np

from mixedrobust.arrays import Bools, Floats
from mixedrobust.errors import DataError
from mixedrobust.laws.correlation.patterns import Patterned
from mixedrobust.laws.correlation.processes import autocorrelations
from mixedrobust.laws.correlation.schedule import Schedule
from mixedrobust.laws.correlation.structures import MOST_LAGS, RAW_LIMIT, Correlation, RawRange
from mixedrobust.laws.correlation.unstructured import Unstructured
from mixedrobust.laws.terms import Term
from mixedrobust.laws.tolerances import GRID_ROUNDING

_AS_CATEGORIES = "To count visits and not time, make the column a categorical of labels; or use ContinuousAR."


@dataclass(frozen=True, repr=False)
class Toeplitz(Patterned):
    """Errors with a free correlation at each lag. `phi` holds them, from one step to the longest lag.

    A step is the longest time that divides every gap between the rows of a group.

    Args:
        time: The column of times: numbers, dates, durations, categories or text.
        group: The column, or `"a:b"`, within whose levels errors are correlated. The default is the
            innermost grouping factor.

    Examples:
        >>> import mixedrobust as mr
        >>> structure = mr.Toeplitz("age", group="Subject")
        >>> fit = mr.fit("distance ~ age*Sex", mr.datasets.load("orthodont"), correlation=structure)
        >>> len(fit.correlation.phi)
        3
    """

    _any_unit = True
    time: str
    group: str | None = field(default=None, repr=False)
    _step: float = field(default=1.0, kw_only=True, compare=False)
    _n_lags: int = field(default=0, kw_only=True, compare=False)

    def __post_init__(self) -> None:
        self._require_time()
        super().__post_init__()

    def _learn(self, schedule: Schedule) -> Self:
        shortest = self._gaps.shortest
        ratios = np.unique(np.round(schedule.gaps / shortest, 8))[: MOST_LAGS + 1]
        step = shortest / np.lcm.reduce(
            [Fraction(x).limit_denominator(MOST_LAGS).denominator for x in ratios]
        )
        n_lags = round(schedule.longest_lag / step)
        if not 0 < n_lags <= MOST_LAGS or _off_grid(schedule.gaps / step).any():
            raise DataError(
                f"Toeplitz needs times on a grid of at most {MOST_LAGS} equal steps, and those in "
                f"`{self.time}` are not. {_AS_CATEGORIES}"
            )
        first, second = schedule.pairs()
        pairs_by_lag = np.bincount(
            np.rint((schedule.time[second] - schedule.time[first]) / step).astype(np.intp)
        )
        if not pairs_by_lag.all():
            lag, occasions = np.argmin(pairs_by_lag) * step, np.unique(schedule.time)
            apart = np.argwhere(np.abs(occasions - occasions[:50, None] - lag) < GRID_ROUNDING * step)
            example = ", such as {} and {}".format(*schedule.label(occasions[apart[0]])) if len(apart) else ""
            raise DataError(
                f"No group has two rows {lag:g} apart in `{self.time}`{example}, so Toeplitz cannot estimate "
                f"the correlation at that lag. {_AS_CATEGORIES}"
            )
        return replace(self, _step=step, _n_lags=n_lags)

    def _reaches(self, times: Floats, since_first: Floats) -> Bools:
        steps = np.abs(since_first) / self._step
        return ~_off_grid(steps) & (steps < self._n_lags + 0.5)

    def _check_times(self, schedule: Schedule) -> None:
        lags = schedule.time - np.repeat(schedule.time[schedule.starts], schedule.sizes)
        if len(unknown := lags[~self._reaches(schedule.time, lags)]):
            raise DataError(
                f"Two rows of a group are {unknown[0]:g} apart in `{self.time}`, and Toeplitz has "
                f"correlations only for multiples of {self._step:g} up to "
                f"{self._step * self._n_lags:g}. AR and "
                "ContinuousAR reach further."
            )

    def _phi(self, raw: Floats) -> Floats:
        return autocorrelations(raw, len(raw))[1:]

    def _terms(self, raw: Floats, sigma: float) -> Iterator[Term]:
        return (term._replace(kind="correlation") for term in super()._terms(raw, sigma))

    def _range(self) -> RawRange:
        limit = np.full(self._n_lags, RAW_LIMIT)
        return RawRange(0.3 / np.arange(1, self._n_lags + 1) ** 2, -limit, limit)

    def _cells(self, first: Floats, second: Floats) -> Floats:
        return np.rint(np.abs(first - second) / self._step) * self._step

    def _at_lags(self, lags: Floats, raw: Floats) -> Floats:
        steps = np.rint(lags / self._step).astype(np.intp)
        return np.append(autocorrelations(raw, len(raw)), np.nan)[np.minimum(steps, len(raw) + 1)]

    def _contains(self, other: Correlation) -> bool:
        return not isinstance(other, Unstructured)

    def _absorbs(self, times: Floats, Z: Floats) -> bool:
        return not np.ptp(Z, axis=0).any()


def _off_grid(steps: Floats) -> Bools:
    """Which numbers of steps are not whole."""
    return np.abs(steps - np.rint(steps)) > GRID_ROUNDING
