"""Forecasts against the integral of the predictive density, closed forms and simulation."""

from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline

import mixedrobust as mr
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.prediction.forecast import forecast, forecast_cov
from mixedrobust.inference.uncertainty.curvature import Curvature
from mixedrobust.laws.family import choose_family
from mixedrobust.model import sample_of
from mixedrobust.problem.problem import Problem
from mixedrobust.search.estimate import Estimate
from tests.fits import SLEEP, fitted
from tests.integrators.problems import GROUP_FAMILIES, STRUCTURES, awkward_data, error_covariance, problem

DATA = awkward_data()
# Groups 0 and 3 have one row and outlying effects; 4 is noisy; 99 is new; one row falls between others.
NEW = pd.DataFrame(
    {"g": [0, 3, 4, 4, 99, 99, 7], "day": [6, 15, 19, 20, 1, 3, 0], "x": 0.3, "w": 0.7, "arm": "b"}
).assign(t=lambda d: d["day"] / 6 + 0.11)
NEW.loc[6, "day"] = min(set(range(DATA[DATA["g"] == 7]["day"].min(), 99)) - set(DATA[DATA["g"] == 7]["day"]))
NEW.loc[1:3, "day"] = DATA.groupby("g")["day"].max()[[3, 4, 4]].to_numpy() + np.array([1, 1, 2])


def known_fit(family, tails=None, **options):
    """A fit at arbitrary parameters, which are taken to be known exactly."""
    model, likelihood, theta = problem(family, **options)
    if tails is not None:
        for block, eps in zip(likelihood.mixings, tails, strict=False):
            theta = block.with_values(theta, [eps]) if len(block.lower) == 1 else theta
    fit = Fit(model, Estimate(likelihood.decode(theta), 0.0, np.zeros(1), True, 0, False))
    none = np.zeros((len(theta), 0))
    vars(fit).update(likelihood=likelihood, theta=theta, curvature=Curvature(none, none, none, None))
    return fit


def densities(fit, row, values):
    """The predictive density of one row, up to a constant: the likelihood of its group with each value."""
    past = DATA[DATA["g"] == row["g"].iloc[0]]
    world = pd.concat([past, row.assign(y=0.0)], ignore_index=True)
    worlds = world.iloc[np.tile(np.arange(len(world)), len(values))].reset_index(drop=True)
    worlds.loc[len(past) :: len(world), "y"] = values
    design = fit.model.spec.replay(worlds, response=True, errors=True)
    sample = sample_of(design)
    codes = np.repeat(np.arange(len(values)), len(world))
    grouping = replace(sample.groupings[0], codes=codes, n_levels=len(values))
    likelihood = copy(fit.likelihood)
    likelihood.problem = Problem(
        replace(sample, groupings=(grouping,)), fit.model.correlation, likelihood.coordinates
    )
    loglik = likelihood.posterior(fit.theta)[0].loglik
    return np.exp(loglik - loglik.max())


def assert_follows_density(fit, rows, level=0.9):
    found = forecast(fit, NEW, None, level)
    u = np.linspace(-7, 7, 561)
    for i in rows:
        mean, error, lower, upper = found.loc[i]
        y = mean + (upper - lower) / 4 * np.sinh(u)
        mass = densities(fit, NEW.loc[[i]], y) * np.cosh(u)
        mass /= mass.sum()
        cdf = CubicSpline(u, mass / (u[1] - u[0])).antiderivative()
        limits = np.arcsinh((np.array([lower, upper]) - mean) * 4 / (upper - lower))
        assert mean == pytest.approx(mass @ y, abs=1e-5)
        assert error == pytest.approx(np.sqrt(mass @ (y - mean) ** 2), rel=1e-4)
        np.testing.assert_allclose(cdf(limits), [(1 - level) / 2, (1 + level) / 2], atol=1e-5)


@pytest.mark.parametrize("family", GROUP_FAMILIES)
def test_every_family_follows_its_predictive_density(family):
    assert_follows_density(known_fit(family, tails=[0.22, 0.2]), [0, 1, 2, 4])


@pytest.mark.parametrize("structure", [*list(STRUCTURES)[1:], "exchangeable"])
@pytest.mark.parametrize("family", ["joint skew-t", "masses/t"])
def test_every_error_structure_follows_its_predictive_density(family, structure):
    options = STRUCTURES.get(structure, {"correlation": mr.Exchangeable(), "effects": "0 + t"})
    fit = known_fit(family, tails=[0.2, 0.2], **options)
    if structure == "exchangeable":
        fit.theta[fit.likelihood.structure] = 0.4
        fit.parameters.correlation[:] = 0.4
    assert_follows_density(fit, [0, 3, 5, 6])


