"""A fit's response as a transform of one column, wherever its rows are."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.formula import LeftSide, ResponseTransform, add_fingerprints, fingerprint
from mixedrobust.inference.fit import Fit
from mixedrobust.model import Model


class Original(NamedTuple):
    """A fit's responses in the units of their column.

    `bounds` has each row's two, if the rows are in memory. `fingerprint` stands for them in any order.
    """

    log_jacobian: float
    fingerprint: int
    bounds: Floats | None


def transform_of(fit: Fit) -> ResponseTransform:
    """A `TransformError` says why, if the left side is no smooth, monotone function of one column."""
    return fit.derived(_transform)


def _transform(fit: Fit) -> ResponseTransform:
    knots = fit.model.each_part(_knots, "design", f"Undoing {fit.model.spec.response}")
    return ResponseTransform.of(fit.model.spec, knots)


def _knots(part: Model) -> Floats:
    return LeftSide(part.spec).knots(part.design)


def original_of(fit: Fit, beside: Sequence[str]) -> Original:
    """The fingerprint also covers the columns `beside` the response."""
    of_part = partial(_original, transform_of(fit).knots, beside)
    parts = fit.model.each_part(of_part, "design", "compare()")
    return Original(
        sum(part.log_jacobian for part in parts),
        add_fingerprints([part.fingerprint for part in parts]),
        parts[0].bounds,
    )


def _original(knots: Floats, beside: Sequence[str], part: Model) -> Original:
    transform = ResponseTransform(LeftSide(part.spec), knots)
    original = transform.original(part.design)
    bounds = np.column_stack([original.lower, original.upper])
    # A limit may have come through the inverse, and so differ in its last digits.
    mantissas, exponents = np.frexp(bounds)
    rounded = np.ldexp(mantissas.astype(np.float32).astype(float), exponents) + 0.0
    table = part.design.frame[list(beside)].reset_index(drop=True).add_prefix("column ")
    table = pd.concat([table, pd.DataFrame(rounded, columns=["lower", "upper"])], axis=1)
    return Original(transform.log_jacobian(original), fingerprint(table), None if part.place else bounds)
