"""Triangular roots of cross-products."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from scipy.linalg import block_diag, lapack

from mixedrobust.arrays import Floats

_ROWS_AT_ONCE = 8192  # few enough to stay in the cache
_SPANNED = 1e-9  # the share of a column's length that a basis may leave, and still span it
_WELL_APART = 1e-4  # Cholesky is accurate if each column keeps this share of its squares beside the others


def triangle(*parts: Floats, scale: Floats | None = None) -> Floats:
    """The square R, with no negative diagonal entry, for the parts side by side and their rows scaled."""
    if len(parts[0]) > _ROWS_AT_ONCE and (by_cholesky := _from_products(_blocks(parts, scale))) is not None:
        return by_cholesky
    width = sum(part.shape[1] for part in parts)
    R = np.zeros((width, width))
    for block in _blocks(parts, scale) if width else ():
        R = _upper(np.concatenate([R.T, block], axis=1).T)
    return R


def _upper(matrix: Floats) -> Floats:
    """R in the QR of the matrix, which it overwrites, with no negative diagonal entry."""
    R = lapack.dgeqrf(matrix, lwork=64 * matrix.shape[1], overwrite_a=True)[0][: matrix.shape[1]]
    on_top = np.arange(len(R))[:, None] <= np.arange(R.shape[1])
    return np.where(on_top, R * np.where(R.diagonal() < 0, -1, 1)[:, None], 0.0)


def _blocks(parts: tuple[Floats, ...], scale: Floats | None) -> Iterator[Floats]:
    """The scaled rows, transposed, in pieces that stay in the cache."""
    for first in range(0, len(parts[0]), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        block = np.concatenate([part[rows].T for part in parts], dtype=float)
        yield block if scale is None else block * scale[rows]


def _from_products(blocks: Iterator[Floats]) -> Floats | None:
    """Cholesky's R, which is several times quicker; None unless the columns are far from dependent."""
    with np.errstate(over="ignore", invalid="ignore"):
        # The copy keeps BLAS from its symmetric routine, which is slow for so few columns.
        products = reduce(np.add, (block @ block.copy().T for block in blocks))
    try:
        R = np.linalg.cholesky(products).T
    except np.linalg.LinAlgError:
        return None
    return R if np.all(np.diag(R) ** 2 > _WELL_APART * np.diag(products)) else None


def spans(basis: Floats, columns: Floats) -> bool:
    """Whether the columns are combinations of those of `basis`, which must be independent."""
    R, width = triangle(basis, columns), basis.shape[1]
    unexplained = np.linalg.norm(R[width:, width:], axis=0)
    return bool(np.all(unexplained <= _SPANNED * np.linalg.norm(R[:, width:], axis=0)))


def lower_root(A: Floats) -> Floats:
    """The lower-triangular L with LL' = AA'. Columns of zeros in A stay exactly zero, and come last."""
    kept = A[:, A.any(axis=0)]
    L = np.zeros((len(A), len(A)))
    if kept.size:
        R = _upper(kept.T)
        L[:, : len(R)] = R.T
    return L


def inverse_cholesky(products: Floats) -> Floats:
    """The upper triangle R with RR' = products⁻¹. NumPy's wrappers would take most of the time."""
    if not len(products):
        return np.zeros((0, 0))
    root, failed = lapack.dpotrf(products)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return lapack.dtrtri(root, overwrite_c=True)[0]


def block_diagonal(triangles: list[Floats]) -> Floats:
    """Their block-diagonal matrix. SciPy takes a quarter of a millisecond even for one."""
    return triangles[0] if len(triangles) == 1 else block_diag(*triangles)
