"""The marginal mean along a column, in Python and from the command."""

import json

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import mixedrobust as mr
from mixedrobust.cli import main
from tests.fits import fitted

matplotlib.use("agg")

GROWTH = "log(distance) ~ poly(age, 2)*Sex + (1|Subject)"


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("term", ["poly(age, 2)", "bs(age, df=3)", "log(age)"])
def test_the_curve_and_its_band_are_the_populations_mean(term):
    fit = fitted(f"log(distance) ~ {term}*Sex + (1|Subject)", "orthodont")
    (panel,) = fit.plot("curve", x="age", by="Sex", scale="response", level=0.9).axes
    for line, band, sex in zip(panel.lines, panel.collections, ["Female", "Male"], strict=True):
        ages, edge = line.get_xdata(), band.get_paths()[0].vertices
        expected = fit.population_mean({"age": ages, "Sex": [sex] * len(ages)}, level=0.9)
        assert (line.get_label(), ages[0], ages[-1]) == (sex, 8, 14)
        np.testing.assert_allclose(np.log(line.get_ydata()), expected["estimate"])
        last = np.unique(edge[edge[:, 0] == 14, 1])
        np.testing.assert_allclose(np.log(last), expected[["conf_low", "conf_high"]].iloc[-1])
    assert panel.get_ylabel() == "distance (geometric mean)" and len(panel.get_xticks()) < 12


def test_a_curve_of_counts_averages_over_the_effects_and_takes_a_range():
    fit = fitted("y ~ log(base) + trt + (1|subject)", "epil", family="poisson", inference="wald")
    (line,) = fit.plot("curve", at={"base": [1, 100], "trt": "placebo"}, scale="population").axes[0].lines
    expected = fit.predict({"base": [1, 100], "trt": ["placebo"] * 2}, population=True)
    np.testing.assert_allclose(line.get_ydata()[[0, -1]], expected)


def test_an_infinite_limit_runs_off_the_panel():
    fit = fitted("I(1/weight) ~ Treatment + sex + Lsize + (1|Litter)", "ratpup")
    (panel,) = fit.plot("marginal_means", by="Lsize", at={"Lsize": [-30, 10]}, scale="response").axes
    top = panel.collections[0].get_segments()[0][1, 1]
    assert panel.lines[0].get_ydata().max() < panel.get_ylim()[1] < top < np.inf


@pytest.mark.parametrize(
    "options, words",
    [
        ({"x": "Sex"}, "numeric covariate.*Those are: age"),
        ({"x": "age", "by": "age"}, "cannot also be in by"),
        ({"x": "age", "at": {"age": 9}}, "two ends"),
    ],
)
def test_what_makes_no_curve_is_refused(options, words):
    with pytest.raises(mr.ModelError, match=words):
        fitted(GROWTH, "orthodont").plot("curve", **options)


def test_the_command_takes_the_scale_and_the_weights_and_draws_the_curve(tmp_path, capsys):
    flags = ["--slopes", "age", "--scale", "response", "--mean-weights", "proportional", "--json"]
    assert main(["fit", "orthodont", GROWTH, *flags, "--plot", f"curve={tmp_path / 'curve.svg'}"]) == 0
    expected = fitted(GROWTH, "orthodont").marginal_slopes("age", scale="response", weights="proportional")
    (row,) = json.loads(capsys.readouterr().out)["marginal_slopes"]
    assert row["estimate"] == pytest.approx(expected["estimate"].iloc[0])
    assert "distance (geometric mean)" in (tmp_path / "curve.svg").read_text("utf-8")
    assert main(["fit", "orthodont", GROWTH, "--plot", f"curve={tmp_path / 'other.svg'}"]) != 0
    assert "needs --slopes" in capsys.readouterr().err
