"""A fit to a Dask frame is the fit to the same rows in memory, or is refused by name."""

import subprocess
import sys
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from mixedrobust.errors import DataError, DataWarning, FormulaError, ModelError
from mixedrobust.model.partitioned import triangles
from mixedrobust.problem.compression import compress
from tests.model.partitioned.cases import DATA, FORMULA, assert_same_fit, both, split


@pytest.mark.parametrize(
    ("formula", "by", "options"),
    [
        (FORMULA, "arm", {"reml": True}),
        (FORMULA, "t", {"errors": "t"}),
        (FORMULA, "id", {"random": "skew-normal"}),
        (FORMULA, "t", {"random": mr.SymmetricMasses(pairs=1)}),
        ("y ~ t + offset(x) + (t||id)", "x", {"weights": "w", "dispersion": "~ late + arm"}),
        ("y ~ factor(site) + cut(t, c(-1, 4, 9, 20)) + (1|site:unit)", "site", {"weights": "w"}),
        (FORMULA, "t", {"dispersion": "~ x"}),
        ("y ~ 0 + (1|id)", "t", {"dispersion": "~ scale(unit)"}),
    ],
)
def test_the_fit_is_that_in_memory(formula, by, options):
    assert_same_fit(*both(formula, by, **options))


@pytest.mark.parametrize(
    "terms",
    [
        "scale(x) + center(t) + poly(w, 5)",
        "poly(t + 1e6, 3) + poly(x, 2, raw=TRUE) + scale(w, center=1, ddof=0)",
        "scale(abs(x - mean(x)) / sd(w)) + I((t - min(t)) / max(t)) + I(w / max(c(1, 2)))",
        "bs(x, knots=c(-0.5, 0.5)) + ns(t, knots=7) + factor(w > mean(w))",
    ],
)
def test_transforms_learn_from_all_partitions(terms):
    local, spread = both(f"y ~ {terms} + (1|id)")
    assert_same_fit(local, spread)
    np.testing.assert_allclose(spread.predict(DATA[:5]), local.predict(DATA[:5]), rtol=1e-6)


def _demeaned(column):
    return column - column.mean()


@pytest.mark.parametrize(
    "term", ["bs(x, df=5)", "I(x - median(x))", "I(x - x.mean())", "x.cumsum()", "_demeaned(site)"]
)
def test_other_transforms_are_refused_by_name(term):
    one_site_each = split(by="site", npartitions=4)
    with pytest.raises(FormulaError, match="depends on all rows") as caught:
        mr.fit(f"y ~ {term} + (1|id)", one_site_each)
    assert term in str(caught.value)


def test_missing_values_empty_partitions_and_aliased_columns():
    data = DATA.assign(
        y=DATA["y"].where(DATA["t"] > 2), x=DATA["x"].where(DATA.index % 7 > 0), u=2 * DATA["t"]
    )
    frame, formula = split(data), "y ~ t + u + x + (1|id)"
    fits, messages = [], []
    for table in (data[data["t"] < 12], frame[frame["t"] < 12]):
        with pytest.warns(DataWarning) as caught:
            fits.append(mr.fit(formula, table))
        messages.append([str(warning.message) for warning in caught])
    assert messages[0] == messages[1] and len(messages[0]) == 2
    assert_same_fit(*fits)
    pd.testing.assert_series_equal(fits[1].residuals().compute().sort_index(), fits[0].residuals(), atol=1e-4)
    assert fits[1].simulate().compute().shape == (fits[0].nobs, 1)


def test_categories_keep_their_order_or_are_sorted_if_unknown():
    data = DATA.assign(arm=pd.Categorical(DATA["arm"], ["b", "unused", "c", "a"]))
    assert_same_fit(mr.fit(FORMULA, data), mr.fit(FORMULA, split(data, "arm")))
    unknown = split(by="id").astype({"id": "category"})
    unknown = unknown.sort_values("arm", ascending=False).astype({"arm": "category"})
    assert not unknown["arm"].cat.known
    assert_same_fit(both()[0], mr.fit(FORMULA, unknown))


def test_ranges_of_groups_leave_one_triangle_for_each(monkeypatch):
    monkeypatch.setattr(triangles, "_RANGE_NUMBERS", 300)
    spread = mr.fit(FORMULA, split(npartitions=15))
    assert_same_fit(both()[0], spread)
    assert len(spread._fit.model.sample.y) == 24 * 7 and len(spread._fit.model.design.frame) == 1


@pytest.mark.parametrize("seed", range(3))
def test_compressing_compressed_pieces_keeps_each_likelihood(seed):
    fit = mr.fit("y ~ x + (1|id)", DATA, weights="w", dispersion="~ late", errors="t")._fit
    spec, rng = fit.model.spec, np.random.default_rng(seed)
    packing, piece = triangles._Packing.of(spec), rng.choice(3, len(DATA), p=[0.7, 0.2, 0.1])
    samples = [compress(triangles.sample_of(spec.own_rows(DATA[piece == k]))) for k in rng.permutation(3)]
    merged = packing.unpack(packing.merge([packing.pack(sample) for sample in samples]))
    assert merged.nobs == len(DATA) and len(merged.y) == 24 * 2 * 4
    estimate = replace(fit.model, data=merged).estimate(fit.parameters)
    assert estimate.loglik == pytest.approx(fit.estimate.loglik, abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "changes", "options"),
    [
        (FORMULA, {"y": 3.0}, {}),
        (FORMULA, {"y": np.nan}, {}),
        (FORMULA, {"id": "one"}, {}),
        (FORMULA, {"arm": "one"}, {}),
        (FORMULA, {"y": 2.0 * DATA["t"]}, {}),
        (FORMULA, {"y": DATA["unit"] * 1.5}, {}),
        (FORMULA, {"id": DATA.index}, {}),
        (FORMULA, {"id": DATA.index // 2}, {}),
        (FORMULA, {"t": DATA["t"].astype(str).mask(DATA.index == 200, "oops")}, {}),
        (FORMULA, {}, {"weights": "absent"}),
        ("y ~ (t|id) + (x|id)", {}, {}),
        ("y ~ poly(site, 4) + (1|id)", {}, {}),
        ("y ~ scale(x) + (1|id)", {"x": 0.1}, {}),
    ],
)
def test_bad_data_get_the_error_that_they_get_in_memory(formula, changes, options):
    data = DATA.assign(**changes)
    with pytest.raises(mr.MixedRobustError) as expected:
        mr.fit(formula, data, **options)
    with pytest.raises(expected.type) as caught:
        mr.fit(formula, split(data, "x"), **options)
    assert str(caught.value) == str(expected.value)


def test_a_bad_row_is_named():
    with pytest.raises(DataError, match=r"one partition.*row 77"):
        mr.fit(FORMULA, split(DATA.assign(y=DATA["y"].mask(DATA.index == 77, np.inf))))


def test_several_factors_are_refused():
    with pytest.raises(ModelError, match=r"several \(id, site\)"):
        mr.fit("y ~ t + (1|id) + (1|site)", split())


def test_a_frame_that_changes_between_readings_is_refused():
    lengths = iter(range(len(DATA), 0, -1))
    frame = dd.from_map(lambda _: DATA[: next(lengths)], [0], meta=DATA[:0])
    with pytest.raises(DataError, match="different rows each time"):
        mr.fit(FORMULA, frame)


def test_dask_is_not_imported_for_other_tables():
    script = (
        "import sys, mixedrobust as mr\n"
        "mr.fit('Reaction ~ Days + (1|Subject)', mr.datasets.load('sleepstudy')).fitted()\n"
        "sys.exit('dask' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
