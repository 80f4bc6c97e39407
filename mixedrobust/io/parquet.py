"""Parquet files, through pyarrow."""

import io

import pandas as pd

from mixedrobust.errors import DataError


def read_parquet(data: bytes) -> pd.DataFrame:
    """The file's columns in their own types, with a named index among them and rows numbered from 1."""
    try:
        import pyarrow
    except ImportError:
        raise DataError("Reading Parquet needs pyarrow. Install it with: pip install pyarrow") from None
    try:
        frame = pd.read_parquet(io.BytesIO(data), engine="pyarrow")
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise DataError(f"This Parquet file is damaged ({error}). Write or copy it again.") from None
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    decimals = [name for name, column in frame.items() if pd.api.types.infer_dtype(column) == "decimal"]
    return frame.astype(dict.fromkeys(decimals, float)).set_axis(pd.RangeIndex(1, len(frame) + 1))
