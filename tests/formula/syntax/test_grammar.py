"""Formulas as lme4's users write them give lme4's fits. The numbers come from spellings.R."""

import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pytest

import mixedrobust as mr

LME4 = json.loads(Path(__file__).with_name("spellings.json").read_text())
DATA = mr.datasets.load("sleepstudy").assign(
    late=lambda d: d["Days"] > 4,
    f=["a", "b", "c"] * 60,
    y=lambda d: d["Reaction"] + d["Subject"] * (1 + np.arange(180) % 3) ** 2 % 97,
)


@pytest.mark.parametrize("formula", LME4["same"])
def test_fit_is_that_of_lme4_and_survives_saving(formula, tmp_path):
    fit = mr.fit(formula, DATA)
    assert fit.loglik == pytest.approx(LME4["same"][formula], abs=1e-4)
    fit.save(tmp_path / "fit")
    back = mr.load(tmp_path / "fit")
    assert back.predict(DATA.iloc[17].to_dict()).item() == pytest.approx(fit.fitted()[17])
    assert back.update(". ~ . + 1").loglik == pytest.approx(fit.loglik)


@pytest.mark.parametrize("formula", LME4["redundant"])
def test_a_term_that_another_spans_is_dropped_at_no_loss(formula):
    with pytest.warns(mr.DataWarning, match="term with Intercept"):
        fit = mr.fit(formula, DATA)
    assert fit.loglik == pytest.approx(LME4["redundant"][formula], abs=1e-4)


def test_overlapping_terms_with_distinct_variances_are_fitted():
    fit = mr.fit("y ~ Days + (1|Subject) + (0 + f||Subject)", DATA)
    assert (fit.loglik, fit.n_params) == (pytest.approx(LME4["diagonal"], abs=1e-4), 7)


@pytest.mark.parametrize("formula", ["y ~ Days:late + (0 + late|Subject)", "y ~ . - Reaction + (1|Subject)"])
def test_partitions_that_lack_a_truth_value_give_the_same_fit(formula):
    frame = dd.from_pandas(DATA.sort_values("Days", ignore_index=True), npartitions=4)
    assert mr.fit(formula, frame).loglik == pytest.approx(mr.fit(formula, DATA).loglik)


def test_the_dot_leaves_out_the_response_and_the_groups():
    fit = mr.fit("log(y) ~ . + (1|Subject)", DATA.drop(columns="Reaction").rename(columns={"f": "my f"}))
    assert fit.formula == "log(y) ~ Days + late + `my f` + (1|Subject)"


def test_a_boolean_keeps_its_name_wherever_one_column_codes_it():
    fit = mr.fit("y ~ late + (0 + late|Subject)", DATA)
    assert list(fit.fixef().index) == ["Intercept", "late"]
    assert list(fit.ranef()["Subject"]) == ["late[False]", "late[True]"]
    np.testing.assert_allclose(fit.predict(DATA.astype({"late": int})), fit.fitted())


def test_numbers_in_new_data_may_be_stored_as_categories():
    fit = mr.fit("y ~ Days + late + (1|Subject)", DATA)
    new = DATA[::-1].astype({"Days": "category", "late": "category"})
    np.testing.assert_allclose(fit.predict(new), fit.fitted()[::-1])
    with pytest.raises(mr.DataError, match=r"'Subject'.*population=True"):
        fit.predict(new.drop(columns="Subject"))


def test_anova_after_loading_needs_no_function_of_the_caller(tmp_path):
    def root(x):
        return np.sqrt(x)

    fit = mr.fit("y ~ root(Days)*late + (1|Subject)", DATA)
    fit.save(tmp_path / "fit")
    as_factor = mr.fit("y ~ sqrt(Days)*factor(late) + (1|Subject)", DATA)
    np.testing.assert_allclose(mr.load(tmp_path / "fit").anova(), as_factor.anova(), rtol=1e-5)
