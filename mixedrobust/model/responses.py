"""Whether the responses, and the options that bear on them, suit their law."""

from functools import partial

from mixedrobust.errors import DataError, ModelError
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.model.model import Model


def check_response(model: Model) -> None:
    """Additive errors take any number and every option. Other laws refuse the rest by name."""
    law, spec = model.family.response, model.spec
    if law.additive:
        return
    unsuited = {
        "A censored response": model.design.bounds is not None,
        "weights": spec.weights is not None,
        "dispersion": spec.dispersion is not None
        and (not law.dispersion or law.fixed_dispersion is not None),
    }
    for option, given in unsuited.items():
        if given:
            raise ModelError(
                f"{option} cannot be combined with family={law.choice!r}. Leave one of them out."
            )
    model.each_part(partial(_check_values, law), "design", "fit()")


def _check_values(law: ResponseLaw, part: Model) -> None:
    design = part.design
    assert design.y is not None
    if (outside := ~law.support.allows(design.y)).any():
        value, (label,) = design.y[outside][0], design.index[outside][:1].tolist()
        raise DataError(
            f'family="{law.name}" needs every response to be {law.support.description}, but '
            f"{design.spec.response} is {value:g} in row {label!r}. Correct such rows, or choose another "
            "family."
        )
