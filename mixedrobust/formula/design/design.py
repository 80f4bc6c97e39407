"""A Design, the arrays that are fitted; and its Spec, the recipe that makes them from any rows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import DataError
from mixedrobust.formula.design.clock import Clock
from mixedrobust.formula.design.matrix import Aliasing, Matrix, MatrixTerm
from mixedrobust.formula.design.plan import ROW_ORDER, RowOrder, binds_counts
from mixedrobust.formula.expressions.censoring import ResponseBounds
from mixedrobust.formula.expressions.evaluation import Context
from mixedrobust.formula.expressions.outcome import Outcome, read_outcome
from mixedrobust.formula.expressions.variables import EvaluatedRows, Variable, interval_ends
from mixedrobust.formula.syntax.expression import column_expression
from mixedrobust.formula.tables.columns import row_name
from mixedrobust.formula.tables.conversion import column_names
from mixedrobust.formula.tables.frames import CompleteRows, complete_rows, no_such_column
from mixedrobust.formula.tables.levels import cross, drop_unused, extend
from mixedrobust.laws.response.support import Reading


@dataclass(frozen=True, eq=False)
class Factor:
    """Row i is in group `levels[codes[i]]`. `blocks` are the sizes of independent runs of Z's columns."""

    name: str
    codes: Ints
    levels: pd.Index
    Z: Floats
    columns: tuple[str, ...]
    blocks: tuple[int, ...]

    def take(self, rows: Ints) -> "Factor":
        codes, levels = drop_unused(self.codes[rows], self.levels)
        return replace(self, codes=codes, levels=levels, Z=self.Z[rows])


@dataclass(frozen=True, eq=False)
class PendingLevels:
    """Levels that other processes hold."""

    count: int
    fetch: Callable[[], pd.Index]

    def __len__(self) -> int:
        return self.count

    def __reduce__(self) -> Any:
        """To fetch them here could deadlock: a Dask client holds a lock while it pickles a graph."""
        raise TypeError("Levels must be fetched, or left out, before their spec is pickled.")


@dataclass(frozen=True, eq=False)
class GroupingSpec:
    """All bar terms on one factor: the recipe of each one's Z, and whether it has a double bar.

    If no levels are `known`, each table has its own.
    """

    variables: tuple[Variable, ...]
    known: pd.Index | PendingLevels | None
    matrices: tuple[Matrix, ...]
    independent: tuple[bool, ...]

    @property
    def levels(self) -> pd.Index:
        assert self.known is not None
        return self.known.fetch() if isinstance(self.known, PendingLevels) else self.known

    @property
    def n_levels(self) -> int:
        assert self.known is not None
        return len(self.known)

    @property
    def name(self) -> str:
        return ":".join(variable.name for variable in self.variables)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for matrix in self.matrices for name in matrix.names)

    @property
    def blocks(self) -> tuple[int, ...]:
        widths = zip((len(matrix.names) for matrix in self.matrices), self.independent, strict=True)
        return tuple(size for width, apart in widths for size in ([1] * width if apart else [width]))

    def factor(self, table: EvaluatedRows, parts: Sequence[Floats]) -> Factor:
        """The factor on the table's rows, given each term's Z. New groups follow the fit's levels."""
        codes, levels = group_codes(self.variables, table)
        if self.known is not None and not (levels.dtype == self.levels.dtype and levels.equals(self.levels)):
            where, levels = extend(self.levels, levels, self.name)
            codes = where[codes]
        Z = parts[0] if len(parts) == 1 else np.asfortranarray(np.hstack([np.empty((len(codes), 0)), *parts]))
        return Factor(self.name, codes, levels, Z, self.columns, self.blocks)


def group_codes(variables: Sequence[Variable], table: EvaluatedRows) -> tuple[Ints, pd.Index]:
    return cross([table.labels(variable) for variable in variables], [v.name for v in variables])


ROW_ARRAYS = ("positions", "y", "X", "offset", "weights", "D", "time", "E")


