"""The laws of errors that can be chosen, and the response law that each choice stands for."""

from typing import Any

from mixedrobust.errors import ModelError
from mixedrobust.laws.continuous import SkewLaw
from mixedrobust.laws.law import Law
from mixedrobust.laws.registry import ERROR_LAWS, RANDOM_LAWS, chosen_law
from mixedrobust.laws.response.errors import Errors
from mixedrobust.laws.response.exgaussian import ExGaussian, ExGaussianErrors
from mixedrobust.laws.response.scale_mixture import ScaleMixtureErrors
from mixedrobust.laws.response.skew_mixture import SkewMixtureErrors


def error_classes() -> dict[str, Any]:
    """By the name of each law of errors, the class that users choose."""
    by_row = {f"row-{name}": law for name, law in RANDOM_LAWS.items() if hasattr(law, "per")}
    in_order = dict(sorted(by_row.items(), key=lambda item: item[1]._skewed))
    return {**ERROR_LAWS, **in_order, f"row-{ExGaussian.name}": ExGaussian}


def error_names() -> list[str]:
    return list(error_classes())


def chosen_errors(given: object) -> Errors:
    """The law for the argument `errors` of `fit`."""
    classes = error_classes()
    if isinstance(given, str) and given in classes:
        given = classes[given]()._with(per="row" if given.startswith("row-") else "group")
    if isinstance(given, ExGaussian):
        return ExGaussianErrors(given)
    name = given if isinstance(given, str) else given._label if isinstance(given, Law) else None
    if name not in classes and f"row-{name}" in classes:
        objects = f', or per="row" in {type(given).__name__}' if isinstance(given, Law) else ""
        raise ModelError(f'Skewed errors belong to single rows. Use errors="row-{name}"{objects}.')
    choice = chosen_law(given, "errors", {law.name: law for law in classes.values()}, list(classes))
    return SkewMixtureErrors(choice) if isinstance(choice, SkewLaw) else ScaleMixtureErrors(choice)
