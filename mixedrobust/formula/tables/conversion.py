"""Tables of any library as pandas frames, value for value; and copies that later edits cannot reach."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.errors import DataError

# What pandas calls its row labels in an Arrow table.
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")


def _library(data: object) -> str:
    return type(data).__module__.partition(".")[0]


def is_dask_frame(data: object) -> bool:
    """Told without importing Dask, which is optional."""
    return _library(data) in ("dask", "dask_expr") and type(data).__name__ == "DataFrame"


def column_names(data: Any) -> list[Any]:
    """The names of a table's columns, without converting it."""
    if isinstance(data, pd.DataFrame):
        return data.columns.tolist()
    if isinstance(data, Mapping):
        return list(data)
    if _library(data) == "polars" and hasattr(data, "collect_schema"):
        return data.collect_schema().names()
    if _library(data) == "pyarrow" and hasattr(data, "column_names"):
        return [name for name in data.column_names if not _UNNAMED_INDEX.fullmatch(name)]
    if isinstance(data, np.ndarray) and data.dtype.names:
        return list(data.dtype.names)
    if is_dask_frame(data):
        raise DataError(
            "Only fit, select, update and predict take a Dask frame. "
            "Select the rows that you need, and pass their compute()."
        )
    hint = " Read a file with read_table(path)." if isinstance(data, str) or hasattr(data, "open") else ""
    raise DataError(
        "The data must be a pandas or Polars frame, an Arrow table or a dict of columns, "
        f"not {type(data).__name__}.{hint}"
    )


def as_frame(data: Any, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """`data` as a pandas frame, which is `data` itself if it is one. Others convert only `columns`.

    Each column is converted by its own type, whatever pandas once noted in an Arrow table's metadata.
    """
    if isinstance(data, pd.DataFrame):
        return data
    names = column_names(data)
    if columns is not None:
        wanted = set(columns)
        # With no column at all, the number of rows would be lost.
        names = [name for name in names if name in wanted] or names[:1]
    try:
        if _library(data) == "polars":
            import polars as pl

            data = data.lazy().select(pl.selectors.by_name(names)).collect().to_dict()
        values = {name: _converted(_column(data, name)) for name in names}
        labelled = [column.index for column in values.values() if isinstance(column, pd.Series)]
        if not all(index.equals(labelled[0]) for index in labelled):  # aligning them will leave gaps
            values = {name: _able_to_have_gaps(column) for name, column in values.items()}
        return pd.DataFrame(values, index=[0] if all(map(pd.api.types.is_scalar, values.values())) else None)
    except (ValueError, TypeError, KeyError, NotImplementedError) as error:
        raise DataError(
            f"The data do not form a table ({error}). Give columns of one length, each with its own name."
        ) from None


def _column(data: Any, name: str) -> Any:
    """A Polars Categorical is text also in Arrow and Parquet, where its labels stand as first seen."""
    column = data[name]
    if _library(data) == "pyarrow" and hasattr(column.type, "value_type"):
        notes = data.schema.field(name).metadata or {}
        if any(key.startswith(b"_PL_CATEGORICAL") for key in notes):
            column = _without_views(column)
            return column.cast(column.type.value_type)
    return column


def _converted(values: Any) -> Any:
    """One column. Left to itself, pandas turns whole numbers with gaps into floats, which merges long ids."""
    if _library(values) == "polars":
        return _from_polars(values)
    if _library(values) == "pyarrow":
        return _from_arrow(values) if hasattr(values, "null_count") else values.as_py()
    if isinstance(values, np.ndarray) and not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iu" and np.ma.is_masked(values):
        return pd.arrays.IntegerArray(values.data, np.ma.getmaskarray(values))
    if isinstance(values, list | tuple) and pd.api.types.infer_dtype(values) in ("integer", "integer-na"):
        return np.array(values, dtype=object) if pd.isna(list(values)).any() else values
    return values


def _able_to_have_gaps(column: Any) -> Any:
    return column.convert_dtypes() if isinstance(column, pd.Series) and column.dtype.kind in "iu" else column


def _from_arrow(column: Any) -> Any:
    import pyarrow as pa

    column = _without_views(column)
    if pa.types.is_integer(column.type) and column.null_count:
        gaps = column.is_null().to_numpy(zero_copy_only=False)
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(zero_copy_only=False), gaps)
    if pa.types.is_dictionary(column.type):
        with suppress(ValueError, NotImplementedError):  # pandas takes no null or repeated category
            return column.to_pandas(date_as_object=False).array
        return _from_arrow(column.cast(column.type.value_type))
    return column.to_pandas(date_as_object=False).array


