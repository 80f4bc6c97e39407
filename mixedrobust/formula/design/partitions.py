"""Learn and check a formula on rows that come in partitions, from small summaries that merge.

The first reading gives a `FrameSummary`: counts of rows, what transforms learn, and levels. The second gives
the `DesignSummary` that the search for aliased columns and the checks need.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats, Ints
from mixedrobust.formula.design.building import (
    bars_by_group,
    check_effect_count,
    check_levels,
    check_magnitudes,
    check_response,
    check_terms_differ,
    check_varies,
    check_varies_within,
    covariates_of,
    drop_aliased,
    is_constant_within,
    learn_clock,
    learn_spec,
    learn_transforms,
    with_levels,
)
from mixedrobust.formula.design.clock import Clock
from mixedrobust.formula.design.design import Design, GroupingSpec, Spec, group_codes
from mixedrobust.formula.design.plan import Plan
from mixedrobust.formula.expressions.censoring import check_not_wholly_censored
from mixedrobust.formula.expressions.operators import Categories
from mixedrobust.formula.expressions.pooling import Lesson, cannot_pool, learnt_from, next_lesson
from mixedrobust.formula.expressions.variables import EvaluatedRows, Variable, check_not_numbers, own_dtypes
from mixedrobust.formula.syntax.expression import Expression
from mixedrobust.formula.syntax.grammar import term_name
from mixedrobust.formula.tables.columns import kind_of, plain
from mixedrobust.formula.tables.levels import CategoryLists, cross, factorize, first_rows, retyped, stacked
from mixedrobust.triangles import triangle


@dataclass(frozen=True, eq=False)
class LevelCounts:
    """The first row of each level, in the levels' order, as one named column for each crossed variable."""

    labels: tuple[pd.Series, ...]
    counts: Ints

    @classmethod
    def of(cls, variables: Sequence[Variable], table: EvaluatedRows) -> "LevelCounts":
        codes = group_codes(variables, table)[0]
        first, labels = first_rows(codes), []
        for variable in variables:
            value = table.value(variable)
            column: pd.Series = value.column if isinstance(value, Categories) else value
            labels.append(column.iloc[first].rename(variable.name))
        return cls(tuple(labels), np.bincount(codes))

    @classmethod
    def merge(cls, parts: Sequence["LevelCounts"]) -> "LevelCounts":
        labels = [stacked(columns) for columns in zip(*(part.labels for part in parts), strict=True)]
        codes = _coded(labels)[0]
        first, counts = first_rows(codes), np.bincount(codes, np.concatenate([p.counts for p in parts]))
        return cls(tuple(column.iloc[first] for column in labels), counts.astype(np.int64))

    def in_order(self, categories: Mapping[str, Any]) -> "LevelCounts":
        """With the pooled categories of those variables that are columns."""
        labels = [retyped(c, categories[c.name]) if c.name in categories else c for c in self.labels]
        return LevelCounts.merge([LevelCounts(tuple(labels), self.counts)])

    def levels(self) -> pd.Index:
        return _coded(self.labels)[1]


def _coded(labels: Sequence[pd.Series]) -> tuple[Ints, pd.Index]:
    return cross([factorize(column, column.name) for column in labels], [column.name for column in labels])


Key = TypeVar("Key")

_HEAD_ROWS = 16
MANY_LEVELS = 50_000


