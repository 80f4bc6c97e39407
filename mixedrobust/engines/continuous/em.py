"""One iteration of ECM or ECME for the continuous families.

The missing data are w and the mixing variables. The first CM step is the regression of y on X and
(w − c e₁) ⊗ Z with weights W_e, which updates β and A together, and then σ. ECM (Choudhary, Sengupta and
Cassey, 2014) goes on with CM steps for the error structure and the df, each after its own E step. ECME
(Lin and Lee, 2008) updates those on the likelihood itself.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.engines.conditional import df_step, likelihood_step, structure_step
from mixedrobust.engines.continuous import moments
from mixedrobust.engines.continuous.likelihood import ContinuousLikelihood, Reduced
from mixedrobust.engines.continuous.quadrature import Moments
from mixedrobust.engines.groups import ExpectedErrors, Groups
from mixedrobust.families.mixing import half_t_mean
from mixedrobust.parallel import map_chunks, sum_chunks


def ecme_step(likelihood: ContinuousLikelihood, theta: Floats) -> Floats:
    return likelihood_step(likelihood, likelihood.landscape(), regression_step(likelihood, theta))


def ecm_step(likelihood: ContinuousLikelihood, theta: Floats) -> Floats:
    theta = regression_step(likelihood, theta)
    if len(theta[likelihood.structure]):
        at, expect = likelihood.point(theta), _e_step(likelihood, theta)

        def errors(groups: Groups) -> ExpectedErrors:
            reduced, found = expect(groups)
            return likelihood.expected_errors(reduced, at, found)

        theta = structure_step(likelihood, theta, map_chunks(errors, likelihood.workspace.chunks))
    return _df_steps(likelihood, theta) if likelihood.estimated[likelihood.tails].any() else theta


def _e_step(likelihood: ContinuousLikelihood, theta: Floats) -> Callable[[Groups], tuple[Reduced, Moments]]:
    at = likelihood.point(theta)

    def expect(groups: Groups) -> tuple[Reduced, Moments]:
        reduced = likelihood.reduce(groups, at)
        return reduced, likelihood.expect(reduced, at, moments.for_complete_data)

    return expect


def regression_step(likelihood: ContinuousLikelihood, theta: Floats) -> Floats:
    at, expect = likelihood.point(theta), _e_step(likelihood, theta)
    p, (q, k) = len(at.beta), at.A.shape

    def normal_equations(groups: Groups) -> tuple[Floats, ...]:
        reduced, found = expect(groups)
        summaries, weight = reduced.summaries, found["error_weight"]
        first, second = likelihood.regressor_moments(reduced, at, found)
        z_x = np.einsum("jag,jcg->acg", summaries.R, summaries.between[:, :p])
        cross = (first @ z_x.reshape(q * p, len(weight)).T).reshape(k * q, p)
        effects = np.tensordot(second, summaries.gram, (2, 2)).transpose(0, 2, 1, 3).reshape(k * q, k * q)
        products = np.block([[summaries.weighted_gram(weight)[:p, :p], cross.T], [cross, effects]])
        return products, likelihood.score(reduced, at, found)

    products, score = sum_chunks(normal_equations, likelihood.workspace.chunks)
    used = np.r_[np.ones(p, bool), likelihood.masks[0][:, -k:].T.ravel()]
    moving = np.flatnonzero(likelihood.estimated[: likelihood.effects.stop])
    if not (np.isfinite(products).all() and np.isfinite(score).all()):
        return theta
    # The expected log-likelihood is quadratic here and its gradient is the score, so one solve maximises it.
    change = at.sigma**2 * np.linalg.lstsq(products[used][:, used], score[moving], rcond=1e-14)[0]
    nobs = likelihood.workspace.nobs
    misfit = score[likelihood.log_sigma] + nobs - change @ score[moving]
    moved = theta.copy()
    moved[moving] += change
    moved[likelihood.log_sigma] += 0.5 * np.log(max(misfit / nobs, 1e-12))
    return moved


def _df_steps(likelihood: ContinuousLikelihood, theta: Floats) -> Floats:
    at, expect = likelihood.point(theta), _e_step(likelihood, theta)

    def sums(groups: Groups) -> tuple[Any, ...]:
        reduced, found = expect(groups)
        g = reduced.B[:, 0]
        return found["tail_scores"].sum(1), np.vdot(g, found["pull"]), (g * g).sum(0) @ found["error_weight"]

    scores, pull, stiffness = sum_chunks(sums, likelihood.workspace.chunks)

    def recentring(eps: float) -> float:
        """A centred law's location moves with its df."""
        change = half_t_mean(eps)[0] - at.shift if at.shift else 0.0
        return -change * pull - 0.5 * change**2 * stiffness

    moved, count = theta.copy(), likelihood.workspace.n_groups
    if likelihood.estimated[-2]:
        moved[-2] = df_step(at.eps[0], scores[0], count, likelihood.upper[-2], recentring)
    if likelihood.estimated[-1]:
        moved[-1] = df_step(at.eps[1], scores[1], count, likelihood.upper[-1])
    return moved
