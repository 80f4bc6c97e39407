import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import mixedrobust as mr
from mixedrobust.laws.mixing.gamma import Gamma
from tests.fits import SLEEP, fitted

DATA = mr.datasets.load("sleepstudy")
JOINT = {"random": "skew-t", "errors": "t", "joint": True}


def test_effects_are_lme4s():
    fit = fitted()
    np.testing.assert_allclose(fit.coef()["Subject"].loc[308], [254.2209, 19.5428], rtol=1e-4)
    np.testing.assert_allclose(
        fit.ranef_cov()["Subject"][0], [[140.965, -20.604], [-20.604, 5.1577]], rtol=1e-3
    )
    assert list(fit.ranef()["Subject"].columns) == ["Intercept", "Days"]


def test_errors_of_variance_parameters_follow_the_balanced_formulas():
    """One-way layout with a groups of n: the ML variances of the two mean squares are known."""
    fit, (a, n) = fitted("Yield ~ 1 + (1|Batch)", "dyestuff"), (6, 5)
    within, between = fit.sigma**2, fit.varcorr()["Batch"].iloc[0, 0]
    var_within = 2 * within**2 / (a * (n - 1))
    var_between = (2 * (within + n * between) ** 2 / a + var_within) / n**2
    found = fit.derive(lambda p: {"within": p["sigma"] ** 2, "between": p["sd(Intercept|Batch)"] ** 2})
    np.testing.assert_allclose(found["std_error"] ** 2, [var_within, var_between], rtol=1e-3)


def test_wald_intervals_stay_in_range():
    table = fitted(errors="t").confint(level=0.9999)
    assert (table.loc[["sd(Intercept|Subject)", "sigma"], "conf_low"] > 0).all()
    assert table.loc["cor(Intercept,Days|Subject)"].abs().max() < 1
    assert table.loc["df(errors)", "conf_low"] >= 1


def test_summary_keeps_scale_and_sd_apart():
    fit = fitted(errors=mr.StudentT(4))
    residual = next(line for line in str(fit.summary()).splitlines() if line.startswith("Residual"))
    expected = [2 * fit.sigma**2, np.sqrt(2) * fit.sigma, fit.sigma]
    np.testing.assert_allclose([float(word) for word in residual.split()[1:]], expected, rtol=1e-3)
    assert "(fixed)" in str(fit.summary()) and "blended" in fit.summary().as_html()
    assert (fit.errors.df, fit.n_params) == (4, 6)


def test_uncentred_law_predicts_the_same_population_without_groups():
    centred, raw = fitted(random="skew-normal"), fitted(random=mr.SkewNormal(centered=False))
    new = pd.DataFrame({"Days": [0, 5]})
    np.testing.assert_allclose(
        raw.predict(new, population=True), centred.predict(new, population=True), rtol=1e-4
    )
    np.testing.assert_allclose(raw.fixef() + raw.random["Subject"].mean, centred.fixef(), rtol=1e-4)
    np.testing.assert_allclose(raw.residuals("marginal"), centred.residuals("marginal"), atol=0.01)


def test_prediction_follows_newdata_and_names_new_levels():
    fit = fitted()
    new = pd.DataFrame({"Days": [2, np.nan, 2], "Subject": [308, 308, 999]}, index=list("cba"))
    with pytest.raises(mr.DataError, match="999"):
        fit.predict(new)
    expected = pd.Series([fit.fitted().iloc[2], np.nan, fit.fixef() @ [1, 2]], list("cba"), name="Reaction")
    pd.testing.assert_series_equal(fit.predict(new, allow_new_levels=True), expected)


