"""A model matrix as products of variables' columns, and the columns of it that are aliased."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from mixedrobust.arrays import Bools, Floats
from mixedrobust.errors import DataError, DataWarning, FormulaError, warn
from mixedrobust.formula.expressions.variables import EvaluatedRows, Variable
from mixedrobust.formula.limits import check_size
from mixedrobust.formula.syntax.expression import Expression
from mixedrobust.formula.syntax.grammar import FormulaTerm, term_name
from mixedrobust.formula.tables.columns import check_finite, row_name
from mixedrobust.formula.tolerances import ESTIMABLE, RECORDING, RELATION_ROUNDING, ROUNDING


@dataclass(frozen=True, eq=False)
class Aliasing:
    """In the fit's rows, X[:, dropped] = X[:, kept] @ relation. `sizes` are the dropped columns' RMS.

    With `constants`, the relation adds them. X then lacks the intercept, which is neither kept nor dropped.
    """

    kept: tuple[int, ...]
    dropped: tuple[int, ...]
    relation: Floats
    sizes: Floats
    constants: Floats | None = None

    @classmethod
    def none(cls, n_columns: int) -> "Aliasing":
        return cls(tuple(range(n_columns)), (), np.empty((n_columns, 0)), np.empty(0))

    def select(self, matrix: Floats) -> Floats:
        whole = not self.dropped and self.constants is None
        return matrix if whole else np.asfortranarray(matrix[:, list(self.kept)])

    def without_intercept(self) -> "Aliasing":
        """For a model whose thresholds take the place of the first column."""
        return Aliasing(self.kept[1:], self.dropped, self.relation[1:], self.sizes, self.relation[0])

    def with_intercept(self) -> "Aliasing":
        """The inverse of `without_intercept`."""
        if self.constants is None:
            return self
        return Aliasing((0, *self.kept), self.dropped, np.vstack([self.constants, self.relation]), self.sizes)

    def violations(self, matrix: Floats) -> Bools:
        """Rows × dropped columns: where rows with all columns break the relation, and are not estimable."""
        kept, dropped = self.select(matrix), matrix[:, list(self.dropped)]
        slack = ESTIMABLE * (np.abs(dropped) + self.sizes)
        slack = slack + RELATION_ROUNDING * (np.abs(kept) @ np.abs(self.relation))
        return (
            np.abs(dropped - kept @ self.relation - (0 if self.constants is None else self.constants)) > slack
        )


def find_aliasing(upper: Floats, n_rows: int, measured: Sequence[bool] = ()) -> Aliasing:
    """Which of the triangle's columns are aliased and how, by Gram-Schmidt.

    Column x with regression x ≈ Σ bᵢxᵢ on the earlier columns is aliased if its residual could be rounding:
    if it is below ROUNDING × (‖x‖ + Σ |bᵢ| ‖xᵢ‖). A fixed share of ‖x‖, the usual rule, would drop a time in
    epoch seconds. `measured` marks columns read straight from the table, if the first column is the
    intercept. Those may have been rounded before, so they are also aliased if their residual is below
    RECORDING × their spread about their mean.
    """
    width = upper.shape[1]
    if not width:
        return Aliasing.none(0)
    norms = np.hypot.reduce(upper, axis=0, initial=0.0)
    scales = np.where(norms > 0, norms, 1.0)
    scaled = upper / scales
    floors = np.zeros(width) if not measured else RECORDING * np.linalg.norm(scaled[1:], axis=0) * measured
    clear, clear_inverse = _leading_unaliased(scaled, floors)
    if clear == width:
        return Aliasing.none(width)
    basis, inverse = np.zeros((width, len(upper))), np.zeros((width, width))
    basis[:clear, :clear], inverse[:clear, :clear] = np.eye(clear), clear_inverse
    kept, relations = list(range(clear)), {}
    for number in range(clear, width):
        column, rank = scaled[:, number], len(kept)
        residual, projection = column, np.zeros(rank)
        for _ in range(2):  # once is not accurate for nearly parallel columns
            step = basis[:rank] @ residual
            residual, projection = residual - step @ basis[:rank], projection + step
        slopes, distance = inverse[:rank, :rank] @ projection, np.linalg.norm(residual)
        if distance <= max(ROUNDING * (1 + np.abs(slopes).sum()), floors[number]):
            relations[number] = slopes * norms[number] / scales[kept]
        else:
            basis[rank] = residual / distance
            inverse[:rank, rank], inverse[rank, rank] = -slopes / distance, 1 / distance
            kept.append(number)
    relation = np.zeros((len(kept), len(relations)))
    for place, slopes in enumerate(relations.values()):
        relation[: len(slopes), place] = slopes
    return Aliasing(tuple(kept), tuple(relations), relation, norms[list(relations)] / np.sqrt(n_rows))


def _leading_unaliased(scaled: Floats, floors: Floats) -> tuple[int, Floats]:
    """How many columns, from the first, are triangular and not aliased; and their inverse.

    That is usually all of them, and one inversion is far quicker than a step for each.
    """
    below = np.arange(len(scaled))[:, None] > np.arange(len(floors))
    count = _leading((np.abs(scaled.diagonal()) > np.maximum(ROUNDING, floors)) & ~scaled.any(0, where=below))
    inverse = lapack.dtrtri(scaled[:count, :count])[0] if count else np.empty((0, 0))
    with np.errstate(all="ignore"):
        count = _leading(ROUNDING * np.abs(inverse).sum(axis=0) < 1)
    return count, inverse[:count, :count]


def _leading(flags: Bools) -> int:
    """How many are true, from the first."""
    return [*flags.tolist(), False].index(False)


class Coding(NamedTuple):
    """A variable as one product has it: `reduced` to its contrasts, or in full."""

    variable: Variable
    reduced: bool

    @property
    def names(self) -> tuple[str, ...]:
        return (self.variable.reduced_names or ()) if self.reduced else self.variable.names


#: The variables whose columns are multiplied together.
Product: TypeAlias = tuple[Coding, ...]


@dataclass(frozen=True, eq=False)
class MatrixTerm:
    """`columns` are the places of its columns in the matrix, once aliased ones are dropped."""

    name: str
    variables: tuple[Variable, ...]
    products: tuple[Product, ...]
    columns: tuple[int, ...] = ()

    @property
    def width(self) -> int:
        """The number of its columns, aliased ones included."""
        return sum(prod(len(part.names) for part in parts) for parts in self.products)


@dataclass(frozen=True, eq=False)
class Matrix:
    """The recipe for X, D or the Z of one bar term."""

    terms: tuple[MatrixTerm, ...]
    aliasing: Aliasing

    def _recipes(self) -> Iterator[tuple[MatrixTerm, list[tuple[Coding, int]]]]:
        """For every column, its term and the column of each variable; the first varies fastest."""
        for term in self.terms:
            for parts in term.products:
                for numbers in product(*(range(len(part.names)) for part in reversed(parts))):
                    yield term, list(zip(parts, reversed(numbers), strict=True))

    @cached_property
    def all_names(self) -> tuple[str, ...]:
        return tuple(
            ":".join(part.names[number] for part, number in recipe) or "Intercept"
            for _, recipe in self._recipes()
        )

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.all_names[column] for column in self.aliasing.kept)

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term.variables))

    def spans(self, other: "Matrix") -> bool:
        """Whether its columns span those of the other on any rows, so that the other's terms add nothing."""
        own = [term.variables for term in self.terms]
        both = {frozenset(variables): variables for variables in own + [t.variables for t in other.terms]}
        return _dimension(_coded(sorted(both.values(), key=len))) == _dimension(_coded(own))

    def build_all(self, table: EvaluatedRows) -> Floats:
        """Every column, aliased ones included, in column-major order."""
        check_size("these rows", len(table.frame), len(self.all_names))
        matrix = np.empty((len(table.frame), len(self.all_names)), order="F")
        if not len(matrix):
            return matrix
        values = {variable: table.coded(variable) for variable in self.variables}
        for column, (term, recipe) in zip(matrix.T, self._recipes(), strict=True):
            factors = [variable.column(values[variable], n, reduced) for (variable, reduced), n in recipe]
            column[:] = factors[0] if factors else 1.0
            if len(factors) > 1:
                with np.errstate(all="ignore"):
                    for factor in factors[1:]:
                        column *= factor
                check_finite(column, term.name, table.frame.index)
        return matrix

    def build(self, table: EvaluatedRows) -> Floats:
        """The columns that the fit kept, for rows at which they tell the whole story."""
        matrix = self.build_all(table)
        if self.aliasing.dropped:
            self._check_estimable(matrix, table)
        return self.aliasing.select(matrix)

    def _check_estimable(self, matrix: Floats, table: EvaluatedRows) -> None:
        broken = self.aliasing.violations(matrix)
        terms = [term for term, _ in self._recipes()]
        for place in np.flatnonzero(broken.any(axis=0)):
            column, row = self.aliasing.dropped[place], broken[:, place].argmax()
            cell = ", ".join(
                f"{name} = {table.frame[name].iloc[row]}"
                for name in dict.fromkeys(c for variable in terms[column].variables for c in variable.columns)
            )
            problem = (
                f"The fit cannot estimate {row_name(table.frame.index, row)} ({cell}): its data had no such "
                f"combination of values, so it dropped {self.all_names[column]}."
            )
            if any(variable.categorical for variable in terms[column].variables):
                raise DataError(f"{problem} Leave out such rows, or fit a model without that term.")
            warn(f"{problem} That column is ignored.", DataWarning)

    def with_aliasing(self, aliasing: Aliasing) -> "Matrix":
        places = {column: place for place, column in enumerate(aliasing.kept)}
        terms, start = [], 0
        for term in self.terms:
            own = range(start, start + term.width)
            terms.append(replace(term, columns=tuple(places[column] for column in own if column in places)))
            start = own.stop
        return Matrix(tuple(terms), aliasing)

    def without_aliased(self, triangle: Floats, n_rows: int) -> "Matrix":
        """The recipe without the columns that earlier ones explain, given R in the QR of all columns."""
        # Only beside an intercept is a column's spread about its mean known from the triangle.
        centred = bool(self.terms) and not self.terms[0].variables
        measured = [
            centred and len(term.variables) == 1 and term.variables[0].expression.is_column
            for term, _ in self._recipes()
        ]
        return self.with_aliasing(find_aliasing(triangle, n_rows, measured))


