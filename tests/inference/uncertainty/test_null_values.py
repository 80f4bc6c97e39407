"""What `derive` tests against, in fits, bootstraps and mixtures."""

import numpy as np
import pytest

import mixedrobust as mr
from tests.inference.unbalanced import fit_terms


def slope_and_ratio(p):
    return {"slope": p["x"], "ratio": np.exp(p["x"])}


def test_a_null_moves_the_test_and_nothing_else():
    fit = fit_terms("a * x")
    plain, moved = fit.derive(slope_and_ratio), fit.derive(slope_and_ratio, null={"slope": 0.25})
    assert moved.loc["slope", "p_value"] == pytest.approx(fit.test("x = 0.25").p_value)
    assert list(moved) == list(fit.tidy())
    assert moved.loc["ratio"].equals(plain.loc["ratio"])
    assert moved.drop(columns=["statistic", "p_value"]).equals(plain.drop(columns=["statistic", "p_value"]))


@pytest.mark.parametrize(
    ("null", "note"),
    [
        (0, "against 0. A ratio needs null=1."),
        (1, "against 1."),
        ({"ratio": 1}, "against 0 for slope; and against 1 for ratio."),
    ],
)
def test_the_printed_table_says_what_was_tested(null, note):
    table = fit_terms("a * x").derive(slope_and_ratio, null=null)
    assert str(table).endswith(note)
    assert note in table.round(2)._repr_html_()


def test_bootstraps_and_mixtures_take_a_null():
    mixture = mr.fit_mixture("rt ~ (1|child)", mr.datasets.load("reaction_times"))
    for table in (
        fit_terms("a * x").bootstrap(5).derive(slope_and_ratio, null=1),
        mixture.derive(lambda p: {"ratio": p["mean[2]"] / p["mean[1]"]}, null=1),
    ):
        np.testing.assert_allclose(table["statistic"], (table["estimate"] - 1) / table["std_error"])
        assert str(table).endswith("against 1.")


@pytest.mark.parametrize(
    ("null", "message"),
    [
        ({"ration": 1}, "'ration', which the function"),
        ("1", "finite"),
        ({"ratio": np.nan}, "finite"),
        ([0, 1], "dict"),
    ],
)
def test_an_unsuitable_null_is_refused(null, message):
    with pytest.raises(mr.ModelError, match=message):
        fit_terms("a * x").derive(slope_and_ratio, null=null)
