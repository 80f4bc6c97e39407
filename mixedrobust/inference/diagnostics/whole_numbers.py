"""Whether a response that was fitted as continuous is binary, or holds small whole numbers."""

from enum import Enum

import numpy as np

from mixedrobust.arrays import Ints
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tolerances import SMALL_COUNT
from mixedrobust.model import Model


class WholeNumbers(Enum):
    BINARY = "binary"
    COUNTS = "counts"
    COUNTS_OR_RATINGS = "counts or ratings"  # none is large


def whole_numbers(fit: Fit) -> WholeNumbers | None:
    """None for any other response, and for a saved fit to a Dask frame that did not keep its rows."""
    model = fit.model
    if not model.spec.estimates_sigma or model.design.bounds is not None:
        return None
    if model.holds("rows"):
        frequencies = _frequencies(model)
    elif model.finest_detail == "design" and _frequencies(model) is not None:
        of_parts = model.each_part(_frequencies, "design", "notes")
        of_counts = [each for each in of_parts if each is not None]
        frequencies = np.sum(of_counts, axis=0) if len(of_counts) == len(of_parts) else None
    else:
        return None
    if frequencies is None:
        return None
    if not frequencies[2:].any():
        return WholeNumbers.BINARY
    least, median = (
        np.flatnonzero(frequencies)[0],
        np.searchsorted(frequencies.cumsum(), frequencies.sum() / 2),
    )
    if median > SMALL_COUNT or least > max(median / 2, 1):
        return None
    return WholeNumbers.COUNTS if frequencies[-1] else WholeNumbers.COUNTS_OR_RATINGS


def _frequencies(model: Model) -> Ints | None:
    """Of 0, 1, … and last of all the larger counts together; None unless all the responses are counts."""
    y = model.sample.response if model.holds("rows") and not model.holds("design") else model.design.y
    assert y is not None
    if (y < 0).any() or (y != np.round(y)).any():
        return None
    return np.bincount(np.minimum(y, SMALL_COUNT + 1).astype(np.intp), minlength=SMALL_COUNT + 2)
