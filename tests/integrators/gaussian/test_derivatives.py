"""The score and the curvature of normal models, against derivatives of the likelihood's values."""

import numpy as np
import pytest

import mixedrobust as mr
from mixedrobust.laws.family import choose_family
from tests.fits import SLEEP, fitted
from tests.integrators.clusters import (
    NESTED,
    SLOPES,
    assert_a_share_is_the_score_of_the_cluster_alone,
)
from tests.integrators.derivatives import assert_curvature_is_the_hessian, assert_score_is_the_gradient
from tests.integrators.fitted_models import DATA
from tests.integrators.problems import (
    EFFECTS,
    STRUCTURES,
    exchangeable_problem,
    problem,
)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("reml", [False, True])
def test_score_with_every_error_structure(reml, structure):
    assert_score_is_the_gradient(*problem(choose_family(reml=reml), **STRUCTURES[structure])[1:])


@pytest.mark.parametrize("effects", EFFECTS)
def test_score_with_any_number_of_effects(effects):
    assert_score_is_the_gradient(*problem("normal/normal", effects, seed=2)[1:])


def test_score_with_exchangeable_errors():
    assert_score_is_the_gradient(*exchangeable_problem("normal/normal"))


SOLVERS = {
    "no factor": ("Reaction ~ Days", {"correlation": mr.AR(2, "Days", "Subject"), "dispersion": "~ Days"}),
    "one factor": (SLEEP, {"dispersion": "~ Days"}),
    "several factors": (NESTED, {}),
    "whitened": (NESTED, {"correlation": mr.AR(1, "Days", "Subject")}),
}


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(("formula", "options"), SOLVERS.values(), ids=SOLVERS)
def test_score_and_curvature_by_every_solver(formula, options, reml):
    data = mr.datasets.load("sleepstudy").assign(late=lambda d: d["Days"] > 4).sample(170, random_state=0)
    fit = mr.fit(formula, data, reml=reml, **options)._fit
    assert_score_is_the_gradient(fit.likelihood, fit.theta + 0.1)
    assert_curvature_is_the_hessian(fit.likelihood, fit.theta)


@pytest.mark.parametrize(
    ("formula", "options"), [(SLOPES, {}), (NESTED, {}), ("Reaction ~ Days", {"dispersion": "~ late"})]
)
def test_cluster_scores(formula, options):
    assert_a_share_is_the_score_of_the_cluster_alone(formula, **options)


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
