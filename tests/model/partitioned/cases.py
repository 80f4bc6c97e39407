"""Data with everything that partitions can get wrong, and their fits in memory and through Dask."""

from contextlib import contextmanager
from functools import cache
from unittest.mock import patch

import dask.dataframe as dd
import numpy as np
import pandas as pd

import mixedrobust as mr
from mixedrobust.formula.design import partitions
from mixedrobust.model.partitioned import building

FORMULA = "y ~ t + arm + (t|id)"


def _simulated(n_groups=24, n_times=15):
    rng = np.random.default_rng(1)
    group, t = np.divmod(np.arange(n_groups * n_times), n_times)
    x, w = rng.normal(size=len(t)), rng.uniform(0.5, 3, len(t))
    effects = rng.normal(size=(n_groups, 2)) * [2, 0.3]
    errors = rng.normal(size=len(t)) / np.sqrt(w * rng.gamma(3, 1 / 3, n_groups)[group])
    return pd.DataFrame(
        {
            "y": 5 + 0.4 * t + x + group % 3 + effects[group, 0] + effects[group, 1] * t + errors,
            "t": t,
            "x": x,
            "w": w,
            "late": t > 7,
            "arm": np.array(["c", "b", "a"])[group % 3],
            "id": [f"s{each}" for each in group],
            "site": group % 4,
            "unit": group // 4,
        }
    )


DATA = _simulated()


def split(data=DATA, by="t", npartitions=6):
    """By t, each group is in every partition, in pieces too short to compress. By arm, levels are absent."""
    return dd.from_pandas(data.sort_values(by, kind="stable"), npartitions=npartitions, sort=False)


@contextmanager
def on_workers(large=True):
    """Treat any frame as one with too many rows and groups for the client."""
    if not large:
        yield
        return
    with patch.object(building, "_FEW_ROWS", 0), patch.object(partitions, "MANY_LEVELS", 0):
        yield


@cache
def both(formula=FORMULA, by="t", **options):
    return mr.fit(formula, DATA, **options), mr.fit(formula, split(by=by), **options)


def assert_same_fit(local, spread, rtol=1e-4):
    assert (spread.nobs, spread.n_groups, spread.n_params) == (local.nobs, local.n_groups, local.n_params)
    np.testing.assert_allclose(spread.loglik, local.loglik, rtol=0, atol=1e-6)
    pd.testing.assert_frame_equal(spread.tidy(), local.tidy(), rtol=rtol, atol=1e-5)
    for name, effects in local.ranef().items():
        assert spread.ranef()[name].index.tolist() == effects.index.tolist()
        np.testing.assert_allclose(spread.ranef()[name], effects, atol=1e-3)
