import json
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from mixedrobust.inference.fit import Fit
from mixedrobust.model import Model
from mixedrobust.model.parts import LostParts
from mixedrobust.problem.sample import Grouping, Sample
from tests.fits import SLEEP, fitted
from tests.io.stored_fits.make import numbers

GROWTH = "distance ~ age + (1|Subject)"
STORED = Path(__file__).with_name("stored_fits")
CASES = {
    "reml": (SLEEP, "sleepstudy", {"reml": True}),
    "crossed": ("diameter ~ 1 + (1|plate) + (1|sample)", "penicillin", {}),
    "nested": ("strength ~ 1 + (1|batch/cask)", "pastes", {}),
    "singular, infinite df": ("Yield ~ 1 + (1|Batch)", "dyestuff2", {"random": "t", "errors": "t"}),
    "no fixed effects": ("distance ~ 0 + offset(age) + (age||Subject)", "orthodont", {"weights": "age"}),
    "infinite variance": (GROWTH, "orthodont", {"random": mr.StudentT(2), "errors": "t", "joint": True}),
    "uncentred": (GROWTH, "orthodont", {"random": mr.SkewNormal(centered=False), "starts": 2, "seed": 7}),
    "error structure": (GROWTH, "orthodont", {"dispersion": "~ Sex", "correlation": mr.AR(), "tol": 1e-7}),
    "candidates": (GROWTH, "orthodont", {"random": mr.SymmetricMasses((1, 2), "aic"), "starts": 4}),
    "merged masses": ("Yield ~ 1 + (1|Batch)", "dyestuff2", {"random": mr.PointMasses(3), "starts": 4}),
}


@pytest.fixture
def reload(tmp_path):
    def save_and_load(fit):
        fit.save(tmp_path / "fit")
        assert [path.name for path in tmp_path.iterdir()] == ["fit"]
        return mr.load(tmp_path / "fit")

    return save_and_load


@pytest.mark.parametrize("case", CASES)
def test_whole_result_comes_back_without_a_refit(case, reload, monkeypatch):
    formula, name, options = CASES[case]
    fit, rows = fitted(formula, name, **options), mr.datasets.load(name).iloc[::7]
    with monkeypatch.context() as patched:
        patched.delattr(Model, "estimate")
        back = reload(fit)
    for attribute in ("loglik", "bic", "notes", "singular", "converged", "random", "errors", "correlation"):
        assert getattr(back, attribute) == getattr(fit, attribute)
    assert back.summary().as_text() == fit.summary().as_text()
    assert back._fit.model.controls == fit._fit.model.controls
    assert back._fit.estimate.candidates == fit._fit.estimate.candidates
    np.testing.assert_array_equal(back.history, fit.history)
    pd.testing.assert_frame_equal(back.tidy("all"), fit.tidy("all"))
    pd.testing.assert_frame_equal(back.simulate(2, seed=1), fit.simulate(2, seed=1))
    pd.testing.assert_series_equal(back.predict(rows), fit.predict(rows))
    for factor, effects in fit.ranef().items():
        pd.testing.assert_frame_equal(back.ranef()[factor], effects)


def test_loaded_fit_refits_as_the_original_does(reload):
    fit = fitted()
    back = reload(fit)
    pd.testing.assert_frame_equal(back.bootstrap(3).estimates, fit.bootstrap(3).estimates)
    assert back.update(reml=True).loglik == pytest.approx(-871.8141, abs=1e-4)  # lme4's


def test_loaded_fit_forecasts_as_the_original_does(reload):
    fit = fitted(GROWTH, "orthodont", errors="t", correlation=mr.ContinuousAR("age"))
    rows = pd.DataFrame({"age": [16, 18, 8], "Subject": ["M01", "M01", "new"]})
    pd.testing.assert_frame_equal(reload(fit).forecast(rows), fit.forecast(rows))


def test_index_and_dropped_rows_come_back(reload):
    data = mr.datasets.load("sleepstudy").rename(index="row {}".format)
    data.iloc[3, 0] = np.nan
    with pytest.warns(mr.DataWarning):
        fit = mr.fit(SLEEP, data)
    pd.testing.assert_series_equal(reload(fit).residuals(), fit.residuals())


