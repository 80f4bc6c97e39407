"""A model that is ready to be fitted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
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
from mixedrobust.model.partitioned.alignment import AlignedFrame
from mixedrobust.model.partitioned.tasks import each_design
from mixedrobust.model.separation import check_censored_scale, check_separation
from mixedrobust.model.simulation import draw_response
from mixedrobust.parallel import serial_blas
from mixedrobust.problem.parted import Answer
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
    )


def _on_sample(function: Callable[[Sample], Answer], design: Design) -> Answer:
    return function(sample_of(design))


@dataclass(frozen=True, eq=False)
class Source:
    """The Dask frame that a model was built from, and the fingerprint of the rows that it used."""

    frame: Any
    fingerprint: int
    used: AlignedFrame


@dataclass(frozen=True, eq=False)
class Model:
    """`design` gives the names and the rows as the user knows them; `sample` is what gets fitted.

    If the model is `partitioned`, its design has one row as an example, and its sample may be compressed.
    """

    design: Design
    sample: Sample
    family: Family
    correlation: Correlation | None
    controls: Controls
    source: Source | None = None
    partitioned: bool = False  # it was built from a Dask frame

    def __post_init__(self) -> None:
        if self.correlation is not None and self.correlation._spacing is None:
            schedule = self.sample.schedule(self.spec.clock.texts)[1]
            object.__setattr__(self, "correlation", self.correlation._on(schedule))

    @property
    def groups(self) -> Factor | None:
        """The independent groups, as `sample.groups` codes them: the outermost grouping factor, or the
        correlation's group. None if factors cross, or if there are only rows.
        """
        return None if self.sample.outermost is None else self.design.all_factors[self.sample.outermost]

    @property
    def on_workers(self) -> bool:
        """Whether its likelihood is a sum over groups that other processes hold."""
        return False

    @property
    def outline(self) -> Sample:
        """For the sample's counts, shapes and spans. Unlike `sample`, it never has to be fetched."""
        return self.sample

    @property
    def some_groups(self) -> Sample:
        """The sample; or a share of its groups, if they are on the workers."""
        return self.sample

    @property
    def fetched(self) -> "Model":
        """With its sample and its levels in this process."""
        return self

    @property
    def n_censored(self) -> dict[str, int]:
        if self.partitioned:
            return ResponseBounds(*self.sample.limits.T).counts
        bounds = self.design.bounds
        return {"left": 0, "right": 0, "interval": 0} if bounds is None else dict(bounds.counts)

    def each_design(self, caller: str, function: Callable[[Design], Answer]) -> list[Answer]:
        """The function's value on the rows: on all at once, or on each partition that has any."""
        if not self.partitioned:
            return [function(self.design)]
        return each_design(self.require_source(caller).frame, self.spec, function)

    def each_sample(self, caller: str, function: Callable[[Sample], Answer]) -> list[Answer]:
        """As `each_design`, for a function that needs only numbers, but single rows."""
        if self.sample.counts is None:
            return [function(self.sample)]
        return self.each_design(caller, partial(_on_sample, function))

    def require_rows(self, caller: str) -> None:
        """Refuse `caller`, which reads the rows of `design`, if they are not there."""
        if self.partitioned:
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

    def require_source(self, caller: str) -> Source:
        if self.source is None:
            raise ModelError(
                f"{caller} needs the Dask frame of this fit, which saving and pickling do not keep. "
                "Pass the frame to predict(), or fit again with update(data=frame)."
            )
        return self.source

    @property
    def spec(self) -> Spec:
        return self.design.spec

    @cached_property
    def problem(self) -> Problem:
        return Problem(self.sample, self.correlation)

    @property
    def integrator(self) -> type[Integrator]:
        """An error says why, if the family cannot be fitted to this design."""
        return registry.integrator_for(self.problem, self.family)

    @property
    def factor_names(self) -> list[str]:
        return [grouping.name for grouping in self.spec.groupings]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("problem", "source")}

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
                self._check_separation()
                estimate = registry.estimate(self.problem, self.family, self.controls, start)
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
        return estimate

    def _check_separation(self) -> None:
        check_separation(self.problem, self.design)

    def likelihood(self, parameters: Parameters) -> Integrator:
        with self.threads():
            return self.integrator.at(self.problem, self.family, parameters)

    def with_sample(self, sample: Sample) -> "Model":
        """For a refit to other numbers with the same columns. Its `design` then only supplies names."""
        return replace(self, sample=sample)

    def with_response(self, y: Floats, rng: np.random.Generator) -> "Model":
        """For a simulated response, which is censored as the data were."""
        if self.partitioned:
            if self.design.bounds is not None:
                self.require_rows("Censoring a simulated response, as a bootstrap does,")
            return self.with_sample(replace(self.sample, response=y))
        design = replace(self.design, y=y)
        if design.bounds is None:
            return replace(self, design=design, sample=replace(self.sample, response=y))
        bounds = design.bounds.censor(np.asarray(design.y), rng)
        design = replace(design, y=bounds.stand_in, bounds=bounds)
        return replace(self, design=design, sample=sample_of(design))

    def with_family(self, family: Family, controls: Controls | None = None) -> "Model":
        """Another family on the same problem, so that it can start from the fits already made."""
        other = replace(self, family=family.on(self.factor_names), controls=controls or self.controls)
        vars(other)["problem"] = self.problem
        return other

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
        if self.correlation is not None:
            yield from self.correlation._terms(
                parameters.correlation, response.spread(parameters.log_dispersion)
            )
