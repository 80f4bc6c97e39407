"""Each cluster's terms in the CR2 sandwich of a normal model, with the fitted V as the working covariance.

With X'V⁻¹X = I, a cluster's residuals have covariance S = V − XX'. CR2 multiplies them by the symmetric A
with ASA = V, so that the cluster's score is g'r with g = AV⁻¹X. A differs from the identity only on the span
of X, VX, V²X and so on. A large cluster is therefore first projected on that span, which is small.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from mixedrobust.arrays import Floats, Ints
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tolerances import (
    ENTRIES_AT_ONCE,
    FITTED_EXACTLY,
    LANCZOS_SETTLED,
    LANCZOS_SPANNED,
    LARGEST_DENSE_CLUSTER,
    MOST_LANCZOS_STEPS,
)
from mixedrobust.inference.uncertainty.matrices import power
from mixedrobust.inference.uncertainty.response_cov import ResponseCov, by_size
from mixedrobust.problem.sample import sort_rows


@dataclass(frozen=True, eq=False)
class ClusterTerms:
    """Each cluster's score g'r, and roots of its two moments: g'Vg = U'U and g'X = U'Q.

    The roots of all clusters lie one below another. They have no more rows than the data, where the moments
    themselves would take clusters × p × p.
    """

    scores: Floats  # clusters × p
    adjusted: Floats  # U
    design: Floats  # Q
    sizes: Ints  # each cluster's number of rows in the roots

    @classmethod
    def of_stacks(cls, scores: Floats, adjusted: Floats, design: Floats) -> Self:
        """From roots that are clusters × rows × columns."""
        count, size = design.shape[:2]
        return cls(scores, np.concatenate(adjusted), np.concatenate(design), np.full(count, size))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in cls.__match_args__))

    @cached_property
    def _bounds(self) -> Ints:
        return np.r_[0, np.cumsum(self.sizes)]

    def sums(self, weights: Floats, values: Floats) -> Floats:
        """Each cluster's weighted sum of the values, which have a row for each row of the roots."""
        return sparse.csr_array((weights, np.arange(len(weights)), self._bounds)) @ values


def cr2_terms(fit: Fit, codes: Ints) -> tuple[Floats, ClusterTerms]:
    """A root of (X'V⁻¹X)⁻¹, and the terms in the units that it sets."""
    responses = ResponseCov(fit)
    at = responses.variances(fit.theta)
    root = power(responses.solve(at).information, -0.5)
    order, starts = sort_rows(codes)
    X = responses.rows.X[order]
    X, residuals = X @ root, responses.rows.y[order] - X @ fit.theta[: len(root)]
    R = responses.by_rows(at.errors)[order][:, order]
    loads = responses.Z[order] @ responses.by_levels([power(G, 0.5) for G in at.effects])
    return root, ClusterTerms.joined([_terms(*batch) for batch in _batches(R, loads, X, residuals, starts)])


def in_batches(clusters: Ints, entries: int) -> list[Ints]:
    """The clusters in sets that take little memory, if each takes so many entries."""
    return np.array_split(clusters, min(1 + len(clusters) * entries // ENTRIES_AT_ONCE, len(clusters)))


def _batches(
    R: sparse.csr_array, loads: sparse.csr_array, X: Floats, residuals: Floats, starts: Ints
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Stacks of V, X and r, where V = R + loads·loads'."""
    for _, places in by_size(starts, len(X)):
        size = places.shape[1]
        if size > LARGEST_DENSE_CLUSTER:
            for run in (slice(each[0], each[-1] + 1) for each in places):
                yield _projected(R[run, run], loads[run], X[run], residuals[run])
            continue
        for batch in in_batches(places, size * max(size, X.shape[1])):
            rows = batch.ravel()
            entries = (R[rows][:, rows] + loads[rows] @ loads[rows].T).tocoo()
            V = np.zeros((len(rows), size))
            V[entries.row, entries.col % size] = entries.data
            yield V.reshape(-1, size, size), X[batch], residuals[batch]


def _projected(
    R: sparse.csr_array, loads: sparse.csr_array, X: Floats, residuals: Floats
) -> tuple[Floats, Floats, Floats]:
    """One cluster's V, X and r on a span that block Lanczos grows until the terms stop changing."""
    loads = loads[:, np.unique(loads.indices)]
    basis, images, fresh, last = np.zeros((len(X), 0)), np.zeros((len(X), 0)), X, np.full(1, np.inf)
    projected = np.ones((1, 1, 1)), np.zeros((1, 1, X.shape[1])), np.zeros((1, 1))
    for _ in range(MOST_LANCZOS_STEPS):
        size = np.linalg.norm(fresh)
        vectors, lengths, _ = np.linalg.svd(fresh - basis @ (basis.T @ fresh), full_matrices=False)
        if not (vectors := vectors[:, lengths > LANCZOS_SPANNED * size]).size:
            break
        vectors = np.linalg.qr(vectors - basis @ (basis.T @ vectors))[0]
        fresh = R @ vectors + loads @ (loads.T @ vectors)
        basis, images = np.hstack([basis, vectors]), np.hstack([images, fresh])
        projected = (basis.T @ images)[None], (basis.T @ X)[None], (residuals @ basis)[None]
        cluster = _terms(*projected)
        moments = cluster.adjusted.T @ np.hstack([cluster.adjusted, cluster.design])
        terms = np.append(cluster.scores, moments)
        if np.abs(terms - last).max() < LANCZOS_SETTLED * np.abs(terms).max():
            break
        last = terms
    return projected


def _terms(V: Floats, X: Floats, residuals: Floats) -> ClusterTerms:
    """The terms of a stack of clusters.

    With V = DD' and X = DQ, B = D'SD is (D'D)(I − QQ')(D'D), and A = DB^(−½)D'.
    B's inverse root comes from the singular values of a root of B, which keeps twice the digits.
    """
    D = np.linalg.cholesky(V)
    Q = np.linalg.solve(D, X)
    axes, lengths, _ = np.linalg.svd(Q, full_matrices=False)
    left = np.where(1 - lengths**2 > FITTED_EXACTLY, 1 - lengths**2, 0)
    remainder = np.eye(V.shape[1]) - (axes * (1 - np.sqrt(left))[:, None]) @ axes.swapaxes(1, 2)
    vectors, values, _ = np.linalg.svd(D.swapaxes(1, 2) @ D @ remainder)
    kept = np.arange(V.shape[1]) < V.shape[1] - (left == 0).sum(1, keepdims=True)
    g = D @ (vectors * (kept / np.where(kept, values, 1))[:, None]) @ (vectors.swapaxes(1, 2) @ Q)
    return ClusterTerms.of_stacks(np.einsum("gnj,gn->gj", g, residuals), D.swapaxes(1, 2) @ g, Q)
