"""The corrected log-likelihood against brute force, on designs where the plain one is far off."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import mixedrobust as mr
from mixedrobust.integrators.propagation.regions import Layers
from mixedrobust.problem.sample import Grouping
from tests.integrators.propagation.brute_force import Point, crossed_with_two, nested, point_of, simulated

TWO, ROW_T = "(1|a) + (1|b)", {"errors": "row-t"}
WHOLLY_CENSORED = {"inside": 2, "sd": (3, 2.5), "errors": np.inf}
# The data, the random terms, the limit below which rows are censored, and the laws.
CASES = {
    "row-t": (simulated(200, inside=5), TWO, None, ROW_T),
    "pairs of levels": (simulated(200, 2, inside=2, sd=(1.5, 1.5)), TWO, None, ROW_T),
    "wholly censored levels": (simulated(150, **WHOLLY_CENSORED), TWO, 0, {}),
    "t effects": (simulated(300, inside=3, sd=(1, 1), errors=np.inf, effects=3), TWO, None, {"random": "t"}),
    "t and row-t": (
        simulated(90, inside=3, sd=(1, 1), effects=3),
        TWO,
        None,
        {"random": mr.StudentT(4), **ROW_T},
    ),
    "three levels": (simulated(120, **WHOLLY_CENSORED), f"{TWO} + (1|c)", 0, {}),
    "slopes": (simulated(60, 4, inside=3, errors=np.inf, slope=1), "(1|a) + (x||b)", 0, {}),
    "no outer variance": (simulated(150, inside=2, sd=(0, 2), seed=3), TWO, None, ROW_T),
    "crossed row-t": (simulated(150, across=2), TWO, None, ROW_T),
    "crossed and censored": (simulated(150, across=2, sd=(1, 4), errors=np.inf), TWO, 0, {}),
}


@cache
def fitted(case):
    data, terms, left, laws = CASES[case]
    return mr.fit(f"{'y' if left is None else f'censored(y, left={left})'} ~ x + {terms}", data, **laws)


def truth(case, at):
    data, _, left, _ = CASES[case]
    return (crossed_with_two if "crossed" in case else nested)(data, at, -np.inf if left is None else left)


@pytest.mark.parametrize("case", CASES)
def test_the_value_is_the_true_one(case):
    fit = fitted(case)
    true, plain = truth(case, point_of(fit)), fit._fit.likelihood(fit._fit.theta)[0]
    assert fit.converged
    assert fit.loglik == pytest.approx(true, abs=0.05 if "crossed" in case else 0.02)
    assert abs(plain - true) > 0.15
    assert not any("may be off" in note for note in fit.notes)


def normal_point(values):
    intercept, slope, sigma, outer, inner = values
    laws = {"a": stats.t(np.inf, 0, outer), "b": stats.t(np.inf, 0, inner)}
    return Point(np.array([intercept, slope]), sigma, np.inf, laws)


def test_the_estimates_and_a_profile_are_those_of_the_true_likelihood():
    case = "wholly censored levels"
    fit = fitted(case)
    start = np.r_[fit.fixef(), fit.sigma, [np.sqrt(fit.random[name].scale[0, 0]) for name in "ab"]]

    def highest(held):
        def cost(free):
            return -nested(CASES[case][0], normal_point(np.r_[free, held]), 0, step=0.4)

        return -optimize.minimize(cost, start[: 5 - len(held)], method="L-BFGS-B", options={"ftol": 1e-8}).fun

    peak = highest([])
    assert peak - truth(case, point_of(fit)) < 0.005
    for limit in fit.confint("profile", terms=["sd(Intercept|b)"], n_jobs=1).iloc[0]:
        assert peak - highest([limit]) == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=0.04)


def test_skew_effects_at_their_limit():
    data = simulated(150, inside=3, sd=(0, 0), errors=np.inf)
    rng = np.random.default_rng(0)
    data["y"] += 1.5 * rng.exponential(size=50)[data["a"]] + 1.5 * rng.exponential(size=150)[data["b"]]
    fit = mr.fit(f"y ~ x + {TWO}", data, random="skew-normal")
    assert fit.loglik == pytest.approx(nested(data, point_of(fit), step=0.04), abs=0.04)


@pytest.mark.parametrize("case", ["wholly censored levels", "t and row-t", "slopes", "crossed row-t"])
def test_the_score_is_the_gradient(case):
    """In standard errors, at a point that is about one of them from the maximum along each axis."""
    fit = fitted(case)._fit
    likelihood, axes = fit.likelihood.on(fit.likelihood.problem), fit.curvature.root.T
    theta = fit.theta + 0.5 * axes.sum(0)
    ends = [[likelihood.corrected(theta + step * axis).loglik for step in (0.1, -0.1)] for axis in axes]
    score = likelihood.corrected(theta, with_score=True).score
    np.testing.assert_allclose(axes @ score, np.array(ends) @ [5, -5], atol=0.02)


def test_four_effects_on_one_factor():
    data, rng = simulated(40, 8, inside=1, sd=(0, 3), errors=np.inf, slope=1), np.random.default_rng(0)
    data["z"], data["w"] = rng.normal(size=(2, len(data)))
    data["y"] += (data[["z", "w"]] * rng.normal(size=(40, 2))[data["b"]]).sum(axis=1)
    fit = mr.fit("censored(y, left=0) ~ x + (x + z + w||b)", data)
    check = fit.check_loglik()
    assert fit.loglik == pytest.approx(check.loglik, abs=0.03 + 3 * check.std_error)
    assert fit._fit.posterior[0].loglik.sum() == pytest.approx(fit.loglik, abs=1e-3)


def test_every_pair_of_rows_that_shares_a_level_counts_once():
    codes = np.random.default_rng(0).integers(0, [[9], [4], [3]], (3, 60))
    codes = np.vstack([codes, codes[0] // 3])
    times = np.zeros((60, 60))
    for layer in Layers([Grouping(each, each.max() + 1, np.ones((60, 1)), (1,)) for each in codes]).of(
        (None,)
    ):
        cells, rows = layer.cells.incidence.toarray(), layer.members[0].rows
        times[np.ix_(rows, rows)] += cells.T * layer.cells.times @ cells
    apart = ~np.eye(60, dtype=bool)
    np.testing.assert_array_equal(times[apart], (codes[:, None] == codes[..., None]).any(0)[apart])


def test_crossed_rows_with_a_sharp_edge_agree_with_importance_sampling():
    """A few rows hold most of each level's precision, which can make a region's integral run away."""
    rng, (a, row) = np.random.default_rng(3), np.divmod(np.arange(160), 8)
    b = (a + row) % 20
    y = rng.normal(0, 0.5, 20)[a] + rng.normal(0, 0.5, 20)[b] + rng.exponential(size=160)
    fit = mr.fit(f"y ~ {TWO}", pd.DataFrame({"a": a, "b": b, "y": y}), errors="row-exgaussian")
    assert fit.converged
    assert fit.loglik == pytest.approx(fit.check_loglik(1000).loglik, abs=0.3)
