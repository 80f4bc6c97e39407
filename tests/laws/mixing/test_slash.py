"""The slash laws at the edges of their range."""

import numpy as np
import pytest
from scipy import special

import mixedrobust as mr
from mixedrobust.laws.mixing.slash import Beta
from tests.fits import fitted

GROWTH = "distance ~ age + (1|Subject)", "orthodont"


@pytest.mark.parametrize("df", [0.5, 1, 7.5])
@pytest.mark.parametrize("n", [1.0, 4.0, 60.0])
def test_the_kernel_is_an_incomplete_gamma_function(df, n):
    delta, shape = np.geomspace(0.01, 1e12, 40), df + n / 2
    exact = (
        np.log(df * special.gammainc(shape, delta / 2)) + special.gammaln(shape) - shape * np.log(delta / 2)
    )
    kernel_value = Beta(df).kernel(np.array([n]), skewed=False)(np.zeros(40, int), delta)
    np.testing.assert_allclose(kernel_value.log_density, exact - n / 2 * np.log(2 * np.pi), atol=1e-6)


@pytest.mark.parametrize("df", [1e6, np.inf])
def test_a_huge_df_gives_the_normal_fit(df):
    fit = fitted(*GROWTH, random=mr.Slash(df), errors=mr.Slash(df))
    assert fit.loglik == pytest.approx(fitted(*GROWTH).loglik, abs=1e-5)


def test_effects_need_a_higher_df_than_errors():
    assert fitted(*GROWTH, errors=mr.Slash(0.5)).converged
    for options in ({"random": mr.Slash(0.7)}, {"random": "slash", "errors": mr.Slash(0.7), "joint": True}):
        with pytest.raises(mr.ModelError, match="df must be 1 or more"):
            fitted(*GROWTH, **options)
    with pytest.raises(mr.ModelError, match=r"df must be a number of 0\.5 or more"):
        mr.Slash(0.4)
