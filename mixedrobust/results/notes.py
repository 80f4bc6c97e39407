"""What a reader must know of a fit: where its search ended, and how to read its summary."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mixedrobust.formula import listing
from mixedrobust.inference.diagnostics.heterogeneity import heterogeneity
from mixedrobust.inference.diagnostics.lopsided import Lopsidedness, lopsidedness
from mixedrobust.inference.diagnostics.spread import wider_law_needed
from mixedrobust.inference.diagnostics.whole_numbers import WholeNumbers, whole_numbers
from mixedrobust.inference.fit import Fit, advice
from mixedrobust.inference.uncertainty.methods import uncertainty_of
from mixedrobust.inference.uncertainty.sensitivity import least_df
from mixedrobust.laws.blocks import ENOUGH_FOR_A_SHAPE
from mixedrobust.laws.response.errors import errors_of
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.notes import Note, Urgency, by_urgency

_ENOUGH_FOR_THE_BLEND = 15  # groups
_ENOUGH_FOR_ML = 30  # studies beyond the fixed effects
_CLEAR_HETEROGENEITY = 0.01  # the p-value of Q
_NO_COMMON_EFFECT = (
    "The rows disagree by more than their variances allow, so these intervals hold only for the studies at "
    "hand. To generalise, add an effect for each, as in (1|study)."
)
_FITTED_AS_CONTINUOUS = {
    WholeNumbers.BINARY: 'holds only zeros and ones, but was fitted as continuous. Use family="binomial".',
    WholeNumbers.COUNTS: (
        'holds small whole numbers, but was fitted as continuous. For counts, use family="poisson" or '
        '"negative-binomial".'
    ),
    WholeNumbers.COUNTS_OR_RATINGS: (
        'holds small whole numbers, but was fitted as continuous. For counts, use family="poisson" or '
        '"negative-binomial", and for ratings "ordinal".'
    ),
}


def fit_notes(fit: Fit) -> list[Note]:
    """The notes on where the search ended and on what the errors miss, the most urgent first."""
    notes = []
    if not fit.estimate.converged:
        notes.append(Note(f"The fit did not converge, so do not rely on it. {advice(fit)}", Urgency.ACTION))
    if (values := fit.derived(whole_numbers)) is not None:
        notes.append(Note(f"The response {_FITTED_AS_CONTINUOUS[values]}", Urgency.ACTION))
    if (separation := fit.model.separation) is not None:
        notes.append(Note(separation.statement, Urgency.ACTION))
    if fit.all_undetermined:
        return notes
    if fit.model.common_effect and fit.derived(heterogeneity)["p_value"] < _CLEAR_HETEROGENEITY:
        notes.append(Note(_NO_COMMON_EFFECT, Urgency.ACTION))
    if fit.estimate.singular:
        notes.append(_singularity(fit))
    if fit.estimate.converged and values is None and (lopsided := fit.derived(lopsidedness)) is not None:
        notes.append(_lopsided_residuals(fit, lopsided))
    if fit.estimate.converged and (wider := fit.derived(wider_law_needed)) is not None:
        notes.append(_too_much_spread(fit, wider))
    return by_urgency([*notes, *fit.estimate.notes])


def summary_notes(fit: Fit, terms: pd.DataFrame) -> list[Note]:
    """The fit's notes, and those on its tables. `terms` is the tidy table of all the parameters."""
    if fit.all_undetermined:
        return fit_notes(fit)
    keys = [Note(text, Urgency.ROUTINE) for text in _keys_to_tables(fit) if text]
    return [*fit_notes(fit), *map(Note, _cautions(fit)), *_missing_errors(fit, terms), *keys]


def _singularity(fit: Fit) -> Note:
    """A note that names each singular term, and the effects in it that do not vary."""
    faults = []
    for number, constant in fit.likelihood.singular_factors(fit.theta).items():
        grouping = fit.model.spec.groupings[number]
        columns = np.array(grouping.columns)
        if constant.any():
            faults.append(f"({' + '.join(columns[constant])} | {grouping.name}) has no variance")
        elif len(columns) == 2:
            faults.append(f"({' + '.join(columns)} | {grouping.name}) has a correlation of ±1")
        else:
            faults.append(f"in ({' + '.join(columns)} | {grouping.name}), some effects determine another")
    # On the threshold itself, rounding can leave no term to name.
    statement = f"The fit is singular: {'; '.join(faults) or 'some random effects hardly vary'}."
    if fit.model.family.discrete:
        return Note(f"{statement} To vary in every direction takes more masses than there are effects.")
    if fit.model.spec.known_variances:
        return Note(
            f"{statement} A few studies can hide real heterogeneity, so report the SD's interval too."
        )
    cure = "Simplify the random terms, or accept that these data cannot measure that variation."
    return Note(f"{statement} {cure}", Urgency.ACTION)


