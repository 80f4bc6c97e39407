"""Index arithmetic for runs of unequal length."""

import numpy as np

from mixedrobust.arrays import Ints


def expand(sizes: Ints) -> tuple[Ints, Ints]:
    """For runs of these sizes laid end to end: each entry's run, and its place in that run."""
    run = np.repeat(np.arange(len(sizes)), sizes)
    return run, np.arange(len(run)) - (np.cumsum(sizes) - sizes)[run]


def batches(costs: Ints, budget: int) -> list[Ints]:
    """The items' positions, cut into consecutive batches that each cost about `budget`."""
    return np.split(np.arange(len(costs)), np.flatnonzero(np.diff(np.cumsum(costs) // budget)) + 1)