@dataclass(frozen=True, eq=False)
class FrameSummary:
    """`head` is a few complete rows from across the partitions.

    An expression waits for the pooled `categories` of its columns, and levels wait until no lessons are left.
    Until the summary is `finished`, the frame is read again with the plan that it has `taught`.
    A grouping factor with too many levels to list has None for its counts. `times` holds what sets the
    clock, by column.
    """

    n_input: int
    n_rows: int
    missing: Counter[str]
    fingerprint: int
    head: pd.DataFrame
    lessons: dict[Expression, Lesson]
    level_counts: dict[str, LevelCounts | None]
    categories: dict[str, CategoryLists]
    finished: bool
    groups: frozenset[str]  # the names of the level_counts that no covariate needs
    times: dict[str, pd.Series]
    stratified: bool

    @classmethod
    def of(cls, plan: Plan, partition: pd.DataFrame) -> "FrameSummary":
        rows = plan.complete_rows(partition)
        table, lessons, level_counts = EvaluatedRows(rows.frame, plan.context), {}, {}
        n_rows, dtypes = len(rows.frame), own_dtypes(rows.frame, plan.columns)
        categories = {name: CategoryLists.of(dtype) for name, dtype in dtypes.items() if dtype == "category"}
        waiting = bool(_computed_columns(plan) & categories.keys() - plan.categories.keys())
        if n_rows and not waiting:
            lessons = {v.expression: lesson for v in plan.variables if (lesson := next_lesson(v, table))}
        if n_rows and not (waiting or lessons):
            with_labels = with_levels(plan, table, _rowwise_variables(plan, table))
            level_counts = {name: LevelCounts.of(variables, table) for name, variables in with_labels.items()}
        missing, head = Counter(rows.missing), _thinned(rows.frame)
        groups = frozenset(term_name(first.group) for first, *_ in bars_by_group(plan))
        groups -= {expression.name for expression in covariates_of(plan)}
        stratified = plan.covariance_by is not None
        timing = [name for name in (plan.time, plan.covariance_by) if n_rows and isinstance(name, str)]
        times = {name: _representative_times(rows.frame[name], stratified) for name in timing}
        summaries = (
            lessons,
            _listed(level_counts, groups),
            categories,
            not (waiting or lessons),
            groups,
            times,
            stratified,
        )
        return cls(len(partition), n_rows, missing, fingerprint(rows.frame), head, *summaries)

    @classmethod
    def merge(cls, parts: Sequence["FrameSummary"]) -> "FrameSummary":
        times, stratified = _merged_by_key([part.times for part in parts], stacked), parts[0].stratified
        return cls(
            sum(part.n_input for part in parts),
            sum(part.n_rows for part in parts),
            sum((part.missing for part in parts), Counter()),
            add_fingerprints([part.fingerprint for part in parts]),
            _thinned(stacked_frames([part.head for part in parts if part.n_rows] or [parts[0].head])),
            _merged_by_key([part.lessons for part in parts], Lesson.merge),
            _listed(_merged_by_key([part.level_counts for part in parts], _merged_counts), parts[0].groups),
            _merged_by_key([part.categories for part in parts], CategoryLists.merge),
            all(part.finished for part in parts),
            parts[0].groups,
            {name: _representative_times(column, stratified) for name, column in times.items()},
            stratified,
        )

    @property
    def lists_groups(self) -> bool:
        return all(counted is not None for counted in self.level_counts.values())

    @property
    def dtypes(self) -> dict[str, pd.CategoricalDtype]:
        """Of the columns with categories."""
        return self._dtypes(self.categories)

    def taught(self, plan: Plan) -> Plan:
        """The plan with this reading's categories or, once it has those, its lessons."""
        if _computed_columns(plan) & self.categories.keys() - plan.categories.keys():
            return replace(plan, categories=self._dtypes(_computed_columns(plan)))
        learnt = {
            expression: plan.learnt.get(expression, {}) | {lesson.number: learnt_from(lesson, expression)}
            for expression, lesson in self.lessons.items()
        }
        return replace(plan, learnt=plan.learnt | learnt)

    def _dtypes(self, names: Iterable[str]) -> dict[str, pd.CategoricalDtype]:
        return {name: self.categories[name].dtype(name) for name in names if name in self.categories}

    @property
    def example(self) -> pd.DataFrame:
        """One row, whose columns have the categories of all partitions."""
        row, dtypes = self.head.iloc[:1], self._dtypes(self.categories)
        return row.assign(**{name: retyped(plain(row[name]), dtype).array for name, dtype in dtypes.items()})

    def spec(self, plan: Plan) -> Spec:
        """The spec with every column, aliased ones included. It knows the groups that were listed."""
        table = EvaluatedRows(self.head, plan.context)
        # Rows of different partitions can expose a function that looked harmless within each.
        _rowwise_variables(plan, table)
        dtypes = self._dtypes(self.categories)
        level_counts = {
            name: t.in_order(dtypes) if dtypes else t for name, t in self.level_counts.items() if t
        }
        levels = {name: counted.levels() for name, counted in level_counts.items()}
        spec = learn_spec(replace(plan, series=None), EvaluatedRows(self.head, plan.context), levels)
        spec = spec.with_levels([levels.get(grouping.name) for grouping in spec.groupings])
        if isinstance(plan.series, tuple) and set(plan.series) not in [set(b.group) for b in plan.side.bars]:
            members = tuple(learn_transforms(plan, table)[expression] for expression in plan.series)
            spec = replace(spec, own_series=GroupingSpec(members, None, (), ()))
        times = {name: retyped(c, dtypes[name]) if name in dtypes else c for name, c in self.times.items()}
        spec = replace(spec, clock=learn_clock(plan, times))
        for variable in dict.fromkeys(v for m in spec.matrices for v in m.variables if v.categorical):
            counted = level_counts.get(variable.name)  # a Boolean has none
            if (
                counted
                and isinstance(table.value(variable), pd.Series)
                and counted.labels[0].dtype != "category"
            ):
                check_not_numbers(
                    levels[variable.name], counted.counts, counted.labels[0].index, variable.name
                )
        return spec