def test_an_uncentred_law_follows_its_predictive_density():
    assert_follows_density(known_fit(choose_family(mr.SkewT(centered=False), "t"), tails=[0.2, 0.1]), [1, 4])


def kriging(fit, V, X, y, past, beta_cov):
    """The textbook mean and error covariance of the rows that are not `past`, with β at its estimate."""
    gain = np.linalg.solve(V[past][:, past], V[past][:, ~past]).T
    D, beta = X[~past] - gain @ X[past], fit.fixef().to_numpy()
    cov = V[~past][:, ~past] - gain @ V[past][:, ~past] + D @ beta_cov @ D.T
    return D @ beta + gain @ y[past], cov


def assert_is_kriging(fit, fitted_rows, observed, new):
    everything = pd.concat([fitted_rows, observed, new], ignore_index=True)
    model, n = fit._fit.model, len(everything)
    design = model.spec.replay(everything, response=True, errors=True)
    V = error_covariance(replace(model, design=design), fit._fit.parameters, np.arange(n))
    V *= design.factors[0].codes[:, None] == design.factors[0].codes
    for factor, G in zip(design.factors, fit.varcorr().values(), strict=True):
        V += (factor.Z @ G.to_numpy() @ factor.Z.T) * (factor.codes[:, None] == factor.codes)
    offset, past = np.zeros(n) if design.offset is None else design.offset, np.arange(n) < n - len(new)
    mean, cov = kriging(fit, V, design.X, design.y - offset, past, fit.vcov().to_numpy())
    found = fit.forecast(new, observed=observed, level=0.8)
    np.testing.assert_allclose(found["mean"], mean + offset[~past], rtol=1e-8)
    np.testing.assert_allclose(found["std_error"] ** 2, np.diag(cov), rtol=1e-7)
    np.testing.assert_allclose(found["upper"] - found["mean"], stats.norm.ppf(0.9) * found["std_error"], 1e-6)
    np.testing.assert_allclose(fit.forecast_cov(new, observed=observed), cov, atol=1e-7 * cov.max())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (SLEEP, {"reml": True}),
        ("Reaction ~ 0 + offset(250 + Days) + (Days||Subject)", {"weights": "w", "dispersion": "~ Days"}),
        (SLEEP, {"correlation": mr.AR(1)}),
        (SLEEP, {"correlation": mr.AR(2, "Days"), "weights": "w"}),
        (SLEEP, {"correlation": mr.ContinuousAR("Days")}),
        ("Reaction ~ Days + (0 + Days|Subject)", {"correlation": mr.Exchangeable()}),
        ("Reaction ~ Days + offset(w) + (Days|Subject) + (1|shift)", {"weights": "w", "reml": True}),
    ],
)
def test_normal_models_give_the_closed_form(formula, options):
    data = mr.datasets.load("sleepstudy").assign(w=lambda d: 1 + d.index % 3, shift=lambda d: d.index % 7)
    data.loc[data["Days"] == 9, "shift"] = 7
    data = data[data.index % 11 != 4]
    subject, days = data["Subject"], data["Days"]
    in_fit = (subject > 310) & (days < 6)
    seen = ((subject == 308) & (days < 3)) | ((subject == 330) & days.isin([6, 7]))
    new = data[subject.isin([308, 309, 330, 372]) & (days >= 8)].sort_values("Days")
    fit = mr.fit(formula, data[in_fit], **options)
    assert_is_kriging(fit, data[in_fit], data[seen], new)
    assert_is_kriging(fit, data[in_fit], None, new)


