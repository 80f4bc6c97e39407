import pickle

import joblib
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

from mixedrobust.errors import ConvergenceWarning, DataError, ModelError
from mixedrobust.mixture import fit_mixture
from mixedrobust.mixture.estimators import METHODS
from tests.mixture.cases import FORMULA, TIMES, long, simulate


@pytest.fixture(scope="module", params=METHODS)
def fit(request):
    return fit_mixture(FORMULA, TIMES, method=request.param)


def test_cdfs_are_distributions_that_mix_to_the_data(fit):
    grid = np.r_[-np.inf, np.linspace(0, 9, 200), np.inf]
    cdf = fit.cdf(grid).to_numpy()
    assert (np.diff(cdf, axis=0) >= 0).all()
    np.testing.assert_array_equal(cdf[[0, -1]], [[0, 0], [1, 1]])
    if fit.method != "normal":
        np.testing.assert_allclose(cdf @ fit.weights, [(TIMES["rt"] <= x).mean() for x in grid], atol=0.01)


def test_cdf_checks_its_values(fit):
    assert fit.cdf(np.nan).isna().all(axis=None)
    with pytest.raises(DataError, match="number"):
        fit.cdf(["fast"])


def test_posterior_has_a_row_for_each_group(fit):
    posterior = fit.posterior()
    assert posterior.index.name == "child"
    assert set(posterior.index) == set(TIMES["child"])
    np.testing.assert_allclose(posterior.mean(), fit.weights, atol=0.02)
    assert posterior.loc[TIMES.groupby("child")["rt"].mean().idxmax(), 2] > 0.99


def test_bootstrap_is_near_the_asymptotic_errors_for_any_workers(fit):
    bootstrap = fit.bootstrap(100)
    assert bootstrap.failed == 0
    np.testing.assert_allclose(bootstrap.estimates.std(), fit.tidy()["std_error"], rtol=0.4)
    with joblib.parallel_config(backend="threading"):
        np.testing.assert_array_equal(fit.bootstrap(6, n_jobs=2).estimates, bootstrap.estimates[:6])


def test_bootstrap_intervals_agree_with_table_4():
    limits = fit_mixture(FORMULA, TIMES).bootstrap(200).confint(method="wald")
    np.testing.assert_allclose(limits, [[0.58, 0.82], [1.57, 1.79], [2.58, 3.22]], atol=0.04)


def test_bootstrap_counts_failures():
    fit = fit_mixture(FORMULA, long(simulate(25, 5, gap=3)[0]))
    with pytest.warns(ConvergenceWarning, match="refits failed"):
        bootstrap = fit.bootstrap(40)
    assert len(bootstrap.estimates) + bootstrap.failed == 40
    with pytest.raises(ModelError, match="2 or more"):
        fit.bootstrap(0)


def test_derive_uses_the_covariance(fit):
    table = fit.derive(lambda p: {"second weight": 1 - p["weight"]})
    assert table["std_error"].item() == pytest.approx(fit.tidy().loc["weight", "std_error"])


def test_summary_shows_the_estimates_and_survives_pickling(fit):
    assert f"{fit.means[1]:.3f}" in str(fit.summary())
    assert FORMULA in fit._repr_html_()
    assert repr(pickle.loads(pickle.dumps(fit))) == str(fit.summary())


def test_plot_accounts_for_every_measurement(fit):
    matplotlib.use("agg")
    figure = fit.plot()
    histogram, cdfs = figure.axes
    assert sum(bar.get_height() for bar in histogram.patches) == pytest.approx(fit.nobs)
    x, y = cdfs.lines[-1].get_data()
    np.testing.assert_allclose(y, fit.cdf(x)[2])
    pyplot.close(figure)
