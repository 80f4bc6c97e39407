"""Lazy values that line up with the rows of a Dask frame.

A shuffle, as in `set_index` or `merge`, can put rows in another order each time that it runs. A position in
a partition then means nothing beyond one reading, so values find their rows by what those hold.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Ints
from mixedrobust.errors import DataError, DataWarning, warn
from mixedrobust.formula import row_hashes
from mixedrobust.model.partitioned.shuffle import AddressedRows
from mixedrobust.model.partitioned.tasks import delay, each_numbered, is_shuffled, map_partitions, meta_of

_HASH = "row hash"


class AlignedFrame:
    """The columns of a Dask frame that a model uses."""

    def __init__(self, frame: Any) -> None:
        self.frame = frame

    @cached_property
    def _optimized(self) -> Any:
        """Dask would otherwise join partitions, and so renumber them, to suit each later use."""
        return self.frame.optimize()

    @cached_property
    def partitions(self) -> list[Any]:
        """Delayed, and the same for all that is made from them."""
        return self._optimized.to_delayed()

    @cached_property
    def shuffled(self) -> bool:
        return is_shuffled(self.frame)

    @cached_property
    def _labels_repeat(self) -> bool:
        labels = self.frame.map_partitions(_label_hashes, meta=(None, np.uint64))
        return bool((labels.nunique() < labels.size).compute())

    def row_by_row(self, function: Callable[[pd.DataFrame], Any], like: Any) -> Any:
        """A lazy series or frame like `like`, from a function that needs no row but the one in hand."""
        self._warn_of_order()
        return map_partitions(self.frame, function, like)

    def by_partition(
        self, function: Callable[[pd.DataFrame, int], tuple[Ints, Any] | None], like: Any
    ) -> Any:
        """As `row_by_row`, for a function of a partition and its number that gives positions and values."""
        return self.from_addressed(each_numbered(self.partitions, partial(_addressed, function)), like)

    def from_addressed(self, addressed: Sequence[Any], like: Any) -> Any:
        """A lazy series or frame like `like`, from the delayed values of each of `partitions`."""
        from dask import dataframe

        self._warn_of_order()
        self._warn_of_join_by_label()
        meta, divisions = meta_of(self.frame, like), self._optimized.divisions
        if not self._optimized.known_divisions:
            return dataframe.from_delayed([delay(_in_position, rows, meta) for rows in addressed], meta)
        # Where Dask joins small files, a shuffle's partitions change with the columns that are read.
        if not (self.shuffled and divisions == self.frame.divisions and self._labels_repeat):
            return dataframe.from_delayed(
                [delay(_in_position, rows, meta) for rows in addressed], meta, divisions
            )
        hashed_meta = pd.DataFrame(meta).assign(**{_HASH: np.empty(0, np.uint64)})
        hashed = [
            delay(_with_hashes, rows, delay(row_hashes, partition), hashed_meta)
            for rows, partition in zip(addressed, self.partitions, strict=True)
        ]
        values = dataframe.from_delayed(hashed, hashed_meta, divisions)
        return self.frame.map_partitions(_in_order_of, values, _Shape(meta), meta=meta)

    def _warn_of_join_by_label(self) -> None:
        """For values that Dask cannot pair with the frame partition by partition."""
        if not (self.shuffled or self.frame.known_divisions) and self._labels_repeat:
            warn(
                "The Dask frame's index repeats its labels, and Dask joins these values to a frame by label, "
                "so assign() may give them to the wrong rows. They are in the frame's order when computed. "
                "To join them lazily, give the frame a unique index and fit again.",
                DataWarning,
            )

    def _warn_of_order(self) -> None:
        if self.shuffled and self._labels_repeat:
            warn(
                "The Dask frame's index repeats its labels, and the frame comes from a shuffle, such as "
                "set_index() or merge(), whose rows can come in another order each time. So these values may "
                "be joined to the wrong rows. Use the frame's persist(), or give it a unique index.",
                DataWarning,
            )


class _Shape:
    """An empty series or frame, which Dask would otherwise take for data to align."""

    def __init__(self, meta: Any) -> None:
        self.meta = meta


def _label_hashes(partition: pd.DataFrame) -> pd.Series:
    return pd.Series(pd.util.hash_pandas_object(partition.index).to_numpy())


def _addressed(
    function: Callable[[pd.DataFrame, int], tuple[Ints, Any] | None], partition: pd.DataFrame, number: int
) -> AddressedRows | None:
    if (evaluated := function(partition, number)) is None:
        return None
    positions, values = evaluated
    origin = np.full(len(positions), number, np.int32)
    return AddressedRows(pd.DataFrame(values), origin, positions, origin)


def _shaped(values: pd.DataFrame, meta: Any) -> Any:
    if isinstance(meta, pd.Series):
        return values.iloc[:, 0].rename(meta.name)
    return values.set_axis(meta.columns, axis=1)


def _in_position(rows: AddressedRows | None, meta: Any) -> Any:
    return meta if rows is None else _shaped(rows.frame.take(np.argsort(rows.positions)), meta)


def _with_hashes(rows: AddressedRows | None, hashes: Ints, meta: pd.DataFrame) -> pd.DataFrame:
    if rows is None:
        return meta
    values = rows.frame.assign(**{_HASH: hashes[rows.positions]})
    return _shaped(values.take(np.argsort(rows.positions)), meta)


def _in_order_of(partition: pd.DataFrame, values: pd.DataFrame, shape: _Shape) -> Any:
    """The values in the order of the partition's rows. Rows that are alike in all respects take turns."""
    wanted, given = _keys(partition.index, row_hashes(partition)), _keys(values.index, values[_HASH])
    if ((positions := wanted.get_indexer(given)) < 0).any():
        raise DataError(
            "The Dask frame gave different rows each time that it was read. "
            "Call its persist() first, or write it to Parquet and read that."
        )
    return _shaped(values.drop(columns=_HASH).take(np.argsort(positions)), shape.meta)


def _keys(labels: pd.Index, hashes: Any) -> pd.MultiIndex:
    keys = pd.util.hash_pandas_object(pd.Series(np.asarray(hashes), labels)).reset_index(drop=True)
    return pd.MultiIndex.from_arrays([keys, keys.groupby(keys).cumcount()])
