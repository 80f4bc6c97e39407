"""What the normal solvers return, and the regression that those for independent groups share."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.triangles import inverse_cholesky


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


class Regression(NamedTuple):
    """Generalised least squares at given variances."""

    beta: Floats
    root: Floats  # of (X'V⁻¹X)⁻¹ / σ²
    residual: Floats  # the combination of [X y] that gives (y − Xβ) / σ
    combinations: Floats  # as columns, all whose squares enter the expected log-likelihood; `residual` last
    df: int  # taken from the rows by REML; zero under ML


def regress(products: Floats, sigma: float, reml: bool, beta: Floats | None) -> Regression:
    """The regression whose σ² X'V⁻¹[X y] is `products`, at `beta` or else at its estimate."""
    p = len(products)
    root, df = inverse_cholesky(products[:, :p]), p if reml else 0
    if beta is None:
        beta = root @ (root.T @ products[:, p])
    combinations = np.zeros((p + 1, 1 + df))
    combinations[:p, :-1], combinations[:p, -1], combinations[p, -1] = root[:, :df], beta / -sigma, 1 / sigma
    return Regression(beta, root, combinations[:, -1], combinations, df)
