"""A long group's rows, replaced by their QR triangle: a few rows with the same cross-products."""

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.problem.sample import Grouping, Sample, sort_rows
from mixedrobust.problem.tolerances import COMPRESSED_CELLS_AT_ONCE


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
        mean_weight = np.exp(np.add.reduceat(counts * np.log(sample.weights[order]), starts) / totals)
    for batch in _batches(sizes, width):
        position = np.arange(sizes[batch].max())
        members = order[np.minimum(starts[batch, None] + position, len(order) - 1)]
        scale = np.where(position < sizes[batch, None], 1.0, 0.0)
        targets = firsts[batch, None] + np.arange(width)
        if weights is not None and sample.weights is not None:
            scale *= np.sqrt(sample.weights[members] / mean_weight[batch, None])
            weights[targets] = mean_weight[batch, None]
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
        cells, at_once = long[octave == power], max(1, COMPRESSED_CELLS_AT_ONCE // (width << power))
        batches += [cells[first : first + at_once] for first in range(0, len(cells), at_once)]
    return batches
