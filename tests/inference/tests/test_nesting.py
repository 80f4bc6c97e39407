"""Special cases are recognised by the covariances that the models can take."""

import pytest
from scipy import stats

import mixedrobust as mr
from tests.fits import fitted

NESTED, BY_LEVEL, FREE = "(1|Worker/Machine)", "(1|Worker) + (0 + Machine||Worker)", "(0 + Machine|Worker)"


def compared(*random, **options):
    fits = (fitted(f"score ~ Machine + {terms}", "machines", **options) for terms in random)
    return mr.compare(*fits).iloc[1]


@pytest.mark.parametrize(
    "small, large, lrt, df",
    [(NESTED, FREE, 8.85162, 4), (NESTED, BY_LEVEL, 4.49758, 2), (BY_LEVEL, FREE, 4.35404, 2)],
)
def test_equal_variances_or_covariances_are_inside_the_range(small, large, lrt, df):
    """The statistics are lme4's."""
    found = compared(small, large)[["lrt", "df", "p_value"]]
    assert found.tolist() == pytest.approx([lrt, df, stats.chi2.sf(lrt, df)], abs=1e-4)


@pytest.mark.parametrize(
    "small, large, boundary",
    [
        ("(1|Worker:Machine)", "(0 + Machine||Worker)", False),
        ("(1|Worker:Machine)", "(Machine|Worker)", False),
        ("(1|Worker:Machine)", BY_LEVEL, True),
        ("(1|Worker)", FREE, True),
        ("(1|Worker)", NESTED, True),
    ],
)
def test_a_boundary_is_a_variance_that_vanishes(small, large, boundary):
    lrt, df, p_value = compared(small, large)[["lrt", "df", "p_value"]]
    fewer = stats.chi2.sf(lrt, df - 1) if df > 1 else 0
    assert p_value == pytest.approx(
        (stats.chi2.sf(lrt, df) + fewer) / 2 if boundary else stats.chi2.sf(lrt, df)
    )


@pytest.mark.parametrize(
    "small, large, options",
    [
        (NESTED, "(0 + Machine||Worker)", {}),
        ("(1|Worker:Machine)", "(Machine||Worker)", {}),
        ("(1|Worker:Machine)", FREE, {"errors": "t"}),  # the errors' weights belong to other groups
        ("(1|Worker:Machine)", FREE, {"correlation": mr.AR(1)}),
    ],
    ids=str,
)
def test_other_covariances_get_no_test(small, large, options):
    assert compared(small, large, **options)[["lrt", "p_value"]].isna().all()


def test_a_combination_that_needs_a_negative_variance_is_no_special_case():
    data = (
        mr.datasets.load("machines")
        .query("Machine != 'C'")
        .assign(sign=lambda d: (d["Machine"] == "A") - 0.5)
    )
    fits = (mr.fit(f"score ~ sign + {terms}", data) for terms in ("(0 + sign|Worker)", NESTED))
    assert mr.compare(*fits)["lrt"].isna().all()


def test_a_rate_of_decay_is_the_same_model_in_any_unit_of_time():
    data = mr.datasets.load("orthodont").assign(months=lambda d: 12 * d["age"])
    small = mr.fit("distance ~ age + (1|Subject)", data, correlation=mr.ContinuousAR("age"))
    large = mr.fit("distance ~ age + Sex + (1|Subject)", data, correlation=mr.ContinuousAR("months"))
    assert mr.compare(small, large)["df"].iloc[1] == 1
