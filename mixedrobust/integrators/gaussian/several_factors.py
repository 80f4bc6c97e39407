"""The likelihood, scores and predictions of y = Xβ + Zb + e with several grouping factors.

With Λ = L/σ for each level, Var[y] = σ²V, where V = I + ZΛΛ'Z' and det V = det A, A = I + Λ'Z'ZΛ.
For any columns W, penalised least squares gives

    U = A⁻¹Λ'Z'W      E = W − ZΛU = V⁻¹W      W'V⁻¹W = E'E + U'U

The last is a sum of squares, so it does not cancel when the effects dwarf σ. Write E, U for W = X
and e, u for W = y − Xβ, and let M = X'V⁻¹X and s = e'e + u'u. Then

    −2ℓ = n log 2πσ² + log det A + s/σ²                [+ log det (M / 2πσ²)]
    ∂ℓ/∂Λ = Σ_levels Z'eu'/σ² − ½ ∂ log det A / ∂Λ     [+ Σ_levels Z'EM⁻¹U']
    ∂ℓ/∂ log σ = s/σ² − n − Σ_factors tr(Λ' ∂ℓ/∂Λ)     [+ p]

with REML's terms in brackets. The last line holds L fixed, and follows from scaling L and σ together.
Given β, the effects have mean Λu and covariance σ²C, where C = ΛA⁻¹Λ'. Errors of prediction have
covariance σ²(Z₀CZ₀' + DM⁻¹D'), where D = X₀ − Z₀ΛU, as in Henderson's mixed model equations.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mixedrobust.arrays import Floats
from mixedrobust.integrators.gaussian.solution import Solution
from mixedrobust.integrators.sparse.factorisation import Factorisation, gram
from mixedrobust.integrators.sparse.pattern import Columns
from mixedrobust.integrators.sparse.plan import make_plan
from mixedrobust.problem.sample import Grouping


class _PenalisedFit(NamedTuple):
    """Penalised least squares of each column of W = [X y] on the effects."""

    B: Floats  # ΛU
    E: Floats
    U: Floats
    products: Floats  # W'V⁻¹W


class CrossedSystem:
    """Data prepared for many evaluations. Factors are given and answered in the caller's order.

    Every method raises `LinAlgError` if L/σ is so large that rounding leaves A indefinite.
    """

    def __init__(self, X: Floats, y: Floats, groupings: Sequence[Grouping], log_det: float = 0.0) -> None:
        """`log_det` is that of the errors' covariance over σ², which has been divided out of the rows."""
        self._n, self._log_det = len(y), log_det
        ordered = self._largest_first(groupings)
        self._plan = make_plan(ordered)
        self._layout = self._plan.layout
        self._Z = self._layout.design(ordered)
        self._W = np.column_stack([X, y]).astype(float, copy=False)
        self._ZW = self._Z.T @ self._W

    def _largest_first(self, groupings: Sequence[Grouping]) -> list[Grouping]:
        """The factors by falling number of effects. It notes that order, and the way back."""
        self._order = np.argsort([-g.n_levels * g.Z.shape[1] for g in groupings], kind="stable")
        self._place = np.argsort(self._order)
        return [groupings[f] for f in self._order]

    def at(self, structure: Floats) -> "CrossedSystem":
        """The system for these parameters of the error structure, of which this one has none."""
        return self

    def _structure_score(self, A: Factorisation, B: Floats, combinations: Floats) -> Floats:
        """The error structure's score. A has been inverted, and `combinations` are as in `Regression`."""
        return np.zeros(0)

    def solve(
        self, roots: Sequence[Floats], sigma: float, *, reml: bool, beta: Floats | None = None
    ) -> Solution:
        """The log-likelihood and its exact scores, at `beta` or else at its GLS estimate."""
        A = self._factorise(roots, sigma)
        B, E, U, products = self._penalised_fit(A)
        n, p = self._n, E.shape[1] - 1
        df = p if reml else 0
        M_inv_root = _inverse_root(products[:p, :p])
        if beta is None:
            beta = M_inv_root @ (M_inv_root.T @ products[:p, p])
        residual = np.append(-beta, 1.0)
        e, u = E @ residual, U @ residual
        distance = (e @ e + u @ u) / sigma**2
        log_variance = np.log(2 * np.pi * sigma**2)
        deviance = n * log_variance + A.log_det + self._log_det + distance
        left, right = (self._Z.T @ e)[:, None] / sigma**2, u[:, None]
        if reml:
            deviance -= p * log_variance + 2 * np.log(M_inv_root.diagonal()).sum()
            left = np.hstack([left, (self._Z.T @ E)[:, :p] @ M_inv_root])
            right = np.hstack([right, U[:, :p] @ M_inv_root])
        parts = zip(
            self._layout.split(left), self._layout.split(right), A.invert().log_det_slopes, strict=True
        )
        scores = [np.tensordot(a, b, axes=([0, 2], [0, 2])) - slope for a, b, slope in parts]
        scaling = sum(np.vdot(root, score) for root, score in zip(A.roots, scores, strict=True))
        combinations = np.column_stack([np.vstack([M_inv_root, np.zeros(p)])[:, :df], residual / sigma])
        return Solution(
            loglik=float(-deviance / 2),
            beta=beta,
            beta_cov=sigma**2 * M_inv_root @ M_inv_root.T,
            beta_score=(e @ E + u @ U)[:p] / sigma**2,
            root_scores=tuple(scores[f] / sigma for f in self._place),
            log_sigma_score=float(distance - (n - df) - scaling),
            structure_score=self._structure_score(A, B, combinations),
        )

    def posterior(
        self, roots: Sequence[Floats], sigma: float, beta: Floats
    ) -> tuple[tuple[Floats, ...], tuple[Floats, ...]]:
        """For each factor, the levels × q means and levels × q × q covariances of b given y and β."""
        A = self._factorise(roots, sigma)
        b, _ = A.solve(self._Z.T @ (self._W @ np.append(-beta, 1.0))[:, None])
        means, blocks = self._layout.split(b[:, 0]), A.invert().blocks
        return tuple(means[f] for f in self._place), tuple(sigma**2 * blocks[f] for f in self._place)

    def prediction_cov(
        self,
        roots: Sequence[Floats],
        sigma: float,
        X_new: Floats,
        groupings_new: Sequence[Grouping],
        *,
        full: bool,
        carried: csr_array | None = None,
    ) -> Floats:
        """The covariance, or its diagonal, of the errors in predicting X₀β + Z₀b with β estimated.

        A code at or past the fitted number of levels is a new level, shared by the rows that have it.
        `carried` weighs the whitened rows whose X and Z are to be taken off the new ones.
        """
        A = self._factorise(roots, sigma)
        fit = self._penalised_fit(A)
        ordered = [groupings_new[f] for f in self._order]
        Z_new = self._layout.design(ordered)
        if carried is not None:
            X_new, Z_new = X_new - carried @ self._W[:, :-1], Z_new - carried @ self._Z
        D = (X_new - Z_new @ fit.B[:, :-1]) @ _inverse_root(fit.products[:-1, :-1])
        total = A.quadratic(Z_new, full=full)
        total += D @ D.T if full else np.einsum("ij,ij->i", D, D)
        unseen = list(map(_unseen_levels, ordered, self._layout.n_levels, A.roots))
        total += gram(Columns(unseen).design(unseen), full=full)
        return sigma**2 * total

    def _factorise(self, roots: Sequence[Floats], sigma: float) -> Factorisation:
        return Factorisation(self._plan, [np.asarray(roots[f], dtype=float) / sigma for f in self._order])

    def _penalised_fit(self, A: Factorisation) -> _PenalisedFit:
        B, U = A.solve(self._ZW)
        E = self._W - self._Z @ B
        return _PenalisedFit(B, E, U, E.T @ E + U.T @ U)


def _inverse_root(M: Floats) -> Floats:
    """The upper triangle T with TT' = M⁻¹."""
    return np.linalg.inv(np.linalg.cholesky(M).T)


def _unseen_levels(grouping: Grouping, n_fitted: int, root: Floats) -> Grouping:
    """The rows' loadings ZΛ on the standardised effects of new levels; zero for fitted levels."""
    levels, codes = np.unique(grouping.codes, return_inverse=True)
    loadings = (grouping.Z @ root) * (grouping.codes >= n_fitted)[:, None]
    return replace(grouping, codes=codes, n_levels=len(levels), Z=loadings)