def plan_matrix(
    terms: Sequence[FormulaTerm], variables: Mapping[Expression, Variable], n_rows: int
) -> Matrix:
    """The recipe in which each term adds just the columns that the earlier ones do not span."""
    members = [tuple(variables[expression] for expression in term) for term in terms]
    for term, own in zip(terms, members, strict=True):
        check_size(term_name(term), n_rows, prod(len(variable.names) for variable in own))
    planned, width = [], 0
    for term, own, products in zip(terms, members, _coded(members), strict=True):
        planned.append(MatrixTerm(term_name(term), own, products))
        width += planned[-1].width
        check_size(term_name(term), n_rows, width)
    everything = Aliasing.none(width)
    matrix = Matrix(tuple(planned), everything).with_aliasing(everything)
    if len(set(matrix.all_names)) < width:
        twice = next(name for name in matrix.all_names if matrix.all_names.count(name) > 1)
        raise FormulaError(f"Two columns of the design would be named {twice}. Rename a column or a level.")
    return matrix


def _spans_intercept(variable: Variable) -> bool:
    return variable.reduced_names is not None


def _coded(terms: Sequence[tuple[Variable, ...]]) -> list[tuple[Product, ...]]:
    """The products that code each term, given in order of their degree."""
    with_factor = [term for term in terms if any(map(_spans_intercept, term))]
    # Most formulas leave no choice, and so need not wait for formulaic to load.
    if not with_factor or (not terms[0] and all(len(term) == 1 for term in with_factor)):
        return [(tuple(Coding(variable, _spans_intercept(variable)) for variable in term),) for term in terms]
    variables = list(dict.fromkeys(variable for term in terms for variable in term))
    numbers = {variable: number for number, variable in enumerate(variables)}
    skeleton = tuple(tuple(numbers[variable] for variable in term) for term in terms)
    return [
        tuple(tuple(Coding(variables[number], reduced) for number, reduced in parts) for parts in products)
        for products in _coded_by_formulaic(skeleton, tuple(map(_spans_intercept, variables)))
    ]


