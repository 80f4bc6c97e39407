"""A model whose groups stay on the workers."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats, Ints
from mixedrobust.formula import (
    Design,
    EvaluatedRows,
    Factor,
    PendingLevels,
    complete_rows,
    group_hashes,
    kind_of,
    plain,
    stacked_frames,
)
from mixedrobust.laws.correlation.schedule import Labeller, Schedule
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.laws.family import Family
from mixedrobust.model.model import Model, Source
from mixedrobust.model.partitioned.parts import Part, Parts
from mixedrobust.model.partitioned.share import telling_series
from mixedrobust.model.separation import closed_rows, unseen_directions
from mixedrobust.problem.coordinates import Coordinates
from mixedrobust.problem.parted import Answer, PartedProblem, Setting
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import Sample
from mixedrobust.search.estimate import Controls


class PartedModel(Model):
    """Its `sample` and its levels are fetched when they are asked for, which a search and its tables do
    not.
    """

    parts: Parts
    _n_censored: dict[str, int]

    def __init__(
        self,
        example: Design,
        parts: Parts,
        n_censored: dict[str, int],
        family: Family,
        correlation: Correlation | None,
        controls: Controls,
        source: Source,
    ) -> None:
        counts = [grouping.n_levels for grouping in parts.outline.all_groupings]
        pending = [PendingLevels(count, partial(parts.levels, n)) for n, count in enumerate(counts)]
        design = replace(example, spec=example.spec.with_levels(pending))
        vars(self).update(design=design, family=family, controls=controls, source=source, partitioned=True)
        vars(self).update(parts=parts, _n_censored=n_censored)
        vars(self).update(correlation=correlation and self._learnt(correlation))

    def _learnt(self, correlation: Correlation) -> Correlation:
        label = self.spec.clock.texts
        if self.parts.small:
            return correlation._on(self.sample.schedule(label)[1])
        ready = correlation._on(replace(telling_series(self.parts.each(_telling)), label=label))
        self.parts.each(partial(_check_times, ready, label))
        return ready

    def __reduce__(self) -> tuple[Any, ...]:
        return copy, (self.fetched,)

    def __repr__(self) -> str:
        return f"<PartedModel of {self.spec.formula}>"

    @property
    def on_workers(self) -> bool:
        return isinstance(self.problem, PartedProblem)

    @property
    def sample(self) -> Sample:  # type: ignore[override]
        return self.parts.sample

    @property
    def outline(self) -> Sample:
        return self.parts.outline

    @property
    def n_censored(self) -> dict[str, int]:
        return dict(self._n_censored)

    @property
    def groups(self) -> Factor | None:
        return self.fetched.groups

    @cached_property
    def fetched(self) -> Model:
        spec = self.spec.with_fetched_levels()
        design = spec.own_rows(self.design.frame)
        return Model(design, self.sample, self.family, self.correlation, self.controls, self.source, True)

    @cached_property
    def problem(self) -> Problem:
        if self.parts.small or self.controls.method != "auto":  # EM's steps are no sums
            return Problem(self.sample, self.correlation)
        return PartedProblem(self.parts, Setting(self.correlation, Coordinates(self.outline)))

    @property
    def some_groups(self) -> Sample:
        return self.problem.pilot.given if self.on_workers else self.sample

    def _check_separation(self) -> None:
        if self.on_workers and self.problem.censored:
            closed = np.vstack(self.problem.each(closed_rows))
            if not unseen_directions(closed, self.outline.nobs).size:
                return
        super()._check_separation()

    def with_sample(self, sample: Sample) -> Model:
        return self.fetched.with_sample(sample)

    def with_response(self, y: Floats, rng: np.random.Generator) -> Model:
        return self.fetched.with_response(y, rng)

    def with_family(self, family: Family, controls: Controls | None = None) -> Model:
        other = object.__new__(PartedModel)
        vars(other).update(vars(self), problem=self.problem, controls=controls or self.controls)
        vars(other).update(family=family.on(self.factor_names))
        vars(other).pop("fetched", None)
        return other

    def groups_in(self, tables: Sequence[Any]) -> Design | None:
        """The design of the groups that these tables name, and of one more, so that it is never empty.

        None if their labels cannot be matched without all the levels.
        """
        groups, example, hashes = self.spec.all_groupings[0], self.design.frame, [np.empty(0, np.uint64)]
        columns = list(dict.fromkeys(name for variable in groups.variables for name in variable.columns))
        for table in (example, *tables):
            labels = complete_rows(table, columns).frame
            if not len(labels) or any(_kind(labels[name]) != _kind(example[name]) for name in columns):
                return None
            hashes.append(group_hashes(groups, EvaluatedRows(labels, self.spec.context)))
        found = self.parts.each(partial(_rows_of, np.concatenate(hashes)))
        design = self.spec.without_levels().own_rows(stacked_frames([rows for rows in found if len(rows)]))
        return replace(design, spec=design.spec.with_levels_of(design.all_factors))

    def each_sample(self, caller: str, function: Callable[[Sample], Answer]) -> list[Answer]:
        if not self.on_workers and self.parts.with_rows:
            return [function(self.sample)]
        return self.parts.each(partial(_on_sample, function))

    def each_design(self, caller: str, function: Callable[[Design], Answer]) -> list[Answer]:
        return self.parts.each(partial(_on_design, function))


def _on_design(function: Callable[[Design], Answer], part: Part) -> Answer:
    return function(part.design)


def _on_sample(function: Callable[[Sample], Answer], part: Part) -> Answer:
    return function(part.sample)


def _kind(labels: pd.Series) -> str:
    return kind_of(plain(labels.astype(object)))


def _rows_of(hashes: Ints, part: Part) -> pd.DataFrame:
    frame, spec = part.parcel.frame, part.spec
    return frame[np.isin(group_hashes(spec.all_groupings[0], EvaluatedRows(frame, spec.context)), hashes)]


def _telling(part: Part) -> Schedule:
    return telling_series([part.sample.schedule()[1]])


def _check_times(correlation: Correlation, label: Labeller, part: Part) -> None:
    correlation._check_times(part.sample.schedule(label)[1])
