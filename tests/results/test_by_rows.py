"""What follows a fit with row-wise errors, censoring or laws on several factors."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import mixedrobust as mr
from mixedrobust.inference.uncertainty import deletion
from tests.fits import SLEEP, fitted

GROWTH = mr.datasets.load("orthodont")
LIMITED = "censored(distance, left=21, right=28) ~ age + (1|Subject)"
CROSSED = "diameter ~ 1 + (1|plate) + (1|sample)"
ROW_T = mr.StudentT(df=4, per="row")


def simulated(groups, seed=0):
    rng, g = np.random.default_rng(seed), np.arange(groups).repeat(5)
    x, b = rng.normal(size=len(g)), rng.normal(size=(2, groups))
    return pd.DataFrame(
        {"g": g, "half": x > 0, "x": x, "y": x + b[0, g] + 0.7 * b[1, g] * x + rng.standard_t(4, len(g))}
    )


def test_distances_have_uniform_p_values_under_censoring():
    table = mr.fit("censored(y, left=-1.5) ~ x + (x|g)", simulated(200), errors=ROW_T).diagnostics()
    assert stats.kstest(table["p_value"], "uniform").pvalue > 0.05


def test_a_censored_groups_distance_is_the_least_that_its_bounds_allow():
    fit = fitted(LIMITED, "orthodont")
    table = fit.diagnostics()
    for subject, rows in GROWTH.groupby("Subject"):
        mean, cov = (x.to_numpy() for x in fit.group_moments(subject))
        y, whiten = rows["distance"].to_numpy(), np.linalg.inv(np.linalg.cholesky(cov))
        low, high = (
            np.where(y <= 21, -np.inf, np.minimum(y, 28)),
            np.where(y >= 28, np.inf, np.maximum(y, 21)),
        )
        least = optimize.lsq_linear(whiten, whiten @ mean, (low, high + 1e-9), method="bvls")
        assert table.loc[subject, "distance"] == pytest.approx(2 * least.cost, abs=1e-5)


def test_simulated_p_values_are_the_exact_ones_for_nearly_normal_rows():
    ours, exact = fitted(SLEEP, errors=mr.StudentT(df=1e5, per="row")).diagnostics(), fitted().diagnostics()
    np.testing.assert_allclose(ours["distance"], exact["distance"], rtol=2e-3)
    np.testing.assert_allclose(ours["p_value"], exact["p_value"], atol=0.035)


def test_residuals_use_the_imputed_response():
    fit = fitted(LIMITED, "orthodont")
    np.testing.assert_allclose(fit.residuals(), fit.imputed() - fit.fitted())
    # That is the score of the intercept.
    assert fit.residuals().sum() == pytest.approx(0, abs=1e-2)


def test_errors_without_a_mean_impute_infinity():
    imputed, y = (
        fitted(LIMITED, "orthodont", errors=mr.StudentT(df=1, per="row")).imputed(),
        GROWTH["distance"],
    )
    np.testing.assert_array_equal(imputed, np.select([y <= 21, y >= 28], [-np.inf, np.inf], y))


@pytest.mark.parametrize("formula", ["y ~ x + (x|g)", "censored(y, left=-1.5) ~ x + (1|g:half) + (1|g)"])
def test_influence_needs_few_refits_and_agrees_with_them(formula, monkeypatch):
    data, refits, refit = simulated(150), [], deletion.refit
    fit = mr.fit(formula, data, errors=ROW_T)
    monkeypatch.setattr(deletion, "refit", lambda *given: refits.append(1) or refit(*given))
    found = fit.influence("g", n_jobs=1)
    assert len(refits) < 25
    for group in found["cooks_distance"].sort_values().index[[60, 130]]:
        change = fit.fixef() - fit.update(data=data[data["g"] != group]).fixef()
        np.testing.assert_allclose(
            found.loc[group, change.index], change, atol=0.005 * fit.tidy()["std_error"].min()
        )


def test_the_outermost_groups_shares_add_up_to_the_plain_likelihood():
    fit = fitted("score ~ Machine + (1|Worker:Machine) + (1|Worker)", "machines", random=mr.StudentT(4))._fit
    shares = fit.likelihood.group_posterior(fit.theta).loglik
    assert len(shares) == 6
    assert shares.sum() == pytest.approx(fit.likelihood(fit.theta)[0], abs=1e-3)


def test_update_keeps_and_changes_laws_by_factor():
    fit = mr.fit(CROSSED, mr.datasets.load("penicillin"), random={"plate": mr.StudentT(5)})
    assert fit.update(errors=ROW_T).family == "plate: t, sample: normal/row-t"
    assert fit.update(random={"sample": mr.Slash(3)}).family == "plate: normal, sample: slash/normal"
    assert fit.update(". ~ . - (1|plate)").family == "normal/normal"
    assert fit.update(". ~ . - (1|sample)").family == "t/normal"


def test_fits_that_censor_differently_are_not_compared():
    with pytest.raises(mr.ModelError, match="censor them differently"):
        mr.compare(fitted(LIMITED, "orthodont"), fitted(LIMITED.replace("21", "20"), "orthodont"))


def test_select_without_a_random_term_ranks_the_laws_of_errors(tmp_path):
    found = mr.select("Reaction ~ Days", mr.datasets.load("sleepstudy"))
    errors = "normal", "row-t", "row-skew-normal", "row-skew-t", "row-exgaussian"
    assert set(found.fits) == {f"normal/{name}" for name in errors}
    assert "need random effects" in found.table.loc["t/row-t", "note"]
    plain = found.fits["normal/normal"]
    assert plain.loglik == pytest.approx(-950.1465, abs=1e-3)  # R's lm
    plain.save(tmp_path / "plain.fit")
    assert str(mr.load(tmp_path / "plain.fit").summary()) == str(plain.summary())


def test_gross_outliers_do_not_drag_a_crossed_contaminated_fit():
    milk, formula = mr.datasets.load("milk").iloc[:400], "protein ~ Time + (1|Cow) + (1|Time)"
    spoiled = milk.assign(protein=milk["protein"].mask(milk.index % 40 == 7, 100 * milk["protein"]))
    fit = mr.fit(formula, spoiled, errors="row-contaminated")
    assert fit.loglik > mr.fit(formula, milk).loglik - 120
    np.testing.assert_allclose(fit.fixef(), mr.fit(formula, milk).fixef(), atol=0.02)
