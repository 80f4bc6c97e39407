"""One sample from several that code their groups alike."""

from dataclasses import replace

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.engines.sample import Grouping, Sample


def stack(samples: list[Sample]) -> Sample:
    def joined(name: str) -> Floats | None:
        parts = [getattr(sample, name) for sample in samples]
        if all(part is None for part in parts):
            return None
        # Only weights and counts can be missing from some of the samples.
        return np.concatenate(
            [np.ones(len(s.y)) if part is None else part for s, part in zip(samples, parts, strict=True)]
        )

    groupings = tuple(
        Grouping(
            np.concatenate([g.codes for g in same]),
            max(g.n_levels for g in same),
            np.concatenate([g.Z for g in same]),
            same[0].blocks,
        )
        for same in zip(*(sample.groupings for sample in samples), strict=True)
    )
    y, X = np.concatenate([s.y for s in samples]), np.concatenate([s.X for s in samples])
    return Sample(y, X, groupings, *map(joined, ("weights", "D", "time", "counts")))


def with_blank_rows(sample: Sample, n_groups: int) -> Sample:
    """Give each group without rows a row of zeros that counts for none, so that engines see its prior."""
    (grouping,) = sample.groupings
    codes = np.flatnonzero(np.bincount(grouping.codes, minlength=n_groups) == 0)
    if not len(codes):
        return sample

    def zeros(like: Floats) -> Floats:
        return np.zeros((len(codes), *like.shape[1:]))

    D, time = (None if array is None else zeros(array) for array in (sample.D, sample.time))
    blank = replace(grouping, codes=codes, Z=zeros(grouping.Z))
    return stack([sample, Sample(zeros(sample.y), zeros(sample.X), (blank,), None, D, time, zeros(sample.y))])
