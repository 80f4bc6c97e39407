"""A response law that is defined in one file, by its density and its draws, against SciPy's on a grid."""

import ast
import re
from collections import Counter
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import mixedrobust as mr
from mixedrobust.laws.response.rows import RowTraits
from tests.model.partitioned.cases import on_workers, split
from tools.pages import DOCS

NAME, FORMULA = "inverse-gaussian", "y ~ x + offset(log(hours)) + (1|g)"


def sample():
    rng = np.random.default_rng(0)
    g, x, hours = np.repeat(np.arange(30), 6), rng.normal(size=180), rng.uniform(1, 3, 180)
    effects = 0.5 * (rng.exponential(size=30) - 1)
    mean = hours * np.exp(0.2 + 0.4 * x + effects[g])
    h = np.tile(np.arange(6), 30)
    return pd.DataFrame({"g": g, "h": h, "x": x, "hours": hours, "y": rng.wald(mean, 20 * np.exp(0.3 * x))})


DATA = sample()


def scipy_law(mean, shape):
    return stats.invgauss(mean / shape, scale=shape)


def shapes(fit):
    return np.exp(fit.dispersion["Intercept"] + fit.dispersion.get("x", 0) * DATA["x"].to_numpy())


def on_a_grid(fit, beta=None):
    """The log-likelihood, and each group's posterior mean."""
    intercept, slope = fit.fixef() if beta is None else beta
    b, step = np.linspace(-4, 4, 2001, retstep=True)
    mean = (DATA["hours"] * np.exp(intercept + slope * DATA["x"])).to_numpy()[:, None] * np.exp(b)
    rows = scipy_law(mean, shapes(fit)[:, None]).logpdf(DATA[["y"]].to_numpy())
    terms = rows.reshape(30, 6, -1).sum(1) + np.log(fit.random["g"].pdf(b) * step + 1e-300)
    return special.logsumexp(terms, axis=1).sum(), special.softmax(terms, axis=1) @ b


@pytest.mark.parametrize("options", [{}, {"random": "t"}, {"dispersion": "~ x"}], ids=str)
def test_it_fits_predicts_and_saves(define, options, tmp_path):
    define()
    fit = mr.fit(FORMULA, DATA, family=NAME, **options)
    loglik, effects = on_a_grid(fit)
    assert fit.converged and fit.exact and fit.family.endswith(f"/{NAME}")
    assert (fit.link, fit.errors) == ("log", None) and np.isnan(fit.sigma)
    assert fit.loglik == pytest.approx(loglik, abs=1e-3)
    for step in 0.01 * np.vstack([np.eye(2), -np.eye(2)]):
        assert on_a_grid(fit, fit.fixef() + step)[0] < loglik
    np.testing.assert_allclose(fit.ranef()["g"].iloc[:, 0], effects, atol=1e-3)

    mean = DATA["hours"] * np.exp(fit.fixef() @ [1 + 0 * DATA["x"], DATA["x"]] + effects[DATA["g"]])
    np.testing.assert_allclose(fit.predict(DATA), mean, rtol=1e-3)
    pearson = (DATA["y"] - mean) / scipy_law(mean, shapes(fit)).std()
    np.testing.assert_allclose(fit.residuals("pearson"), pearson, atol=5e-3)

    fit.save(tmp_path / "fit")
    loaded = mr.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(fit.summary()) and loaded.response == fit.response
    np.testing.assert_allclose(loaded.predict(DATA), fit.fitted())
    assert loaded.update().loglik == pytest.approx(fit.loglik, abs=1e-4)


def test_without_a_random_term_it_is_the_fit_of_statsmodels(define):
    define()
    fit = mr.fit("y ~ x + offset(log(hours))", DATA, family=NAME)
    law = sm.families.InverseGaussian(sm.families.links.Log())
    glm = sm.GLM(DATA["y"], sm.add_constant(DATA["x"]), law, exposure=DATA["hours"]).fit()
    np.testing.assert_allclose(fit.fixef(), glm.params, atol=1e-4)
    assert fit.response.shape == pytest.approx(len(DATA) / glm.deviance, rel=1e-3)
    assert "shape" in str(fit.summary())


