"""A problem whose groups stay with other processes, in parts that share one set of coordinates."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Protocol, TypeVar
from uuid import uuid4

import numpy as np
from scipy import linalg

from mixedrobust.arrays import Floats, Ints
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.laws.response.support import Reading
from mixedrobust.problem.coordinates import Coordinates
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.regression import Regression
from mixedrobust.problem.sample import Grouping, Sample
from mixedrobust.triangles import triangle

Answer = TypeVar("Answer")


class NotFetchedError(RuntimeError):
    """A fault in the calling code, which read rows that it had not fetched."""

    def __str__(self) -> str:
        return "The rows are on a Dask frame's workers. Apply a function to each part, or fetch them first."


class Part(Protocol):
    """Some of the rows, in the process that holds them."""

    @property
    def sample(self) -> Sample: ...

    def cached(self, kind: str, key: Hashable, make: Callable[[], Answer]) -> Answer:
        """What `make` returns. The last few of each kind are kept, but any may be lost and made again."""


class DistributedSample(Protocol):
    """Whole groups in parts that other processes hold, as the client sees them."""

    @property
    def outline(self) -> Sample:
        """As `outline_of` gives it."""

    @property
    def n_censored(self) -> dict[str, int]: ...

    @property
    def order(self) -> Ints:
        """What sorts the groups of all parts, end to end, by their levels. The labels are fetched for it."""

    def pilot(self, coordinates: Coordinates, correlation: Correlation | None) -> Sample:
        """A few random groups, among which no column is missing."""

    def each(self, function: Callable[[Any], Answer]) -> list[Answer]:
        """The function's value on each part, always in one order."""

    def fetch(self) -> Sample:
        """All the groups, brought to this process."""


@dataclass(frozen=True, eq=False)
class ProblemRecipe:
    """All that a part needs to make its own problem."""

    correlation: Correlation | None
    coordinates: Coordinates
    without_bounds: bool = False
    name: str = field(default_factory=lambda: uuid4().hex)

    @classmethod
    def of(cls, problem: Problem) -> "ProblemRecipe":
        """The recipe for parts in this problem's coordinates."""
        if isinstance(problem, DistributedProblem):
            return problem.recipe
        return cls(problem.correlation, problem.coordinates)

    def on(self, part: Part) -> Problem:
        """The part's problem."""

        def make() -> Problem:
            return Problem(self.prepared(part.sample), self.correlation, self.coordinates)

        return part.cached("problem", self.name, make)

    def prepared(self, sample: Sample) -> Sample:
        return replace(sample, bounds=None) if self.without_bounds else sample


class DistributedProblem(Problem):
    """The search needs only its `outline`, its `pilot` and sums. To read its rows is an error."""

    def __init__(self, parts: DistributedSample, recipe: ProblemRecipe) -> None:
        super().__init__(recipe.prepared(parts.outline), recipe.correlation)
        self.parts, self.recipe, self.coordinates = parts, recipe, recipe.coordinates

    @property
    def given(self) -> Sample:
        raise NotFetchedError

    def each(self, function: Callable[[Problem], Answer]) -> list[Answer]:
        return self.parts.each(partial(_on_problem, function, self.recipe))

    @cached_property
    def pilot(self) -> Problem:
        groups = self.parts.pilot(self.coordinates, self.correlation)
        pilot = Problem(groups, self.correlation, self.coordinates)
        pilot.is_pilot = True
        return pilot

    @cached_property
    def plain_regression(self) -> Regression:
        return self.pilot.plain_regression

    @cached_property
    def robust_regression(self) -> Regression:
        return self.pilot.robust_regression

    @cached_property
    def structure_starts(self) -> list[Floats]:
        return self.pilot.structure_starts

    @property
    def has_rows(self) -> bool:
        return True

    @cached_property
    def without_wild_rows(self) -> Problem:
        return self if self.coordinates.robust else super().without_wild_rows

    def in_coordinates(self, coordinates: Coordinates) -> "DistributedProblem":
        return DistributedProblem(self.parts, ProblemRecipe(self.correlation, coordinates))

    @cached_property
    def uncensored(self) -> Problem:
        return DistributedProblem(
            self.parts, ProblemRecipe(self.correlation, self.coordinates, without_bounds=True)
        )

    def z_on_x(self, factor: int = 0) -> Floats:
        return Problem(self.outline, None, self.coordinates).z_on_x(factor)


