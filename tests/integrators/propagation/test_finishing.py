"""Fits by expectation propagation end at a maximum, and say when its value is in doubt."""

import numpy as np
import pytest

import mixedrobust as mr
from tests.integrators.propagation.brute_force import nested, point_of, simulated

FORMULA = "y ~ x + (1|a) + (1|b)"


@pytest.mark.parametrize("design", [{"inside": 4}, {"across": 6}], ids=str)
def test_a_tenth_of_the_rows_wild(design):
    data, rng = simulated(60, errors=np.inf, **design), np.random.default_rng(1)
    data["y"] += (rng.random(len(data)) < 0.1) * rng.normal(0, 10, len(data))
    fit = mr.fit(FORMULA, data, errors="row-t")
    check = fit.check_loglik(400)
    assert fit.converged
    assert fit.loglik == pytest.approx(check.loglik, abs=0.1 + 3 * check.std_error)


def test_two_rows_a_cell_with_heavy_tails_everywhere():
    data = mr.datasets.load("machines").groupby(["Worker", "Machine"], observed=True).head(2)
    fit = mr.fit("score ~ Machine + (1|Worker) + (1|Worker:Machine)", data, random="t", errors="row-t")
    check = fit.check_loglik()
    assert fit.converged
    assert fit.loglik == pytest.approx(check.loglik, abs=0.05 + 3 * check.std_error)
    assert np.isfinite(fit.tidy()["std_error"]).all()


@pytest.mark.parametrize("sd", [(0, 3), (3, 0)], ids=["outer", "inner"])
def test_an_idle_factor_does_not_lower_the_likelihood(sd):
    data, fixed = simulated(120, inside=2, sd=sd, errors=np.inf, seed=3), "censored(y, left=0) ~ x"
    small = mr.fit(f"{fixed} + (1|{'a' if sd[0] else 'b'})", data)
    large = mr.fit(f"{fixed} + (1|a) + (1|b)", data)
    assert large.loglik > small.loglik - 0.01
    assert large.loglik == pytest.approx(nested(data, point_of(large), 0), abs=0.02)


def test_a_fit_says_when_its_error_may_be_large():
    """Slopes in pairs of wholly censored levels are the hardest nested case."""
    data = simulated(400, 4, inside=2, sd=(4, 2), errors=np.inf, slope=1)
    fit = mr.fit("censored(y, left=0) ~ x + (1|a) + (x||b)", data)
    error = abs(fit.loglik - nested(data, point_of(fit), 0, step=0.4, reach=25))
    assert error < fit._fit.likelihood.corrected(fit._fit.theta).doubt < 2 * error
    assert any("may be off" in note for note in fit.notes)
