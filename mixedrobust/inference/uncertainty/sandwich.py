"""Cluster-robust covariances with a correction for each cluster's leverage, and their df.

A normal model gets CR2 (Bell and McCaffrey, 2002), and any other the same correction applied to its scores
(Kauermann and Carroll, 2001). Both take their df and their joint test, HTZ, from the first two moments that
the sandwich would have if the model were right (Pustejovsky and Tipton, 2018).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixedrobust.arrays import Bools, Floats, Ints
from mixedrobust.differences import FORWARD, derivatives
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tolerances import CLUSTER_INFORMATION_STEP
from mixedrobust.inference.uncertainty.choice import Clustering, clustering_of
from mixedrobust.inference.uncertainty.cr2 import ClusterTerms, cr2_terms, in_batches
from mixedrobust.inference.uncertainty.curvature import steps_along
from mixedrobust.inference.uncertainty.interface import FReference, Uncertainty
from mixedrobust.inference.uncertainty.lone_clusters import (
    lone_cluster_reason,
    lone_directions,
    needs_one_cluster,
)
from mixedrobust.inference.uncertainty.matrices import power
from mixedrobust.inference.uncertainty.response_cov import by_size
from mixedrobust.problem.clusters import Clusters
from mixedrobust.problem.sample import sort_rows

_MOST_LEVERAGE = 0.75  # the bound of Fay and Graubard (2001)


@dataclass(frozen=True, eq=False)
class _Sandwich:
    """`terms` are in units where the model's covariance of the fixed effects, root·root', is the identity."""

    root: Floats
    terms: ClusterTerms
    influence: Floats | None  # on all of θ: parameters × clusters


class ClusterRobust(Uncertainty):
    name = "cluster"
    from_sums = False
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
    def _sandwich(self) -> _Sandwich:
        fit, codes = self.fit, self.clustering.codes
        with fit.model.threads():
            if fit.likelihood.gaussian:
                return _Sandwich(*cr2_terms(fit, codes), None)
            return _from_scores(fit, Clusters.of(fit.model.sample, codes))

    @cached_property
    def cov(self) -> Floats:
        spread = self._sandwich.terms.scores @ self._sandwich.root.T
        return spread.T @ spread

    @cached_property
    def working_cov(self) -> Floats:
        """The terms' covariance. CR2 says nothing of variances, so a normal model keeps its own for those."""
        if (influence := self._sandwich.influence) is None:
            return self.around_fixed_effects(self.fit.curvature.root)
        cov, lone = (
            self.around_fixed_effects(influence),
            needs_one_cluster(self.fit.term_jacobian, self._lone),
        )
        cov[lone], cov[:, lone] = np.nan, np.nan
        return cov

    @cached_property
    def _lone(self) -> Floats:
        return lone_directions(self.fit, self.clustering.codes)

    def undetermined(self, rows: Floats) -> Bools:
        return super().undetermined(rows) | needs_one_cluster(rows, self._lone[: self.p])

    def why_undetermined(self, rows: Floats) -> str:
        if needs_one_cluster(rows, self._lone[: self.p]).any():
            return lone_cluster_reason(self.clustering)
        return super().why_undetermined(rows)

    @cached_property
    def term_df(self) -> Floats:
        df = np.inf if self._sandwich.influence is None else self.clustering.count - 1.0
        return np.full(len(self.fit.terms) - self.p, df)

    def df(self, rows: Floats) -> Floats:
        return np.array([self._wishart_df(row[None]) for row in rows])

    def reference(self, rows: Floats, root: Floats) -> FReference:
        eta = self._wishart_df(rows)
        den_df = eta - len(rows) + 1
        return FReference(den_df / eta, den_df) if den_df > 0 else FReference(np.nan, np.nan)

    def _wishart_df(self, rows: Floats) -> float:
        """The df of the Wishart law with the same total variance as the rows' sandwich.

        For rows s and t, clusters i and j have the covariance own[s, t] if i = j, and otherwise
        −shared[s]·shared[t]'. One pair of rows is taken at a time, so that memory stays that of the data.
        """
        terms, q = self._sandwich.terms, len(rows)
        if not rows.any() or q >= self.clustering.count or self.undetermined(rows).any():
            return np.nan
        weights = rows @ self._sandwich.root @ terms.adjusted.T

        def shared(s: int) -> Floats:
            return terms.sums(weights[s], terms.design)

        mean = weights @ weights.T
        for column in terms.design.T:
            of_rows = terms.sums(column, weights.T)
            mean -= of_rows.T @ of_rows
        weights = power(mean, -0.5) @ weights
        total, (own_trace, lost_trace) = np.float64(0), np.zeros((2, len(terms.scores)))
        for s in range(q):
            first = shared(s)
            for t in range(s + 1):
                second = first if t == s else shared(t)
                lost = np.einsum("gj,gj->g", first, second)
                own, pairs = terms.sums(weights[s], weights[t]) - lost, first.T @ second
                # `pairs` counts each cluster with itself as if it were another.
                total += (1 if t == s else 2) * ((pairs * (pairs + pairs.T)).sum() + own @ own - lost @ lost)
            own_trace, lost_trace = own_trace + own, lost_trace + lost
        total += (own_trace**2 - lost_trace**2).sum()
        return float(q * (q + 1) / total) if total > 0 else np.nan


