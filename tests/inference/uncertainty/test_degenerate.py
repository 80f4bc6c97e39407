"""Inference at its limits: very few df, a cluster that stands alone, and a curvature that fails."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixedrobust as mr

RNG, GROUP = np.random.default_rng(0), np.arange(120) // 5
# Site 0 is one group.
SITES = pd.DataFrame({"g": GROUP, "t": np.arange(120) % 5, "site": np.where(GROUP, 1 + GROUP % 2, 0)})
SITES["y"] = SITES["t"] + 2 * RNG.normal(size=24)[GROUP] + RNG.standard_t(4, 120)


def profiles(subjects, visits, seed):
    rng, arm = np.random.default_rng(seed), np.arange(subjects) % 2
    y = rng.normal(size=(subjects, visits)) + rng.normal(size=(subjects, 1)) + np.outer(arm, range(visits))
    subject, visit = np.divmod(np.arange(y.size), visits)
    return y, pd.DataFrame({"id": subject, "arm": arm[subject], "visit": visit, "y": y.ravel()})


@pytest.mark.parametrize("subjects, visits", [(5, 3), (6, 4), (7, 4), (8, 4), (7, 5), (12, 3)])
def test_kenward_roger_is_hotellings_test_at_any_df(subjects, visits):
    y, data = profiles(subjects, visits, 1)
    arms, q, df = [np.diff(y[arm::2]) for arm in (0, 1)], visits - 1, subjects - 2
    gap, pooled = arms[1].mean(0) - arms[0].mean(0), sum((len(a) - 1) * np.cov(a.T) for a in arms) / df
    t_squared = gap @ np.linalg.solve(pooled, gap) / sum(1 / len(a) for a in arms)
    options = {"correlation": mr.Unstructured("visit", group="id"), "inference": "kenward-roger"}
    test = mr.fit("y ~ arm * factor(visit)", data, reml=True, **options).anova().iloc[-1]
    exact = [t_squared * (df - q + 1) / (df * q), df - q + 1]
    np.testing.assert_allclose(test[["statistic", "den_df"]], exact, rtol=5e-3)


@pytest.mark.parametrize("groups", [4, 5, 6, 7])
@pytest.mark.parametrize("dropped, rtol", [(0, 1e-3), (1, 0.05)])
def test_kenward_roger_is_near_the_exact_f_for_group_means(groups, dropped, rtol):
    data = SITES[SITES["g"].between(1, groups)].assign(arm=lambda rows: rows["g"] % 3).iloc[dropped:]
    data = data.assign(y=data["y"] - data["t"] + 5 * np.sin(3 * data["g"]))
    test = mr.fit("y ~ factor(arm) + (1|g)", data, reml=True, inference="kenward-roger").anova().iloc[0]
    means = data.groupby(["arm", "g"])["y"].mean()
    exact = stats.f_oneway(*(means[arm] for arm in range(3))).statistic
    np.testing.assert_allclose(test[["statistic", "den_df"]], [exact, groups - 3], rtol=rtol)


@pytest.mark.parametrize(
    "options",
    [{"inference": "cluster"}, {"inference": "jackknife"}, {"cluster": "g", "errors": "t"}],
    ids=str,
)
def test_what_needs_one_clusters_own_mean_has_no_error(options):
    fit = mr.fit("y ~ 0 + factor(site) + t + (1|g)", SITES, **options)
    with pytest.warns(mr.ConvergenceWarning, match=r"for factor\(site\)\[0\]: one level of g alone"):
        assert fit.tidy()["std_error"].isna().tolist() == [True, False, False, False]
    with pytest.warns(mr.ConvergenceWarning):
        assert "one level of g alone" in " ".join(str(fit.summary()).split())
    pairs = fit.marginal_means("site", pairwise=True)
    assert pairs["p_value"].isna().tolist() == [True, True, False] and "alone" in pairs.attrs["notes"][-1]
    assert (
        fit.anova()["p_value"].isna().tolist() == [True, False] and "alone" in fit.anova().attrs["notes"][-1]
    )
    # However small a part of the contrast it is.
    with pytest.raises(mr.ModelError, match="alone"):
        fit.test("0.001 * factor(site)[0] + t = 1")
    with pytest.warns(mr.ConvergenceWarning, match="alone"):
        assert fit.population_mean({"site": [0, 1], "t": [0, 0]})["std_error"].isna().tolist() == [
            True,
            False,
        ]


def test_one_clusters_own_dispersion_has_no_sandwich_error():
    fit = mr.fit("y ~ t + (1|g)", SITES, dispersion="~ 0 + factor(site)", errors="row-t", cluster="g")
    assert fit.tidy("all")["std_error"].iloc[-3:].isna().tolist() == [True, False, False]


def test_resampled_clusters_say_nothing_of_one_clusters_own_mean():
    fit = mr.fit("y ~ 0 + factor(site) + t + (1|g)", SITES)
    with pytest.warns(mr.ConvergenceWarning, match="alone"):
        errors = fit.bootstrap(10, kind="cases").tidy()["std_error"]
    assert errors.isna().tolist() == [True] + [False] * 5


@pytest.mark.parametrize("options", [{}, {"errors": mr.StudentT(4)}], ids=["CR2", "scores"])
def test_a_sandwich_takes_memory_in_proportion_to_the_data(options):
    """One matrix for each cluster would take 16 times the design."""
    rng, rows, columns = np.random.default_rng(0), 2400, 48
    data = pd.DataFrame({"g": np.arange(rows) // 3, "a": rng.integers(columns, size=rows)})
    data["y"] = rng.normal(size=rows) + rng.normal(size=rows)[data["g"]]
    fit = mr.fit("y ~ factor(a) + (1|g)", data, **options)
    fit.with_inference("wald").tidy()
    tracemalloc.start()
    try:
        test = fit.with_inference("cluster").anova()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert test["p_value"].iloc[0] > 0.01 and peak < 30 * 8 * rows * columns


def test_the_blend_borrows_errors_where_the_curvature_fails():
    """One wild row proves the t law, and yet its own variance cannot be used."""
    data = SITES.assign(t=SITES["t"] - 2, y=SITES["y"] + 100 * (SITES.index == 7))
    fit = mr.fit("y ~ t + (1|g)", data, errors="t")
    plainer, inner = mr.fit("y ~ t + (1|g)", data, reml=True).tidy()["std_error"], fit._fit
    curvature, slope = inner.curvature, np.eye(len(inner.theta))[:, [1]]
    root = curvature.root - slope @ (slope.T @ curvature.root)
    vars(inner)["curvature"] = type(curvature)(root, slope, curvature.beta_cov, None)
    flat = type(fit)(inner)
    assert (flat.tidy()["std_error"] / plainer).between(0.99, 1.5).all()
    with pytest.warns(mr.ConvergenceWarning, match="no standard error for t: the likelihood is flat"):
        assert flat.with_inference("wald").vcov().isna().to_numpy().tolist() == [[False, True], [True, True]]
