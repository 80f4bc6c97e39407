"""What a fit reports, against routes that share nothing with it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

import mixedrobust as mr
from mixedrobust.laws.family import family_options
from mixedrobust.laws.response.scale_mixture import mixing_of
from tests import brute_force
from tests.integrators.derivatives import assert_curvature_is_the_hessian, hessian

GROWTH, DATA = "distance ~ age + (1|Subject)", mr.datasets.load("orthodont")


@cache
def fit_of(family):
    options = family_options(family)
    if options["random"] == "masses":
        options |= {"random": mr.PointMasses(3), "starts": 3}
    return mr.fit(GROWTH, DATA, **options)


def assert_matches_brute_force(family):
    """The fit's likelihood, effects and forecasts."""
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
    changes = {
        "dispersion": np.log([x["sigma"]]),
        "response": old.response.with_values(mixing(mixing_of(old.response), "errors").values),
    }
    return replace(old, beta=x.iloc[:2].to_numpy(), effects=(law,), **changes)


def assert_standard_errors_are_right(family):
    """They are those of the Hessian of the likelihood's values: in θ, and in the reported terms."""
    result = fit_of(family)
    fit, table = result._fit, result.with_inference("wald").tidy("all")
    table = table[~table.index.str.match(r"sd|shape|mass\[3|weight\[3")]

    def loglik(values):
        terms = table["estimate"] * 0 + values
        return fit.likelihood(fit.likelihood.encode(parameters_at(fit, terms)))[0]

    assert_curvature_is_the_hessian(fit.likelihood, fit.theta)
    assert len(table) == result.n_params
    information = -hessian(loglik, table["estimate"].to_numpy(), 0.004 * table["std_error"].to_numpy())
    np.testing.assert_allclose(table["std_error"], np.sqrt(np.diag(np.linalg.inv(information))), rtol=5e-3)
    np.testing.assert_allclose(table["p_value"].iloc[:2], 2 * stats.norm.sf(table["statistic"].iloc[:2]))
