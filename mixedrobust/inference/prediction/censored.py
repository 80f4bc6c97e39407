"""Values for censored responses, so that their residuals can be used like any others."""

from dataclasses import replace

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.formula import Design
from mixedrobust.inference.fit import Fit

_POOL = 20_000


def expected_responses(fit: Fit) -> Floats:
    """E[y | data]. Beyond an open end it is infinite, if the errors have no mean."""
    design = fit.model.design
    if (bounds := design.bounds) is None or bounds.exact.all():
        return np.array(design.y)
    values = fit.row_posterior.response + (0 if design.offset is None else design.offset)
    seen = np.zeros(len(values))
    if fit.model.family.mixes_groups:
        codes = design.factors[0].codes
        seen += np.bincount(codes, np.isfinite(bounds.upper - bounds.lower))[codes]
    endless = fit.parameters.error_mixing.tail_index + seen <= 1
    values = np.where(endless & np.isinf(bounds.upper - bounds.lower), bounds.upper + bounds.lower, values)
    return np.where(bounds.exact, bounds.lower, values)


def with_drawn_responses(fit: Fit, fitted: Floats, rng: np.random.Generator) -> Design:
    """The design with each censored response drawn within its bounds, from the errors' law about `fitted`.

    Limits, and means too, would draw stripes in a plot that the model does not imply.
    """
    design, mixing = fit.model.design, fit.parameters.error_mixing
    if (bounds := design.bounds) is None or bounds.exact.all():
        return design
    scale, pool = (
        np.exp(fit.model.sample.log_error_scale(fit.parameters.dispersion)),
        rng.standard_normal(_POOL),
    )
    if fit.model.family.mixes_groups:
        scale = scale / np.sqrt(fit.row_posterior.weight)
    else:
        pool /= np.sqrt(mixing.draw(_POOL, rng))
    pool.sort()
    first, last = (np.searchsorted(pool, (end - fitted) / scale) for end in (bounds.lower, bounds.upper))
    errors = pool[np.minimum(rng.uniform(first, last).astype(np.intp), _POOL - 1)]
    return replace(design, y=np.clip(fitted + scale * errors, bounds.lower, bounds.upper))
