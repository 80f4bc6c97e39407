"""Two models side by side, at least one of them of a Dask frame.

Each model's triangles are turned in their own way, so their rows do not correspond. The workers read the
frame again, and reduce the columns of both together.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import ModelError
from mixedrobust.formula import Design, Spec, add_fingerprints, fingerprint
from mixedrobust.model.model import Model
from mixedrobust.model.partitioned.tasks import fold, for_workers
from mixedrobust.problem.sample import Grouping, Sample
from mixedrobust.triangles import triangle


def same_sample(one: Sample, other: Sample) -> bool:
    def arrays(sample: Sample) -> list[Floats | None]:
        groupings = [array for grouping in sample.groupings for array in (grouping.codes, grouping.Z)]
        return [sample.y, sample.X, sample.weights, sample.D, sample.counts, *groupings]

    return len(one.groupings) == len(other.groupings) and all(
        a is b or (a is not None and b is not None and np.array_equal(a, b))
        for a, b in zip(arrays(one), arrays(other), strict=True)
    )


@dataclass(frozen=True, eq=False)
class _Joint:
    """`upper` is the triangle of both designs' `_columns`; `pairs` are the groups of both that share rows."""

    fingerprints: tuple[int, ...]
    upper: Floats
    pairs: Ints
    same_responses: bool

    @classmethod
    def of(cls, specs: Sequence[Spec], partition: pd.DataFrame) -> "_Joint | None":
        frames = [spec.complete_rows(partition) for spec in specs]
        if not any(len(rows.frame) for rows in frames):
            return None
        prints = tuple(fingerprint(rows.frame) for rows in frames)
        if not np.array_equal(frames[0].positions, frames[1].positions):
            return cls(prints, np.empty(0), np.empty(0, np.intp), False)
        one, other = (spec.own_rows(partition) for spec in specs)
        pairs = np.unique(one.factors[0].codes.astype(np.int64) << 32 | other.factors[0].codes)
        same = np.allclose(np.asarray(one.y), np.asarray(other.y), rtol=1e-12, atol=0)
        return cls(prints, triangle(*_columns(one, other)), pairs, same)

    @classmethod
    def merge(cls, parts: Sequence["_Joint"]) -> "_Joint":
        prints = tuple(map(add_fingerprints, zip(*(part.fingerprints for part in parts), strict=True)))
        same = all(part.same_responses for part in parts)
        upper = triangle(np.vstack([part.upper for part in parts])) if same else np.empty(0)
        return cls(prints, upper, np.unique(np.concatenate([part.pairs for part in parts])), same)


def _columns(one: Design, other: Design) -> list[Floats]:
    """The differences in offset and in log weight, and then each design's X, Z and D."""
    ones = np.ones((len(one.X), 1))
    offsets = [ones * 0 if d.offset is None else d.offset[:, None] for d in (one, other)]
    weights = [ones if d.weights is None else d.weights[:, None] for d in (one, other)]
    matrices = [(d.X, d.factors[0].Z, ones if d.D is None else d.D) for d in (one, other)]
    return [offsets[1] - offsets[0], np.log(weights[0] / weights[1]), *matrices[0], *matrices[1]]


def paired_samples(one: Model, other: Model) -> tuple[Sample, Sample] | None:
    """Small samples with matching rows, whose columns span each other as the models' own do.

    None if the models' rows or responses differ.
    """
    if same_sample(one.sample, other.sample):
        return one.sample, other.sample
    models, specs = (one, other), [for_workers(model.spec) for model in (one, other)]
    if any(len(model.sample.groupings) > 1 or model.correlation is not None for model in models):
        raise ModelError(
            "compare() cannot set a fit to a Dask frame beside one with several grouping factors or a "
            "correlation. Fit both to the rows in memory."
        )
    sources = [model.require_source("compare()") if model.partitioned else None for model in models]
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
        joint = fold(frame[columns], partial(_Joint.of, specs), _Joint.merge)
        if joint.fingerprints == wanted:
            return _samples(joint, one, other) if joint.same_responses else None
    raise ModelError(
        "The fits use different rows or values, or the Dask frame has changed since, so compare() cannot "
        "match them. Fit both to the same frame."
    )


def _samples(joint: _Joint, one: Model, other: Model) -> tuple[Sample, Sample]:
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
