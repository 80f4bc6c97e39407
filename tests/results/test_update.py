import pickle

import numpy as np
import pytest

import mixedrobust as mr
from tests.fits import fitted

DATA = mr.datasets.load("sleepstudy")
INTERCEPT = "Reaction ~ Days + (1|Subject)"
JOINT = {"random": mr.StudentT(4), "errors": "t", "joint": True}


def test_update_keeps_what_is_not_changed():
    def square(x):
        return x * x

    fit = mr.fit(INTERCEPT, DATA.assign(odd=DATA["Days"] % 2), errors=mr.StudentT(5))
    bigger = fit.update(". ~ . + odd + square(Days)", random="t")
    assert (bigger.family, bigger.errors.df, len(bigger.fixef())) == ("t/t", 5, 4)
    assert fit.update(data=DATA.iloc[:90]).nobs == 90
    with pytest.raises(mr.ModelError, match="no option famly"):
        fit.update(famly="t")


@pytest.mark.parametrize(
    "old, changes, new",
    [
        ({"reml": True}, {"errors": "t"}, {"errors": "t"}),
        ({"reml": True}, {"random": "normal"}, {"reml": True}),
        (JOINT, {}, JOINT),
        (JOINT, {"random": "normal"}, {"errors": mr.StudentT(4)}),
        (JOINT, {"random": "t"}, JOINT | {"random": "t"}),
        (JOINT, {"errors": mr.StudentT(6)}, JOINT | {"random": mr.StudentT(6)}),
        (JOINT, {"random": "t", "joint": False}, {"random": "t", "errors": mr.StudentT(4)}),
    ],
    ids=str,
)
def test_joint_and_reml_last_while_the_laws_allow_them(old, changes, new):
    found, expected = fitted(INTERCEPT, **old).update(**changes), fitted(INTERCEPT, **new)
    assert (found.family, found.reml, found.n_params) == (expected.family, expected.reml, expected.n_params)
    assert found.loglik == pytest.approx(expected.loglik)


def test_what_is_asked_for_is_never_dropped():
    with pytest.raises(mr.ModelError, match="REML"):
        fitted(INTERCEPT, reml=True).update(errors="t", reml=True)


def with_gaps(**options):
    data = DATA.assign(Reaction=DATA["Reaction"].mask(np.arange(180) % 7 == 3))
    with pytest.warns(mr.DataWarning):
        return mr.fit(INTERCEPT, data, **options)


def test_a_stored_fit_keeps_its_gaps_in_row_order(tmp_path):
    fit, expected = with_gaps(correlation=mr.AR()), with_gaps(correlation=mr.AR(2, "Days"))
    fit.save(tmp_path / "fit")
    for stored in (mr.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert stored.update().update(correlation=mr.AR(2)).loglik == pytest.approx(expected.loglik)


def test_a_stored_fit_that_never_knew_its_gaps_needs_the_data():
    stored = pickle.loads(pickle.dumps(with_gaps())).update()
    with pytest.raises(mr.DataError, match="Pass data"):
        stored.update(correlation=mr.AR())
