"""Whether the responses, and the options that bear on them, suit their law."""

from functools import partial

from mixedrobust.errors import DataError, ModelError
from mixedrobust.laws.response.known_variances import with_known_variances
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.laws.response.support import Reading
from mixedrobust.model.model import Model


def check_options(law: ResponseLaw, dispersion: str | None, weights: str | None, zeros: str | None) -> None:
    if zeros is not None and not law.ordinary.takes_zeros:
        raise ModelError(
            f"zeros is for counts and for events out of trials, not for {law.description}. Choose a family "
            'such as "poisson", or leave out zeros.'
        )
    if law.additive:
        return
    if weights is not None and law.reading is not Reading.EVENTS:
        raise ModelError(
            f"weights cannot be combined with family={law.choice!r}: only a binomial response takes them, as "
            "its trials. An exposure belongs in the formula, as in offset(log(hours))."
        )
    if dispersion is not None and (not law.dispersion or law.fixed_dispersion is not None):
        cause = f"whose {law.dispersion} is fixed" if law.dispersion else "which has none of its own"
        raise ModelError(f"dispersion cannot be combined with family={law.choice!r}, {cause}. Leave it out.")


def check_variances(law: ResponseLaw, **others: object) -> None:
    """Refuse the laws, and the `others` among the options, that known variances leave no room for."""
    with_known_variances(law)
    for option, value in others.items():
        if value is not None:
            raise ModelError(
                f"variances cannot be combined with {option}: they say that the errors are independent, and "
                "give the whole variance of each. Leave one of them out."
            )


def check_response(model: Model) -> None:
    """Refuse values that the law cannot give. The formula has read events and ranks, and checked those."""
    if (law := model.family.response).reading is Reading.NUMBER:
        model.each_part(partial(_check_values, law), "design", "fit()")


def _check_values(law: ResponseLaw, part: Model) -> None:
    design = part.design
    assert design.y is not None
    if (outside := ~law.support.allows(design.y)).any():
        value, (label,) = design.y[outside][0], design.index[outside][:1].tolist()
        rates = law.support.discrete and value > law.support.low
        cure = "For a rate, give the count, and its exposure as in offset(log(hours))" if rates else ""
        raise DataError(
            f'family="{law.name}" needs every response to be {law.support.description}, but '
            f"{design.spec.response} is {value:g} in row {label!r}. "
            f"{cure or 'Correct such rows, or choose another family'}."
        )


def check_spread_is_seen(model: Model) -> None:
    """Refuse a source of variation in single rows that the rows cannot show, or cannot tell from another."""
    law, spec = model.family.response, model.spec
    if law.additive:
        return
    own = law.dispersion if law.fixed_dispersion is None else None
    single = [
        g.name
        for g, n in zip(spec.groupings, model.outline.groupings, strict=True)
        if n.n_levels >= model.outline.nobs
    ]
    if single and (own or law.reading is Reading.RANK):
        raise DataError(
            f"The grouping factor {single[0]} has one row in each of its levels, so its effects cannot be "
            f"told from the {own or 'latent error'} of {law.description}. Leave that term out."
        )
    asked = [f"an effect for each row, as {name} would give" for name in single]
    asked += [f'the {own} of family="{law.name}"'] * bool(own) + ["extra zeros"] * (spec.zeros is not None)
    if asked and law.reading is Reading.EVENTS and all(model.each_part(_is_binary, "rows", "fit()")):
        raise DataError(
            f"Every row is a single trial, whose variance follows from its mean, so the data cannot show "
            f'{asked[0]}. Use family="binomial" without that, or give events out of several trials.'
        )


def _is_binary(part: Model) -> bool:
    trials = part.sample.weights
    return trials is None or bool(trials.max() == 1)
