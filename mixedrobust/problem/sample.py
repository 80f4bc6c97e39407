"""The numbers that are fitted, in the data's own units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.laws.correlation.schedule import Schedule
from mixedrobust.laws.family import Parameters
from mixedrobust.laws.response.rows import RowTraits
from mixedrobust.laws.response.support import Reading

_OPTIONAL = ("weights", "D", "time", "counts", "bounds", "offset", "E")


@dataclass(frozen=True, eq=False)
class Grouping:
    """One grouping factor: each row's level, and the rows × q design of its effects."""

    codes: Ints
    n_levels: int
    Z: Floats
    blocks: tuple[int, ...]  # sizes of the runs of Z's columns that are independent of each other

    @classmethod
    def without_effects(cls, codes: Ints, n_levels: int) -> "Grouping":
        return cls(codes, n_levels, np.empty((len(codes), 0)), ())

    def take(self, rows: Ints, copies: Ints | int = 0) -> "Grouping":
        """Levels that are left without any row are dropped."""
        present, codes = np.unique(self.codes[rows] + copies * self.n_levels, return_inverse=True)
        return Grouping(codes, len(present), self.Z[rows], self.blocks)

    def contains(self, other: "Grouping") -> bool:
        """Whether each level of the other lies within one of its own."""
        if other is self:
            return True
        outer = np.zeros(other.n_levels, np.intp)
        outer[other.codes] = self.codes
        return np.array_equal(outer[other.codes], self.codes)


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows in any order. The offset is part of each row's linear predictor.

    With `counts`, a row stands for that many observations. Only a row that is zero in X and Z can stand
    for more than one: it carries the root of their residual sum of squares.

    With `bounds`, a row's `y` is known only to lie between their two columns, which are equal if it was seen
    and infinite at an open end. `response` then holds a finite stand-in, for scaling and for starting values.

    Errors are correlated within a series: a level of `own_series`, or without it of factor `series_factor`.
    """

    response: Floats
    X: Floats
    groupings: tuple[Grouping, ...]
    weights: Floats | None = None
    D: Floats | None = None
    time: Floats | None = None
    counts: Floats | None = None
    bounds: Floats | None = None
    own_series: Grouping | None = None
    series_factor: int = 0
    offset: Floats | None = None
    E: Floats | None = None  # the columns of the logit of an extra zero
    reading: Reading = Reading.MEASUREMENT  # only a measurement may be shifted, scaled and compressed

    @cached_property
    def y(self) -> Floats:
        """The response less the offset, which is all that a law of additive errors sees of the two."""
        return self.response if self.offset is None else self.response - self.offset

    @property
    def all_groupings(self) -> tuple[Grouping, ...]:
        return self.groupings if self.own_series is None else (*self.groupings, self.own_series)

    @property
    def unit_codes(self) -> Ints:
        """Each row's level of the first grouping. Without any, each row is its own."""
        return self.all_groupings[0].codes if self.all_groupings else np.arange(len(self.response))

    @property
    def n_units(self) -> int:
        return self.all_groupings[0].n_levels if self.all_groupings else self.nobs

    @property
    def series(self) -> Grouping:
        return self.own_series or self.groupings[self.series_factor]

    @cached_property
    def outermost(self) -> int | None:
        """The place in `all_groupings` of the one that contains the others, if there is one."""
        every = self.all_groupings
        return next((n for n, outer in enumerate(every) if all(map(outer.contains, every))), None)

    @property
    def groups(self) -> Grouping | None:
        """The groups that the model makes independent. None if factors cross, or if there are only rows."""
        return None if self.outermost is None else self.all_groupings[self.outermost]

    def schedule(self) -> tuple[Ints, Schedule]:
        """The order that sorts the rows by series and time, and their times in that order."""
        order, starts = sort_rows(self.series.codes, self.time)
        return order, Schedule(self.times[order], starts)

    @property
    def nobs(self) -> int:
        return len(self.y) if self.counts is None else round(self.counts.sum())

    @property
    def times(self) -> Floats:
        """Zeros for a correlation that does not depend on time."""
        return np.zeros(len(self.y)) if self.time is None else self.time

    @property
    def limits(self) -> Floats:
        """`bounds`, also for a response that is not censored."""
        return np.column_stack([self.y, self.y]) if self.bounds is None else self.bounds

    def take(self, rows: Ints, copies: Ints | int = 0) -> "Sample":
        """Some of the rows. Levels that are left without any are dropped.

        Rows with different numbers in `copies` get different levels.
        """
        extras = {name: a[rows] for name in _OPTIONAL if (a := getattr(self, name)) is not None}
        part = replace(self, response=self.response[rows], X=self.X[rows], **extras)
        return part.with_all_groupings([grouping.take(rows, copies) for grouping in self.all_groupings])

    def with_all_groupings(self, groupings: Sequence[Grouping]) -> "Sample":
        own = self.own_series and groupings[-1]
        return replace(self, groupings=tuple(groupings[: len(self.groupings)]), own_series=own)

    def fixed_part(self, beta: Floats) -> Floats:
        """Xβ and the offset."""
        return self.X @ beta if self.offset is None else self.X @ beta + self.offset

    def traits(self, parameters: Parameters) -> RowTraits:
        """What sets each row's law beside η."""
        constant = np.full(len(self.response), parameters.dispersion.sum())
        log_dispersion = constant if self.D is None else self.D @ parameters.dispersion
        return RowTraits(log_dispersion, self.weights, None if self.E is None else self.E @ parameters.zeros)


