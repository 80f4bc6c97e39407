"""Every method of inference but the blend: against R, against refits by hand, and as an option of a fit."""

import json
import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from mixedrobust.cli import main
from tests.fits import SLEEP, fitted

REFERENCES = json.loads(Path(__file__).with_name("small_samples.json").read_text())
DATA, LONG = pd.DataFrame(REFERENCES["data"]), pd.DataFrame(REFERENCES["long"])
LEVELS = "y ~ arm + x + (1|id)"
MODELS = {
    "slopes": ("y ~ arm + x + (visit|id)", DATA, {}),
    "independent": ("y ~ arm + x + (visit||id)", DATA, {}),
    "nested": ("y ~ arm + x + (1|site) + (1|id)", DATA, {}),
    "crossed": ("y ~ arm + x + (1|id) + (1|rater)", DATA, {}),
    "singular": ("alike ~ arm + x + (1|id) + (1|rater)", DATA, {}),
    "unstructured": ("y ~ arm + x", DATA, {"correlation": mr.Unstructured("visit", group="id")}),
    "autoregressive": ("y ~ arm + x", DATA, {"correlation": mr.AR(1, "visit", group="id")}),
    "by site": (LEVELS, DATA, {"cluster": "site"}),
    "long and weighted": (LEVELS, LONG, {"weights": "w"}),
}
NUMBERS = ["std_error", "df"]


@pytest.mark.parametrize(
    "method, name", [(method, name) for method in ("kenward-roger", "cluster") for name in REFERENCES[method]]
)
def test_agrees_with_pbkrtest_mmrm_and_clubsandwich(method, name):
    (formula, data, options), expected = MODELS[name], REFERENCES[method][name]
    fit = mr.fit(formula, data, reml=True, inference=method, **options)
    assert (fit.inference, fit.singular) == (method, name == "singular")
    np.testing.assert_allclose(fit.tidy()[NUMBERS].T, [expected[key] for key in NUMBERS], rtol=1e-3)
    test = fit.test(", ".join(fit.fixef().index[1:]))
    np.testing.assert_allclose([test.statistic, test.den_df], expected["test"], rtol=1e-3)


@pytest.mark.parametrize("method", ["kenward-roger", "cluster", "jackknife"])
def test_a_dask_fit_agrees_with_its_rows(method):
    local, spread = (
        mr.fit(LEVELS, data, reml=True, inference=method)
        for data in (LONG, dd.from_pandas(LONG, npartitions=3))
    )
    np.testing.assert_allclose(spread.tidy()[NUMBERS], local.tidy()[NUMBERS], rtol=1e-4)


def test_a_law_at_its_normal_limit_has_the_normal_df_and_nearly_its_sandwich():
    normal, limit = (mr.fit(LEVELS, DATA, errors=law) for law in ("normal", mr.StudentT(1e6)))
    np.testing.assert_allclose(
        limit.with_inference("satterthwaite").tidy()[NUMBERS], normal.tidy()[NUMBERS], rtol=0.01
    )
    found, expected = (fit.with_inference("cluster").tidy() for fit in (limit, normal))
    np.testing.assert_allclose(found["std_error"], expected["std_error"], rtol=0.1)
    np.testing.assert_allclose(found["df"], expected["df"], rtol=0.15)


@pytest.mark.parametrize("cluster, rtol", [("site", 1e-3), ("id", 0.03)])
def test_the_jackknife_is_the_spread_of_refits(cluster, rtol):
    """Ids are many enough for most of their refits to be expansions."""
    fit, levels = mr.fit(LEVELS, DATA), DATA[cluster].unique()
    without = [fit.update(data=DATA[DATA[cluster] != level]).tidy("all")["estimate"] for level in levels]
    table = fit.with_inference("jackknife", cluster=cluster).tidy("all")
    np.testing.assert_allclose(
        table["std_error"], np.sqrt((len(levels) - 1) * np.var(without, axis=0)), rtol=rtol
    )
    assert (table["df"].iloc[:4] == len(levels) - 1).all()


def test_resampled_clusters_spread_as_the_sandwich_says():
    fit = mr.fit("y ~ x + (1|id)", DATA, cluster="site")
    draws = fit.bootstrap(100, kind="cases").estimates
    np.testing.assert_allclose(draws.iloc[:, :2].std(), fit.tidy()["std_error"], rtol=0.25)
    assert draws["Intercept"].std() > 1.15 * fit.with_inference("auto").tidy().loc["Intercept", "std_error"]


