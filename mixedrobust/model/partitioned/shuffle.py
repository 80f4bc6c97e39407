"""Rows sent to where they belong: whole groups to one part, and values back to their partitions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Ints
from mixedrobust.formula import stacked_frames
from mixedrobust.model.partitioned.tasks import delay

_BRANCHES = 16


@dataclass(frozen=True, eq=False)
class AddressedRows:
    """Rows, with the partition and the position that each came from, and the number of its destination."""

    frame: pd.DataFrame
    partitions: Ints
    positions: Ints
    destinations: Ints

    def __sizeof__(self) -> int:
        """Dask spills by it."""
        return int(self.frame.memory_usage().sum()) + 3 * self.positions.nbytes

    def take(self, rows: Ints) -> "AddressedRows":
        return AddressedRows(
            self.frame.take(rows), self.partitions[rows], self.positions[rows], self.destinations[rows]
        )

    def returning(self, rows: Ints, values: pd.DataFrame) -> "AddressedRows":
        """Values of some of its rows, addressed to where those came from."""
        return AddressedRows(values, self.partitions[rows], self.positions[rows], self.partitions[rows])


def joined(*batches: AddressedRows | None) -> AddressedRows | None:
    present = [batch for batch in batches if batch is not None]
    if len(present) < 2:
        return next(iter(present), None)
    arrays = {
        name: np.concatenate([getattr(batch, name) for batch in present])
        for name in ("partitions", "positions", "destinations")
    }
    return replace(present[0], frame=stacked_frames([batch.frame for batch in present]), **arrays)


def shuffled(batches: Sequence[Any], count: int, first: int = 0) -> list[Any]:
    """From delayed rows, those of each destination, or None if it has none. Rows keep their order.

    It goes in stages, since a task for each pair of source and destination would swamp the scheduler.
    """
    if count == 1:
        return [delay(joined, *batches)]
    edges = np.linspace(first, first + count, min(count, _BRANCHES) + 1).astype(int).tolist()
    pieces, arrived = [delay(_split, batch, tuple(edges), nout=len(edges) - 1) for batch in batches], []
    for low, high, branch in zip(edges, edges[1:], zip(*pieces, strict=True), strict=False):
        if high - low > 1:
            branch = tuple(
                delay(joined, *branch[i : i + _BRANCHES]) for i in range(0, len(branch), _BRANCHES)
            )
        arrived += shuffled(branch, high - low, low)
    return arrived


def _split(batch: AddressedRows | None, edges: Sequence[int]) -> list[AddressedRows | None]:
    if batch is None:
        return [None] * (len(edges) - 1)
    branch = np.searchsorted(edges, batch.destinations, side="right") - 1
    members = (np.flatnonzero(branch == number) for number in range(len(edges) - 1))
    return [batch.take(rows) if len(rows) else None for rows in members]
