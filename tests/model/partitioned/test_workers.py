"""Groups that stay on the workers give the fit in memory, and only sums come back for it."""

import pickle
from functools import cache
from itertools import count

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from mixedrobust.errors import DataError, ModelError
from mixedrobust.integrators import registry
from mixedrobust.integrators.scale_mixture.likelihood import ScaleMixture
from mixedrobust.model.partitioned import shuffle, workers
from mixedrobust.problem.distributed import NotFetchedError
from tests.model.partitioned.cases import DATA, FORMULA, on_workers, split

ROWS = DATA.assign(
    half=DATA["id"] + np.where(DATA["late"], "b", "a"), visit="v" + (DATA["t"] % 4).astype(str)
)
TRIAL = ROWS[(ROWS["t"] < 4) & (ROWS.index % 11 > 0)]
CASES = {
    "row-t": ("y ~ t + arm + (1|id)", {"errors": "row-t", "weights": "w"}),
    "row-t slopes": (FORMULA, {"errors": "row-t"}),
    "censored": ("censored(y, left=6) ~ t + arm + offset(x) + (1|id)", {}),
    "serial": (FORMULA, {"correlation": mr.AR(1, "t"), "reml": True, "dispersion": "~ late"}),
    "own series": ("y ~ t + arm + (1|id)", {"correlation": mr.AR(1, group="half"), "errors": "t"}),
    "trial": ("y ~ visit + arm", {"correlation": mr.Unstructured("visit", group="id"), "reml": True}),
    "skew": ("y ~ t + arm + (1|site:unit)", {"random": "skew-normal"}),
    "masses": ("y ~ t + arm + (1|id)", {"random": mr.SymmetricMasses(pairs=1)}),
}


@pytest.fixture(scope="module", autouse=True)
def without_threads():
    with dask.config.set(scheduler="synchronous"):
        yield


def rows_of(case):
    return (TRIAL if case == "trial" else ROWS).sort_values("t", kind="stable")


@cache
def fits(case):
    formula, options = CASES[case]
    with on_workers():
        return mr.fit(formula, rows_of(case), **options), mr.fit(formula, split(rows_of(case)), **options)


def assert_close(found, expected, atol=2e-3):
    np.testing.assert_allclose(np.asarray(found, float), np.asarray(expected, float), rtol=5e-3, atol=atol)


@pytest.mark.parametrize("case", CASES)
def test_the_fit_and_its_tables_need_only_sums(case, monkeypatch):
    local, spread = fits(case)
    vars(spread._fit.model.parts).pop("_pooled_levels", None)  # which another test may have fetched
    monkeypatch.delattr(workers.WorkerParts, "fetch")
    assert not spread._fit.model.holds("groups") and spread.converged
    assert (spread.nobs, spread.n_groups, spread.n_censored) == (local.nobs, local.n_groups, local.n_censored)
    assert spread.loglik == pytest.approx(local.loglik, abs=1e-5 if local.exact else 1e-2)
    assert_close(spread.tidy("all"), local.tidy("all"))
    assert str(spread.summary()).splitlines()[:6] == str(local.summary()).splitlines()[:6]
    new = rows_of(case).iloc[:2].assign(id=["s3", "new"], half=["s3c", "newa"])
    new = new.assign(t=20) if case != "trial" else new.assign(id=["s0", "new"], visit="v0")
    for ask in (
        lambda fit: fit.marginal_means("arm"),
        lambda fit: fit.anova(),
        lambda fit: fit.r2(),
        lambda fit: fit.forecast(new),
        lambda fit: fit.group_moments((1, 1) if case == "skew" else "s5")[1],
        lambda fit: fit.error_cov() if fit.correlation else fit.icc(),
    ):
        assert_close(ask(spread), ask(local))
    assert "_pooled_levels" not in vars(spread._fit.model.parts)