@pytest.mark.parametrize("kept", [0, 3])
def test_compressed_sample_comes_back_without_the_rows(kept, reload):
    fit = fitted()._fit
    sample, design = fit.model.sample, fit.model.design
    (grouping,) = sample.groupings
    # Every group has the same X = Z, so one rotation leaves two rows and a residual length for each.
    basis, triangle = np.linalg.qr(sample.X[:10])
    y = sample.y.reshape(18, 10)
    rest = np.linalg.norm(y - y @ basis @ basis.T, axis=1)
    X = np.tile(np.vstack([triangle, [0, 0]]), (18, 1))
    groupings = (Grouping(np.repeat(np.arange(18), 3), 18, X, grouping.blocks),)
    small = Sample(np.column_stack([y @ basis, rest]).ravel(), X, groupings, counts=np.tile([1.0, 1, 8], 18))
    few = design.take(np.arange(kept))
    factors = tuple(replace(factor, levels=design.factors[0].levels) for factor in few.factors)
    model = replace(
        fit.model, parts=LostParts(), data=small, design=replace(few, spec=design.spec, factors=factors)
    )

    back = reload(mr.Result(Fit(model, fit.estimate)))
    assert (back.nobs, len(back._fit.model.design.frame)) == (180, kept)
    np.testing.assert_allclose(back.vcov(), fitted().vcov())
    np.testing.assert_allclose(back.ranef()["Subject"], fitted().ranef()["Subject"])


@pytest.mark.parametrize("path", sorted(STORED.glob("v*.fit")), ids=lambda path: path.stem)
def test_stored_fits_of_every_version_still_open(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    found = numbers(mr.load(path), expected.pop("data"))
    assert found.pop("labels") == expected.pop("labels")
    for key, values in expected.items():
        # Standard errors come from differences, and the rest from closed forms or quadrature.
        np.testing.assert_allclose(
            found[key], values, rtol=1e-3 if key == "fixed_errors" else 1e-5, atol=1e-8
        )


def test_callers_constant_is_kept_and_function_is_not(reload):
    data, power, halve = mr.datasets.load("sleepstudy"), 1.5, lambda x: x / 2
    back = reload(mr.fit("Reaction ~ I(Days^power) + (1|Subject)", data))
    np.testing.assert_allclose(
        back.predict(data, population=True), back.fixef() @ [[1] * 180, data.Days**power]
    )
    back = reload(mr.fit("Reaction ~ halve(Days) + (1|Subject)", data))
    assert back.fixef()["halve(Days)"] * halve(1) == pytest.approx(10.46729, abs=1e-5)  # lme4's
    with pytest.raises(mr.FormulaError, match="halve"):
        back.predict(data)


def test_results_pickle_into_a_fresh_process():
    data, halve = mr.datasets.load("sleepstudy"), lambda x: x / 2  # noqa: F841
    fits = [mr.fit("Reaction ~ halve(Days) + (1|Subject)", data)]
    fits += [fitted(*CASES[case][:2], **CASES[case][2]) for case in ("crossed", "uncentred", "candidates")]
    code = (
        "import pickle, sys; fits = pickle.load(sys.stdin.buffer);"
        "pickle.dump([(fit.tidy('all'), fit.fitted()) for fit in fits], sys.stdout.buffer)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(fits), capture_output=True, check=True
    )
    for fit, (table, values) in zip(fits, pickle.loads(done.stdout), strict=True):
        pd.testing.assert_frame_equal(table, fit.tidy("all"))
        pd.testing.assert_series_equal(values, fit.fitted())


def test_fit_to_a_dask_frame_comes_back(reload):
    frames, data = pytest.importorskip("dask.dataframe"), mr.datasets.load("orthodont")
    options = {"errors": "t", "dispersion": "~ Sex", "weights": "age"}
    fit = mr.fit(GROWTH, frames.from_pandas(data, npartitions=2), **options)
    back = reload(fit)
    assert back.summary().as_text() == fit.summary().as_text()
    np.testing.assert_allclose(back.predict(data), fitted(GROWTH, "orthodont", **options).fitted(), rtol=1e-5)
