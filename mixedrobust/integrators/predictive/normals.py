"""Laws as finite mixtures of normals, one for each new row, which can be added to each other.

A sum has a component for every pair. To keep them few, components of like place and like scale are merged
into one with their mean and variance. The bins widen away from the centre, so far tails survive.
"""

from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Floats, Ints, expand
from mixedrobust.integrators.predictive.mixture import Mixture
from mixedrobust.integrators.tolerances import (
    COMPONENT_PLACE_BIN,
    COMPONENT_SCALE_BIN,
    NEGLIGIBLE_COMPONENT,
)
from mixedrobust.laws.response.errors import Errors


@dataclass(frozen=True, eq=False)
class Normals:
    """Components in one flat list, sorted by row. Every row has some, and their weights add up to 1."""

    row: Ints
    weight: Floats
    mean: Floats
    variance: Floats

    @classmethod
    def of(cls, weight: Floats, mean: Floats | float, variance: Floats | float) -> "Normals":
        """The laws whose arrays broadcast to rows × components, along any number of further axes."""
        weight, mean, variance = (x.reshape(len(x), -1) for x in np.broadcast_arrays(weight, mean, variance))
        weight = weight / weight.sum(1, keepdims=True)
        kept = np.nonzero(weight > NEGLIGIBLE_COMPONENT)
        return cls(kept[0], weight[kept], mean[kept], variance[kept])

    @classmethod
    def errors(cls, law: Errors, scale: Floats) -> "Normals":
        """The law of errors with these scales."""
        weight, mean, variance = law.as_normals()
        if not law.symmetric:  # it has many components, and thinning them does not depend on the scale
            standard = cls.of(weight[None], mean, variance).thinned()
            weight, mean, variance = standard.weight, standard.mean, standard.variance
        return cls.of(weight, scale[:, None] * mean, scale[:, None] ** 2 * variance)

    def __add__(self, other: "Normals") -> "Normals":
        """The law of the sum of independent variables."""
        sizes = np.bincount(other.row)
        mine, place = expand(sizes[self.row])
        theirs = (np.cumsum(sizes) - sizes)[self.row[mine]] + place
        return Normals(
            self.row[mine],
            self.weight[mine] * other.weight[theirs],
            self.mean[mine] + other.mean[theirs],
            self.variance[mine] + other.variance[theirs],
        ).thinned()

    def moved(self, shift: Floats, variance: Floats) -> "Normals":
        """The laws with a normal variable added to each row."""
        return Normals(self.row, self.weight, self.mean + shift[self.row], self.variance + variance[self.row])

    def thinned(self) -> "Normals":
        """The same laws, with like components merged and negligible ones dropped."""
        row, weight = self.row, self.weight
        away = self.mean - np.bincount(row, weight * self.mean)[row]
        log_scale = 0.5 * np.log(self.variance + 1e-300)
        # A geometric mean is a typical distance under any tail. Wide components need only coarse places.
        spread = np.exp(0.5 * np.bincount(row, weight * np.log(away * away + self.variance + 1e-300)))
        scale_bin = np.floor(log_scale / COMPONENT_SCALE_BIN).astype(np.int64)
        unit = np.maximum(spread[row], 3 * np.exp(COMPONENT_SCALE_BIN * scale_bin))
        place_bin = np.rint(np.arcsinh(away / unit) / COMPONENT_PLACE_BIN).astype(np.int64)
        keys, which = np.unique(
            (row.astype(np.int64) << 28) + ((scale_bin + 2**13) << 14) + place_bin + 2**13,
            return_inverse=True,
        )
        total = np.bincount(which, weight)
        mean = np.bincount(which, weight * self.mean) / total
        variance = np.bincount(which, weight * (self.variance + (self.mean - mean[which]) ** 2)) / total
        kept = total > NEGLIGIBLE_COMPONENT
        return Normals((keys[kept] >> 28).astype(np.intp), total[kept], mean[kept], variance[kept])

    def limits(self, tail: float) -> tuple[Floats, Floats]:
        """Each row's quantiles with that probability below and above."""
        df = np.full(len(self.row), np.inf)
        return Mixture(self.row, self.weight, self.mean, np.sqrt(self.variance), df).limits(tail)
