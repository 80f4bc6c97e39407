"""check_loglik against likelihoods that are known exactly, or by brute force."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mixedrobust as mr
from mixedrobust.integrators.propagation.likelihood import Propagation
from mixedrobust.integrators.sampling.check import true_loglik
from tests.fits import SLEEP, fitted

GROWTH = "distance ~ age + (1|Subject)"
LIMITED = "censored(distance, left=21, right=28) ~ age + (1|Subject)"
NESTED = "score ~ Machine + (1|Worker) + (1|Worker:Machine)"
CROSSED = "diameter ~ 1 + (1|plate) + (1|sample)"


@pytest.mark.parametrize(
    "formula, data, options",
    [
        (SLEEP, "sleepstudy", {}),
        (SLEEP, "sleepstudy", {"reml": True, "correlation": mr.AR(2), "dispersion": "~Days"}),
        (CROSSED, "penicillin", {"reml": True}),
        (NESTED, "machines", {"correlation": mr.ARMA(0, 1), "dispersion": "~Machine"}),
        (
            "distance ~ age",
            "orthodont",
            {"correlation": mr.Unstructured("age", group="Subject"), "reml": True},
        ),
        (
            "distance ~ age",
            "orthodont",
            {"correlation": mr.Unstructured("age", group="Subject"), "errors": "t"},
        ),
        ("distance ~ age", "orthodont", {"dispersion": "~Sex"}),
        (SLEEP, "sleepstudy", {"random": mr.PointMasses(2), "errors": "t", "correlation": mr.AR(1)}),
        (LIMITED, "orthodont", {"random": mr.PointMasses(2), "errors": "row-t"}),
        ("censored(distance, left=21) ~ age", "orthodont", {"errors": "row-slash"}),
    ],
)
def test_exact_routes_give_the_fits_own_value(formula, data, options):
    fit = fitted(formula, data, **options)
    found = fit.check_loglik()
    assert (found.std_error, found.draws) == (0, 0)
    assert found.loglik == pytest.approx(fit.loglik, abs=1e-4)
    assert "exact" in repr(found)


@pytest.mark.parametrize(
    "formula, data, options",
    [
        (SLEEP, "sleepstudy", {"random": "skew-t", "errors": "t", "joint": True, "correlation": mr.AR(1)}),
        (SLEEP, "sleepstudy", {"random": "contaminated", "errors": "slash"}),
        (GROWTH, "orthodont", {"random": "skew-normal", "errors": "row-t", "weights": "age"}),
        (LIMITED, "orthodont", {}),
        (LIMITED, "orthodont", {"random": "t", "errors": mr.StudentT(df=4), "joint": True}),
    ],
)
def test_sampling_confirms_exact_fits(formula, data, options):
    fit = fitted(formula, data, **options)
    found = fit.check_loglik(4096)
    assert 0 < found.std_error < 0.03
    assert found.loglik == pytest.approx(fit.loglik, abs=4 * found.std_error + 1e-3)


@pytest.mark.parametrize(
    "formula, data",
    [
        (CROSSED, "penicillin"),
        ("yield ~ nitro + (nitro|Block) + (1|Block:Variety)", "oats"),
        ("pixel ~ day + (1|Dog) + (day|Dog:Side) + (1|day)", "pixel"),
    ],
)
def test_sampling_of_several_factors_finds_the_normal_likelihood(formula, data):
    fit = fitted(formula, data)._fit
    sampled = Propagation(fit.model.problem, fit.model.family)
    value, error, _ = true_loglik(sampled, sampled.encode(fit.parameters), 400, np.random.default_rng(0))
    assert error < 0.05
    assert value == pytest.approx(fit.estimate.loglik, abs=4 * error)


def test_a_nested_likelihood_agrees_with_a_grid():
    fit, data = fitted(NESTED, "machines", errors="row-t"), mr.datasets.load("machines")
    outer, inner = (np.sqrt(law.cov[0, 0]) for law in fit.random.values())
    grid, step = np.linspace(-35, 35, 1401, retstep=True)
    rows = stats.t.logpdf(fit.residuals("marginal").to_numpy()[:, None], fit.errors.df, grid, fit.sigma)
    cells = pd.DataFrame(rows).groupby([data["Worker"], data["Machine"]]).sum()
    given_worker = np.log(np.exp(cells) @ stats.norm.pdf(grid[:, None], grid, inner) * step)
    workers = given_worker.groupby(level=0).sum() + stats.norm.logpdf(grid, 0, outer) + np.log(step)
    found = fit.check_loglik(1000)
    assert not fit.exact
    assert found.loglik == pytest.approx(special.logsumexp(workers, axis=1).sum(), abs=4 * found.std_error)
    assert found.std_error < 0.05


def test_the_standard_error_is_the_spread_over_seeds():
    fit = fitted(SLEEP, errors="row-t")
    found = [fit.check_loglik(256, seed=seed) for seed in range(30)]
    assert 0.6 < np.std([each.loglik for each in found]) / np.mean([each.std_error for each in found]) < 1.5
    assert fit.check_loglik(256, seed=3) == found[3]
    assert fit.diagnostics()["loglik"].sum() == pytest.approx(fit.loglik, abs=1e-3)


@pytest.mark.parametrize("options", [{"draws": 10}, {"draws": 1e3}, {"seed": -1}])
def test_bad_arguments_are_named(options):
    with pytest.raises(mr.ModelError, match=next(iter(options))):
        fitted().check_loglik(**options)


def test_compare_says_when_a_lead_is_within_the_error():
    normal, robust = fitted(NESTED, "machines"), fitted(NESTED, "machines", errors="row-t")
    assert not any("approximate" in note for note in mr.compare(normal, robust).attrs["notes"])
    estimate = replace(normal._fit.estimate, loglik=robust.loglik - 1.01)
    close = mr.Result(replace(normal._fit, estimate=estimate))
    assert any(
        "0.02 AIC points, which is within" in note for note in mr.compare(close, robust).attrs["notes"]
    )
    ranking = mr.Selection({"normal/normal": close._fit, "normal/row-t": robust._fit}, "aic", None)
    assert "within the error" in " ".join(str(ranking).split())