def test_it_simulates(define):
    law = define().InverseGaussian
    fit = mr.fit(FORMULA, DATA, family=law(shape=15))
    assert (fit.n_params, fit.response.shape) == (3, 15)
    drawn, variance = fit.simulate(2000, seed=0).iloc[0], fit.varcorr()["g"].iloc[0, 0]
    b, weights = special.roots_hermitenorm(40)
    mean = DATA["hours"][0] * np.exp(fit.fixef() @ [1, DATA["x"][0]] + np.sqrt(variance) * b)
    assert (
        stats.kstest(drawn, lambda y: scipy_law(mean, 15).cdf(y[:, None]) @ weights / weights.sum()).pvalue
        > 0.01
    )
    assert len(fit.bootstrap(2).estimates) == 2


@pytest.mark.parametrize("terms", ["(x|g)", "(1|g) + (1|h)"])
def test_it_takes_slopes_and_several_factors(define, terms):
    define()
    fit = mr.fit(FORMULA.replace("(1|g)", terms), DATA, family=NAME)
    check = fit.check_loglik()
    assert fit.converged and fit.loglik == pytest.approx(check.loglik, abs=0.05 + 4 * check.std_error)


@pytest.mark.parametrize("mean, shape", [(1.0, 0.3), (0.01, 5.0), (300.0, 1e5)])
def test_its_variance_and_distribution_function_follow_from_its_density(define, mean, shape):
    module = define()
    law, known = module.InverseGaussianLaw(module.InverseGaussian(), module.LOG_LINK), scipy_law(mean, shape)
    shares = np.array([1e-4, 0.3, 0.6, 0.999])
    eta, rows = np.full(4, np.log(mean)), RowTraits(np.full(4, np.log(shape)))
    np.testing.assert_allclose(law.variance(eta, rows), known.var(), rtol=1e-5)
    np.testing.assert_allclose(law.cdf(known.ppf(shares), eta, rows), shares, rtol=1e-5)


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("I(y - 2) ~ x", {}, "above zero, but .* in row"),
        ("censored(y, left=1) ~ x", {}, "censored"),
        ("y ~ x", {"weights": "hours"}, "weights"),
        ("y ~ x", {"errors": "row-t"}, "errors"),
        ("y ~ x", {"link": "identity"}, "link"),
        ("y ~ x + (1|g)", {"reml": True}, "REML"),
        ("y ~ x + (1|g)", {"correlation": mr.AR(1)}, "correlation"),
    ],
)
def test_what_does_not_suit_it_is_refused(define, formula, options, message):
    define()
    with pytest.raises(mr.MixedRobustError, match=message):
        mr.fit(formula, DATA, family=NAME, **options)


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("def draw", "def _draw", "lacks draw"),
        ("    support = POSITIVE\n", "", "lacks support"),
        ("    shape: float | None = None", "", "a field shape"),
        ("2 * np.pi *", "np.pi *", "does not integrate to 1"),
        ("wald(self", "wald(2 * self", "draws from another law"),
    ],
)
def test_an_incomplete_law_is_refused(define, old, new, message):
    with pytest.raises(TypeError, match=message):
        define(old, new)


def test_a_law_with_a_cusp_is_not_integrated_as_if_it_were_smooth(define):
    module = define()

    class LogLaplace(module.InverseGaussianLaw):
        def log_density(self, y, eta, rows):
            return np.log(2.5 / y) - 5 * np.abs(np.log(y) - eta + np.log(25 / 24))

        def draw(self, eta, rows, rng):
            return np.exp(rng.laplace(eta - np.log(25 / 24), 0.2))

    with pytest.raises(TypeError, match="cusp"):
        module.register_response(
            type("Cusp", (module.InverseGaussian,), {"name": "cusp", "_law": LogLaplace})
        )


def test_the_manual_shows_this_file():
    source = Path(__file__).with_name("inverse_gaussian.py").read_text("utf-8")
    assert source in (DOCS / "extending.md").read_text("utf-8")


