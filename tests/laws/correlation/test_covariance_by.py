"""A covariance for each arm. With a mean for every arm and visit, it is a separate fit of each arm."""

from functools import cache

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import mixedrobust as mr
from tests.model.partitioned.cases import on_workers

PLANNED = mr.datasets.load("fev")
# The placebo arm has no second visit, so the two blocks differ in size.
PLANNED = PLANNED[(PLANNED["ARMCD"] == "TRT") | (PLANNED["AVISIT"] != "VIS2")]
PLANNED = PLANNED.assign(cell=PLANNED["ARMCD"].astype(str) + PLANNED["AVISIT"].astype(str))
TRIAL, MISSED = PLANNED.dropna(subset="FEV1"), PLANNED[PLANNED["FEV1"].isna()]
ARMS = ("PBO", "TRT")
BY_ARM, COMMON = mr.Unstructured("AVISIT", "USUBJID", by="ARMCD"), mr.Unstructured("AVISIT", "USUBJID")


@cache
def fits(variances=True, reml=True):
    """The joint fit, and that of each arm."""

    def fit(rows, by):
        structure = mr.Unstructured("AVISIT", "USUBJID", variances, by=by)
        return mr.fit("FEV1 ~ 0 + cell", rows, correlation=structure, reml=reml)

    return fit(TRIAL, "ARMCD"), {arm: fit(TRIAL[TRIAL["ARMCD"] == arm], None) for arm in ARMS}


def assert_close(actual, expected):
    np.testing.assert_allclose(np.asarray(actual, float), np.asarray(expected, float), rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize(("variances", "reml"), [(True, True), (True, False), (False, True)])
def test_it_is_a_fit_of_each_arm(variances, reml):
    joint, apart = fits(variances, reml)
    assert joint.loglik == pytest.approx(sum(fit.loglik for fit in apart.values()), abs=1e-5)
    assert joint.n_params == sum(fit.n_params for fit in apart.values())
    assert_close(joint.tidy(), pd.concat([fit.tidy() for fit in apart.values()]))
    assert_close(joint.correlation.phi, np.concatenate([fit.correlation.phi for fit in apart.values()]))
    terms = joint.tidy("all")
    for arm, fit in apart.items():
        assert_close(joint.error_cov().loc[arm].dropna(axis=1), fit.error_cov())
        own = fit.tidy("all")
        assert_close(terms.loc[f"cor(VIS1,VIS3|ARMCD={arm})"], own.loc["cor(VIS1,VIS3)"])
        if variances:
            assert_close(terms.loc[f"sigma(AVISIT=VIS4|ARMCD={arm})"], own.loc["sigma(AVISIT=VIS4)"])
        else:
            assert_close(terms.loc[f"sigma(ARMCD={arm})"], own.loc["sigma"])


def test_kenward_roger_is_that_of_each_arm():
    joint, apart = fits()
    tables = [fit.with_inference("kenward-roger").tidy() for fit in (joint, *apart.values())]
    assert_close(tables[0], pd.concat(tables[1:]))


def test_forecasts_and_residuals_are_those_of_each_arm():
    joint, apart = fits()
    for arm, fit in apart.items():
        new, own = MISSED[MISSED["ARMCD"] == arm], fit.residuals("standardized")
        assert_close(joint.forecast(new), fit.forecast(new))
        assert_close(joint.residuals("standardized")[own.index], own)


@pytest.mark.parametrize(
    ("reml", "loglik", "effect"), [(False, -1726.750516, 4.00110), (True, -1724.873504, 4.00138)]
)
def test_a_shared_mean_agrees_with_nlme(reml, loglik, effect):
    """From gls, with corSymm and varIdent over the eight pairs of arm and visit."""
    rows = mr.datasets.load("fev").dropna(subset="FEV1")
    fit = mr.fit("FEV1 ~ SEX + ARMCD + AVISIT", rows, correlation=BY_ARM, reml=reml)
    assert (fit.loglik, fit.fixef()["ARMCD[T.TRT]"]) == pytest.approx((loglik, effect), abs=2e-4)


def test_t_errors_have_the_multivariate_t_likelihood():
    fit = mr.fit("FEV1 ~ ARMCD + AVISIT", TRIAL, correlation=BY_ARM, errors=mr.StudentT(df=5))
    scale, loglik = fit.error_cov(), 0
    for _, rows in TRIAL.assign(error=fit.residuals("marginal")).groupby("USUBJID", observed=True):
        shape = scale.loc[rows["ARMCD"].iloc[0]].loc[rows["AVISIT"], rows["AVISIT"]]
        loglik += stats.multivariate_t(shape=shape, df=5).logpdf(rows["error"])
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik)


def test_simulations_have_each_arm_s_covariance():
    fit = fits()[0]
    errors = (
        fit.simulate(200, seed=1)
        .sub(fit.fitted(), axis=0)
        .set_index([TRIAL[c] for c in ("ARMCD", "USUBJID", "AVISIT")])
    )
    for arm in ARMS:
        expected = fit.error_cov().loc[arm].dropna(axis=1)
        cov = errors.loc[arm].stack().unstack("AVISIT").cov().loc[expected.index, expected.columns]
        assert np.abs((cov - expected) / np.sqrt(np.outer(*[np.diag(expected)] * 2))).max(axis=None) < 0.05


