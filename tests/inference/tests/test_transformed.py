"""Transformed responses: means in the column's units against emmeans, and Jacobians against calculus."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixedrobust as mr
from tests.fits import fitted

R = json.loads(Path(__file__).with_name("transformed_references.json").read_text("utf-8"))["transforms"]
COLUMNS = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
PUPS, TERMS = mr.datasets.load("ratpup"), " ~ Treatment + sex + Lsize + (1|Litter)"
WEIGHT = PUPS["weight"]


def pups(side, reml=False, **options):
    return fitted(side + TERMS, "ratpup", reml=reml, **options)


def means(fit, by="Treatment", **options):
    return fit.marginal_means(by, scale="response", **options)


def notes(table):
    return " ".join(table.attrs["notes"])


@pytest.mark.parametrize("side", R)
def test_means_comparisons_and_slopes_are_those_of_emmeans(side):
    fit, expected = pups(side, reml=True), {name: np.array(table) for name, table in R[side].items()}
    expected["means"][:, 2:4].sort(axis=1)
    np.testing.assert_allclose(means(fit)[COLUMNS], expected["means"], rtol=1e-4, atol=1e-5)
    pairs, slopes = (
        means(fit, pairwise=True, adjust="none"),
        fit.marginal_slopes("Lsize", "Treatment", scale="response"),
    )
    # Once emmeans has left the model's scale, it keeps the df of the means for all that follows.
    shown = 5 if " / " in pairs.index[0] else 2
    np.testing.assert_allclose(pairs[COLUMNS[:shown]], expected["pairs"][:, :shown], rtol=2e-3)
    np.testing.assert_allclose(slopes[COLUMNS[:2]], expected["slopes"][:, :2], rtol=1e-3)


@pytest.mark.parametrize(
    "side", ["log2(weight)", "I(-log(weight/1000))", "scale(log(weight))", "log(weight, 3)"]
)
def test_every_log_gives_the_same_ratios(side):
    ratios, expected = (means(pups(each), versus="Control") for each in (side, "log(weight)"))
    assert ratios.index.tolist() == ["High / Control", "Low / Control"]
    np.testing.assert_allclose(ratios[COLUMNS], expected[COLUMNS], rtol=1e-3)
    assert "geometric means, not arithmetic" in notes(ratios)
    expected = means(pups("log(weight)"), versus="Control", adjust="none")
    np.testing.assert_allclose(pups(side).tidy(exponentiate=True)[COLUMNS][1:3], expected[COLUMNS], rtol=1e-3)


def test_a_logit_gives_odds_ratios():
    fit = pups("log(weight / (10 - weight))")
    odds = (shares := means(fit)["estimate"]) / (10 - shares)
    assert means(fit, versus="Control").loc["Low / Control", "estimate"] == pytest.approx(
        odds["Low"] / odds["Control"]
    )


@pytest.mark.parametrize("side", ["scale(weight)", "I((3 - weight)/1e9)"])
def test_other_units_change_nothing(side):
    plain, other = pups("weight"), pups(side)
    for options in ({}, {"pairwise": True, "adjust": "holm"}):
        table = other.marginal_means("Treatment", scale="population", **options)
        expected = plain.marginal_means("Treatment", **options)
        np.testing.assert_allclose(table[[*COLUMNS[:4], "df"]], expected[[*COLUMNS[:4], "df"]], rtol=2e-3)
        assert "arithmetic" not in notes(table)
    assert mr.compare(plain, other)["delta_aic"].max() < 1e-3


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_size_of_the_response_does_not_matter(unit):
    fit, usual = mr.fit("I(1/weight)" + TERMS, PUPS.assign(weight=WEIGHT * unit)), pups("I(1/weight)")
    for table in (means, lambda each: each.marginal_slopes("Lsize", scale="response")):
        np.testing.assert_allclose(table(fit)[COLUMNS[:4]] / unit, table(usual)[COLUMNS[:4]], rtol=1e-4)


@pytest.mark.parametrize(
    "side, sizes, limit, end",
    [
        ("I((weight^2 - 1)/2)", [34, 200], "conf_low", 0),
        ("sqrt(weight)", [100, 200], "conf_low", 0),
        ("I(1/weight)", [-30, -200], "conf_high", np.inf),
    ],
)
def test_limits_and_means_beyond_the_range(side, sizes, limit, end):
    fit, at = pups(side), {"Lsize": sizes}
    table = means(fit, "Lsize", at=at)
    assert table[limit].iloc[0] == end and table.iloc[1].isna().all()
    assert "Some limits lie outside" in notes(table) and "need a mean outside the range" in notes(table)
    pair = means(fit, "Lsize", at=at, pairwise=True)
    assert pair["estimate"].isna().all() and "need a mean outside the range" in notes(pair)


@pytest.mark.parametrize(
    "side, cause",
    [
        ("abs(weight - 6)", "not monotone on the data: it turns near weight = 6"),
        ("I(1/(weight - 6.005))", "not monotone"),
        ("pmin(weight, 7)", "flat near weight = 7"),
        ("round(weight, 1)", "flat"),
        ("I(weight + (weight > 6))", "jumps at weight = 6"),
        ("I(weight/Lsize)", r"several columns \(weight, Lsize\)"),
        ("I(weight.rank())", "depends on the other rows"),
    ],
)
def test_what_is_no_monotone_transform_is_refused_by_its_cause(side, cause):
    with pytest.raises(mr.ModelError, match=cause):
        means(pups(side))
    with pytest.raises(mr.ModelError, match=cause):
        mr.compare(pups("weight"), pups(side))


def test_what_a_transform_cannot_give_is_refused():
    with pytest.raises(mr.ModelError, match=r'"population" cannot undo log\(weight\)'):
        pups("log(weight)").marginal_means("sex", scale="population")
    for side in ("sqrt(weight)", "log(weight + 1)"):
        with pytest.raises(mr.ModelError, match="is neither"):
            pups(side).tidy(exponentiate=True)


def test_the_callers_own_function_and_a_saved_fit(tmp_path):
    def power(y):
        return stats.boxcox(y, 0.5)  # which raises an error below zero

    own, expected = mr.fit("power(weight)" + TERMS, PUPS), means(pups("sqrt(weight)"))
    np.testing.assert_allclose(means(own)[COLUMNS[:4]], expected[COLUMNS[:4]], rtol=1e-5)
    for fit, name in ((own, "own"), (pups("scale(sqrt(weight))"), "listed")):
        fit.save(tmp_path / name)
    loaded = mr.load(tmp_path / "listed")
    np.testing.assert_allclose(means(loaded)[COLUMNS[:4]], expected[COLUMNS[:4]], rtol=1e-5)
    assert mr.compare(own, loaded)["delta_aic"].max() < 1e-4
    with pytest.raises(mr.FormulaError, match="not kept in a saved fit"):
        means(mr.load(tmp_path / "own"))


def test_censoring_inside_or_outside_the_transform():
    low, high = WEIGHT.where(WEIGHT > 5.5), WEIGHT.clip(lower=5.5)
    data = PUPS.assign(low=low, high=high, text=WEIGHT.astype(str).where(WEIGHT > 5.5, "<5.5"))
    sides = [
        "censored(weight, left=5.5)",
        "log(censored(weight, left=5.5))",
        "censored(log(weight), left=log(5.5))",
        "censored(-log(weight), right=-log(5.5))",
        "log(censored(text))",
        "log(interval(low, high))",
    ]
    plain, *logs = (mr.fit(f"{side} ~ sex", data, inference="wald") for side in sides)
    table = mr.compare(plain, *logs)
    expected = logs[0].loglik - np.log(low).sum()
    np.testing.assert_allclose(table["loglik"], [plain.loglik] + [expected] * len(logs), atol=1e-5)
    for fit in logs:
        np.testing.assert_allclose(
            means(fit, "sex")["estimate"], np.exp(logs[0].marginal_means("sex")["estimate"]), rtol=1e-5
        )
    with pytest.raises(mr.ModelError, match="censor them differently"):
        mr.compare(plain, mr.fit("log(censored(weight, left=5.6)) ~ sex", data))


def test_transforms_and_laws_rank_in_one_table():
    fits = [
        pups("weight"),
        pups("weight", family="gamma"),
        pups("log(weight)", reml=True),
        pups("log(weight)", errors="t"),
    ]
    table, gain = mr.compare(*fits), -np.log(WEIGHT).sum()
    assert table.index.tolist() == [
        "weight, normal/normal",
        "weight, normal/gamma",
        "log(weight), normal/normal",
        "log(weight), normal/t",
    ]
    fits[2] = pups("log(weight)")
    for name, weight in (("loglik", 1), ("aic", -2), ("bic", -2)):
        expected = [getattr(fit, name) + weight * gain * (row > 1) for row, fit in enumerate(fits)]
        np.testing.assert_allclose(table[name], expected, atol=1e-4)
    np.testing.assert_allclose(table["delta_bic"], table["bic"] - table["bic"].min())
    assert table["p_value"].notna().tolist() == [False, False, False, True]
    assert "log Jacobian" in notes(table)


@pytest.mark.parametrize(
    "side, slope",
    [
        ("log(y)", lambda y: 1 / y),
        ("log(y + 1)", lambda y: 1 / (y + 1)),
        ("I(y^-0.2)", lambda y: 0.2 * y**-1.2),
        ("log(y / (1 - y))", lambda y: 1 / y / (1 - y)),
    ],
)
def test_the_jacobian_holds_near_the_ends_of_a_range(side, slope):
    data = pd.DataFrame({"y": 1 / (1 + np.exp(np.linspace(-22, 40, 300))), "g": np.arange(300) % 9})
    plain, other = mr.fit("y ~ (1|g)", data), mr.fit(f"{side} ~ (1|g)", data.sample(frac=1, random_state=0))
    expected = other.loglik + np.log(slope(data["y"])).sum()
    assert mr.compare(plain, other)["loglik"].iloc[1] == pytest.approx(expected, abs=1e-4)


def test_other_differences_between_responses_stay_refused():
    with pytest.raises(mr.ModelError, match="different responses"):
        mr.compare(pups("weight"), mr.fit("log(weight)" + TERMS, PUPS.assign(weight=WEIGHT + 1)))
    counts = pd.DataFrame({"y": np.arange(40) % 7, "g": np.arange(40) // 4})
    with pytest.raises(mr.ModelError, match="zero or infinite at y = 0"):
        mr.compare(mr.fit("y ~ (1|g)", counts), mr.fit("sqrt(y) ~ (1|g)", counts))
    with pytest.raises(mr.ModelError, match="different responses"):
        mr.compare(*(mr.fit(f"{side} ~ 1", counts, family="poisson") for side in ("y", "I(2*y)")))


def test_a_dask_fit_gives_the_same():
    dd = pytest.importorskip("dask.dataframe")
    frame = dd.from_pandas(PUPS, npartitions=3)
    plain, logs = (mr.fit(side + TERMS, frame) for side in ("weight", "log(weight)"))
    options = {"versus": "Female", "weights": "proportional"}
    expected = means(pups("log(weight)"), "sex", **options)
    np.testing.assert_allclose(means(logs, "sex", **options), expected, rtol=1e-3)
    expected = mr.compare(pups("weight"), pups("log(weight)"))
    for first in (plain, pups("weight")):
        np.testing.assert_allclose(mr.compare(first, logs), expected, atol=1e-4)