def _merged_counts(parts: Sequence[LevelCounts | None]) -> LevelCounts | None:
    listed = [part for part in parts if part is not None]
    return LevelCounts.merge(listed) if len(listed) == len(parts) else None


def _listed(
    level_counts: Mapping[str, LevelCounts | None], groups: frozenset[str]
) -> dict[str, LevelCounts | None]:
    return {
        name: None if counted and name in groups and len(counted.counts) > MANY_LEVELS else counted
        for name, counted in level_counts.items()
    }


def _representative_times(column: pd.Series, stratified: bool) -> pd.Series:
    """Every label, and for strata every value; or the first time, with any date that is not at midnight."""
    column = plain(column)
    if stratified or kind_of(column) == "label":
        return column.drop_duplicates()
    if (clock := Clock.of(column, str(column.name))).kind != "dates" or clock.calendar:
        return column.iloc[:1]
    local = pd.DatetimeIndex(column).tz_localize(None)
    return column.iloc[[0, int(np.argmax(local != local.normalize()))]]


def group_hashes(grouping: GroupingSpec, table: EvaluatedRows) -> Ints:
    """For each row, a number that its group has in every partition, whatever type its labels take there."""
    codes, levels = group_codes(grouping.variables, table)
    columns = {}
    for number in range(levels.nlevels):
        labels = plain(pd.Series(levels.get_level_values(number)))
        if isinstance(labels.dtype, pd.DatetimeTZDtype):
            labels = labels.dt.tz_convert(None)
        if labels.dtype.kind in "mM":
            labels = labels.dt.as_unit("us").astype(np.int64)
        columns[number] = labels.astype(float) + 0.0 if kind_of(labels) == "number" else labels.map(str)
    return pd.util.hash_pandas_object(pd.DataFrame(columns), index=False).to_numpy()[codes]


def row_hashes(frame: pd.DataFrame) -> Ints:
    """For each row, a number that its values have in every partition."""
    columns = {name: frame[name] for name in sorted(frame.columns)}
    # A partition holds whole numbers as floats if one of them is missing.
    alike = {name: c.astype(float) if c.dtype.kind in "iuf" else c for name, c in columns.items()}
    return pd.util.hash_pandas_object(pd.DataFrame(alike, copy=False), index=False).to_numpy()


def fingerprint(frame: pd.DataFrame) -> int:
    """A number that tells these rows from others, however they are ordered and partitioned."""
    return int(row_hashes(frame).sum())


def add_fingerprints(parts: Sequence[int]) -> int:
    return sum(parts) % 2**64


def _rowwise_variables(plan: Plan, table: EvaluatedRows) -> dict[Expression, Variable]:
    variables = learn_transforms(plan, table)
    for expression, variable in variables.items():
        if not variable.rowwise or variable.state.keys() - plan.learnt.get(expression, {}).keys():
            raise cannot_pool(variable.name)
    return variables


def _computed_columns(plan: Plan) -> set[str]:
    return {name for expression, used in plan.uses.items() if not expression.is_column for name in used}


