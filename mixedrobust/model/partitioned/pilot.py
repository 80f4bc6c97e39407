"""The little that the client sees of groups on the workers: a pilot sample, and representative times."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.laws.correlation.schedule import Schedule
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.laws.correlation.unstructured import MOST_OCCASIONS_IN_ALL
from mixedrobust.problem.coordinates import Coordinates
from mixedrobust.problem.problem import pilot_size
from mixedrobust.problem.sample import Sample, sort_rows, stack
from mixedrobust.problem.tolerances import PILOT_ROWS, UNSEEN, WITNESSES
from mixedrobust.triangles import triangle

_MOST_ROWS = 100_000
_TYPICAL_SERIES = 200


def pilot_sample(
    each: Callable[[Callable[[Any], Sample | None]], list[Sample | None]],
    outline: Sample,
    n_parts: int,
    coordinates: Coordinates,
    correlation: Correlation | None,
) -> Sample:
    """Random groups, cut short if they are long; and a few more wherever a rare column would be missing."""
    n_groups = outline.n_units
    wanted = min(pilot_size(n_groups, outline.nobs) if outline.all_groupings else PILOT_ROWS, n_groups)
    longest = _MOST_ROWS // wanted
    pilot = _end_to_end(each(partial(_random_groups, wanted / n_groups, longest)))
    columns = partial(_standard_columns, coordinates, correlation)
    for number, matrix in enumerate(columns(pilot)):
        for _ in matrix.T:
            _, sizes, axes = np.linalg.svd(triangle(columns(pilot)[number]))
            if not len(missing := axes[sizes**2 < UNSEEN * max(sizes[0] ** 2, 1)]):
                break
            count = -(-WITNESSES // n_parts)
            pilot = _end_to_end(
                [pilot, *each(partial(_groups_with_rare_columns, columns, number, missing, count, longest))]
            )
    return pilot


def _standard_columns(
    coordinates: Coordinates, correlation: Correlation | None, sample: Sample
) -> list[Floats]:
    matrices = [coordinates.centred(sample.X) @ coordinates.x_map]
    matrices += [g.Z @ z_map for g, z_map in zip(sample.groupings, coordinates.z_maps, strict=True)]
    matrices += [] if sample.D is None else [sample.D @ coordinates.d_map]
    matrices += [] if sample.E is None else [sample.E @ coordinates.e_map]
    occasions = () if correlation is None else correlation._own_times()
    return matrices if not occasions else [*matrices, 1.0 * np.equal.outer(sample.times, occasions)]


def _random_groups(chance: float, longest: int, part: Any) -> Sample | None:
    rng, count = np.random.default_rng(part.place.number), part.sample.n_units
    chosen = rng.choice(count, min(int(chance * count + rng.uniform()), count), replace=False)
    return _groups(part.sample, chosen, longest, np.empty(0, np.intp))


def _groups_with_rare_columns(
    columns: Callable[[Sample], list[Floats]],
    number: int,
    missing: Floats,
    count: int,
    longest: int,
    part: Any,
) -> Sample | None:
    sizes = np.abs(missing @ columns(part.sample)[number].T)
    largest = np.argsort(-sizes, axis=1)[:, :count]
    rows = largest[np.take_along_axis(sizes, largest, axis=1) ** 2 > UNSEEN]
    return _groups(part.sample, part.sample.unit_codes[rows], longest, rows)


def _groups(sample: Sample, chosen: Ints, longest: int, needed: Ints) -> Sample | None:
    """A long group keeps its first times; or, without times, random rows."""
    codes = sample.unit_codes
    if not len(rows := np.flatnonzero(np.isin(codes, chosen))):
        return None
    turn = np.random.default_rng(0).uniform(size=len(rows)) if sample.time is None else sample.time[rows]
    order, starts = sort_rows(codes[rows], turn)
    place = np.arange(len(rows)) - np.repeat(starts, np.diff(starts, append=len(rows)))
    return sample.take(np.union1d(rows[order][place < longest], needed))


def _end_to_end(samples: Sequence[Sample | None]) -> Sample:
    """The groups of each get codes of their own."""
    present = [sample for sample in samples if sample is not None]
    ends = np.cumsum([[g.n_levels for g in sample.all_groupings] for sample in present], axis=0).tolist()
    moved = [
        sample.with_all_groupings(
            [
                replace(g, codes=g.codes + end - g.n_levels, n_levels=end)
                for g, end in zip(sample.all_groupings, own, strict=True)
            ]
        )
        for sample, own in zip(present, ends, strict=True)
    ]
    return stack(moved)


def representative_series(schedules: Sequence[Schedule]) -> Schedule:
    """A few series from which a structure learns what it would from all.

    They are typical ones, those with the extremes of size, span and gap, and, where times are few, one for
    each pair of times that share a series, and for each time enough to show that it is not too rare.
    """
    sizes, time = np.concatenate([s.sizes for s in schedules]), np.concatenate([s.time for s in schedules])
    starts, owner = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
    gaps = np.diff(time, append=np.inf)
    gaps[starts + sizes - 1] = np.inf
    chosen = [sizes.argmax(), (time[starts + sizes - 1] - time[starts]).argmax(), owner[gaps.argmin()]]
    chosen += np.linspace(0, len(sizes) - 1, _TYPICAL_SERIES).astype(int).tolist()
    times, which = np.unique(time, return_inverse=True)
    if len(times) <= MOST_OCCASIONS_IN_ALL:
        seen = np.zeros((len(times), len(sizes)), bool)
        seen[which, owner] = True
        for having in map(np.flatnonzero, seen):
            chosen += [*having[seen[:, having].argmax(axis=1)], *having[: sizes.max() + 1]]
    kept = np.isin(np.arange(len(sizes)), chosen)
    return Schedule(time[kept[owner]], np.cumsum(sizes[kept]) - sizes[kept])
