"""Intervals for SDs and scales, by the modified large-sample method (Graybill and Wang; Ting et al., 1990).

In a balanced design a variance is the difference of two independent mean squares, v = total − noise, each a
scaled χ². Here any design is matched to such a pair. The noise is that part of the estimate which moves with
the estimates of the errors and of finer factors; the total has as many df as the factor has levels to spare.
A fit by maximum likelihood is first moved to where REML would put it.

Whatever variance two χ² laws do not account for, such as that from heavy tails, widens the total's limits on
the log scale. Where the tails are estimated, the upper limit also allows for a kurtosis one standard error
above the normal law's: a sample that lacks the rare large effects has a small SD, and light tails too.

A response with a link has noise of its own, such as a binomial's, and so have rows with known variances.
No estimate shows it, but the effects' posterior does. A size, shape or precision is the reciprocal of a
variance, and has that variance's limits.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from mixedrobust.arrays import Floats
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tolerances import DISPERSION_STEP, SPANNED, TRIAL_VARIANCE, TYPICAL_ROWS
from mixedrobust.inference.uncertainty.sensitivity import fewest_levels, sensitivity_of
from mixedrobust.inference.uncertainty.working_model import working_information
from mixedrobust.laws.terms import Term

_SPENT_BY_MASSES = 2.0  # df, as point masses have no REML to say
_KNOWN_DF = 1e7  # as good as infinite, which the χ² and F quantiles do not take


@dataclass(frozen=True)
class MeanSquares:
    """A variance as `total` − `noise`. `excess` is the further variance of the total's log."""

    total: float
    total_df: float
    noise: float
    noise_df: float
    excess: float = 0.0
    least_upper_excess: float = 0.0

    def limits(self, level: float) -> Floats:
        """The lower and upper limits of the variance's root."""
        tails, dfs = np.array([1 - level, 1 + level]) / 2, np.array([[self.total_df], [self.noise_df]])
        of_total, of_noise = dfs / special.chdtri(dfs, tails)
        # Each limit pairs one end of the total with the other end of the noise.
        up, down, ratio = of_total - 1, of_noise[::-1] - 1, special.fdtri(*dfs, tails[::-1])
        cross = ((ratio - 1) ** 2 - (up * ratio) ** 2 - down**2) / ratio
        excess = np.maximum(self.excess, [0, self.least_upper_excess])
        further = special.stdtrit(self.total_df, tails[1]) * np.sqrt(excess)
        with np.errstate(over="ignore"):
            up = np.expm1(np.sign(up) * np.hypot(np.log(of_total), further))
            squares = (up * self.total) ** 2 + (down * self.noise) ** 2 + cross * self.total * self.noise
        margins = np.array([-1, 1]) * np.sqrt(np.maximum(squares, 0))
        return np.sqrt(np.maximum(self.total - self.noise + margins, 0))


def spread_limits(fit: Fit, variances: Floats, level: float) -> dict[str, Floats]:
    """The limits of each SD and scale that can have them, by name. `variances` are those of all the terms."""
    limits = {}
    for row, (term, variance) in enumerate(zip(fit.terms, variances, strict=True)):
        if term.kind != "positive":
            continue
        if term.section == "response":
            if variance > 0 and _is_precision(fit, term):
                squares = _mean_squares(fit, row, variance / term.value**2, power=-1)
                with np.errstate(divide="ignore"):
                    limits[term.name] = term.value / squares.limits(level)[::-1] ** 2
        elif variance > 0:
            squares = _mean_squares(fit, row, variance / term.value**2)
            if term.factor and fit.likelihood.laws[_factor_number(fit, term)].mixing.estimated.any():
                kurtosis = np.sqrt(24 / squares.total_df)
                squares = replace(squares, least_upper_excess=kurtosis / squares.total_df)
            limits[term.name] = term.value * squares.limits(level)
        elif term.value == 0 and _has_limits_at_zero(fit):
            unit, squares = _at_zero(fit, term)
            limits[term.name] = unit * squares.limits(level)
    return limits


