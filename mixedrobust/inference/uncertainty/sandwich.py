"""Cluster-robust covariances with a correction for each cluster's leverage, and their df.

A normal model gets CR2 (Bell and McCaffrey, 2002), and any other the same correction applied to its scores
(Kauermann and Carroll, 2001). Both take their df and their joint test, HTZ, from the first two moments that
the sandwich would have if the model were right (Pustejovsky and Tipton, 2018).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.uncertainty.choice import Clustering, clustering_of
from mixedrobust.inference.uncertainty.cr2 import ClusterTerms, cr2_terms
from mixedrobust.inference.uncertainty.interface import Reference, Uncertainty
from mixedrobust.inference.uncertainty.matrices import clipped, power
from mixedrobust.problem.clusters import Clusters

_STEP = 1e-3  # in standard errors
_MOST_LEVERAGE = 0.75  # the bound of Fay and Graubard (2001)


@dataclass(frozen=True, eq=False)
class _Parts:
    """`terms` are in units where the model's covariance of the fixed effects, root·root', is the identity."""

    root: Floats
    terms: ClusterTerms
    influence: Floats | None  # on all of θ: parameters × clusters


class ClusterRobust(Uncertainty):
    name = "cluster"
    clustered = True

    @cached_property
    def clustering(self) -> Clustering:
        return clustering_of(self.fit.model, self.fit.inference.clustering)

    @property
    def _errors(self) -> str:
        kind = "CR2" if self.fit.likelihood.gaussian else "corrected sandwich"
        return f"{kind} standard errors, clustered by {self.clustering.name}"

    @property
    def t_tests(self) -> str:
        return f"t tests with {self._errors}"

    @property
    def f_tests(self) -> str:
        return f"HTZ tests with {self._errors}"

    @cached_property
    def _parts(self) -> _Parts:
        fit, codes = self.fit, self.clustering.codes
        with fit.model.threads():
            if fit.likelihood.gaussian:
                return _Parts(*cr2_terms(fit, codes), None)
            return _from_scores(fit, Clusters.of(fit.model.sample, codes))

    @cached_property
    def cov(self) -> Floats:
        spread = self._parts.terms.scores @ self._parts.root.T
        return spread.T @ spread

    @cached_property
    def working_cov(self) -> Floats:
        """CR2 says nothing of the variances, so a normal model keeps its own errors for those."""
        influence = self._parts.influence
        return self.around_fixed_effects(self.fit.curvature.root if influence is None else influence)

    @cached_property
    def term_df(self) -> Floats:
        df = np.inf if self._parts.influence is None else self.clustering.count - 1.0
        return np.full(len(self.fit.terms) - self.p, df)

    def df(self, rows: Floats) -> Floats:
        return np.array([self._wishart_df(row[None]) for row in rows])

    def reference(self, rows: Floats, root: Floats) -> Reference:
        eta = self._wishart_df(rows)
        den_df = eta - len(rows) + 1
        return Reference(den_df / eta, den_df) if den_df > 0 else Reference(np.nan, np.nan)

    def _wishart_df(self, rows: Floats) -> float:
        """Of the Wishart law with the same total variance as the rows' sandwich."""
        terms, rows, q = self._parts.terms, rows @ self._parts.root, len(rows)
        if not rows.any():
            return np.nan
        shared = rows @ terms.shared
        lost = shared @ shared.swapaxes(1, 2)
        own = rows @ terms.own @ rows.T - lost
        white = power(own.sum(0), -0.5)
        shared, lost, own = white @ shared, white @ lost @ white, white @ own @ white

        def squares(matrices: Floats) -> float:
            return float((matrices**2).sum() + (np.trace(matrices, axis1=1, axis2=2) ** 2).sum())

        # Clusters i and j have the covariance −shared_i·shared_j'. This sums over all pairs at once.
        pairs = np.tensordot(shared, shared, (0, 0))
        total = (pairs**2).sum() + np.einsum("satb,tasb", pairs, pairs) - squares(lost) + squares(own)
        return q * (q + 1) / total if total > 0 else np.nan


def _from_scores(fit: Fit, clusters: Clusters) -> _Parts:
    likelihood, theta, p = fit.likelihood, fit.theta, len(fit.parameters.beta)
    # The first axes move the fixed effects, and the other parameters as far as they follow.
    root = fit.curvature.root
    axes = root @ np.linalg.qr(root[:p].T)[0]
    room = np.minimum(theta - likelihood.lower, likelihood.upper - theta)[:, None] / 2
    reach = np.divide(room, np.abs(axes), out=np.full(axes.shape, np.inf), where=axes != 0)
    steps = np.minimum(_STEP, reach.min(axis=0, initial=np.inf))
    scores = likelihood.cluster_scores(theta, clusters)
    shares = np.zeros((clusters.count, len(steps), len(steps)))
    for j, step in enumerate(steps):
        shares[:, j] = (
            (scores - likelihood.cluster_scores(theta + step * axes[:, j], clusters)).T @ axes / step
        )
    # Under heavy tails a cluster's share of the information can be negative.
    shares = clipped((shares + shares.swapaxes(1, 2)) / 2, 0, np.inf)
    rescale = power(shares.sum(0), -0.5)
    shares = rescale @ shares @ rescale
    widen = power(np.eye(len(steps)) - clipped(shares, 0, _MOST_LEVERAGE), -0.5)
    terms = ClusterTerms(
        np.einsum("gjk,gk->gj", widen, scores.T @ axes), widen @ shares @ widen, widen @ shares
    )
    influence = root @ (root.T @ scores) * np.sqrt(clusters.count / (clusters.count - 1))
    return _Parts(axes[:p], terms, influence)
