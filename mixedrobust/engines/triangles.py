"""QR triangles, which replace many rows by a few with the same cross-products."""

import numpy as np
from scipy.linalg import lapack

from mixedrobust.arrays import Floats, Ints
from mixedrobust.engines.sample import Grouping, Sample, sort_rows

_ROWS_AT_ONCE = 4096
_SPANNED, _WELL_APART = 1e-9, 1e-4


def triangle(*parts: Floats, scale: Floats | None = None) -> Floats:
    """The square R, with no negative diagonal entry, for the parts side by side and their rows scaled."""
    edges = np.cumsum([0, *(part.shape[1] for part in parts)])
    width = edges[-1]
    if len(parts[0]) > _ROWS_AT_ONCE and (quick := _from_products(parts, scale)) is not None:
        return quick
    R = np.zeros((width, width))
    for first in range(0, len(parts[0]), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        block = np.empty((width + len(parts[0][rows]), width), order="F")
        block[:width] = R
        for part, left, right in zip(parts, edges, edges[1:], strict=False):
            block[width:, left:right] = part[rows]
        if scale is not None:
            block[width:] *= scale[rows, None]
        R = np.triu(lapack.dgeqrf(block, overwrite_a=True)[0][:width])
    return R * np.where(np.diag(R) < 0, -1, 1)[:, None]


def _from_products(parts: tuple[Floats, ...], scale: Floats | None) -> Floats | None:
    """Cholesky's R, which is several times quicker; None unless the columns are far from dependent."""
    scaled = parts if scale is None else [part * scale[:, None] for part in parts]
    products = np.block([[left.T @ right for right in scaled] for left in scaled])
    try:
        R = np.linalg.cholesky(products).T
    except np.linalg.LinAlgError:
        return None
    return R if np.all(np.diag(R) ** 2 > _WELL_APART * np.diag(products)) else None


def projection(basis: Floats, columns: Floats) -> Floats | None:
    """The T with basis·T = columns, for independent basis columns; or None if they do not span these."""
    R, width = triangle(basis, columns), basis.shape[1]
    if np.any(np.linalg.norm(R[width:, width:], axis=0) > _SPANNED * np.linalg.norm(R[:, width:], axis=0)):
        return None
    return np.linalg.solve(R[:width, :width], R[:width, width:])


def spans(basis: Floats, columns: Floats) -> bool:
    return projection(basis, columns) is not None


def lower_root(A: Floats) -> Floats:
    """The lower-triangular L with LL' = AA'. Columns of zeros in A stay exactly zero, and come last."""
    kept = A[:, A.any(axis=0)]
    L = np.zeros((len(A), len(A)))
    if kept.size:
        R = np.asarray(np.linalg.qr(kept.T, mode="r"))
        L[:, : len(R)] = R.T * np.where(np.diag(R) < 0, -1, 1)
    return L


def cells_of(sample: Sample) -> Ints:
    """A code for each row's group and stratum of the dispersion formula."""
    cells = sample.groupings[0].codes
    if sample.D is not None:
        for column in sample.D.T:
            values, which = np.unique(column, return_inverse=True)
            cells = np.unique(cells * len(values) + which, return_inverse=True)[1]
    return cells


def compress(sample: Sample) -> Sample:
    """An equivalent one-factor sample with at most as many rows in a cell as [Z X y] has columns.

    The likelihood of every family without correlated errors is unchanged, group by group.
    """
    (grouping,) = sample.groupings
    q, width = grouping.Z.shape[1], grouping.Z.shape[1] + sample.X.shape[1] + 1
    order, starts = sort_rows(cells_of(sample))
    sizes = np.diff(starts, append=len(order))
    counts = np.ones(len(order)) if sample.counts is None else sample.counts[order]
    totals = np.add.reduceat(counts, starts)
    kept = np.minimum(sizes, width)
    firsts = np.cumsum(kept) - kept
    source = np.repeat(starts - firsts, kept) + np.arange(kept.sum())

    def columns(rows: Ints) -> Floats:
        return np.concatenate([grouping.Z[rows], sample.X[rows], sample.y[rows][..., None]], axis=-1)

    rows, new_counts = columns(order[source]), counts[source]
    weights = None if sample.weights is None else sample.weights[order[source]]
    if sample.weights is not None:
        # A cell's geometric mean weight keeps the likelihood's constant.
        typical = np.exp(np.add.reduceat(counts * np.log(sample.weights[order]), starts) / totals)
    for batch in _batches(sizes, width):
        position = np.arange(sizes[batch].max())
        members = order[np.minimum(starts[batch, None] + position, len(order) - 1)]
        scale = 1.0 * (position < sizes[batch, None])
        targets = firsts[batch, None] + np.arange(width)
        if weights is not None and sample.weights is not None:
            scale *= np.sqrt(sample.weights[members] / typical[batch, None])
            weights[targets] = typical[batch, None]
        rows[targets] = np.linalg.qr(columns(members) * scale[..., None], mode="r")
        new_counts[targets] = 1
        new_counts[targets[:, -1]] = totals[batch] - width + 1
    merged = Grouping(grouping.codes[order[source]], grouping.n_levels, rows[:, :q], grouping.blocks)
    D = None if sample.D is None else sample.D[order[source]]
    return Sample(rows[:, -1], rows[:, q:-1], (merged,), weights, D, None, new_counts)


def _batches(sizes: Ints, width: int) -> list[Ints]:
    """The cells that are too long, in batches of like size, so that padding them wastes little."""
    long = np.flatnonzero(sizes > width)
    octave = np.ceil(np.log2(sizes[long])).astype(int)
    batches = []
    for power in np.unique(octave):
        cells, at_once = long[octave == power], max(1, 2**20 // (width << power))
        batches += [cells[first : first + at_once] for first in range(0, len(cells), at_once)]
    return batches
