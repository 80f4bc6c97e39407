"""The rows at which marginal means are taken: every level of each factor, and covariates at their means."""

from collections.abc import Iterable, Sequence
from math import prod

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.formula.design.design import Design
from mixedrobust.formula.expressions.variables import Table, Variable
from mixedrobust.formula.limits import check_size
from mixedrobust.formula.tables.columns import kind_of, plain


class ReferenceGrid:
    """`factors` gives each factor's values by their labels, and `covariates` the other columns' means."""

    def __init__(self, design: Design) -> None:
        self.spec = spec = design.spec
        self.factors: dict[str, pd.Series] = {}
        self.covariates: dict[str, object] = {}
        for name in spec.fixed_columns:
            column = plain(design.frame[name]).reset_index(drop=True)
            values = self._levels(name, column, [v for v in spec.fixed.variables if name in v.columns])
            if values is None:
                self.covariates[name] = column.mean()
            else:
                self.factors[name] = values

    def _levels(self, name: str, column: pd.Series, users: list[Variable]) -> pd.Series | None:
        values = column.drop_duplicates()
        coders = [v for v in users if v.levels is not None and v.columns == (name,)]
        if coders:
            table = Table(values.to_frame(name), self.spec.context)
            codes, first = np.unique([table.coded(v) for v in coders], axis=1, return_index=True)
            if len(first) == len(values):
                return _labelled(values.iloc[first])
            if len(coders) == len(users):  # as in cut(x, ...), where any value stands for its interval
                labels = coders[0].levels
                assert labels is not None
                return values.iloc[first].set_axis(
                    labels[codes[0]] if len(coders) == 1 else values.iloc[first]
                )
        # As in emmeans, a column of two values is a factor, even if they are numbers.
        if kind_of(column) == "label" or len(values) == 2:
            return _labelled(values.sort_values())
        return None

    def averages(self, by: Sequence[str]) -> Floats:
        """X with its aliased columns, for each cell of `by`; its last factor varies fastest.

        Each term is averaged over its own factors only, so that many factors do not make a huge grid.
        """
        count = prod(len(self.factors[name]) for name in by)
        X, start = np.empty((count, len(self.spec.fixed.all_names))), 0
        for term in self.spec.fixed_terms:
            own = slice(start, start := start + term.width)
            full = self.spec.fixed.build_all(self._rows(by, term.variables))
            X[:, own] = full[:, own].reshape(count, -1, term.width).mean(axis=1)
        return X

    def _rows(self, by: Sequence[str], variables: Iterable[Variable]) -> Table:
        names = list(dict.fromkeys([*by, *(c for v in variables for c in v.columns if c in self.factors)]))
        shape = [len(self.factors[name]) for name in names]
        check_size("the grid of marginal means", prod(shape), len(self.spec.fixed.all_names))
        picks = dict(zip(names, np.indices(shape).reshape(len(names), -1), strict=True))
        first = np.zeros(prod(shape), int)
        columns = {name: values.array.take(picks.get(name, first)) for name, values in self.factors.items()}
        return Table(pd.DataFrame(columns | self.covariates), self.spec.context)


def _labelled(values: pd.Series) -> pd.Series:
    return values.set_axis(values.tolist())
