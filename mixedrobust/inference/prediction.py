"""Fitted values, predictions, residuals and simulated responses, row by row."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.engines.sample import sort_rows
from mixedrobust.errors import DataError, ModelError
from mixedrobust.families.registry import unknown_choice
from mixedrobust.formula import Design, as_frame
from mixedrobust.formula.frames import listing
from mixedrobust.inference.fit import Fit
from mixedrobust.model import sample_of
from mixedrobust.parallel import seeds

RESIDUALS = ("response", "marginal", "pearson", "standardized")


def expected(fit: Fit, design: Design, population: bool = False) -> Floats:
    """Xβ + Z E[b | y] at a design's rows. New levels, and all with `population`, get E[b]."""
    mean = design.X @ fit.parameters.beta + (0 if design.offset is None else design.offset)
    for number, factor in enumerate(design.factors):
        prior = fit.parameters.effects[number].mean
        if population:
            mean += factor.Z @ prior
        else:
            effects = np.vstack([fit.posterior[number].mean, prior])
            mean += np.einsum("ij,ij->i", factor.Z, effects[np.minimum(factor.codes, len(effects) - 1)])
    return mean


def predict(fit: Fit, newdata: Any, population: bool, allow_new_levels: bool) -> pd.Series:
    model = fit.model
    if newdata is None:
        return pd.Series(
            expected(fit, model.design, population), model.design.index, name=model.spec.response
        )
    if not population:
        design = model.spec.replay(newdata)
        if not allow_new_levels:
            _refuse_new_levels(fit, design)
    elif model.family.centered:
        design = model.spec.replay(newdata, random=False)
    else:
        design = model.spec.replay(_in_any_group(fit, newdata))
    values = np.full(design.n_input, np.nan)
    values[design.positions] = expected(fit, design, population)
    return pd.Series(values, design.input_index, name=model.spec.response)


def _in_any_group(fit: Fit, newdata: Any) -> pd.DataFrame:
    """The mean of an uncentred law needs Z, but not the groups."""
    spec, (grouping,) = fit.model.spec, fit.model.spec.groupings
    needed = {
        column for matrix in spec.matrices for variable in matrix.variables for column in variable.columns
    }
    labels = {column for variable in grouping.variables for column in variable.columns} - needed
    return as_frame(newdata).assign(**{column: fit.model.design.frame[column].iloc[0] for column in labels})


def _refuse_new_levels(fit: Fit, design: Design) -> None:
    for factor, grouping in zip(design.factors, fit.model.spec.groupings, strict=True):
        if len(new := factor.levels[len(grouping.levels) :]):
            raise DataError(
                f"{factor.name} has levels that were not in the fit: {listing(new)}. Pass "
                "allow_new_levels=True to give them the population mean."
            )


def residual_values(fit: Fit, design: Design, kind: str) -> Floats:
    """Residuals at the rows of a design that has its response and error structure."""
    if kind not in RESIDUALS:
        raise unknown_choice("kind", kind, RESIDUALS)
    values = design.y - expected(fit, design, population=kind == "marginal")
    if kind in ("response", "marginal"):
        return values
    sample, correlation = sample_of(design), fit.model.correlation
    values *= np.exp(-sample.log_error_scale(fit.parameters.dispersion))
    if kind == "standardized" and correlation is not None:
        order, starts = sort_rows(sample.groupings[0].codes, sample.time)
        process = correlation._process(sample.times[order], starts)
        values[order] = process.innovations(values[order], fit.parameters.correlation)
    return values


def residuals(fit: Fit, kind: str) -> pd.Series:
    design = fit.model.design
    return pd.Series(residual_values(fit, design, kind), design.index, name="residual")


def simulate(fit: Fit, n: int, seed: int | None) -> pd.DataFrame:
    if isinstance(n, bool) or not isinstance(n, Integral) or n < 1:
        raise ModelError(f"n must be a whole number of simulations, 1 or more; got {n!r}.")
    design = fit.model.design
    draws = np.column_stack(
        [fit.model.draw(fit.parameters, np.random.default_rng(s)) for s in seeds(seed, n)]
    )
    return pd.DataFrame(draws if design.offset is None else draws + design.offset[:, None], design.index)
