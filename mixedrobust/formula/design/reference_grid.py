"""The rows at which marginal means are taken: every level of each factor, and covariates at their means."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import ModelError
from mixedrobust.formula.design.design import Design, Spec
from mixedrobust.formula.design.matrix import Matrix
from mixedrobust.formula.design.partitions import stacked_frames
from mixedrobust.formula.expressions.evaluation import Context
from mixedrobust.formula.expressions.variables import EvaluatedRows, Variable
from mixedrobust.formula.limits import check_size
from mixedrobust.formula.tables.columns import kind_of, plain
from mixedrobust.formula.tables.frames import listing, suggestion
from mixedrobust.formula.tables.levels import retyped

_STEP = 1e-5  # of a covariate's spread


@dataclass(frozen=True, eq=False)
class Combinations:
    """Linear functions of the fixed effects, Xβ + offset. X has the aliased columns too."""

    X: Floats
    offset: Floats


class _GridRows(EvaluatedRows):
    """Rows in which some variables have their codes given, whatever their columns hold."""

    def __init__(self, frame: pd.DataFrame, context: Context, given: Mapping[Variable, Floats]) -> None:
        super().__init__(frame, context)
        self.given = given

    def coded(self, variable: Variable) -> Floats:
        return self.given[variable] if variable in self.given else super().coded(variable)


@dataclass(frozen=True, eq=False)
class ColumnSummaries:
    """What a grid needs of the rows. Those of several partitions merge.

    `frame` has a row for each level and extreme of every column. `means` are those of the columns that
    are no labels, and `offsets` those of each offset. `counts` are of the labels in an offset's columns.
    """

    n_rows: int
    frame: pd.DataFrame
    means: dict[str, Any]
    offsets: Floats
    counts: dict[str, pd.Series]

    @classmethod
    def of(cls, design: Design, thin: bool = False) -> "ColumnSummaries":
        spec, rows = design.spec, EvaluatedRows(design.frame, design.spec.context)
        columns = {name: plain(design.frame[name]) for name in _grid_columns(spec, spec.matrices)}
        means = {name: column.mean() for name, column in columns.items() if _has_mean(column)}
        counts = {
            name: columns[name].value_counts() for name in _columns_of(spec.offsets) if name not in means
        }
        offsets = np.array([rows.numbers(variable).mean() for variable in spec.offsets])
        frame = _telling_rows(spec, design.frame) if thin else design.frame
        return cls(len(design.frame), frame, means, offsets, counts)

    @classmethod
    def merge(cls, parts: Sequence["ColumnSummaries"], example: pd.DataFrame) -> "ColumnSummaries":
        """`example` has the categories of all the partitions."""
        sizes, first = np.array([part.n_rows for part in parts]), parts[0]
        shares = (sizes / sizes.sum()).tolist()

        def mean(name: str) -> Any:  # of differences, as dates do not add
            steps = [
                share * (part.means[name] - first.means[name])
                for share, part in zip(shares, parts, strict=True)
            ]
            return sum(steps, first.means[name])

        frame = stacked_frames([part.frame for part in parts])
        pooled = {
            name: retyped(frame[name], c.dtype).array for name, c in example.items() if c.dtype == "category"
        }
        counts = {
            name: pd.concat([p.counts[name] for p in parts]).groupby(level=0, observed=True).sum()
            for name in first.counts
        }
        offsets = np.array(shares) @ np.array([part.offsets for part in parts])
        return cls(
            int(sizes.sum()),
            frame.assign(**pooled),
            {name: mean(name) for name in first.means},
            offsets,
            counts,
        )


def _has_mean(column: pd.Series) -> bool:
    return column.dtype.kind in "iufbmM" or kind_of(column) == "number"


def _variables_of(matrices: Iterable[Matrix]) -> list[Variable]:
    return list(dict.fromkeys(variable for matrix in matrices for variable in matrix.variables))


def _grid_columns(spec: Spec, matrices: Iterable[Matrix]) -> list[str]:
    return list(dict.fromkeys(_columns_of([*_variables_of(matrices), *spec.offsets])))


def _coders(variables: Iterable[Variable], name: str) -> list[Variable]:
    """The factors that the formula makes from this column alone."""
    return [v for v in variables if v.levels is not None and v.columns == (name,)]


def _telling_rows(spec: Spec, frame: pd.DataFrame) -> pd.DataFrame:
    """Every label; and of numbers the extremes, and three values in each interval that the formula codes."""
    kept, variables = [np.zeros(1, np.intp)], _variables_of(spec.matrices)
    for name in _grid_columns(spec, spec.matrices):
        values = plain(frame[name]).reset_index(drop=True).drop_duplicates()
        if _has_mean(values):
            table = EvaluatedRows(values.to_frame(name), spec.context)
            coders = _coders(variables, name)
            cells = values.groupby([np.zeros(len(values)), *(table.coded(v) for v in coders)])
            ends = values.iloc[[values.to_numpy().argmin(), values.to_numpy().argmax()]]
            values = pd.concat([cells.head(3), ends])
        kept.append(values.index.to_numpy())
    return frame.take(np.unique(np.concatenate(kept)))


@dataclass(frozen=True, eq=False)
class _Counted:
    """A factor of the grid whose levels rows can be counted by. `keys` tell its levels apart, in order.

    They are the codes that its `coders` give; or without any, the values of the column `name`.
    """

    name: str
    coders: tuple[Variable, ...]
    keys: pd.Index

    def places(self, rows: EvaluatedRows) -> Ints:
        """Each row's level; -1 if the grid leaves it out."""
        return self.keys.get_indexer(_keys(self.name, self.coders, rows))


