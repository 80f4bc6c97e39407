"""A model that is ready to be fitted."""

from collections.abc import Callable, Iterator
from dataclasses import InitVar, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.formula import Design, Factor, ResponseBounds, Spec
from mixedrobust.integrators import registry
from mixedrobust.integrators.interface import Integrator
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.laws.family import Family, Parameters
from mixedrobust.laws.terms import Term, spread_terms
from mixedrobust.model.partitioned.tasks import for_workers
from mixedrobust.model.parts import Detail, LostParts, Part, Parts, Place
from mixedrobust.model.separation import Separation, check_censored_scale, check_separation, separation_of
from mixedrobust.model.simulation import draw_response
from mixedrobust.parallel import serial_blas
from mixedrobust.problem.coordinates import Coordinates
from mixedrobust.problem.distributed import (
    Answer,
    DistributedProblem,
    DistributedSample,
    NotFetchedError,
    ProblemRecipe,
)
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import Grouping, Sample
from mixedrobust.search.estimate import Controls, Estimate

_WORTH_BLAS_THREADS = 2500


def sample_of(design: Design) -> Sample:
    """The design's arrays. A design without a response gets zeros."""
    y = np.zeros(len(design.X)) if design.y is None else design.y
    groupings = tuple(Grouping(f.codes, len(f.levels), f.Z, f.blocks) for f in design.all_factors)
    bounds = None
    if design.bounds is not None and not design.bounds.exact.all():
        bounds = np.column_stack([design.bounds.lower, design.bounds.upper])
        bounds -= 0 if design.offset is None else design.offset[:, None]
    return Sample(
        y,
        design.X,
        groupings[: len(design.factors)],
        design.weights,
        design.D,
        design.time,
        bounds=bounds,
        own_series=groupings[-1] if design.own_series else None,
        series_factor=design.spec.series_factor,
        offset=design.offset,
        E=design.E,
        reading=design.spec.reading,
    )


