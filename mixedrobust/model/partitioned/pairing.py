"""Two models side by side, at least one of them of a Dask frame.

Each model's triangles are mapped in their own way, so their rows do not correspond. The workers read the
frame again, and reduce the columns of both together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg

from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import ModelError
from mixedrobust.formula import (
    Design,
    EvaluatedRows,
    Spec,
    add_fingerprints,
    fingerprint,
    group_hashes,
    stacked_frames,
)
from mixedrobust.laws.response.support import Reading
from mixedrobust.model.model import Model, sample_of
from mixedrobust.model.partitioned.tasks import for_workers, reduce_partitions
from mixedrobust.model.partitioned.workers import WorkerParts
from mixedrobust.problem.sample import Grouping, Sample
from mixedrobust.triangles import triangle

_FEW_GROUPS, _HEAD_ROWS = 200, 100


def comparable_responses(one: Design, other: Design) -> tuple[Floats, Floats]:
    """For each design, rows × numbers that agree if and only if the two describe the same observations."""
    alike = one.spec.reading is other.spec.reading

    def observed(design: Design) -> Floats:
        y, spec = np.asarray(design.y), design.spec
        if design.bounds is not None:
            return np.column_stack([design.bounds.lower, design.bounds.upper])
        if spec.reading is Reading.EVENTS:
            trials = np.ones(len(y)) if design.weights is None else design.weights
            return np.column_stack([np.round(y * trials), trials])[:, : 2 if alike else 1]
        if not alike and spec.categories is not None and spec.categories.dtype.kind in "iuf":
            y = spec.categories.to_numpy(float)[y.astype(np.intp) - 1]
        return y[:, None]

    return observed(one), observed(other)


def same_sample(one: Sample, other: Sample) -> bool:
    def arrays(sample: Sample) -> list[Floats | None]:
        groupings = [array for grouping in sample.all_groupings for array in (grouping.codes, grouping.Z)]
        return [
            sample.y,
            sample.X,
            sample.weights,
            sample.D,
            sample.E,
            sample.counts,
            sample.time,
            sample.bounds,
            *groupings,
        ]

    return len(one.all_groupings) == len(other.all_groupings) and all(
        a is b or (a is not None and b is not None and np.array_equal(a, b))
        for a, b in zip(arrays(one), arrays(other), strict=True)
    )


@dataclass(frozen=True, eq=False)
class _JointTriangle:
    """`upper` is the triangle of both designs' `_columns`; `pairs` are the groups of both that share rows."""

    fingerprints: tuple[int, ...]
    upper: Floats
    pairs: Ints
    same_responses: bool

    @classmethod
    def of(cls, specs: Sequence[Spec], partition: pd.DataFrame) -> "_JointTriangle | None":
        frames = [spec.complete_rows(partition) for spec in specs]
        if not any(len(rows.frame) for rows in frames):
            return None
        fingerprints = tuple(fingerprint(rows.frame) for rows in frames)
        if not np.array_equal(frames[0].positions, frames[1].positions):
            return cls(fingerprints, np.empty(0), np.empty(0, np.intp), False)
        one, other = (spec.own_rows(partition) for spec in specs)
        pairs = np.unique(one.factors[0].codes.astype(np.int64) << 32 | other.factors[0].codes)
        same = np.allclose(np.asarray(one.y), np.asarray(other.y), rtol=1e-12, atol=0)
        return cls(fingerprints, triangle(*_columns(one, other)), pairs, same)

    @classmethod
    def merge(cls, parts: Sequence["_JointTriangle"]) -> "_JointTriangle":
        fingerprints = tuple(map(add_fingerprints, zip(*(part.fingerprints for part in parts), strict=True)))
        same = all(part.same_responses for part in parts)
        upper = triangle(np.vstack([part.upper for part in parts])) if same else np.empty(0)
        return cls(fingerprints, upper, np.unique(np.concatenate([part.pairs for part in parts])), same)


@dataclass(frozen=True, eq=False)
class _FewRows:
    """For models that need real rows: some that span all the others, and the heads of a few groups.

    `frame` is None if the models' responses differ.
    """

    fingerprints: tuple[int, ...]
    frame: pd.DataFrame | None

    @classmethod
    def of(cls, specs: Sequence[Spec], partition: pd.DataFrame) -> "_FewRows | None":
        frames = [spec.complete_rows(partition) for spec in specs]
        if not any(len(rows.frame) for rows in frames):
            return None
        same = np.array_equal(frames[0].positions, frames[1].positions)
        fingerprints = tuple(fingerprint(rows.frame) for rows in frames)
        return cls(fingerprints, _thinned(specs, partition.take(frames[0].positions)) if same else None)

    @classmethod
    def merge(cls, specs: Sequence[Spec], parts: Sequence["_FewRows"]) -> "_FewRows":
        fingerprints = tuple(map(add_fingerprints, zip(*(part.fingerprints for part in parts), strict=True)))
        frames = [part.frame for part in parts if part.frame is not None]
        return cls(
            fingerprints, _thinned(specs, stacked_frames(frames)) if len(frames) == len(parts) else None
        )

    def sample(self, model: Model) -> Sample:
        """With the model's own numbers of levels, which tell apart most factors that these rows do not."""
        sample = sample_of(model.spec.without_levels().own_rows(self.frame))
        pairs = zip(sample.all_groupings, model.outline.all_groupings, strict=True)
        return sample.with_all_groupings([replace(few, n_levels=whole.n_levels) for few, whole in pairs])