@pytest.mark.parametrize("method", ["blend", "wald", "satterthwaite", "cluster", "jackknife"])
def test_the_method_governs_every_table_and_is_saved(method, tmp_path):
    fit = mr.fit(LEVELS, DATA, random="t", errors="t", joint=True, inference=method)
    row = fit.tidy().loc["arm[T.b]"]
    same = [
        fit.tidy("all").loc[row.name],
        fit.test("arm[T.b] = 0").estimates.iloc[0],
        fit.marginal_means("arm", versus="a", adjust="none").iloc[0],
        fit.derive(lambda p: {"b": p[row.name]}).iloc[0],
    ]
    np.testing.assert_allclose(same, [row] * 4, rtol=1e-5)
    assert fit.anova().loc["x", "p_value"] == pytest.approx(fit.tidy().loc["x", "p_value"], rel=1e-5)
    assert fit.vcov().iloc[1, 1] == pytest.approx(row["std_error"] ** 2)
    assert fit.confint().loc[row.name, "conf_low"] == pytest.approx(row["conf_low"])
    assert {"cluster": "sandwich"}.get(method, method) in str(fit.summary()).lower()
    fit.save(tmp_path / "fit")
    for back in (mr.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert back.inference == method
        pd.testing.assert_frame_equal(back.tidy(), fit.tidy())


def test_clusters_outlast_saving_updates_and_select(tmp_path):
    data = DATA.assign(x=DATA["x"].mask(DATA.index == 5))
    with pytest.warns(mr.DataWarning):
        fit = mr.fit(LEVELS, data, cluster="site")
    fit.save(tmp_path / "fit")
    back, rows = mr.load(tmp_path / "fit"), data.dropna()
    chosen = mr.select(LEVELS, rows, families=["normal/normal"], inference="cluster", cluster="site").best
    for other in (back, back.update(), fit.update(data=rows), back.with_inference("cluster"), chosen):
        np.testing.assert_allclose(other.tidy()[NUMBERS], fit.tidy()[NUMBERS], rtol=1e-5)
    assert back.with_inference("jackknife").tidy()["df"].iloc[0] == 8
    with pytest.raises(mr.DataError, match="keeps only the columns"):
        back.with_inference("cluster", cluster="rater")


def test_a_method_lapses_in_an_update_that_does_not_allow_it():
    fit = fitted(reml=True, inference="kenward-roger")
    assert fit.update(". ~ . - Days").inference == "kenward-roger"
    assert fit.update(errors="t").inference == "blend"
    assert fit.update(inference="wald").inference == "wald"


def test_first_format_keeps_its_wald_errors():
    folder = Path(__file__).parents[2] / "io" / "stored_fits"
    methods = [mr.load(folder / f"v1_{name}.fit").inference for name in ("continuous", "masses", "normal")]
    assert methods == ["wald", "wald", "satterthwaite"]


@pytest.mark.parametrize(
    "formula, options, message",
    [
        (LEVELS, {"inference": "kr"}, "The choices are"),
        (LEVELS, {"inference": "kenward-roger"}, "needs a REML fit"),
        (LEVELS, {"inference": "kenward-roger", "errors": "t"}, "for normal models"),
        (LEVELS, {"inference": "satterthwaite", "random": "masses"}, "continuous law"),
        (LEVELS, {"inference": "wald", "cluster": "site"}, "takes no cluster"),
        (LEVELS, {"cluster": "rater"}, "id crosses the clusters of rater"),
        (f"{LEVELS} + (1|rater)", {"inference": "jackknife"}, "id crosses the clusters of rater"),
        (LEVELS, {"cluster": "sight"}, "no column 'sight'"),
        (LEVELS, {"cluster": "gappy"}, "missing in 1 of"),
        (LEVELS, {"cluster": "one"}, "has one level"),
        (LEVELS, {"cluster": ["site"]}, "name of a column"),
    ],
)
def test_refusals_name_their_cause(formula, options, message):
    with pytest.raises(mr.MixedRobustError, match=message):
        mr.fit(formula, DATA.assign(one=1, gappy=DATA["site"].mask(DATA.index == 3)), **options)


def test_the_command_takes_the_method_and_the_cluster(capsys, tmp_path):
    saved = str(tmp_path / "fit")
    main(["fit", "pastes", "strength ~ cask + (1|sample)", "--cluster", "batch", "--save", saved])
    assert "CR2 standard errors, clustered by batch" in capsys.readouterr().out
    main(["show", saved, "--inference", "wald", "--json"])
    assert json.loads(capsys.readouterr().out)["inference"] == "wald"


def test_no_p_value_is_zero_or_prints_as_zero():
    data = mr.datasets.load("sleepstudy").assign(Reaction=lambda d: d["Reaction"] + 1e5 * d["Days"])
    fit = mr.fit(SLEEP, data, inference="wald")
    assert (
        fit.tidy()["p_value"].min() > 0 and fit.anova()["p_value"].min() > 0 and fit.test("Days").p_value > 0
    )
    assert "<0.01" in repr(fit.anova().round(2))
