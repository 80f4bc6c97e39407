"""The search upwards, which spares the sizes that cannot win, against a full search of every size."""

import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr

SLEEP = "Reaction ~ Days + (Days|Subject)"


@pytest.mark.parametrize(
    ("law", "errors", "criterion"),
    [
        (mr.PointMasses, "t", "bic"),
        (mr.SymmetricMasses, "row-t", "bic"),
        (mr.SymmetricMasses, "normal", "aic"),
    ],
)
def test_it_chooses_as_a_full_search_does(law, errors, criterion):
    data = mr.datasets.load("sleepstudy")
    upwards, full = (
        mr.fit(SLEEP, data, random=law(sizes, criterion), errors=errors) for sizes in (None, range(1, 9))
    )
    assert upwards.n_params == full.n_params
    assert upwards.loglik == pytest.approx(full.loglik, abs=1e-5)
    assert (np.diff(upwards.candidates()["loglik"]) > -1e-5).all()


def test_it_finds_tight_clusters_and_stops_soon_after():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(70), 5)
    data = pd.DataFrame({"g": g, "y": g % 7 + rng.normal(0, 0.1, len(g))})
    fit = mr.fit("y ~ 1 + (1|g)", data, random="masses")
    np.testing.assert_allclose(fit.random["g"].points.ravel(), np.arange(-3, 4), atol=0.05)
    assert list(fit.candidates().index) == list(range(1, 10))


def test_further_starts_lower_no_size():
    data = mr.datasets.load("sleepstudy")
    default, more = (mr.fit(SLEEP, data, random="masses", starts=starts).candidates() for starts in (None, 5))
    assert (more["loglik"][default.index] > default["loglik"] - 1e-6).all()