def _without_views(column: Any) -> Any:
    """An Arrow column in a layout from which rows can be taken."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = column.type
    ordinary = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
    if pa.types.is_run_end_encoded(kind):
        return _without_views(pc.run_end_decode(column))
    if pa.types.is_dictionary(kind) and str(kind.value_type) in ordinary:
        return column.cast(pa.dictionary(pa.int32(), ordinary[str(kind.value_type)], kind.ordered))
    return column.cast(ordinary[str(kind)]) if str(kind) in ordinary else column


def _from_polars(column: Any) -> Any:
    import polars as pl

    if column.dtype == pl.Enum:
        codes = column.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, column.dtype.categories.to_list(), ordered=True)
    # Unlike an Enum's, the order of a Categorical's labels is an accident of the order of the rows.
    column = column.cast(pl.String) if column.dtype == pl.Categorical else column
    if str(column.dtype) in ("Object", "Int128", "UInt128"):  # Arrow has no such types
        return np.fromiter(column.to_list(), dtype=object, count=len(column))
    return _from_arrow(column.to_arrow()) if find_spec("pyarrow") else _converted(column.to_list())


def copied_rows(array: Any, positions: Any = None) -> Any:
    """A pandas array, or some rows of it, in memory of its own."""
    if not isinstance(array.dtype, pd.ArrowDtype):
        return array.copy() if positions is None else array[positions]
    import pyarrow as pa

    column = _without_views(pa.array(array))
    return pd.arrays.ArrowExtensionArray(_copied(column) if positions is None else column.take(positions))


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The user's table as it was at the fit, for the columns that an update may add."""

    table: Any

    @classmethod
    def of(cls, data: Any) -> "Snapshot":
        """A snapshot is not copied again, so that several fits can share one."""
        return data if isinstance(data, cls) else cls(_copied(data))


def _copied(data: Any) -> Any:
    """Even an immutable Arrow or Polars column of numbers can be a view of the user's NumPy array."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy()
        frame.index = data.index.copy(deep=True)
        for place, dtype in enumerate(data.dtypes):
            if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "iufmM":
                frame.isetitem(place, copied_rows(frame.iloc[:, place].array))
        return frame
    if isinstance(data, pd.Series):
        return pd.Series(copied_rows(data.array), data.index.copy(deep=True), data.dtype, data.name, False)
    if isinstance(data, Mapping):
        return {name: _copied(column) for name, column in data.items()}
    if _library(data) == "polars":
        if hasattr(data, "get_columns"):
            return type(data)([_copied(column) for column in data.get_columns()])
        if hasattr(data, "dtype") and (data.dtype.is_numeric() or data.dtype.is_temporal()):
            return data.gather(np.arange(len(data)))
        return data.clone()
    if _library(data) == "pyarrow":
        import pyarrow as pa

        if hasattr(data, "column_names"):
            return pa.Table.from_arrays([_copied(column) for column in data.columns], data.column_names)
        if hasattr(data, "null_count") and len(data) and pa.types.is_primitive(data.type):
            return pa.concat_arrays(getattr(data, "chunks", [data]))
        return data
    with suppress(TypeError):  # a generator, or a view of a dict
        return data.copy() if hasattr(data, "copy") else copy(data)
    return data
