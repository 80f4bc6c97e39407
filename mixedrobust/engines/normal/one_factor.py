"""The normal model with one grouping factor, solved group by group.

In the turned coordinates of `diagonalise`, a group's V / σ² is diag(λ + 1) on the q rows that its effects
reach and the identity on the rest. With d = 1 / (λ + 1) and a = d z, the score for L is Σ R'(aa' − diag d)B.
REML treats β as missing, which adds d X Var[β] X' d inside the brackets.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mixedrobust.arrays import Floats
from mixedrobust.engines.groups import ExpectedErrors, Groups
from mixedrobust.engines.solution import Solution
from mixedrobust.engines.summaries import Summaries, diagonalise
from mixedrobust.engines.threads import map_chunks, sum_chunks
from mixedrobust.engines.workspace import Workspace


@dataclass(frozen=True, eq=False)
class _Turned:
    groups: Groups
    summaries: Summaries
    B: Floats
    turn: Floats
    d: Floats
    between: Floats  # √d times the turned [X y]
    products: Floats  # σ² [X y]'V⁻¹[X y]


def solve(
    workspace: Workspace, L: Floats, sigma: float, structure: Floats, reml: bool, beta: Floats | None
) -> Solution:
    def turn(groups: Groups) -> _Turned:
        summaries = groups.summaries(structure)
        B, turn, lam = diagonalise(summaries.R, L / sigma)
        d = 1 / (lam + 1)
        between = np.einsum("jlg,lcg->jcg", turn * np.sqrt(d)[:, None], summaries.between)
        products = sum((rows @ rows.T for rows in between), summaries.pooled.T @ summaries.pooled)
        return _Turned(groups, summaries, B, turn, d, between, products)

    chunks = map_chunks(turn, workspace.chunks)
    products, p = np.sum([chunk.products for chunk in chunks], axis=0), workspace.p
    # root·root' = (X'V⁻¹X)⁻¹ / σ²
    root = np.linalg.inv(np.linalg.cholesky(products[:p, :p])).T
    if beta is None:
        beta = root @ (root.T @ products[:p, p])
    coefficients = np.append(-beta, 1) / sigma
    # Each column is a combination of [X y] whose square enters the expected log-likelihood.
    columns = linalg.block_diag(root, 0) if reml else np.zeros((p + 1, 1))
    columns[:, -1] = coefficients

    def sums(chunk: _Turned) -> tuple[float, float, Floats, Floats]:
        z = columns.T @ chunk.between
        a = z * np.sqrt(chunk.d)[:, None]
        core = np.einsum("jcg,lcg->jlg", a, a)
        for j, entry in enumerate(chunk.d):
            core[j, j] -= entry
        cross = np.einsum("jlg,jkg->lkg", chunk.turn, np.einsum("jlg,lkg->jkg", core, chunk.B))
        within = chunk.summaries.pooled @ coefficients
        by_structure = np.zeros(0)
        if len(structure):
            by_structure = _expected_errors(chunk, L / sigma, columns, a).score(structure)
        return (
            float(np.einsum("jg,jg", z[:, -1], z[:, -1]) + within @ within),
            float(chunk.summaries.logdet.sum() - np.log(chunk.d).sum()),
            (chunk.summaries.R @ cross.transpose(0, 2, 1)).sum(0) / sigma,
            by_structure,
        )

    distance, logdet, by_root, by_structure = sum_chunks(sums, chunks)
    count = workspace.nobs - reml * p
    loglik = -0.5 * (distance + logdet + count * np.log(2 * np.pi * sigma**2))
    if reml:
        loglik += np.log(np.diag(root)).sum()
    by_beta = products[:p] @ coefficients / sigma
    # Scaling L and σ together only scales V, which gives σ's score from L's.
    by_log_sigma = distance - count - np.vdot(L, by_root)
    return Solution(loglik, beta, sigma**2 * root @ root.T, by_beta, (by_root,), by_log_sigma, by_structure)


def _expected_errors(chunk: _Turned, relative: Floats, columns: Floats, a: Floats) -> ExpectedErrors:
    groups, B = chunk.groups, chunk.B
    predicted = relative @ np.einsum("jkg,jcg->ckg", B, a)
    residuals = columns.T @ groups.rows[groups.q :] - groups.effects_by_row(predicted)
    unknown = np.eye(groups.q)[..., None] - np.einsum("jkg,jlg->klg", B * chunk.d[:, None], B)
    spread = groups.effects_by_row(np.tensordot(relative, relative @ unknown, 1))
    return ExpectedErrors(
        groups, np.vstack([residuals, groups.rows[: groups.q]]), np.vstack([residuals, spread])
    )