def test_only_the_laws_and_the_integrators_know_sigmas_coordinate_and_the_errors_mixing():
    root = Path(mr.__file__).parent
    private = re.compile(r"\.log_sigma|error_mixing|mixing_of|ScaleMixtureErrors|\.sigma\(")
    knowing = {
        path.relative_to(root).parts[0]
        for path in root.rglob("*.py")
        if private.search(path.read_text("utf-8"))
    }
    assert knowing == {"laws", "integrators"}


def test_no_tolerance_is_assigned_twice():
    paths = list(Path(mr.__file__).parent.rglob("tolerances.py"))
    assert paths
    for path in paths:
        assigned = Counter(
            node.id
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        )
        assert not [name for name, count in assigned.items() if count > 1], path


@pytest.mark.parametrize("large", [False, True], ids=["few rows", "on the workers"])
def test_it_fits_a_dask_frame_without_code_of_its_own(define, large):
    define()
    local = mr.fit(FORMULA, DATA, family=NAME)
    with dask.config.set(scheduler="synchronous"), on_workers(large):
        spread = mr.fit(FORMULA, split(DATA, "h", 3), family=NAME)
        assert spread.loglik == pytest.approx(local.loglik, abs=1e-5)
        pd.testing.assert_frame_equal(spread.tidy("all"), local.tidy("all"), rtol=5e-3, atol=1e-4)
        np.testing.assert_allclose(spread.fitted().compute().sort_index(), local.fitted(), rtol=1e-3)
        assert (spread.simulate(2, seed=1).compute() > 0).all(axis=None)
        with pytest.raises(mr.DataError, match="needs every response to be"):
            mr.fit(FORMULA, split(DATA.assign(y=DATA["y"].mask(DATA.index == 9, -1)), "h", 3), family=NAME)


def test_it_has_forecasts_and_quantile_residuals_without_code_of_its_own(define):
    define()
    fit, new = mr.fit(FORMULA, DATA, family=NAME), DATA.head(1).assign(g=99)
    shape, sd = fit.response.shape, np.sqrt(fit.varcorr()["g"].iloc[0, 0])
    expected = stats.norm.ppf(scipy_law(fit.fitted(), shape).cdf(DATA["y"]))
    np.testing.assert_allclose(fit.residuals("quantile"), expected, atol=1e-4)
    b = stats.norm.ppf((np.arange(5000) + 0.5) / 5000, scale=sd)
    law = scipy_law(np.exp(fit.predict(new, population=True, type="link").iloc[0] + b), shape)
    mean, _, lower, upper = fit.forecast(new, level=0.8).iloc[0]
    assert mean == pytest.approx(law.mean().mean(), rel=1e-3)
    # The error of the estimates widens the limits a little.
    assert 0.09 < law.cdf(lower).mean() < 0.1 and 0.09 < law.sf(upper).mean() < 0.1


def test_a_mean_that_depends_on_the_dispersion_is_averaged_over_the_effects(define):
    """A lognormal law, whose η is the log of its median."""
    lognormal = """
    def log_density(self, y, eta, rows):
        misfit = np.exp(rows.log_dispersion) * (np.log(y) - eta) ** 2
        return 0.5 * (rows.log_dispersion - np.log(2 * np.pi * y**2) - misfit)

    def draw(self, eta, rows, rng):
        return rng.lognormal(eta, np.exp(-rows.log_dispersion / 2))

    def mean(self, eta, rows):
        return np.exp(eta + np.exp(-rows.log_dispersion) / 2)

"""
    define("@register_response", lognormal + "@register_response")
    fit = mr.fit(FORMULA, DATA, family=NAME, dispersion="~ h")
    variance = fit.varcorr()["g"].iloc[0, 0] + np.exp(
        -fit.dispersion["Intercept"] - fit.dispersion["h"] * DATA["h"]
    )
    expected = np.exp(fit.predict(population=True, type="link") + variance / 2)
    np.testing.assert_allclose(fit.predict(DATA, population=True), expected, rtol=1e-7)
    with pytest.raises(mr.DataError, match="'h'"):
        fit.predict(DATA.drop(columns="h"))
