"""The labels that occur in some partitions, and how often."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mixedrobust.arrays import Ints
from mixedrobust.formula.grouping import group_codes
from mixedrobust.formula.levels import cross, factorize, first_rows
from mixedrobust.formula.table import Table
from mixedrobust.formula.values import Labels
from mixedrobust.formula.variables import Variable


@dataclass(frozen=True, eq=False)
class Tally:
    """The first row of each level, in the levels' order, as one named column for each crossed variable."""

    labels: tuple[pd.Series, ...]
    counts: Ints

    @classmethod
    def of(cls, variables: Sequence[Variable], table: Table) -> "Tally":
        codes = group_codes(variables, table)[0]
        first, labels = first_rows(codes), []
        for variable in variables:
            value = table.value(variable)
            column: pd.Series = value.column if isinstance(value, Labels) else value
            labels.append(column.iloc[first].rename(variable.name))
        return cls(tuple(labels), np.bincount(codes))

    @classmethod
    def merge(cls, parts: Sequence["Tally"]) -> "Tally":
        labels = [_stacked(columns) for columns in zip(*(part.labels for part in parts), strict=True)]
        codes = _coded(labels)[0]
        first, counts = first_rows(codes), np.bincount(codes, np.concatenate([p.counts for p in parts]))
        return cls(tuple(column.iloc[first] for column in labels), counts.astype(np.int64))

    def levels(self) -> pd.Index:
        return _coded(self.labels)[1]


def _coded(labels: Sequence[pd.Series]) -> tuple[Ints, pd.Index]:
    return cross([factorize(column, column.name) for column in labels], [column.name for column in labels])


def _stacked(columns: Sequence[pd.Series]) -> pd.Series:
    if all(column.dtype == "category" for column in columns):
        categories = _all_categories([column.cat.categories for column in columns])
        columns = [column.cat.set_categories(categories, ordered=False) for column in columns]
    return pd.concat(columns)


def _all_categories(lists: Sequence[pd.Index]) -> pd.Index:
    """In the order of a partition that has them all; else sorted if each list is; else as they come."""
    longest = max(lists, key=len)
    if all(categories.equals(longest) for categories in lists):
        return longest
    union = lists[0].append(list(lists[1:])).unique()
    if len(union) == len(longest):
        return longest
    return union.sort_values() if all(each.is_monotonic_increasing for each in lists) else union
