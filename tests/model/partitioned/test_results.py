"""What a fit to a Dask frame gives afterwards: the answer in memory, a lazy one, or a refusal."""

import pickle
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from mixedrobust.errors import DataError, ModelError
from tests.model.partitioned.cases import DATA, assert_same_fit, both, split

RICH = "y ~ t + offset(x) + (t||id)", "x"
STRUCTURE = {"weights": "w", "dispersion": "~ late + arm"}


def assert_lazy_equal(lazy, expected):
    assert isinstance(lazy, dd.Series)
    pd.testing.assert_series_equal(lazy.compute().sort_index(), expected, atol=1e-4, check_index_type=False)


def test_values_by_row_are_lazy():
    local, spread = both(*RICH, **STRUCTURE)
    assert_lazy_equal(spread.fitted(), local.fitted())
    assert_lazy_equal(spread.predict(population=True), local.predict(population=True))
    assert_lazy_equal(spread.imputed(), local.imputed())
    assert_lazy_equal(both(errors="t")[1].row_weights(), both(errors="t")[0].row_weights())
    for kind in ("response", "marginal", "pearson", "standardized"):
        assert_lazy_equal(spread.residuals(kind), local.residuals(kind))


@pytest.mark.parametrize("options", [{}, {"random": mr.SkewNormal(centered=False)}])
def test_any_fit_predicts_a_dask_frame(options):
    new = DATA.drop(columns="y").assign(
        t=DATA["t"].where(DATA.index > 70), id=DATA["id"].replace("s9", "new")
    )
    frame = split(new)
    for fit in both(**options):
        assert_lazy_equal(fit.predict(frame, allow_new_levels=True), fit.predict(new, allow_new_levels=True))
        population = fit.predict(frame.drop(columns="id"), population=True)
        assert_lazy_equal(population, fit.predict(new, population=True))
    with pytest.raises(DataError, match="not in the fit: new"):
        fit.predict(frame).compute()
    with pytest.raises(DataError, match="no column 'arm'"):
        fit.predict(frame.drop(columns="arm"))


def test_values_line_up_with_a_parquet_frame(tmp_path):
    split().to_parquet(tmp_path, write_index=False)
    frame = dd.read_parquet(tmp_path)
    fit = mr.fit("y ~ 1 + (1|id)", frame)
    table = frame.assign(residual=fit.residuals()).compute()
    np.testing.assert_allclose(table["y"] - table["residual"], fit.predict(table))
    with pytest.warns(mr.errors.DataWarning, match="index repeats"):
        simulated = fit.simulate(seed=1)
    last = simulated.partitions[-1].compute()
    assert 0 < len(last) < len(DATA)
    np.testing.assert_array_equal(last, simulated.compute().iloc[-len(last) :])


def test_simulated_groups_share_their_effects_across_partitions():
    local, spread = both(*RICH, **STRUCTURE)
    lazy = spread.simulate(600, seed=3)
    draws = lazy.compute().sort_index()
    pd.testing.assert_frame_equal(lazy.compute().sort_index(), draws)
    mean, cov = local.group_moments("s0")
    white = np.linalg.solve(np.linalg.cholesky(cov), draws.loc[mean.index].sub(mean, axis=0))
    np.testing.assert_allclose(white @ white.T / 600, np.eye(15), atol=4.5 * np.sqrt(2 / 600))


FRAME = split()
SMALL = "y ~ t + (1|id)"


@cache
def _fit(lazy, formula, **options):
    return mr.fit(formula, FRAME if lazy else DATA, **options)


@pytest.mark.parametrize(
    ("formula", "options", "nested"),
    [
        (SMALL, {"errors": "t"}, True),
        ("y ~ poly(t, 2) + (t|id)", {"dispersion": "~ late"}, True),
        ("y ~ x + arm + (1|id)", {}, False),
        ("y ~ t + x + (1|site:unit)", {}, True),
        ("y ~ t + x + (1|site)", {}, False),
        ("y ~ t + x + offset(x) + (1|id)", {}, True),
        ("y ~ t + arm + offset(x) + (1|id)", {}, False),
        ("y ~ t + x + (1|id)", {"weights": "w"}, False),
    ],
)
def test_compare_finds_the_same_nesting(formula, options, nested):
    expected = mr.compare(_fit(False, SMALL), _fit(False, formula, **options))
    assert expected["p_value"].notna().any() == nested
    for lazy in (True, False):
        found = mr.compare(_fit(lazy, SMALL), _fit(True, formula, **options))
        pd.testing.assert_frame_equal(found, expected, atol=1e-5)


def test_compare_tells_other_rows_and_columns():
    small = _fit(True, SMALL)
    wider = mr.fit("y ~ t + z + (1|id)", FRAME.assign(z=FRAME["x"]).repartition(npartitions=2))
    assert mr.compare(small, wider)["df"].iloc[1] == 1
    for other, words in (
        (mr.fit(SMALL, FRAME[FRAME["t"] > 0]), "different rows"),
        (mr.fit(SMALL, FRAME.assign(y=FRAME["y"] + 1)), "different rows or values"),
        (mr.fit("x ~ t + (1|id)", FRAME), r"different responses \(y and x\)"),
    ):
        with pytest.raises(ModelError, match=words):
            mr.compare(small, other)
    with pytest.raises(ModelError, match="bootstrap test between different formulas"):
        mr.compare(small, wider, bootstrap=3)
    assert 0 < mr.compare(small, _fit(True, SMALL, errors="t"), bootstrap=2)["p_value"].iloc[1] <= 1


def test_update_reads_the_frame_again():
    assert_same_fit(_fit(False, "y ~ t + x + (1|id)"), _fit(True, SMALL).update(". ~ . + x"))


@pytest.mark.parametrize("how", ["pickle", "save"])
def test_a_stored_fit_says_that_its_frame_is_gone(how, tmp_path):
    local, spread = both()
    spread.save(tmp_path / "fit.zip")
    stored = pickle.loads(pickle.dumps(spread)) if how == "pickle" else mr.load(tmp_path / "fit.zip")
    assert_same_fit(local, stored)
    assert str(stored.summary()) == str(spread.summary())
    assert_lazy_equal(stored.predict(FRAME), local.fitted())
    assert_same_fit(local, stored.update(data=FRAME))
    for needs_rows in (stored.fitted, stored.residuals, stored.simulate, stored.update):
        with pytest.raises(ModelError, match="saving and pickling do not keep"):
            needs_rows()
    with pytest.raises(ModelError, match="saving and pickling do not keep"):
        mr.compare(stored, _fit(True, SMALL))


def test_the_bootstrap_of_triangles_has_the_spread_of_the_estimates():
    spread = _fit(True, SMALL, weights="w")
    replicates, table = spread.bootstrap(100, seed=1).estimates, spread.tidy("all")
    np.testing.assert_allclose(replicates.std(), table["std_error"], rtol=0.25)
    assert (abs(replicates.mean() - table["estimate"]) < 0.5 * table["std_error"]).all()
