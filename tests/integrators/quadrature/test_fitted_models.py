"""The search on the quadrature's likelihood, and what a fit says about it."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from mixedrobust.integrators.quadrature import grid
from mixedrobust.integrators.tolerances import MOST_RULE_NODES
from tests.integrators.row_problems import assert_wild_rows_leave_the_estimates, growth


def says(fit, words):
    return any(words in note for note in fit.notes)


@pytest.mark.parametrize("size", [10, 1e6])
@pytest.mark.parametrize("terms", ["(1|Subject)", "(Days|Subject)"])
def test_however_wild_some_rows_are_the_estimates_stay(terms, size):
    assert_wild_rows_leave_the_estimates(terms, size)


@pytest.mark.parametrize("seed, q, terms", [(0, 1, "(1|g)"), (1, 1, "(1|g)"), (2, 2, "(t|g)")])
def test_data_with_a_tenth_of_the_rows_wild_converge_without_doubts(q, terms, seed):
    fit = mr.fit(f"y ~ t + {terms}", growth(seed, 60, q, wild=0.1), errors="row-t")
    assert fit.converged and not says(fit, "may be off") and not says(fit, "Another maximum")
    assert (np.abs(fit.fixef() - 1) < 3 * fit.tidy()["std_error"]).all()


@pytest.mark.parametrize("seed, terms, most", [(0, "(1|g)", 20), (1, "(t|g)", 10)])
def test_more_starts_never_give_a_lower_likelihood(seed, terms, most):
    data, errors = growth(seed, 6, 2, size=4, wild=0.15), mr.StudentT(3, per="row")
    counts = [None, *(count for count in (5, 10, 20) if count <= most)]
    logliks = [mr.fit(f"y ~ t + {terms}", data, errors=errors, starts=count).loglik for count in counts]
    assert (np.diff(logliks) > -1e-6).all(), logliks


def test_a_fit_says_so_when_the_rules_cannot_settle(monkeypatch):
    data = growth(0, 150, 2, size=3, wild=0.1)
    settled = mr.fit("y ~ t + (t|g)", data, errors=mr.StudentT(3, per="row"))
    monkeypatch.setitem(MOST_RULE_NODES, 2, 50)
    monkeypatch.setattr(grid, "next_rung", grid.next_rung.__wrapped__)  # without its cache
    coarse = mr.fit("y ~ t + (t|g)", data, errors=mr.StudentT(3, per="row"))
    (note,) = (note for note in coarse.notes if note.startswith("The log-likelihood may be off by"))
    assert not says(settled, "may be off")
    assert abs(coarse.loglik - settled.loglik) < float(re.search(r"about (\S+),", note)[1])


def test_a_rival_maximum_is_noted_with_several_factors_too():
    rng, g, treated = np.random.default_rng(1), np.arange(8).repeat(5), np.arange(0, 30, 5)
    y = rng.normal(size=8)[g] + rng.normal(0, 0.5, 40)
    y[treated] += [5, 5, 5, -5, -5, -5]
    data = pd.DataFrame({"g": g, "h": g // 2, "arm": 1.0 * np.isin(np.arange(40), treated), "y": y})
    result = mr.fit("y ~ arm + (1|h) + (1|g)", data, errors=mr.StudentT(3, per="row"))
    assert any(note.startswith("Another maximum is within") for note in result.notes)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("high_rows, rival", [(3, True), (4, False)])
def test_the_higher_of_two_maxima_is_found_and_the_other_noted_if_it_is_close(high_rows, rival, seed):
    """Some of the six treated rows lie high and the others low, and each side has a maximum."""
    rng, g, treated = np.random.default_rng(seed), np.arange(8).repeat(5), np.arange(0, 30, 5)
    y = rng.normal(size=8)[g] + rng.normal(0, 0.5, 40)
    y[treated] += np.where(np.arange(6) < high_rows, 5, -5)
    data = pd.DataFrame({"g": g, "arm": 1.0 * np.isin(np.arange(40), treated), "y": y})
    result = mr.fit("y ~ arm + (1|g)", data, errors=mr.StudentT(3, per="row"))
    fit = result._fit
    starts = [replace(fit.parameters, beta=np.array([0.0, effect])) for effect in (5, -5)]
    high, low = (
        fit.likelihood.climb_from(fit.likelihood.encode(start), fit.model.controls) for start in starts
    )
    assert fit.likelihood.decode(low.theta).beta[1] < 0 < fit.likelihood.decode(high.theta).beta[1]
    assert result.loglik == pytest.approx(max(high.loglik, low.loglik), abs=0.005)
    assert (abs(high.loglik - low.loglik) < 2) == rival
    assert any(note.startswith("Another maximum is within") for note in result.notes) == rival


def test_groups_with_half_their_rows_wild_lead_to_the_effects_heaviest_tails():
    data = growth(0, 100, 1, size=5)
    data["y"] += 12 * (data["g"] < 15) * (np.random.default_rng(0).random(len(data)) < 0.55)
    free, heaviest = (
        mr.fit("y ~ t + (1|g)", data, random=mr.StudentT(df=df), errors="row-t") for df in (None, 2)
    )
    assert free.loglik > heaviest.loglik - 1e-3
