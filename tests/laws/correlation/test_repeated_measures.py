"""Repeated measures as users meet them: kinds of time, refusals, comparisons and refits."""

import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr

FEV, TEETH = mr.datasets.load("fev").dropna(), mr.datasets.load("orthodont")
MEAN = "FEV1 ~ ARMCD + AVISIT"
WEEKS = ["week 2", "week 4", "week 10", "follow-up"]
STEP = FEV["VISITN"]
DAYS = pd.to_timedelta(STEP, unit="D")
TIMES = {
    "categories": pd.Categorical.from_codes(STEP - 1, WEEKS),
    "categories of numbers": pd.Categorical(STEP, [4, 2, 1, 3]),
    "text": FEV["AVISIT"],
    "durations": DAYS,
    "dates": pd.Timestamp("2024-02-26") + DAYS,
    "dates across summer time": (pd.Timestamp("2024-03-29") + DAYS).dt.tz_localize("Europe/Paris"),
    "moments": pd.Timestamp("2024-03-29 09:30", tz="Europe/Paris") + DAYS,
    "date objects": (pd.Timestamp("2024-02-26") + DAYS).dt.date,
}


def trial(structure, formula=MEAN, data=FEV, **options):
    return mr.fit(formula, data, correlation=structure, **options)


@pytest.mark.parametrize("kind", TIMES)
def test_every_kind_of_time_is_fitted_labelled_and_saved(kind, tmp_path):
    data, numbered = FEV.assign(when=TIMES[kind]), trial(mr.AR(1, "VISITN", "USUBJID"))
    trial(mr.AR(1, "when", "USUBJID"), data=data).save(tmp_path / "trial.fit")
    fit, new = mr.load(tmp_path / "trial.fit"), data.iloc[[1, 3]].assign(USUBJID="new")
    assert fit.loglik == pytest.approx(numbered.loglik, abs=1e-8)
    np.testing.assert_allclose(fit.forecast_cov(new), numbered.forecast_cov(new), rtol=1e-6)
    labels = data.sort_values("VISITN")["when"].drop_duplicates()
    assert fit.error_cov().index.tolist() == [
        pd.Timestamp(x) if kind == "date objects" else x for x in labels
    ]


def test_a_category_without_rows_is_a_missed_visit():
    data = FEV.assign(when=TIMES["categories"]).query("VISITN != 2")
    fits = [trial(mr.ContinuousAR(time, "USUBJID"), data=data) for time in ("when", "VISITN")]
    assert fits[0].loglik == pytest.approx(fits[1].loglik)


@pytest.mark.parametrize(
    ("labels", "message"),
    [(["V1", "V2", "V9", "V10"], "'V10' comes before 'V2'"), (["1", "2", "4", "8"], "pd.to_numeric")],
)
def test_text_that_would_mislead_is_warned_of(labels, message):
    with pytest.warns(mr.DataWarning, match=message):
        trial(mr.AR(1, "when", "USUBJID"), data=FEV.assign(when=np.array(labels)[STEP - 1]))