@lru_cache(maxsize=256)
def _coded_by_formulaic(skeleton: tuple[tuple[int, ...], ...], are_factors: tuple[bool, ...]) -> list[Any]:
    """The structure that formulaic gives the numbered terms, on one row of stand-ins for the variables."""
    from formulaic import FactorValues, ModelSpec
    from formulaic.parser.types import Factor, Term

    def one_column(values: Any, **_: Any) -> Any:
        return np.ones(1)

    stand_ins = {
        f"v{number}": FactorValues(
            np.ones(1), kind="numerical", spans_intercept=is_factor, encoder=one_column
        )
        for number, is_factor in enumerate(are_factors)
    }
    terms = [
        Term(
            [Factor(f"v{number}", eval_method="lookup") for number in term]
            or [Factor("1", eval_method="literal")]
        )
        for term in skeleton
    ]
    spec = ModelSpec(formula=terms, materializer="pandas", output="numpy", na_action="ignore")
    matrix = spec.get_model_matrix(pd.DataFrame(index=[0]), context=stand_ins)
    return [
        [[(int(f.factor.expr[1:]), f.reduced) for f in product.factors] for product in term.scoped_terms]
        for term in matrix.model_spec.structure
    ]


def _dimension(coded: Sequence[tuple[Product, ...]]) -> int:
    """The number of columns, if each factor had two levels and each covariate one column."""
    return sum(
        2 ** sum(_spans_intercept(variable) and not reduced for variable, reduced in parts)
        for products in coded
        for parts in products
    )
