"""Fits without the random terms, which give a search its first β and the size of the residuals."""

from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Bools, Floats
from mixedrobust.laws.mixing.constant import Constant
from mixedrobust.laws.mixing.gamma import Gamma
from mixedrobust.laws.mixing.interface import Mixing
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.laws.response.rows import RowTraits, Tilted
from mixedrobust.laws.response.scale_mixture_rows import ScaleMixtureRows
from mixedrobust.problem.rows import Rows
from mixedrobust.problem.tolerances import (
    MOST_REGRESSION_HALVINGS,
    MOST_REGRESSION_STEPS,
    REGRESSION_TOLERANCE,
    TIED_SHARE,
)

_MAD_TO_SD = 1.4826
_ROBUST_DF = 3.0
_CURVATURE_STEP = 1e-3  # in the widths of the rows' likelihoods
_LEAST_WEIGHT = 1e-3  # keeps a step finite where a row's likelihood is flat, or not concave


class Regression(NamedTuple):
    """In the rows' standardised coordinates."""

    beta: Floats
    spread: float  # of the residuals, on the scale of η


def plain_regression(rows: Rows) -> Regression:
    """The fit with normal errors: least squares, or Tobin's (1958) model if some rows are censored."""
    if not rows.seen.all():
        return _censored_regression(rows, Constant())
    precision = np.exp(-rows.log_scale)
    beta = _weighted_least_squares(rows.X, rows.y, precision**2)
    return Regression(beta, float(np.sqrt(np.mean(((rows.y - rows.X @ beta) * precision) ** 2))))


def robust_regression(rows: Rows, responses: Floats) -> Regression:
    """A fit that wild rows do not move. `responses` are in the data's units, where ties are exact."""
    if not rows.seen.all():
        return _censored_regression(rows, Gamma(_ROBUST_DF))
    precision, untied = np.exp(-rows.log_scale), _untied(responses)
    beta, spread = np.zeros(rows.X.shape[1]), np.inf
    for _ in range(MOST_REGRESSION_STEPS):
        residuals, earlier = (rows.y - rows.X @ beta) * precision, spread
        sizes = np.abs(residuals[untied])
        spread = max(_MAD_TO_SD * np.median(sizes), np.quantile(sizes, 0.8) / 3) or float(np.std(residuals))
        if abs(spread - earlier) < REGRESSION_TOLERANCE * spread:
            break
        cauchy_weights = 1 / (1 + (residuals / (2 * spread)) ** 2)
        beta = _weighted_least_squares(rows.X, rows.y, precision**2 * cauchy_weights)
    return Regression(beta, float(spread))


def linked_regression(rows: Rows, law: ResponseLaw, traits: RowTraits) -> Regression:
    """The maximum likelihood β under a law with a link, by Newton's method from its working responses."""
    every, row_law = np.arange(len(rows.y)), law.row_law(rows.y, rows.y, traits, False)
    # Halfway to their mean, no response lies far out on the scale of the link.
    halfway = law.working_response((rows.y + rows.y.mean()) / 2, traits)
    widths, beta = row_law.scale, _weighted_least_squares(rows.X, halfway - rows.offset, np.ones(len(every)))
    with np.errstate(all="ignore"):
        terms = row_law.given(every, rows.fixed_part(beta))
        for _ in range(MOST_REGRESSION_STEPS):
            further = row_law.given(every, rows.fixed_part(beta) + _CURVATURE_STEP * widths)
            weights = np.fmax((terms.alpha - further.alpha) / (_CURVATURE_STEP * widths), _LEAST_WEIGHT)
            step = _weighted_least_squares(rows.X, terms.alpha / weights, weights)
            if not terms.alpha @ rows.X @ step > REGRESSION_TOLERANCE * max(1, len(every) / 100):
                break
            for length in 0.5 ** np.arange(MOST_REGRESSION_HALVINGS):
                trial = row_law.given(every, rows.fixed_part(beta + length * step))
                if trial.log_z.sum() > terms.log_z.sum():
                    beta, terms = beta + length * step, trial
                    break
            else:
                break
    residuals = row_law.working - rows.fixed_part(beta)
    return Regression(beta, float(np.sqrt(np.average(residuals**2, weights=widths**-2))))


def _weighted_least_squares(X: Floats, y: Floats, weights: Floats) -> Floats:
    weighted = X.T * weights
    return np.linalg.lstsq(weighted @ X, weighted @ y, rcond=None)[0]


def _untied(responses: Floats) -> Bools | slice:
    """The rows without the commonest response, if that is very common."""
    values, counts = np.unique(responses, return_counts=True)
    tied = len(values) > 1 and counts.max() > TIED_SHARE * len(responses)
    return responses != values[counts.argmax()] if tied else slice(None)


def _censored_regression(rows: Rows, mixing: Mixing) -> Regression:
    """The maximum likelihood fit. The stand-ins of censored rows are tied, and so say nothing of the spread.

    Newton's method runs in β/σ and 1/σ, where the normal log-likelihood is concave (Olsen, 1978).
    """
    no_variance, closed = np.zeros(len(rows.y)), np.isfinite(rows.upper - rows.lower).sum()

    def evaluate(fit: Regression) -> Tilted:
        law = ScaleMixtureRows(rows.lower, rows.upper, fit.spread * np.exp(rows.log_scale), mixing, False)
        with np.errstate(all="ignore"):
            return law.tilted(rows.X @ fit.beta, no_variance)

    fit = Regression(np.zeros(rows.X.shape[1]), float(np.sqrt(np.mean(rows.y**2))))
    terms = evaluate(fit)
    for _ in range(MOST_REGRESSION_STEPS):
        residuals, scale = rows.y - rows.X @ fit.beta, fit.spread * np.exp(rows.log_scale)
        # In a heavy tail the curvature is negative, and the weight of reweighted least squares stands in.
        curvature = np.maximum(terms.kappa, np.abs(terms.alpha * residuals) / (residuals**2 + scale**2))
        columns = np.column_stack([rows.X * fit.spread, residuals])
        information = (columns.T * curvature) @ columns
        information[-1, -1] += max(closed, 1)
        score = np.append(terms.alpha @ rows.X * fit.spread, terms.by_log_scale.sum())
        if not np.isfinite(information).all():
            break
        step = np.linalg.lstsq(information, score, rcond=None)[0]
        if not score @ step > REGRESSION_TOLERANCE * max(1, len(rows.y) / 100):
            break
        step /= max(1, 2 * step[-1], -step[-1] / 4)
        for length in 0.5 ** np.arange(MOST_REGRESSION_HALVINGS):
            spread = fit.spread / (1 - length * step[-1])
            trial = Regression(fit.beta + length * spread * step[:-1], float(spread))
            if (trial_terms := evaluate(trial)).log_z.sum() > terms.log_z.sum():
                fit, terms = trial, trial_terms
                break
        else:
            break
    return fit
