"""When the rows of each series were seen. A series is a run of rows whose errors are correlated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats, Ints

Labeller = Callable[[Floats], Sequence[str]]


def plain_labels(times: Floats) -> list[str]:
    return [f"{time:.15g}" for time in times]


def no_strata(times: Floats) -> list[str]:
    return [""] * len(times)


class Spacing(NamedTuple):
    """The gaps between neighbouring rows of a series, and the size of the longest series."""

    shortest: float
    typical: float
    largest_series: int  # in rows


@dataclass(frozen=True, eq=False)
class Schedule:
    """Times sorted by series and time. `label` gives times as the user wrote them.

    Where the levels of a column have times of their own, `stratum` gives the level that each time belongs to.
    """

    time: Floats
    starts: Ints
    label: Labeller = plain_labels
    stratum: Labeller = no_strata

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.starts, append=len(self.time))

    @cached_property
    def gaps(self) -> Floats:
        return np.delete(np.diff(self.time), self.starts[1:] - 1)

    @property
    def longest_lag(self) -> float:
        return float((self.time[self.starts + self.sizes - 1] - self.time[self.starts]).max())

    @property
    def spacing(self) -> Spacing:
        gaps = self.gaps[self.gaps > 0] if self.gaps.any() else np.ones(1)
        return Spacing(float(gaps.min()), float(np.median(gaps)), int(self.sizes.max()))

    def pairs(self) -> tuple[Ints, Ints]:
        """The earlier and the later row of every pair within a series, each row with itself among them."""
        later = np.arange(len(self.time))
        counts = later - np.repeat(self.starts, self.sizes) + 1
        back = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        later = np.repeat(later, counts)
        return later - back, later
