"""Known parameters come back from data that were simulated without the package's help."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import mixedrobust as mr
from mixedrobust.laws.family import family_options

SKEW, ROOT, BETA = np.array([1.6, -0.5]), np.array([[0.7, 0], [0.2, 0.5]]), [2.0, -1.0]
GROUPS, SIZE = 4000, 6  # enough groups for the search to start on a share of them


def simulate(effects, error_mixing, rng, phi=0.0, log_sigma_slope=0.0):
    t = np.tile(np.linspace(-1, 1, SIZE), (GROUPS, 1))
    noise = rng.standard_normal((GROUPS, SIZE + 40)) * np.sqrt(1 - phi**2)
    noise = signal.lfilter([1], [1, -phi], noise)[:, -SIZE:]
    errors = 0.8 * np.exp(log_sigma_slope * t) * noise / np.sqrt(error_mixing)[:, None]
    y = BETA[0] + effects[:, :1] + (BETA[1] + effects[:, 1:]) * t + errors
    return pd.DataFrame({"y": y.ravel(), "t": t.ravel(), "g": np.repeat(np.arange(GROUPS), SIZE)})


def assert_recovered(fit, truth):
    table = fit.tidy("all").loc[list(truth)]
    assert fit.converged
    assert (table["std_error"] < 0.3 * np.abs(list(truth.values()))).all(), table
    assert (np.abs(table["estimate"] - list(truth.values())) < 3.5 * table["std_error"]).all(), table


@pytest.mark.parametrize(
    "family", ["normal/t", "t/normal", "joint t", "skew-normal/normal", "joint skew-t", "skew-t/t"]
)
def test_continuous_families(family):
    rng, options = np.random.default_rng(5), family_options(family)
    skewed, heavy = options["random"].startswith("skew"), options["random"].endswith("t")
    effect_mixing = rng.gamma(2.5, 0.4, GROUPS) if heavy else np.ones(GROUPS)
    error_mixing = rng.gamma(2, 0.5, GROUPS) if options["errors"] == "t" else np.ones(GROUPS)
    effects = (
        skewed * np.abs(rng.standard_normal((GROUPS, 1))) * SKEW + rng.standard_normal((GROUPS, 2)) @ ROOT.T
    )
    data = simulate(
        effects / np.sqrt(effect_mixing)[:, None], effect_mixing if options["joint"] else error_mixing, rng
    )
    if skewed:
        options["random"] = (mr.SkewT if heavy else mr.SkewNormal)(centered=False)

    scales = np.sqrt(skewed * SKEW**2 + (ROOT**2).sum(1))
    spread = "sd" if family == "normal/t" else "scale"
    truth = {"Intercept": BETA[0], "t": BETA[1], "sigma": 0.8}
    truth |= {f"{spread}(Intercept|g)": scales[0], f"{spread}(t|g)": scales[1]}
    truth |= {"skew(Intercept|g)": SKEW[0], "skew(t|g)": SKEW[1]} if skewed else {}
    truth |= {"df(joint)" if options["joint"] else "df(g)": 5} if heavy else {}
    truth |= {"df(errors)": 4} if options["errors"] == "t" and not options["joint"] else {}
    assert_recovered(mr.fit("y ~ t + (t|g)", data, **options), truth)


def test_masses_with_t_errors_serial_correlation_and_dispersion():
    rng = np.random.default_rng(6)
    points, weights = np.array([[-3, 1], [0.6, -1], [3, 1.0]]), [0.3, 0.5, 0.2]
    effects = points[rng.choice(3, GROUPS, p=weights)]
    data = simulate(effects, rng.gamma(2, 0.5, GROUPS), rng, phi=0.4, log_sigma_slope=0.3)
    options = {"errors": "t", "correlation": mr.AR(), "dispersion": "~ t"}
    fit = mr.fit("y ~ t + (t|g)", data, random=mr.PointMasses(range(2, 5)), **options)
    truth = {"Intercept": 2, "sigma": 0.8, "df(errors)": 4, "phi[1]": 0.4, "log_sigma(t)": 0.3}
    truth |= {"mass[1](Intercept|g)": -3, "mass[2](t|g)": -1, "weight[1](g)": 0.3, "weight[3](g)": 0.2}
    assert fit.candidates()["bic"].idxmin() == len(fit.random["g"].weights) == 3
    assert_recovered(fit, truth)