def _on_problem(function: Callable[[Problem], Answer], recipe: ProblemRecipe, part: Part) -> Answer:
    return function(recipe.on(part))


def triangles_of(sample: Sample) -> tuple[Floats, Floats]:
    """Those of [Z X y], with the weights folded in, and of [1 D]. They merge by stacking.

    For any other response than a measurement, the second is that of [1 Z X y D E].
    """
    if sample.reading is not Reading.MEASUREMENT:
        return np.zeros((1, 1)), triangle(np.ones((len(sample.y), 1)), *_matrices(sample))
    scale = None if sample.weights is None else np.sqrt(sample.weights)
    columns = triangle(*(g.Z for g in sample.groupings), sample.X, sample.y[:, None], scale=scale)
    return columns, triangle(np.ones((len(sample.y), 1)), *([] if sample.D is None else [sample.D]))


def outline_of(
    like: Sample,
    triangles: Sequence[tuple[Floats, Floats]],
    nobs: int,
    n_levels: Sequence[int],
    censored: bool,
) -> Sample:
    """A few rows with the counts and the cross-products of all, which set the same coordinates.

    The triangle of [Z X y] counts for no observation. Rows of zeros count for them all, and their D lie in
    pairs about its mean, so as to have its covariance. The codes mean nothing.
    """
    upper, of_D = (triangle(np.vstack(each)) for each in zip(*triangles, strict=True))
    spread = of_D[1:, 1:] * np.sqrt((len(of_D) - 1) / nobs)
    points = of_D[0, 1:] / of_D[0, 0] + np.vstack([spread, -spread]) if len(spread) else np.empty((1, 0))
    if like.reading is not Reading.MEASUREMENT:
        return _outline_at(points, like, nobs, n_levels)
    rows = linalg.block_diag(upper, np.empty((len(points), 0)))
    counts = np.r_[np.zeros(len(upper)), np.full(len(points), nobs / len(points))]
    D = None if like.D is None else np.vstack([np.zeros((len(upper), points.shape[1])), points])
    q, y = sum(g.Z.shape[1] for g in like.groupings), rows[:, -1]
    groupings = [
        Grouping(np.zeros(len(y), np.intp), count, rows[:, : g.Z.shape[1]], g.blocks)
        for g, count in zip(like.all_groupings, n_levels, strict=True)
    ]
    bounds = np.column_stack([y, y]) if censored else None
    outline = replace(
        like,
        response=y,
        offset=None,
        X=rows[:, q:-1],
        weights=None,
        D=D,
        time=None,
        counts=counts,
        bounds=bounds,
    )
    return outline.with_all_groupings(groupings)


def _matrices(sample: Sample) -> list[Floats]:
    none = np.empty((len(sample.y), 0))
    optional = (sample.groupings[0].Z if sample.groupings else None, sample.D, sample.E)
    Z, D, E = (none if matrix is None else matrix for matrix in optional)
    return [Z, sample.X, sample.response[:, None], D, E]


def _outline_at(points: Floats, like: Sample, nobs: int, n_levels: Sequence[int]) -> Sample:
    """An outline whose rows lie in pairs about the mean of all the columns."""
    Z, X, y, D, E = np.split(points, np.cumsum([m.shape[1] for m in _matrices(like)])[:-1], axis=1)
    groupings = tuple(
        Grouping(np.zeros(len(y), np.intp), count, Z, g.blocks)
        for g, count in zip(like.groupings, n_levels, strict=True)
    )
    outline = Sample(y[:, 0], X, groupings, counts=np.full(len(y), nobs / len(y)), reading=like.reading)
    return replace(outline, D=D if D.size else None, E=E if E.size else None)
