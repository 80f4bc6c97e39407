import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from tests.fits import SLEEP, fitted
from tests.inference.unbalanced import DATA, fit_terms


@pytest.mark.parametrize(("bar", "centred"), [("x|g", True), ("x||g", False)])
def test_score_agrees_with_dense_matrices(bar, centred):
    data = DATA.assign(y=DATA["y"] + 0.3 * DATA["x"] * np.cos(DATA["g"]))
    fit = mr.fit(f"y ~ x + offset(z) + ({bar})", data, dispersion="~ flag", correlation=mr.AR(), weights="w")
    score, cov = np.zeros(2), np.zeros((2, 2))
    for _, rows in data.assign(r=fit.residuals("marginal")).groupby("g"):
        Z, steps = np.c_[np.ones(len(rows)), rows["x"]], np.arange(len(rows))
        scales = np.exp(np.c_[Z[:, 0], rows["flag"]] @ fit.dispersion.to_numpy()) / np.sqrt(
            rows["w"].to_numpy()
        )
        V = Z @ fit.varcorr()["g"].to_numpy() @ Z.T
        V += np.outer(scales, scales) * fit.correlation.phi[0] ** np.abs(steps - steps[:, None])
        Z[:, 1] -= centred * data["x"].mean()
        u, Q = Z.T @ np.linalg.solve(V, rows["r"]), Z.T @ np.linalg.solve(V, Z)
        score += u**3 - 3 * np.diag(Q) * u
        cov += 6 * Q**3
    test = fit.skewness_test()
    assert (test.statistic, test.df) == (pytest.approx(score @ np.linalg.solve(cov, score)), 2)
    np.testing.assert_allclose(test.effects["statistic"], score / np.sqrt(np.diag(cov)))


def test_units_origin_and_reml_do_not_matter():
    data = mr.datasets.load("sleepstudy")
    moved = mr.fit(
        SLEEP, data.assign(Days=1e3 * data["Days"] + 1e6, Reaction=data["Reaction"] / 1e4), reml=True
    )
    assert moved.skewness_test().statistic == pytest.approx(fitted().skewness_test().statistic, rel=1e-3)


def simulated(effects, rng):
    groups = np.arange(len(effects)).repeat(4)
    return pd.DataFrame({"g": groups, "y": effects[groups] + 0.5 * rng.standard_normal(len(groups))})


def test_normal_effects_give_a_standard_normal_statistic():
    rng = np.random.default_rng(0)
    fits = (mr.fit("y ~ (1|g)", simulated(rng.standard_normal(150), rng)) for _ in range(100))
    z = np.array([fit.skewness_test().effects["statistic"].iloc[0] for fit in fits])
    assert abs(z.mean()) < 0.3
    assert 0.8 < z.std() < 1.2


def test_both_methods_find_skewed_effects():
    rng = np.random.default_rng(1)
    fit = mr.fit("y ~ (1|g)", simulated(-2 * rng.exponential(size=80), rng))
    score, bootstrap = fit.skewness_test(), fit.skewness_test("bootstrap", n=9)
    assert score.p_value < 1e-3 and score.effects.loc["Intercept", "statistic"] < 0
    assert bootstrap.p_value == 0.1
    assert bootstrap.statistic == pytest.approx(2 * (fit.update(random="skew-normal").loglik - fit.loglik))
    assert "9 simulated samples" in repr(bootstrap)


def test_refusals():
    with pytest.raises(mr.ModelError, match="normal fit"):
        fit_terms("a + x", errors="t").skewness_test()
    with pytest.raises(mr.ModelError, match="one grouping factor"):
        fit_terms("(1|dose)").skewness_test()
    with pytest.raises(mr.ModelError, match="uncorrelated"):
        fit_terms("(0 + x|g)").skewness_test("bootstrap")
    with pytest.raises(mr.ModelError, match='"score"'):
        fitted().skewness_test("wald")


def test_closely_correlated_effects_come_with_a_caution():
    claws = fitted("length ~ caliper * observer + (0 + caliper|claw)", "claws_simulated")
    assert "closely correlated" in claws.skewness_test().note
    assert "do not explain" in repr(fitted().skewness_test())
    assert "closely correlated" not in fitted().skewness_test().note


def test_a_fit_that_did_not_converge_is_refused():
    with pytest.warns(mr.ConvergenceWarning):
        fit = mr.fit("y ~ x + (x|g)", DATA, max_iter=1)
    with pytest.raises(mr.ModelError, match="did not converge"):
        fit.skewness_test()
