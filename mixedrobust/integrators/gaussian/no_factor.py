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
    whitened = (groups.whiten(groups.rows, structure)[0] for groups in problem.pooled_chunks)
    return np.sum([white[:-1] @ white.T for white in whitened], axis=0)


def solve(
    problem: Problem,
    sigma: float,
    structure: Floats,
    reml: bool,
    beta: Floats | None,
    total: Floats | None = None,
) -> Solution:
    """If the problem is one part of several, `total` is the sum of their products."""
    p, chunks = problem.p, problem.pooled_chunks
    whitened = [groups.whiten(groups.rows, structure) for groups in chunks]
    products = np.sum([white[:-1] @ white.T for white, _ in whitened], axis=0)
    beta, root, coefficients, columns = regress(products if total is None else total, sigma, reml, beta)
    distance, logdet, by_structure = 0.0, 0.0, np.zeros(len(structure))
    for groups, (white, logdets) in zip(chunks, whitened, strict=True):
        distance += np.square(coefficients @ white).sum()
        logdet += logdets.sum()
        if len(structure):
            residuals = (groups.rows.T @ columns).T
            by_structure += ExpectedErrors(groups, residuals, residuals).score(structure)
    count = problem.nobs - reml * p
    loglik = -0.5 * (distance + logdet + count * np.log(2 * np.pi * sigma**2))
    loglik += reml * np.log(np.diag(root)).sum()
    by_beta = products @ coefficients / sigma
    return Solution(loglik, beta, sigma**2 * root @ root.T, by_beta, (), distance - count, by_structure)


def expected_information(problem: Problem, structure: Floats) -> Floats | None:
    """About log σ and the correlation, where there is no dispersion and the process knows it."""
    total = np.zeros((1 + len(structure),) * 2)
    for groups in problem.pooled_chunks:
        if problem.n_eta or groups.process is None:
            return None
        repeats = np.ones(len(groups.starts)) if groups.repeats is None else groups.repeats
        if (part := groups.process.information(structure, repeats)) is None:
            return None
        total += part
    return total