def test_what_is_nested_in_it():
    joint, one_variance = fits(reml=False)[0], fits(variances=False, reml=False)[0]
    common = joint.update(correlation=COMMON)
    exchangeable = joint.update(correlation=mr.Exchangeable("USUBJID"), dispersion="~ ARMCD")
    for smaller, df in ((common, 6), (one_variance, 5), (exchangeable, 13)):
        row = mr.compare(smaller, joint).iloc[1]
        assert row["df"] == df
        assert row["p_value"] == pytest.approx(stats.chi2.sf(2 * (joint.loglik - smaller.loglik), df))
    by_sex = joint.update(correlation=mr.Unstructured("AVISIT", "USUBJID", by="SEX"))
    assert mr.compare(joint, by_sex)["p_value"].isna().all()
    assert mr.compare(common, one_variance)["p_value"].isna().all()


@pytest.mark.parametrize("time", ["AVISIT", "day"])
def test_it_survives_saving_and_update(time, tmp_path):
    rows = PLANNED.assign(day=pd.Timestamp("2024-02-20") + pd.to_timedelta(PLANNED["VISITN"] ** 2, "D"))
    rows = rows.assign(treated=rows["ARMCD"] == "TRT")
    seen, missed = rows.loc[TRIAL.index], rows.loc[MISSED.index]
    fit = mr.fit(
        "FEV1 ~ 0 + cell", seen, correlation=mr.Unstructured(time, "USUBJID", by="treated"), reml=True
    )
    fit.save(tmp_path / "fit")
    back = mr.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(back.error_cov(), fit.error_cov())
    assert back.error_cov().index.names == ["treated", time]
    assert_close(back.forecast(missed), fit.forecast(missed))
    assert back.update().loglik == pytest.approx(fits()[0].loglik, abs=1e-5)


@pytest.mark.parametrize("large", [False, True])
def test_a_dask_frame_whose_partitions_lack_arms_and_visits(large):
    frame = dd.from_pandas(TRIAL.sort_values("cell"), npartitions=4, sort=False)
    structure, local = mr.Unstructured("VISITN", "USUBJID", by="ARMCD"), fits()[0]
    with on_workers(large), dask.config.set(scheduler="synchronous"):
        fit = mr.fit("FEV1 ~ 0 + cell", frame, correlation=structure, reml=True)
        assert_close(fit.tidy(), local.tidy())
        assert_close(fit.error_cov(), local.error_cov())
        assert_close(fit.forecast(MISSED.head()), local.forecast(MISSED.head()))
        with pytest.raises(mr.DataError, match="cell changes within USUBJID"):
            fit.update(correlation=mr.Unstructured("VISITN", "USUBJID", by="cell"))


def test_the_plots_show_each_arm_and_the_true_lags():
    fit = fits()[0]
    scales, *panels = fit.plot("error_cov").axes[:3]
    assert [panel.get_title() for panel in panels] == [f"Correlation, ARMCD = {arm}" for arm in ARMS]
    assert_close(scales.lines[1].get_ydata() ** 2, np.diag(fit.error_cov().loc["TRT"]))
    assert np.isnan(scales.lines[0].get_ydata()[1])
    assert fit.plot("acf", simulations=39).axes[0].lines[-1].get_xdata().tolist() == [1, 2, 3]
    pyplot.close("all")


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("switched", r"switched changes within USUBJID PT1 \(PBO, TRT\)"),
        ("ARM", "by= takes one column"),
        ("rare", "with rare = True"),
        ("USUBJID", "levels of `USUBJID` have .* occasions"),
        (["ARMCD"], "by must be the name of a column"),
    ],
)
def test_an_unsuitable_column_is_named(by, message):
    rows = TRIAL.assign(rare=TRIAL["USUBJID"] == "PT1", switched=TRIAL["ARMCD"].mask(TRIAL.index == 1, "PBO"))
    with pytest.raises(mr.MixedRobustError, match=message):
        mr.fit("FEV1 ~ AVISIT", rows, correlation=mr.Unstructured("AVISIT", "USUBJID", by=by))


def test_a_dispersion_by_arm_is_refused():
    with pytest.raises(mr.ModelError, match="levels of ARMCD out of the dispersion"):
        fits()[0].update(dispersion="~ ARMCD")


@pytest.mark.parametrize(
    ("patient", "arm", "visit", "message"),
    [
        ("PT1", "PBO", 1, "ARMCD changes within USUBJID PT1"),
        ("new", "other", 1, "ARMCD has the level 'other'"),
        ("new", "PBO", 2, "no row with ARMCD = PBO at VISITN = 2.* are 1, 3, 4"),
        ("new", "TRT", 5, "no row at VISITN = 5.* are 1, 2, 3"),
    ],
)
def test_a_forecast_without_a_covariance_is_refused(patient, arm, visit, message):
    fit = mr.fit("FEV1 ~ VISITN", TRIAL, correlation=mr.Unstructured("VISITN", "USUBJID", by="ARMCD"))
    with pytest.raises(mr.DataError, match=message):
        fit.forecast(pd.DataFrame({"USUBJID": [patient], "ARMCD": arm, "VISITN": visit}))
