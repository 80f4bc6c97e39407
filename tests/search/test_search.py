"""The search ends at the best maximum, by every method, and says so when it lies on a boundary."""

import warnings

import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from tests.fits import SLEEP, fitted

GIRLS = "distance ~ age + (1|Subject)"
BOYS = "height ~ age + (age|Subject)"


@pytest.mark.parametrize("method", ["ecm", "ecme"])
@pytest.mark.parametrize(
    "options",
    [
        {"reml": True},
        {"correlation": mr.AR()},
        {"errors": "t", "dispersion": "~ Days"},
        {"random": "skew-normal"},
        {"random": "skew-t", "errors": "t", "joint": True},
        {"random": mr.SymmetricMasses(2), "errors": "t", "correlation": mr.AR()},
    ],
    ids=str,
)
def test_em_alone_reaches_the_maximum_and_never_falls(options, method):
    fit = fitted(method=method, starts=None if "Masses" in str(options) else 3, **options)
    assert fit.converged
    assert fit.loglik == pytest.approx(fitted(**options).loglik, abs=5e-3)
    assert (np.diff(fit.history) >= 0).all()
    assert fit.history[-1] == fit.loglik


@pytest.mark.parametrize("step", ["ecm_step", "ecme_step"])
@pytest.mark.parametrize(
    "family",
    ["t/t", "skew-t/t", "joint skew-t", "joint skew-slash", "skew-slash/contaminated", "masses/slash"],
)
def test_plain_em_steps_always_gain(family, step):
    from mixedrobust.search import ecm
    from tests.integrators.problems import STRUCTURES, problem

    _, likelihood, theta = problem(family, **STRUCTURES["AR(3) with dispersion"])
    values = []
    for _ in range(6):
        values.append(likelihood(theta)[0])
        theta = getattr(ecm, step)(likelihood, theta)
    assert (np.diff(values) > 0).all()


def test_girls_reproduce_nguyen_and_mclachlan():
    """Their Table 7, and the variance and its standard error from Section 5.1."""
    fit = fitted(GIRLS, "orthodont_girls", random="symmetric-masses").with_inference("wald")
    assert fit.aic == pytest.approx(143.79, abs=0.005)
    np.testing.assert_allclose(
        fit.random["Subject"].points[:, 0], [-3.534, -0.9782, 0.9782, 3.534], atol=1e-3
    )
    np.testing.assert_allclose(fit.tidy()["std_error"], [0.5961, 0.05301], rtol=2e-3)
    found = fit.derive(lambda p: {"V": p["sd(Intercept|Subject)"] ** 2, "pi": 2 * p["weight[2](Subject)"]})
    np.testing.assert_allclose(
        found[["estimate", "std_error"]], [[4.101, 1.626], [0.7274, 0.1343]], rtol=2e-3
    )
    np.testing.assert_allclose(
        fit.mass_probabilities() @ fit.random["Subject"].points, fit.ranef()["Subject"]
    )


@pytest.mark.parametrize("law, aic", [(mr.SymmetricMasses(8), 780.03), (mr.PointMasses(16), 733.02)], ids=str)
def test_boys_reach_the_best_known_maxima(law, aic):
    assert fitted(BOYS, "oxboys", random=law).aic < aic + 0.01


def test_masses_that_coincide_are_merged_and_not_counted():
    fit = fitted("Yield ~ 1 + (1|Batch)", "dyestuff2", random=mr.PointMasses(3))
    assert (len(fit.random["Batch"].weights), fit.n_params, fit.singular) == (1, 2, True)
    assert any("1 of 3 remain" in note for note in fit.notes)


def test_masses_keep_mean_zero_when_no_fixed_effect_can_absorb_it():
    fit = fitted("Reaction ~ 1 + (Days|Subject)", random=mr.PointMasses(3))
    assert fit.converged
    np.testing.assert_allclose(fit.random["Subject"].mean, 0, atol=1e-9)


@pytest.mark.parametrize(
    "options", [{}, {"random": "skew-t", "errors": "t"}, {"random": "symmetric-masses"}], ids=str
)
def test_zero_variance_is_exact_and_leaves_least_squares(options):
    fit = fitted("Yield ~ 1 + (1|Batch)", "dyestuff2", **options).with_inference("wald")
    y, table = mr.datasets.load("dyestuff2")["Yield"], fit.tidy("all")
    assert fit.singular and fit.converged and "singular" in str(fit.summary())
    assert table.loc["sd(Intercept|Batch)", "estimate"] == 0
    assert np.isnan(table.loc["sd(Intercept|Batch)", "std_error"])
    np.testing.assert_allclose(
        table.loc["Intercept"].iloc[:2], [y.mean(), y.std(ddof=0) / np.sqrt(30)], rtol=1e-4
    )