FREE = mr.Unstructured("AVISIT", "USUBJID")
ODD = FEV["USUBJID"].str[2:].astype(int) % 2
APART = FEV[STEP.ne(1 + 3 * ODD)]
COMPLETE = FEV[FEV.groupby("USUBJID")["FEV1"].transform("size") == 4]
COPIED = COMPLETE.assign(FEV1=COMPLETE["FEV1"].where(STEP != 4, COMPLETE["FEV1"].shift(1)))
REFUSED = {
    "USUBJID PT1 has several rows at AVISIT = VIS2": (FREE, MEAN, pd.concat([FEV, FEV.iloc[:1]]), {}),
    "both AVISIT = VIS1 and VIS4": (FREE, MEAN, APART, {}),
    "5 apart in `week`": (mr.Toeplitz("week", "USUBJID"), MEAN, FEV.assign(week=2 ** (STEP - 1)), {}),
    "Only 4 of the groups have a row at AVISIT = VIS1": (FREE, MEAN, COMPLETE.iloc[:16], {}),
    "rows at AVISIT = VIS4 can be fitted exactly": (FREE, MEAN, COPIED, {}),
    "cannot support the 10 parameters": (FREE, "FEV1 ~ FEV1_BL*AVISIT", COMPLETE.iloc[:20], {}),
    "group=": (mr.AR(), MEAN, FEV, {}),
    "no column 'Patient'": (mr.AR(group="Patient"), MEAN, FEV, {}),
    "each has one": (mr.Exchangeable("USUBJID:AVISIT"), MEAN, FEV, {}),
    "from dispersion": (FREE, MEAN, FEV, {"dispersion": "~ VISITN"}),
    "random effects of USUBJID": (mr.Toeplitz("AVISIT"), MEAN + " + (1|USUBJID)", FEV, {}),
    "Leave the random term out": (FREE, MEAN + " + (0 + VISITN|USUBJID)", FEV, {}),
    "at most 50 occasions": (mr.Unstructured("FEV1_BL", "AVISIT"), MEAN, FEV, {}),
    "only normal models": (FREE, "FEV1 ~ 1 + (1|AVISIT)", FEV, {"errors": "t"}),
    "need random effects": (FREE, MEAN, FEV, {"random": "t"}),
    "cannot be combined": (FREE, MEAN, FEV, {"errors": "row-t"}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_their_cause(message):
    structure, formula, data, options = REFUSED[message]
    with pytest.raises(mr.MixedRobustError, match=message):
        trial(structure, formula, data, **options)


@pytest.mark.parametrize(
    ("structure", "message"),
    [(mr.Unstructured("age", "Subject"), "no row at age = 16"), (mr.Toeplitz("age", "Subject"), "8 apart")],
)
def test_a_forecast_stays_within_the_structure(structure, message):
    with pytest.raises(mr.DataError, match=message):
        trial(structure, "distance ~ age", TEETH).forecast({"Subject": ["F01"], "age": [16]})


def growth(structure=None, random="", **options):
    return trial(structure, f"distance ~ age {random}", TEETH.assign(visit=TEETH["age"] // 2), **options)


AR1, TOEPLITZ = mr.AR(1, "visit", "Subject"), mr.Toeplitz("age", "Subject")
UNSTRUCTURED, CONTINUOUS = mr.Unstructured("age", "Subject"), mr.ContinuousAR("age", "Subject")


@pytest.mark.parametrize(
    ("small", "options", "large", "df"),
    [
        (AR1, {}, TOEPLITZ, 2),
        (AR1, {}, mr.ARMA(1, 1, "visit", "Subject"), 1),
        (AR1, {"dispersion": "~ factor(age)"}, UNSTRUCTURED, 5),
        (CONTINUOUS, {}, mr.DampedExponential("visit", "Subject"), 1),
        (mr.Exchangeable("Subject"), {}, TOEPLITZ, 2),
        (TOEPLITZ, {}, UNSTRUCTURED, 6),
        (mr.Unstructured("age", "Subject", variances=False), {}, UNSTRUCTURED, 3),
        (None, {"random": "+ (age|Subject)"}, UNSTRUCTURED, 6),
        (None, {"random": "+ (1|Subject)"}, TOEPLITZ, 2),
        (AR1, {"dispersion": "~ Sex"}, UNSTRUCTURED, None),
        (AR1, {}, mr.ARMA(0, 2, "visit", "Subject"), None),
        (mr.Exchangeable("Sex"), {}, TOEPLITZ, None),
    ],
)
def test_compare_knows_what_is_nested(small, options, large, df):
    row = mr.compare(growth(small, **options), growth(large)).iloc[1]
    assert np.isnan(row["df"]) if df is None else row["df"] == df


def test_select_ranks_the_laws_of_errors():
    selection = mr.select("distance ~ age", TEETH, correlation=UNSTRUCTURED)
    assert selection.best.family == "normal/t"
    assert selection.table["loglik"].notna().sum() == 2
    assert set(selection.best.diagnostics().nsmallest(2, "error_weight").index) == {"M09", "M13"}


@pytest.mark.parametrize("options", [{"reml": True}, {"errors": "t"}], ids=["reml", "t"])
def test_influence_is_that_of_refits(options):
    fit = trial(FREE, **options)
    table = fit.influence(n_jobs=1)
    for patient in table["cooks_distance"].sort_values().index[[100, -20, -1]]:
        change = fit.fixef() - fit.update(data=FEV[FEV["USUBJID"] != patient]).fixef()
        np.testing.assert_allclose(table.loc[patient, change.index], change, atol=5e-4)


def test_holdout_leaves_out_the_visit_that_it_cannot_estimate():
    with pytest.warns(mr.DataWarning, match="covariance at VIS4"):
        holdout = trial(FREE, "FEV1 ~ ARMCD + VISITN").holdout()
    assert set(FEV.loc[holdout.forecasts.index, "AVISIT"]) == {"VIS2", "VIS3"}


def test_the_independent_groups_are_the_outermost():
    assert trial(FREE)._fit.model.groups.name == "USUBJID"
    assert trial(FREE, MEAN + " + (1|RACE)")._fit.model.groups.name == "RACE"
    assert trial(FREE, "FEV1 ~ 1 + (1|AVISIT)")._fit.model.groups is None


@pytest.mark.parametrize("kind", ["diagnostics", "qq", "acf", "trajectories", "error_cov"])
def test_plots_need_no_random_term(kind):
    options = {"simulations": 39} if kind in ("diagnostics", "qq", "acf") else {}
    assert all(panel.has_data() for panel in growth(UNSTRUCTURED).plot(kind, **options).axes)