def _is_precision(fit: Fit, term: Term) -> bool:
    """Whether the term is the law's dispersion, and the responses vary less as it grows."""
    parameters, law = fit.parameters, fit.parameters.response
    own = law.dispersion_terms(parameters.log_dispersion, fit.model.design.x_names)
    return term in own and fit.derived(_dispersion_share) > 0


def _dispersion_share(fit: Fit) -> float:
    """The share of a typical row's variance that goes with the reciprocal of the dispersion."""
    sample, parameters, law = fit.model.some_groups, fit.parameters, fit.parameters.response.ordinary
    some = slice(None, None, 1 + sample.nobs // TYPICAL_ROWS)
    eta, rows = sample.fixed_part(parameters.beta)[some], sample.traits(parameters).take(some)
    lowered = rows._replace(log_dispersion=rows.log_dispersion - DISPERSION_STEP)
    with np.errstate(all="ignore"):
        return float(
            np.nanmean(np.log(law.variance(eta, lowered) / law.variance(eta, rows))) / DISPERSION_STEP
        )


def _has_limits_at_zero(fit: Fit) -> bool:
    family = fit.model.family
    by_working_model = family.normal_effects and not family.response.additive
    return (fit.likelihood.gaussian or by_working_model) and not fit.estimate.collapsed


def _mean_squares(fit: Fit, row: int, relative_variance: float, power: int = 2) -> MeanSquares:
    """The mean squares of one term, in units of the variance that is this power of its estimate."""
    term, sensitivity, variance = fit.terms[row], fit.derived(sensitivity_of), power**2 * relative_variance
    levels, rows, reml = _free_levels(fit, term), fit.model.outline.nobs, fit.model.family.reml
    if sensitivity is None:
        df = max(2 / variance, levels - _SPENT_BY_MASSES, 1)
        return MeanSquares(1.0, df, 0.0, df, max(variance - 2 / df, 0))

    # How that variance moves with each of some independent standard errors, split in two.
    loadings = fit.term_jacobian @ sensitivity.moves
    whole = power * loadings[row] / term.value
    of_noise = _projection(whole, loadings[_finer_terms(fit, term)])
    of_total = whole - of_noise
    noise_variance = of_noise @ of_noise * min(variance / max(whole @ whole, np.finfo(float).tiny), 1)
    total_variance = max(variance - noise_variance, variance / rows)

    # Fixed effects that take r of a mean square's n df pull it by r / √(2n) standard errors.
    shift = max(of_total @ sensitivity.reml_shift / (np.linalg.norm(of_total) or 1), 0)
    spent = shift * (np.sqrt(shift**2 + 2 * levels) - shift) if reml else shift * np.sqrt(2 * levels)
    least_df = max(levels - spent, 1) if reml else levels
    most_noise = max(np.sqrt(noise_variance * rows / 2), _known_noise(fit, term))
    noise = np.clip(np.sqrt(total_variance * least_df / 2) - 1, 0, most_noise)
    total = 1 + noise
    df = max(2 * total**2 / total_variance, least_df)
    noise_df = np.clip(
        2 * noise**2 / noise_variance if noise_variance else np.inf, df, _noise_df(fit, rows, df)
    )
    excess = max((variance - 2 * noise**2 / noise_df) / total**2 - 2 / df, 0)
    if reml:
        return MeanSquares(total, df, noise, noise_df, excess)
    left = max(df - shift * np.sqrt(2 * df), 1)
    noise = max(noise - of_noise @ sensitivity.reml_shift, 0)
    return MeanSquares(total * df / left, left, noise, noise_df, excess)


def _noise_df(fit: Fit, rows: int, least: float) -> float:
    """The most df of a noise that so many rows show."""
    return _KNOWN_DF if fit.model.spec.known_variances else max(rows, least)


def _known_noise(fit: Fit, term: Term) -> float:
    """The most noise, over the term's variance, that the response's law may have of its own."""
    if fit.model.spec.estimates_sigma:
        return 0.0
    if term.factor is None:
        return max(1 / fit.derived(_dispersion_share) - 1, 0)
    number, place = _factor_number(fit, term), (term.column, term.column)
    unknown = fit.posterior[number].cov[:, *place].mean() / fit.parameters.effects[number].cov[place]
    return float(unknown / (1 - unknown)) if unknown < 1 else np.inf


def _at_zero(fit: Fit, term: Term) -> tuple[float, MeanSquares]:
    """For an SD that is estimated at zero: the root of its noise, and its mean squares in that unit.

    The noise is the variance with which the data see one level's effect. A small trial variance reveals it,
    by how much the posterior's is smaller.
    """
    likelihood, theta, number = fit.likelihood, fit.theta, _factor_number(fit, term)
    block = likelihood.scale_blocks[number]
    direction = block.space.from_data[:, term.column]
    trial = TRIAL_VARIANCE * (likelihood.scales(theta)[block.place].max() / np.linalg.norm(direction)) ** 2
    moved = block.with_root(theta, np.column_stack([block.matrix(theta), np.sqrt(trial) * direction]))
    with fit.model.threads():
        posterior = likelihood.posterior(moved)[number].cov[:, term.column, term.column]
        before, after = (_log_det_cov(fit, at) for at in (theta, moved))
    noise, levels = 1 / np.mean(1 / posterior - 1 / trial), _free_levels(fit, term)
    df = max(levels - (after - before) / np.log1p(trial / noise), 1)
    total = 1.0 if fit.model.family.reml else levels / df
    return np.sqrt(noise), MeanSquares(total, df, 1.0, _noise_df(fit, fit.model.outline.nobs - levels, df))


def _log_det_cov(fit: Fit, theta: Floats) -> float:
    """That of the fixed effects, at θ's variances."""
    if fit.likelihood.gaussian:
        return np.linalg.slogdet(fit.likelihood.profiled(theta).beta_cov)[1]
    information = working_information(fit, theta, np.empty((len(theta), 0)), np.empty(0))
    return -np.linalg.slogdet(information.fixed)[1]


def _factor_number(fit: Fit, term: Term) -> int:
    return next(n for n, grouping in enumerate(fit.model.spec.groupings) if grouping.name == term.factor)


def _free_levels(fit: Fit, term: Term) -> int:
    """The levels of the term's factor, less those of a factor that holds them.

    Errors get the fewest levels, and a precision the rows that the effects leave.
    """
    groupings, fewest = fit.model.outline.groupings, fewest_levels(fit.model)
    if term.section == "response":
        return max(fit.model.outline.nobs - sum(g.n_levels * g.Z.shape[1] for g in groupings), fewest)
    if term.factor is None:
        return min(term.groups or fewest, fewest)
    own = groupings[_factor_number(fit, term)]
    outer = [other.n_levels for other in groupings if other.n_levels < own.n_levels and other.contains(own)]
    return own.n_levels - max(outer, default=0)


def _finer_terms(fit: Fit, term: Term) -> list[int]:
    """The rows of the terms that describe the noise around a factor's effects. The errors' own have none."""
    if term.factor is None:
        return []
    levels = {grouping.name: grouping.n_levels for grouping in fit.model.spec.groupings}
    return [
        row
        for row, other in enumerate(fit.terms)
        if (other.factor and levels[other.factor] > levels[term.factor])
        or (other.factor is None and (other.kind == "positive" or other.section == "structure"))
    ]


def _projection(vector: Floats, rows: Floats) -> Floats:
    """The part of the vector in the span of the rows. Those of terms on a boundary are left out."""
    lengths = np.linalg.norm(rows, axis=1)
    if not (lengths > 0).any():
        return np.zeros(len(vector))
    basis = linalg.orth(rows[lengths > 0].T / lengths[lengths > 0], SPANNED)
    return basis @ (basis.T @ vector)
