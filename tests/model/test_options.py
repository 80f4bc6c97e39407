"""What cannot be fitted is refused by name."""

import numpy as np
import pytest

import mixedrobust as mr
from tests.fits import SLEEP

DATA = mr.datasets.load("sleepstudy").assign(half=lambda d: d["Days"] / 2, even=lambda d: 2 * d["Days"])
CROSSED = "Reaction ~ 1 + (1|Subject) + (1|Days)"


@pytest.mark.parametrize(
    "formula, options, named",
    [
        (SLEEP, {"random": "skewt"}, 'Did you mean "skew-t"'),
        (SLEEP, {"errors": "cauchy"}, '"normal", "t"'),
        (SLEEP, {"errors": "skew-t"}, '"row-skew-t"'),
        (SLEEP, {"errors": mr.SkewT()}, 'per="row"'),
        (SLEEP, {"random": mr.SkewT}, "brackets"),
        (SLEEP, {"joint": True}, "joint"),
        (SLEEP, {"joint": "yes"}, "True or False"),
        (SLEEP, {"random": mr.StudentT(3), "errors": mr.StudentT(4), "joint": True}, "one df"),
        (SLEEP, {"errors": "t", "reml": True}, "REML"),
        (SLEEP, {"method": "newton"}, "ecme"),
        (SLEEP, {"starts": 0}, "starts"),
        (SLEEP, {"seed": None}, "seed"),
        (SLEEP, {"tol": -1}, "tol"),
        (SLEEP, {"random": mr.PointMasses(19)}, "18 levels"),
        (SLEEP, {"correlation": "ar1"}, "AR"),
        (SLEEP, {"correlation": mr.Exchangeable()}, "random intercept"),
        (SLEEP, {"correlation": mr.AR(10)}, "more than 10 rows"),
        (SLEEP, {"correlation": mr.AR(1, "half")}, "ContinuousAR"),
        (SLEEP, {"correlation": mr.AR(2, "even")}, "multiple of 2"),
        (SLEEP, {"dispersion": "~ log(Reaction)"}, "dispersion uses the response"),
        (SLEEP, {"weights": "Reaction"}, "weights uses the response"),
        (SLEEP, {"dispersion": "~ 0 + Days"}, "intercept"),
        ("Reaction ~ Days + (Days||Subject)", {"random": "skew-normal"}, r"\|\|"),
        (CROSSED, {"errors": "t"}, "row-wise errors"),
        (CROSSED, {"correlation": mr.AR()}, "none is innermost"),
    ],
)
def test_refusals(formula, options, named):
    with pytest.raises(mr.MixedRobustError, match=named):
        mr.fit(formula, DATA, **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: mr.StudentT(0),
        lambda: mr.StudentT(np.nan),
        lambda: mr.SkewT(1),
        lambda: mr.SkewNormal("no"),
        lambda: mr.PointMasses(2.5),
        lambda: mr.PointMasses([]),
        lambda: mr.SymmetricMasses(2, "dic"),
        lambda: mr.AR(0),
        lambda: mr.AR(1, [1, 2]),
        lambda: mr.Normal().scale,
        lambda: mr.AR().phi,
    ],
)
def test_impossible_laws_and_structures(make):
    with pytest.raises(mr.ModelError):
        make()


def test_pairs_cannot_separate_serial_correlation_from_an_intercept():
    with pytest.raises(mr.ModelError, match="random intercept"):
        mr.fit("Reaction ~ Days + (1|Subject)", DATA[DATA["Days"] < 2], correlation=mr.AR())


def test_more_parameters_than_rows():
    with pytest.raises(mr.ModelError, match="parameters or more for only 6 rows"):
        mr.fit(SLEEP, DATA[(DATA["Days"] < 3) & (DATA["Subject"] < 310)])


def test_even_steps_give_the_positive_root():
    doubled, plain = (mr.fit(SLEEP, DATA, correlation=mr.AR(1, time)) for time in ("even", "Days"))
    assert doubled.correlation.phi[0] == pytest.approx(np.sqrt(plain.correlation.phi[0]), abs=1e-4)


def test_a_row_dropped_for_a_missing_value_leaves_a_gap_in_row_order():
    data = DATA.assign(Reaction=DATA["Reaction"].mask(DATA.index % 7 == 3))
    with pytest.warns(mr.DataWarning):
        by_order, by_time = (mr.fit(SLEEP, data, correlation=mr.AR(2, time)) for time in (None, "Days"))
    assert by_order.loglik == pytest.approx(by_time.loglik)
