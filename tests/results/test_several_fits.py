"""compare and select."""

import numpy as np
import pytest
from scipy import stats

import mixedrobust as mr
from mixedrobust.laws.family import DEFAULT_FAMILIES, choose_family, family_options
from tests.fits import SLEEP, fitted

DATA = mr.datasets.load("sleepstudy")
INTERCEPT = "Reaction ~ Days + (1|Subject)"
JOINT_T = {"random": "t", "errors": "t", "joint": True}


def test_lme4s_anova_with_reml_refitted():
    table = mr.compare(fitted(INTERCEPT, reml=True), fitted(reml=True), names=["small", "large"])
    np.testing.assert_allclose(table[["aic", "bic"]], [[1802.08, 1814.85], [1763.94, 1783.10]], atol=0.01)
    assert table.loc["large", "lrt"] == pytest.approx(42.139, abs=1e-3)
    assert table.loc["large", "p_value"] == pytest.approx(stats.chi2.sf(42.139, [1, 2]).mean(), rel=1e-3)
    assert "refitted" in str(table.round(2)) and "boundary" in table._repr_html_()


@pytest.mark.parametrize(
    "small, large, df, on_boundary",
    [
        ({"formula": "Reaction ~ Days + (Days||Subject)"}, {}, 1, False),
        ({}, {"formula": "Reaction ~ poly(Days, 2) + (I(Days - 4)|Subject)"}, 1, False),
        ({"formula": "Reaction ~ offset(8 * Days) + (Days|Subject)"}, {}, 1, False),
        ({}, {"errors": "t"}, 1, True),
        ({}, JOINT_T, 1, True),
        ({"errors": mr.StudentT(4)}, {"errors": "t"}, 1, False),
        ({"dispersion": "~ Days"}, {"dispersion": "~ factor(Days)"}, 8, False),
        ({"correlation": mr.AR(1)}, {"correlation": mr.AR(3, "Days")}, 2, False),
        ({}, {"correlation": mr.ContinuousAR("Days")}, 1, True),
        ({"formula": INTERCEPT}, {"formula": INTERCEPT + " + (1|Days)"}, 1, True),
    ],
    ids=str,
)
def test_nested_models_in_either_order(small, large, df, on_boundary):
    small, large = fitted(**small), fitted(**large)
    statistic = max(2 * (large.loglik - small.loglik), 0)
    expected = stats.chi2.sf(statistic, df)
    if on_boundary:
        expected = expected / 2 if statistic > 1e-6 else 1
    for pair in ((small, large), (large, small)):
        found = mr.compare(*pair).iloc[1]
        np.testing.assert_allclose(found[["lrt", "df"]], [statistic, df], atol=1e-6)
        assert found["p_value"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "first, second",
    [
        (JOINT_T, {"random": "t", "errors": "t"}),
        ({"errors": "t"}, {"random": "skew-normal"}),
        ({}, {"random": mr.SymmetricMasses(2)}),
        ({"errors": mr.StudentT(4)}, {"dispersion": "~ Days"}),
        ({"dispersion": "~ Days"}, {"dispersion": "~ I(Days^2) + I(Days^3)"}),
        (
            {"formula": "Reaction ~ Days + (0 + Days|Subject)"},
            {"formula": "Reaction ~ poly(Days, 2) + (1|Subject)"},
        ),
        (
            {"formula": "Reaction ~ Days + (0 + I(Days + 1)|Subject)"},
            {"formula": "Reaction ~ Days + (Days||Subject)"},
        ),
    ],
    ids=str,
)
def test_models_that_are_not_nested_get_no_test(first, second):
    assert mr.compare(fitted(**first), fitted(**second))[["lrt", "df", "p_value"]].isna().all(axis=None)


def test_number_of_masses_needs_the_bootstrap():
    one, two = (
        fitted("distance ~ age + (1|Subject)", "orthodont_girls", random=mr.SymmetricMasses(k))
        for k in (1, 2)
    )
    table = mr.compare(one, two)
    assert table["lrt"].iloc[1] > 30 and np.isnan(table["p_value"].iloc[1])
    assert mr.compare(one, two, bootstrap=9)["p_value"].iloc[1] == 0.1


