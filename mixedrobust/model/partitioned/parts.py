"""Whole groups that stay on the workers. Functions go to them, and small answers come back."""

from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from threading import Lock
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Ints
from mixedrobust.errors import ModelError
from mixedrobust.formula import Design, EvaluatedRows, Spec, Tally, extend
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.model.model import sample_of
from mixedrobust.model.partitioned import share
from mixedrobust.model.partitioned.alignment import AlignedFrame
from mixedrobust.model.partitioned.shuffle import Parcel, delivered
from mixedrobust.model.partitioned.tasks import Kept
from mixedrobust.problem.compression import compress
from mixedrobust.problem.coordinates import Coordinates
from mixedrobust.problem.parted import Answer
from mixedrobust.problem.sample import Sample, stack

_REMEMBERED = {"problem": 3, "likelihood": 2, "nearby": 1}
_PREPARED = 6  # roughly, the size of all that is made from a part's rows, over theirs
MOST_FETCHED = 100_000_000  # numbers


class Part:
    """It lives on a worker. All but its rows can be made again, and so does not travel with it."""

    def __init__(self, parcel: Parcel, spec: Spec, number: int) -> None:
        self.parcel, self.spec, self.number = parcel, spec, number
        self._memory: dict[str, OrderedDict[Hashable, Any]] = defaultdict(OrderedDict)
        self._lock = Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Part, (self.parcel, self.spec, self.number)

    def __sizeof__(self) -> int:
        return _PREPARED * self.parcel.__sizeof__()

    @property
    def design(self) -> Design:
        """Its spec knows this part's groups, and no others."""
        design = self.spec.own_rows(self.parcel.frame)
        return replace(design, spec=self.spec.with_levels_of(design.all_factors))

    @cached_property
    def sample(self) -> Sample:
        return sample_of(self.design)

    def remembered(self, kind: str, key: Hashable, make: Callable[[], Answer]) -> Answer:
        with self._lock:
            memory = self._memory[kind]
            found = memory.pop(key, None)
        found = make() if found is None else found
        with self._lock:
            memory[key] = found
            while len(memory) > _REMEMBERED[kind]:
                memory.popitem(last=False)
        return found


class Parts:
    """`frame` is the Dask frame that they were cut from. Unless `with_rows`, no law needs single rows.

    If they are `small`, the client fetches them for its search.
    """

    outline: Sample

    def __init__(
        self, kept: Kept, frame: AlignedFrame, categories: dict[str, Any], with_rows: bool, small: bool
    ) -> None:
        self.small = small
        self.kept, self.frame, self.categories, self.with_rows = kept, frame, categories, with_rows

    def each(self, function: Callable[[Part], Answer]) -> list[Answer]:
        return self.kept.each(function)

    def share(self, coordinates: Coordinates, correlation: Correlation | None) -> Sample:
        return share.drawn(self.each, self.outline, len(self.kept), coordinates, correlation)

    @cached_property
    def _labels(self) -> list[tuple[pd.Index, list[Ints]]]:
        """For each grouping: all its levels, and the place among them of each part's own."""
        found = []
        for like in zip(*self.each(_tallies), strict=True):
            levels = Tally.merge(like).in_order(self.categories).levels()
            found.append((levels, [extend(levels, tally.levels(), "")[0] for tally in like]))
        return found

    def levels(self, number: int) -> pd.Index:
        return self._labels[number][0]

    @cached_property
    def order(self) -> Ints:
        return np.argsort(np.concatenate(self._labels[0][1]))

    @cached_property
    def sample(self) -> Sample:
        outline = self.outline
        if self.with_rows and outline.nobs * len(outline.y) > MOST_FETCHED:
            raise ModelError(
                f"This needs all {outline.nobs:,} rows in one process, which is too many to fetch from the "
                "Dask frame's workers. Fit a sample of the groups for it, or use a method that works from "
                "sums, such as tidy() with the default inference."
            )
        samples = []
        for number, sample in enumerate(self.each(partial(_to_fetch, self.with_rows))):
            pairs = zip(sample.all_groupings, self._labels, strict=True)
            coded = [replace(g, codes=at[number][g.codes], n_levels=len(all_)) for g, (all_, at) in pairs]
            samples.append(sample.with_all_groupings(coded))
        whole = stack(samples)
        return whole.take(np.argsort(whole.all_groupings[0].codes, kind="stable"))

    def by_rows(self, function: Callable[[Part], Any], like: Any) -> Any:
        """A lazy series or frame, in the partitions and the order of the rows that it was computed from."""
        parcels = self.kept.lazily(partial(_addressed, function))
        return self.frame.from_parcels(delivered(parcels, len(self.frame.partitions)), like)


def part_of(spec: Spec, number: int, parcel: Parcel) -> Part:
    return Part(parcel, spec, number)


def _tallies(part: Part) -> Sequence[Tally]:
    table = EvaluatedRows(part.spec.complete_rows(part.parcel.frame).frame, part.spec.context)
    return [Tally.of(grouping.variables, table) for grouping in part.spec.all_groupings]


def _to_fetch(with_rows: bool, part: Part) -> Sample:
    return part.sample if with_rows else compress(part.sample)


def _addressed(function: Callable[[Part], Any], part: Part) -> Parcel:
    rows = part.spec.complete_rows(part.parcel.frame).positions
    return part.parcel.returning(rows, pd.DataFrame(function(part)))
