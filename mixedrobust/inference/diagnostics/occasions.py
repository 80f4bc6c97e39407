"""The errors' scale matrix over the occasions of a group."""

from functools import partial

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.inference.fit import Fit
from mixedrobust.model import Model

_MOST_OCCASIONS = 2000


def error_cov(fit: Fit) -> pd.DataFrame:
    model, parameters = fit.model, fit.parameters
    model.require_additive("error_cov()")
    if (correlation := model.correlation) is None:
        raise ModelError(
            "error_cov() needs a correlation, which says what the occasions are. These errors are "
            "independent: see sigma and dispersion."
        )
    log_dispersion, times, labels = _occasions(fit)
    if len(times) > _MOST_OCCASIONS:
        raise ModelError(
            f"These data have {len(times):,} occasions, too many for a matrix. group_moments(level) gives "
            "the covariance of one group's rows."
        )
    scales = np.exp(log_dispersion)
    matrix = correlation._matrix(times, parameters.correlation) * np.outer(scales, scales)
    # Two occasions that no group has both of can be a lag apart that the structure does not know.
    known = correlation._reaches(np.repeat(times, len(times)), (times[:, None] - times).ravel())
    matrix = np.where(known.reshape(matrix.shape), matrix, np.nan)
    if (strata := model.spec.clock.strata) is None:
        return pd.DataFrame(matrix, labels, labels)
    # The blocks one above another, with NaN for an occasion that a level lacks.
    codes = strata.level_codes(times)
    _, first, column = np.unique(model.spec.clock.times(times), return_index=True, return_inverse=True)
    stacked, (j, k) = np.full((len(times), len(first)), np.nan), np.nonzero(codes[:, None] == codes)
    stacked[j, column[k]] = matrix[j, k]
    rows = pd.MultiIndex([strata.levels, labels[first]], [codes, column], names=[strata.by, labels.name])
    return pd.DataFrame(stacked, rows, labels[first])


def _occasions(fit: Fit) -> tuple[Floats, Floats, pd.Index]:
    """The occasions' mean log sigma, their times and their labels."""
    model, spec, dispersion = fit.model, fit.model.spec, fit.parameters.dispersion
    table = _pooled(model.each_part(partial(_by_time_or_turn, dispersion), "rows", "error_cov()"))
    times = table.index.to_numpy(dtype=float)
    if isinstance(spec.time, str):
        labels = spec.clock.labels(times).rename(spec.time)
    else:
        labels = pd.Index(times.astype(int) + 1, name="row")
    if spec.time is None:
        times = np.zeros(len(times))
        # Without a time, a dispersion that differs at every row of a group tells its occasions apart.
        variables = spec.dispersion_matrix.variables if spec.dispersion_matrix else []
        if columns := list(dict.fromkeys(c for variable in variables for c in variable.columns)):
            cells = _pooled(model.each_part(partial(_by_cell, dispersion, columns), "design", "error_cov()"))
            if len(cells) == len(times) and not cells["repeats"].any():
                table, labels = cells, cells.index
    return (table["log_dispersion"] / table["rows"]).to_numpy(), times, labels


def _pooled(parts: list[pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(parts)
    return table.groupby(level=table.index.names if table.index.nlevels > 1 else 0, observed=True).sum()


def _rows(dispersion: Floats, D: Floats | None, count: int) -> pd.DataFrame:
    return pd.DataFrame(
        {"log_dispersion": dispersion[0] if D is None else D @ dispersion, "rows": np.ones(count)}
    )


def _by_time_or_turn(dispersion: Floats, part: Model) -> pd.DataFrame:
    sample = part.sample
    codes = sample.series.codes
    occasion = pd.Series(codes).groupby(codes).cumcount() if sample.time is None else sample.time
    return _rows(dispersion, sample.D, len(codes)).groupby(occasion).sum()


def _by_cell(dispersion: Floats, columns: list[str], part: Model) -> pd.DataFrame:
    design = part.design
    keys = [design.frame[name].reset_index(drop=True) for name in columns]
    repeats = pd.concat([*keys, pd.Series(design.series.codes)], axis=1, ignore_index=True).duplicated()
    return (
        _rows(dispersion, design.D, len(repeats)).assign(repeats=repeats).groupby(keys, observed=True).sum()
    )