def test_simulations_have_the_models_moments():
    data = DATA.assign(w=1 + DATA["Days"] % 2)
    options = {"errors": mr.StudentT(12), "correlation": mr.AR(), "weights": "w"}
    fit = mr.fit("Reaction ~ offset(Days^2) + Days + (1|Subject)", data, random="skew-normal", **options)
    noise = fit.simulate(1500, seed=1).sub(fit.predict(population=True), axis=0).to_numpy()
    noise = noise.reshape(18, 10, -1).transpose(1, 0, 2).reshape(10, -1)
    sd, days = fit.sigma / np.sqrt(data["w"].to_numpy()[:10]), np.arange(10)
    errors = 1.2 * np.outer(sd, sd) * fit.correlation.phi[0] ** np.abs(days[:, None] - days)
    np.testing.assert_allclose(
        np.cov(noise), fit.varcorr()["Subject"].iloc[0, 0] + errors, atol=0.04 * errors.max()
    )
    assert np.abs(noise.mean(1)).max() < 1.2
    pd.testing.assert_frame_equal(fit.simulate(2, seed=3), fit.simulate(2, seed=3))


def test_fitted_law_has_a_density_with_its_own_moments():
    fit = fitted("weight ~ Treatment + sex + Lsize + (1|Litter)", "ratpup", random=mr.SkewT(6))
    law, b = fit.random["Litter"], np.linspace(-30, 30, 400_001)
    moments = [integrate.trapezoid(b**power * law.pdf(b), b) for power in range(3)]
    np.testing.assert_allclose(moments, [1, 0, law.cov[0, 0]], atol=1e-3)
    assert law.sample(200_000, seed=1).var() == pytest.approx(law.cov[0, 0], rel=0.03)


def test_shape_and_skew_are_related_as_in_the_papers():
    from mixedrobust.laws.continuous import Continuous

    law = Continuous(np.zeros(2), np.array([2.0, -0.3]), np.array([[1.0, 0], [0.4, 0.2]]), Gamma(5.0))
    values, vectors = np.linalg.eigh(law.scale)
    root = vectors * np.sqrt(values) @ vectors.T
    np.testing.assert_allclose(root @ law.shape / np.sqrt(1 + law.shape @ law.shape), law.skew)


def test_results_do_not_change_through_what_they_return():
    fit = mr.fit(SLEEP, DATA)
    before = str(fit.summary()), fit.fitted()
    for returned in (fit.fixef(), fit.vcov(), fit.ranef()["Subject"], fit.dispersion):
        returned.iloc[:] = 0
    fit.ranef_cov()["Subject"][:] = fit.history[:] = fit.random["Subject"].scale[:] = 0
    assert str(fit.summary()) == before[0] and fit.fitted().equals(before[1])


def test_model_without_fixed_effects():
    for options in ({"reml": True}, {"random": "skew-normal"}, {"random": mr.SymmetricMasses(2)}):
        fit = fitted("Reaction ~ 0 + offset(300 + 0 * Days) + (1|Subject)", **options)
        assert fit.converged and fit.tidy().empty and "Random effects" in str(fit.summary())


def test_bootstrap_is_repeatable_and_agrees_with_the_hessian():
    fit = fitted(errors="t")
    found = fit.bootstrap(60, seed=1)
    assert found.failed == 0 and list(found.estimates.columns) == list(fit.tidy("all").index)
    np.testing.assert_allclose(found.estimates.iloc[:, :2].std(), fit.tidy()["std_error"], rtol=0.25)
    np.testing.assert_allclose(
        fit.bootstrap(4, seed=1, n_jobs=2).estimates, found.estimates.iloc[:4], rtol=1e-9
    )


@pytest.mark.parametrize(
    "options", [JOINT, {"random": mr.PointMasses(3)}, {"reml": True, "correlation": mr.AR()}], ids=str
)
def test_bootstrap_intervals_of_every_integrator_hold_the_estimate(options):
    fit = fitted(**options)
    table = fit.confint("bootstrap", n=20, terms=["Days", "sigma"])
    estimates = fit.tidy("all").loc[table.index, "estimate"]
    assert ((table["conf_low"] < estimates) & (estimates < table["conf_high"])).all()


def test_terms_stay_distinct_whatever_the_columns_are_called():
    data = DATA.rename(columns={"Subject": "errors", "Days": "sigma"})
    assert mr.fit("Reaction ~ sigma + (1|errors)", data, random="t", errors="t").tidy("all").index.is_unique
