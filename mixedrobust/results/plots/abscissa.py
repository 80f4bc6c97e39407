"""The horizontal axis along which a group's rows are laid out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import ModelError
from mixedrobust.formula import factorize
from mixedrobust.inference.fit import Fit
from mixedrobust.results.plots import drawing
from mixedrobust.results.plots.options import model_column

_MOST_TICKS = 12


@dataclass(frozen=True, eq=False)
class Abscissa:
    """Each row's position. Categories stand at 0, 1, … and are named by `levels`."""

    name: str
    values: Floats
    levels: pd.Index | None = None

    def mark(self, panel: Any, narrow: bool = False) -> None:
        if self.levels is None:
            panel.locator_params(axis="x", nbins=4 if narrow else "auto", integer=not (self.values % 1).any())
            return
        places = np.arange(0, len(self.levels), -(-len(self.levels) // _MOST_TICKS))
        texts = [drawing.label(level) for level in self.levels[places]]
        crowded = len(texts) * (1 + max(map(len, texts))) > (16 if narrow else 70)
        panel.set_xticks(places, texts, rotation=90 if crowded else 0)
        panel.set_xlim(-0.4, len(self.levels) - 0.6)


def choose_abscissa(fit: Fit, number: int, x: str | None) -> Abscissa:
    """The named column; else the likeliest time that varies within groups; else the order of the rows."""
    if x is not None:
        return _of_column(model_column(fit, x, "x"), x)
    spec, codes = fit.model.spec, fit.model.design.all_factors[number].codes
    slopes = [
        c for matrix in spec.all_groupings[number].matrices for v in matrix.variables for c in v.columns
    ]
    names = dict.fromkeys(
        [*([spec.time] if isinstance(spec.time, str) else []), *slopes, *spec.fixed_columns]
    )
    columns = (_of_column(fit.model.design.frame[name], name) for name in names)
    varying = [column for column in columns if varies_within(column.values, codes)]
    if varying and varying[0].name == spec.time:
        return varying[0]
    if varying:
        return min(varying, key=lambda column: column.levels is not None)
    return Abscissa("Row within the group", row_numbers(codes))


def row_numbers(codes: Ints) -> Floats:
    return pd.Series(codes).groupby(codes).cumcount().to_numpy(dtype=float) + 1


def varies_within(values: Any, codes: Ints) -> bool:
    one_of_each = np.empty(codes.max() + 1, values.dtype)
    one_of_each[codes] = values
    return bool((values != one_of_each[codes]).any())


def numbers(column: pd.Series, option: str) -> Floats:
    if not _is_numeric(column):
        raise ModelError(f"{option} must name a numeric column, and {column.name!r} is not one.")
    return column.to_numpy(dtype=float)


def _is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def _of_column(column: pd.Series, name: str) -> Abscissa:
    if _is_numeric(column):
        return Abscissa(name, column.to_numpy(dtype=float))
    codes, levels = factorize(column, name)
    return Abscissa(name, codes.astype(float), levels)
