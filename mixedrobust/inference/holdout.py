"""Pseudo-cross-validation after Lin and Lee (2008): forecast each group's last rows from the rest."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mixedrobust.arrays import Bools
from mixedrobust.engines.sample import sort_rows
from mixedrobust.errors import DataError, MixedRobustError
from mixedrobust.families.arguments import check_count
from mixedrobust.formula import Design, check_effect_count, check_factors, check_levels, extend
from mixedrobust.inference.fit import Fit, fit_model
from mixedrobust.inference.forecast import COLUMNS, forecast_values
from mixedrobust.inference.tables import check_level
from mixedrobust.model import Model, check_family, sample_of
from mixedrobust.model.options import check_structure


@dataclass(frozen=True, eq=False, repr=False)
class Holdout:
    """Forecasts of rows that a refit did not see.

    Attributes:
        forecasts: `observed`, `mean`, `std_error`, `lower` and `upper`, on the index of the held-out rows.
        level: The level of the intervals.
    """

    forecasts: pd.DataFrame
    level: float
    _heading: str

    @property
    def mse(self) -> float:
        """The mean squared error of the forecasts."""
        return float(np.mean((self.forecasts["observed"] - self.forecasts["mean"]).to_numpy() ** 2))

    @property
    def coverage(self) -> float:
        """The share of the responses that lie inside their intervals."""
        observed, lower, upper = self.forecasts[["observed", "lower", "upper"]].to_numpy().T
        return float(np.mean((lower <= observed) & (observed <= upper)))

    def __repr__(self) -> str:
        observed, lower, upper = self.forecasts[["observed", "lower", "upper"]].to_numpy().T
        return (
            f"{self._heading}\nMean squared error: {self.mse:.4g}\n"
            f"Coverage of {100 * self.level:g}% intervals: {self.coverage:.1%} "
            f"({(observed < lower).sum():,} below, {(observed > upper).sum():,} above)"
        )


def holdout(fit: Fit, last: int, level: float) -> Holdout:
    check_count("last", last, 1)
    check_level(level)
    fit.model.require_rows("holdout()")
    design = fit.model.design
    factor = max(design.factors, key=lambda factor: len(factor.levels))
    order, starts = sort_rows(factor.codes, design.time)
    sizes = np.diff(starts, append=len(order))
    if last >= sizes.max():
        raise DataError(
            f"No level of {factor.name} has more than {sizes.max():,} rows, so none can give up its last "
            f"{last:,}. Lower last."
        )
    held = np.empty(len(order), bool)
    held[order] = np.arange(len(order)) >= np.repeat(starts + sizes - last * (sizes > last), sizes)
    rows = "row" if last == 1 else f"{last:,} rows"
    try:
        refitted = fit_model(_model_of(fit.model, ~held))
    except MixedRobustError as error:
        raise type(error)(f"Without the last {rows} of each {factor.name} there is no fit. {error}") from None

    new = _coded_for(refitted.model.design, design.take(held))
    forecasts = pd.DataFrame(forecast_values(refitted, new, None, level), new.index, COLUMNS)
    forecasts.insert(0, "observed", new.y)
    heading = (
        f"Holdout of the last {rows} in {(sizes > last).sum():,} of {len(sizes):,} levels of {factor.name} "
        f"({fit.model.family.name})"
    )
    return Holdout(forecasts, float(level), heading)


def _model_of(model: Model, rows: Bools) -> Model:
    design = model.design.take(rows)
    smaller = replace(model, design=design, sample=sample_of(design))
    for grouping in design.spec.groupings:
        check_levels(grouping, smaller.sample.nobs)
        check_effect_count(grouping, smaller.sample.nobs)
    check_factors(design, smaller.sample.y)
    check_family(smaller)
    check_structure(design, smaller.sample, model.correlation)
    return smaller


def _coded_for(fitted: Design, new: Design) -> Design:
    """The new rows with the codes of the fitted ones. A level that lost all its rows is a new one."""
    factors = []
    for known, factor in zip(fitted.factors, new.factors, strict=True):
        where, levels = extend(known.levels, factor.levels, factor.name)
        factors.append(replace(factor, codes=where[factor.codes], levels=levels))
    return replace(new, factors=tuple(factors))
