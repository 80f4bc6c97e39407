"""The default for non-normal laws. Its coverage is measured in benchmarks/studies/intervals.py."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixedrobust as mr

FORMULA = "y ~ t + arm + (1|group)"


def trial(groups, effects, seed):
    """No effect of arm, and an intercept of zero."""
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(groups), 5)
    data = pd.DataFrame({"group": group, "t": np.tile(np.arange(5), groups), "arm": group % 2})
    return data.assign(y=data["t"] + effects(rng, groups)[group] + rng.normal(size=len(group)))


def normal(rng, n):
    return 2 * rng.normal(size=n)


def error_over_remls(fit, data):
    return (
        fit.tidy().loc["arm", "std_error"] / mr.fit(FORMULA, data, reml=True).tidy().loc["arm", "std_error"]
    )


@pytest.mark.parametrize("reml", [False, True])
def test_a_balanced_normal_model_gets_remls_df_and_no_less_than_its_errors(reml):
    data = trial(16, normal, 0)
    found, expected = (
        mr.fit(FORMULA, data, reml=reml, inference="blend").tidy(),
        mr.fit(FORMULA, data, reml=True).tidy(),
    )
    np.testing.assert_allclose(found["df"].iloc[1:], [63, 14], rtol=1e-3)
    assert (found["std_error"] / expected["std_error"]).between(0.999, 1.05).all()


def test_masses_that_win_by_chance_find_no_effect():
    data = trial(16, normal, 25)
    fit = mr.fit(FORMULA, data, random="masses")
    assert (
        fit.with_inference("wald").tidy().loc["arm", "p_value"] < 1e-10
        and fit.tidy().loc["arm", "p_value"] > 0.05
    )
    text = " ".join(str(fit.summary()).split())
    assert "16 groups, too few" in text and "mostly those of normal/normal" in text


def test_masses_that_tile_a_skewed_law_are_not_trusted():
    data = trial(200, lambda rng, n: 2 * rng.exponential(size=n), 1)
    fit = mr.fit(FORMULA, data, random=mr.PointMasses(6), starts=2)
    assert fit.bic < fit.update(random="normal").bic - 20
    assert error_over_remls(fit, data) > 1 and "too few" not in str(fit.summary())


def test_real_masses_keep_their_precision():
    data = trial(20, lambda rng, n: rng.choice([-2, 2], n), 0)
    assert error_over_remls(mr.fit(FORMULA, data, random=mr.PointMasses(2)), data) < 0.35


def test_the_intercept_covers_the_mean_that_a_symmetric_law_misses():
    data = trial(1000, lambda rng, n: 2 * rng.exponential(size=n) - 2, 0)
    fit = mr.fit("y ~ t + (1|group)", data, random=mr.StudentT(4))
    assert (
        fit.with_inference("wald").tidy().loc["Intercept", "conf_high"]
        < 0
        < fit.tidy().loc["Intercept", "conf_high"]
    )


@pytest.mark.parametrize(
    "options", [{"random": "t", "errors": "t", "joint": True}, {"random": "t", "errors": "row-t"}], ids=str
)
def test_gross_errors_on_one_side_do_not_widen_a_robust_fit(options):
    data = trial(30, normal, 2)
    wild = mr.fit(FORMULA, data.assign(y=data["y"] + 500 * (data.index % 50 == 3)), **options)
    assert (wild.tidy()["std_error"] < 1.6 * mr.fit(FORMULA, data).tidy()["std_error"]).all()


def test_nothing_depends_on_the_coding_or_the_units():
    data = trial(18, normal, 3).assign(arm=lambda d: (d["group"] % 3).astype(str))
    first = mr.fit(FORMULA, data, random="skew-normal")
    second = first.update("I(100 * y) ~ I(t + 1000) + C(arm, contr.sum) + (1|group)")
    np.testing.assert_allclose(second.anova(), first.anova(), rtol=2e-3, atol=1e-9)
    joint = [first.test(text) for text in ("t = 1, arm[T.1] = 0", "t + arm[T.1] = 1, t - 9 * arm[T.1] = 1")]
    assert joint[0].p_value == pytest.approx(joint[1].p_value)


def test_sigmas_interval_is_close_to_the_exact_one():
    data = trial(6, normal, 4)
    squares = ((data["y"] - np.polyval(np.polyfit(data["t"], data["y"], 1), data["t"])) ** 2).sum()
    fit = mr.fit("y ~ t", data, errors=mr.StudentT(1e6, per="row"), inference="satterthwaite")
    exact = np.sqrt(squares / stats.chi2.ppf([0.975, 0.025], 28))
    np.testing.assert_allclose(fit.confint().loc["sigma"], exact, rtol=1e-3)


def test_select_says_whether_near_ties_agree():
    def verdict(data, *families):
        return " ".join(str(mr.select(FORMULA, data, criterion="aic", families=families).summary()).split())

    assert " agree on every fixed effect" in verdict(trial(16, normal, 0), "t/normal", "joint t")
    assert "disagree on arm" in verdict(trial(16, normal, 16), "normal/normal", "skew-normal/normal")
    assert "no group effect" in verdict(trial(16, lambda rng, n: np.zeros(n), 0), "masses/normal", "t/normal")
