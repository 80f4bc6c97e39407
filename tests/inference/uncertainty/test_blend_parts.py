"""Each part of the blend on its own, against arithmetic by hand and the closed forms of balanced designs."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mixedrobust as mr
from mixedrobust.inference.uncertainty.blend import _blended
from mixedrobust.inference.uncertainty.layers import Layer, layer_of, plainer_fits
from mixedrobust.inference.uncertainty.methods import uncertainty_of
from mixedrobust.inference.uncertainty.sensitivity import sensitivity_of

GROUPS, ROWS, SD = 30, 4, "sd(Intercept|g)"
EFFECTS = {
    "normal": lambda rng: 2 * rng.normal(size=GROUPS),
    "skewed": lambda rng: 3 * rng.exponential(size=GROUPS),
    "outlying": lambda rng: np.r_[40, 42, rng.normal(size=GROUPS - 2)],
    "two humps": lambda rng: rng.choice([-1.1, 1.1], GROUPS),
}


@cache
def trial(effects):
    rng, (g, t) = np.random.default_rng(0), np.divmod(np.arange(GROUPS * ROWS), ROWS)
    y = EFFECTS[effects](rng)[g] + rng.standard_t(5, len(g))
    return pd.DataFrame({"y": y, "g": g, "t": t - 1.5, "arm": g % 3})


@cache
def fitted(effects, terms="t + factor(arm)", **options):
    return mr.fit(f"y ~ {terms} + (1|g)", trial(effects), **options)


def layer(variance, beta=0.0, sandwich=None, shifts_mean=False):
    """For one fixed effect."""
    sandwich = None if sandwich is None else np.array([[sandwich]])
    return Layer(
        0.0, np.ones((1, int(shifts_mean))), np.array([beta]), np.array([[variance]]), sandwich, None
    )


@pytest.mark.parametrize(
    "layers, trusts, expected",
    [
        ([layer(1, sandwich=5)], [], 1 + 4 * 300 / 400),
        ([layer(1, sandwich=0.5)], [], 1),
        ([layer(1, beta=2), layer(2)], [0.2], 0.2 * 1 + 0.8 * (2 + 0.75 * 4)),
        ([layer(7, beta=2), layer(2)], [0.0], 7),
        ([layer(1), layer(2), layer(6)], [0.0, 0.5], 4),
        ([layer(1, beta=0.9, shifts_mean=True), layer(2)], [1.0], 1),
        ([layer(1, beta=3, shifts_mean=True), layer(2)], [1.0], 1 + (9 - 1) / (1 + 0.2**2)),
        ([layer(1, beta=30, shifts_mean=True), layer(100)], [1.0], 1 + (900 - 99) / (1 + 10**2)),
    ],
    ids=[
        "a larger sandwich counts as the groups are many",
        "a smaller sandwich does not count",
        "doubt brings in the plainer model and the gap",
        "doubt never narrows",
        "the plainer model is itself a blend",
        "a gap that chance explains is no bias",
        "the rest of it is",
        "unless outliers have ruined the plainer model",
    ],
)
def test_the_blend_of_one_variance(layers, trusts, expected):
    assert _blended(layers, np.array(trusts), 300).item() == pytest.approx(expected)


def bic_gain(richer, plainer):
    return richer.loglik - plainer.loglik - (richer.n_params - plainer.n_params) * np.log(GROUPS) / 2


def log_odds(fit):
    return special.logit(uncertainty_of(fit._fit)._trusts[0])


def test_a_continuous_law_is_trusted_by_its_bic_less_a_margin():
    fit = fitted("skewed", random="skew-normal")
    assert log_odds(fit) == pytest.approx(bic_gain(fit, fitted("skewed")) - 4, abs=1e-3)


@pytest.mark.parametrize("effects, rival", [("two humps", "normal"), ("outlying", mr.SkewT(df=3))])
def test_masses_lose_their_entropy_and_must_beat_a_skew_t(effects, rival):
    fit = fitted(effects, "t", random=mr.PointMasses(2))
    entropy = special.entr(fit._fit.posterior[0].probabilities).sum()
    assert entropy > 1 or rival != "normal"
    expected = bic_gain(fit, fitted(effects, "t", random=rival)) - entropy - 4
    assert log_odds(fit) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    "options, names",
    [
        ({"random": "skew-normal", "errors": "t"}, ["normal/t", "normal/normal"]),
        ({"random": "skew-t", "errors": "t", "joint": True}, ["joint t", "normal/normal"]),
    ],
)
def test_the_effects_shape_goes_before_the_errors_tails(options, names):
    assert [fit.model.family.name for fit in plainer_fits(fitted("skewed", **options)._fit.model)] == names


def test_a_layer_speaks_of_the_mean_and_only_its_own_law_can_bias_that():
    centred, uncentred = (
        fitted("skewed", random=mr.SkewNormal(centered=flag))._fit for flag in (True, False)
    )
    np.testing.assert_allclose(layer_of(uncentred).beta, layer_of(centred).beta, atol=1e-3)
    assert layer_of(centred).means.shape[1] == 1
    assert layer_of(fitted("skewed", errors="t")._fit).means.shape[1] == 0


@pytest.mark.parametrize("reml", [False, True])
def test_one_mean_gets_the_t_test_of_the_groups_means(reml):
    means = trial("normal").groupby("g")["y"].mean()
    row = fitted("normal", "1", reml=reml, inference="blend").tidy().iloc[0]
    np.testing.assert_allclose(row[["std_error", "df"]], [stats.sem(means), GROUPS - 1], rtol=1e-4)


def test_reml_leaves_nothing_to_inflate_where_ml_loses_a_df_for_each_term():
    for reml, expected in [(True, 1), (False, GROUPS / (GROUPS - 3))]:
        inflation = sensitivity_of(fitted("normal", reml=reml)._fit).reml_inflation()
        assert np.linalg.eigvals(inflation).real.max() ** 2 == pytest.approx(expected, rel=1e-4)


def test_a_skew_law_borrows_from_the_normal_model_with_its_variance():
    fit = fitted("skewed", "1", random="skew-normal")
    cov = fit._fit.likelihood.coordinates.beta_cov_to_data(sensitivity_of(fit._fit).cov)
    assert cov.item() == pytest.approx(
        (fit.tidy("all").loc[SD, "estimate"] ** 2 + fit.sigma**2 / ROWS) / GROUPS
    )


def test_the_df_hold_the_tails_at_their_estimate():
    free = fitted("outlying", random="t", errors=mr.StudentT(per="row"), inference="satterthwaite")
    tails = free.tidy("all")["estimate"]
    fixed = free.update(
        random=mr.StudentT(tails["df(g)"]), errors=mr.StudentT(tails["df(errors)"], per="row")
    )
    np.testing.assert_allclose(free.tidy()["df"], fixed.tidy()["df"], rtol=0.01)


def test_the_df_are_the_layers_least_but_no_fewer_than_the_design_leaves():
    fit = fitted("outlying", random=mr.StudentT(3), errors=mr.StudentT(3))
    df, exact = fit.tidy()["df"], fitted("outlying", reml=True).tidy()["df"]
    # Heavy tails cost df both within the groups and between them.
    assert GROUPS - 4 <= df["t"] < 0.7 * exact["t"] and df.iloc[-1] == GROUPS - 4
    assert fit.anova().loc["factor(arm)", "den_df"] == GROUPS - 4
    assert fit.derive(lambda p: {"variance": p["sigma"] ** 2})["df"].item() == GROUPS - 1


def test_the_df_never_exceed_the_normal_models():
    """Two groups have nearly all the rows, and the effects are small, so they carry the mean."""
    rng, g = np.random.default_rng(1), np.r_[np.repeat([0, 1], 200), 2:GROUPS]
    data = pd.DataFrame({"g": g, "y": 0.3 * (g == 0) + rng.normal(size=len(g))})
    assert mr.fit("y ~ 1 + (1|g)", data, errors=mr.StudentT(30, per="row")).tidy()["df"].item() < 5


def test_an_sds_error_allows_for_the_kurtosis():
    """The variance of a mean square is that of the squares over their number."""
    rows = trial("outlying").groupby("g")["y"]
    squares = (rows.mean() - rows.mean().mean()) ** 2 - rows.var() / ROWS
    row = fitted("outlying", "1", inference="blend").tidy("all").loc[SD]
    expected = np.sqrt(squares.var(ddof=0) / (GROUPS - 2)) / (2 * row["estimate"])
    assert row["std_error"] == pytest.approx(expected, rel=1e-3)


def test_an_sds_limits_reach_the_plainer_models_only_in_doubt():
    def limits(effects, **options):
        return fitted(effects, "t", **options).confint().loc[SD].to_numpy()

    doubted = limits("normal", random=mr.PointMasses(2))
    assert doubted[1] == pytest.approx(limits("normal", inference="blend")[1], rel=0.01)
    # Two outlying groups prove the heavy tails, and put the normal model's whole interval far above.
    assert limits("outlying", random=mr.StudentT(3))[1] < limits("outlying")[0] / 2


def test_tails_that_look_light_in_a_small_sample_still_raise_the_upper_limit():
    free, normal = (
        fitted("two humps", random=law, inference="blend").confint().loc[SD] for law in ("t", "normal")
    )
    assert free["conf_low"] == pytest.approx(normal["conf_low"], rel=0.01)
    assert 1.03 < free["conf_high"] / normal["conf_high"] < 1.1
