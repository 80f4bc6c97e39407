"""Pseudo-cross-validation after Lin and Lee (2008): forecast each group's last rows from the rest."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mixedrobust.arguments import check_count
from mixedrobust.arrays import Bools, Ints
from mixedrobust.errors import DataError, DataWarning, MixedRobustError, ModelError, printable, warn
from mixedrobust.formula import Design, check_effect_count, check_factors, check_levels, extend, listing
from mixedrobust.inference.fit import Fit, fit_model
from mixedrobust.inference.prediction.forecast import COLUMNS, forecast_values
from mixedrobust.inference.uncertainty.wald import check_level
from mixedrobust.model import Model, check_family, sample_of
from mixedrobust.model.options import check_structure
from mixedrobust.model.subsets import Support
from mixedrobust.problem.sample import sort_rows


@dataclass(frozen=True, eq=False, repr=False)
class Holdout:
    """Forecasts of rows that a refit did not see.

    Attributes:
        forecasts: `observed`, `mean`, `std_error`, `lower` and `upper`, on the index of the held-out rows.
            `observed` is NaN for a censored row, which `mse` and `coverage` leave out.
        level: The level of the intervals.

    Examples:
        >>> import mixedrobust as mr
        >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
        >>> held = fit.holdout()
        >>> round(held.mse**0.5), round(held.coverage, 2)
        (43, 0.94)
    """

    forecasts: pd.DataFrame
    level: float
    _heading: str

    @property
    def mse(self) -> float:
        """The mean squared error of the forecasts."""
        return float(((self.forecasts["observed"] - self.forecasts["mean"]) ** 2).mean())

    @property
    def coverage(self) -> float:
        """The share of the responses that lie inside their intervals."""
        observed, lower, upper = self.forecasts[["observed", "lower", "upper"]].to_numpy().T
        return float(np.mean(((lower <= observed) & (observed <= upper))[~np.isnan(observed)]))

    def __repr__(self) -> str:
        observed, lower, upper = self.forecasts[["observed", "lower", "upper"]].to_numpy().T
        return (
            f"{printable(self._heading)}\nMean squared error: {self.mse:.4g}\n"
            f"Coverage of {100 * self.level:g}% intervals: {self.coverage:.1%} "
            f"({(observed < lower).sum():,} below, {(observed > upper).sum():,} above)"
            + f"\nThese figures leave out {np.isnan(observed).sum():,} censored rows."
            * bool(np.isnan(observed).any())
        )


def holdout(fit: Fit, last: int, level: float) -> Holdout:
    check_count("last", last, 1)
    check_level(level)
    fit.model.require_rows("holdout()")
    design = fit.model.design
    if not design.all_factors:
        raise ModelError("holdout() leaves out the last rows of each group, and this model has no groups.")
    factor = max(design.all_factors, key=lambda factor: len(factor.levels))
    if isinstance(design.spec.time, str):
        design.spec.clock.check_order(design.frame[design.spec.time])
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
        smaller, support = _model_of(fit.model, _kept(fit.model, held, factor.codes))
        refitted = fit_model(smaller)
    except MixedRobustError as error:
        raise type(error)(f"Without the last {rows} of each {factor.name} there is no fit. {error}") from None

    covered = support.covers(design.take(held))
    unknown = [] if covered.all() else support.dropped
    if not (reached := _reached(smaller, design)[held]).all():
        times = design.spec.clock.texts(np.unique(np.asarray(design.time)[held][~reached]))
        covered, unknown = covered & reached, [*unknown, f"the covariance at {listing(dict.fromkeys(times))}"]
    if not covered.all():
        lost = f"Without the last {rows} of each {factor.name} the data cannot estimate {listing(unknown)}"
        if not covered.any():
            raise DataError(
                f"{lost}, which every forecast needs. Use a trend and a correlation that reach to new times."
            )
        warn(f"{lost}, so {(~covered).sum():,} of the {len(covered):,} forecasts are left out.", DataWarning)
        held[held] = covered
    new = _coded_for(refitted.model.design, support.design(design.take(held)))
    forecasts = pd.DataFrame(forecast_values(refitted, new, None, level), new.index, COLUMNS)
    seen = np.ones(len(new.X), bool) if new.bounds is None else new.bounds.exact
    if not seen.any():
        raise DataError("Every held-out response is censored, so no forecast can be scored. Raise last.")
    forecasts.insert(0, "observed", np.where(seen, np.asarray(new.y), np.nan))
    heading = (
        f"Holdout of the last {rows} in {len(np.unique(factor.codes[held])):,} of {len(sizes):,} levels "
        f"of {factor.name} ({fit.model.family.name})"
    )
    return Holdout(forecasts, float(level), heading)


def _kept(model: Model, held: Bools, codes: Ints) -> Bools:
    """Groups too short to give up a row keep them all, but cannot by themselves support a late occasion."""
    if model.correlation is None or not model.correlation._free_by_occasion:
        return ~held
    times = model.spec.clock.times(model.sample.times)
    return ~held & (times <= times[~held & np.isin(codes, codes[held])].max())


def _reached(smaller: Model, design: Design) -> Bools:
    """The rows of the whole design that the smaller model's correlation has parameters for."""
    if smaller.correlation is None or design.time is None:
        return np.ones(len(design.X), bool)
    first = pd.Series(design.time).groupby(design.series.codes).transform("min").to_numpy()
    return smaller.correlation._reaches(design.time, design.time - first)


def _model_of(model: Model, rows: Bools) -> tuple[Model, Support]:
    design = model.design.take(rows)
    correlation = model.correlation and model.correlation._afresh()
    smaller = replace(model, design=design, data=sample_of(design), correlation=correlation)
    support = Support.of(smaller)
    smaller = support.model(smaller)
    design = smaller.design
    for grouping in design.spec.groupings:
        check_levels(smaller.spec, grouping, smaller.sample.nobs)
        check_effect_count(smaller.spec, grouping, smaller.sample.nobs)
    check_factors(design, smaller.sample.y)
    check_family(smaller)
    check_structure(design, smaller.sample, smaller.correlation)
    return smaller, support


def _coded_for(fitted: Design, new: Design) -> Design:
    """The new rows with the codes of the fitted ones. A level that lost all its rows is a new one."""
    factors = []
    for known, factor in zip(fitted.all_factors, new.all_factors, strict=True):
        where, levels = extend(known.levels, factor.levels, factor.name)
        factors.append(replace(factor, codes=where[factor.codes], levels=levels))
    return new.with_all_factors(factors)