def test_perfect_correlation_is_exact():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": np.repeat(np.arange(15), 6), "x": np.tile(np.arange(6.0), 15)})
    noise = rng.standard_normal((15, 6))
    noise -= np.polyval(np.polyfit(np.arange(6), noise.T, 1), np.arange(6)[:, None]).T
    data["y"] = rng.standard_normal(15)[data["g"]] * (1 + data["x"]) + noise.ravel()
    table = mr.fit("y ~ x + (x|g)", data).tidy("all")
    assert table.loc["cor(Intercept,x|g)", "estimate"] == 1
    assert table["std_error"].isna().tolist() == [False, False, False, False, True, False]


def test_infinite_df_leaves_the_smaller_models_errors():
    heavy, light = (fitted(errors="t", **law).with_inference("wald") for law in ({"random": "t"}, {}))
    assert heavy.random["Subject"].df == np.inf
    assert any("infinite" in note for note in heavy.notes)
    shared = light.tidy("all").index
    np.testing.assert_allclose(
        heavy.tidy("all").loc[shared, "std_error"], light.tidy("all")["std_error"], rtol=1e-3
    )


def test_infinite_skewness_is_reported():
    fit = fitted(random="skew-normal")
    assert np.isinf(fit.random["Subject"].shape).all() and not fit.singular
    assert any("shape is infinite" in note for note in fit.notes)
    assert np.isfinite(
        fit.tidy("all").drop(index=["shape(Intercept|Subject)", "shape(Days|Subject)"])["std_error"]
    ).all()


@pytest.mark.parametrize(
    ("formula", "data", "best_known"),
    [
        (SLEEP, "sleepstudy", -853.453),
        ("weight ~ sex + Lsize + Treatment + (1|Litter)", "ratpup", -150.679),
        ("score ~ Machine + (1|Worker)", "machines", -137.557),
    ],
)
def test_a_cut_off_law_is_found_beside_a_level_hill(formula, data, best_known):
    """A search with 24 starts finds nothing higher. The hills' tops are 0.06 to 0.21 lower."""
    fit = fitted(formula, data, random="skew-normal", errors="row-t")
    assert fit.loglik == pytest.approx(best_known, abs=2e-3)
    assert all(np.isinf(law.shape).all() for law in fit.random.values())


def test_slash_effects_do_not_overshoot_to_the_normal_limit():
    """Their score vanishes there, so a climb from too wide a start could not come back."""
    formula = "Reaction ~ Days + (1|Subject)"
    assert fitted(formula, random="slash").loglik >= fitted(formula, random=mr.Slash(df=4.5)).loglik


def test_df_at_its_floor_has_no_variance():
    rng = np.random.default_rng(2)
    group = np.repeat(np.arange(60), 4)
    fit = mr.fit(
        "y ~ 1 + (1|g)",
        {"g": group, "y": 3 * rng.standard_cauchy(60)[group] + rng.standard_normal(240)},
        random="t",
    )
    assert (fit.random["g"].df, fit.varcorr()["g"].iloc[0, 0]) == (2, np.inf)
    assert "lower limit" in str(fit.summary())
    assert np.isfinite(fit.tidy("all").loc["scale(Intercept|g)", "std_error"])


@pytest.mark.parametrize("size", [1e3, 1e8])
def test_one_gross_error_does_not_move_a_robust_fit(size):
    data = mr.datasets.load("sleepstudy")
    clean = mr.fit(SLEEP, data[data["Subject"] != 308], errors="t")
    data.loc[3, "Reaction"] *= size
    fit = mr.fit(SLEEP, data, errors="t")
    assert fit.converged
    assert (np.abs(fit.fixef() - clean.fixef()) < 0.3 * clean.tidy()["std_error"]).all()
    np.testing.assert_allclose(fit.tidy()["std_error"], clean.tidy()["std_error"], rtol=0.15)


@pytest.mark.parametrize("options", [{}, {"errors": "t"}], ids=str)
def test_effects_that_dwarf_the_errors(options):
    rng = np.random.default_rng(3)
    group, effects, x = np.repeat(np.arange(30), 5), 1e5 * rng.standard_normal(30), rng.standard_normal(150)
    fit = mr.fit(
        "y ~ x + (1|g)", {"g": group, "x": x, "y": effects[group] + x + rng.standard_normal(150)}, **options
    )
    assert fit.converged
    np.testing.assert_allclose(fit.tidy()["std_error"], [effects.std() / np.sqrt(30), 0.09], rtol=0.2)


def test_running_out_of_iterations_warns_and_says_what_to_try():
    with pytest.warns(mr.ConvergenceWarning, match="max_iter=1"):
        fit = mr.fit(SLEEP, mr.datasets.load("sleepstudy"), errors="t", max_iter=1)
    assert not fit.converged
    assert "did not converge" in str(fit.summary())


