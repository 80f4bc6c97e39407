"""Results in the real `maketables`."""

import pytest

import mixedrobust as mr
from tests.fits import SLEEP, fitted

maketables = pytest.importorskip("maketables")


def cells(fits, **options):
    table = maketables.ETable(fits, **options).df.droplevel(0)
    return {name: [str(cell) for cell in row] for name, row in table.iterrows()}


def test_fits_stand_side_by_side():
    found = cells([fitted(), fitted(errors="t"), fitted("Reaction ~ 1 + (1|Subject)", reml=True)])
    assert found["Days"][0].split() == ["10.467***", "(1.502)"]  # as lme4 prints them
    assert found["Days"][1].startswith(f"{fitted(errors='t').fixef()['Days']:.3f}")
    assert found["Days"][2] == ""
    assert found["Family"] == ["normal/normal", "normal/t", "normal/normal (REML)"]
    assert (found["Observations"], found["Groups"]) == (["180"] * 3, ["18"] * 3)
    assert float(found["Log-likelihood"][0]) == pytest.approx(-875.97, abs=0.5)


def test_intervals_and_other_parameters_can_be_asked_for():
    heavy = fitted(errors=mr.StudentT(2))
    stats = ["sd(Days|Subject)", "df(errors)", "r2_marginal", "se_type"]
    found = cells([fitted(), fitted(errors="t"), heavy], coef_fmt="ci90l:.2f", model_stats=stats)
    assert found["Days"][0] == f"{fitted().tidy(level=0.9).loc['Days', 'conf_low']:.2f}"
    assert float(found["sd(Days|Subject)"][0]) == pytest.approx(5.717, abs=1e-3)
    assert found["df(errors)"][0] == "-"
    assert float(found["df(errors)"][1]) == pytest.approx(fitted(errors="t").errors.df, abs=1e-3)
    assert found["Marginal R²"][::2] == ["0.288", "undefined"]
    assert found["S.E. type"] == ["GLS", "Blend", "Blend"]


def test_several_factors_are_named():
    found = cells([fitted("diameter ~ 1 + (1|plate) + (1|sample)", "penicillin")])
    assert found["Groups"] == ["24 (plate), 6 (sample)"]


def test_labels_of_the_data_reach_the_latex():
    data = mr.datasets.load("sleepstudy")
    data.attrs["variable_labels"] = {"Days": "Nights of short sleep"}
    latex = maketables.ETable([mr.fit(SLEEP, data)]).make(type="tex")
    assert "Nights of short sleep" in latex
    assert "10.467" in latex


def test_a_table_names_the_method_and_counts_groups_without_a_random_term():
    data = mr.datasets.load("orthodont")
    fit = mr.fit("distance ~ age", data, correlation=mr.Exchangeable("Subject"), inference="cluster")
    assert fit.__maketables_vcov_info__ == {"vcov_type": "Cluster"}
    assert fit.__maketables_stat__("n_groups") == 27
