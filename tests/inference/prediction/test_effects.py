"""coef() matches fixed and random terms by their columns."""

import numpy as np
import pytest

import mixedrobust as mr
from tests.fits import fitted

SLEEP = mr.datasets.load("sleepstudy").assign(odd=lambda d: d["Days"] % 2)


@pytest.mark.parametrize(
    "fixed, random",
    [
        ("I(Days^2)", "I(Days**2)"),
        ("0 + Days:odd", "0 + odd:Days"),
        ("Days", "I(Days - 4)"),
        ("poly(Days, 1)", "Days"),
        ("factor(odd)", "0 + factor(odd)"),
    ],
)
def test_another_spelling_of_the_same_columns_gives_the_same_table(fixed, random):
    found, expected = (
        mr.fit(f"Reaction ~ {fixed} + ({terms}|Subject)", SLEEP).coef()["Subject"]
        for terms in (random, fixed)
    )
    assert list(found.columns) == list(expected.columns)
    np.testing.assert_allclose(found, expected, atol=0.02)


@pytest.mark.parametrize("fixed", ["1", "factor(Days)"])
def test_an_effect_that_is_no_fixed_term_keeps_its_own_column(fixed):
    fit = fitted(f"Reaction ~ {fixed} + (Days|Subject)")
    found, effects = fit.coef()["Subject"], fit.ranef()["Subject"]
    assert list(found.columns) == [*fit.fixef().index, "Days"]
    np.testing.assert_array_equal(found["Days"], effects["Days"])
    np.testing.assert_array_equal(found["Intercept"], effects["Intercept"] + fit.fixef()["Intercept"])
