"""A mixing law that is defined in one file gets everything; one that is incomplete gets nothing."""

import sys
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from unittest import mock

import numpy as np
import pytest

import mixedrobust as mr
from mixedrobust.laws.mixing.gamma import Gamma
from mixedrobust.laws.mixing.slash import Beta
from mixedrobust.laws.registry import ERROR_LAWS, RANDOM_LAWS, register
from tests import brute_force
from tools.pages import DOCS

SOURCE = Path(__file__).with_name("lognormal.py").read_text("utf-8")
NAME, SKEW = "lognormal-mixture", "skew-lognormal-mixture"
GROWTH, DATA = "distance ~ age + (1|Subject)", mr.datasets.load("orthodont")


@pytest.fixture(autouse=True)
def define():
    """Runs a law's file, and afterwards forgets whatever a test registered."""
    module = sys.modules["lognormal"] = ModuleType("lognormal")

    def run(source=SOURCE):
        exec(source, vars(module))
        return module

    with mock.patch.dict(RANDOM_LAWS), mock.patch.dict(ERROR_LAWS):
        yield run
    del sys.modules["lognormal"]


@pytest.mark.parametrize(
    "options",
    [
        {"errors": NAME},
        {"random": NAME},
        {"random": SKEW},
        {"random": SKEW, "errors": NAME, "joint": True},
        {"random": NAME, "errors": "slash"},
        {"random": mr.PointMasses(2), "errors": NAME, "starts": 2},
        {"errors": f"row-{NAME}"},
    ],
    ids=lambda options: " ".join(map(str, options.values())),
)
def test_it_fits_forecasts_and_saves(define, options, tmp_path):
    define()
    fit = mr.fit(GROWTH, DATA, **options)
    assert fit.converged and NAME in fit.family
    assert (fit.tidy("all").filter(like="spread", axis=0)["std_error"] > 0).tolist() == [True]
    groups = brute_force.groups(fit, DATA, "distance")
    assert fit.loglik == pytest.approx(sum(group.loglik for group in groups), abs=1e-4)
    np.testing.assert_allclose(fit.ranef()["Subject"].iloc[:, 0], [g.mean for g in groups], atol=1e-4)

    fit.save(tmp_path / "fit")
    loaded = mr.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(fit.summary())
    new = DATA.tail(1).assign(age=16, Subject=fit.ranef()["Subject"].index[0])
    centre = fit.predict(new, population=True).iloc[0]
    limits = brute_force.at_known_parameters(loaded).forecast(new)[["lower", "upper"]].to_numpy()[0] - centre
    np.testing.assert_allclose(limits, [groups[0].quantile(p) for p in (0.025, 0.975)], atol=1e-3)


@pytest.mark.parametrize("method", ["ecm", "ecme"])
def test_its_estimate_is_the_brute_force_maximum_by_every_method(define, method):
    law = define().LogNormalMixture
    fit = mr.fit(GROWTH, DATA, errors=NAME, method=method)
    for factor in (0.95, 1.05):
        beside = fit.update(errors=law(factor * fit.errors.spread), method="auto")
        assert sum(g.loglik for g in brute_force.groups(beside, DATA, "distance")) < fit.loglik - 1e-3


def test_it_is_ranked_tested_and_checked_like_the_others(define):
    law = define().LogNormalMixture
    ranked = mr.select(GROWTH, DATA, families=["normal/normal", f"normal/{NAME}", f"joint {NAME}"])
    table = mr.compare(ranked.fits["normal/normal"], ranked.fits[f"normal/{NAME}"])
    assert table["df"].iloc[1] == 1 and table["p_value"].iloc[1] < 1e-3
    assert mr.fit(GROWTH, DATA, errors=law(0)).loglik == pytest.approx(table["loglik"].iloc[0])
    with pytest.raises(mr.ModelError, match="spread must be a number from 0 to 9"):
        law(-1)


def test_it_reaches_the_normal_limit(define):
    define()
    rng = np.random.default_rng(0)
    light = DATA.assign(distance=rng.uniform(size=len(DATA)) + rng.uniform(size=27).repeat(4))
    fit = mr.fit(GROWTH, light, random=NAME, errors=NAME)
    assert fit.converged and fit.errors.spread == fit.random["Subject"].spread == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("def draw", "def _draw", "lacks draw"),
        ("def log_density", "def density", "lacks log_density"),
        ("starts = ((0.5,),)", "", "lacks starts"),
        ("    spread: float\n", "", "fields are its parameters"),
        ("    spread: float | None = None\n    per", "    per", "a field spread"),
        ("    centered: bool = True", "", "a field centered"),
        ("_mixing = LogNormal", "", "a _mixing"),
        ('name = "lognormal-mixture"', 'name = "t"', "named 't' already"),
        ("@register", "", "symmetric law"),
        ("2 * np.pi *", "np.pi *", r"E\[W\^0\] as 1 by moment\(\), but 1.41"),
        ("power**2", "power", r"E\[W\^-0.5\]"),
        ("lognormal(0,", "lognormal(0.2,", "draws from another law"),
        ("limit=0.0", "limit=9.0", "W = 1"),
    ],
)
def test_an_incomplete_law_is_refused(define, old, new, message):
    with pytest.raises(TypeError, match=message):
        define(SOURCE.replace(old, new, 1))


def test_a_law_never_fits_as_the_one_that_it_inherits_from():
    class Renamed(mr.StudentT):
        name = "renamed"

    class Remixed(mr.StudentT):
        _mixing = Beta

    class Redrawn(mr.StudentT):
        def sample(self, n, seed=None):
            return np.zeros(n)

    for law in (Renamed, Remixed, Redrawn):
        with pytest.raises(mr.ModelError, match="not a registered law"):
            mr.fit(GROWTH, DATA, random=law())
    with pytest.raises(TypeError, match="would fit as that law"):
        register(Renamed)


def test_a_subclass_that_changes_nothing_is_its_parent():
    @dataclass(frozen=True)
    class Four(mr.StudentT):
        df: float = 4

    assert mr.fit(GROWTH, DATA, errors=Four()).loglik == mr.fit(GROWTH, DATA, errors=mr.StudentT(4)).loglik


def test_an_inherited_closed_form_is_noticed():
    class Halved(Gamma):
        def nodes(self, *arguments, **options):
            nodes = super().nodes(*arguments, **options)
            return nodes._replace(log_w=nodes.log_w / 2)

        def moment(self, power):
            return super().moment(power / 2)

        def draw(self, n, rng):
            return np.sqrt(super().draw(n, rng))

    with pytest.raises(TypeError, match="kernel of another law"):
        register(type("HalfT", (mr.StudentT,), {"name": "halved", "_mixing": Halved}))


def test_the_manual_shows_this_file():
    assert SOURCE in (DOCS / "extending.md").read_text("utf-8")
