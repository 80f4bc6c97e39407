"""Starts that climb side by side lose no maximum that they would reach one by one."""

import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from mixedrobust.search import family_starts


def lumpy_groups(seed, n_groups):
    """Two humps and a few outlying groups, which give several directions of skewness a maximum."""
    rng = np.random.default_rng(seed)
    group, t = np.repeat(np.arange(n_groups), 6), rng.uniform(-1, 1, 6 * n_groups)
    effects = 0.5 * rng.normal(size=(n_groups, 2)) + rng.choice([-1, 1, 1], (n_groups, 1)) * rng.normal(
        size=2
    )
    effects[:2] += 3 * rng.normal(size=(2, 2))
    y = effects[group, 0] + effects[group, 1] * t + rng.standard_t(5, len(t))
    return pd.DataFrame({"y": y, "t": t, "g": group})


@pytest.mark.parametrize(("seed", "n_groups"), [(0, 15), (1, 30), (2, 30), (3, 120)])
@pytest.mark.parametrize("family", ["skew-normal/t", "joint skew-t"])
def test_scouts_end_as_high_as_a_race(family, seed, n_groups, monkeypatch):
    data = lumpy_groups(seed, n_groups)
    scouted = mr.fit("y ~ t + (t|g)", data, family=family)
    monkeypatch.setattr(family_starts, "scouted", lambda *arguments: [])
    assert scouted.converged
    assert scouted.loglik > mr.fit("y ~ t + (t|g)", data, family=family).loglik - 1e-4
