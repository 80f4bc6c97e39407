"""What a column holds, and its conversion to numbers."""

from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.errors import DataError

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_TIMES = ("datetime64", "datetime", "date", "timedelta64", "timedelta", "period", "time")


def plain(column: pd.Series) -> pd.Series:
    """A column in NumPy's dtype where it has a nullable or Arrow one, unless it is numbers with gaps."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype):
        if dtype.kind == "O" and pd.api.types.infer_dtype(column) in _NUMBERS:
            return column.infer_objects()
        return column
    if dtype.kind in "iufb":
        if column.hasnans:
            return column
        return pd.Series(column.to_numpy(getattr(dtype, "numpy_dtype", None)), column.index, name=column.name)
    if isinstance(dtype, pd.ArrowDtype):
        import pyarrow as pa

        converted = pa.array(column.array).to_pandas(date_as_object=False)
        return converted.set_axis(column.index).rename(column.name)
    return column


def kind_of(column: pd.Series) -> str:
    """'number', 'time' or 'label'."""
    if column.dtype.kind in "iufb":
        return "number"
    inferred = pd.api.types.infer_dtype(column)
    return "number" if inferred in _NUMBERS else "time" if inferred in _TIMES else "label"


def row_name(index: pd.Index, position: Any) -> str:
    return f"row {index[position : position + 1].tolist()[0]!r}"


def as_numbers(value: Any, name: str) -> Floats:
    """A column as floats, or an error that says what else it holds."""
    if not isinstance(value, pd.Series):
        raise DataError(f"{name} must be one column of numbers.")
    kind = kind_of(pd.Series(value.cat.categories) if value.dtype == "category" else value)
    if kind == "number":
        return value.to_numpy(dtype=float)
    if kind == "time":
        raise DataError(
            f"{name} holds dates or durations, where numbers are needed. Convert it in the unit you want, "
            "such as days with (column - column.min()) / pd.Timedelta(days=1), or use factor() for levels."
        )
    words = np.flatnonzero(parsed_numbers(value).isna())
    if len(words):
        raise DataError(
            f"{name} must be numeric, but holds {value.iloc[words[:1]].tolist()[0]!r} in "
            f"{row_name(value.index, words[0])}. Correct that value, or use a column of numbers."
        )
    raise DataError(f"{name} must be numeric, but is stored as {value.dtype}. Convert it with astype(float).")


def parsed_numbers(labels: pd.Series | pd.Index) -> pd.Series:
    """Each label as a number, or NaN."""
    return pd.to_numeric(pd.Series(labels.astype(str), dtype=object), errors="coerce")


def check_finite(numbers: Floats, name: str, index: pd.Index) -> None:
    finite = np.isfinite(numbers)
    if not finite.all():
        bad = np.flatnonzero(~finite.reshape(len(index), -1).all(axis=1))
        raise DataError(
            f"{name} is infinite or undefined in {len(bad):,} of {len(index):,} rows, first in "
            f"{row_name(index, bad[0])}. Correct or remove those rows, or use a transform that suits them."
        )
