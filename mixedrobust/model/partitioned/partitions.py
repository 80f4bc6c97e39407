"""A frame's own partitions as the parts of a model. They are read again for each function."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from mixedrobust.arrays import Ints
from mixedrobust.formula import Design, Spec
from mixedrobust.model.model import sample_of
from mixedrobust.model.partitioned.tasks import computed, each_numbered, for_workers
from mixedrobust.model.parts import Part, Parts, Place, Source
from mixedrobust.problem.distributed import Answer
from mixedrobust.problem.sample import Sample


@dataclass(frozen=True, eq=False)
class _Partition:
    """Its design knows the groups of all partitions."""

    design: Design
    place: Place

    @property
    def sample(self) -> Sample:
        return sample_of(self.design)

    def cached(self, kind: str, key: Hashable, make: Callable[[], Answer]) -> Answer:
        return make()


class FramePartitions(Parts):
    def __init__(self, source: Source, spec: Spec) -> None:
        super().__init__(source)
        self._spec = for_workers(spec)

    def each(self, function: Callable[[Part], Answer]) -> list[Answer]:
        partitions = self.source.used.frame.to_delayed()
        evaluated = computed(each_numbered(partitions, partial(_evaluate, function, self._spec)))
        return [answer for _, answer in filter(None, evaluated)]

    def by_row(self, function: Callable[[Part], Any], like: Any) -> Any:
        return self.source.used.by_partition(partial(_evaluate, function, self._spec), like)


def _evaluate(
    function: Callable[[Part], Answer], spec: Spec, rows: pd.DataFrame, number: int
) -> tuple[Ints, Answer] | None:
    """The positions of the partition's complete rows, and the function's value on them; None without any."""
    design = spec.own_rows(rows)
    if not len(design.X):
        return None
    return design.positions, function(_Partition(design, Place(number, whole_groups=False)))