@pytest.mark.parametrize("case", ["row-t", "censored", "own series", "trial"])
def test_values_by_row_are_lazy_and_in_the_frame_s_order(case):
    local, spread = fits(case)
    for ask in (
        mr.Result.fitted,
        mr.Result.row_weights,
        mr.Result.imputed,
        lambda f: f.residuals("standardized"),
    ):
        lazy = ask(spread)
        assert isinstance(lazy, dd.Series) and lazy.npartitions == 6
        pd.testing.assert_series_equal(lazy.compute(), ask(local), atol=5e-3)


@pytest.mark.parametrize("case", ["row-t", "own series", "trial", "masses"])
def test_what_is_per_group_is_fetched_when_asked_for(case, tmp_path):
    local, spread = fits(case)
    for name, effects in local.ranef().items():
        pd.testing.assert_frame_equal(spread.ranef()[name], effects, atol=5e-3, check_index_type=False)
    assert_close(spread.diagnostics()[["loglik", "distance"]], local.diagnostics()[["loglik", "distance"]])
    assert_close(spread.with_inference("cluster").tidy(), local.with_inference("cluster").tidy())
    spread.save(tmp_path / "fit.zip")
    for stored in (mr.load(tmp_path / "fit.zip"), pickle.loads(pickle.dumps(spread))):
        assert (stored.nobs, stored.n_censored) == (local.nobs, local.n_censored)
        assert_close(stored.tidy(), local.tidy())
        assert_close(stored.predict(rows_of(case)), local.fitted(), atol=5e-3)
        with pytest.raises(ModelError, match="saving and pickling do not keep"):
            stored.row_weights()


def test_rows_are_never_fetched_by_reading_them():
    model = fits("serial")[1]._fit.model
    for read in (lambda: model.sample, lambda: model.problem.rows, lambda: model.problem.chunks):
        with pytest.raises(NotFetchedError):
            read()
    assert model.fetch().sample.nobs == len(ROWS)


def test_a_model_in_memory_is_its_own_only_part():
    local, spread = (fit._fit.model for fit in fits("serial"))
    for needs in ("groups", "rows", "design"):
        assert local.each_part(lambda part: part, needs, "") == [local]
        sizes = spread.each_part(lambda part: (part.sample.nobs, len(part.groups.levels)), needs, "")
        assert len(sizes) == 4 and np.sum(sizes, axis=0).tolist() == [len(ROWS), 24]


def test_a_new_integrator_is_summed_without_code_of_its_own(monkeypatch):
    class Shifted(ScaleMixture):
        def __call__(self, theta):
            loglik, score = super().__call__(theta)
            return loglik - self.problem.nobs, score

    formula, options = CASES["skew"]
    expected = fits("skew")[0]
    monkeypatch.setattr(registry, "INTEGRATORS", (registry.Gaussian, Shifted))
    with on_workers():
        spread = mr.fit(formula, split(ROWS), **options)
    assert spread.loglik == pytest.approx(expected.loglik - len(ROWS), abs=1e-4)


def test_faults_in_the_data_are_named_without_fetching_the_rows(monkeypatch):
    monkeypatch.delattr(workers.WorkerParts, "fetch")
    hidden = DATA.assign(y=DATA["y"].mask(DATA["arm"] == "b", -99))
    with pytest.raises(DataError, match="the 120 rows that would move"), on_workers():
        mr.fit("censored(y, left=-50) ~ arm + (1|id)", split(hidden))
    exact, notes = DATA.assign(y=DATA["y"].where(DATA["site"] == 0, DATA["t"] + DATA["unit"])), []
    for data in (exact, split(exact)):
        with pytest.warns(mr.errors.ConvergenceWarning, match="sigma falls to zero") as caught, on_workers():
            fit = mr.fit("y ~ t + (1|id)", data, errors="t")
        notes.append(str(caught[-1].message))
        with pytest.raises(ModelError, match="no forecasts"):
            fit.forecast(DATA[:1])
    assert notes[0] == notes[1] and "StudentT(df=" in notes[0]


