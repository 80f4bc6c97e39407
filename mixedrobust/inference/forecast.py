"""Forecasts of new responses, given the rows of their groups (Lin and Lee, 2008, Section 5)."""

from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.engines.predictive import OneFactor, SeveralFactors
from mixedrobust.formula import Design
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.forecast_rows import check_error_structure, read_rows
from mixedrobust.inference.tables import check_level
from mixedrobust.model import sample_of

COLUMNS = ["mean", "std_error", "lower", "upper"]


def forecast(fit: Fit, newdata: Any, observed: Any, level: float) -> pd.DataFrame:
    check_level(level)
    new, further = read_rows(fit.model, newdata, observed)
    table = np.full((new.n_input, len(COLUMNS)), np.nan)
    if len(new.positions):
        table[new.positions] = forecast_values(fit, new, further, level)
    return pd.DataFrame(table, new.input_index, COLUMNS)


def forecast_cov(fit: Fit, newdata: Any, observed: Any) -> pd.DataFrame:
    new, further = read_rows(fit.model, newdata, observed)
    cov = np.full((new.n_input, new.n_input), np.nan)
    if len(new.positions):
        with fit.model.threads():
            cov[np.ix_(new.positions, new.positions)] = _predictive(fit, new, further).cov()
    return pd.DataFrame(cov, new.input_index, new.input_index)


def forecast_values(fit: Fit, new: Design, observed: Design | None, level: float) -> Floats:
    """Rows × COLUMNS, for designs whose codes and times continue the fit's."""
    with fit.model.threads():
        table = _predictive(fit, new, observed).summary((1 - level) / 2)
    return table if new.offset is None else table + np.outer(new.offset, [1, 0, 1, 1])


def _predictive(fit: Fit, new: Design, observed: Design | None) -> OneFactor | SeveralFactors:
    past = [fit.model.sample] if observed is None else [fit.model.sample, sample_of(observed)]
    if len(new.factors) > 1:
        return SeveralFactors(fit.likelihood, fit.theta, past, sample_of(new))
    check_error_structure(fit, past, new)
    return OneFactor(fit.likelihood, fit.theta, fit.curvature.root, past, sample_of(new))