def _from_scores(fit: Fit, clusters: Clusters) -> _Sandwich:
    # The axes move the fixed effects and any thresholds, and the other parameters as far as they follow.
    root, p = fit.curvature.root, len(fit.parameters.beta)
    located = root[:p]
    if fit.parameters.response.thresholds is not None:
        located = np.vstack([located, root[fit.likelihood.response.shape_places]])
    axes = root @ np.linalg.qr(located.T)[0]
    scores = fit.likelihood.cluster_scores(fit.theta, clusters)
    shares = _information_roots(fit, clusters, axes, scores)
    information = sum(np.tensordot(roots, roots, ((0, 1), (0, 1))) for _, roots in shares)
    rescale = power(np.asarray(information), -0.5)
    parts = []
    while shares:
        members, roots = shares.pop()
        _, lengths, directions = np.linalg.svd(roots @ rescale, full_matrices=False)
        widening = (1 - np.minimum(lengths**2, _MOST_LEVERAGE)) ** -0.5
        plain, design = scores.T[members] @ axes, lengths[..., None] * directions
        gain = (widening - 1) * np.einsum("grk,gk->gr", directions, plain)
        widened = plain + np.einsum("gr,grk->gk", gain, directions)
        parts.append(ClusterTerms.of_stacks(widened, widening[..., None] * design, design))
    influence = root @ (root.T @ scores) * np.sqrt(clusters.count / (clusters.count - 1))
    return _Sandwich(axes[:p], ClusterTerms.joined(parts), influence)


def _information_roots(
    fit: Fit, clusters: Clusters, axes: Floats, scores: Floats
) -> list[tuple[Ints, Floats]]:
    """Sets of clusters, each with a root of its information along the axes: clusters × rank × axes.

    A cluster's score lies in the span of its rows of X and the other parameters, so only that is kept.
    """
    likelihood, theta, p = fit.likelihood, fit.theta, len(fit.parameters.beta)
    order, starts = sort_rows(clusters.of_rows)
    to_axes, others = likelihood.coordinates.x_map @ axes[:p], axes[p:][axes[p:].any(axis=1)]
    batches, bases = [], []
    for members, places in by_size(starts, len(order)):
        for batch in in_batches(np.arange(len(members)), (places.shape[1] + len(others)) * axes.shape[1]):
            of_rows = likelihood.coordinates.centred(fit.model.sample.X[order[places[batch]]]) @ to_axes
            span = np.hstack([of_rows, np.broadcast_to(others, (len(batch), *others.shape))])
            batches.append(members[batch])
            bases.append(np.linalg.qr(span.swapaxes(1, 2))[0])

    def scores_at(point: Floats) -> Floats:
        return likelihood.cluster_scores(point, clusters)

    shares = [np.zeros((len(basis), basis.shape[2], basis.shape[2])) for basis in bases]
    for j, step in enumerate(steps_along(likelihood, theta, axes, CLUSTER_INFORMATION_STEP)):
        (rise,) = derivatives(scores_at, theta, step, directions=axes.T[[j]], scheme=FORWARD, value=scores)
        fall = -rise.T @ axes
        for members, basis, share in zip(batches, bases, shares, strict=True):
            share += basis[:, j, :, None] * (fall[members, None] @ basis)

    roots = []
    while bases:
        share, basis = shares.pop(), bases.pop()
        values, vectors = np.linalg.eigh((share + share.swapaxes(1, 2)) / 2)
        # Under heavy tails a cluster's share of the information can be negative.
        roots.append(
            (batches.pop(), np.sqrt(np.maximum(values, 0))[..., None] * (basis @ vectors).swapaxes(1, 2))
        )
    return roots
