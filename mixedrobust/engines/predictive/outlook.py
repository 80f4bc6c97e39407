"""What an engine tells a forecast about a chunk of groups, in standardised coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.engines.groups import Groups
from mixedrobust.engines.predictive.mixture import Mixture

_STEP = 1e-6

# From each new row's group, its z and its fresh error's scale, to the law of z'b plus that error.
Laws = Callable[[Ints, Floats, Floats], Mixture]


@dataclass(frozen=True, eq=False)
class Outlook:
    """Groups lie along the first axis."""

    mean: Floats  # E[b | y]
    cov: Floats  # Var[b | y], where that is finite
    unbounded: Floats  # groups × q × any: z'b has infinite variance unless z is orthogonal to these
    error_factor: Floats  # E[1/W_e | y]
    slopes: Floats  # groups × q × sources: how b moves with each source of error in the estimates
    laws: Callable[[float], Laws]  # given the least probability that matters


class Forecaster(NamedTuple):
    """The errors in the estimates are written in independent sources of unit variance."""

    beta_slopes: Floats  # p × sources
    outlook: Callable[[Groups], Outlook]


def slopes_along(function: Callable[[Floats], Floats], theta: Floats, root: Floats) -> Floats:
    """The function's derivative along each column of `root`, on a new last axis."""
    value = function(theta)
    slopes = np.empty((*value.shape, root.shape[1]))
    for j, column in enumerate(root.T):
        slopes[..., j] = (function(theta + _STEP * column) - value) / _STEP
    return slopes
