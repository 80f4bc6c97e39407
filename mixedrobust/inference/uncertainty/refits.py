"""What a refit to other rows or responses says of the terms of the first fit."""

from collections.abc import Iterator

import numpy as np

from mixedrobust.inference.tolerances import ESTIMABLE_SHARE
from mixedrobust.laws.family import Parameters
from mixedrobust.laws.terms import Term
from mixedrobust.model import Model
from mixedrobust.model.subsets import Support


def refitted_terms(model: Model, parameters: Parameters, support: Support | None = None) -> list[Term]:
    """The refit's terms. One without a finite estimate is infinite, wherever the search left it.

    `support` is that of rows which may have lost columns. A term that then means something else is NaN.
    """
    terms, values = list(model.terms(parameters)), dict(_infinite(model, parameters))
    if support is not None:
        values |= dict.fromkeys(_recoded(model, parameters, support, terms), np.nan)
    return [term._replace(value=values.get(term.name, term.value)) for term in terms]


def _infinite(model: Model, parameters: Parameters) -> Iterator[tuple[str, float]]:
    """Separated fixed effects, and thresholds that have all the responses on one side."""
    if model.separation is not None:
        beta = dict(zip(model.design.x_names, parameters.beta, strict=True))
        yield from ((name, np.copysign(np.inf, beta[name])) for name in model.separation.terms)
    ranks = model.sample.response
    for rank_below, name in enumerate(_threshold_names(parameters), 1):
        if not ranks.min() <= rank_below < ranks.max():
            yield name, np.inf if rank_below >= ranks.max() else -np.inf


def _recoded(model: Model, parameters: Parameters, support: Support, terms: list[Term]) -> Iterator[str]:
    """The terms that take up a dropped column's coefficient."""
    yield from np.array(support.spec.fixed.names, object)[~support.estimable]
    fixed, sample = support.fixed, model.sample
    if fixed.constants is not None and (np.abs(fixed.constants) > ESTIMABLE_SHARE * fixed.sizes).any():
        yield from _threshold_names(parameters)
    for section, aliasing, matrix in (
        ("structure", support.dispersion, sample.D),
        ("zeros", support.zeros, sample.E),
    ):
        if aliasing is not None and matrix is not None:
            shares = np.abs(aliasing.relation) * np.abs(matrix).max(0)[:, None]
            names = [term.name for term in terms if term.section == section and term.kind == "coefficient"]
            yield from np.array(names, object)[(shares > ESTIMABLE_SHARE * aliasing.sizes).any(axis=1)]


def _threshold_names(parameters: Parameters) -> list[str]:
    law = parameters.response
    return [] if law.thresholds is None else [term.name for term, _ in law.terms()]