@dataclass(frozen=True, eq=False)
class Design:
    """`frame` holds the columns and rows used, which stood at `positions` of a table with `input_index`.

    The offset is not subtracted from `y`. `D` is the model matrix of the log dispersion, and `E` that of the
    logit of an extra zero. `factors` may be empty. A censored response has `bounds`, and `y` then holds their
    finite stand-ins. For events, `y` is their share and `weights` are the trials.
    """

    spec: "Spec"
    frame: pd.DataFrame
    positions: Ints
    input_index: pd.Index
    y: Floats | None
    X: Floats
    offset: Floats | None
    weights: Floats | None
    D: Floats | None
    time: Floats | None
    factors: tuple[Factor, ...]
    bounds: ResponseBounds | None = None
    own_series: Factor | None = None
    E: Floats | None = None

    @property
    def all_factors(self) -> tuple[Factor, ...]:
        """The factors with random effects, and then the correlation's group if it is none of them."""
        return self.factors if self.own_series is None else (*self.factors, self.own_series)

    @property
    def series(self) -> Factor:
        """For a model with a correlation, the factor within whose levels the errors are correlated."""
        return self.own_series or self.factors[self.spec.series_factor]

    def with_all_factors(self, factors: Sequence[Factor]) -> "Design":
        own = self.own_series and factors[-1]
        return replace(self, factors=tuple(factors[: len(self.factors)]), own_series=own)

    @property
    def index(self) -> pd.Index:
        return self.frame.index

    @property
    def n_input(self) -> int:
        return len(self.input_index)

    @property
    def x_names(self) -> tuple[str, ...]:
        return self.spec.fixed.names

    @property
    def d_names(self) -> tuple[str, ...]:
        return self.spec.dispersion_matrix.names if self.spec.dispersion_matrix else ("Intercept",)

    @property
    def e_names(self) -> tuple[str, ...]:
        return self.spec.zeros_matrix.names if self.spec.zeros_matrix else ()

    def fixed_part(self, beta: Floats) -> Floats:
        """Xβ and the offset."""
        return self.X @ beta + (0 if self.offset is None else self.offset)

    def take(self, rows: Any) -> "Design":
        """Some rows, by position or mask, with the same columns and the groups that remain.

        Its spec knows only those groups, so that a replay's codes suit a fit to these rows.
        """
        rows = np.arange(len(self.frame))[rows]
        factors = tuple(factor.take(rows) for factor in self.all_factors)
        spec = self.spec
        if any(new.levels is not old.levels for new, old in zip(factors, self.all_factors, strict=True)):
            spec = spec.with_levels_of(factors)
        arrays = {name: array[rows] for name in ROW_ARRAYS if (array := getattr(self, name)) is not None}
        bounds = self.bounds and self.bounds.take(rows)
        part = replace(self, spec=spec, frame=self.frame.iloc[rows], bounds=bounds, **arrays)
        return part.with_all_factors(factors)


