"""A fit seen as ordinary fits to the parts of its data. A fit to rows in memory is its own only part.

Groups are independent, so what a fit says of a group or a row follows from the estimate and that group alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.formula import EvaluatedRows, complete_rows, group_codes
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.uncertainty.curvature import Curvature
from mixedrobust.integrators.interface import Integrator
from mixedrobust.model import Model, sample_of
from mixedrobust.model.partitioned.workers import WorkerParts
from mixedrobust.model.parts import Detail
from mixedrobust.problem.distributed import Answer
from mixedrobust.problem.problem import Problem
from mixedrobust.search.estimate import Estimate


def each_part(fit: Fit, function: Callable[[Fit], Answer], needs: Detail, caller: str) -> list[Answer]:
    """As `Model.each_part`, for a function of a fit."""
    if fit.model.holds(needs):
        return [function(fit)]
    return _in_its_coordinates(fit).each_part(partial(_as_fit, function, fit.estimate), needs, caller)


def by_group(fit: Fit, function: Callable[[Fit], Floats], needs: Detail, caller: str) -> Floats:
    """From each part's quantities × groups, those of all groups in the order of their levels."""
    of_parts = each_part(fit, function, needs, caller)
    if fit.model.holds(needs):
        return of_parts[0]
    assert isinstance(fit.model.parts, WorkerParts)
    return np.hstack(of_parts)[:, fit.model.parts.order]


def by_row(fit: Fit, function: Callable[[Fit], Any], like: Any, caller: str) -> Any:
    """As `Model.by_row`, for a function of a fit."""
    if fit.model.holds("design"):
        return function(fit)
    return _in_its_coordinates(fit).by_row(partial(_as_fit, function, fit.estimate), like, caller)


def _in_its_coordinates(fit: Fit) -> Model:
    """The model with the likelihood's own problem, whose coordinates wild rows have not set."""
    return replace(fit.model, shared_problem=fit.likelihood.problem)


def _as_fit(function: Callable[[Fit], Answer], estimate: Estimate, part: Model) -> Answer:
    return function(Fit(part, estimate))


@dataclass(frozen=True, eq=False)
class _FetchedFit(Fit):
    """Some or all groups of the `whole` fit in this process, with its integrator, θ and curvature."""

    whole: Fit = field(kw_only=True)

    @classmethod
    def of(cls, whole: Fit, model: Model) -> Fit:
        problem = Problem(model.sample, model.correlation, whole.likelihood.coordinates)
        return cls(replace(model, shared_problem=problem), whole.estimate, whole.inference, whole=whole)

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self.model, self.estimate, self.inference)

    @cached_property
    def likelihood(self) -> Integrator:
        return self.whole.model.integrator.at(self.model.problem, self.model.family, self.parameters)

    @cached_property
    def curvature(self) -> Curvature:
        return self.whole.curvature


def fetch(fit: Fit) -> Fit:
    """The fit with all its groups in this process. Only what the user asked for may call this."""
    return fit if fit.model.holds("groups") else _FetchedFit.of(fit, fit.model.fetch())


def fetch_groups_in(fit: Fit, *tables: Any) -> Fit:
    """A fit that has in this process the groups that these tables name, and at least one."""
    model, spec = fit.model, fit.model.spec
    if not isinstance(model.data, WorkerParts):
        return fit
    if not spec.all_groupings:
        return fetch(fit)
    variables = spec.all_groupings[0].variables
    columns = list(dict.fromkeys(name for variable in variables for name in variable.columns))
    frames = [complete_rows(t, columns).frame for t in (model.design.frame, *tables) if t is not None]
    labels = [group_codes(variables, EvaluatedRows(frame, spec.context))[1] for frame in frames if len(frame)]
    design = spec.without_levels().own_rows(model.data.fetch_groups(labels))
    design = replace(design, spec=design.spec.with_levels_of(design.all_factors))
    return _FetchedFit.of(fit, replace(model, design=design, data=sample_of(design), parts=None))
