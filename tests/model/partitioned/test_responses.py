"""Responses with a link, with one factor or none, give the same fit on a Dask frame as in memory."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import special

import mixedrobust as mr
from tests.model.partitioned.cases import on_workers


def simulated():
    """Sorted by the response, so that partitions lack some of its labels."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(40), 8)
    data = pd.DataFrame({"g": g, "x": rng.normal(3, 1, len(g)), "n": rng.integers(2, 9, len(g))})
    eta = 0.5 * (data["x"] - 3) + rng.normal(0, 0.8, 40)[g]
    rank = np.searchsorted([-1, 0, 1.5], eta + rng.logistic(size=len(g)))
    return data.assign(
        label=np.where(rank > 1, "yes", "no"),
        grade=pd.Categorical.from_codes(rank, ["low", "fair", "good", "best"], ordered=True),
        events=rng.binomial(data["n"], rng.beta(4 * special.expit(eta), 4 * special.expit(-eta))),
        count=rng.poisson(np.exp(eta) * data["n"]) * (rng.random(len(g)) < 0.8),
    ).sort_values("grade", ignore_index=True)


DATA = simulated()
CASES = [
    ("label ~ x + (1|g)", {"family": "binomial"}),
    ("grade ~ x + (1|g)", {"family": "ordinal"}),
    ("cbind(events, n - events) ~ x + (1|g)", {"family": "beta-binomial", "dispersion": "~ x"}),
    ("I(events / n) ~ x", {"family": "binomial", "weights": "n"}),
    ("count ~ x + offset(log(n))", {"family": "poisson", "zeros": "~ x"}),
]


@pytest.fixture(autouse=True)
def on_local_workers():
    with dask.config.set(scheduler="synchronous"), on_workers():
        yield


@pytest.mark.parametrize(("formula", "options"), CASES)
def test_the_fit_is_that_in_memory_and_can_be_saved(formula, options, tmp_path):
    local, spread = (mr.fit(formula, data, **options) for data in (DATA, dd.from_pandas(DATA, 3)))
    spread.save(tmp_path / "fit")
    for fit in (spread, mr.load(tmp_path / "fit")):
        assert fit.loglik == pytest.approx(local.loglik, abs=1e-4)
        pd.testing.assert_frame_equal(fit.tidy("all"), local.tidy("all"), rtol=3e-3, atol=1e-4)
    np.testing.assert_allclose(spread.fitted().compute(), local.fitted(), rtol=1e-3)
    assert spread.simulate(1).compute().dtypes.equals(local.simulate(1).dtypes)


def test_fits_without_a_random_term_can_be_compared():
    frame = dd.from_pandas(DATA, 3)
    local, spread = (
        mr.compare(
            *(mr.fit(f"label ~ {terms}", data, family="binomial") for terms in ("1", "x", "x + (1|g)"))
        )
        for data in (DATA, frame)
    )
    assert str(spread) == str(local)
