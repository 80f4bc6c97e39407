"""The jackknife: the spread of the estimates without each cluster in turn."""

from functools import cached_property

import numpy as np
from scipy import linalg

from mixedrobust.arrays import Bools, Floats
from mixedrobust.errors import ConvergenceWarning, ModelError, warn
from mixedrobust.inference.uncertainty.choice import Clustering, clustering_of
from mixedrobust.inference.uncertainty.deletion import Deletions, deletions
from mixedrobust.inference.uncertainty.interface import FReference, Uncertainty
from mixedrobust.inference.uncertainty.lone_clusters import lone_cluster_reason, needs_one_cluster


class Jackknife(Uncertainty):
    name = "jackknife"
    from_sums = False
    clustered = True

    @cached_property
    def clustering(self) -> Clustering:
        return clustering_of(self.fit.model, self.fit.inference.clustering)

    @property
    def t_tests(self) -> str:
        return f"t tests with jackknife standard errors, clustered by {self.clustering.name}"

    @property
    def f_tests(self) -> str:
        return f"Hotelling's tests with the jackknife's covariance, clustered by {self.clustering.name}"

    @cached_property
    def _deletions(self) -> Deletions:
        return deletions(self.fit, self.clustering.codes, None, None, "Jackknife")

    @cached_property
    def _spread(self) -> Floats:
        """A root of the covariance of the standardised fixed effects and the other terms: refits × terms."""
        left_out, jacobian = self._deletions, self.fit.likelihood.coordinates.beta_jacobian
        change = linalg.solve_triangular(jacobian, left_out.change.T, check_finite=False).T
        for code, (combinations, moved) in left_out.partial.items():
            change[code] = np.linalg.lstsq(combinations @ jacobian, moved, rcond=None)[0]
        changes, count = np.hstack([change, left_out.others])[~left_out.failed], len(change)
        if len(changes) < 2:
            raise ModelError(
                f"The jackknife's refits failed: without a level of {self.clustering.name} the data are too "
                "few for this model. Use another method of inference."
            )
        if len(changes) < count:
            warn(
                f"{count - len(changes)} of the jackknife's {count} refits failed and are left out, so the "
                "intervals may be too narrow.",
                ConvergenceWarning,
            )
        return (changes - changes.mean(0)) * (count - 1) / np.sqrt(count * (len(changes) - 1))

    @cached_property
    def cov(self) -> Floats:
        return self._spread[:, : self.p].T @ self._spread[:, : self.p]

    @cached_property
    def _lost(self) -> Floats:
        """The directions of the fixed effects that some refit cannot estimate, as columns."""
        jacobian = self.fit.likelihood.coordinates.beta_jacobian
        lost = [linalg.null_space(left @ jacobian) for left, _ in self._deletions.partial.values()]
        return np.hstack([np.zeros((self.p, 0)), *lost])

    def undetermined(self, rows: Floats) -> Bools:
        return needs_one_cluster(rows, self._lost)

    def why_undetermined(self, rows: Floats) -> str:
        return lone_cluster_reason(self.clustering)

    @cached_property
    def working_cov(self) -> Floats:
        p, spread = self.p, self._spread.copy()
        spread[:, :p] = spread[:, :p] @ self.fit.likelihood.coordinates.beta_jacobian.T
        spread[:, p:][:, np.isnan(self.fit.term_jacobian[p:]).any(axis=1)] = np.nan
        cov = spread.T @ spread
        cov[:p, :p] = self.beta_cov
        return cov

    @cached_property
    def term_df(self) -> Floats:
        return np.full(len(self.fit.terms) - self.p, self.clustering.count - 1.0)

    def spread_limits(self, level: float) -> dict[str, Floats]:
        return {}

    def df(self, rows: Floats) -> Floats:
        return np.full(len(rows), self.clustering.count - 1.0)

    def reference(self, rows: Floats, root: Floats) -> FReference:
        count = self.clustering.count
        den_df = float(count - len(rows))
        return FReference(den_df / (count - 1), den_df) if den_df > 0 else FReference(np.nan, np.nan)
