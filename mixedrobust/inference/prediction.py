"""Fitted values, predictions, residuals and simulated responses, row by row; lazy for a Dask frame."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.families.arguments import check_choice, check_count, check_flag
from mixedrobust.formula import Design, is_dask_frame
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.predictor import Predictor
from mixedrobust.model.partitioned.tasks import for_workers, lazily
from mixedrobust.parallel import seeds

RESIDUALS = ("response", "marginal", "pearson", "standardized")


def expected(fit: Fit, design: Design, population: bool = False) -> Floats:
    """Xβ + Z E[b | y] at a design's rows. New levels, and all with `population`, get E[b]."""
    return Predictor.of(fit, population).expected(design)


def predict(fit: Fit, newdata: Any, population: bool, allow_new_levels: bool) -> pd.Series:
    check_flag("population", population)
    check_flag("allow_new_levels", allow_new_levels)
    predictor = Predictor.of(fit, population)
    if newdata is None:
        return _at_own_rows(fit, predictor, _fitted, "fitted(), or predict() without newdata,")
    if not is_dask_frame(newdata):
        return predictor.predict(newdata, allow_new_levels)
    frame = newdata[[name for name in predictor.spec.columns if name in newdata.columns]]
    # Without rows, this names a column that is absent now rather than at compute().
    like = predictor.predict(pd.DataFrame(columns=newdata.columns), allow_new_levels)
    return lazily(frame, partial(_travelling(predictor).predict, allow_new_levels=allow_new_levels), like)


def residual_values(fit: Fit, design: Design, kind: str) -> Floats:
    """Residuals at the rows of a design that has its response and error structure."""
    return _residual_predictor(fit, kind).residuals(design, kind)


def residuals(fit: Fit, kind: str) -> pd.Series:
    return _at_own_rows(fit, _residual_predictor(fit, kind), partial(_residuals, kind), "residuals()")


def simulate(fit: Fit, n: int, seed: int | None) -> pd.DataFrame:
    check_count("n", n, 1)
    if fit.model.partitioned:
        draw = partial(_simulated_partition, seeds(seed, n))
        return _at_own_rows(fit, Predictor.of(fit, population=True), draw, "simulate()", numbered=True)
    design = fit.model.design
    draws = np.column_stack(
        [fit.model.draw(fit.parameters, np.random.default_rng(s)) for s in seeds(seed, n)]
    )
    return pd.DataFrame(draws if design.offset is None else draws + design.offset[:, None], design.index)


def _residual_predictor(fit: Fit, kind: str) -> Predictor:
    check_choice("kind", kind, RESIDUALS)
    return Predictor.of(fit, population=kind == "marginal")


def _travelling(predictor: Predictor) -> Predictor:
    return replace(predictor, spec=for_workers(predictor.spec))


def _at_own_rows(
    fit: Fit, predictor: Predictor, values: Callable[..., Any], caller: str, numbered: bool = False
) -> Any:
    model = fit.model
    if not model.partitioned:
        return values(predictor, model.design)
    frame = model.require_source(caller).frame[model.spec.columns]
    like = values(predictor, model.design).iloc[:0]
    return lazily(frame, partial(_on_partition, values, _travelling(predictor)), like, numbered)


def _on_partition(values: Callable[..., Any], predictor: Predictor, rows: pd.DataFrame, *number: int) -> Any:
    return values(predictor, predictor.spec.own_rows(rows), *number)


def _fitted(predictor: Predictor, design: Design) -> pd.Series:
    return pd.Series(predictor.expected(design), design.index, name=predictor.spec.response)


def _residuals(kind: str, predictor: Predictor, design: Design) -> pd.Series:
    return pd.Series(predictor.residuals(design, kind), design.index, name="residual")


def _simulated_partition(
    streams: Sequence[np.random.SeedSequence], predictor: Predictor, design: Design, number: int = 0
) -> pd.DataFrame:
    draws = [predictor.draw_partition(design, seed, number) for seed in streams]
    return pd.DataFrame(np.column_stack(draws), design.index)
