"""The normal model without random effects: generalised least squares.

REML treats β as missing, which adds X Var[β] X' to the products of residuals that the structure learns from.
"""

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.gaussian.solution import Solution, regress
from mixedrobust.problem.groups import ExpectedErrors
from mixedrobust.problem.problem import Problem


def products_at(problem: Problem, sigma: float, structure: Floats) -> Floats:
    """σ² X'V⁻¹[X y]."""
    whitened = (groups.whiten(groups.rows, structure).rows for groups in problem.pooled_chunks)
    return np.sum([white[:-1] @ white.T for white in whitened], axis=0)


def solve(
    problem: Problem,
    sigma: float,
    structure: Floats,
    reml: bool,
    beta: Floats | None,
    total: Floats | None = None,
) -> Solution:
    """The solution, or this part's share of it if `total` is the sum of the products of several parts."""
    chunks = problem.pooled_chunks
    whitened = [groups.whiten(groups.rows, structure) for groups in chunks]
    products = np.sum([white[:-1] @ white.T for white, _ in whitened], axis=0)
    beta, root, residual, combinations, df = regress(products if total is None else total, sigma, reml, beta)
    distance, logdet, by_structure = 0.0, 0.0, np.zeros(len(structure))
    for groups, (white, logdets) in zip(chunks, whitened, strict=True):
        distance += np.square(residual @ white).sum()
        logdet += logdets.sum()
        if len(structure):
            residuals = (groups.rows.T @ combinations).T
            by_structure += ExpectedErrors(groups, residuals, residuals).score(structure)
    count = problem.nobs - df
    loglik = -0.5 * (distance + logdet + count * np.log(2 * np.pi * sigma**2))
    if reml:
        loglik += np.log(np.diag(root)).sum()
    by_beta = products @ residual / sigma
    return Solution(loglik, beta, sigma**2 * root @ root.T, by_beta, (), distance - count, by_structure)


def expected_information(problem: Problem, structure: Floats) -> Floats | None:
    """The information about log σ and the correlation; None with a dispersion, or if it is slow to find."""
    total = np.zeros((1 + len(structure),) * 2)
    for groups in problem.pooled_chunks:
        if problem.n_eta or groups.process is None:
            return None
        repeats = np.ones(len(groups.starts)) if groups.repeats is None else groups.repeats
        if (part := groups.process.information(structure, repeats)) is None:
            return None
        total += part
    return total
