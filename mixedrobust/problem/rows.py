"""A sample's rows one by one in standardised coordinates, for laws that summaries of groups cannot serve."""

from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Bools, Floats, Ints
from mixedrobust.laws.response.rows import RowTraits
from mixedrobust.problem.coordinates import Coordinates
from mixedrobust.problem.sample import Grouping, Sample
from mixedrobust.problem.tolerances import NARROW_INTERVAL


@dataclass(frozen=True, eq=False)
class Rows:
    """In the sample's order. A row's linear predictor is Xβ + Zb + offset."""

    y: Floats
    lower: Floats
    upper: Floats
    seen: Bools  # the rows that are not censored, or only to a very narrow interval
    log_constant: Floats  # what turns each row's standardised log-likelihood into that of the data
    X: Floats
    groupings: tuple[Grouping, ...]
    D: Floats  # centred, and without the intercept
    weights: Floats | None
    offset: Floats | float  # zero if it has been taken from the response instead
    origin: Floats  # the sample's `y` is origin + unit·y, if the coordinates move the response
    E: Floats  # without extra zeros it has no columns

    @classmethod
    def of(cls, sample: Sample, coordinates: Coordinates) -> "Rows":
        origin, n = sample.X @ coordinates.origin, len(sample.y)
        lower, upper = sample.limits.T
        width = upper - lower
        seen = width <= NARROW_INTERVAL * coordinates.unit
        y = (sample.y - origin) / coordinates.unit if coordinates.moves_response else sample.response
        ends = (
            y if seen.all() else np.where(seen, y, (end - origin) / coordinates.unit)
            for end in (lower, upper)
        )
        return cls(
            y,
            next(ends),
            next(ends),
            seen,
            np.log(np.where(seen & (width > 0), width, 1)) - np.log(coordinates.unit) * seen,
            coordinates.centred(sample.X) @ coordinates.x_map,
            tuple(
                Grouping(g.codes, g.n_levels, g.Z @ z_map, g.blocks)
                for g, z_map in zip(sample.groupings, coordinates.z_maps, strict=True)
            ),
            np.zeros((n, 0)) if sample.D is None else sample.D @ coordinates.d_map[:, 1:],
            sample.weights,
            0.0 if coordinates.moves_response or sample.offset is None else sample.offset,
            origin,
            np.zeros((n, 0)) if sample.E is None else sample.E @ coordinates.e_map,
        )

    @property
    def log_scale(self) -> Floats:
        """What its weight adds to the log of each row's scale."""
        return np.zeros(len(self.y)) if self.weights is None else -0.5 * np.log(self.weights)

    def fixed_part(self, beta: Floats) -> Floats:
        return self.X @ beta + self.offset

    def traits(
        self, log_dispersion: float, slopes: Floats, zeros: Floats, which: Ints | slice = slice(None)
    ) -> RowTraits:
        weights = None if self.weights is None else self.weights[which]
        zero_logit = self.E[which] @ zeros if len(zeros) else None
        return RowTraits(log_dispersion + self.D[which] @ slopes, weights, zero_logit)
