"""Series with the same times and dispersion, replaced by a few that have the same cross-products.

Lay each series' [X y] out as one row of a table. The table's rank is about the number of visits plus that of
the baseline covariates, however many patients there are, and its principal rows can stand in for them all.
"""

from functools import partial

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.laws.correlation.patterns import sort_alike
from mixedrobust.problem.groups import Groups

_FEWEST, _WIDEST = 16, 1000
_ROUNDING = 1e-13


def pooled(groups: Groups) -> Groups:
    """For groups that are series, without random effects."""
    keys = groups.D if groups.time is None else np.vstack([groups.time, groups.D])
    alone = np.ones(len(groups.starts), bool)
    sources, blocks, repeats, logdet = [], [], [], []
    for size in np.flatnonzero(np.bincount(groups.sizes) >= _FEWEST):
        series = np.flatnonzero(groups.sizes == size)
        rows = groups.starts[series, None] + np.arange(size)
        order, firsts = sort_alike(np.hstack([np.zeros((len(rows), 1)), *keys[:, rows]]))
        ends = np.append(firsts[1:], len(order))
        for first, end in np.column_stack([firsts, ends])[ends - firsts >= _FEWEST]:
            alike = order[first:end]
            few = _principal_rows(groups.rows[:, rows[alike]].transpose(1, 2, 0).reshape(len(alike), -1))
            if few is not None:
                alone[series[alike]] = False
                sources.append(np.full(len(few), series[alike[0]]))
                blocks.append(few.reshape(-1, len(groups.rows)).T)
                repeats.append(np.full(len(few), len(alike) / len(few)))
                logdet.append(np.full(len(few), groups.logdet[series[alike]].sum() / len(few)))
    if alone.all():
        return groups
    source, count = np.concatenate([np.flatnonzero(alone), *sources]), np.r_[np.ones(alone.sum()), *repeats]
    starts, like = _rows_of(groups, source)
    return Groups(
        partial(np.asfortranarray, np.hstack([groups.rows[:, alone.repeat(groups.sizes)], *blocks])),
        0,
        starts,
        groups.n[source] * count,
        np.concatenate([groups.logdet[alone], *logdet]),
        groups.D[:, like],
        groups.D_totals[:, source] * count,
        None if groups.time is None else groups.time[like],
        groups.correlation,
        repeats=count,
    )


def _principal_rows(table: Floats) -> Floats | None:
    """None if they would be no fewer, or too costly to find."""
    norms = np.linalg.norm(table, axis=0)
    used = norms > 0
    if not used.any() or min(len(table), used.sum()) > _WIDEST:
        return None
    scaled = table[:, used] / norms[used]
    scaled = np.linalg.qr(scaled, mode="r") if len(scaled) > scaled.shape[1] else scaled
    _, values, vectors = np.linalg.svd(scaled, full_matrices=False)
    kept = values > _ROUNDING * values[0]
    few = np.zeros((kept.sum(), table.shape[1]))
    few[:, used] = values[kept, None] * vectors[kept] * norms[used]
    return few if len(few) < len(table) else None


def _rows_of(groups: Groups, series: Ints) -> tuple[Ints, Ints]:
    """Where these series start when they are laid end to end, and their rows."""
    sizes = groups.sizes[series]
    starts = np.cumsum(sizes) - sizes
    return starts, np.arange(sizes.sum()) + np.repeat(groups.starts[series] - starts, sizes)
