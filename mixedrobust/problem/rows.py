"""A sample's rows one by one in standardised coordinates, for laws that summaries of groups cannot serve."""

from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Bools, Floats
from mixedrobust.problem.coordinates import Coordinates
from mixedrobust.problem.sample import Grouping, Sample


@dataclass(frozen=True, eq=False)
class Rows:
    """In the sample's order. A row's errors have scale σ·exp(Dη + log_scale)."""

    y: Floats
    lower: Floats
    upper: Floats
    seen: Bools  # the rows that are not censored
    X: Floats
    groupings: tuple[Grouping, ...]
    D: Floats
    log_scale: Floats
    origin: Floats  # a response in the data's units is origin + unit·y

    @classmethod
    def of(cls, sample: Sample, coordinates: Coordinates) -> "Rows":
        origin, n = sample.X @ coordinates.origin, len(sample.y)
        lower, upper = sample.limits.T
        y, low, high = ((values - origin) / coordinates.unit for values in (sample.y, lower, upper))
        return cls(
            y,
            low,
            high,
            lower == upper,
            sample.X @ coordinates.x_map,
            tuple(
                Grouping(g.codes, g.n_levels, g.Z @ z_map, g.blocks)
                for g, z_map in zip(sample.groupings, coordinates.z_maps, strict=True)
            ),
            np.zeros((n, 0)) if sample.D is None else sample.D @ coordinates.d_map[:, 1:],
            np.zeros(n) if sample.weights is None else -0.5 * np.log(sample.weights),
            origin,
        )
