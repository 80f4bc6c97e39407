import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import mixedrobust as mr
from tests.fits import SLEEP, fitted
from tests.inference.unbalanced import REFERENCES

CUT = stats.chi2.ppf(0.95, 1)
INTERCEPTS = "Reaction ~ Days + (1|Subject)"


def ends(fit, term, **options):
    return fit.confint("profile", terms=term, **options).iloc[0].to_numpy()


def our_name(name):
    name = re.sub(r"cor_(\w+)\.Intercept", r"cor_Intercept,\1", name.replace("(Intercept)", "Intercept"))
    return re.sub(r"(sd|cor)_(.*)", r"\1(\2)", name)


@pytest.mark.parametrize("case", REFERENCES["profiles"], ids=lambda case: case["data"])
def test_agrees_with_lme4(case):
    found = fitted(case["formula"], case["data"], reml=True).confint("profile")
    expected = np.array(case["ends"])
    # lme4 reads its limits off a spline, whose error is a share of the interval's width.
    gaps = (found.loc[list(map(our_name, case["names"]))] - expected) / np.diff(expected)
    np.testing.assert_allclose(gaps, 0, atol=5e-4)
    assert "maximum likelihood" in repr(found)


@pytest.mark.parametrize(
    "options",
    [
        {"random": "skew-t", "errors": "t", "joint": True},
        {"random": mr.PointMasses(2)},
        {"correlation": mr.AR()},
    ],
    ids=["joint skew-t", "masses", "AR"],
)
def test_a_fixed_effect_held_at_its_limit_costs_the_cut_off(options):
    fit, data = fitted(INTERCEPTS, **options), mr.datasets.load("sleepstudy")
    for slope in ends(fit, "Days", level=0.9):
        held = mr.fit("Reaction ~ offset(k) + (1|Subject)", data.assign(k=slope * data["Days"]), **options)
        assert 2 * (fit.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=2e-3)


def test_a_df_held_at_its_limit_costs_the_cut_off():
    fit = fitted(errors="t")
    for df in ends(fit, "df(errors)"):
        assert 2 * (fit.loglik - fitted(errors=mr.StudentT(df)).loglik) == pytest.approx(CUT, abs=2e-3)


def test_a_serial_correlation_agrees_with_dense_matrices():
    fit = fitted(INTERCEPTS, correlation=mr.AR())
    y, days = mr.datasets.load("sleepstudy")["Reaction"].to_numpy().reshape(18, 10), np.arange(10)

    def deviance(free, phi):
        cov = free[2] ** 2 + free[3] ** 2 * phi ** np.abs(days - days[:, None])
        return 2 * (fit.loglik - stats.multivariate_normal.logpdf(y, free[0] + free[1] * days, cov).sum())

    for phi in ends(fit, "phi[1]"):
        assert optimize.minimize(deviance, [250, 10, 20, 40], phi).fun == pytest.approx(CUT, abs=2e-3)


def test_flat_profiles_end_at_the_edges():
    fit = fitted(INTERCEPTS, random="t")
    assert ends(fit, "df(Subject)").tolist() == [2, np.inf]
    low, high = ends(fit, "sd(Intercept|Subject)")
    assert 0 < low < fit.tidy("all").loc["sd(Intercept|Subject)", "estimate"] and high == np.inf


def test_a_shape_agrees_with_numerical_integration():
    fit = fitted(INTERCEPTS, random="skew-normal")
    y, days = mr.datasets.load("sleepstudy")["Reaction"].to_numpy().reshape(18, 10), np.arange(10)
    nodes, step = np.linspace(-6, 6, 401, retstep=True)

    def deviance(free, shape):
        residuals = y - free[0] - free[1] * days - free[2] * nodes[:, None, None]
        density = np.exp(-0.5 * (residuals**2).sum(-1) / free[3] ** 2) / (2 * np.pi * free[3] ** 2) ** 5
        return 2 * (fit.loglik - np.log(step * stats.skewnorm.pdf(nodes, shape) @ density).sum())

    for shape in ends(fit, "shape(Intercept|Subject)"):
        best = optimize.minimize(deviance, [250 - 40 * np.sign(shape), 10, 55, 31], shape)
        assert best.fun == pytest.approx(CUT, abs=5e-3)


