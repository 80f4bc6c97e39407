"""Operations on covariance matrices whose results do not depend on how the coefficients are coded."""

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.inference.tolerances import NULL_EIGENVALUE, UNRESOLVED_INFORMATION


def power(matrix: Floats, exponent: float) -> Floats:
    """A power of a symmetric matrix, or of a stack. Eigenvalues that are all but zero stay zero."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > NULL_EIGENVALUE * values.max(axis=-1, keepdims=True, initial=0)
    values = np.where(kept, values, 1) ** exponent * kept
    return (vectors * values[..., None, :]) @ vectors.swapaxes(-1, -2)


def inverse_root(information: Floats, unresolved: float = UNRESOLVED_INFORMATION) -> Floats:
    """A root of the inverse, without the directions that the design cannot tell apart."""
    size = np.sqrt(np.maximum(np.diag(information), UNRESOLVED_INFORMATION))
    values, vectors = np.linalg.eigh(information / np.outer(size, size))
    kept = values > unresolved * values.max(initial=0)
    return vectors[:, kept] / np.sqrt(values[kept]) / size[:, None]


def clipped(matrix: Floats, low: float, high: float) -> Floats:
    """A symmetric matrix, or a stack, with its eigenvalues moved into a range."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.clip(values, low, high)[..., None, :]) @ vectors.swapaxes(-1, -2)


def larger(first: Floats, second: Floats) -> Floats:
    """The larger variance along each of the axes on which both matrices are diagonal."""
    root, inverse = power(first + second, 0.5), power(first + second, -0.5)
    return first + root @ clipped(inverse @ (second - first) @ inverse, 0, 1) @ root


def transport(old: Floats, new: Floats) -> Floats:
    """The T with T·old·T' = new that only stretches along those axes."""
    root, inverse = power(old, 0.5), power(old, -0.5)
    return root @ power(inverse @ new @ inverse, 0.5) @ inverse


def variances(rows: Floats, cov: Floats) -> Floats:
    """The diagonal of rows·cov·rows', also for a stack of matrices."""
    return ((rows @ cov) * rows).sum(-1)
