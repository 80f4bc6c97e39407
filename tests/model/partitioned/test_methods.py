"""Every method of a result either gives a Dask fit the answer that it gives in memory, or refuses by name."""

import inspect
import re

import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from mixedrobust.errors import ModelError
from tests.model.partitioned.cases import DATA, both, split

NEW = DATA[::40].assign(t=20)
FORMULA = "y ~ t + arm + late + (t|id)"
STRUCTURE = {"weights": "w", "dispersion": "~ late"}

SAME = {
    "anova": lambda fit: fit.anova(),
    "coef": lambda fit: fit.coef()["id"],
    "confint": lambda fit: fit.confint("profile", terms=["t"]),
    "derive": lambda fit: fit.derive(lambda terms: {"ratio": terms["t"] / terms["sigma"]}),
    "diagnostics": lambda fit: fit.diagnostics(),
    "fixef": lambda fit: fit.fixef(),
    "forecast": lambda fit: fit.forecast(NEW, observed=DATA[:3]),
    "forecast_cov": lambda fit: fit.forecast_cov(NEW),
    "population_mean": lambda fit: fit.population_mean(NEW),
    "ranef": lambda fit: fit.ranef()["id"],
    "ranef_cov": lambda fit: fit.ranef_cov()["id"],
    "skewness_test": lambda fit: fit.skewness_test().statistic,
    "test": lambda fit: fit.test("t = 0.4").statistic,
    "tidy": lambda fit: fit.tidy("all"),
    "varcorr": lambda fit: fit.varcorr()["id"],
    "vcov": lambda fit: fit.vcov(),
    "marginal_means": lambda fit: fit.marginal_means("arm"),
    "marginal_slopes": lambda fit: fit.marginal_slopes("t"),
    "group_moments": lambda fit: fit.group_moments("s0")[1],
    "icc": lambda fit: fit.icc(),
    "r2": lambda fit: fit.r2(),
    "check_loglik": lambda fit: fit.check_loglik().loglik,
    "with_inference": lambda fit: fit.with_inference("jackknife").tidy(),
}
REFUSED = {"holdout": []}
TESTED_APART = {
    *("bootstrap", "fitted", "influence", "predict", "residuals", "save", "simulate", "update"),
    *("candidates", "mass_probabilities", "plot", "summary", "imputed", "row_weights", "error_cov"),
    *("heterogeneity", "probabilities"),
}


def test_no_method_is_forgotten():
    methods = {name for name, _ in inspect.getmembers(mr.Result, inspect.isfunction) if name[0] != "_"}
    assert methods == {*SAME, *REFUSED, *TESTED_APART}


@pytest.mark.parametrize("name", SAME)
def test_the_answer_is_that_in_memory(name):
    local, spread = map(SAME[name], both(FORMULA, **STRUCTURE))
    np.testing.assert_allclose(np.asarray(spread, float), np.asarray(local, float), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", REFUSED)
def test_what_needs_the_rows_is_refused(name):
    with pytest.raises(ModelError, match=rf"{name}\(\).* needs the rows in memory"):
        getattr(both(FORMULA, **STRUCTURE)[1], name)(*REFUSED[name])


def test_the_summary_and_the_icc_without_weights():
    local, spread = both(FORMULA, dispersion="~ late")
    assert str(spread.summary()) == str(local.summary())
    assert spread.icc() == pytest.approx(local.icc(), rel=1e-5)


def test_masses():
    local, spread = both(random=mr.SymmetricMasses(pairs=1))
    pd.testing.assert_frame_equal(spread.candidates(), local.candidates())
    np.testing.assert_allclose(spread.mass_probabilities(), local.mass_probabilities(), atol=1e-4)


@pytest.mark.parametrize("kind", ["diagnostics", "trajectories", "qq", "acf"])
def test_figures_of_rows_are_refused(kind):
    with pytest.raises(ModelError, match=re.escape(f'plot("{kind}") needs the rows')):
        both()[1].plot(kind)


@pytest.mark.parametrize("kind", ["ranef", "distribution", "history"])
def test_figures_of_groups_are_drawn(kind):
    local, spread = ([axes.get_xlabel() for axes in fit.plot(kind).axes] for fit in both())
    assert spread == local and spread


@pytest.mark.parametrize(
    ("formula", "by"),
    [
        ("y ~ arm * poly(x, 2) + late + offset(log(w)) + (1|id)", "arm"),
        ("y ~ cut(t, c(-1, 4, 9, 20)) + factor(x > 0) + x + (1|id)", "t"),
        ("y ~ factor(site) * log(w) + (1|id)", "site"),
    ],
)
def test_marginal_means_pool_the_partitions(formula, by):
    local, spread = both(formula, "x")
    found, expected = spread.marginal_means(by), local.marginal_means(by)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4, check_index_type=False)
    assert found.attrs["notes"] == expected.attrs["notes"]


def test_the_chances_of_categories_are_those_in_memory():
    wine = mr.datasets.load("wine")
    local, spread = (
        mr.fit("rating ~ temp + (1|judge)", d, family="ordinal") for d in (wine, split(wine, "temp"))
    )
    np.testing.assert_allclose(
        spread.probabilities().compute().sort_index(), local.probabilities(), atol=1e-4
    )
