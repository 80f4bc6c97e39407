"""R's rds and RData files, through rdata, which runs none of the code that they may hold."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.errors import DataError, DataWarning, warn
from mixedrobust.formula import listing
from mixedrobust.io.tables.formats import Format, Labelled, Unpacked, library_errors, required

Attributes = Mapping[str, Any]


@dataclass(frozen=True)
class _Frame:
    """A data frame whose columns are still R's, so that other objects in the file cost nothing."""

    columns: list[tuple[str, Any]]


@dataclass(frozen=True)
class _Codes:
    """A column that haven read from Stata, SAS or SPSS."""

    values: pd.Series
    labels: dict[Any, str]


def read_r(source: Unpacked) -> Labelled:
    """The one data frame in the file, without its row names."""
    rdata = required("rdata", source.format, "formats")
    extension = ".rds" if source.format is Format.RDS else ".rda"
    with library_errors("R file"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="rdata")  # of classes, such as tibbles, that add nothing
        parsed = rdata.parser.parse_data(source.data, extension=extension)
        encoding = source.encoding or parsed.extra.encoding or "utf-8"
        converter = _converter(rdata, encoding)
        content = converter.convert(parsed)
        objects = content if source.format is Format.RDATA else {"": content}
        frames = {name: value for name, value in objects.items() if isinstance(value, _Frame)}
        if len(frames) != 1:
            found = f"the data frames {listing(frames)}" if frames else "no data frame"
            raise DataError(f"This R file holds {found}. Save one data frame with saveRDS().")
        (frame,) = frames.values()
        vectors = {name: v.values if isinstance(v, _Codes) else v for name, v in frame.columns}
        columns = {name: _series(values) for name, values in vectors.items() if _is_vector(values)}
    if others := [repr(name) for name in vectors if name not in columns]:
        warn(f"Columns that are lists or matrices were left out: {listing(others)}.", DataWarning)
    labels = {name: values.labels for name, values in frame.columns if isinstance(values, _Codes)}
    return pd.DataFrame(columns, copy=False), labels


def _converter(rdata: Any, encoding: str) -> Any:
    def labelled(values: Any, attributes: Attributes) -> _Codes:
        column = _series(values)
        gone = column.isin(np.asarray(attributes.get("na_values", [])))
        if "na_range" in attributes:
            gone |= column.between(*np.asarray(attributes["na_range"]))
        codes = attributes.get("labels")
        names = [] if codes is None else codes.coords[codes.dims[0]].to_numpy().tolist()
        return _Codes(
            column.mask(gone), dict(zip(np.asarray(codes).tolist() if names else [], names, strict=True))
        )

    classes = {
        "data.frame": lambda columns, attributes: _Frame(_named(columns, attributes)),
        "factor": _factor,
        "ordered": lambda codes, attributes: _factor(codes, attributes).cat.as_ordered(),
        "Date": lambda days, _: pd.to_datetime(_series(days), unit="D"),
        "POSIXct": _times,
        "integer64": _long_integers,
        "haven_labelled": labelled,
    }
    return rdata.conversion.SimpleConverter(classes, default_encoding=encoding)


def _named(columns: Any, attributes: Attributes) -> list[tuple[str, Any]]:
    names = [str(name) for name in attributes.get("names", ())]
    if len(set(names)) < len(names):
        raise DataError(f"Two columns are named {max(names, key=names.count)!r}. Rename one of them.")
    return list(zip(names, columns.values() if isinstance(columns, Mapping) else columns, strict=True))


def _is_vector(values: Any) -> bool:
    return isinstance(getattr(values, "shape", None), tuple) and values.shape[1:] in ((), (1,))


def _series(values: Any) -> pd.Series:
    """R's vector with the types that a text file would give it."""
    if isinstance(values, pd.Series):
        return values
    gaps, values = np.ma.getmaskarray(values).ravel(), np.asarray(values).ravel()
    if values.dtype.kind in "OU":
        if any(isinstance(value, bytes) for value in values):
            raise DataError("This R file's text is in another encoding. Set encoding, such as to 'cp1252'.")
        return pd.Series(values.tolist())
    column = pd.Series(values.astype(values.dtype.newbyteorder("=")))
    if values.dtype.kind == "f":
        return column.mask(column.isna())  # R's NA is a NaN that makes NumPy warn
    return (
        column.astype("boolean" if values.dtype.kind == "b" else float).mask(gaps) if gaps.any() else column
    )


def _factor(codes: Any, attributes: Attributes) -> pd.Series:
    levels = _series(attributes["levels"])
    known = pd.Categorical(levels, levels.dropna().unique())
    return pd.Series(known.take(_series(codes).fillna(0).to_numpy(int) - 1, allow_fill=True))


def _times(seconds: Any, attributes: Attributes) -> pd.Series:
    zone = str(attributes.get("tzone", [""])[0])
    return pd.to_datetime(_series(seconds), unit="s", utc=True).dt.tz_convert(zone or "UTC")


def _long_integers(doubles: Any, _: Attributes) -> pd.Series:
    """bit64 keeps each integer in the bytes of a double, and the smallest for NA."""
    values = np.ascontiguousarray(doubles, dtype=float).view(np.int64)
    gaps = values == np.iinfo(np.int64).min
    return pd.Series(pd.arrays.IntegerArray(values, gaps) if gaps.any() else values)
