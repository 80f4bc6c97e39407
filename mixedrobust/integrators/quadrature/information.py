"""The information in β and in the root A of normal effects, from one pass over a grid, by Louis's formula.

With the effects written as Au, only the rows' log-likelihoods ℓ depend on those parameters, and η is linear
in them, with slopes d = (x, z ⊗ u). A group's information is then, over the posterior of u,

    E[−Σ ℓ'' d d'] − Var[Σ ℓ' d]

Where the rows say far more than the prior, the two terms nearly cancel, and little accuracy is left.
"""

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.quadrature.integrand import Batch, Integrand
from mixedrobust.integrators.stacks import flipped, product
from mixedrobust.integrators.tolerances import CURVATURE_STEP, GREATEST_CANCELLATION, NEGLIGIBLE_NODE
from mixedrobust.laws.mixing.interface import normalised


def cancels_little(batches: list[Batch]) -> bool:
    """Whether the posteriors are wide enough, beside the prior, for the formula to be accurate."""
    precisions = np.concatenate([batch.placement[:, 1:].diagonal() ** -2 for batch in batches])
    return bool(precisions.mean(0).max() < GREATEST_CANCELLATION)


def information_of(integrand: Integrand, batch: Batch, X: Floats, Z: Floats) -> Floats:
    """That of a batch of whole groups: in β, and then in A's entries, row by row."""
    pairs, rule, units, q = batch.pairs, batch.rule, integrand.units, integrand.prior.q
    eta, X, Z = integrand.eta(pairs, batch.placement, rule), X[pairs.row].T, Z[pairs.row].T
    terms, u = units.given(pairs, eta), batch.placement.swapaxes(1, 2) @ rule.basis
    probability, _ = normalised(pairs.sum(terms.log_z) - 0.5 * (u * u).sum(0) + batch.log_weights, 1)
    probability[probability < NEGLIGIBLE_NODE**4] = 0  # a far node's squared slope can outweigh its floor

    curvature = (terms.alpha - units.given(pairs, eta + CURVATURE_STEP).alpha) / CURVATURE_STEP
    curvature *= probability.take(pairs.piece, axis=0)
    moments = (rule.products @ curvature.T).reshape(q + 1, q + 1, -1)
    placement = batch.placement.take(pairs.piece, axis=2)
    mixed = product(placement, moments)
    across = X @ (Z[:, None] * mixed[:, 0]).reshape(q * q, -1).T
    of_root = np.einsum("ar,br,jlr->ajbl", Z, Z, product(mixed, flipped(placement))).reshape(q * q, -1)
    expected = np.block([[(X * moments[0, 0]) @ X.T, across], [across.T, of_root]])

    by_root = [pairs.sum(terms.alpha, z) * u for z in Z]
    scores = np.concatenate([*(pairs.sum(terms.alpha, x)[None] for x in X), *by_root])
    scores -= np.einsum("jgk,gk->jg", scores, probability)[..., None]
    scores = (scores * np.sqrt(probability)).reshape(len(scores), -1)
    return expected - scores @ scores.T
