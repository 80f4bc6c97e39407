"""Names for the array types used throughout, and the indices of ragged arrays."""

from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]


def expand(sizes: Ints) -> tuple[Ints, Ints]:
    """For runs of these sizes laid end to end: each entry's run, and its place in that run."""
    run = np.repeat(np.arange(len(sizes)), sizes)
    return run, np.arange(len(run)) - (np.cumsum(sizes) - sizes)[run]


def in_batches(sizes: Ints, most: int) -> list[slice]:
    """Runs of items whose sizes add up to about `most`, or single items that are larger."""
    edges = np.flatnonzero(np.diff((np.cumsum(sizes) - 1) // max(most, 1))) + 1
    return [slice(first, last) for first, last in pairwise([0, *edges, len(sizes)]) if first < last]