@dataclass(frozen=True, eq=False)
class Model:
    """`design` gives the names and the rows as the user knows them; `data` is what gets fitted.

    A model of a Dask frame has its rows in `parts`, and only an example of them in its design. Its data are
    then a sample that may be compressed, or groups that stay on the workers. Each part is seen as a model in
    memory that has a `place`.
    """

    design: Design
    data: Sample | DistributedSample
    family: Family
    correlation: Correlation | None
    controls: Controls
    parts: Parts | LostParts | None = None
    place: Place | None = None
    shared_problem: InitVar[Problem | None] = None  # one that was made from these data already

    def __post_init__(self, shared_problem: Problem | None) -> None:
        categories = () if self.spec.categories is None else self.spec.categories.tolist()
        family = self.family.for_response(categories, self.spec.zeros is not None, self.spec.known_variances)
        object.__setattr__(self, "family", family)
        if self.correlation is not None and self.correlation._spacing is None:
            schedule = self.spec.clock.labelled(self.sample.schedule()[1])
            object.__setattr__(self, "correlation", self.correlation._on(schedule))
        if shared_problem is not None:
            object.__setattr__(self, "problem", shared_problem)

    @property
    def sample(self) -> Sample:
        """It is an error to read it while the groups are on the workers. See `each_part` and `fetch`."""
        if not isinstance(self.data, Sample):
            raise NotFetchedError
        return self.data

    @property
    def outline(self) -> Sample:
        """For the sample's counts, shapes and spans, wherever its groups are."""
        return self.data if isinstance(self.data, Sample) else self.data.outline

    @property
    def some_groups(self) -> Sample:
        """The sample; or the pilot's, if the groups are on the workers."""
        return self.data if isinstance(self.data, Sample) else self.problem.pilot.given

    @property
    def groups(self) -> Factor | None:
        """The independent groups, as `sample.groups` codes them: the outermost grouping factor, or the
        correlation's group. None if factors cross, or if there are only rows.
        """
        return None if self.sample.outermost is None else self.design.all_factors[self.sample.outermost]

    @property
    def n_censored(self) -> dict[str, int]:
        if not isinstance(self.data, Sample):
            return dict(self.data.n_censored)
        if self.parts is not None:
            return ResponseBounds(*self.sample.limits.T).counts
        bounds = self.design.bounds
        return {"left": 0, "right": 0, "interval": 0} if bounds is None else dict(bounds.counts)

    def holds(self, detail: Detail) -> bool:
        """Whether this process has all the data in that much detail."""
        if self.parts is None:
            return True
        if detail == "design" or not isinstance(self.data, Sample):
            return False
        return detail == "groups" or self.data.counts is None

    @property
    def finest_detail(self) -> Detail:
        """The most that `each_part` can give a function."""
        if not isinstance(self.parts, LostParts):
            return "design"
        return "rows" if self.holds("rows") else "groups"

    def each_part(self, function: Callable[["Model"], Answer], needs: Detail, caller: str) -> list[Answer]:
        """The function's value on each part of the data, as a model in the process that holds it.

        A model that `holds` what the function `needs` is its own only part. Errors name the `caller`.
        """
        if self.holds(needs):
            return [function(self)]
        return self.require_parts(caller).each(self._on_part(function))

    def by_row(self, function: Callable[["Model"], Any], like: Any, caller: str) -> Any:
        """As `each_part`, for a series or frame like `like` of each part's rows. They are joined lazily."""
        if self.holds("design"):
            return function(self)
        return self.require_parts(caller).by_row(self._on_part(function), like)

    def row_by_row(self, function: Callable[[Design], Any], caller: str) -> Any:
        """A quicker `by_row` for values that depend on their own row alone, and so need no shuffle."""
        values = function(self.design)
        if self.holds("design"):
            return values
        frame = self.require_parts(caller).source.used
        return frame.row_by_row(partial(_on_rows, function, for_workers(self.spec)), values.iloc[:0])

    def _on_part(self, function: Callable[["Model"], Answer]) -> Callable[[Part], Answer]:
        return partial(_as_model, function, self.family, ProblemRecipe.of(self.problem))

    def fetch(self) -> "Model":
        """The model with its sample and its levels in this process."""
        if isinstance(self.data, Sample):
            return self
        sample = self.data.fetch()
        return replace(self, design=self.spec.with_fetched_levels().own_rows(self.design.frame), data=sample)

    def require_rows(self, caller: str) -> None:
        """Refuse `caller`, which reads the rows of `design`, if they are not there."""
        if not self.holds("design"):
            raise ModelError(
                f"{caller} needs the rows in memory, and a fit to a Dask frame leaves them on the "
                "workers. Fit groups that fit in memory, as in update(data=part.compute())."
            )

    def require_additive(self, caller: str) -> None:
        """Refuse `caller`, which takes the response for its mean plus an error, if it is not."""
        if not self.family.response.additive:
            raise ModelError(
                f"{caller} is for continuous responses with additive errors, not {self.family.name}."
            )

    def require_known_variances(self, caller: str) -> None:
        if not self.spec.known_variances:
            raise ModelError(
                f"{caller} is for estimates with known variances, as in a meta-analysis. Name their column "
                "with variances= in fit()."
            )

    def require_parts(self, caller: str) -> Parts:
        if not isinstance(self.parts, Parts):
            raise ModelError(
                f"{caller} needs the Dask frame of this fit, which saving and pickling do not keep. "
                "Pass the frame to predict(), or fit again with update(data=frame)."
            )
        return self.parts

    @property
    def spec(self) -> Spec:
        return self.design.spec

    @cached_property
    def problem(self) -> Problem:
        if isinstance(self.data, Sample):
            return Problem(self.data, self.correlation)
        return DistributedProblem(self.data, ProblemRecipe(self.correlation, Coordinates(self.outline)))

    @cached_property
    def separation(self) -> Separation | None:
        """The fixed effects that a discrete response leaves without a finite estimate, if there are any."""
        if not self.family.response.support.discrete:
            return None
        with self.threads():
            return separation_of(self.problem, self.family.response, self.design)

    @property
    def integrator(self) -> type[Integrator]:
        """An error says why, if the family cannot be fitted to this design."""
        return registry.integrator_for(self.problem, self.family)

    @property
    def common_effect(self) -> bool:
        """Whether it has known variances and no random term, and so no variance to estimate."""
        return self.spec.known_variances and not self.spec.groupings

    @property
    def factor_names(self) -> list[str]:
        return [grouping.name for grouping in self.spec.groupings]

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self.fetch()).items() if name != "problem"}
        return state | {"parts": self.parts and LostParts()}

    def threads(self) -> Any:
        """The context to compute in: only large crossed factors have products that BLAS should share."""
        effects = sorted(g.n_levels * g.Z.shape[1] for g in self.outline.groupings)
        return serial_blas(sum(effects[:-1]) < _WORTH_BLAS_THREADS)

    def estimate(self, start: Parameters | None = None) -> Estimate:
        """Search for the maximum; or climb from `start`, whose number of masses is then kept."""
        if start is not None and self.correlation is not None:
            start = replace(start, correlation=self.correlation._off_plateau(start.correlation))
        try:
            with self.threads():
                check_separation(self.problem, self.design)
                controls = self.separation.shortened(self.controls) if self.separation else self.controls
                estimate = registry.estimate(self.problem, self.family, controls, start)
        except np.linalg.LinAlgError:
            raise ModelError(
                "The model's equations are singular to working precision. Look for extreme values, for "
                "terms that nearly repeat each other, and for a response that the groups explain exactly."
            ) from None
        if self.correlation is not None:
            self.correlation._check_estimate(estimate.parameters.correlation, estimate.converged)
        if self.problem.censored and not estimate.collapsed:
            with self.threads():
                check_censored_scale(self.likelihood(estimate.parameters), estimate, self.design)
        return self.separation.settled(estimate) if self.separation else estimate

    def likelihood(self, parameters: Parameters) -> Integrator:
        with self.threads():
            return registry.builder_for(self.problem, self.family).at(self.problem, self.family, parameters)

    def with_sample(self, sample: Sample) -> "Model":
        """For a refit to other numbers with the same columns. Its `design` then only supplies names."""
        return replace(self, data=sample)

    def with_response(self, y: Floats, rng: np.random.Generator) -> "Model":
        """For a simulated response, which is censored as the data were."""
        if not self.holds("design"):
            if self.design.bounds is not None:
                self.require_rows("Censoring a simulated response, as a bootstrap does,")
            return self.with_sample(replace(self.sample, response=y))
        design = replace(self.design, y=y)
        if design.bounds is None:
            return replace(self, design=design, data=replace(self.sample, response=y))
        bounds = design.bounds.censor(np.asarray(design.y), rng)
        design = replace(design, y=bounds.stand_in, bounds=bounds)
        return replace(self, design=design, data=sample_of(design))

    def with_family(self, family: Family, controls: Controls | None = None) -> "Model":
        """Another family on the same problem, so that it can start from the fits already made."""
        family, controls = family.on(self.factor_names), controls or self.controls
        return replace(self, family=family, controls=controls, shared_problem=self.problem)

    def draw(self, parameters: Parameters, rng: np.random.Generator) -> Floats:
        """A simulated response for `sample`."""
        return draw_response(self.sample, parameters, self.family.joint, self.correlation, rng)

    def terms(self, parameters: Parameters) -> Iterator[Term]:
        """Every parameter that tables report, the fixed effects first."""
        for name, value in zip(self.design.x_names, parameters.beta, strict=True):
            yield Term(name, float(value), "coefficient", "fixed")
        factors = list(zip(self.spec.groupings, self.family.effects, parameters.effects, strict=True))
        for grouping, _, fitted in factors:
            yield from spread_terms(
                fitted.cov, grouping.columns, grouping.blocks, grouping.name, ("sd", "cor")
            )
        response = parameters.response
        yield from response.dispersion_terms(parameters.log_dispersion, self.design.x_names)
        shapes = [shape for shape in self.family.shape_terms(parameters) if not shape.fixed]
        for number, (grouping, law, fitted) in enumerate(factors):
            yield from law._holding(fitted)._terms(grouping.columns, grouping.blocks, grouping.name)
            yield from (shape.term for shape in shapes if shape.factor == number)
        yield from (shape.term for shape in shapes if shape.factor is None)
        if self.spec.dispersion is not None:
            for name, value in zip(self.design.d_names, parameters.dispersion, strict=True):
                yield Term(f"log_{response.dispersion}({name})", float(value), "coefficient", "structure")
        for name, value in zip(self.design.e_names, parameters.zeros, strict=True):
            yield Term(f"zeros({name})", float(value), "coefficient", "zeros")
        if self.correlation is not None:
            yield from self.correlation._terms(
                parameters.correlation, response.spread(parameters.log_dispersion)
            )


def _as_model(
    function: Callable[[Model], Answer], family: Family, recipe: ProblemRecipe, part: Part
) -> Answer:
    problem = recipe.on(part)
    model = Model(
        part.design, problem.given, family, recipe.correlation, Controls(), None, part.place, problem
    )
    return function(model)


def _on_rows(function: Callable[[Design], Answer], spec: Spec, rows: Any) -> Answer:
    return function(spec.own_rows(rows))