def test_simulated_groups_have_the_model_s_covariance():
    local, spread = fits("serial")
    draws, (mean, cov) = spread.simulate(200, seed=3).compute(), local.group_moments("s0")
    white = np.linalg.solve(np.linalg.cholesky(cov), draws.loc[mean.index].sub(mean, axis=0))
    np.testing.assert_allclose(white @ white.T / 200, np.eye(15), atol=4.5 * np.sqrt(2 / 200))


def test_censoring_is_saved(tmp_path):
    local, spread = fits("censored")
    spread.save(tmp_path / "fit.zip")
    stored = mr.load(tmp_path / "fit.zip")
    assert stored.n_censored == local.n_censored
    assert_close(stored.tidy(), local.tidy())
    with pytest.raises(ModelError, match="as a bootstrap does, needs the rows in memory"):
        spread.bootstrap(2)


def test_refits_fetch_the_groups():
    local, spread = fits("serial")
    assert_close(spread.influence(), local.influence())
    assert_close(*(fit.skewness_test().statistic for fit in (spread, local)))
    for inference in ("jackknife", "kenward-roger"):
        assert_close(*(fit.with_inference(inference).tidy() for fit in (spread, local)))
    assert_close(*(fit.bootstrap(3, kind="cases").estimates for fit in (spread, local)))


def test_values_line_up_with_a_frame_whose_index_repeats_or_say_that_they_may_not(tmp_path):
    split().to_parquet(tmp_path, write_index=False)
    frame = dd.read_parquet(tmp_path)
    with on_workers():
        fit = mr.fit("y ~ 1 + (1|id)", frame, correlation=mr.AR(1, "t"))
    table = frame.assign(residual=fit.residuals()).compute()
    np.testing.assert_allclose(table["y"] - table["residual"], fit.predict(table))
    with pytest.warns(mr.errors.DataWarning, match="index repeats"):
        found = fit.residuals("standardized").compute()
    assert_close(found, fit.update(data=frame.compute()).residuals("standardized"))


def test_the_likelihood_is_checked_part_by_part():
    found = fits("row-t")[1].check_loglik()
    assert abs(found.loglik - found.reported) < 0.01 + 4 * found.std_error


@pytest.mark.parametrize(
    ("formula", "options", "nested"),
    [
        ("y ~ t + x + (1|id)", {"correlation": mr.AR(2, "t")}, True),
        ("y ~ x + arm + (1|id)", {"correlation": mr.AR(2, "t")}, False),
        ("y ~ t + x + arm + (1|id)", {}, False),
    ],
)
def test_compare_finds_the_same_nesting(formula, options, nested):
    def table(data):
        return mr.compare(
            mr.fit("y ~ t + (1|id)", data, correlation=mr.AR(1, "t")), mr.fit(formula, data, **options)
        )

    with on_workers():
        found = table(split())
    assert found["p_value"].notna().any() == nested
    pd.testing.assert_frame_equal(found, table(DATA), atol=1e-4)


def test_compare_tells_other_censoring():
    with pytest.raises(ModelError, match="censor them differently"):
        mr.compare(*(mr.fit(f"censored(y, left={limit}) ~ t + (1|id)", split()) for limit in (5, 6)))


def test_select_ranks_families_that_need_rows_with_the_others():
    formula, families = "y ~ t + (1|id)", ["normal/normal", "normal/t", "normal/row-t"]
    with on_workers():
        found = mr.select(formula, split(), families=families, n_jobs=2)
    pd.testing.assert_frame_equal(found.table, mr.select(formula, DATA, families=families).table, atol=1e-3)


