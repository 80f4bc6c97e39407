"""Mixing laws that have no parameter, or none that makes them normal, against SciPy's laws on a grid."""

from dataclasses import dataclass, field
from unittest import mock

import numpy as np
import pytest
from scipy import special, stats

import mixedrobust as mr
from mixedrobust.laws.continuous import ContinuousLaw
from mixedrobust.laws.mixing.density import DensityMixing
from mixedrobust.laws.mixing.interface import Mixing, Nodes
from mixedrobust.laws.parameters import LOG, Parameter
from mixedrobust.laws.registry import ERROR_LAWS, RANDOM_LAWS, register

GROWTH, ALL = "distance ~ age + (1|Subject)", mr.datasets.load("orthodont").sort_values(["Subject", "age"])
DATA = ALL[ALL["Subject"].isin(["F01", "F04", "F10", "M01", "M09", "M10", "M13"])]  # M09 and M13 are outliers
W, SHARES = np.array([0.1, 1.0, 4.0]), np.array([0.1, 0.6, 0.3])


@dataclass(frozen=True)
class InverseExponential(DensityMixing):
    """1/W is exponential with mean 2, which gives Laplace's law."""

    parameters, starts = (), ((),)

    def log_density(self, log_w):
        return -log_w - np.exp(-log_w) / 2 - np.log(2)

    def moment(self, power):
        return 2.0**-power * special.gamma(1 - power) if power < 1 else np.inf

    def draw(self, n, rng):
        return 1 / rng.exponential(2, n)


@dataclass(frozen=True)
class ThreePoint(Mixing):
    parameters, starts = (), ((),)

    def moment(self, power):
        return float(SHARES @ W**power)

    def draw(self, n, rng):
        return rng.choice(W, n, p=SHARES)

    def nodes(self, node_range, depth=0.0, slopes=False):
        return Nodes(np.log(W)[:, None], np.log(SHARES)[:, None], np.zeros((0, 3, 1)))


@dataclass(frozen=True)
class InverseGamma(DensityMixing):
    """1/W is gamma with mean 1. Its parameter has a log transform, and no outliers."""

    parameters, starts = (Parameter("order", "positive", LOG, (1.5, 6.0)),), ((3.0,),)
    order: float

    def log_density(self, log_w):
        return self.order * (np.log(self.order) - log_w - np.exp(-log_w)) - special.gammaln(self.order)

    def moment(self, power):
        return special.poch(self.order, -power) * self.order**power if power < self.order else np.inf

    def draw(self, n, rng):
        return 1 / rng.gamma(self.order, 1 / self.order, n)


@dataclass(frozen=True, repr=False)
class Laplace(ContinuousLaw):
    name, _mixing = "laplace", InverseExponential
    per: str = field(default="group", repr=False)


@dataclass(frozen=True, repr=False)
class Three(ContinuousLaw):
    name, _mixing = "three", ThreePoint
    per: str = field(default="group", repr=False)


@dataclass(frozen=True, repr=False)
class VarianceGamma(ContinuousLaw):
    name, _mixing = "variance-gamma", InverseGamma
    order: float | None = None
    per: str = field(default="group", repr=False)


@pytest.fixture(autouse=True)
def registered():
    with mock.patch.dict(RANDOM_LAWS), mock.patch.dict(ERROR_LAWS):
        for law in (Laplace, Three, VarianceGamma):
            register(law)
        yield


DENSITIES = {
    "normal": stats.norm.pdf,
    "laplace": stats.laplace.pdf,
    "three": lambda x: stats.norm.pdf(x[..., None], 0, W**-0.5) @ SHARES,
}


@pytest.mark.parametrize(
    "random, errors",
    [("normal", "row-laplace"), ("normal", "row-three"), ("laplace", "normal"), ("three", "normal")],
)
def test_the_likelihood_is_that_of_a_grid(random, errors, tmp_path):
    fit = mr.fit(GROWTH, DATA, random=random, errors=errors)
    u, step = np.linspace(-16, 16, 32001, retstep=True)
    residuals = (DATA["distance"] - fit.predict(DATA, population=True)).to_numpy().reshape(-1, 4, 1)
    standard = (residuals - np.sqrt(fit.random["Subject"].scale[0, 0]) * u) / fit.sigma
    given = (DENSITIES[errors.removeprefix("row-")](standard) / fit.sigma).prod(1)
    assert fit.converged and fit.exact and fit.n_params == 4
    assert fit.loglik == pytest.approx(np.log(given @ DENSITIES[random](u) * step).sum(), abs=5e-4)
    fit.save(tmp_path / "fit")
    assert str(mr.load(tmp_path / "fit").summary()) == str(fit.summary())


@pytest.mark.parametrize("errors", ["laplace", "three", "variance-gamma", "row-variance-gamma"])
def test_the_normal_law_is_not_nested_in_it(errors):
    normal, fit = (mr.fit(GROWTH, DATA, errors=each) for each in ("normal", errors))
    check = fit.check_loglik()
    assert fit.converged and fit.loglik == pytest.approx(check.loglik, abs=1e-3 + 4 * check.std_error)
    assert fit.loglik > normal.loglik and np.isnan(mr.compare(normal, fit)["p_value"].iloc[1])
    assert fit.tidy()["std_error"].notna().all()


def test_it_may_fit_worse_than_the_normal_law():
    rng = np.random.default_rng(0)
    light = ALL.assign(distance=rng.uniform(size=len(ALL)) + rng.uniform(size=27).repeat(4))
    normal, fit = (mr.fit(GROWTH, light, errors=each) for each in ("normal", "row-variance-gamma"))
    assert fit.converged and fit.loglik < normal.loglik and fit.errors.order == 6
    assert "upper limit of 6" in fit.notes[0]
