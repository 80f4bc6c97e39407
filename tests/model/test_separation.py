"""Separation is found, named, and leaves the other terms with the answers of the other rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import mixedrobust as mr
from mixedrobust.model.options import model_from

pytestmark = pytest.mark.filterwarnings("error")
SHOWN = ["estimate", "std_error"]


def cured():
    data = mr.datasets.load("epil")
    return data.assign(y=data["y"] * (data["trt"] == "placebo"))


def separation(formula, data, **options):
    return model_from(formula, data, options, None).separation


@pytest.mark.parametrize(
    ("family", "side"), [("binomial", "I(y > 4)"), ("poisson", "y"), ("negative-binomial", "y")]
)
def test_the_other_terms_are_those_of_the_other_rows(family, side):
    data, options = cured(), {"family": family, "inference": "wald"}
    with pytest.warns(mr.DataWarning, match=r"Separation: trt\[T.progabide\] can .* 124 of the") as caught:
        fit = mr.fit(f"{side} ~ trt + lbase + (1|subject)", data, **options)
    rest = mr.fit(f"{side} ~ lbase + (1|subject)", data[data["trt"] == "placebo"], **options).tidy("all")
    assert fit.converged and [str(each.message) for each in caught] == fit.notes[:1]
    np.testing.assert_allclose(fit.tidy("all").loc[rest.index, SHOWN], rest[SHOWN], rtol=0.01)
    for method in ("auto", "wald", "cluster"):
        table = fit.with_inference(method).tidy()
        assert table["p_value"].isna().tolist() == [False, True, False]
    assert np.isnan(fit.anova().loc["trt", "p_value"])
    assert str(fit.summary()).count("trt[T.progabide]") == 3  # its two rows, and one note


def test_thresholds_that_run_off_have_no_error_and_the_others_keep_theirs():
    data, options = mr.datasets.load("wine"), {"family": "ordinal", "inference": "wald"}
    data.loc[data["temp"] == "warm", "rating"] = 5
    with pytest.warns(mr.DataWarning, match=r"Separation: temp\[T.warm\] can"):
        table = mr.fit("rating ~ temp + contact + (1|judge)", data, **options).tidy("all")
    rest = mr.fit("rating ~ contact + (1|judge)", data[data["temp"] == "cold"], **options).tidy("all")
    np.testing.assert_allclose(table.loc[rest.index, SHOWN], rest[SHOWN], rtol=0.01)
    assert table.drop(rest.index)["std_error"].isna().all()


def test_complete_separation_leaves_nothing_to_test(tmp_path):
    data = mr.datasets.load("wine")
    with pytest.warns(mr.DataWarning, match="Separation: response.* every row") as caught:
        fit = mr.fit("I(rating > 2) ~ response + (1|judge)", data, family="binomial")
    assert len(caught) == len(fit.notes) == 1
    assert fit.tidy("all")["std_error"].isna().all()
    fit.save(tmp_path / "fit")
    assert str(mr.load(tmp_path / "fit").summary()) == str(fit.summary())


def test_it_agrees_with_a_programme_on_all_the_rows():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(40):
        data = pd.DataFrame({"x": rng.normal(size=16), "a": np.tile([0, 1, 1, 1], 4)})
        data["y"] = rng.random(16) < 1 / (1 + np.exp(-2 * data["x"]))
        rows = np.column_stack([np.ones(16), data["x"], data["a"]]) * np.where(data["y"], 1, -1)[:, None]
        # Each row's slack reaches 1 if and only if some direction moves it.
        bounds = [(None, None)] * 3 + [(0, 1)] * 16
        best = linprog(
            np.r_[0, 0, 0, -np.ones(16)], np.hstack([-rows, np.eye(16)]), np.zeros(16), bounds=bounds
        )
        separated = separation("y ~ I(2000 + x) + a", data, family="binomial")
        moved = [] if separated is None else separated.positions.tolist()
        assert moved == np.flatnonzero(best.x[3:] > 0.5).tolist()
        verdicts.append(len(moved))
    assert {0, 4, 16} <= set(verdicts)


def test_a_share_between_the_ends_holds_its_cell():
    data = pd.DataFrame({"a": [0, 0, 0, 1, 1, 1], "k": [1, 2, 0, 4, 4, 4]})
    assert separation("cbind(k, 4 - k) ~ a", data, family="binomial").terms == ["a"]
    assert separation("cbind(k, 5 - k) ~ a", data, family="binomial") is None


def test_many_rows_need_no_programme_unless_a_rare_cell_is_separated(monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=20_000), "rare": np.arange(20_000) % 5000 == 1})
    data["y"] = rng.random(20_000) < 1 / (1 + np.exp(3 - 3 * data["x"]))
    data.loc[data["rare"], "y"] = False
    assert len(separation("y ~ x + rare", data, family="binomial").positions) == 4
    data.loc[1, "y"] = True
    monkeypatch.delattr("scipy.optimize.linprog")
    assert separation("y ~ x + rare", data, family="binomial") is None


def test_it_is_found_across_the_parts_of_a_dask_frame():
    frame = pytest.importorskip("dask.dataframe").from_pandas(cured(), npartitions=3)
    separated = separation("I(y > 4) ~ trt + lbase + (1|subject)", frame, family="binomial")
    assert (separated.terms, len(separated.positions)) == (["trt[T.progabide]"], 124)


def test_refits_are_quiet():
    data = pd.DataFrame({"a": np.repeat([0, 1], 10), "y": [0, 1] * 5 + [1] + [0] * 9})
    with warnings.catch_warnings(action="error"):
        estimates = mr.fit("y ~ a", data, family="binomial").bootstrap(12).estimates
    assert estimates["a"].min() < -8
