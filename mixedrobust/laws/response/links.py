"""Links between a response's mean and its linear predictor."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mixedrobust.arrays import Floats


@dataclass(frozen=True)
class Link:
    name: str
    predictor: Callable[[Floats], Floats] = field(compare=False, repr=False)  # η, from the mean
    mean: Callable[[Floats], Floats] = field(compare=False, repr=False)  # the mean, from η


IDENTITY_LINK = Link("identity", np.asarray, np.asarray)
LOG_LINK = Link("log", np.log, np.exp)
