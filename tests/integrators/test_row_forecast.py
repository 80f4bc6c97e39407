"""Forecasts of row-wise, censored and crossed models, against brute force and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mixedrobust as mr
from mixedrobust.integrators.row_forecast import RowForecast
from mixedrobust.laws.response.scale_mixture import mixing_of
from mixedrobust.model import sample_of
from tests.fits import SLEEP, fitted

GIRLS_AND_BOYS = mr.datasets.load("orthodont")
LIMITED = "censored(distance, left=21, right=28) ~ age + (1|Subject)"
CROSSED = "diameter ~ 1 + (1|plate) + (1|sample)"
JOINT = {"random": "t", "errors": mr.StudentT(df=4), "joint": True}


def at_known_parameters(result, rows, level):
    fit = result._fit
    new = sample_of(fit.model.spec.replay(rows, errors=True))
    return RowForecast(
        fit.likelihood, fit.theta, np.zeros((len(fit.theta), 0)), [fit.model.sample], new
    ).summary((1 - level) / 2)[0]


def log_rows(law, y, mean, scale):
    below, above = law.logcdf(21, mean, scale), law.logsf(28, mean, scale)
    return np.where(y <= 21, below, np.where(y >= 28, above, law.logpdf(y, mean, scale)))


@pytest.mark.parametrize("subject", ["F10", "M09", "M10", "new"])
@pytest.mark.parametrize(
    "options", [{"random": "skew-normal", "errors": mr.StudentT(df=4, per="row")}, JOINT]
)
def test_one_effect_agrees_with_a_grid(options, subject):
    """Every row of F10 is censored, and M09 has wild ones."""
    fit = fitted(LIMITED, "orthodont", **options)
    rows, law = GIRLS_AND_BOYS[GIRLS_AND_BOYS["Subject"] == subject], fit.random["Subject"]
    t = np.linspace(-5, 5, 1501)[:, None]
    b, terms, errors, scale = 2 * np.sinh(t), np.log(np.cosh(t)), stats.norm, fit.sigma
    if options is JOINT:
        w = np.exp(np.linspace(-11, 3, 80))
        terms = (
            terms
            + stats.gamma.logpdf(w, 2, scale=0.5)
            + np.log(w)
            + stats.norm.logpdf(b, 0, np.sqrt(law.scale[0, 0] / w))
        )
        scale = scale / np.sqrt(w)
    else:
        terms, errors = terms + np.log(law.pdf(b)[:, None] + 1e-300), Student()
    intercept, slope = fit.fixef()
    for age, y in rows[["age", "distance"]].to_numpy():
        terms = terms + log_rows(errors, y, intercept + slope * age + b, scale)
    probability, centre = special.softmax(terms), intercept + slope * 16 + b
    mean, error, *limits = at_known_parameters(fit, {"age": [16], "Subject": [subject]}, 0.95)
    assert mean == pytest.approx((probability * centre).sum(), abs=2e-3)
    variance = (probability * ((centre - mean) ** 2 + scale**2 * (1 if options is JOINT else 2))).sum()
    assert error == pytest.approx(np.sqrt(variance), rel=0.01)
    chances = [(probability * np.exp(errors.logcdf(x, centre, scale))).sum() for x in limits]
    np.testing.assert_allclose(chances, [0.025, 0.975], atol=6e-4)


class Student:
    """The t law on 4 df, called as the normal law is."""

    def __getattr__(self, name):
        return lambda x, mean, scale: getattr(stats.t, name)(x, 4, mean, scale)


@pytest.mark.parametrize(
    "formula, data, options, new",
    [
        (
            CROSSED,
            "penicillin",
            {"random": {"plate": "t", "sample": "skew-normal"}},
            {"plate": "?", "sample": "?"},
        ),
        (SLEEP, "sleepstudy", {"random": mr.PointMasses(2), "errors": "row-t"}, {"Days": 7, "Subject": 1}),
        (SLEEP, "sleepstudy", {"errors": "row-contaminated"}, {"Days": 7, "Subject": 1}),
    ],
)
def test_new_levels_agree_with_simulation(formula, data, options, new):
    fit, rng, n = mr.fit(formula, mr.datasets.load(data), **options), np.random.default_rng(0), 400_000
    parameters, z = fit._fit.parameters, np.array([1, 7][: len(fit.fixef())])
    y = z @ parameters.beta + fit.sigma * rng.standard_normal(n) / np.sqrt(
        mixing_of(parameters.response).draw(n, rng)
    )
    y += sum(law.sample(n, rng) @ z for law in fit.random.values())
    mean, error, *limits = at_known_parameters(fit, pd.DataFrame([new]), 0.9)
    np.testing.assert_allclose([(y < x).mean() for x in limits], [0.05, 0.95], atol=1.5e-3)
    assert mean == pytest.approx(y.mean(), abs=0.01 * y.std())
    assert error == pytest.approx(y.std(), rel=0.05)


@pytest.mark.parametrize("formula, data", [(SLEEP, "sleepstudy"), (CROSSED, "penicillin")])
def test_narrow_intervals_forecast_as_the_normal_model_does(formula, data):
    response, right = formula.split(" ~ ")
    narrow = fitted(f"interval({response} - 0.001, {response} + 0.001) ~ {right}", data)
    normal, rows = fitted(formula, data), mr.datasets.load(data).iloc[[0, 1, 2, 50, 51]]
    factor = next(iter(normal.n_groups))
    rows = rows.assign(**{factor: [*rows[factor].iloc[:3], *[999 if factor == "Subject" else "?"] * 2]})
    for observed in (None, rows.iloc[2:4]):
        ours, theirs = (fit.forecast(rows, observed=observed) for fit in (narrow, normal))
        # The normal model leaves out the error in the variances.
        np.testing.assert_allclose((ours - theirs).div(theirs["std_error"], axis=0), 0, atol=0.08)
        ours, theirs = (fit.forecast_cov(rows, observed=observed) for fit in (narrow, normal))
        np.testing.assert_allclose(ours, theirs, atol=0.05 * theirs.to_numpy().max())
        np.testing.assert_allclose(np.diag(ours), narrow.forecast(rows, observed=observed)["std_error"] ** 2)


def test_a_censored_observation_says_only_that_it_is_beyond_the_limit():
    fit, new = fitted(LIMITED, "orthodont"), {"age": [16], "Subject": ["new"]}
    means = [
        fit.forecast(new, observed={"age": [14], "Subject": ["new"], "distance": [y]})["mean"].item()
        for y in (5, 21, 21.001)
    ]
    assert means[0] == means[1] < means[2] - 0.1


def test_holdout_scores_only_the_rows_that_were_seen():
    found = fitted(LIMITED, "orthodont").holdout()
    last = GIRLS_AND_BOYS.loc[found.forecasts.index, "distance"]
    seen = (last > 21) & (last < 28)
    assert found.forecasts["observed"].notna().equals(seen)
    assert found.mse == pytest.approx(((last - found.forecasts["mean"])[seen] ** 2).mean())
    assert f"leave out {(~seen).sum()} censored" in repr(found)