def stacked_frames(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    columns = {name: stacked([frame[name] for frame in frames]) for name in frames[0]}
    index = next(iter(columns.values())).index
    return pd.DataFrame({name: c.reset_index(drop=True) for name, c in columns.items()}).set_axis(index)


def _thinned(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.iloc[np.linspace(0, len(frame) - 1, min(len(frame), _HEAD_ROWS)).astype(int)]


def _merged_by_key(parts: Sequence[Mapping[Key, Any]], merge: Callable[[list[Any]], Any]) -> dict[Key, Any]:
    keys = dict.fromkeys(key for part in parts for key in part)
    return {key: merge([part[key] for part in parts if key in part]) for key in keys}


_HASHES_KEPT = 4096


@dataclass(frozen=True, eq=False)
class DesignSummary:
    """For a spec with all its columns and at most one grouping factor.

    `triangles` are those of [X y], Z, D and E. `group_values` are the groups and their one response, or None
    once it is seen to vary in a group. Unless the spec knows its groups, each must lie in one partition.
    `hashes` are the smallest of those of the cells of group and D.
    `n_censored` counts the censored rows by kind.
    """

    extremes: Floats
    triangles: list[Floats]
    group_values: tuple[Ints, Floats] | None
    hashes: Ints
    n_censored: dict[str, int]

    @classmethod
    def of(cls, spec: Spec, partition: pd.DataFrame) -> "DesignSummary | None":
        design = spec.own_rows(partition)
        return cls.of_design(design) if len(design.X) else None

    @classmethod
    def of_design(cls, design: Design) -> "DesignSummary":
        assert design.y is not None
        codes = design.factors[0].codes if design.factors else np.zeros(len(design.y), np.intp)
        y = design.y if design.offset is None else design.y - design.offset
        triangles = [triangle(design.X, y[:, None]), *(triangle(factor.Z) for factor in design.factors)]
        hashes = np.empty(0, np.uint64)
        if design.D is not None:
            triangles.append(triangle(design.D))
            cells = pd.DataFrame(design.D).assign(group=codes)
            hashes = pd.util.hash_pandas_object(cells, index=False).to_numpy()
        if design.E is not None:
            triangles.append(triangle(design.E))
        n_censored = design.bounds.counts if design.bounds else {"left": 0, "right": 0, "interval": 0}
        values = _one_each(codes, y)
        if values and any(grouping.known is None for grouping in design.spec.all_groupings):
            values = np.zeros(1, np.intp), np.zeros(1)  # no other partition can contradict it
        return cls(_extremes(design.y), triangles, values, _smallest(hashes), n_censored)

    @classmethod
    def merge(cls, parts: Sequence["DesignSummary"]) -> "DesignSummary":
        values = [part.group_values for part in parts if part.group_values]
        return cls(
            _extremes(np.concatenate([part.extremes for part in parts])),
            [triangle(np.vstack(each)) for each in zip(*(part.triangles for part in parts), strict=True)],
            _one_each(*map(np.concatenate, zip(*values, strict=True))) if len(values) == len(parts) else None,
            _smallest(np.concatenate([part.hashes for part in parts])),
            {kind: sum(part.n_censored[kind] for part in parts) for kind in parts[0].n_censored},
        )

    @property
    def n_cells(self) -> float:
        """Exact for few, and else within a few per cent (Bar-Yossef et al., 2002). Zero without D."""
        if len(self.hashes) < _HASHES_KEPT:
            return len(self.hashes)
        return (_HASHES_KEPT - 1) * 2.0**64 / float(self.hashes[-1])

    def checked(self, spec: Spec, n_rows: int) -> Spec:
        """The spec without its aliased columns, after the checks that `build_design` makes."""
        check_not_wholly_censored(self.n_censored, n_rows, spec.response)
        check_varies(self.extremes, spec.response)
        with_response, *others = self.triangles
        terms = []
        for grouping in spec.groupings:
            check_levels(spec, grouping, n_rows)
            widths = [len(matrix.all_names) for matrix in grouping.matrices]
            terms = np.split(others.pop(0), np.cumsum(widths)[:-1], axis=1)
        triangles = [with_response[:-1, :-1], *map(triangle, terms), *others]
        check_magnitudes(spec, triangles, with_response[:, -1], n_rows)
        spec = drop_aliased(spec, triangles, n_rows)
        for grouping in spec.groupings:
            check_effect_count(spec, grouping, n_rows)
        check_response(spec, with_response, n_rows)
        for grouping in spec.groupings:
            if len(terms) > 1:
                kept = [m.aliasing.select(term) for m, term in zip(grouping.matrices, terms, strict=True)]
                check_terms_differ(grouping, triangle(*kept), n_rows)
            check_varies_within(spec, grouping, grouping.n_levels < n_rows and self.group_values is not None)
        return spec


def _extremes(y: Floats) -> Floats:
    return np.array([y.min(), y.max()])


def _one_each(codes: Ints, y: Floats) -> tuple[Ints, Floats] | None:
    if not is_constant_within(y, codes):
        return None
    groups, first = np.unique(codes, return_index=True)
    return groups, y[first]


def _smallest(hashes: Ints) -> Ints:
    return np.unique(hashes)[:_HASHES_KEPT].copy()