def test_long_groups_give_the_same_fit_as_their_triangles(monkeypatch):
    rng = np.random.default_rng(4)
    group = np.repeat(np.arange(12), [3, 9, *[600] * 10])
    data = {"g": group, "x": rng.standard_normal(len(group)), "w": rng.uniform(1, 2, len(group))}
    data |= {
        "s": rng.choice(["a", "b"], len(group)),
        "y": rng.standard_t(5, len(group)) + rng.standard_normal(12)[group],
    }
    options = {"errors": "t", "weights": "w", "dispersion": "~ s"}
    short = mr.fit("y ~ x + (1|g)", data, **options)
    assert len(short._fit.model.problem.sample.y) < 100
    monkeypatch.setattr("mixedrobust.problem.problem._worth_compressing", lambda sample: False)
    pd.testing.assert_frame_equal(
        short.tidy("all"), mr.fit("y ~ x + (1|g)", data, **options).tidy("all"), rtol=1e-3
    )


def test_a_rare_column_that_the_first_share_of_groups_lacks():
    rng = np.random.default_rng(5)
    group = np.repeat(np.arange(6000), 3)
    rare = {f"r{k}": 1.0 * (group == k) for k in range(4)}
    data = {
        "g": group,
        "y": rng.standard_normal(6000)[group] + rng.standard_t(5, len(group)) + 50 * (group < 4),
        **rare,
    }
    for options in ({}, {"errors": "t"}, {"random": mr.SymmetricMasses(1)}):
        fit = mr.fit("y ~ r0 + r1 + r2 + r3 + (1|g)", data, **options)
        assert fit.converged
        np.testing.assert_allclose(fit.fixef().iloc[1:], 50, atol=6)


def test_a_size_whose_likelihood_is_unbounded_is_never_chosen():
    """With t errors, a mass on each of several one-row groups lets sigma shrink to nothing."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(8), [1, 1, 1, 1, 1, 1, 2, 2])
    y = np.r_[[0.0] * 3, [5.0] * 3, rng.standard_normal(4)]
    fit = mr.fit("y ~ 1 + (1|g)", {"g": group, "y": y}, random="masses", errors="t")
    assert fit.converged and fit.sigma > 0.1
    assert any("no maximum" in note for note in fit.notes)
    with pytest.warns(mr.ConvergenceWarning):
        assert not mr.fit(
            "y ~ 1 + (1|g)", {"g": group, "y": y}, random=mr.PointMasses(3), errors="t"
        ).converged


def test_posterior_variances_hold_when_effects_dwarf_the_errors():
    rng = np.random.default_rng(3)
    group = np.repeat(np.arange(40), 4)
    y = 1e6 * rng.gamma(6, size=40)[group] + rng.standard_normal(160)
    fit = mr.fit("y ~ 1 + (1|g)", {"g": group, "y": y}, random="skew-normal")
    np.testing.assert_allclose(np.median(fit.ranef_cov()["g"]), fit.sigma**2 / 4, rtol=1e-4)


def test_several_factors_own_up_to_lost_precision():
    rng = np.random.default_rng(7)
    a, b = np.divmod(np.arange(120), 10)
    y = 1e6 * rng.standard_normal(12)[a] + rng.standard_normal(10)[b] + rng.standard_normal(120)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mr.ConvergenceWarning)
        fit = mr.fit("y ~ 1 + (1|a) + (1|b)", {"a": a, "b": b, "y": y})
    assert any("costs precision" in note for note in fit.notes)


def test_a_wild_group_and_a_wild_row_do_not_hide_the_maximum():
    data = mr.datasets.load("orthodont")
    data.loc[data["Subject"] == data["Subject"].iloc[0], "distance"] += 1000
    data.loc[50, "distance"] -= 1000
    fit = mr.fit(GIRLS, data, errors="t")
    assert fit.loglik > mr.fit(GIRLS, data, errors="t", starts=30).loglik - 1e-4
    assert fit.fixef()["age"] == pytest.approx(0.6, abs=0.1)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_rough_score_does_not_lead_a_climb_downhill(seed):
    """With binary rows and slopes, the root of the rough score lies well below the rough maximum."""
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(1000), 10)
    t = np.tile(np.arange(10) / 4, 1000)
    effects = (rng.standard_normal((1000, 2)) @ [[1.0, 0.1], [0.0, 0.5]])[group]
    y = rng.logistic(size=len(t)) < effects[:, 0] + (0.4 + effects[:, 1]) * t - 0.3
    fit = mr.fit("y ~ t + (t|g)", pd.DataFrame({"y": y, "t": t, "g": group}), family="binomial", max_iter=25)
    assert fit.converged and len(fit.history) < 15
