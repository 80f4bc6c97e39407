"""What a fit reports, by every integrator and rule, against routes that share nothing with it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

import mixedrobust as mr
from mixedrobust.laws.family import family_options
from tests import brute_force
from tests.fits import fitted

GROWTH, DATA = "distance ~ age + (1|Subject)", mr.datasets.load("orthodont")
FAMILIES = [
    *("normal/normal", "joint skew-t", "joint skew-slash", "joint skew-contaminated", "t/t", "skew-normal/t"),
    *("slash/contaminated", "skew-normal/slash", "masses/t", "masses/slash", "masses/contaminated"),
]


@cache
def fit_of(family):
    options = family_options(family)
    if options["random"] == "masses":
        options |= {"random": mr.PointMasses(3), "starts": 3}
    return mr.fit(GROWTH, DATA, **options)


@pytest.mark.parametrize("family", FAMILIES)
def test_likelihood_effects_and_forecasts(family):
    fit = fit_of(family)
    groups, levels = brute_force.groups(fit, DATA, "distance"), fit.ranef()["Subject"].index
    assert fit.loglik == pytest.approx(sum(group.loglik for group in groups), abs=1e-5)
    np.testing.assert_allclose(fit.ranef()["Subject"].iloc[:, 0], [g.mean for g in groups], atol=1e-5)
    np.testing.assert_allclose(fit.ranef_cov()["Subject"].ravel(), [g.variance for g in groups], atol=1e-5)
    new = DATA.head(len(levels)).assign(age=16, Subject=levels)
    limits = brute_force.at_known_parameters(fit).forecast(new, level=0.9)[["lower", "upper"]]
    expected = [[group.quantile(p) for p in (0.05, 0.95)] for group in groups[::5]]
    np.testing.assert_allclose(
        limits.sub(fit.predict(new, population=True), axis=0)[::5], expected, atol=1e-3
    )


def second_differences(function, x, steps):
    def at(a, b):
        return function(x + a + b) - function(x + a - b) - function(x - a + b) + function(x - a - b)

    moves = np.diag(steps)
    lower = np.array([[at(a, b) if i >= j else 0 for j, b in enumerate(moves)] for i, a in enumerate(moves)])
    return (lower + np.tril(lower, -1).T) / (4 * np.outer(steps, steps))


def parameters_at(fit, x):
    """The fit's parameters with other values of its reported terms. The last mass keeps the mean at zero."""
    old, (law,) = fit.parameters, fit.parameters.effects

    def mixing(start, owner):
        return replace(start, **{n: x.get(f"{n}({owner})", x.get(f"{n}(joint)")) for n in start.values})

    if law.n_masses:
        points, weights = x.filter(like="mass").to_numpy(), x.filter(like="weight").to_numpy()
        rest = 1 - weights.sum()
        law = replace(
            law, points=np.r_[points, -points @ weights / rest][:, None], weights=np.r_[weights, rest]
        )
    else:
        scale = x.get("scale(Intercept|Subject)", x.get("sd(Intercept|Subject)"))
        skew = x.get("skew(Intercept|Subject)", 0.0)
        root = np.sqrt([[scale**2 - skew**2]])
        law = replace(law, skew=np.array([skew]), root=root, mixing=mixing(law.mixing, "Subject"))
    changes = {"dispersion": np.log([x["sigma"]]), "error_mixing": mixing(old.error_mixing, "errors")}
    return replace(old, beta=x.iloc[:2].to_numpy(), effects=(law,), **changes)


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_standard_errors_are_those_of_the_likelihoods_values_in_the_reported_terms(family):
    result = fit_of(family)
    fit, table = result._fit, result.with_inference("wald").tidy("all")
    table = table[~table.index.str.match(r"sd|shape|mass\[3|weight\[3")]

    def loglik(values):
        terms = table["estimate"] * 0 + values
        return fit.likelihood(fit.likelihood.encode(parameters_at(fit, terms)))[0]

    assert len(table) == result.n_params
    hessian = second_differences(loglik, table["estimate"].to_numpy(), 0.004 * table["std_error"].to_numpy())
    np.testing.assert_allclose(table["std_error"], np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=5e-3)
    np.testing.assert_allclose(table["p_value"].iloc[:2], 2 * stats.norm.sf(table["statistic"].iloc[:2]))


def test_a_balanced_normal_model_has_the_errors_and_df_of_its_analysis_of_variance():
    fit = mr.fit("distance ~ age + Sex + (1|Subject)", DATA, reml=True)
    table, (n, groups) = fit.tidy("all"), (4, 27)
    df_within, df_between = groups * (n - 1) - 1, groups - 2
    within = fit.sigma**2
    sd = table.loc["sd(Intercept|Subject)", "estimate"]
    variance = 2 * ((within + n * sd**2) ** 2 / df_between + within**2 / df_within) / n**2
    expected = [np.sqrt(variance) / (2 * sd), fit.sigma / np.sqrt(2 * df_within)]
    np.testing.assert_allclose(table["std_error"].iloc[-2:], expected, rtol=1e-4)
    np.testing.assert_allclose(
        table.loc[table.index.str.match("age|Sex"), "df"].sort_values(), [25, 80], rtol=1e-4
    )


def test_a_balanced_crossed_model_has_them_too():
    fit = fitted("diameter ~ 1 + (1|plate) + (1|sample)", "penicillin", reml=True)
    table, within, df = fit.tidy("all"), fit.sigma**2, 23 * 5
    squares = {}
    for factor, n, levels in (("plate", 6, 24), ("sample", 24, 6)):
        sd, error = table.loc[f"sd(Intercept|{factor})", ["estimate", "std_error"]]
        square = squares[levels - 1] = within + n * sd**2
        assert error == pytest.approx(
            np.sqrt(2 * (square**2 / (levels - 1) + within**2 / df)) / (2 * n * sd), rel=1e-3
        )
    total = sum(squares.values()) - within
    satterthwaite = total**2 / (sum(s**2 / k for k, s in squares.items()) + within**2 / df)
    np.testing.assert_allclose(
        table.loc["Intercept", ["std_error", "df"]], [np.sqrt(total / 144), satterthwaite], rtol=1e-3
    )
