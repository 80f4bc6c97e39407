"""Tests of a normal fit against skewed random effects.

The score for the shape, which Lin and Lee (2008) use, vanishes at the normal fit, so the test takes the
first derivative that does not. With u = Z'V⁻¹r and Q = Z'V⁻¹Z for each group,

    s_k = Σ (u_k³ − 3 Q_kk u_k),    C_kl = 6 Σ Q_kl³,

and s'C⁻¹s is χ² with one df for each effect.
"""

import numpy as np
import pandas as pd
from scipy import special

from mixedrobust.arguments import check_choice
from mixedrobust.arrays import Floats
from mixedrobust.display.numbers import above_zero
from mixedrobust.errors import ModelError
from mixedrobust.inference.fit import Fit, fit_model, require_maximum
from mixedrobust.inference.parts import fetch
from mixedrobust.inference.tests.comparison import by_ml
from mixedrobust.inference.tests.hypotheses import HypothesisTest
from mixedrobust.inference.uncertainty.bootstrap import for_refits, simulated_p_value, simulated_ratios
from mixedrobust.laws.continuous import Continuous
from mixedrobust.laws.family import choose_family
from mixedrobust.problem.coordinates import block_slices
from mixedrobust.problem.groups import diagonalise

_METHODS = ("score", "bootstrap")
_ENTANGLING_CORRELATION = 0.5  # between two effects' scores
_OWN_PART = "Each row tests the part of that effect which the other effects do not explain."
_ENTANGLED = (
    " These effects are so closely correlated that the signs say nothing of their own tails, and the test "
    'can miss a skewness that they share. Use method="bootstrap", and see plot("qq").'
)


def skewness_test(fit: Fit, method: str, n: int, seed: int | None, n_jobs: int | None) -> HypothesisTest:
    check_choice("method", method, _METHODS)
    if not fit.model.family.response.additive:
        raise ModelError(
            f"skewness_test is for normal responses, not {fit.model.family.response.description}. Fit "
            'random="skew-normal" too, and use compare() on the two fits.'
        )
    if not fit.model.integrator.gaussian:
        family, censored = fit.model.family.name, fit.model.problem.censored
        raise ModelError(
            f"skewness_test starts from a normal fit, not {'a censored one' if censored else family}. Use "
            "compare() on fits with and without skewness."
        )
    if not fit.model.spec.groupings:
        raise ModelError("skewness_test is about the random effects, and this model has none.")
    if not fit.model.problem.by_groups:
        raise ModelError("skewness_test needs independent groups, so one grouping factor. Test each alone.")
    fit = by_ml(fit)
    require_maximum(fit, "skewness_test")
    return _score_test(fetch(fit)) if method == "score" else _bootstrap_test(fit, n, seed, n_jobs)


def _score_test(fit: Fit) -> HypothesisTest:
    with fit.model.threads():
        score, cov = _score_and_cov(fit)
    errors = np.sqrt(np.diag(cov))
    z = score / errors
    correlation = cov / errors / errors[:, None]
    statistic = float(z @ np.linalg.solve(correlation, z))
    names = pd.Index(fit.model.spec.groupings[0].columns, name="effect")
    effects = pd.DataFrame({"statistic": z, "p_value": above_zero(2 * special.ndtr(-np.abs(z)))}, names)
    p_value = float(above_zero(special.chdtrc(len(z), statistic)))
    title = "Score test for skewed random effects"
    note = _OWN_PART if len(z) > 1 else ""
    if np.abs(np.triu(correlation, 1)).max() > _ENTANGLING_CORRELATION:
        note += _ENTANGLED
    return HypothesisTest(title, "chi-squared", statistic, len(z), p_value, effects=effects, note=note)


def _score_and_cov(fit: Fit) -> tuple[Floats, Floats]:
    likelihood, theta, (law,) = fit.likelihood, fit.theta, fit.parameters.effects
    assert isinstance(law, Continuous)
    sigma, q = likelihood.spread(theta), len(law.root)
    root = likelihood.coordinates.effects_from_data(law.root) / sigma
    basis = likelihood.coordinates.effects_from_data(_centring(fit))
    basis /= np.linalg.norm(basis, axis=0)
    score, cov = np.zeros(q), np.zeros((q, q))
    for groups in fit.model.problem.chunks:
        summaries = groups.summaries(theta[likelihood.structure])
        _, turn, values = diagonalise(summaries.R, root)
        whiten = turn / np.sqrt(1 + values)[:, None]  # V^(−½) on the span of each group's Z
        r = np.einsum("jlg,lg->jg", whiten, summaries.residuals(theta[likelihood.beta])[0] / sigma)
        Z = np.einsum("jlg,lkg->jkg", whiten, basis.T @ summaries.R)
        u, Q = np.einsum("jkg,jg->kg", Z, r), np.einsum("jkg,jlg->klg", Z, Z)
        score += (u**3 - 3 * np.einsum("kkg->kg", Q) * u).sum(-1)
        cov += 6 * (Q**3).sum(-1)
    return score, cov


def _centring(fit: Fit) -> Floats:
    """Z times this has the columns that go with an intercept centred, so their origin does not matter."""
    names, (grouping,) = fit.model.spec.groupings[0].columns, fit.model.sample.groupings
    centring = np.eye(len(names))
    for block in block_slices(grouping.blocks):
        if names[block.start] == "Intercept":
            totals = grouping.Z[:, block.start] @ grouping.Z[:, block]
            centring[block.start, block.start + 1 : block.stop] = -totals[1:] / totals[0]
    return centring


def _bootstrap_test(fit: Fit, n: int, seed: int | None, n_jobs: int | None) -> HypothesisTest:
    (grouping,) = fit.model.outline.groupings
    if len(grouping.blocks) > 1:
        raise ModelError(
            "The bootstrap test fits a skew-normal law, whose effects cannot be held uncorrelated. "
            'Write one term with a single bar, or use method="score".'
        )
    skewed = for_refits(fit.model.with_family(choose_family("skew-normal")))
    statistic = max(2 * (fit_model(skewed).estimate.loglik - fit.estimate.loglik), 0.0)
    ratios = simulated_ratios(fit, skewed, n, seed, n_jobs)
    title = f"Likelihood-ratio test for skew-normal random effects, from {len(ratios)} simulated samples"
    return HypothesisTest(
        title, "bootstrap", statistic, sum(grouping.blocks), simulated_p_value(statistic, ratios)
    )