def test_covariances_and_limits_match_simulated_new_groups():
    fit = known_fit("skew-t/t", tails=[0.1, 0.1], correlation=mr.AR(1, "day"))
    new, copies = NEW.loc[[4, 5]], 200_000
    sample = sample_of(fit.model.spec.replay(new, errors=True)).take(np.tile([0, 1], copies))
    grouping = replace(sample.groupings[0], codes=np.arange(2 * copies) // 2, n_levels=copies)
    model = fit.model.with_sample(replace(sample, groupings=(grouping,)))
    y = model.draw(fit.parameters, np.random.default_rng(0)).reshape(-1, 2)
    found = forecast(fit, new, None, 0.95)
    np.testing.assert_allclose(forecast_cov(fit, new, None), np.cov(y.T), rtol=0.02)
    tails = [(y < found["lower"].to_numpy()).mean(0), (y > found["upper"].to_numpy()).mean(0)]
    np.testing.assert_allclose(tails, 0.025, atol=0.0012)


@pytest.mark.parametrize("family", ["skew-t/t", "joint t", "skew-normal/normal"])
def test_the_error_of_the_fixed_effects_enters_by_the_slope_of_the_mean(family):
    fit, moved = known_fit(family, tails=[0.2, 0.2]), known_fit(family, tails=[0.2, 0.2])
    exact, step = forecast(fit, NEW, None, 0.95), np.zeros(len(fit.theta))
    step[:3] = [0.3, -0.2, 0.1]
    moved.theta[:] += 1e-6 * step
    slope = (forecast(moved, NEW, None, 0.95)["mean"] - exact["mean"]).to_numpy() / 1e-6
    before = forecast_cov(fit, NEW, None)
    vars(fit)["curvature"] = replace(fit.curvature, root=step[:, None])
    np.testing.assert_allclose(forecast_cov(fit, NEW, None) - before, np.outer(slope, slope), atol=1e-5)
    widths = [(f["upper"] - f["lower"]) for f in (forecast(fit, NEW, None, 0.95), exact)]
    assert (widths[0] > widths[1]).all()


def test_a_forecast_does_not_depend_on_the_centring():
    new = pd.DataFrame({"Subject": [308, 1], "Days": 10})
    centred, raw = (fitted(random=mr.SkewNormal(flag)).forecast(new) for flag in (True, False))
    pd.testing.assert_frame_equal(centred, raw, rtol=1e-3)


def test_masses_far_apart_do_not_pass_the_error_of_their_mean_on():
    rng, group = np.random.default_rng(0), np.arange(120) // 6
    data = pd.DataFrame({"g": group, "y": 100 * (group % 2) + rng.standard_normal(120)})
    fit = mr.fit("y ~ 1 + (1|g)", data, random=mr.PointMasses(2))
    found = fit.forecast({"g": [0, 77]})
    assert found.loc[0, "std_error"] == pytest.approx(fit.sigma * np.sqrt(1 + 1 / 60), rel=1e-4)
    np.testing.assert_allclose(found.loc[1, ["lower", "upper"]], [-1.645, 101.645], atol=0.35)


@pytest.mark.parametrize(
    ("family", "infinite"),
    [
        (choose_family(mr.StudentT(2)), [4, 5]),
        (choose_family(mr.StudentT(1)), [0, 4, 5]),
        (choose_family(mr.SkewT(1.5), "t", joint=True), [4, 5]),
        (choose_family(mr.StudentT(1), "t", joint=True), [0, 4, 5]),
        (choose_family(mr.StudentT(1), mr.StudentT(1)), [0, 4, 5]),
        (choose_family("skew-normal", mr.StudentT(1)), [0, 4, 5]),
        (choose_family("masses", mr.StudentT(1.5)), [4, 5]),
    ],
)
def test_an_infinite_variance_is_inf_and_its_interval_finite(family, infinite):
    fit = known_fit(family)
    found, cov = forecast(fit, NEW, None, 0.99), forecast_cov(fit, NEW, None).to_numpy()
    assert list(found.index[np.isposinf(found["std_error"])]) == infinite
    assert np.isfinite(found.drop(columns="std_error")).all(axis=None)
    np.testing.assert_allclose(np.diag(cov), found["std_error"] ** 2)
    assert np.argwhere(np.isnan(cov)).tolist() == [[4, 5], [5, 4]]


def test_a_variance_on_the_edge_of_infinity_is_right():
    fit = known_fit(choose_family("normal", mr.StudentT(2.02)))
    z, parameters = np.array([1, NEW.loc[4, "t"]]), fit.parameters
    variance = z @ parameters.effects[0].cov @ z + np.exp(2 * parameters.log_dispersion) * 101
    assert forecast(fit, NEW, None, 0.9).loc[4, "std_error"] ** 2 == pytest.approx(variance, rel=1e-5)


@pytest.mark.parametrize("random", ["normal", "skew-normal"])
def test_effects_that_dwarf_the_errors_leave_the_error_of_a_mean(random):
    rng, group = np.random.default_rng(0), np.arange(120) // 6
    y = 1e9 + 1e5 * rng.exponential(size=20)[group] + rng.standard_normal(120)
    fit = mr.fit("y ~ 1 + (1|g)", {"g": group, "y": y}, random=random)
    found = fit.forecast({"g": [np.argmax(y) // 6, 99]}, observed={"g": [99] * 6, "y": [1.03e9] * 6})
    np.testing.assert_allclose(found["std_error"], fit.sigma * np.sqrt(7 / 6), rtol=1e-4)
    np.testing.assert_allclose(found["upper"] - found["mean"], 1.96 * found["std_error"], rtol=1e-3)


def test_a_group_far_outside_a_folded_law_keeps_an_interval_that_suits_its_error():
    rng, group = np.random.default_rng(0), np.arange(120) // 6
    y = 1e3 * rng.exponential(size=20)[group] + rng.standard_normal(120)
    fit = mr.fit("y ~ 1 + (1|g)", {"g": group, "y": y}, random=mr.SkewT(20), errors="t", joint=True)
    found = fit.forecast({"g": [99]}, observed={"g": [99] * 3, "y": [-3e3] * 3}).iloc[0]
    assert found["upper"] - found["lower"] == pytest.approx(2 * 1.96 * found["std_error"], rel=0.03)


def test_many_groups_in_chunks_agree_with_a_few():
    fit, past = fitted(errors="t", correlation=mr.AR(1)), mr.datasets.load("sleepstudy").query("Days < 2")
    many = past.iloc[np.tile(np.arange(36), 400)].assign(Subject=1000 + np.arange(14_400) // 2)
    new = pd.DataFrame({"Subject": 1000 + np.arange(7200)[::-1], "Days": 2})
    few = fit.forecast(new.iloc[-18:], observed=many.iloc[:36])
    np.testing.assert_allclose(fit.forecast(new, observed=many), np.tile(few, (400, 1)), rtol=1e-5)


def test_incomplete_rows_give_nan_and_keep_their_turn():
    fit = fitted(correlation=mr.AR(1))
    new = pd.DataFrame({"Subject": 308, "Days": [10, np.nan, 12]}, index=list("aab"))
    found, cov = fit.forecast(new), fit.forecast_cov(new)
    assert list(found.index) == list(cov.columns) == list("aab")
    assert found.iloc[1].isna().all() and cov.iloc[1].isna().all()
    np.testing.assert_allclose(found.iloc[[0, 2]], fit.forecast(new.fillna(11)).iloc[[0, 2]])
    assert fit.forecast(new.iloc[[1]]).isna().all(axis=None)
    assert fit.forecast(new.iloc[:0]).shape == (0, 4)
    with pytest.warns(mr.DataWarning, match="1 of 1 observed"):
        pd.testing.assert_frame_equal(fit.forecast(new, observed=new[:1].assign(Reaction=np.nan)), found)


def test_mistakes_are_named():
    fit, row = fitted(correlation=mr.AR(1, "Days")), {"Subject": [308], "Days": [10]}
    with pytest.raises(mr.DataError, match=r"308.* Days = 9 both in the fit and in newdata.*predict"):
        fit.forecast(row | {"Days": [9]})
    with pytest.raises(mr.DataError, match="twice in newdata"):
        fit.forecast_cov({"Subject": [1, 1], "Days": [3, 3]})
    with pytest.raises(mr.DataError, match="both in the fit and in observed"):
        fit.forecast(row, observed=mr.datasets.load("sleepstudy"))
    with pytest.raises(mr.DataError, match="whole-number"):
        fit.forecast(row | {"Days": [10.5]})
    with pytest.raises(mr.DataError, match="Reaction"):
        fit.forecast(row, observed=row)
    with pytest.raises(mr.DataError, match="needs newdata"):
        fit.forecast(None)
    with pytest.raises(mr.ModelError, match="level"):
        fit.forecast(row, level=95)


def test_too_many_rows_for_a_negative_correlation_are_refused():
    fit = known_fit("normal/normal", effects="0 + t", correlation=mr.Exchangeable())
    fit.parameters.correlation[:] = np.arctanh(-0.09)
    with pytest.raises(mr.ModelError, match="No more than 12 rows"):
        forecast(fit, NEW, None, 0.95)


def test_a_covariance_that_cannot_be_held_is_refused():
    with pytest.raises(mr.ModelError, match=r"100,000 forecasts would take 80\.0 GB"):
        fitted().forecast_cov({"Days": np.zeros(100_000), "Subject": np.arange(100_000)})
