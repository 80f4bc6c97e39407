"""Structures against the numbers that references.R stored."""

import json
from pathlib import Path

import numpy as np
import pytest

import mixedrobust as mr

REFERENCES = json.loads(Path(__file__).with_name("references.json").read_text("utf-8"))
TRIAL, BY_VISIT = "FEV1 ~ FEV1_BL + ARMCD + AVISIT", {"dispersion": "~ AVISIT"}
CASES = {
    "unstructured": ("fev", TRIAL, mr.Unstructured("AVISIT", "USUBJID"), {}),
    "unstructured_ml": ("fev", TRIAL, mr.Unstructured("VISITN", "USUBJID"), {"reml": False}),
    "toeplitz": ("fev", TRIAL, mr.Toeplitz("AVISIT", "USUBJID"), {}),
    "toeplitz_by_visit": ("fev", TRIAL, mr.Toeplitz("AVISIT", "USUBJID"), BY_VISIT),
    "ar_by_visit": ("fev", TRIAL, mr.AR(1, "AVISIT", "USUBJID"), BY_VISIT),
    "exchangeable_by_visit": ("fev", TRIAL, mr.Exchangeable("USUBJID"), BY_VISIT),
    "one_variance": ("orthodont", "distance ~ age + Sex", mr.Unstructured("age", "Subject", False), {}),
    "only_dispersion": ("orthodont", "distance ~ age + Sex", None, {"dispersion": "~ Sex"}),
    "arma": ("ovary", "follicles ~ Time + (1|Mare)", mr.ARMA(1, 1), {}),
    "moving_average": ("ovary", "follicles ~ Time", mr.ARMA(0, 2, group="Mare"), {}),
    "nested": ("pixel", "pixel ~ day + (1|Dog/Side)", mr.ContinuousAR("day"), {"dispersion": "~ Side"}),
    "inner_group": ("oats", "yield ~ nitro + (1|Block)", mr.AR(1, group="Block:Variety"), {}),
}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_r(name):
    (source, formula, structure, options), expected = CASES[name], REFERENCES[name]
    fit = mr.fit(
        formula, mr.datasets.load(source).dropna(), correlation=structure, **{"reml": True} | options
    )
    table = fit.tidy()
    assert fit.converged
    assert fit.exact
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-4)
    assert np.all(np.abs(table["estimate"] - expected["estimate"]) < 2e-3 * table["std_error"])
    np.testing.assert_allclose(table["std_error"], expected["std_error"], rtol=1e-3)
    if "df" in expected:
        np.testing.assert_allclose(table["df"], expected["df"], rtol=1e-3)
        np.testing.assert_allclose(fit.error_cov(), expected["error_cov"], rtol=2e-3, atol=2e-3)


def test_without_groups_satterthwaite_is_welch():
    data = mr.datasets.load("orthodont")
    by_sex = data.groupby("Sex")["distance"]
    shares = by_sex.var() / by_sex.size()
    row = mr.fit("distance ~ Sex", data, dispersion="~ Sex", reml=True).tidy().iloc[1]
    assert row["std_error"] == pytest.approx(np.sqrt(shares.sum()), rel=1e-5)
    assert row["df"] == pytest.approx(shares.sum() ** 2 / (shares**2 / (by_sex.size() - 1)).sum(), rel=1e-4)
