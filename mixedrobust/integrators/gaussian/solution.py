"""What the normal solvers return, and the regression that those for independent groups share."""

from dataclasses import dataclass, field

import numpy as np

from mixedrobust.arrays import Floats


@dataclass(frozen=True, eq=False)
class Solution:
    """The normal model y = Xβ + Σ Z b + e at Var[b] = LL' for each factor and Var[e] = σ²I.

    `loglik` holds every constant. Under REML it also holds ½ log det(2π `beta_cov`).
    """

    loglik: float
    beta: Floats  # the β that was given, or else its generalised least-squares estimate
    beta_cov: Floats  # (X'V⁻¹X)⁻¹
    beta_score: Floats
    root_scores: tuple[Floats, ...]  # ∂ loglik / ∂L, a full q × q matrix for each factor
    log_sigma_score: float  # with every L held fixed
    structure_score: Floats = field(default_factory=lambda: np.zeros(0))  # dispersion, then correlation


def regress(
    products: Floats, sigma: float, reml: bool, beta: Floats | None
) -> tuple[Floats, Floats, Floats, Floats]:
    """From X'V⁻¹[X y]: β unless it is given, a root of (X'V⁻¹X)⁻¹ / σ², and combinations of [X y].

    Those are the residual over σ, and then as columns all whose squares enter the expected log-likelihood.
    """
    p = len(products)
    root = np.linalg.inv(np.linalg.cholesky(products[:, :p])).T
    if beta is None:
        beta = root @ (root.T @ products[:, p])
    coefficients = np.append(-beta, 1) / sigma
    columns = np.zeros((p + 1, 1 + reml * p))
    columns[:p, :-1], columns[:, -1] = root[:, : reml * p], coefficients
    return beta, root, coefficients, columns
