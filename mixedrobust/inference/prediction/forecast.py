"""Forecasts of new responses, given the rows of their groups (Lin and Lee, 2008, Section 5).

The new rows are coded as a continuation of the fit's, and checked against its error structure.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mixedrobust.arguments import check_count
from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import DataError, DataWarning, ModelError, warn
from mixedrobust.formula import ROW_ORDER, Design, Spec, as_frame, check_one_stratum, listing
from mixedrobust.formula.limits import MAX_CELLS
from mixedrobust.inference.fit import Fit, advice
from mixedrobust.inference.parts import fetch_groups_in
from mixedrobust.inference.tolerances import NEGLIGIBLE_VARIANCE
from mixedrobust.inference.uncertainty.interface import quantile
from mixedrobust.inference.uncertainty.methods import uncertainty_of
from mixedrobust.inference.uncertainty.sensitivity import least_df
from mixedrobust.inference.uncertainty.wald import check_level
from mixedrobust.integrators.interface import Predictive
from mixedrobust.integrators.registry import predictive
from mixedrobust.laws.correlation.schedule import Schedule
from mixedrobust.laws.response.support import Reading
from mixedrobust.model import Model, sample_of
from mixedrobust.problem.sample import Sample, sort_rows, stack

COLUMNS = ["mean", "std_error", "lower", "upper"]

Trials = int | str | None


def forecast(fit: Fit, newdata: Any, observed: Any, level: float, trials: Trials = None) -> pd.DataFrame:
    check_level(level)
    _check_has_forecasts(fit)
    fit = fetch_groups_in(fit, newdata, observed)
    new, further = read_rows(fit.model, newdata, observed, trials)
    table = np.full((new.n_input, len(COLUMNS)), np.nan)
    if len(new.positions):
        table[new.positions] = forecast_values(fit, new, further, level)
    return pd.DataFrame(table, new.input_index, COLUMNS)


def forecast_cov(fit: Fit, newdata: Any, observed: Any, trials: Trials = None) -> pd.DataFrame:
    _check_has_forecasts(fit)
    fit = fetch_groups_in(fit, newdata, observed)
    new, further = read_rows(fit.model, newdata, observed, trials)
    count = new.n_input
    refusal = ModelError(
        f"The covariance of {count:,} forecasts would take {8e-9 * count**2:,.1f} GB, and several times that "
        "to compute. Ask for a few groups at a time, or use forecast() for the standard errors."
    )
    if count**2 > MAX_CELLS:
        raise refusal
    try:
        cov = np.full((count, count), np.nan)
        if len(new.positions):
            with fit.model.threads():
                cov[np.ix_(new.positions, new.positions)] = _predictive(fit, new, further).cov()
        return pd.DataFrame(cov, new.input_index, new.input_index)
    except MemoryError:
        raise refusal from None


def forecast_values(fit: Fit, new: Design, observed: Design | None, level: float) -> Floats:
    """Rows × COLUMNS, for designs whose codes and times continue the fit's."""
    with fit.model.threads():
        table = _predictive(fit, new, observed).summary((1 - level) / 2)
    if fit.model.spec.known_variances and new.factors:
        table[:, 2:] = _with_t_limits(fit, new, table, level)
    law = fit.parameters.response
    if law.additive:
        return table if new.offset is None else table + np.outer(new.offset, [1, 0, 1, 1])
    if endless := np.isinf(table[:, 0]).sum():
        warn(
            f"The mean of {endless:,} of the {len(table):,} forecasts is infinite: with a {law.link.name} "
            "link, effects with heavy tails leave them none. Their limits hold.",
            DataWarning,
        )
    return table


def _with_t_limits(fit: Fit, new: Design, table: Floats, level: float) -> Floats:
    """The limits stretched from z to t at the df of the pooled mean, as few studies say little of τ."""
    X, which = np.unique(new.X, axis=0, return_inverse=True)
    df = uncertainty_of(fit).df(X @ fit.likelihood.coordinates.beta_jacobian)[which.ravel()]
    stretch = quantile(np.where(np.isnan(df), least_df(fit.model), df), level) / special.ndtri(
        (1 + level) / 2
    )
    return table[:, :1] + stretch[:, None] * (table[:, 2:] - table[:, :1])


def _check_has_forecasts(fit: Fit) -> None:
    if fit.estimate.collapsed:
        raise ModelError(f"This fit has no forecasts. {advice(fit)}")


def _predictive(fit: Fit, new: Design, observed: Design | None) -> Predictive:
    _check_has_forecasts(fit)
    past = [fit.model.sample] if observed is None else [fit.model.sample, sample_of(observed)]
    check_error_structure(fit, past, new)
    try:
        return predictive(fit.likelihood, fit.theta, fit.curvature.root, past, sample_of(new))
    except np.linalg.LinAlgError:
        raise ModelError(
            "The effects of these groups cannot be computed from their rows. Look for extreme values in "
            "observed, or refit with lighter tails, as in StudentT(df=4)."
        ) from None


def read_rows(
    model: Model, newdata: Any, observed: Any, trials: Trials = None
) -> tuple[Design, Design | None]:
    """The designs of the rows to forecast, and of the further observed ones if there are any."""
    if newdata is None:
        raise DataError("A forecast needs newdata, a table of the rows to forecast. See also holdout().")
    spec, past, further = model.spec, [model.sample], None
    if observed is not None:
        further = _continuing(spec.replay(observed, response=True, errors=True), past)
        if dropped := further.n_input - len(further.positions):
            warn(
                f"Left out {dropped:,} of {further.n_input:,} observed rows with missing values.", DataWarning
            )
        if len(further.positions):
            # A new group has one code in both tables.
            spec = spec.with_levels_of(further.all_factors)
            past.append(sample_of(further))
    studies = spec.known_variances and trials is None
    new = _of_studies(model, spec, newdata) if studies else _with_trials(spec, newdata, trials)
    return _continuing(new, past), further if len(past) > 1 else None


