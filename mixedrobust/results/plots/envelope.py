"""What the fitted model expects a plot to look like.

Predicted effects are shrunk and residuals are constrained, so neither follows the fitted law itself.
Responses simulated from the fit go through the same prediction, with the parameters held at their estimates.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mixedrobust.arguments import check_count
from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.inference.fit import Fit
from mixedrobust.parallel import seeds

ENVELOPE = "95% envelope of simulations"
_LEAST, _MOST = 39, 199  # the extremes of 39 samples bound 95%
_LEAST_SHARE = 0.8
_ROWS = 1_000_000
_COST_BY_ROWS = 50  # of a row that is integrated by itself, in those that are summed by group
_OVERHEAD = 200  # of such a sample, in rows


def simulated(
    fit: Fit, measure: Callable[[Fit], Sequence[Floats]], simulations: int | None, seed: int | None
) -> list[Floats]:
    """Each array that `measure` returns, with simulated samples along a new first axis."""
    model = fit.model
    if simulations is None:
        cost = (
            _COST_BY_ROWS * (model.outline.nobs + _OVERHEAD)
            if model.integrator.by_rows
            else model.outline.nobs
        )
        simulations = int(np.clip(_ROWS // cost, _LEAST, _MOST))
    check_count("simulations", simulations, _LEAST)
    measured = []
    for stream in seeds(seed, simulations):
        rng = np.random.default_rng(stream)
        # An approximation may not settle on the wildest samples.
        with suppress(np.linalg.LinAlgError):
            measured.append(
                measure(Fit(model.with_response(model.draw(fit.parameters, rng), rng), fit.estimate))
            )
    if len(measured) < _LEAST_SHARE * simulations:
        raise ModelError(
            f"The effects could be predicted in only {len(measured)} of {simulations} simulated samples, too "
            "few for an envelope. The tails may be too heavy: try a fixed df, as in StudentT(df=4)."
        )
    return [np.array(arrays) for arrays in zip(*measured, strict=True)]


def imputation_rng(seed: int | None) -> np.random.Generator:
    """The generator for the values of censored rows, apart from those of the simulated samples."""
    return np.random.default_rng(seeds(seeds(seed, 1)[0], 1)[0])


class Band(NamedTuple):
    low: Floats
    middle: Floats
    high: Floats


def band(samples: Floats) -> Band:
    """The 95% limits and the centre of the samples, point by point."""
    quantiles = np.quantile(samples, np.arange(1, 40) / 40, axis=0, method="weibull")
    # A trimmed mean exists under any tail, and unlike the median it does not stick to a point mass.
    return Band(quantiles[0], quantiles.mean(axis=0), quantiles[-1])
