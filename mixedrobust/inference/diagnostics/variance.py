"""The variance of the responses: its shares, and its matrix for one group.

R² is that of Nakagawa and Schielzeth (2013), with Johnson's (2014) mean over rows for random slopes.
The same mean serves for errors whose variance differs between rows.

With a link the shares are on the scale of η, as R's package insight has them. Events and ranks
have their link's latent variance. For other responses it is log(1 + V/μ²) under a log link, and otherwise the
delta method's, where μ is the mean of the responses and V their law's variance at that mean.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.formula import MAX_CELLS, Design, stacked_frames
from mixedrobust.inference.factors import factor_number, level_code, place_of
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.prediction.fitted import expected
from mixedrobust.inference.prediction.population import population_of
from mixedrobust.laws.family import Parameters
from mixedrobust.laws.response.errors import errors_of
from mixedrobust.laws.response.links import LOG_LINK, ChanceLink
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
    if (n := len(design.X)) ** 2 > MAX_CELLS:
        raise ModelError(f"Level {level!r} has {n:,} rows, too many for a covariance matrix. See varcorr().")
    sample = sample_of(design)
    mean = pd.Series(expected(fit, design, True), design.index, name=model.spec.response)
    cov = _additive_cov(fit, sample) if model.family.response.additive else _cov_through_link(fit, sample)
    return mean, pd.DataFrame(cov, design.index, design.index)


def _cov_through_link(fit: Fit, sample: Sample) -> Floats:
    population = population_of(fit.parameters, sample)
    if population.lacks_moment(2).any():
        raise ModelError(
            "group_moments() is undefined here: the random effects have tails so heavy that the responses' "
            "variance is infinite."
        )
    cov = population.cov_of_means([grouping.codes for grouping in sample.groupings])
    np.fill_diagonal(cov, population.variance())
    return cov


def _additive_cov(fit: Fit, sample: Sample) -> Floats:
    _require_variances(fit, "group_moments()")
    model = fit.model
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
    return cov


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
    spread = _error_spread(parameters, sample) if parameters.response.additive else np.zeros(len(sample.X))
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
    noise = float(errors.sum() / n) if fit.parameters.response.additive else _latent_variance(fit, what)
    return (squares.sum() + between) / (n - 1), float(random.sum() / n), noise


def _latent_variance(fit: Fit, what: str) -> float:
    """What the law of a response with a link adds to the variance of η."""
    parameters, link = fit.parameters, fit.parameters.response.link
    if isinstance(link, ChanceLink) and parameters.response.support.discrete:
        return link.latent_variance
    n, total, ordinary = np.sum(fit.model.each_part(partial(_totals, parameters), "rows", what), axis=0)
    eta = link.predictor(np.array([total / ordinary]))
    return float(np.sum(fit.model.each_part(partial(_latent_sum, parameters, eta), "rows", what)) / n)


def _totals(parameters: Parameters, part: Model) -> Floats:
    """The number of rows, the sum of their responses, and how many are expected not to be extra zeros."""
    sample, logit = part.sample, part.sample.traits(parameters).zero_logit
    ordinary = sample.nobs if logit is None else special.expit(-logit).sum()
    return np.array([sample.nobs, sample.response.sum(), ordinary])


def _latent_sum(parameters: Parameters, eta: Floats, part: Model) -> float:
    law, traits = parameters.response, part.sample.traits(parameters)
    eta = np.repeat(eta, part.sample.nobs)
    variance = law.variance(eta, traits)
    if law.link == LOG_LINK:
        return float(np.log1p(variance / law.mean(eta, traits) ** 2).sum())
    return float((variance / law.link.slope(eta) ** 2).sum())


def _error_spread(parameters: Parameters, sample: Sample) -> Floats:
    """The SD of each row's error."""
    return np.sqrt(errors_of(parameters.response).variance(0.0, sample.traits(parameters)))


def _require_variances(fit: Fit, what: str) -> None:
    law = fit.parameters.response
    infinite = {
        "random effects": not all(np.isfinite(effects.cov).all() for effects in fit.parameters.effects),
        "errors": law.additive and np.isinf(errors_of(law).standard_variance),
    }
    if owners := " and ".join(owner for owner, endless in infinite.items() if endless):
        raise ModelError(
            f"{what} is undefined here: the {owners} have tails so heavy that their variance is infinite. "
            "To get a number, refit with a larger, fixed df, as in StudentT(df=4)."
        )
