"""The errors' scale matrix over the occasions of a group."""

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import ModelError
from mixedrobust.inference.fit import Fit

_MOST_OCCASIONS = 2000


def error_cov(fit: Fit) -> pd.DataFrame:
    model, parameters = fit.model, fit.parameters
    if (correlation := model.correlation) is None:
        raise ModelError(
            "error_cov() needs a correlation, which says what the occasions are. These errors are "
            "independent: see sigma and dispersion."
        )
    model.require_rows("error_cov()")
    occasion, times, labels = _occasions(fit)
    if len(times) > _MOST_OCCASIONS:
        raise ModelError(
            f"These data have {len(times):,} occasions, too many for a matrix. group_moments(level) gives "
            "the covariance of one group's rows."
        )
    sample = model.sample
    log_sigma = (
        parameters.dispersion[0] * np.ones(len(occasion))
        if sample.D is None
        else sample.D @ parameters.dispersion
    )
    scales = np.exp(np.bincount(occasion, log_sigma) / np.bincount(occasion))
    matrix = correlation._matrix(times, parameters.correlation) * np.outer(scales, scales)
    # Two occasions that no group has both of can be a lag apart that the structure does not know.
    known = correlation._reaches(np.repeat(times, len(times)), (times[:, None] - times).ravel())
    return pd.DataFrame(np.where(known.reshape(matrix.shape), matrix, np.nan), labels, labels)


def _occasions(fit: Fit) -> tuple[Ints, Floats, pd.Index]:
    """Each row's occasion, and the occasions' times and labels."""
    design, spec = fit.model.design, fit.model.spec
    if design.time is not None:
        times, occasion = np.unique(design.time, return_inverse=True)
        if isinstance(spec.time, str):
            return occasion, times, spec.clock.labels(times).rename(spec.time)
        return occasion, times, pd.Index(times.astype(int) + 1, name="row")
    codes = design.series.codes
    if spec.log_sigma is not None:
        # Without a time, a dispersion that differs at every row of a group tells its occasions apart.
        columns = list(dict.fromkeys(c for variable in spec.log_sigma.variables for c in variable.columns))
        if columns:
            cells = design.frame.reset_index(drop=True).groupby(columns, observed=True)
            cell, count = cells.ngroup().to_numpy(), cells.ngroups
            if count == np.bincount(codes).max() and len(np.unique(codes * count + cell)) == len(cell):
                return cell, np.zeros(count), cells.size().index
    occasion = pd.Series(codes).groupby(codes).cumcount().to_numpy()
    return occasion, np.zeros(occasion.max() + 1), pd.RangeIndex(1, occasion.max() + 2, name="row")
