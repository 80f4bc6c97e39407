"""The numbers that an engine fits."""

from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Grouping:
    """One grouping factor: each row's level, and the rows × q design of its effects."""

    codes: Ints
    n_levels: int
    Z: Floats
    blocks: tuple[int, ...]  # sizes of the runs of Z's columns that are independent of each other


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows in any order. `y` has had its offset taken off.

    With `counts`, a row stands for that many observations. Only a row that is zero in X and Z can stand
    for more than one: it carries the root of their residual sum of squares.
    """

    y: Floats
    X: Floats
    groupings: tuple[Grouping, ...]
    weights: Floats | None = None
    D: Floats | None = None
    time: Floats | None = None
    counts: Floats | None = None

    @property
    def nobs(self) -> int:
        return len(self.y) if self.counts is None else int(self.counts.sum())

    @property
    def times(self) -> Floats:
        """Zeros for a correlation that does not depend on time."""
        return np.zeros(len(self.y)) if self.time is None else self.time

    def take(self, rows: Ints) -> "Sample":
        """Some of the rows. Levels that are left without any are dropped."""
        groupings = []
        for grouping in self.groupings:
            present, codes = np.unique(grouping.codes[rows], return_inverse=True)
            groupings.append(Grouping(codes, len(present), grouping.Z[rows], grouping.blocks))
        extras = (None if a is None else a[rows] for a in (self.weights, self.D, self.time, self.counts))
        return Sample(self.y[rows], self.X[rows], tuple(groupings), *extras)

    def log_error_scale(self, dispersion: Floats) -> Floats:
        """The log of each row's error scale, given the coefficients of log sigma."""
        log_sigma = np.full(len(self.y), dispersion[0]) if self.D is None else self.D @ dispersion
        return log_sigma if self.weights is None else log_sigma - 0.5 * np.log(self.weights)


def sort_rows(codes: Ints, time: Floats | None = None) -> tuple[Ints, Ints]:
    """The order that sorts rows by group and time, and where each group then starts."""
    order = np.argsort(codes, kind="stable") if time is None else np.lexsort((time, codes))
    sizes = np.bincount(codes)
    return order, (np.cumsum(sizes) - sizes)[sizes > 0]


def time_gaps(time: Floats, starts: Ints) -> Floats:
    """The steps in time between neighbouring rows of one group, for sorted rows."""
    return np.delete(np.diff(time), starts[1:] - 1)
