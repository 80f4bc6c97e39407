"""Fits with skewed errors, and all that follows them."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import mixedrobust as mr

FORMULA = "y ~ x + (1|g)"
SKEWED = ("row-skew-normal", "row-skew-t", "row-exgaussian")


def sample(errors, groups=25, rows=8, seed=1):
    rng, g = np.random.default_rng(seed), np.arange(groups).repeat(rows)
    x = rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "x": x, "y": 3 + x + rng.normal(size=groups)[g] + errors(rng, len(g))})


LOPSIDED = sample(lambda rng, n: rng.normal(0, 0.6, n) + rng.exponential(2, n) - 2)
NORMAL = sample(lambda rng, n: rng.normal(size=n))


@pytest.fixture(scope="module")
def fits():
    return {errors: mr.fit(FORMULA, LOPSIDED, errors=errors) for errors in ("normal", "row-t", *SKEWED)}


def scipy_law(name, shape, sigma):
    """With mean zero."""
    kind = stats.exponnorm if name == "row-exgaussian" else stats.skewnorm
    return kind(shape, -sigma * kind.mean(shape), sigma)


@pytest.mark.parametrize("name", ["row-skew-normal", "row-exgaussian"])
def test_the_likelihood_is_that_of_brute_force(fits, name):
    fit, b = fits[name], np.linspace(-7, 7, 1401)
    residuals = (LOPSIDED["y"] - fit.predict(population=True)).to_numpy()
    rows = scipy_law(name, fit.errors.shape, fit.sigma).logpdf(residuals[:, None] - b)
    groups = rows.reshape(25, 8, -1).sum(1) + stats.norm.logpdf(b, 0, fit.random["g"].cov[0, 0] ** 0.5)
    assert fit.loglik == pytest.approx(special.logsumexp(groups, axis=1, b=0.01).sum(), abs=0.01)


@pytest.mark.parametrize("name", ["row-skew-normal", "row-exgaussian"])
def test_weights_dispersion_and_a_limit_reach_the_maximum_of_scipys_likelihood(name):
    data = LOPSIDED.assign(w=np.resize([1.0, 2.0], len(LOPSIDED)))
    fit = mr.fit("censored(y, right=7) ~ x", data, errors=name, dispersion="~ x", weights="w")
    x, y, w = data[["x", "y", "w"]].to_numpy().T

    def deviance(p):
        law, mean = scipy_law(name, p[4], np.exp(p[2] + p[3] * x) / np.sqrt(w)), p[0] + p[1] * x
        return -np.where(y < 7, law.logpdf(y - mean), law.logsf(7 - mean)).sum()

    ours = np.r_[fit.fixef(), fit.dispersion, fit.errors.shape]
    assert fit.loglik == pytest.approx(-deviance(ours), abs=1e-5)
    np.testing.assert_allclose(optimize.approx_fprime(ours, deviance, 1e-6), 0, atol=0.01)


def test_skewed_errors_describe_the_mean_that_heavy_tails_miss(fits):
    gaps = {name: LOPSIDED["y"].mean() - fit.predict(population=True).mean() for name, fit in fits.items()}
    assert gaps["row-t"] > 0.2 and abs(gaps["row-skew-t"]) < 0.1 and abs(gaps["row-exgaussian"]) < 0.1


def test_a_mirrored_response_mirrors_the_fit(fits):
    fit, mirrored = fits["row-skew-t"], mr.fit("I(-y) ~ x + (1|g)", LOPSIDED, errors="row-skew-t")
    assert mirrored.loglik == pytest.approx(fit.loglik, abs=1e-3)
    assert mirrored.errors.shape == pytest.approx(-fit.errors.shape, rel=0.01)


@pytest.mark.parametrize("name", SKEWED)
@pytest.mark.parametrize("formula", ["y ~ x + factor(g)", FORMULA])
def test_a_shape_at_its_bound_is_a_converged_fit_with_a_note(name, formula):
    data = sample(lambda rng, n: rng.exponential(2, n), groups=4 if "factor" in formula else 25, rows=12)
    fit = mr.fit(formula, data, errors=name)
    assert fit.converged and fit.errors.shape == 1000
    assert any("shape of the errors is at its upper limit" in note for note in fit.notes)
    # The curvature at an edge would claim many times this precision.
    assert fit.tidy().loc["x", "std_error"] > 1 / np.sqrt(len(data))


def test_a_long_left_tail_leaves_ex_gaussian_errors_normal():
    fit, normal = (mr.fit("I(-y) ~ x + (1|g)", LOPSIDED, errors=e) for e in ("row-exgaussian", "normal"))
    assert fit.converged and fit.errors.shape == 0
    assert fit.loglik == pytest.approx(normal.loglik, abs=1e-4)


def test_a_refit_leaves_a_shape_of_zero():
    fit = mr.fit("I(-y) ~ x + (1|g)", LOPSIDED, errors="row-exgaussian")
    assert fit.bootstrap(6).estimates["shape(errors)"].max() > 0.2


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        ("normal", "row-skew-normal", 1),
        ("normal", "row-exgaussian", 1),
        ("row-t", "row-skew-t", 1),
        ("row-skew-normal", "row-skew-t", 1),
        ("normal", "row-skew-t", 2),
        ("row-t", "row-exgaussian", None),
        ("row-exgaussian", "row-skew-t", None),
    ],
)
def test_compare_knows_what_is_nested(fits, small, large, df):
    row = mr.compare(fits[small], fits[large]).iloc[1]
    assert np.isnan(row["p_value"]) if df is None else row["df"] == df and row["p_value"] < 0.01


def test_tails_too_heavy_for_a_mean_are_not_nested_in_the_skew_t():
    data = sample(lambda rng, n: rng.standard_cauchy(n))
    symmetric, skewed = (mr.fit("y ~ x", data, errors=errors) for errors in ("row-t", "row-skew-t"))
    assert symmetric.errors.df < 2 == skewed.errors.df
    assert mr.compare(symmetric, skewed)["p_value"].isna().all()


@pytest.mark.parametrize("name", ["row-skew-normal", "row-exgaussian"])
def test_forecast_limits_are_the_quantiles_of_the_law(name):
    data = sample(lambda rng, n: rng.exponential(2, n), groups=500)
    fit = mr.fit("y ~ x", data, errors=name)
    forecast = fit.forecast(data.iloc[:2])
    expected = scipy_law(name, fit.errors.shape, fit.sigma).ppf([0.025, 0.975])
    np.testing.assert_allclose(
        forecast[["lower", "upper"]].sub(forecast["mean"], axis=0), [expected] * 2, rtol=0.01
    )


@pytest.mark.parametrize("name", SKEWED)
def test_a_saved_fit_is_the_same(fits, name, tmp_path):
    fits[name].save(tmp_path / "fit")
    loaded = mr.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(fits[name].summary())
    assert loaded.errors.shape == fits[name].errors.shape


def test_a_profile_limit_of_the_shape_is_where_a_fixed_shape_loses_enough():
    fit = mr.fit("y ~ x", LOPSIDED, errors="row-exgaussian")
    for shape in fit.confint("profile", terms=["shape(errors)"]).iloc[0]:
        fixed = fit.update(errors=mr.ExGaussian(shape))
        assert 2 * (fit.loglik - fixed.loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)


@pytest.mark.parametrize("name", ["row-skew-t", "row-exgaussian"])
def test_a_dask_frame_gives_the_same_fit(fits, name):
    frame = pytest.importorskip("dask.dataframe").from_pandas(LOPSIDED, npartitions=3)
    fit = mr.fit(FORMULA, frame, errors=name)
    assert fit.loglik == pytest.approx(fits[name].loglik, abs=1e-3)
    np.testing.assert_allclose(fit.tidy()["std_error"], fits[name].tidy()["std_error"], rtol=0.01)
    assert stats.skew(fit.simulate(5, seed=0).compute().to_numpy().ravel()) > 0.3


def test_select_says_that_its_winner_is_skewed():
    families = ["normal/row-t", "normal/row-exgaussian"]
    assert "skewed errors" in " ".join(str(mr.select(FORMULA, LOPSIDED, families=families)).split())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mr.fit(FORMULA, NORMAL, errors="skew-t"), "row-skew-t"),
        (lambda: mr.fit(FORMULA, NORMAL, errors=mr.SkewNormal()), "row-skew-normal"),
        (lambda: mr.fit(FORMULA, NORMAL, random=mr.SkewT(per="row")), "is for errors"),
        (lambda: mr.fit(FORMULA, NORMAL, family=mr.ExGaussian()), "Give it as errors"),
        (lambda: mr.SkewT(1.5, per="row"), "2 or more"),
        (lambda: mr.SkewT(centered=False, per="row"), "mean zero"),
        (lambda: mr.ExGaussian(-1), "from 0 to 1000"),
    ],
)
def test_refusals_name_the_cure(call, message):
    with pytest.raises(mr.ModelError, match=message):
        call()
