"""Distances against dense algebra, p-values against simulation, and influence against fresh fits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixedrobust as mr
from mixedrobust.inference.diagnostics.groups import diagnostics
from mixedrobust.inference.fit import Fit
from mixedrobust.laws.family import family_options
from mixedrobust.model import sample_of
from tests.fits import SLEEP, fitted
from tests.integrators.problems import GROUP_FAMILIES

PASTES = "strength ~ 1 + (1|batch/cask)"


def ragged(groups, seed):
    """Groups of 1 to 7 rows, some with fewer rows than effects."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), rng.integers(1, 8, groups))
    x, b = rng.normal(size=len(g)), rng.standard_t(3, (groups, 2)) + rng.exponential(2, (groups, 1))
    noise = rng.normal(size=len(g)) / np.sqrt(rng.gamma(2, 0.5, groups))[g]
    return pd.DataFrame({"g": g, "x": x, "y": b[g, 0] + x * b[g, 1] + noise, "w": rng.uniform(1, 3, len(g))})


@pytest.mark.parametrize("family", [name for name in GROUP_FAMILIES if name != "slash/slash"])
def test_p_values_are_uniform_under_the_fitted_law(family):
    options, formula = family_options(family), "y ~ x + (x|g)"
    fixed = {"masses": mr.PointMasses(3), "symmetric-masses": mr.SymmetricMasses(2)}
    options["random"] = fixed.get(options["random"], options["random"])
    small = mr.fit(formula, ragged(60, 0), starts=1, **options)._fit
    design = small.model.spec.replay(ragged(2000, 1), response=True)
    model = replace(small.model, data=sample_of(design))
    model = model.with_sample(
        replace(model.sample, response=model.draw(small.parameters, np.random.default_rng(2)))
    )
    (grouping,) = model.spec.groupings
    spec = replace(model.spec, groupings=(replace(grouping, known=design.factors[0].levels),))
    found = diagnostics(Fit(replace(model, design=replace(design, spec=spec)), small.estimate))
    assert stats.kstest(found["p_value"], "uniform").pvalue > 0.001
    assert (found["p_value"] < 0.02).mean() == pytest.approx(0.02, abs=0.01)


@pytest.mark.parametrize(
    "options", [{"reml": True}, {"correlation": mr.AR(2), "dispersion": "~ x", "weights": "w"}]
)
def test_normal_distances_and_likelihoods_agree_with_dense_algebra(options):
    data = ragged(40, 3).sample(frac=1, random_state=0)
    fit = mr.fit("y ~ x + offset(w) + (x|g)", data, **options)
    for level, row in fit.diagnostics().iterrows():
        mean, cov = fit.group_moments(level)
        r = (data.loc[mean.index, "y"] - mean).to_numpy()
        distance = r @ np.linalg.solve(cov, r)
        expected = [
            stats.multivariate_normal.logpdf(r, cov=cov),
            distance,
            stats.chi2.sf(distance, len(r)),
            1,
            1,
        ]
        np.testing.assert_allclose(row, expected, rtol=1e-7)


@pytest.mark.parametrize("random", [mr.SkewT(5), mr.SkewNormal(centered=False), mr.PointMasses(3)])
def test_other_distances_use_the_location_and_scale(random):
    fit, data = fitted(random=random, errors=mr.StudentT(4), starts=1), mr.datasets.load("sleepstudy")
    law, Z = fit.random["Subject"], np.column_stack([np.ones(10), np.arange(10)])
    centre, scale = (law.mean, law.cov) if hasattr(law, "points") else (law.location, law.scale)
    r = data["Reaction"].to_numpy().reshape(18, 10) - Z @ (fit.fixef().to_numpy() + centre)
    expected = (r @ np.linalg.inv(Z @ scale @ Z.T + fit.sigma**2 * np.eye(10)) * r).sum(1)
    found = fit.diagnostics()
    np.testing.assert_allclose(found["distance"], expected, rtol=1e-8)
    assert found["loglik"].sum() == pytest.approx(fit.loglik)


def test_the_weights_tell_an_outlying_effect_from_noisy_errors():
    data = mr.datasets.load("sleepstudy")
    data.loc[data["Subject"] == 350, "Reaction"] += 600
    found = mr.fit(SLEEP, data, random="t", errors="t").diagnostics()
    assert (found["random_weight"].idxmin(), found["error_weight"].idxmin()) == (350, 332)


@pytest.mark.parametrize(
    ("formula", "name", "options"),
    [(SLEEP, "sleepstudy", {"errors": "t"}), ("Yield ~ 1 + (1|Batch)", "dyestuff2", {"reml": True})],
)
def test_influence_agrees_with_fresh_fits(formula, name, options):
    fit, data = fitted(formula, name, **options), mr.datasets.load(name)
    found = fit.influence()
    for level, row in found.iloc[:3].iterrows():
        change = fit.fixef() - mr.fit(formula, data[data[found.index.name] != level], **options).fixef()
        cook = change @ np.linalg.solve(fit.with_inference("wald").vcov(), change) / len(change)
        np.testing.assert_allclose(row, [cook, *change], atol=2e-3)


def test_influence_of_a_nested_factor():
    data = mr.datasets.load("pastes").iloc[3:]
    fit = mr.fit(PASTES, data)
    without = mr.fit(PASTES, data[(data["batch"] != "B") | (data["cask"] != "c")])
    found = fit.influence("batch:cask").loc[("B", "c"), "Intercept"]
    assert found == pytest.approx(fit.fixef().iloc[0] - without.fixef().iloc[0], abs=1e-4)
    assert fit.influence().index.name == "batch"


def test_what_has_no_meaning_is_refused():
    with pytest.raises(mr.ModelError, match="several grouping factors"):
        fitted(PASTES, "pastes").diagnostics()
    with pytest.raises(mr.ModelError, match='Did you mean "Subject"'):
        fitted().influence("subject")
    with pytest.raises(mr.ModelError, match="has none"):
        fitted("Reaction ~ 0 + (Days|Subject)").influence()


def test_a_fixed_effect_may_be_called_cooks_distance():
    data = mr.datasets.load("sleepstudy")
    found = mr.fit(
        "Reaction ~ cooks_distance + (1|Subject)", data.assign(cooks_distance=data["Days"])
    ).influence()
    assert list(found) == ["cooks_distance", "Intercept", "change(cooks_distance)"]
    np.testing.assert_allclose(found, fitted("Reaction ~ Days + (1|Subject)").influence())
