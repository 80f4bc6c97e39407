"""The contaminated laws at the edges of their range."""

import numpy as np
import pytest

import mixedrobust as mr
from tests.fits import fitted

GROWTH = "distance ~ age + (1|Subject)", "orthodont"


@pytest.mark.parametrize("fixed", [{"share": 0}, {"share": 1}, {"precision": 1}], ids=str)
def test_a_constant_w_gives_the_normal_fit_and_says_why(fixed):
    fit = fitted(*GROWTH, errors=mr.Contaminated(**fixed))
    assert fit.converged and fit.loglik == pytest.approx(fitted(*GROWTH).loglik)
    assert f"normal when its {next(iter(fixed))} is fixed" in fit.notes[0]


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
