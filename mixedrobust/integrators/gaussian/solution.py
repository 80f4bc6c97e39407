"""What the one-factor and the several-factor normal solvers both return."""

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
