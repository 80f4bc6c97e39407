"""A small table with columns of every kind, and a comparison of designs."""

import numpy as np
import pandas as pd

from mixedrobust.formula import Design, Spec
from mixedrobust.formula.expressions.variables import EvaluatedRows

_rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": _rng.normal(10, 1, 120),
        "x": _rng.uniform(1, 5, 120),
        "day": np.tile(np.arange(10), 12),
        "a": _rng.choice(["p", "q", "r"], 120),
        "b": _rng.choice(["u", "v"], 120),
        "flag": _rng.random(120) < 0.5,
        "g": np.repeat(np.arange(300, 312), 10),
        "site": np.repeat(["north", "east", "south"], 40),
    }
)


def full_X(spec: Spec, data: pd.DataFrame) -> np.ndarray:
    """X with its aliased columns too."""
    return spec.fixed.build_all(EvaluatedRows(data, spec.context))


def assert_same_rows(found: Design, expected: Design) -> None:
    assert (found.x_names, found.d_names) == (expected.x_names, expected.d_names)
    for name in ("y", "X", "offset", "weights", "D", "time"):
        ours, theirs = getattr(found, name), getattr(expected, name)
        assert (ours is None) == (theirs is None)
        if theirs is not None:
            np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)
    for ours, theirs in zip(found.factors, expected.factors, strict=True):
        assert (ours.name, ours.columns, ours.blocks) == (theirs.name, theirs.columns, theirs.blocks)
        assert ours.levels[ours.codes].tolist() == theirs.levels[theirs.codes].tolist()
        np.testing.assert_allclose(ours.Z, theirs.Z, rtol=1e-10, atol=1e-12)