def _keys(name: str, coders: Sequence[Variable], rows: EvaluatedRows) -> pd.Index:
    if coders:
        return pd.MultiIndex.from_arrays([np.ravel(rows.coded(v)).astype(np.intp) for v in coders])
    return pd.Index(np.asarray(plain(rows.frame[name])))


def _count_rows(factors: Sequence[_Counted], design: Design) -> pd.DataFrame:
    """The combinations of levels that occur, with a column for each factor and then one of their counts."""
    rows = EvaluatedRows(design.frame, design.spec.context)
    places = pd.DataFrame({number: factor.places(rows) for number, factor in enumerate(factors)})
    return places[(places >= 0).all(axis=1)].value_counts().reset_index()


class ReferenceGrid:
    """The values that the columns of the fixed part take. `at` chooses some of them.

    The grid also covers the columns of any `others` among the spec's matrices.

    Attributes:
        factors: Each factor's values, by their labels. One that the formula makes from a covariate, such as
            `factor(x > 0)` beside `x`, varies on its own: it goes by its own name, and its values are codes.
        covariates: The means of the other columns.
        mean_offset: The mean of the offsets that do not follow the factors, or None if there are none.
    """

    def __init__(
        self,
        spec: Spec,
        summaries: ColumnSummaries,
        at: Mapping[str, Any] | None = None,
        others: Sequence[Matrix] = (),
    ) -> None:
        self.spec, self._summaries = spec, summaries
        self._variables = _variables_of([spec.fixed, *others])
        self.factors: dict[str, pd.Series] = {}
        self.covariates: dict[str, object] = {}
        self.weighted: list[str] = []
        self._frame, at = summaries.frame, at or {}
        self._stand_ins: set[str] = set()  # columns whose values only stand for their intervals
        self._columns = _grid_columns(spec, [spec.fixed, *others])
        self._counts: pd.Series | None = None  # of the rows, by the levels that `weigh_by_rows` counted
        for name in at:
            self._check_column(name, "at")
        for name in dict.fromkeys([*_columns_of(self._variables), *at]):
            column = plain(self._frame[name]).reset_index(drop=True)
            values = _chosen(name, column, at[name]) if name in at else self._levels(name, column)
            if values is None:
                self.covariates[name] = summaries.means[name] if name in summaries.means else column.mean()
            else:
                self.factors[name] = values
        exact = self.factors.keys() - self._stand_ins
        self._offsets = [v for v in spec.offsets if v.columns and v.rowwise and exact >= set(v.columns)]
        if idle := at.keys() - set(_columns_of([*self._variables, *self._offsets])):
            raise ModelError(f"at must set every column of the offset with {listing(sorted(idle))}, or none.")
        self.mean_offset = None
        if len(self._offsets) < len(spec.offsets):
            self.mean_offset = float(summaries.offsets[[v not in self._offsets for v in spec.offsets]].sum())
        self._derived = [v for v in self._variables if _has_levels(v) and self.covariates.keys() & v.columns]
        for variable in self._derived:
            labels = pd.Index([False, True]) if variable.levels is None else variable.levels
            self.factors[variable.name] = pd.Series(range(len(labels)), labels)

    def _check_column(self, name: object, argument: str) -> None:
        if name not in self._columns:
            raise ModelError(
                f"{argument} names {name!r}, which is not a column in the fixed part of the formula."
                f"{suggestion(str(name), self._columns)} Its columns are: {listing(self._columns) or 'none'}."
            )

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The extremes of each numeric column that the formula allows to take the values between them."""
        columns = {name: plain(self._frame[name]) for name in self._columns}
        return {
            name: (float(column.min()), float(column.max()))
            for name, column in columns.items()
            if column.dtype.kind in "iuf"
            and (name in self._stand_ins or name not in self.factors or not _coders(self._variables, name))
        }

    def weigh_by_rows(self, each_part: Callable[[Callable[[Design], Any]], list[Any]]) -> None:
        """From now on, average the `weighted` factors by their shares of the rows.

        As in emmeans, the shares are joint, and rows at levels that `at` leaves out do not count.
        `each_part` gives a function's value on the design of each part of the data.
        """
        if not (factors := [counted for name in self.factors if (counted := self._counted(name))]):
            return
        self.weighted = [factor.name for factor in factors]
        parts = pd.concat(each_part(partial(_count_rows, factors)))
        if parts.empty:
            raise ModelError('No row has the levels that at keeps, so weights="proportional" has no shares.')
        index = pd.MultiIndex.from_frame(parts.iloc[:, :-1], names=self.weighted)
        self._counts = pd.Series(parts.iloc[:, -1].to_numpy(), index)

    def _counted(self, name: str) -> _Counted | None:
        """None for values that `at` gives to a covariate."""
        values = self.factors[name]
        if derived := tuple(v for v in self._derived if v.name == name):
            return _Counted(name, derived, pd.MultiIndex.from_arrays([values.to_numpy()]))
        coders, column = _coders(self._variables, name), plain(self._frame[name])
        rows = EvaluatedRows(values.reset_index(drop=True).to_frame(name), self.spec.context)
        if name in self._stand_ins:
            return _Counted(name, tuple(coders), _keys(name, coders, rows))
        seen = column.drop_duplicates()
        own_codes = [EvaluatedRows(seen.to_frame(name), self.spec.context).coded(v) for v in coders]
        is_factor = kind_of(column) == "label" or len(seen) == 2
        is_factor |= bool(coders) and np.unique(own_codes, axis=1).shape[1] == len(seen)
        return _Counted(name, (), _keys(name, (), rows)) if is_factor and values.isin(seen).all() else None

    def _shares(self, names: Sequence[str]) -> Floats:
        """The weight of each combination of these factors' levels, the last varying fastest."""
        shape = [len(self.factors[name]) for name in names]
        weights, counts = np.ones(shape), self._counts
        if counts is not None and (counted := [name for name in names if name in self.weighted]):
            totals = np.zeros(
                [size if name in counted else 1 for name, size in zip(names, shape, strict=True)]
            )
            places = tuple(counts.index.get_level_values(name) if name in counted else 0 for name in names)
            np.add.at(totals, places, counts.to_numpy())
            weights = weights * totals
        return weights.ravel()

    def _levels(self, name: str, column: pd.Series) -> pd.Series | None:
        values = column.drop_duplicates()
        users, coders = [v for v in self._variables if name in v.columns], _coders(self._variables, name)
        if coders:
            table = EvaluatedRows(values.to_frame(name), self.spec.context)
            codes, first = np.unique([table.coded(v) for v in coders], axis=1, return_index=True)
            if len(first) == len(values):
                return _labelled(values.iloc[first])
            if len(coders) == len(users):  # as in cut(x, ...), where any value stands for its interval
                self._stand_ins.add(name)
                labels = coders[0].levels
                assert labels is not None
                return values.iloc[first].set_axis(
                    labels[codes[0]] if len(coders) == 1 else values.iloc[first]
                )
        # As in emmeans, a column of two values is a factor, even if they are numbers.
        if kind_of(column) == "label" or len(values) == 2:
            return _labelled(values.sort_values())
        return None

    def means(self, by: Sequence[str], matrix: Matrix | None = None) -> Combinations:
        """The mean of X, or of another matrix, in each cell of `by`, whose last factor varies fastest."""
        averages = self._averages(by, matrix, self._offsets, lambda function, rows: function(rows))
        return Combinations(averages.X, averages.offset + (self.mean_offset or 0.0))

    def slopes(self, of: str, by: Sequence[str], matrix: Matrix | None = None) -> Combinations:
        """The derivative of the mean in the column `of`. Factors and steps made from it add nothing."""
        self._check_column(of, "of")
        column, variables = plain(self._frame[of]), self._variables
        offsets = [v for v in self.spec.offsets if of in v.columns]
        smooth = offsets + [v for v in variables if of in v.columns and not _has_levels(v)]
        if column.dtype.kind not in "iuf" or not smooth:
            raise ModelError(
                f"{of} is not a numeric covariate in the formula, so it has no slope. For a factor, compare "
                "its levels with marginal_means()."
            )
        if unset := (self._stand_ins & set(_columns_of(smooth))):
            raise ModelError(f"The slope in {of} depends on {listing(sorted(unset))}. Give a value in at.")

        def derivative(function: Callable[[EvaluatedRows], Floats], rows: _GridRows) -> Floats:
            held = {v: rows.coded(v) for v in variables if _has_levels(v)}
            x = rows.frame[of].to_numpy(dtype=float)
            step = _steps(x, column)
            values = [
                function(_GridRows(rows.frame.assign(**{of: x + n * step}), rows.context, held))
                for n in range(1, 7)
            ]
            return _slope_beside_steps(np.diff(values, axis=0)) / step[:, None]

        return self._averages(by, matrix, offsets, derivative)

    def _averages(
        self,
        by: Sequence[str],
        matrix: Matrix | None,
        offsets: Sequence[Variable],
        apply: Callable[[Callable[[EvaluatedRows], Floats], _GridRows], Floats],
    ) -> Combinations:
        """The average in each cell of `by`. A term needs only its own factors, so the grid stays small."""
        count, matrix = prod(len(self.factors[name]) for name in by), matrix or self.spec.fixed
        X, offset, start = np.empty((count, len(matrix.all_names))), np.zeros(count), 0
        for term in matrix.terms:
            own = slice(start, start := start + term.width)
            full = apply(matrix.build_all, self._rows(by, term.variables))
            shares = self._shares(self._averaged(by, term.variables))
            X[:, own] = np.average(full[:, own].reshape(count, -1, term.width), axis=1, weights=shares)
        for variable in offsets:
            values = apply(partial(_offset_column, variable), self._rows(by, [variable]))
            shares = self._shares(self._averaged(by, [variable]))
            offset += np.average(values.reshape(count, -1), axis=1, weights=shares)
        return Combinations(X, offset)

    def _averaged(self, by: Sequence[str], variables: Iterable[Variable]) -> list[str]:
        """The factors that these variables use, other than `by`."""
        used = (name for v in variables for name in ([v.name] if v in self._derived else v.columns))
        return list(dict.fromkeys(name for name in used if name in self.factors and name not in by))

    def _rows(self, by: Sequence[str], variables: Iterable[Variable]) -> _GridRows:
        names = [*by, *self._averaged(by, variables)]
        shape = [len(self.factors[name]) for name in names]
        check_size("the grid of marginal means", prod(shape), len(self.spec.fixed.all_names))
        picks = dict(zip(names, np.indices(shape).reshape(len(names), prod(shape)), strict=True))
        first = np.zeros(prod(shape), int)
        columns = {name: values.array.take(picks.get(name, first)) for name, values in self.factors.items()}
        given = {}
        for variable in self._derived:
            codes = np.asarray(columns.pop(variable.name))
            given[variable] = codes if variable.categorical else codes[:, None].astype(float)
        frame = pd.DataFrame(columns | self.covariates | self._typical_values(), pd.RangeIndex(len(first)))
        return _GridRows(frame, self.spec.context, given)

    def _typical_values(self) -> dict[str, object]:
        """Typical values of the columns that only an offset uses, for the slope of that offset."""
        names = (name for name in self._columns if name not in self.factors and name not in self.covariates)
        means, counts = self._summaries.means, self._summaries.counts
        return {name: means[name] if name in means else counts[name].sort_index().idxmax() for name in names}


