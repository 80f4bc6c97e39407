"""The way in: a formula and a table to a fitted mixture."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixedrobust.formula import caller_context
from mixedrobust.mixture.estimators import check_options, estimate
from mixedrobust.mixture.frames import read_measurements, shuffle_if_sorted
from mixedrobust.mixture.result import MixtureResult
from mixedrobust.parallel import seeds


def fit_mixture(
    formula: str,
    data: Any,
    *,
    method: str = "el",
    occasion: str | None = None,
    triples: int | None = None,
    cuts: ArrayLike | None = None,
    seed: int | None = 0,
) -> MixtureResult:
    """Fit two components to groups with three or more repeated measurements.

    Each group belongs to one component, and its measurements are independent draws from it.

    Args:
        formula: A response and one grouping factor, such as `"rt ~ (1|child)"`.
        data: A table with a row for each measurement.
        method: `"el"`, the empirical likelihood of Fu et al. (2020), which assumes no shape;
            `"normal"`; or `"multinomial"`, on counts between cut points.
        occasion: The column that says which measurement is which. Without it, row order does.
        triples: For `"el"`, how many triples of occasions to use. By default all, up to 56.
        cuts: For `"multinomial"`, the cut points. By default the deciles.
        seed: The seed for the choice of triples, when not all are used.

    Raises:
        DataError: No group has three measurements.
        ModelError: The data show no sign of two components, or the estimate does not exist.
    """
    check_options(method, triples, cuts)
    rng = np.random.default_rng(seeds(seed, 1)[0])
    sample, labels = read_measurements(formula, data, occasion, caller_context())
    if method == "el" and occasion is None:
        sample = shuffle_if_sorted(sample, rng)
    return MixtureResult(formula, method, labels, sample, estimate(sample, method, rng, triples, cuts))
