"""Whole groups that stay on the workers. Functions go to them, and small answers come back."""

from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixedrobust.arrays import Ints
from mixedrobust.errors import ModelError
from mixedrobust.formula import Design, EvaluatedRows, LevelCounts, Spec, extend, group_codes, stacked_frames
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.model.model import sample_of
from mixedrobust.model.partitioned.pilot import pilot_sample
from mixedrobust.model.partitioned.shuffle import AddressedRows, shuffled
from mixedrobust.model.partitioned.tasks import Persisted
from mixedrobust.model.parts import Parts, Place, Source
from mixedrobust.problem.compression import compress
from mixedrobust.problem.coordinates import Coordinates
from mixedrobust.problem.distributed import Answer
from mixedrobust.problem.sample import Sample, stack

_CACHE_SIZES = {"problem": 3, "likelihood": 2, "nearby": 1}
_GROWTH = 6  # roughly, the size of all that is made from a part's rows, over theirs
MOST_FETCHED = 100_000_000  # numbers


class WorkerPart:
    """It lives on a worker. All but its rows can be made again, and so does not travel with it."""

    def __init__(self, spec: Spec, number: int, rows: AddressedRows) -> None:
        self.spec, self.place, self.rows = spec, Place(number, whole_groups=True), rows
        self._caches: dict[str, OrderedDict[Hashable, Any]] = defaultdict(OrderedDict)
        self._lock = Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return WorkerPart, (self.spec, self.place.number, self.rows)

    def __sizeof__(self) -> int:
        return _GROWTH * self.rows.__sizeof__()

    @property
    def design(self) -> Design:
        """Its spec knows this part's groups, and no others."""
        design = self.spec.own_rows(self.rows.frame)
        return replace(design, spec=self.spec.with_levels_of(design.all_factors))

    @cached_property
    def sample(self) -> Sample:
        return sample_of(self.design)

    def cached(self, kind: str, key: Hashable, make: Callable[[], Answer]) -> Answer:
        with self._lock:
            cache = self._caches[kind]
            value = cache.pop(key, None)
        value = make() if value is None else value
        with self._lock:
            cache[key] = value
            while len(cache) > _CACHE_SIZES[kind]:
                cache.popitem(last=False)
        return value


class _PooledLevels(NamedTuple):
    """All the levels of a grouping, and the place among them of each part's own."""

    levels: pd.Index
    places: list[Ints]


class WorkerParts(Parts):
    """It is also the model's `DistributedSample`. Unless `needs_rows`, triangles can stand for groups."""

    def __init__(
        self,
        source: Source,
        persisted: Persisted,
        outline: Sample,
        n_censored: dict[str, int],
        categories: dict[str, Any],
        needs_rows: bool,
    ) -> None:
        super().__init__(source)
        self.outline, self.n_censored = outline, n_censored
        self._persisted, self._categories, self._needs_rows = persisted, categories, needs_rows
        self._fetched: Sample | None = None

    def each(self, function: Callable[[WorkerPart], Answer]) -> list[Answer]:
        return self._persisted.each(function)

    def by_row(self, function: Callable[[WorkerPart], Any], like: Any) -> Any:
        values, frame = self._persisted.lazily(partial(_addressed_back, function)), self.source.used
        return frame.from_addressed(shuffled(values, len(frame.partitions)), like)

    def pilot(self, coordinates: Coordinates, correlation: Correlation | None) -> Sample:
        return pilot_sample(self.each, self.outline, len(self._persisted), coordinates, correlation)

    @cached_property
    def _pooled_levels(self) -> list[_PooledLevels]:
        pooled = []
        for of_parts in zip(*self.each(_level_counts), strict=True):
            levels = LevelCounts.merge(of_parts).in_order(self._categories).levels()
            pooled.append(_PooledLevels(levels, [extend(levels, own.levels(), "")[0] for own in of_parts]))
        return pooled

    def fetch_levels(self, grouping: int) -> pd.Index:
        return self._pooled_levels[grouping].levels

    @cached_property
    def order(self) -> Ints:
        return np.argsort(np.concatenate(self._pooled_levels[0].places))

    def fetch(self) -> Sample:
        """All the groups in the order of their levels, as rows or else as triangles."""
        if self._fetched is None:
            self._check_size()
            samples = self.each(partial(_sample_to_fetch, self._needs_rows))
            whole = stack([self._recoded(sample, number) for number, sample in enumerate(samples)])
            self._fetched = whole.take(np.argsort(whole.unit_codes, kind="stable"))
        return self._fetched

    def fetch_groups(self, labels: Sequence[pd.Index]) -> pd.DataFrame:
        """The rows of the groups that have any of these labels."""
        return stacked_frames([rows for rows in self.each(partial(_rows_of_groups, labels)) if len(rows)])

    def _check_size(self) -> None:
        if self._needs_rows and self.outline.nobs * len(self.outline.y) > MOST_FETCHED:
            raise ModelError(
                f"This needs all {self.outline.nobs:,} rows in one process, which is too many to fetch from "
                "the Dask frame's workers. Fit a sample of the groups for it, or use a method that works "
                "from sums, such as tidy() with the default inference."
            )

    def _recoded(self, sample: Sample, number: int) -> Sample:
        """A part's sample, with the codes that its groups have among all."""
        return sample.with_all_groupings(
            [
                replace(grouping, codes=pooled.places[number][grouping.codes], n_levels=len(pooled.levels))
                for grouping, pooled in zip(sample.all_groupings, self._pooled_levels, strict=True)
            ]
        )


def _level_counts(part: WorkerPart) -> Sequence[LevelCounts]:
    table = EvaluatedRows(part.spec.complete_rows(part.rows.frame).frame, part.spec.context)
    return [LevelCounts.of(grouping.variables, table) for grouping in part.spec.all_groupings]


def _sample_to_fetch(needs_rows: bool, part: WorkerPart) -> Sample:
    return part.sample if needs_rows else compress(part.sample)


def _rows_of_groups(labels: Sequence[pd.Index], part: WorkerPart) -> pd.DataFrame:
    frame, groups = part.rows.frame, part.spec.all_groupings[0]
    codes, levels = group_codes(groups.variables, EvaluatedRows(frame, part.spec.context))
    return frame[np.isin(codes, np.concatenate([extend(levels, each, groups.name)[0] for each in labels]))]


def _addressed_back(function: Callable[[WorkerPart], Any], part: WorkerPart) -> AddressedRows:
    complete = part.spec.complete_rows(part.rows.frame).positions
    return part.rows.returning(complete, pd.DataFrame(function(part)))