def test_a_share_gets_the_groups_of_a_rare_column_and_survives_wild_rows():
    rng, group = np.random.default_rng(0), np.arange(3600) // 3
    data = pd.DataFrame({"id": group, "rare": group == 7, "x": rng.normal(size=3600)})
    data["y"] = (
        data["x"] + rng.normal(size=1200)[group] + rng.standard_t(4, 3600) + 1e5 * (data.index % 999 == 5)
    )
    formula, errors = "y ~ x + rare + (1|id)", mr.StudentT(4, per="row")
    with on_workers():
        spread = mr.fit(formula, split(data, "x"), errors=errors)
    pilot = spread._fit.likelihood.problem.pilot
    assert pilot.n_groups < 1100 and pilot.given.X[:, 2].any() and pilot.coordinates.robust
    assert spread.loglik == pytest.approx(mr.fit(formula, data, errors=errors).loglik, abs=1e-3)


def test_rows_with_missing_values_take_their_turn_through_a_shuffle_in_stages(monkeypatch):
    monkeypatch.setattr(shuffle, "_BRANCHES", 2)
    data = DATA.assign(y=DATA["y"].mask(DATA.index % 7 == 0), arm=pd.Categorical(DATA["arm"], list("bca")))
    data["id"] = pd.Categorical(data["id"], data["id"].unique()[::-1])
    with pytest.warns(mr.errors.DataWarning), on_workers():
        local, spread = (mr.fit(FORMULA, d, correlation=mr.AR(1)) for d in (data, split(data)))
    assert spread.loglik == pytest.approx(local.loglik, abs=1e-5)
    assert spread.ranef()["id"].index.tolist() == local.ranef()["id"].index.tolist()
    assert spread.marginal_means("arm").index.tolist() == list("bca")
    assert_close(spread.residuals().compute().sort_index(), local.residuals())


@pytest.mark.parametrize(
    ("formula", "changes", "options"),
    [
        (FORMULA, {"id": "one"}, {"errors": "row-t"}),
        (FORMULA, {"y": DATA["unit"] * 1.5}, {"errors": "row-t"}),
        (FORMULA, {"t": DATA["t"].mask(DATA.index == 1, 0)}, {"correlation": mr.AR(1, "t")}),
        (FORMULA, {}, {"correlation": mr.Exchangeable()}),
        ("y ~ t", {}, {"correlation": mr.AR(1, "t")}),
        ("censored(y, left=-50) ~ arm + (1|id)", {"y": DATA["y"].mask(DATA["arm"] == "b", -99)}, {}),
    ],
)
def test_bad_data_get_the_error_that_they_get_in_memory(formula, changes, options):
    data = DATA.assign(**changes)
    with pytest.raises((DataError, ModelError)) as expected:
        mr.fit(formula, data, **options)
    with pytest.raises(expected.type) as caught, on_workers():
        mr.fit(formula, split(data), **options)
    assert str(caught.value)[:70] == str(expected.value)[:70]


def test_series_that_cross_the_groups_are_refused():
    with pytest.raises(ModelError, match="each level of site to lie within one level of id"), on_workers():
        mr.fit("y ~ t + (1|id)", split(), correlation=mr.Exchangeable(group="site"))


def test_too_many_rows_are_not_fetched(monkeypatch):
    monkeypatch.setattr(workers, "MOST_FETCHED", 100)
    with on_workers():
        fit = mr.fit(FORMULA, split(), correlation=mr.AR(1, "t"))
    with pytest.raises(ModelError, match="all 360 rows in one process"):
        fit.influence()


def test_an_approximate_fit_survives_parts_that_forget_their_work(monkeypatch):
    each, rounds, expected = workers.WorkerParts.each, count(1), fits("row-t slopes")[1]

    def forgetful(self, function):
        if next(rounds) % 5 == 0:
            each(self, lambda part: part._caches.clear())
        return each(self, function)

    monkeypatch.setattr(workers.WorkerParts, "each", forgetful)
    with on_workers():
        found = mr.fit(FORMULA, split(rows_of("row-t slopes")), errors="row-t")
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-4)
    assert_close(found.tidy(), expected.tidy())
