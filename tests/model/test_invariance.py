"""A fit does not depend on the order, labels, types, units or origins of its data."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mixedrobust as mr

FORMULA = "distance ~ age + Sex + (age|Subject)"
DATA = mr.datasets.load("orthodont")
OPTIONS = {
    "normal": {"reml": True},
    "structured t": {"errors": "t", "dispersion": "~ age", "correlation": mr.ContinuousAR("age")},
    "skew-normal": {"random": "skew-normal"},
    "masses": {"random": mr.PointMasses(3)},
}
IDS = {
    "text": lambda ids, codes: "é " + ids,
    "huge": lambda ids, codes: codes + 2**60,
    "dates": lambda ids, codes: pd.to_datetime(codes, unit="D"),
    "unused categories": lambda ids, codes: pd.Categorical(codes, range(99, -5, -1)),
}
powers = st.integers(-6, 6).map(lambda power: 10.0**power)
origins = st.floats(-3000, 3000)


@cache
def original(name):
    return mr.fit(FORMULA, DATA, **OPTIONS[name])


@pytest.mark.parametrize("name", OPTIONS)
@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 99), st.sampled_from(list(IDS)), powers, origins, powers, origins, st.booleans())
def test_same_data_in_another_form(name, seed, ids, y_unit, y_origin, x_unit, x_origin, nullable):
    rng = np.random.default_rng(seed)
    relabelled = rng.permutation(27)[pd.factorize(DATA["Subject"])[0]]
    data = DATA.assign(
        distance=(DATA["distance"] + y_origin) * y_unit,
        age=(DATA["age"] + x_origin) * x_unit,
        Subject=IDS[ids](DATA["Subject"], relabelled),
    )
    order = rng.permutation(len(data))
    data = data.iloc[order].set_axis(np.arange(len(data)) % 5)
    fit, before = (
        mr.fit(FORMULA, data.convert_dtypes() if nullable else data, **OPTIONS[name]),
        original(name),
    )

    jacobian = len(data) * np.log(y_unit) + fit.reml * (np.log(x_unit) - 3 * np.log(y_unit))
    assert fit.loglik + jacobian == pytest.approx(before.loglik, abs=1e-4)
    assert fit.singular == before.singular
    assert fit.fitted().index.equals(data.index)
    np.testing.assert_allclose(fit.residuals() / y_unit, before.residuals().iloc[order], atol=2e-3)
    np.testing.assert_allclose(
        fit.tidy()["statistic"].iloc[1:], before.tidy()["statistic"].iloc[1:], rtol=2e-3
    )