def sort_rows(codes: Ints, time: Floats | None = None) -> tuple[Ints, Ints]:
    """The order that sorts rows by group and time, and where each group then starts."""
    order = np.argsort(codes, kind="stable") if time is None else np.lexsort((time, codes))
    sizes = np.bincount(codes)
    return order, (np.cumsum(sizes) - sizes)[sizes > 0]


def time_gaps(time: Floats, starts: Ints) -> Floats:
    """The steps in time between neighbouring rows of one group, for sorted rows."""
    return np.delete(np.diff(time), starts[1:] - 1)


def stack(samples: list[Sample]) -> Sample:
    def joined(name: str) -> Floats | None:
        parts = [getattr(sample, name) for sample in samples]
        if all(part is None for part in parts):
            return None
        if name == "bounds":
            return np.concatenate([sample.limits for sample in samples])
        usual = 0.0 if name == "offset" else 1.0  # weights and counts can also be missing from some samples
        return np.concatenate(
            [
                np.full(len(s.y), usual) if part is None else part
                for s, part in zip(samples, parts, strict=True)
            ]
        )

    groupings = tuple(
        Grouping(
            np.concatenate([g.codes for g in same]),
            max(g.n_levels for g in same),
            np.concatenate([g.Z for g in same]),
            same[0].blocks,
        )
        for same in zip(*(sample.all_groupings for sample in samples), strict=True)
    )
    response, X = np.concatenate([s.response for s in samples]), np.concatenate([s.X for s in samples])
    extras: dict[str, Any] = {name: joined(name) for name in _OPTIONAL}
    return replace(samples[0], response=response, X=X, **extras).with_all_groupings(groupings)


def with_blank_rows(sample: Sample, n_groups: int) -> Sample:
    """Give each group without rows a row of zeros that counts for none, so that integrators see its prior."""
    (grouping,) = sample.groupings
    codes = np.flatnonzero(np.bincount(grouping.codes, minlength=n_groups) == 0)
    if not len(codes):
        return sample

    def zeros(like: Floats) -> Floats:
        return np.zeros((len(codes), *like.shape[1:]))

    D, time = (None if array is None else zeros(array) for array in (sample.D, sample.time))
    blank = replace(grouping, codes=codes, Z=zeros(grouping.Z))
    series = sample.own_series
    if series is not None:  # each is a series of its own, which keeps the series within their groups
        series = Grouping.without_effects(
            series.n_levels + np.arange(len(codes)), series.n_levels + len(codes)
        )
    y = zeros(sample.y)
    return stack([sample, Sample(y, zeros(sample.X), (blank,), None, D, time, y, own_series=series)])
