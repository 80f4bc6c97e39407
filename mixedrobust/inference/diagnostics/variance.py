"""The variance of the responses: its shares, and its matrix for one group.

R² is that of Nakagawa and Schielzeth (2013), with Johnson's (2014) mean over rows for random slopes.
The same mean serves for errors whose variance differs between rows.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.formula import MAX_CELLS, Design, stacked_frames
from mixedrobust.inference.factors import factor_number, level_code, place_of
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.prediction.fitted import expected
from mixedrobust.laws.family import Parameters
from mixedrobust.laws.response.errors import errors_of
from mixedrobust.model import Model, sample_of
from mixedrobust.model.parts import Detail
from mixedrobust.problem.sample import Sample


def r2(fit: Fit) -> pd.Series:
    fixed, random, errors = _variances(fit, "rows", "r2()")
    shares = np.array([fixed, fixed + random]) / (fixed + random + errors)
    return pd.Series(shares, index=["marginal", "conditional"], name="r2")


def icc(fit: Fit) -> float:
    if not fit.model.spec.groupings:
        raise ModelError(
            "icc() is the share of the random effects, and this model has none. With a correlation, "
            "error_cov() shows how alike the rows of a group are."
        )
    # Without weights triangles will do, which a saved fit to a Dask frame still has.
    _, random, errors = _variances(fit, "groups" if fit.model.spec.weights is None else "rows", "icc()")
    return random / (random + errors)


def group_moments(fit: Fit, level: Any, factor: str | None) -> tuple[pd.Series, pd.DataFrame]:
    """E[y] and Var[y] at the rows of one level, before any response is seen."""
    model = fit.model
    design = _group_design(model, factor_number(fit, factor), level)
    _require_variances(fit, "group_moments()")
    if (n := len(design.X)) ** 2 > MAX_CELLS:
        raise ModelError(f"Level {level!r} has {n:,} rows, too many for a covariance matrix. See varcorr().")
    sample = sample_of(design)
    correlation = np.eye(len(sample.y))
    if model.correlation is not None:
        for code in range(sample.series.n_levels):
            own = np.flatnonzero(sample.series.codes == code)
            matrix = model.correlation._matrix(sample.times[own], fit.parameters.correlation)
            correlation[np.ix_(own, own)] = matrix
    spread = _error_spread(fit.parameters, sample)
    cov = correlation * np.outer(spread, spread)
    for grouping, law in zip(sample.groupings, fit.parameters.effects, strict=True):
        cov += (grouping.codes[:, None] == grouping.codes) * (grouping.Z @ law.cov @ grouping.Z.T)
    mean = pd.Series(expected(fit, design, True), design.index, name=model.spec.response)
    return mean, pd.DataFrame(cov, design.index, design.index)


def _rows_of(number: int, level: Any, part: Model) -> Design | None:
    factor = part.design.all_factors[number]
    if not (rows := factor.codes == place_of(factor.levels, level)).any():
        return None
    return replace(part.design.take(rows), input_index=part.design.index[rows])  # which is less to send


def _group_design(model: Model, number: int, level: Any) -> Design:
    pieces = list(
        filter(None, model.each_part(partial(_rows_of, number, level), "design", "group_moments()"))
    )
    if not pieces:
        level_code(model.spec.all_groupings[number], level)  # which names the levels that there are
    if len(pieces) == 1:  # as always for a group with times
        return pieces[0]
    return model.spec.without_levels().own_rows(stacked_frames([piece.frame for piece in pieces]))


def _sums(parameters: Parameters, part: Model) -> Floats:
    """The count; the variances of Zb and of the errors; and E[y] and its squares about their own mean."""
    sample, correlation = part.sample, part.correlation
    pairs = list(zip(sample.groupings, parameters.effects, strict=True))
    random = sum(np.vdot(grouping.Z @ law.cov, grouping.Z) for grouping, law in pairs)
    spread = _error_spread(parameters, sample)
    if correlation is not None:
        spread *= correlation._scales(sample.times, parameters.correlation)
    errors = np.average(spread**2, weights=sample.counts) * sample.nobs
    # An offset is known beforehand, so it explains nothing.
    mean = sum((grouping.Z @ law.mean for grouping, law in pairs), sample.X @ parameters.beta)
    return np.array([sample.nobs, random, errors, mean.sum(), len(mean) * np.var(mean)])


def _variances(fit: Fit, needs: Detail, what: str) -> tuple[float, float, float]:
    """Of the fixed part over the rows; and of Zb and of the errors, averaged over the rows."""
    _require_variances(fit, what)
    parts = fit.model.each_part(partial(_sums, fit.parameters), needs, what)
    counts, random, errors, totals, squares = np.transpose(parts)
    n = counts.sum()
    between = counts @ (totals / counts - totals.sum() / n) ** 2
    return (squares.sum() + between) / (n - 1), float(random.sum() / n), float(errors.sum() / n)


def _error_spread(parameters: Parameters, sample: Sample) -> Floats:
    """The SD of each row's error."""
    return np.sqrt(errors_of(parameters.response).variance(0.0, sample.traits(parameters)))


def _require_variances(fit: Fit, what: str) -> None:
    fit.model.require_additive(what)
    infinite = {
        "random effects": not all(np.isfinite(law.cov).all() for law in fit.parameters.effects),
        "errors": np.isinf(errors_of(fit.parameters.response).standard_variance),
    }
    if owners := " and ".join(owner for owner, endless in infinite.items() if endless):
        raise ModelError(
            f"{what} is undefined here: the {owners} have tails so heavy that their variance is infinite. "
            "To get a number, refit with a larger, fixed df, as in StudentT(df=4)."
        )
