"""A column as a few weighted points with the same moments: its Gauss rule (Golub and Welsch, 1969)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Floats


@dataclass(frozen=True, eq=False)
class Moments:
    """At most `size` points, which keep the moments below order 2·size, and the column's range."""

    points: Floats
    weights: Floats
    size: int
    low: float
    high: float

    @classmethod
    def of(cls, x: Floats, size: int) -> "Moments":
        return cls(x, np.ones(len(x)), size, float(x.min()), float(x.max()))._reduced()

    @classmethod
    def merge(cls, parts: Sequence["Moments"]) -> "Moments":
        points, weights = np.concatenate([(part.points, part.weights) for part in parts], axis=1)
        low, high = min(part.low for part in parts), max(part.high for part in parts)
        return cls(points, weights, parts[0].size, low, high)._reduced()

    @property
    def count(self) -> int:
        return round(self.weights.sum())

    @property
    def mean(self) -> float:
        return self.low + float(np.average(self.points - self.low, weights=self.weights))

    def spread(self, centre: float, ddof: float) -> float:
        return float(np.sqrt(self.weights @ (self.points - centre) ** 2 / (self.count - ddof)))

    def jacobi(self, size: int) -> Floats:
        """The tridiagonal matrix of the recurrence of the orthonormal polynomials in x less its mean."""
        x = self.points - self.mean
        basis = np.zeros((size, len(x)))
        vector = np.sqrt(self.weights)
        for row in basis:
            for _ in range(2):  # once loses orthogonality
                vector = vector - (basis @ vector) @ basis
            row[:] = vector / np.linalg.norm(vector)
            vector = x * row
        return (basis * x) @ basis.T

    def _reduced(self) -> "Moments":
        points, which = np.unique(self.points, return_inverse=True)
        distinct = Moments(points, np.bincount(which, self.weights), self.size, self.low, self.high)
        if len(points) <= self.size:
            return distinct
        nodes, vectors = np.linalg.eigh(distinct.jacobi(self.size))
        return Moments(self.mean + nodes, self.count * vectors[0] ** 2, self.size, self.low, self.high)