def _thinned(specs: Sequence[Spec], rows: pd.DataFrame) -> pd.DataFrame | None:
    designs = [spec.own_rows(rows) for spec in specs]
    if not np.allclose(*comparable_responses(*designs), rtol=1e-12, atol=0):
        return None
    others = (array for d in designs for array in (d.time, d.E) if array is not None)
    columns = np.column_stack([*_columns(*designs), *others])
    sizes = np.linalg.norm(columns, axis=0)
    kept = [linalg.qr((columns / np.where(sizes, sizes, 1)).T, mode="r", pivoting=True)[1][: len(sizes)]]
    for spec in filter(lambda spec: spec.all_groupings, specs):
        hashes = group_hashes(spec.all_groupings[0], EvaluatedRows(rows, spec.context))
        chosen = np.flatnonzero(hashes <= np.unique(hashes)[:_FEW_GROUPS][-1])
        kept.append(pd.Series(chosen).groupby(hashes[chosen]).head(_HEAD_ROWS).to_numpy())
    return rows.take(np.unique(np.concatenate(kept)))


def _columns(one: Design, other: Design) -> list[Floats]:
    """The differences in offset and in log weight, and then each design's X, Z and D."""
    ones = np.ones((len(one.X), 1))
    offsets = [ones * 0 if d.offset is None else d.offset[:, None] for d in (one, other)]
    weights = [ones if d.weights is None else d.weights[:, None] for d in (one, other)]
    matrices = [
        (d.X, d.all_factors[0].Z if d.all_factors else ones[:, :0], ones if d.D is None else d.D)
        for d in (one, other)
    ]
    return [offsets[1] - offsets[0], np.log(weights[0] / weights[1]), *matrices[0], *matrices[1]]


def paired_samples(one: Model, other: Model) -> tuple[Sample, Sample] | None:
    """Small samples with matching rows, whose columns span each other as the models' own do.

    None if the models' rows or responses differ.
    """
    models = one, other
    distributed = any(isinstance(model.parts, WorkerParts) for model in models)
    if one.outline is other.outline:
        return one.some_groups, other.some_groups
    if not distributed and same_sample(one.sample, other.sample):
        return one.sample, other.sample
    if any(len(model.spec.groupings) > 1 for model in models):
        raise ModelError(
            "compare() cannot set a fit to a Dask frame beside one with several grouping factors. "
            "Fit both to the rows in memory."
        )
    by_rows = distributed or any(
        m.correlation or m.design.bounds or m.family.response.by_rows or not m.spec.groupings for m in models
    )
    specs = [for_workers(model.spec.without_levels() if by_rows else model.spec) for model in models]
    sources = [None if model.holds("design") else model.require_parts("compare()").source for model in models]
    wanted = tuple(
        source.fingerprint if source else fingerprint(model.design.frame)
        for source, model in zip(sources, models, strict=True)
    )
    columns = list(dict.fromkeys(specs[0].columns + specs[1].columns))
    frames = {id(s.frame): s.frame for s in sources if s and set(columns) <= set(s.frame.columns)}
    if not frames:
        raise ModelError(
            "compare() needs one Dask frame with the columns of both fits. Fit both to the same frame."
        )
    for frame in frames.values():
        if by_rows:
            few = reduce_partitions(
                frame[columns], partial(_FewRows.of, specs), partial(_FewRows.merge, specs)
            )
            if few.fingerprints == wanted:
                return None if few.frame is None else (few.sample(one), few.sample(other))
            continue
        joint = reduce_partitions(frame[columns], partial(_JointTriangle.of, specs), _JointTriangle.merge)
        if joint.fingerprints == wanted:
            return _samples(joint, one, other) if joint.same_responses else None
    raise ModelError(
        "The fits use different rows or values, or the Dask frame has changed since, so compare() cannot "
        "match them. Fit both to the same frame."
    )


def _samples(joint: _JointTriangle, one: Model, other: Model) -> tuple[Sample, Sample]:
    widths = [matrix.shape[1] for matrix in _columns(one.design, other.design)]
    rows = joint.upper / np.sqrt(one.sample.nobs)
    offset, log_weights, *matrices = np.split(rows, np.cumsum(widths)[:-1], axis=1)
    (first,), (second,) = one.sample.groupings, other.sample.groupings
    same_groups = len(joint.pairs) == first.n_levels == second.n_levels
    # Only whether the two factors are the same is kept: if not, they get different numbers of levels.
    codes = np.zeros(len(rows), np.intp)
    inner = Grouping(codes, 1, matrices[1], first.blocks)
    outer = Grouping(codes, 1 if same_groups else 2, matrices[4], second.blocks)
    return (
        Sample(offset[:, 0], matrices[0], (inner,), np.exp(log_weights[:, 0]), matrices[2]),
        Sample(np.zeros(len(rows)), matrices[3], (outer,), None, matrices[5]),
    )
