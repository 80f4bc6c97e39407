"""Checks of the options that several kinds of plot share."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from mixedrobust.arguments import check_choice, one_or_more, unknown_choice
from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import ModelError
from mixedrobust.inference.factors import factor_number
from mixedrobust.inference.fit import Fit


@dataclass(frozen=True)
class Effect:
    """One random effect: the places of its factor and of its column, and their names."""

    factor_number: int
    column: int
    factor: str
    name: str

    def means(self, fit: Fit) -> Floats:
        return fit.posterior[self.factor_number].mean[:, self.column]


def chosen_effects(fit: Fit, factor: str | None, effects: Any = None) -> list[Effect]:
    """The named effects of one factor, or all of them."""
    names: Any = fit.model.factor_names
    if not names:
        raise ModelError('This plot shows random effects, and the model has none. Try plot("diagnostics").')
    check_choice("factor", names[0] if factor is None else factor, names)
    number = factor_number(fit, factor)
    grouping = fit.model.spec.groupings[number]
    names = grouping.columns if effects is None else one_or_more("effects", effects)
    for name in names:
        check_choice("effects", name, grouping.columns)
    return [Effect(number, grouping.columns.index(n), grouping.name, n) for n in dict.fromkeys(names)]


def model_column(fit: Fit, name: Any, option: str) -> pd.Series:
    """One of the columns that the model reads, which are all that a fit keeps."""
    frame = fit.model.design.frame
    if not isinstance(name, str) or name not in frame.columns:
        raise ModelError(
            f"{unknown_choice(option, name, frame.columns)} A fit keeps only the columns it uses."
        )
    return frame[name]


def row_numbers(codes: Ints) -> Floats:
    return pd.Series(codes).groupby(codes).cumcount().to_numpy(dtype=float) + 1


def numbers(column: pd.Series, option: str) -> Floats:
    if not is_numeric(column):
        raise ModelError(f"{option} must name a numeric column, and {column.name!r} is not one.")
    return column.to_numpy(dtype=float)


def is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)
