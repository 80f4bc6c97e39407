"""Variance shares and a group's moments, against simulation and the numbers of variance_references.R."""

import numpy as np
import pytest

import mixedrobust as mr
from tests.fits import SLEEP, fitted

PLATES = "diameter ~ 1 + (1|plate) + (1|sample)"


@pytest.mark.parametrize(
    ("formula", "data", "expected"),
    [
        (SLEEP, "sleepstudy", [0.2876159, 0.7927586, 0.7090875]),
        (PLATES, "penicillin", [0, 0.9271722, 0.9271722]),
    ],
)
def test_shares_agree_with_r(formula, data, expected):
    fit = fitted(formula, data)
    np.testing.assert_allclose([*fit.r2(), fit.icc()], expected, atol=1e-4)


def test_a_groups_covariance_agrees_with_nlme():
    _, cov = fitted("Reaction ~ Days + (1|Subject)", correlation=mr.AR(1, "Days")).group_moments(308)
    np.testing.assert_allclose(cov.iloc[0, :4], [2317.517, 1827.124, 1512.574, 1310.814], rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"random": mr.SkewT(9, centered=False), "errors": mr.StudentT(9), "joint": True},
        {"random": mr.PointMasses(3), "errors": mr.StudentT(7), "dispersion": "~ Days", "weights": "w"},
    ],
)
def test_moments_and_shares_agree_with_simulation(options):
    fit = mr.fit(SLEEP, mr.datasets.load("sleepstudy").assign(w=lambda d: 1 + d["Days"] % 3), **options)
    draws = fit.simulate(1500, seed=0).to_numpy()
    # The design is balanced, so every subject is a draw of the same vector.
    vectors = draws.reshape(18, 10, -1).transpose(1, 0, 2).reshape(10, -1)
    mean, cov = fit.group_moments(309)
    assert list(mean.index) == list(range(10, 20))
    np.testing.assert_allclose(mean, vectors.mean(1), atol=1.5)
    spread = np.sqrt(np.diag(cov))
    np.testing.assert_allclose((np.cov(vectors) - cov) / np.outer(spread, spread), 0, atol=0.05)
    assert fit.r2()["marginal"] == pytest.approx(vectors.mean(1).var() / vectors.var(), abs=0.01)


def test_rows_of_a_nested_level_share_both_effects():
    fit = fitted("strength ~ 1 + (1|batch/cask)", "pastes")
    batch, cask = (fit.varcorr()[name].iloc[0, 0] for name in ("batch", "batch:cask"))
    expected = [batch + cask + fit.sigma**2, batch + cask, batch]
    np.testing.assert_allclose(fit.group_moments("A")[1].iloc[0, :3], expected)
    np.testing.assert_allclose(fit.group_moments(("A", "b"), "batch:cask")[1].iloc[0], expected[:2])
    for level in ("A", ("A", "z"), ["A", "b"], None):
        with pytest.raises(mr.DataError, match="has no level"):
            fit.group_moments(level, "batch:cask")


@pytest.mark.parametrize(("argument", "owner"), [("random", "random effects"), ("errors", "errors")])
def test_an_infinite_variance_gives_no_number(argument, owner):
    fit = fitted(**{argument: mr.StudentT(2)})
    for ask in (fit.r2, fit.icc, lambda: fit.group_moments(308)):
        with pytest.raises(mr.ModelError, match=f"the {owner} have .* infinite"):
            ask()
