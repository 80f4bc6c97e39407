"""The first reading of the partitions: counts of rows, what transforms learn, and levels."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mixedrobust.formula.coding import check_not_numbers
from mixedrobust.formula.expression import Expression
from mixedrobust.formula.frames import complete_rows
from mixedrobust.formula.learn import learn_spec, learn_transforms, with_levels
from mixedrobust.formula.plan import Plan
from mixedrobust.formula.pooled.tallies import Tally
from mixedrobust.formula.pooled.transforms import Lesson, cannot_pool, learnt_from, next_lesson
from mixedrobust.formula.spec import Spec
from mixedrobust.formula.table import Table
from mixedrobust.formula.variables import Variable

Key = TypeVar("Key")

_HEAD_ROWS = 16


@dataclass(frozen=True, eq=False)
class Census:
    """`head` is a few complete rows from across the partitions. Levels wait until no lessons are left."""

    n_input: int
    n_rows: int
    missing: Counter[str]
    fingerprint: int
    head: pd.DataFrame
    lessons: dict[Expression, Lesson]
    tallies: dict[str, Tally]

    @classmethod
    def of(cls, plan: Plan, partition: pd.DataFrame) -> "Census":
        rows = complete_rows(partition, plan.columns)
        table, lessons, tallies = Table(rows.frame, plan.context), {}, {}
        if n_rows := len(rows.frame):
            lessons = {v.expression: lesson for v in plan.variables if (lesson := next_lesson(v, table))}
        if n_rows and not lessons:
            found = with_levels(plan, table, _rowwise_variables(plan, table))
            tallies = {name: Tally.of(variables, table) for name, variables in found.items()}
        missing, head = Counter(rows.missing), _thinned(rows.frame)
        return cls(len(partition), n_rows, missing, fingerprint(rows.frame), head, lessons, tallies)

    @classmethod
    def merge(cls, parts: Sequence["Census"]) -> "Census":
        return cls(
            sum(part.n_input for part in parts),
            sum(part.n_rows for part in parts),
            sum((part.missing for part in parts), Counter()),
            add_fingerprints([part.fingerprint for part in parts]),
            _thinned(pd.concat([part.head for part in parts if part.n_rows] or [parts[0].head])),
            _merged_by_key([part.lessons for part in parts], Lesson.merge),
            _merged_by_key([part.tallies for part in parts], Tally.merge),
        )

    def taught(self, plan: Plan) -> Plan:
        """The plan with this reading's lessons learnt."""
        learnt = {
            expression: plan.learnt.get(expression, {}) | {lesson.number: learnt_from(lesson, expression)}
            for expression, lesson in self.lessons.items()
        }
        return replace(plan, learnt=plan.learnt | learnt)

    def spec(self, plan: Plan) -> Spec:
        """The spec with every column, aliased ones included."""
        table = Table(self.head, plan.context)
        # Rows of different partitions can expose a function that looked harmless within each.
        _rowwise_variables(plan, table)
        levels = {name: tally.levels() for name, tally in self.tallies.items()}
        spec = learn_spec(plan, Table(self.head, plan.context), levels)
        for variable in dict.fromkeys(v for m in spec.matrices for v in m.variables if v.categorical):
            tally = self.tallies.get(variable.name)  # a Boolean has none
            if tally and isinstance(table.value(variable), pd.Series) and tally.labels[0].dtype != "category":
                check_not_numbers(levels[variable.name], tally.counts, tally.labels[0].index, variable.name)
        return spec


def fingerprint(frame: pd.DataFrame) -> int:
    """A number that tells these rows from others, however they are ordered and partitioned."""
    columns = {name: frame[name] for name in sorted(frame.columns)}
    # A partition holds whole numbers as floats if one of them is missing.
    alike = {name: c.astype(float) if c.dtype.kind in "iuf" else c for name, c in columns.items()}
    return int(pd.util.hash_pandas_object(pd.DataFrame(alike, copy=False), index=False).to_numpy().sum())


def add_fingerprints(parts: Sequence[int]) -> int:
    return sum(parts) % 2**64


def _rowwise_variables(plan: Plan, table: Table) -> dict[Expression, Variable]:
    variables = learn_transforms(plan, table)
    for expression, variable in variables.items():
        if not variable.rowwise or variable.state.keys() - plan.learnt.get(expression, {}).keys():
            raise cannot_pool(variable.name)
    return variables


def _thinned(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.iloc[np.linspace(0, len(frame) - 1, min(len(frame), _HEAD_ROWS)).astype(int)]


def _merged_by_key(parts: Sequence[Mapping[Key, Any]], merge: Callable[[list[Any]], Any]) -> dict[Key, Any]:
    keys = dict.fromkeys(key for part in parts for key in part)
    return {key: merge([part[key] for part in parts if key in part]) for key in keys}
