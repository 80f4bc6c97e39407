"""The exact Hessian of a normal model with one factor and no error structure, with β profiled out.

In units of σ, with Λ = LL' and W = (I + ZΛZ')⁻¹, a group has M = Z'WZ, N = Z'WX and u = Z'Wr. With
C = (Σ X'WX)⁻¹, and for changes D and E in Λ, write K_D = Σ N'DN and a_D = Σ N'Du. The second derivative is

    Σ tr[(M/2 − S) D M E] + a_D' C a_E        S = uu'

REML adds NCN' to S, and tr(C K_D C K_E) / 2 to the sum. C itself changes by C K_D C. The derivatives in log σ
follow from those in L, because scaling both together only scales the responses' covariance.
"""

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.gaussian.one_factor import WhitenedChunk, whiten_all
from mixedrobust.integrators.gaussian.solution import regress
from mixedrobust.integrators.interface import ProfiledSlopes
from mixedrobust.parallel import sum_chunks
from mixedrobust.problem.problem import Problem


def profiled_slopes(problem: Problem, L: Floats, sigma: float, reml: bool) -> ProfiledSlopes:
    """In all q × q entries of L, row by row, and then in log σ."""
    (p, q), relative = (problem.p, problem.q), L / sigma
    chunks, products = whiten_all(problem, relative, np.empty(0))
    _, root, residual, combinations, _ = regress(products, sigma, True, None)
    counted = slice(0 if reml else p, None)  # the combinations that enter S

    def sums(chunk: WhitenedChunk) -> tuple[float, Floats, Floats, Floats]:
        U, z = chunk.top[:, :q], combinations.T @ chunk.top[:, q:]
        M, slopes = np.einsum("jag,jbg->abg", U, U), np.einsum("jag,jcg->acg", U, z)
        S = np.einsum("acg,bcg->abg", slopes[:, counted], slopes[:, counted])
        distance = np.vdot(z[:, -1], z[:, -1]) + chunk.summaries.pooled_squares(residual)
        flat, pairs = slopes.reshape(q * (p + 1), -1), (M / 2 - S).reshape(q * q, -1) @ M.reshape(q * q, -1).T
        return distance, (S - M).sum(2), pairs, flat @ flat.copy().T

    distance, by_scale, pairs, crossed = sum_chunks(sums, chunks)
    changes = np.einsum("ac,db->abcd", np.eye(q), relative / sigma)
    changes = (changes + changes.swapaxes(2, 3)).reshape(q * q, q * q)  # of Λ, for each entry of L
    # For each change: K and a in the axes of C, with u'Du in the corner.
    K = (changes @ crossed.reshape(q, p + 1, q, p + 1).swapaxes(1, 2).reshape(q * q, -1)).reshape(
        -1, p + 1, p + 1
    )
    a, of_beta, by_distance = K[:, :p, p], K[:, :p, :p], -K[:, p, p]
    pairs = pairs.reshape(q, q, q, q).transpose(1, 2, 3, 0).reshape(q * q, q * q)
    in_root = changes @ pairs @ changes.T + a @ a.T
    in_root += np.einsum("ac,bd->abcd", by_scale / sigma**2, np.eye(q)).reshape(q * q, q * q)
    if reml:
        in_root += np.einsum("jab,kab->jk", of_beta, of_beta) / 2
    entries, hessian = L.ravel(), np.empty((q * q + 1,) * 2)
    mixed = by_distance - (by_scale @ relative).ravel() / sigma - entries @ in_root
    hessian[:-1, :-1], hessian[-1, :-1], hessian[:-1, -1] = in_root, mixed, mixed
    hessian[-1, -1] = -2 * distance - entries @ (by_distance + mixed)
    by_log_sigma = 2 * np.eye(p) - np.einsum("j,jab->ab", entries, of_beta)
    root = sigma * root
    return ProfiledSlopes(
        hessian, root @ root.T, root @ np.concatenate([of_beta, by_log_sigma[None]]) @ root.T
    )
