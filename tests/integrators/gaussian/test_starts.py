"""Where the search for a normal model's maximum begins."""

import numpy as np

import mixedrobust as mr
from mixedrobust.integrators.gaussian.search import _starts
from mixedrobust.search.estimate import Controls


def test_five_starts_include_all_six_of_the_default_search():
    fit = mr.fit("distance ~ age + (1|Subject)", mr.datasets.load("orthodont"), correlation=mr.ARMA(1, 1))
    default, five = (_starts(fit._fit.likelihood, Controls(starts=count)) for count in (None, 5))
    assert len(default) == 6
    np.testing.assert_array_equal(five, default)
