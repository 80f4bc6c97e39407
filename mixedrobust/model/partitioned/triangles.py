"""The last reading of the partitions: rows become triangles, which merge by ranges of groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.formula import Spec
from mixedrobust.model.model import sample_of
from mixedrobust.model.partitioned.tasks import computed, each_partition, for_workers, merged
from mixedrobust.problem.compression import compress
from mixedrobust.problem.sample import Grouping, Sample

# A range's triangles are a small part of a worker's memory, unless that would take too many tasks.
_RANGE_NUMBERS, _MOST_RANGES = 1_000_000, 64


@dataclass(frozen=True)
class _Packing:
    """A compressed sample as one array, whose size Dask can see and which it can spill to disk."""

    n_groups: int
    blocks: tuple[int, ...]
    widths: tuple[int, ...]  # of the codes, counts, y, X, Z, weights and D

    @classmethod
    def of(cls, spec: Spec) -> "_Packing":
        (grouping,) = spec.groupings
        errors = (
            int(spec.weights is not None),
            len(spec.dispersion_matrix.names) if spec.dispersion_matrix else 0,
        )
        widths = (1, 1, 1, len(spec.fixed.names), len(grouping.columns), *errors)
        return cls(len(grouping.levels), grouping.blocks, widths)

    def pack(self, sample: Sample) -> Floats:
        (grouping,) = sample.groupings
        parts = grouping.codes, sample.counts, sample.y, sample.X, grouping.Z, sample.weights, sample.D
        return np.column_stack([part for part in parts if part is not None])

    def unpack(self, rows: Floats) -> Sample:
        codes, counts, y, X, Z, weights, D = np.split(rows, np.cumsum(self.widths)[:-1], axis=1)
        groupings = (Grouping(codes[:, 0].astype(np.intp), self.n_groups, Z, self.blocks),)
        extras = weights[:, 0] if weights.size else None, D if D.size else None
        return Sample(y[:, 0], X, groupings, *extras, counts=counts[:, 0])

    def merge(self, parts: Sequence[Floats]) -> Floats:
        return self.pack(compress(self.unpack(np.vstack(parts))))


def triangle_width(spec: Spec) -> int:
    """The most rows that stand for a cell: the number of columns of [Z X y]."""
    return len(spec.groupings[0].columns) + len(spec.fixed.names) + 1


def compressed_sample(frame: Any, spec: Spec, most_rows: float) -> Sample:
    """The sample of all partitions, in the order of its groups. It will have at most about `most_rows`."""
    packing = _Packing.of(spec)
    n_ranges = int(min(np.ceil(most_rows * sum(packing.widths) / _RANGE_NUMBERS), _MOST_RANGES))
    pieces = each_partition(frame, partial(_by_range, for_workers(spec), n_ranges), nout=n_ranges)
    ranges = computed([merged(of_range, packing.merge) for of_range in zip(*pieces, strict=True)])
    ranges = [rows for rows in ranges if rows is not None]
    whole = np.empty((sum(map(len, ranges)), sum(packing.widths)), order="F")
    return packing.unpack(np.concatenate(ranges, out=whole))


def _by_range(spec: Spec, n_ranges: int, partition: pd.DataFrame) -> list[Floats | None]:
    packing, sample = _Packing.of(spec), sample_of(spec.own_rows(partition))
    if not sample.nobs:
        return [None] * n_ranges
    rows = packing.pack(compress(sample))
    edges = np.searchsorted(rows[:, 0], np.linspace(0, packing.n_groups, n_ranges + 1)[1:])
    return [piece.copy() if len(piece) else None for piece in np.split(rows, edges)[:-1]]
