"""Clusters: sets of rows that are independent of each other, because no group lies in two of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.problem.sample import Sample


@dataclass(frozen=True, eq=False)
class Clusters:
    """The cluster of each row of a sample, and of each level of each of its `all_groupings`."""

    count: int
    of_rows: Ints
    of_levels: tuple[Ints, ...]

    @classmethod
    def of(cls, sample: Sample, codes: Ints) -> "Clusters":
        of_levels = tuple(enclosing(grouping.codes, codes) for grouping in sample.all_groupings)
        return cls(int(codes.max()) + 1, codes, of_levels)

    def sum_rows(self, values: Floats) -> Floats:
        """Quantities × rows as quantities × clusters."""
        return self._sum(values, self.of_rows)

    def sum_levels(self, values: Floats, factor: int = 0) -> Floats:
        """Quantities × levels as quantities × clusters."""
        return self._sum(values, self.of_levels[factor])

    def _sum(self, values: Floats, codes: Ints) -> Floats:
        return np.reshape([np.bincount(codes, row, self.count) for row in values], (-1, self.count))


def enclosing(inner: Ints, outer: Ints) -> Ints:
    """For each inner level, the outer level of one of its rows."""
    outer_of_level = np.zeros(int(inner.max()) + 1, np.intp)
    outer_of_level[inner] = outer
    return outer_of_level


def is_nested(inner: Ints, outer: Ints) -> bool:
    return bool(np.array_equal(enclosing(inner, outer)[inner], outer))


def for_each_group(linear: Callable[[dict[str, Floats]], Floats], sums: Mapping[str, Floats]) -> Floats:
    """A linear function of totals, applied to each group's own share. Groups lie along the last axis."""
    images, shares = [], []
    for name, values in sums.items():
        for place in np.ndindex(values.shape[:-1]):
            unit = {other: np.zeros(each.shape[:-1]) for other, each in sums.items()}
            unit[name][place] = 1
            images.append(linear(unit))
            shares.append(values[place])
    return np.transpose(images) @ np.array(shares)
