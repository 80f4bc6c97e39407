"""Small matrices, one for each level, with the levels along the last axis. LAPACK is slow on so many."""

import numpy as np

from mixedrobust.arrays import Floats


def product(left: Floats, right: Floats) -> Floats:
    return left * right if len(right) == 1 else (left[:, :, None] * right[None]).sum(1)


def applied(matrices: Floats, vectors: Floats) -> Floats:
    return matrices[:, 0] * vectors if len(vectors) == 1 else (matrices * vectors).sum(1)


def flipped(matrices: Floats) -> Floats:
    return matrices.swapaxes(0, 1)


def inverse_root(matrices: Floats) -> Floats:
    """The upper triangles R with RR' = M⁻¹, column by column. They are NaN where M is not definite."""
    root = np.zeros(matrices.shape)
    root[0, 0] = matrices[0, 0] ** -0.5
    for i in range(1, len(root)):
        row = applied(flipped(root[:i, :i]), matrices[:i, i])
        root[i, i] = (matrices[i, i] - (row * row).sum(0)) ** -0.5
        root[:i, i] = -root[i, i] * applied(root[:i, :i], row)
    return root


def log_diagonal(roots: Floats) -> Floats:
    """The log determinants of triangles."""
    return np.log(roots.diagonal()).sum(1)


def eigh(matrices: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues, in no order, and the eigenvectors as columns."""
    if len(matrices) == 1:
        return matrices[0], np.ones_like(matrices)
    if len(matrices) > 2:
        values, vectors = np.linalg.eigh(matrices.T)
        return values.T, vectors.transpose(1, 2, 0)
    (first, cross), (_, second) = matrices
    half = 0.5 * (first - second)
    tangent = cross / (half + np.copysign(np.hypot(half, cross) + 1e-300, half))
    cosine = (1 + tangent * tangent) ** -0.5
    sine, shift = tangent * cosine, tangent * cross
    return np.array([first + shift, second - shift]), np.array([[cosine, -sine], [sine, cosine]])


def from_axes(values: Floats, vectors: Floats) -> Floats:
    """The inverse of `eigh`."""
    return product(vectors * values, flipped(vectors))


def inverse(matrices: Floats) -> Floats:
    """The inverses of definite matrices."""
    root = inverse_root(matrices)
    return product(root, flipped(root))
