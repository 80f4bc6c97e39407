"""Values for censored responses, so that their residuals can be used like any others."""

from dataclasses import replace

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.formula import Design
from mixedrobust.inference.fit import Fit
from mixedrobust.laws.response.errors import errors_of


def expected_responses(fit: Fit) -> Floats:
    """E[y | data]. Beyond an open end it is infinite, if the errors have no mean."""
    design = fit.model.design
    if (bounds := design.bounds) is None or bounds.exact.all():
        return np.array(design.y)
    values = fit.row_posterior.response + (0 if design.offset is None else design.offset)
    seen = np.zeros(len(values))
    if fit.model.family.response.weighs_groups:
        codes = design.factors[0].codes
        seen += np.bincount(codes, np.isfinite(bounds.upper - bounds.lower))[codes]
    endless = ~errors_of(fit.parameters.response).has_mean(seen)
    values = np.where(endless & np.isinf(bounds.upper - bounds.lower), bounds.upper + bounds.lower, values)
    return np.where(bounds.exact, bounds.lower, values)


def with_drawn_responses(fit: Fit, fitted: Floats, rng: np.random.Generator) -> Design:
    """The design with each censored response drawn within its bounds, from the errors' law about `fitted`.

    Limits, and means too, would draw stripes in a plot that the model does not imply.
    """
    design, parameters = fit.model.design, fit.parameters
    if (bounds := design.bounds) is None or bounds.exact.all():
        return design
    law, traits = errors_of(parameters.response), fit.model.sample.traits(parameters)
    weights = fit.row_posterior.weight if law.weighs_groups else np.ones(len(fitted))
    return replace(design, y=law.draw_between(bounds.lower, bounds.upper, fitted, traits, weights, rng))
