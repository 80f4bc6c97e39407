"""A fit to groups that stay on the workers, seen as ordinary fits to some of those groups.

Groups are independent, so what a fit says of a group or a row follows from the estimate and that group alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mixedrobust.formula import Design
from mixedrobust.inference.fit import Fit
from mixedrobust.laws.family import Family
from mixedrobust.model import Model, sample_of
from mixedrobust.model.partitioned.parted import PartedModel
from mixedrobust.model.partitioned.parts import Part
from mixedrobust.problem.parted import Answer, PartedProblem, Setting
from mixedrobust.problem.problem import Problem
from mixedrobust.search.estimate import Controls, Estimate

OfPart = Callable[[Fit, int], Answer]  # it also gets the part's number, for its seeds


@dataclass(frozen=True, eq=False)
class _Estimated:
    """All of a fit but its rows."""

    setting: Setting
    family: Family
    estimate: Estimate

    @classmethod
    def of(cls, fit: Fit) -> "_Estimated":
        problem = fit.likelihood.problem
        own = Setting(problem.correlation, problem.coordinates)
        return cls(
            problem.setting if isinstance(problem, PartedProblem) else own, fit.model.family, fit.estimate
        )

    def on(self, design: Design, problem: Problem) -> Fit:
        model = Model(design, problem.given, self.family, self.setting.correlation, Controls())
        vars(model)["problem"] = problem
        return Fit(model, self.estimate)

    def answer(self, function: OfPart[Answer], part: Part) -> Answer:
        return function(self.on(part.design, self.setting.problem(part)), part.number)


def in_parts(fit: Fit) -> bool:
    return isinstance(fit.model, PartedModel)


def each_part(fit: Fit, function: OfPart[Answer]) -> list[Answer]:
    assert isinstance(fit.model, PartedModel)
    return fit.model.parts.each(partial(_Estimated.of(fit).answer, function))


def by_groups(fit: Fit, function: OfPart[Any]) -> Any:
    """From each part's quantities × groups, those of all groups in the order of their levels."""
    assert isinstance(fit.model, PartedModel)
    return np.hstack(each_part(fit, function))[:, fit.model.parts.order]


def by_rows(fit: Fit, function: OfPart[Any], like: Any) -> Any:
    """From each part's series or frame, a lazy one that lines up with the Dask frame."""
    assert isinstance(fit.model, PartedModel)
    return fit.model.parts.by_rows(partial(_Estimated.of(fit).answer, function), like)


def for_groups_in(fit: Fit, *tables: Any) -> Fit:
    """The fit with only the groups that these tables name, if that spares fetching the others."""
    model = fit.model
    if not (isinstance(model, PartedModel) and model.on_workers) or fit.estimate.collapsed:
        return fit
    if (design := model.groups_in([table for table in tables if table is not None])) is None:
        return fit
    problem = Problem(sample_of(design), model.correlation, fit.likelihood.coordinates)
    few = _Estimated.of(fit).on(design, problem)
    likelihood = fit.likelihood.at(problem, model.family, fit.parameters)
    vars(few).update(likelihood=likelihood, curvature=fit.curvature)
    return few