@dataclass(frozen=True, eq=False)
class Spec:
    """The recipe that turns rows into a Design. It holds no rows itself."""

    formula: str
    dispersion: str | None
    weights: str | None
    time: str | RowOrder | None
    context: Context
    outcome: Variable
    offsets: tuple[Variable, ...]
    fixed: Matrix
    groupings: tuple[GroupingSpec, ...]
    dispersion_matrix: Matrix | None
    clock: Clock = field(default_factory=Clock)
    # Errors are correlated within a factor of their own, which has no effects; or else within this one.
    own_series: GroupingSpec | None = None
    series_factor: int = 0
    reading: Reading = Reading.MEASUREMENT
    categories: pd.Index | None = None  # the labels of a binary or an ordinal response, in order
    zeros: str | None = None
    zeros_matrix: Matrix | None = None
    known_variances: bool = False  # the column that `weights` names holds their reciprocals, and σ is 1

    @property
    def estimates_sigma(self) -> bool:
        return self.reading is Reading.MEASUREMENT and not self.known_variances

    @property
    def weighting(self) -> str:
        """The argument of `fit` that named the column of `weights`."""
        return "variances" if self.known_variances else "weights"

    @property
    def all_groupings(self) -> tuple[GroupingSpec, ...]:
        """In the order of `Design.all_factors`."""
        return self.groupings if self.own_series is None else (*self.groupings, self.own_series)

    @property
    def series(self) -> GroupingSpec:
        return self.own_series or self.groupings[self.series_factor]

    def with_levels_of(self, factors: Sequence[Factor]) -> "Spec":
        """The spec that knows the levels of these, which stand for `all_groupings`."""
        return self.with_levels([factor.levels for factor in factors])

    def with_fetched_levels(self) -> "Spec":
        return self.with_levels([None if g.known is None else g.levels for g in self.all_groupings])

    def without_levels(self) -> "Spec":
        return self.with_levels([None] * len(self.all_groupings))

    def with_levels(self, levels: Sequence[pd.Index | PendingLevels | None]) -> "Spec":
        known = [replace(g, known=each) for g, each in zip(self.all_groupings, levels, strict=True)]
        own = self.own_series and known[-1]
        return replace(self, groupings=tuple(known[: len(self.groupings)]), own_series=own)

    @property
    def response(self) -> str:
        return self.outcome.name

    @property
    def counts_events(self) -> bool:
        """Whether the left side is cbind(events, others)."""
        return self.reading is Reading.EVENTS and binds_counts(self.outcome.expression)

    @property
    def event(self) -> str | None:
        """In words, what a response of events counts."""
        if self.reading is not Reading.EVENTS:
            return None
        if self.counts_events:
            return f"the first column of {self.response}"
        if self.weights is not None:
            return f"what {self.response} is the share of"
        return f"{self.response} = {1 if self.categories is None else self.categories.tolist()[1]!r}"

    def as_given(self, y: Floats, weights: Floats | None) -> Any:
        """Responses in the form that the data had: labels, categories, numbers of events, or as they are."""
        if self.counts_events:
            return np.round(y * weights).astype(np.int64)
        if self.categories is None:
            return y
        if self.reading is Reading.EVENTS:
            return y if weights is not None else self.categories.to_numpy()[y.astype(np.intp)]
        codes = y.astype(np.intp) - 1
        if self.categories.dtype.kind in "iuf" and self.categories.is_monotonic_increasing:
            return self.categories.to_numpy()[codes]
        return pd.Categorical.from_codes(codes, self.categories, ordered=True)

    @property
    def fixed_terms(self) -> tuple[MatrixTerm, ...]:
        """The terms of X in order. The intercept is the one without variables."""
        return self.fixed.terms

    @property
    def fixed_columns(self) -> list[str]:
        """The table's columns that X is made from."""
        return _columns_of(self.fixed.variables)

    @property
    def mean_columns(self) -> list[str]:
        """Those that X, Z and the offset are made from."""
        slopes = [v for g in self.groupings for matrix in g.matrices for v in matrix.variables]
        return _columns_of([*self.fixed.variables, *self.offsets, *slopes])

    @property
    def label_columns(self) -> list[str]:
        """Those that do nothing but name the groups."""
        names = _columns_of(variable for grouping in self.groupings for variable in grouping.variables)
        return [name for name in names if name not in self.mean_columns]

    @property
    def aliasing(self) -> Aliasing:
        """How the columns of X that the fit dropped follow from those that it kept."""
        return self.fixed.aliasing

    @property
    def matrices(self) -> list[Matrix]:
        """The recipes of X, of each bar term's Z by grouping factor, and of any D and E."""
        random = [matrix for grouping in self.groupings for matrix in grouping.matrices]
        return [self.fixed, *random, *self.row_matrices]

    @property
    def row_matrices(self) -> list[Matrix]:
        """Those of D and E that there are."""
        return [matrix for matrix in (self.dispersion_matrix, self.zeros_matrix) if matrix]

    def with_matrices(self, matrices: Sequence[Matrix]) -> "Spec":
        """The spec with other recipes, given in the order of `matrices`."""
        rest = iter(matrices[1:])
        groupings = tuple(replace(g, matrices=tuple(next(rest) for _ in g.matrices)) for g in self.groupings)
        of_dispersion, of_zeros = (old and next(rest) for old in (self.dispersion_matrix, self.zeros_matrix))
        return replace(
            self,
            fixed=matrices[0],
            groupings=groupings,
            dispersion_matrix=of_dispersion,
            zeros_matrix=of_zeros,
        )

    def variables(self, *, response: bool, random: bool, errors: bool) -> list[Variable]:
        """The variables that a replay with these options evaluates."""
        needed = [self.outcome] if response else []
        needed += [*self.fixed.variables, *self.offsets]
        for grouping in self.groupings if random else ():
            needed += [variable for matrix in grouping.matrices for variable in matrix.variables]
            needed += grouping.variables
        if errors:
            needed += [variable for matrix in self.row_matrices for variable in matrix.variables]
            needed += [_column(name) for name in (self.weights, self.time) if isinstance(name, str)]
            needed += [] if self.clock.by is None else [_column(self.clock.by)]
            if self.own_series or (self.time is ROW_ORDER and self.groupings):
                needed += self.series.variables
        return needed

    @property
    def columns(self) -> list[str]:
        """The table's columns that the fit used."""
        return _columns_of(self.variables(response=True, random=True, errors=True))

    def complete_rows(
        self, data: Any, *, response: bool = True, random: bool = True, errors: bool = True
    ) -> CompleteRows:
        """The rows that have what a replay with these options needs."""
        variables = self.variables(response=response, random=random, errors=errors)
        ends = interval_ends(self.outcome, variables[1:], self.context) if response else None
        return complete_rows(data, _columns_of(variables), ends)

    def own_rows(self, data: Any) -> Design:
        """The whole design of some of the fit's own rows, which need no check that they are estimable."""
        rows = self.complete_rows(data)
        table = EvaluatedRows(rows.frame, self.context)
        built = {matrix: matrix.aliasing.select(matrix.build_all(table)) for matrix in self.matrices}
        return self.assemble(rows, table, built, response=True, random=True, errors=True)

    def replay(
        self, newdata: Any, *, response: bool = False, random: bool = True, errors: bool = False
    ) -> Design:
        """The design of other rows, coded as the fit's were. Incomplete rows are left out."""
        if random and not (response or errors):
            self._check_has_groups(column_names(newdata))
        rows = self.complete_rows(newdata, response=response, random=random, errors=errors)
        table = EvaluatedRows(rows.frame, self.context)
        wanted = [self.fixed, *(self.row_matrices if errors else [])]
        if random:
            wanted += [matrix for grouping in self.groupings for matrix in grouping.matrices]
        built = {matrix: matrix.build(table) for matrix in wanted}
        return self.assemble(rows, table, built, response=response, random=random, errors=errors)

    def _check_has_groups(self, names: Sequence[object]) -> None:
        for name in _columns_of(variable for grouping in self.groupings for variable in grouping.variables):
            if name not in names:
                advice = "To predict without the groups' own effects, set population=True."
                raise DataError(f"{no_such_column(name, names)} {advice}")

    def assemble(
        self,
        rows: CompleteRows,
        table: EvaluatedRows,
        built: dict[Matrix, Floats],
        *,
        response: bool,
        random: bool,
        errors: bool,
    ) -> Design:
        """The design of `rows`, given its matrices."""
        factors = [g.factor(table, [built[m] for m in g.matrices]) for g in self.groupings if random]
        y, bounds, trials = self.read_outcome(table) if response else (None, None, None)
        return Design(
            spec=self,
            frame=rows.frame,
            positions=rows.positions,
            input_index=rows.input_index,
            y=y,
            X=built[self.fixed],
            offset=np.sum([table.numbers(v) for v in self.offsets], axis=0) if self.offsets else None,
            weights=self._weights(table) if errors and trials is None else trials,
            D=built[self.dispersion_matrix] if errors and self.dispersion_matrix else None,
            time=self._time(rows, table) if errors else None,
            factors=tuple(factors),
            bounds=bounds,
            own_series=self.own_series.factor(table, []) if errors and self.own_series else None,
            E=built[self.zeros_matrix] if errors and self.zeros_matrix else None,
        )

    def read_outcome(self, table: EvaluatedRows) -> Outcome:
        trials = (
            self._weights(table) if self.reading is Reading.EVENTS and self.weights in table.frame else None
        )
        return read_outcome(self.outcome, self.reading, self.categories, table, trials)

    def _weights(self, table: EvaluatedRows) -> Floats | None:
        if self.weights is None:
            return None
        weights = np.array(table.numbers(_column(self.weights)))
        if len(bad := np.flatnonzero(weights < np.finfo(float).tiny)):
            raise DataError(
                f"The {self.weighting} in {self.weights!r} must be positive, but "
                f"{row_name(table.frame.index, bad[0])} has {weights[bad[0]]:g}. Correct or remove such rows."
            )
        if self.reading is Reading.EVENTS and len(bad := np.flatnonzero(weights % 1)):
            raise DataError(
                f"With a binomial response the weights are its trials, but {self.weights!r} is "
                f"{weights[bad[0]]:g} in {row_name(table.frame.index, bad[0])}. Correct it."
            )
        return 1 / weights if self.known_variances else weights

    def _time(self, rows: CompleteRows, table: EvaluatedRows) -> Floats | None:
        if self.time is None:
            return None
        if isinstance(self.time, str):
            return self.clock.occasions(table.frame, self.time)
        # A row with a missing value still took its turn in its group.
        if not self.all_groupings:
            return rows.positions.astype(float)
        variables = self.series.variables
        placed = complete_rows(rows.source, _columns_of(variables)) if rows.missing else rows
        codes, _ = group_codes(
            variables, EvaluatedRows(placed.frame, self.context) if rows.missing else table
        )
        ranks = pd.Series(codes).groupby(codes).cumcount().to_numpy(dtype=float)
        return ranks[np.searchsorted(placed.positions, rows.positions)]


def _column(name: str) -> Variable:
    return Variable(column_expression(name), (name,))


def _columns_of(variables: Iterable[Variable]) -> list[str]:
    return list(dict.fromkeys(column for variable in variables for column in variable.columns))
