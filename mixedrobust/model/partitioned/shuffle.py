"""Rows sent to where they belong: whole groups to one part, and values back to their partitions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Ints
from mixedrobust.formula import stacked_frames
from mixedrobust.model.partitioned.tasks import later

_BRANCHES = 16


@dataclass(frozen=True, eq=False)
class Parcel:
    """Rows, with the partition and the position that each came from, and the number of its destination."""

    frame: pd.DataFrame
    partitions: Ints
    positions: Ints
    destinations: Ints

    def __sizeof__(self) -> int:
        """Dask spills by it."""
        return int(self.frame.memory_usage().sum()) + 3 * self.positions.nbytes

    def take(self, rows: Ints) -> "Parcel":
        return Parcel(
            self.frame.take(rows), self.partitions[rows], self.positions[rows], self.destinations[rows]
        )

    def returning(self, rows: Ints, values: pd.DataFrame) -> "Parcel":
        """Values of some of its rows, addressed to where those came from."""
        return Parcel(values, self.partitions[rows], self.positions[rows], self.partitions[rows])


def joined(*parcels: Parcel | None) -> Parcel | None:
    present = [parcel for parcel in parcels if parcel is not None]
    if len(present) < 2:
        return next(iter(present), None)
    arrays = {
        name: np.concatenate([getattr(parcel, name) for parcel in present])
        for name in ("partitions", "positions", "destinations")
    }
    return replace(present[0], frame=stacked_frames([parcel.frame for parcel in present]), **arrays)


def delivered(parcels: Sequence[Any], count: int, first: int = 0) -> list[Any]:
    """From delayed parcels, one for each destination, or None. Rows keep their order.

    It goes in stages, since a task for each pair of source and destination would swamp the scheduler.
    """
    if count == 1:
        return [later(joined, *parcels)]
    edges = np.linspace(first, first + count, min(count, _BRANCHES) + 1).astype(int).tolist()
    pieces, found = [later(_split, parcel, tuple(edges), nout=len(edges) - 1) for parcel in parcels], []
    for low, high, like in zip(edges, edges[1:], zip(*pieces, strict=True), strict=False):
        if high - low > 1:
            like = tuple(later(joined, *like[i : i + _BRANCHES]) for i in range(0, len(like), _BRANCHES))
        found += delivered(like, high - low, low)
    return found


def _split(parcel: Parcel | None, edges: Sequence[int]) -> list[Parcel | None]:
    if parcel is None:
        return [None] * (len(edges) - 1)
    branch = np.searchsorted(edges, parcel.destinations, side="right") - 1
    members = (np.flatnonzero(branch == number) for number in range(len(edges) - 1))
    return [parcel.take(rows) if len(rows) else None for rows in members]