def _of_studies(model: Model, spec: Spec, newdata: Any) -> Design:
    """The design of rows that may lack their known variances, and so stand for true effects.

    Where they lack a factor's labels, each row has a new level of it.
    """
    frame = as_frame(newdata)
    unnamed = [name for name in spec.label_columns if name not in frame]
    frame = frame.assign(**{name: model.design.frame[name].iloc[0] for name in unnamed})
    design = (spec if spec.weights in frame else replace(spec, weights=None)).replay(frame, errors=True)
    count, factors = len(design.X), list(design.factors)
    for number, (grouping, factor) in enumerate(zip(spec.groupings, design.factors, strict=True)):
        if any(name in unnamed for variable in grouping.variables for name in variable.columns):
            levels = pd.RangeIndex(len(factor.levels) + count)
            factors[number] = replace(factor, codes=len(factor.levels) + np.arange(count), levels=levels)
    if design.weights is None:
        total = np.sum(np.asarray(model.some_groups.weights))
        design = replace(design, weights=np.full(count, total / NEGLIGIBLE_VARIANCE))
    return design.with_all_factors(factors)


def _with_trials(spec: Spec, newdata: Any, trials: Trials) -> Design:
    """The design of the rows to forecast. For events, its weights are their trials."""
    if trials is not None and spec.reading is not Reading.EVENTS:
        raise ModelError("trials is for responses that are events out of trials. Leave it out.")
    if isinstance(trials, str):
        return replace(spec, weights=trials).replay(newdata, errors=True)
    if trials is not None:
        check_count("trials", trials, 1)
        design = replace(spec, weights=None).replay(newdata, errors=True)
        return replace(design, weights=np.full(len(design.X), float(trials)))
    if spec.reading is Reading.EVENTS and (spec.counts_events or spec.weights):
        frame, needed = as_frame(newdata), [spec.weights] if spec.weights else spec.outcome.columns
        if lacking := [
            name for name in needed if name not in frame or (len(frame) and frame[name].isna().all())
        ]:
            raise DataError(
                f"A forecast of events needs their trials, and newdata has no values of {listing(lacking)}. "
                "Give them with trials=, as a number or the name of a column."
            )
    return spec.replay(newdata, response=spec.counts_events, errors=True)


def _continuing(design: Design, past: list[Sample]) -> Design:
    """Where row order is time, a group's rows follow its last complete row."""
    if design.spec.time is not ROW_ORDER or design.time is None:
        return design
    factor = design.series
    turns = np.zeros(len(factor.levels))
    for sample in past:
        np.maximum.at(turns, sample.series.codes, sample.times + 1)
    return replace(design, time=design.time + turns[factor.codes])


def check_error_structure(fit: Fit, past: list[Sample], new: Design) -> None:
    """Refuse rows that the fitted correlation cannot describe together with their groups' past."""
    if (correlation := fit.model.correlation) is None:
        return
    factor, samples = new.series, [*past, sample_of(new)]
    if new.own_series is not None and fit.model.problem.by_groups:
        _check_nested(samples, new)
    codes = np.concatenate([sample.series.codes for sample in samples])
    rows = np.flatnonzero(np.isin(codes, factor.codes))
    if not correlation._serial:
        _check_sizes(fit, codes[rows], new)
        return
    times = np.concatenate([sample.times for sample in samples])
    check_one_stratum(times[rows], codes[rows], new.spec, factor)
    order, starts = sort_rows(codes[rows], times[rows])
    rows = rows[order]
    repeats = np.flatnonzero((np.diff(times[rows]) == 0) & (np.diff(codes[rows]) == 0))
    if len(repeats):
        pair = rows[repeats[0] : repeats[0] + 2]
        tables = ["the fit", *["observed"] * (len(past) - 1), "newdata"]
        first, second = np.repeat(tables, [len(sample.y) for sample in samples])[pair]
        where = f"twice in {first}" if first == second else f"both in {first} and in {second}"
        cure = "; predict() gives fitted values at observed times" if first != second == "newdata" else ""
        raise DataError(
            f"{factor.name} {listing(factor.levels[codes[pair[:1]]])} has {new.spec.time} = "
            f"{new.spec.clock.texts(times[pair[:1]])[0]} {where}. Under {correlation!r} a group has one "
            f"response at each time, so leave the repeated row out{cure}."
        )
    correlation._check_times(new.spec.clock.labelled(Schedule(times[rows], starts)))


def _check_nested(samples: list[Sample], new: Design) -> None:
    whole = stack(samples)
    if not whole.groupings[0].contains(whole.series):
        raise DataError(
            f"In the fit each {new.series.name} lies within one {new.factors[0].name}, and these rows put "
            "one in two. Correct their labels."
        )


def _check_sizes(fit: Fit, codes: Ints, new: Design) -> None:
    correlation, factor, sizes = fit.model.correlation, new.series, np.bincount(codes)
    assert correlation is not None
    (rho,) = correlation._at_lags(np.ones(1), fit.parameters.correlation)
    if 1 + (sizes.max() - 1) * rho <= 0:
        raise ModelError(
            f"No more than {int(np.ceil(-1 / rho))} rows can share the fitted correlation of {rho:.3g}, and "
            f"{factor.name} {listing(factor.levels[[sizes.argmax()]])} would have {sizes.max()}. Forecast "
            f"fewer rows, or fit without {correlation!r}."
        )