@pytest.mark.parametrize("seed", [1, 2, 7])
def test_an_exchangeable_correlation_that_rests_on_its_own_limit(seed):
    x, y = np.random.default_rng(seed).standard_normal((2, 27))
    groups = np.r_[np.zeros(11, int), np.arange(1, 9).repeat(2)]
    fit = mr.fit("y ~ (0 + x|g)", {"g": groups, "x": x, "y": y}, correlation=mr.Exchangeable())
    low, high = ends(fit, "phi[1]")
    assert low == pytest.approx(-1 / 10, abs=2e-4)

    def deviance(free):
        within = free[1] ** 2 * np.outer(x, x) + free[2] ** 2 * (high + (1 - high) * np.eye(27))
        cov = np.where(groups == groups[:, None], within, 0)
        return 2 * (fit.loglik - stats.multivariate_normal.logpdf(y - free[0], cov=cov))

    assert optimize.minimize(deviance, [y[:11].mean(), 0.3, 1]).fun == pytest.approx(CUT, abs=5e-3)


def test_a_term_that_cannot_vary_keeps_its_value():
    found = fitted(INTERCEPTS, random=mr.PointMasses(1)).confint("profile")
    assert found.loc["weight[1](Subject)"].tolist() == [1, 1]
    assert found.loc["sd(Intercept|Subject)"].tolist() == [0, 0]
    assert "own maximum" in repr(found)


def test_an_infinite_sd_has_a_finite_lower_limit():
    rng = np.random.default_rng(4)
    groups = np.arange(30).repeat(4)
    y = 2 * rng.standard_t(1, 30)[groups] + rng.standard_normal(120)
    fit = mr.fit("y ~ (1|g)", pd.DataFrame({"y": y, "g": groups}), random="t")
    assert fit.random["g"].df == 2
    low, high = ends(fit, "sd(Intercept|g)")
    assert 0 < low < high == np.inf
    floor, most = ends(fit, "df(g)")
    assert floor == 2
    assert 2 * (fit.loglik - fit.update(random=mr.StudentT(most)).loglik) == pytest.approx(CUT, abs=2e-3)


def test_an_undefined_term_is_nan_with_a_warning():
    with pytest.warns(mr.ConvergenceWarning, match="undefined"):
        assert np.isnan(ends(fitted(random=mr.StudentT(1.5)), "cor(Intercept,Days|Subject)")).all()


def test_limits_follow_the_units():
    data = mr.datasets.load("sleepstudy")
    scaled = mr.fit(SLEEP, data.assign(Reaction=data["Reaction"] * 1e-6, Days=data["Days"] * 1e3))
    term = "sd(Days|Subject)"
    np.testing.assert_allclose(ends(scaled, term), 1e-9 * ends(fitted(), term), rtol=1e-4)


def test_a_mass_keeps_its_number_when_it_passes_another():
    fit, data = fitted(random=mr.PointMasses(3)), mr.datasets.load("sleepstudy")
    law, Z = fit.random["Subject"], np.c_[np.ones(10), np.arange(10)]
    y = data["Reaction"].to_numpy().reshape(18, 1, 10)
    low, _ = ends(fit, "mass[3](Intercept|Subject)")
    assert low < law.points[1, 0]

    def deviance(free):
        weights, first, third = special.softmax([0, *free[6:]]), free[3:5], np.array([low, free[5]])
        points = np.array([first, -(weights[0] * first + weights[2] * third) / weights[1], third])
        densities = stats.norm.logpdf(y, (free[:2] + points) @ Z.T, free[2]).sum(-1)
        return 2 * (fit.loglik - special.logsumexp(densities, 1, weights).sum())

    start = [*fit.fixef(), fit.sigma, *law.points[0], law.points[2, 1], 1.4, 0]
    assert optimize.minimize(deviance, start).fun == pytest.approx(CUT, abs=5e-3)
