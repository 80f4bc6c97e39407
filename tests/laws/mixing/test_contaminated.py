"""The contaminated laws at the edges of their range."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixedrobust as mr
from tests.fits import fitted

GROWTH = "distance ~ age + (1|Subject)", "orthodont"


@pytest.mark.parametrize("fixed", [{"share": 0}, {"share": 1}, {"precision": 1}], ids=str)
def test_a_constant_w_gives_the_normal_fit_and_says_why(fixed):
    fit = fitted(*GROWTH, errors=mr.Contaminated(**fixed))
    assert fit.converged and fit.loglik == pytest.approx(fitted(*GROWTH).loglik)
    assert f"normal when its {next(iter(fixed))} is fixed" in fit.notes[0]


@pytest.mark.parametrize("random", ["normal", "skew-normal"])
def test_gross_outliers_are_never_explained_by_a_share_of_zero(random):
    data = mr.datasets.load("orthodont")
    data.loc[[7, 50], "distance"] += [1e4, -300]
    fit = mr.fit(GROWTH[0], data, random=random, errors="contaminated")
    assert fit.converged and fit.errors.share == pytest.approx(2 / 27, abs=1e-3)
    assert fit.update(errors=mr.Contaminated(share=0)).loglik == pytest.approx(
        fit.update(errors="normal").loglik
    )


def test_an_absurd_group_is_blamed_on_its_effect_although_the_errors_could_explain_it():
    rng, g = np.random.default_rng(1), np.arange(40).repeat(5)
    data = pd.DataFrame({"g": g, "x": rng.normal(size=200)})
    data["y"] = data["x"] + rng.normal(size=40)[g] + rng.normal(size=200) + 1e4 * (g == 0)
    data.loc[7, "y"] -= 1e6
    fit = mr.fit("y ~ x + (1|g)", data, random="contaminated", errors="t")
    assert fit.ranef()["g"].iloc[0, 0] == pytest.approx(1e4, abs=5)
    assert fit.loglik >= fit.update(random=mr.Contaminated(1 / 40, 1e-8)).loglik - 1e-6


def test_only_a_new_share_of_outliers_loses_its_p_value():
    families = [{}, {"errors": "contaminated"}, {"errors": "contaminated", "random": "t"}]
    table = mr.compare(*(fitted(*GROWTH, **options) for options in families))
    assert np.isnan(table["p_value"].iloc[1])
    assert table["p_value"].iloc[2] == pytest.approx(stats.chi2.sf(table["lrt"].iloc[2], 1) / 2)


def test_a_tight_core_of_a_few_groups_comes_with_a_caution():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(27, 4)) * np.where(np.arange(27) < 3, 0.02, 1)[:, None]
    data = mr.datasets.load("orthodont").assign(distance=(noise + rng.normal(size=(27, 1))).ravel())
    assert "by chance" in mr.fit(GROWTH[0], data, errors="contaminated").notes[0]


def test_a_core_that_shrinks_to_a_point_is_reached_quickly_and_exactly(tmp_path):
    fit = fitted(*GROWTH, random="contaminated")
    assert fit.converged and not fit.singular and len(fit.history) < 60
    assert fit.random["Subject"].precision == 1e-8 and "lower limit" in fit.notes[0]
    fit.save(tmp_path / "fit")
    assert str(mr.load(tmp_path / "fit").summary()) == str(fit.summary())


@pytest.mark.parametrize("law", [mr.Contaminated, mr.SkewContaminated])
def test_the_search_finds_that_core_when_the_precision_is_fixed(law):
    fixed, free = (fitted(*GROWTH, random=law(precision=precision)) for precision in (1e-8, None))
    assert fixed.loglik == pytest.approx(free.loglik, abs=1e-4)


@pytest.mark.parametrize("side", ["random", "errors"])
def test_the_profile_of_a_precision_ends_where_a_fixed_one_loses_enough(side):
    others = {"errors": "slash"} if side == "random" else {}
    fit = fitted(*GROWTH, **others, **{side: "contaminated"})
    (term,) = fit.tidy("all").filter(like="precision", axis=0).index
    high = fit.confint("profile", terms=term, level=0.9)["conf_high"].iloc[0]
    held = fit.update(**{side: mr.Contaminated(precision=high)})
    assert 2 * (fit.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=0.01)


def test_standard_errors_do_not_depend_on_how_tight_the_core_is():
    fits = [fitted(*GROWTH, random=mr.Contaminated(precision=precision)) for precision in (1e-8, 1e-5)]
    tight, loose = (
        fit.tidy("all").loc[["sd(Intercept|Subject)", "share(Subject)"], "std_error"] for fit in fits
    )
    np.testing.assert_allclose(tight, loose, rtol=1e-2)


@pytest.mark.parametrize(
    ("name", "value"),
    [("share", -0.1), ("share", 1.1), ("precision", 0), ("precision", 2), ("share", np.nan), ("share", "a")],
)
@pytest.mark.parametrize("law", [mr.Contaminated, mr.SkewContaminated])
def test_a_parameter_out_of_range_is_named(law, name, value):
    with pytest.raises(mr.ModelError, match=f"^{name} must be"):
        law(**{name: value})
