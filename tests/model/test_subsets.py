"""Refits on fewer rows agree with fresh fits, which drop the columns that those rows cannot support."""

import warnings

import numpy as np
import pytest

import mixedrobust as mr

SLEEP = mr.datasets.load("sleepstudy").assign(
    alone=lambda d: (d["Subject"] == 309) * 1.0,
    dose=lambda d: (d["Subject"] == 309) * d["Days"] ** 2,
    site=lambda d: np.where(d["Subject"] == 309, "a", np.where(d["Subject"] % 2, "b", "c")),
)
OTHERS = SLEEP[SLEEP["Subject"] != 309]


def fresh(formula, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mr.DataWarning)
        return mr.fit(formula, data, **options)


def test_influence_with_a_sigma_for_each_group_agrees_with_nlme():
    fit = mr.fit("score ~ Machine + (1|Worker)", mr.datasets.load("machines"), dispersion="~ factor(Worker)")
    found = fit.influence()
    np.testing.assert_allclose(found.iloc[0, 1:], [-1.8401, 2.6419, 3.8653], atol=1e-3)
    assert found.notna().all(axis=None)


@pytest.mark.parametrize("random", ["(1 + dose|Subject)", "(1|Subject) + (0 + dose|Subject)"])
def test_influence_drops_a_random_effect_that_one_group_has(random):
    fit = mr.fit(f"Reaction ~ Days + {random}", SLEEP)
    expected = fit.fixef() - mr.fit("Reaction ~ Days + (1|Subject)", OTHERS).fixef()
    np.testing.assert_allclose(fit.influence().loc[309, expected.index], expected, atol=1e-3)


@pytest.mark.parametrize("term, known", [("alone", ["Intercept", "Days"]), ("site", ["Days"])])
def test_influence_reports_what_the_other_groups_can_estimate(term, known):
    formula = f"Reaction ~ Days + {term} + (1|Subject)"
    fit = mr.fit(formula, SLEEP)
    with pytest.warns(mr.DataWarning, match=f"Without Subject 309 .*{term}"):
        found = fit.influence()
    assert found.drop(309).notna().all(axis=None)
    assert list(found.loc[309].dropna().index) == ["cooks_distance", *known]
    expected = (fit.fixef() - fresh(formula, OTHERS).fixef())[known]
    np.testing.assert_allclose(found.loc[309, known], expected, atol=1e-3)


def test_cooks_distance_of_such_a_group_does_not_depend_on_the_coding():
    with pytest.warns(mr.DataWarning):
        found = [
            mr.fit(f"Reaction ~ Days + {term} + (1|Subject)", SLEEP).influence()["cooks_distance"]
            for term in ("site", "C(site, contr.sum)", "0 + site")
        ]
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-5)


@pytest.mark.parametrize(
    "formula, options",
    [
        ("Reaction ~ Days + late + (1|Subject)", {}),
        ("Reaction ~ Days + (1|Subject)", {"dispersion": "~ late"}),
        ("Reaction ~ Days + (1|Subject) + (0 + late|Subject)", {}),
    ],
)
def test_holdout_forecasts_the_rows_that_its_refit_describes(formula, options):
    data = SLEEP.assign(late=((SLEEP["Days"] == 9) & (SLEEP["Subject"] < 331)) * 1.0)
    with pytest.warns(mr.DataWarning, match="cannot estimate late, so 4 of the 18"):
        found = mr.fit(formula, data, **options).holdout()
    earlier = mr.fit("Reaction ~ Days + (1|Subject)", data[data["Days"] < 9])
    expected = earlier.forecast(data[(data["Days"] == 9) & (data["late"] == 0)])
    np.testing.assert_allclose(found.forecasts[expected.columns], expected, rtol=1e-5)


def test_holdout_of_a_time_with_its_own_level_is_refused_by_name():
    with pytest.raises(mr.DataError, match=r"cannot estimate factor\(Days\)\[T.9\]"):
        mr.fit("Reaction ~ factor(Days) + (1|Subject)", SLEEP).holdout()


def test_update_to_fewer_rows_drops_columns_of_every_kind():
    fit = mr.fit("Reaction ~ Days + site + (1 + dose|Subject)", SLEEP, dispersion="~ alone")
    with pytest.warns(mr.DataWarning, match="Dropped"):
        smaller = fit.update(data=OTHERS)
    assert smaller.loglik == pytest.approx(mr.fit("Reaction ~ Days + site + (1|Subject)", OTHERS).loglik)
