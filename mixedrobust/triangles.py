"""Triangular roots of cross-products."""

import numpy as np
from scipy.linalg import lapack

from mixedrobust.arrays import Floats

_ROWS_AT_ONCE = 4096
_SPANNED, _WELL_APART = 1e-9, 1e-4


def triangle(*parts: Floats, scale: Floats | None = None) -> Floats:
    """The square R, with no negative diagonal entry, for the parts side by side and their rows scaled."""
    edges = np.cumsum([0, *(part.shape[1] for part in parts)])
    width = edges[-1]
    if len(parts[0]) > _ROWS_AT_ONCE and (quick := _from_products(parts, scale)) is not None:
        return quick
    R = np.zeros((width, width))
    step = max(_ROWS_AT_ONCE, 4 * width)
    for first in range(0, len(parts[0]) if width else 0, step):
        rows = slice(first, first + step)
        block = np.empty((width + len(parts[0][rows]), width), order="F")
        block[:width] = R
        for part, left, right in zip(parts, edges, edges[1:], strict=False):
            block[width:, left:right] = part[rows]
        if scale is not None:
            block[width:] *= scale[rows, None]
        R = np.triu(lapack.dgeqrf(block, lwork=64 * width, overwrite_a=True)[0][:width])
    return R * np.where(np.diag(R) < 0, -1, 1)[:, None]


def _from_products(parts: tuple[Floats, ...], scale: Floats | None) -> Floats | None:
    """Cholesky's R, which is several times quicker; None unless the columns are far from dependent."""
    scaled = parts if scale is None else [part * scale[:, None] for part in parts]
    with np.errstate(over="ignore", invalid="ignore"):
        products = np.block([[left.T @ right for right in scaled] for left in scaled])
    try:
        R = np.linalg.cholesky(products).T
    except np.linalg.LinAlgError:
        return None
    return R if np.all(np.diag(R) ** 2 > _WELL_APART * np.diag(products)) else None


def spans(basis: Floats, columns: Floats) -> bool:
    """Whether the columns are combinations of those of `basis`, which must be independent."""
    R, width = triangle(basis, columns), basis.shape[1]
    left = np.linalg.norm(R[width:, width:], axis=0)
    return bool(np.all(left <= _SPANNED * np.linalg.norm(R[:, width:], axis=0)))


def lower_root(A: Floats) -> Floats:
    """The lower-triangular L with LL' = AA'. Columns of zeros in A stay exactly zero, and come last."""
    kept = A[:, A.any(axis=0)]
    L = np.zeros((len(A), len(A)))
    if kept.size:
        R = np.asarray(np.linalg.qr(kept.T, mode="r"))
        L[:, : len(R)] = R.T * np.where(np.diag(R) < 0, -1, 1)
    return L