def _lopsided_residuals(fit: Fit, lopsided: Lopsidedness) -> Note:
    """A note that names the cure, and says what heavy tails have done to the fixed effects."""
    law, gap = errors_of(fit.parameters.response), lopsided.mean_residual
    side = "right" if lopsided.to_the_right else "left"
    statement = f"The residuals are lopsided, with a long {side} tail, but these errors are symmetric."
    obstacles = {
        "correlation": fit.model.correlation,
        "reml": fit.model.family.reml,
        "joint": fit.model.family.joint,
    }
    without = " and ".join(name for name, used in obstacles.items() if used)
    cure = f'Try errors="row-skew-t"{f", without {without}" if without else ""}, or transform the response.'
    if law.standard_variance == 1:
        return Note(f"{statement} {cure}")
    distance = f"{float(f'{abs(gap):.2g}'):,.12g} {'below' if gap > 0 else 'above'}"
    effect = f"With heavy tails the fit describes the typical response, which lies about {distance} the mean."
    return Note(f"{statement} {effect} {cure}", Urgency.ACTION)


def _too_much_spread(fit: Fit, wider: ResponseLaw) -> Note:
    text = (
        f"The responses vary more than the {fit.model.family.response.choice.name} law allows "
        f'(overdispersion), so standard errors may be too small. Try family="{wider.choice.name}".'
    )
    return Note(text, Urgency.ACTION)


def _cautions(fit: Fit) -> Iterator[str]:
    """What limits the numbers, however well the search went."""
    if not fit.model.family.centered:
        yield "The skew law is not centred, so the fixed effects are not population means."
    yield from uncertainty_of(fit).notes()
    yield from _few_groups(fit)
    model = fit.model
    by_ml = model.spec.known_variances and model.integrator.gaussian and not model.family.reml
    if by_ml and model.spec.groupings and least_df(model) < _ENOUGH_FOR_ML:
        yield "With so few studies, maximum likelihood understates the heterogeneity. Report reml=True."
    if not fit.likelihood.exact:
        yield "The likelihood is approximate, by expectation propagation. check_loglik() measures its error."


def _few_groups(fit: Fit) -> Iterator[str]:
    """One sentence on the factors with too few draws from a law of effects, or of errors for whole groups."""
    family, normal = fit.model.family, fit.model.family.with_normal_effects()
    shaped = [own != plain for own, plain in zip(family.effects, normal.effects, strict=True)]
    counts = {
        grouping.name: grouping.n_levels
        for grouping, has_shape in zip(fit.model.spec.all_groupings, [*shaped, False], strict=False)
        if grouping.n_levels < ENOUGH_FOR_A_SHAPE and (has_shape or family.response.weighs_groups)
    }
    if counts:
        subject = " and ".join(f"{name} has {count}" for name, count in counts.items())
        allowed_for = min(counts.values()) >= _ENOUGH_FOR_THE_BLEND and uncertainty_of(fit).doubts_the_law
        doubt = "" if allowed_for else " The intervals may be too short."
        yield f"{subject} groups, too few to say much about the shape of a distribution.{doubt}"


def _missing_errors(fit: Fit, terms: pd.DataFrame) -> Iterator[Note]:
    """Why some parameters have no standard error."""
    missing, on_boundary = terms["std_error"].isna().to_numpy(), np.isnan(fit.term_jacobian).any(axis=1)
    if message := uncertainty_of(fit).missing_errors():
        yield Note(message, Urgency.ACTION)
    others = slice(len(fit.parameters.beta), None)
    names = listing(terms.index[others][(missing & ~on_boundary)[others]])
    if fit.estimate.converged and fit.curvature.flat.size and (names or fit.model.separation is None):
        names = names or "some parameters"
        text = f"The data do not determine {names}, so no standard error is given. Simplify the model."
        yield Note(text, Urgency.ACTION)
    if (missing & on_boundary).any():
        yield Note("An estimate on a boundary is held fixed, with no standard error.", Urgency.ROUTINE)


def _keys_to_tables(fit: Fit) -> Iterator[str]:
    """What the tables' words mean, in a short sentence each; some may be empty."""
    family, spec, correlation = fit.model.family, fit.model.spec, fit.model.correlation
    if len(fit.parameters.beta):
        yield uncertainty_of(fit).legend
    if spec.groupings and not family.response.additive:
        groups = " and ".join(grouping.name for grouping in spec.groupings)
        yield (
            f"Fixed effects are for a given {groups}, and need not be the population's; "
            "population_mean() averages over the groups."
        )
    if family.has_scales:
        yield "Scale is a law's own parameter, not its SD."
        yield from family.legends
    if correlation is not None and correlation._scale_columns(np.zeros(1)).size:
        yield "Residual is the geometric mean over the occasions; error_cov() has them all."
    if spec.dispersion is not None:
        residual = "Residual" if family.response.additive else f"The {family.response.dispersion}"
        yield f"{residual} is the geometric mean over the rows."
    if spec.weights is not None and spec.estimates_sigma:
        yield "Residual is for a row of weight 1."