def _offset_column(offset: Variable, rows: EvaluatedRows) -> Floats:
    return rows.numbers(offset)[:, None]


def _has_levels(variable: Variable) -> bool:
    return variable.categorical or variable.boolean


def _columns_of(variables: Iterable[Variable]) -> list[str]:
    return [name for variable in variables for name in variable.columns]


def _labelled(values: pd.Series) -> pd.Series:
    return values.set_axis(values.tolist())


def _chosen(name: str, column: pd.Series, wanted: Any) -> pd.Series:
    """The values that `at` gives to a column. They may be written as a table prints them."""
    values = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
    if not values or not all(map(pd.api.types.is_scalar, values)) or len(set(values)) < len(values):
        raise ModelError(f"at must give {name} one value, or a list of different ones; got {wanted!r}.")
    if kind_of(column) == "label" or column.dtype.kind == "b":
        levels = column.drop_duplicates().sort_values()
        labels = levels.tolist()
        printed = {str(label): label for label in labels}
        values = [value if value in labels else printed.get(value, value) for value in values]
        if unknown := [value for value in values if value not in labels]:
            raise ModelError(
                f"{name} has no level {unknown[0]!r}. Its levels are {listing(map(repr, labels))}."
            )
        return _labelled(levels.iloc[[labels.index(value) for value in values]])
    try:
        chosen = pd.Series(values)
        chosen = pd.to_numeric(chosen) if column.dtype.kind in "iuf" else chosen.astype(column.dtype)
        if chosen.dtype.kind in "iufmM" and chosen.notna().all() and not chosen.isin([np.inf, -np.inf]).any():
            return _labelled(chosen)
    except (TypeError, ValueError):
        pass
    raise ModelError(f"at must give {name} finite values like its own, such as {column[0]}; got {wanted!r}.")


def _slope_beside_steps(rises: Floats) -> Floats:
    """The slope at 0 of functions seen at 1, 2, …, 6, from their five rises along the first axis.

    A function may jump at 0 or just beside it. So 0 itself is not used, and the slope is that of a parabola
    through the first three points or the last three, whichever are straighter.
    """
    near_bend, far_bend = rises[1] - rises[0], rises[4] - rises[3]
    return np.where(abs(near_bend) <= abs(far_bend), rises[0] - 1.5 * near_bend, rises[3] - 4.5 * far_bend)


def _steps(x: Floats, column: pd.Series) -> Floats:
    """Small steps towards the middle, where splines are defined. A power of two is added without rounding."""
    size = np.full(len(x), float(column.std()) or 1.0)
    if column.min() > 0:  # a logarithm bends on the scale of x itself
        size = np.where(x > 0, np.minimum(size, x), size)
    size = np.maximum(_STEP * size, 4 * np.spacing(np.abs(x)))
    return np.where(x > column.mean(), -1, 1) * np.exp2(np.round(np.log2(size)))