def test_shuffled_rows_compare_but_other_rows_and_responses_do_not():
    shuffled = mr.fit(INTERCEPT, DATA.sample(frac=1, random_state=0))
    assert mr.compare(shuffled, fitted())["lrt"].iloc[1] == pytest.approx(42.139, abs=1e-3)
    with pytest.raises(mr.ModelError, match="different rows"):
        mr.compare(mr.fit(SLEEP, DATA.iloc[1:]), mr.fit(SLEEP, DATA.iloc[:-1]))
    with pytest.raises(mr.ModelError, match="different responses"):
        mr.compare(fitted(), fitted("I(Reaction - Days) ~ Days + (1|Subject)"))


def test_bic_by_groups():
    assert mr.compare(fitted(), bic="groups")["bic"].iloc[0] == pytest.approx(
        2 * 875.9697 + 6 * np.log(18), abs=1e-3
    )


def test_select_ranks_every_family_and_none_is_below_one_nested_in_it():
    found = mr.select("distance ~ age + (1|Subject)", mr.datasets.load("orthodont"))
    assert set(found.fits) == set(DEFAULT_FAMILIES) and found.table["bic"].is_monotonic_increasing
    assert found.best.family == "normal/row-t" and "Best: normal/row-t" in str(found)
    for name, fit in found.fits.items():
        family = choose_family(**family_options(name))
        if not family.discrete:
            assert all(fit.loglik > found.fits[simpler.name].loglik - 1e-6 for simpler in family.nested())
    alone = fitted("distance ~ age + (1|Subject)", "orthodont", random="skew-t", errors="t")
    assert found.fits["skew-t/t"].loglik == pytest.approx(alone.loglik, abs=1e-7)


def test_select_gives_the_reason_where_a_family_does_not_apply():
    families = ["masses/t", "normal/normal", "normal/t"]
    found = mr.select(
        "Reaction ~ Days + (Days||Subject)", DATA, families=families, criterion="aic", dispersion="~ Days"
    )
    assert list(found.table.index) == ["normal/t", "normal/normal", "masses/t"]
    assert "||" in found.table.loc["masses/t", "note"] and "Not fitted: masses/t" in str(found)
    assert len(found.best.dispersion) == 2
    with pytest.raises(mr.ModelError, match="no option reml"):
        mr.select(SLEEP, DATA, reml=True)


def test_a_slope_for_each_mass_is_on_no_boundary():
    small, large = (
        fitted(f"distance ~ age + ({terms}|Subject)", "orthodont", random=mr.PointMasses(2))
        for terms in ("1", "age")
    )
    found = mr.compare(small, large).iloc[1]
    assert found["p_value"] == pytest.approx(stats.chi2.sf(2 * (large.loglik - small.loglik), 1))


def test_a_fit_that_did_not_converge_is_in_no_test():
    with pytest.warns(mr.ConvergenceWarning):
        stopped = mr.fit(SLEEP, DATA, errors="t", max_iter=2)
    table = mr.compare(fitted(INTERCEPT), fitted(), stopped)
    assert table["p_value"].isna().tolist() == [True, False, True]
    assert "normal/t did not converge" in str(table) and "max_iter=2" in str(table)


def test_select_warns_of_fits_that_did_not_converge():
    with pytest.warns(mr.ConvergenceWarning, match="normal/t"):
        found = mr.select(SLEEP, DATA, families=["normal/normal", "normal/t"], max_iter=2)
    assert "did not converge" in found.table.loc["normal/t", "note"] and "provisional" in str(found)


def test_select_gives_one_reason_once_and_is_not_misled_by_names():
    data = DATA.assign(weight=np.where(DATA["Days"] % 2, "high", "low"))
    found = mr.select(
        "Reaction ~ weight + (1|Subject) + (1|Days)",
        data,
        families=["normal/normal", "normal/t", "joint t", "t/t"],
    )
    assert str(found).count("Not fitted") == 1 and len(found.table) == 4
    assert found.table.loc["normal/normal", "note"] == ""
