"""The normal model with one grouping factor, solved group by group.

On the q rows of a group that its effects reach, V / σ² = I + BB' = CC' with B = RL / σ; on the rest it is
the identity. With U = C⁻¹R and z = C⁻¹Q'r / σ, the score for L is Σ U'(zz' − I)U·L / σ². REML treats β as
missing, which adds C⁻¹Q'X Var[β] X'QC⁻ᵀ / σ² inside the brackets.
"""

from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.gaussian.solution import Solution, regress
from mixedrobust.parallel import map_chunks, sum_chunks
from mixedrobust.problem.groups import ExpectedErrors, Groups, Summaries
from mixedrobust.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class WhitenedChunk:
    groups: Groups
    summaries: Summaries
    top: Floats  # C⁻¹Q'[Z X y]
    products: Floats  # σ² [Z X]'V⁻¹[Z X y], from those rows alone
    logdet: float


def _whiten(groups: Groups, relative: Floats, structure: Floats) -> WhitenedChunk:
    """The chunk times C⁻¹ at L / σ = `relative`. Cholesky's method runs over rows, for all groups at once."""
    summaries = groups.summaries(structure)
    B, top, logdet = relative.T @ summaries.R, np.empty_like(summaries.top), summaries.logdet.sum()
    V = np.einsum("jkg,lkg->jlg", B, B)
    for j in range(groups.q):
        pivot = 1 + V[j, j]
        scale = 1 / np.sqrt(pivot)
        logdet += np.log(pivot).sum()
        for later in range(j + 1, groups.q):
            V[later, j] *= scale
            V[later, j + 1 : later + 1] -= V[later, j] * V[j + 1 : later + 1, j]
        row = summaries.top[j]
        for earlier in range(j):
            row = row - V[j, earlier] * top[earlier]
        np.multiply(row, scale, out=top[j])
    # y's own row is not needed, and BLAS is several times quicker on a product that is not symmetric.
    return WhitenedChunk(groups, summaries, top, (top[:, :-1] @ top.transpose(0, 2, 1)).sum(0), logdet)


def whiten_all(
    problem: Problem, relative: Floats, structure: Floats
) -> tuple[tuple[WhitenedChunk, ...], Floats]:
    """The whitened chunks, and σ² X'V⁻¹[X y]."""

    def whiten(groups: Groups) -> tuple[WhitenedChunk, Floats]:
        chunk = _whiten(groups, relative, structure)
        return chunk, chunk.products[groups.q :, groups.q :] + chunk.summaries.pooled[:-1]

    chunks, parts = zip(*map_chunks(whiten, problem.chunks), strict=True)
    return chunks, sum(parts[1:], parts[0])


def products_at(problem: Problem, L: Floats, sigma: float, structure: Floats) -> Floats:
    """σ² X'V⁻¹[X y]."""
    return whiten_all(problem, L / sigma, structure)[1]


def solve(
    problem: Problem,
    L: Floats,
    sigma: float,
    structure: Floats,
    reml: bool,
    beta: Floats | None,
    total: Floats | None = None,
) -> Solution:
    """The solution, or this part's share of it if `total` is the sum of the products of several parts."""
    q, relative = problem.q, L / sigma
    chunks, products = whiten_all(problem, relative, structure)
    beta, root, residual, combinations, df = regress(products if total is None else total, sigma, reml, beta)

    def sums(chunk: WhitenedChunk) -> tuple[float, float, Floats, Floats]:
        """The chunk's squared distance and log det, and its parts of the scores of L and the structure."""
        z = combinations.T @ chunk.top[:, q:]
        slopes = np.einsum("jag,jcg->acg", chunk.top[:, :q], z)
        by_structure = np.zeros(0)
        if len(structure):
            by_structure = _expected_errors(chunk, relative, combinations, slopes).score(structure)
        distance = sum(row @ row for row in z[:, -1]) + chunk.summaries.pooled_squares(residual)
        flat = slopes.reshape(q, -1)
        return float(distance), chunk.logdet, flat @ flat.T - chunk.products[:q, :q], by_structure

    distance, logdet, by_scale, by_structure = sum_chunks(sums, chunks)
    count = problem.nobs - df
    loglik = -0.5 * (distance + logdet + count * np.log(2 * np.pi * sigma**2))
    if reml:
        loglik += np.log(np.diag(root)).sum()
    by_beta, by_root = products @ residual / sigma, by_scale @ relative / sigma
    # Scaling L and σ together only scales V, which gives σ's score from L's.
    by_log_sigma = distance - count - np.vdot(L, by_root)
    return Solution(loglik, beta, sigma**2 * root @ root.T, by_beta, (by_root,), by_log_sigma, by_structure)


def moment_estimates(problem: Problem) -> tuple[Floats, float]:
    """Var[b] and σ² from the least-squares residuals r. σ² is NaN if the effects leave no rows for it.

    σ² comes from the part of r that Z cannot explain, and Var[b] matches the products of Z'r to their means.
    """

    def sums(groups: Groups) -> tuple[Floats, ...]:
        summaries = groups.summaries(np.empty(0))
        u, gram = np.einsum("jag,jg->ag", summaries.R, summaries.between[:, -1]), summaries.gram
        rank, flat = np.count_nonzero(summaries.R.diagonal()), gram.reshape(groups.q**2, -1)
        return summaries.pooled[-1, -1], np.asarray(rank), u @ u.T, gram.sum(2), flat @ flat.T

    (squares, rank, products, gram, pairs), q = sum_chunks(sums, problem.chunks), problem.q
    if problem.nobs <= rank:
        return np.eye(q), np.nan
    variance, pairs = squares / (problem.nobs - rank), pairs.reshape(q, q, q, q).swapaxes(1, 2)
    cov = np.linalg.lstsq(pairs.reshape(q * q, -1), (products - variance * gram).ravel(), rcond=None)[0]
    return cov.reshape(q, q), float(variance)


def _expected_errors(
    chunk: WhitenedChunk, relative: Floats, combinations: Floats, slopes: Floats
) -> ExpectedErrors:
    """E[ee' | y] / σ² for the chunk's groups."""
    groups, scale = chunk.groups, relative @ relative.T
    Z, explained = groups.rows[: groups.q], scale @ chunk.top[:, : groups.q]
    residuals = combinations.T @ groups.rows[groups.q :] - groups.effects_by_row(
        scale @ slopes.transpose(1, 0, 2)
    )
    spread = groups.effects_by_row(scale[..., None] - np.einsum("jag,jbg->abg", explained, explained))
    return ExpectedErrors(groups, np.vstack([residuals, Z]), np.vstack([residuals, spread]))
