"""Meta-analysis. Expected numbers are from metafor 3.8-1, or from integrals taken here."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import mixedrobust as mr

BCG, SCHOOLS = mr.datasets.load("bcg"), mr.datasets.load("konstantopoulos")
POOLED = "yi ~ 1 + (1|trial)"


def meta(formula=POOLED, data=BCG, **options):
    return mr.fit(formula, data, variances="vi", **options)


@pytest.fixture(scope="module")
def pooled():
    return meta(reml=True)


@pytest.fixture(scope="module")
def three_levels():
    return meta("yi ~ 1 + (1|district/school)", SCHOOLS, reml=True)


@pytest.mark.parametrize(
    ("formula", "reml", "estimate", "error", "i2", "q"),
    [
        (POOLED, False, -0.71119914, 0.17189681, 0.91378284, 152.23301),
        (POOLED, True, -0.71453234, 0.17978152, 0.92221385, 152.23301),
        ("yi ~ ablat + (1|trial)", True, 0.25146821, 0.2490954, 0.68391225, 30.73309),
        ("yi ~ 1", False, -0.43028516, 0.040498752, 0.92117347, 152.23301),
        ("yi ~ ablat", True, 0.34356458, 0.081048779, 0.6420796, 30.73309),
    ],
)
def test_two_levels_agree_with_metafor(formula, reml, estimate, error, i2, q):
    fit = meta(formula, reml=reml)
    assert fit.tidy().iloc[0, :2].tolist() == pytest.approx([estimate, error], rel=1e-4)
    assert fit.heterogeneity()[["i2", "q"]].tolist() == pytest.approx([i2, q], rel=1e-4)
    assert (fit.sigma, fit.n_params) == (1, len(fit.tidy("all")))
    assert f"I² = {i2:.1%}" in str(fit.summary())


def test_three_levels_agree_with_metafor(three_levels):
    table = three_levels.tidy("all")
    assert table.iloc[0, :2].tolist() == pytest.approx([0.18471316, 0.084555919], rel=1e-4)
    assert (table["estimate"].iloc[1:] ** 2).tolist() == pytest.approx([0.065061944, 0.032736517], rel=1e-4)
    shares = three_levels.heterogeneity()[["i2(district)", "i2(district:school)", "q"]]
    assert shares.tolist() == pytest.approx([0.63324838, 0.31862476, 578.86402], rel=1e-4)


def test_a_forecast_without_variances_is_of_a_true_effect(pooled, three_levels):
    one = pd.DataFrame(index=[0])
    for fit, limits in ((pooled, [-1.86669, 0.43763]), (three_levels, [-0.45023, 0.81966])):
        assert fit.with_inference("wald").forecast(one).iloc[0, 2:].tolist() == pytest.approx(
            limits, abs=1e-4
        )
    true, seen = (pooled.forecast(new).iloc[0] for new in ({"trial": [99]}, {"trial": [99], "vi": [0.2]}))
    assert seen["std_error"] ** 2 - true["std_error"] ** 2 == pytest.approx(0.2)
    margin = stats.t.ppf(0.975, pooled.tidy()["df"].iloc[0]) * true["std_error"]
    assert true["upper"] - true["mean"] == pytest.approx(margin)


def test_t_effects_reach_the_maximum_of_the_integral():
    data = BCG.assign(yi=BCG["yi"].mask(BCG["trial"] == 5, 4.0))
    y, sd = data["yi"].to_numpy()[:, None], np.sqrt(data["vi"].to_numpy())[:, None]
    errors = np.linspace(-9, 9, 601)

    def loglik(point):
        density = stats.t.pdf(y - sd * errors, 3, point[0], np.exp(point[1])) * stats.norm.pdf(errors)
        return np.log(density.sum(axis=1) * (errors[1] - errors[0])).sum()

    best = optimize.minimize(lambda point: -loglik(point), [0, 0])
    fit = meta(data=data, random=mr.StudentT(df=3))
    assert (fit.loglik, fit.fixef().iloc[0]) == pytest.approx((-best.fun, best.x[0]), abs=1e-4)


def test_t_effects_find_a_maximum_with_a_tight_core():
    rng = np.random.default_rng(3)
    *_, y = (rng.normal(size=13) * np.sqrt(BCG["vi"]) + 0.3 * rng.standard_t(3, 13) for _ in range(4))
    # By direct integration; a climb from the normal fit stays at -7.9523.
    assert meta(data=BCG.assign(yi=y), random="t").loglik == pytest.approx(-7.87632, abs=1e-4)


def test_point_masses_keep_the_variances():
    y, sd = BCG["yi"].to_numpy(), np.sqrt(BCG["vi"].to_numpy())

    def loglik(point):
        terms = stats.norm.logpdf(y, point[:2, None], sd) + special.log_softmax([point[2], 0])[:, None]
        return special.logsumexp(terms, axis=0).sum()

    best = min(optimize.minimize(lambda p: -loglik(p), [low, 0, 0]).fun for low in (-1.5, -1, -0.5))
    fit = meta(random=mr.PointMasses(2))
    assert (fit.loglik, fit.n_params) == pytest.approx((-best, 3), abs=1e-5)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_units_do_not_matter(pooled, unit):
    fit = pooled.update(data=BCG.assign(yi=BCG["yi"] * unit, vi=BCG["vi"] * unit**2))
    np.testing.assert_allclose(fit.confint() / unit, pooled.confint(), rtol=1e-5)


@pytest.mark.parametrize("variances", [BCG["vi"] * 1e-14, BCG["vi"].mask(BCG["trial"] == 3, 1e-12)])
def test_very_precise_studies_hide_no_maximum(variances):
    weights = 1 / (variances.to_numpy() + np.geomspace(0.01, 2, 2000)[:, None])
    means = weights @ BCG["yi"] / weights.sum(axis=1)
    best = stats.norm.logpdf(BCG["yi"], means[:, None], weights**-0.5).sum(axis=1).max()
    fit = meta(data=BCG.assign(vi=variances))
    assert fit.converged
    assert fit.loglik == pytest.approx(best, abs=1e-4)


def test_no_heterogeneity_is_not_taken_for_known():
    fit = meta(data=BCG.assign(vi=BCG["vi"] + 2), reml=True)
    assert fit.singular
    assert (fit.tidy()["df"].iloc[0], fit.heterogeneity()["i2"]) == (12, 0)


@pytest.mark.parametrize("variance", [0.05, 0.3, 0.6])
def test_with_equal_variances_the_sd_has_its_exact_interval(variance):
    squares = 12 * BCG["yi"].var()
    exact = np.sqrt(np.maximum(squares / stats.chi2.ppf([0.975, 0.025], 12) - variance, 0))
    limits = meta(data=BCG.assign(vi=variance), reml=True).confint().iloc[1].to_numpy()
    if squares / 12 > variance:
        assert limits == pytest.approx(exact, abs=0.005)
    else:  # an estimate of zero gets the limit of a sample that only just gives zero
        assert limits == pytest.approx(
            [0, np.sqrt(variance * (12 / stats.chi2.ppf(0.025, 12) - 1))], abs=0.005
        )


def test_notes_are_those_of_a_meta_analysis(pooled):
    assert not pooled.notes
    assert "Residual" not in str(pooled.summary())
    assert "reml=True" in str(meta().summary())
    assert "(1|study)" in meta("yi ~ 1").notes[0]
    assert not any("whole" in note for note in meta(data=BCG.assign(yi=BCG["trial"] % 4)).notes)


def test_simulated_studies_have_their_own_variances(pooled):
    expected = BCG["vi"] + pooled.varcorr()["trial"].iloc[0, 0]
    np.testing.assert_allclose(pooled.simulate(2000, seed=0).var(axis=1), expected, rtol=0.12)


def test_update_select_and_saving_keep_the_variances(pooled, tmp_path):
    pooled.save(tmp_path / "fit")
    back = mr.load(tmp_path / "fit")
    assert str(back.summary()) == str(pooled.summary())
    assert back.update(reml=False).loglik == pytest.approx(-12.665076)
    ranked = mr.select(POOLED, BCG, variances="vi", families=["normal/normal", "t/normal"])
    assert ranked.table["n_params"].tolist() == [2, 3]


def test_known_variances_nest_in_weights_and_not_in_other_variances():
    data = SCHOOLS.assign(w=1 / SCHOOLS["vi"], doubled=2 * SCHOOLS["vi"])
    known = meta("yi ~ 1 + (1|district)", data)
    assert mr.compare(known, known.update(variances=None, weights="w"))["df"].iloc[1] == 1
    assert np.isnan(mr.compare(known, known.update(". ~ . + year", variances="doubled"))["p_value"].iloc[1])


@pytest.mark.parametrize("formula", ["yi ~ ablat", "yi ~ ablat + (1|trial)"])
def test_a_dask_frame_gives_the_same_fit(formula):
    frame = pytest.importorskip("dask.dataframe").from_pandas(BCG, npartitions=2)
    lazy, plain = meta(formula, frame), meta(formula)
    assert lazy.loglik == pytest.approx(plain.loglik)
    np.testing.assert_allclose(lazy.heterogeneity(), plain.heterogeneity(), rtol=1e-4)


@pytest.mark.parametrize(
    "option",
    [
        {"errors": "row-t"},
        {"correlation": mr.Exchangeable()},
        {"weights": "ablat"},
        {"dispersion": "~ alloc"},
        {"family": "gamma"},
    ],
)
def test_other_descriptions_of_the_errors_are_refused(option):
    with pytest.raises(mr.ModelError, match=f"variances cannot be combined with {next(iter(option))}"):
        meta(**option)


@pytest.mark.parametrize("value", [0, -1, np.inf])
def test_an_impossible_variance_is_named(value):
    with pytest.raises(mr.DataError, match=r"vi.* row 2"):
        meta(data=BCG.assign(vi=BCG["vi"].mask(BCG.index == 2, value)))


def test_what_needs_variances_says_so():
    with pytest.raises(mr.DataError, match="variances="):
        mr.fit(POOLED, BCG)
    ordinary = mr.fit("yi ~ 1 + (1|district)", SCHOOLS)
    for ask in (ordinary.heterogeneity, lambda: ordinary.plot("forest")):
        with pytest.raises(mr.ModelError, match="variances="):
            ask()
    with pytest.raises(mr.ModelError, match="common-effect"):
        meta("yi ~ 1", reml=True, inference="kenward-roger")


def test_the_forest_plot_shows_the_tables_numbers(pooled):
    (panel,) = pooled.plot("forest", exponentiate=True).axes
    lines = [label.get_text() for label in panel.child_axes[0].get_yticklabels()]
    mean = pooled.tidy().iloc[0][["estimate", "conf_low", "conf_high"]]
    new = pooled.forecast({"trial": [99]}).iloc[0][["mean", "lower", "upper"]]
    assert (len(lines), lines[0]) == (15, "0.41 (0.13 to 1.26)")
    assert lines[-2:] == ["{:.2f} ({:.2f} to {:.2f})".format(*np.exp(each)) for each in (mean, new)]


def test_with_moderators_each_study_has_its_diamond():
    fit = meta("yi ~ ablat + (1|trial)")
    diamonds = next(c for c in fit.plot("forest").axes[0].collections if "Fitted" in c.get_label())
    centres = [path.vertices[1, 0] for path in diamonds.get_paths()]
    np.testing.assert_allclose(centres, fit.predict(population=True))
