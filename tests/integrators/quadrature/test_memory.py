"""An evaluation frees its arrays at once. In a cycle they would pile up until the collector ran."""

import gc
import weakref

import numpy as np
import pytest

import mixedrobust as mr


@pytest.mark.parametrize("errors", ["row-t", "row-slash", "row-skew-t", "row-exgaussian"])
def test_the_law_of_the_rows_is_in_no_cycle(errors):
    fit = mr.fit("distance ~ age + (1|Subject)", mr.datasets.load("orthodont"), errors=errors)._fit
    gc.disable()
    try:
        law = fit.likelihood.row_law(fit.theta)
        law.given(np.arange(5), np.zeros((5, 3)))
        alive = weakref.ref(law)
        del law
        assert alive() is None
    finally:
        gc.enable()
