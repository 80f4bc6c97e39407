"""With many groups, influence comes from an expansion, which must agree with fresh fits."""

import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from mixedrobust.inference.uncertainty import deletion

FORMULA = "y ~ x + arm + (x|g)"


def simulated(n_groups, slope_sd=0.5):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(n_groups), rng.integers(2, 9, n_groups))
    x = rng.normal(size=len(g))
    effects = rng.gamma(2, size=n_groups)[g] + slope_sd * rng.normal(size=n_groups)[g] * x
    return pd.DataFrame({"g": g, "x": x, "arm": g % 2, "y": x + g % 2 + effects + rng.standard_t(5, len(g))})


@pytest.fixture
def refitted(monkeypatch):
    codes, refit = [], deletion._refit_without
    monkeypatch.setattr(deletion, "_refit_without", lambda *args: codes.append(args[-1]) or refit(*args))
    return codes


@pytest.mark.parametrize(
    "slope_sd, options",
    [(0.5, {}), (0, {}), (0.5, {"reml": True}), (0.5, {"errors": "t"}), (0.5, {"correlation": mr.AR(1)})],
    ids=str,
)
def test_the_expansion_agrees_with_fresh_fits(slope_sd, options, refitted):
    data = simulated(200, slope_sd)
    fit = mr.fit(FORMULA, data, **options)
    found = fit.influence()
    assert len(refitted) < 50
    for level in found.drop(refitted).nlargest(3, "cooks_distance").index:
        change = fit.fixef() - mr.fit(FORMULA, data[data["g"] != level], **options).fixef()
        assert (abs(found.loc[level, change.index] - change) < 3e-4 * np.sqrt(np.diag(fit.vcov()))).all()


def test_only_a_wild_group_is_refitted_among_very_many(refitted):
    data = simulated(3000)
    data.loc[data["g"] == 7, "y"] += 60
    fit = mr.fit(FORMULA, data, reml=True)
    change = fit.fixef() - mr.fit(FORMULA, data[data["g"] != 7], reml=True).fixef()
    np.testing.assert_allclose(fit.influence().loc[7, change.index], change, atol=1e-5)
    assert 7 in refitted and len(refitted) < 5


def test_groups_that_hold_a_variance_at_zero_are_refitted(refitted):
    """The group means spread a little less than chance would have them, so central groups tip the balance."""
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(100), 4)
    noise, means = rng.normal(size=(100, 4)), rng.normal(size=100)
    noise -= noise.mean(axis=1, keepdims=True)
    means *= 0.998 * np.sqrt((noise**2).sum() / 300 / 4) / means.std()
    data = pd.DataFrame({"g": g, "y": means[g] + noise.ravel()})
    fit = mr.fit("y ~ 1 + (1|g)", data)
    fit.influence()
    freed = [level for level in range(20) if not mr.fit(fit.formula, data[g != level]).singular]
    assert fit.singular and freed and set(freed) <= set(refitted)


@pytest.mark.parametrize("n_groups", [20, 100])
def test_a_correlation_of_zero_is_free_to_rise_without_the_group_that_held_it(n_groups):
    rng = np.random.default_rng(1)
    g, t = np.divmod(np.arange(6 * n_groups), 6)
    noise = rng.normal(size=len(g))
    y = rng.normal(size=n_groups)[g] + noise + 0.3 * np.roll(noise, 1) + 8 * (g == 0) * (-1.0) ** t
    data, options = pd.DataFrame({"g": g, "t": t, "y": y}), {"correlation": mr.ContinuousAR("t")}
    fit, without = (mr.fit("y ~ t + (1|g)", rows, **options) for rows in (data, data[g != 0]))
    assert fit.correlation.phi[0] < 1e-6 < without.correlation.phi[0]
    np.testing.assert_allclose(fit.influence().iloc[0, 1:], fit.fixef() - without.fixef(), atol=1e-5)
