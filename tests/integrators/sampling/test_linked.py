"""Sampling agrees with quadrature under laws with a link."""

import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr


def simulated():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(30), 8)
    x = rng.normal(size=len(g))
    eta = rng.standard_t(4, 30)[g] + x * rng.normal(0.5, 0.5, 30)[g]
    count = rng.poisson(np.exp(eta)) * (rng.random(len(g)) < 0.8)
    return pd.DataFrame({"g": g, "x": x, "count": count, "rank": np.minimum(count, 2)})


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ x + (1|g)", {"family": "poisson", "zeros": "~ 1", "random": mr.StudentT(df=4)}),
        ("rank ~ x + (x|g)", {"family": "ordinal"}),
        ("count ~ x", {"family": "negative-binomial"}),
    ],
)
def test_the_check_agrees_with_the_fit(formula, options):
    fit = mr.fit(formula, simulated(), **options)
    check = fit.check_loglik(draws=2048)
    assert check.std_error < 0.02
    assert check.loglik == pytest.approx(fit.loglik, abs=2e-3 + 4 * check.std_error)
