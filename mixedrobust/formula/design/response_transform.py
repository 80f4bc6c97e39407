"""A formula's left side as a smooth, monotone function of one column, with its slope and its inverse.

The function may be any expression, or the caller's own, so all that is known of it comes from its values.
"""

import ast
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixedrobust.arrays import Bools, Floats
from mixedrobust.errors import MixedRobustError, ModelError
from mixedrobust.formula.design.design import Design, Spec
from mixedrobust.formula.expressions.censoring import ResponseBounds
from mixedrobust.formula.expressions.evaluation import Evaluation, censoring_calls, columns_in
from mixedrobust.formula.expressions.variables import EvaluatedRows
from mixedrobust.formula.tables.columns import as_numbers, kind_of
from mixedrobust.formula.tables.frames import listing
from mixedrobust.formula.tolerances import (
    FLAT_STRETCH,
    JUMP,
    MONOTONE_ROUNDING,
    SAME_CURVE,
    SETTLED_SLOPE,
    USABLE_SLOPE,
)

_KNOTS = 200
_OUTWARDS = np.exp2(np.r_[-20:40:0.5, 40:1000:20])  # distances from the data, in units of their range
_UNBOUNDED = 2.0**40  # a stretch that reaches so far has no end
_PARTS = 32  # into which a search cuts its interval
_ROUNDS = 13  # of such cuts, which lead from any two floats to neighbouring ones
_SIGN_BIT = np.iinfo(np.int64).min


class TransformError(ModelError):
    """The left side is no smooth, monotone function of one column."""


class Ratios(NamedTuple):
    """A difference of `unit` on the left side multiplies the column, or its odds, by e."""

    name: str
    unit: float


@dataclass(frozen=True, eq=False)
class LeftSide:
    """The function, as the formula writes it. It passes through censored() as if nothing were censored."""

    spec: Spec

    @cached_property
    def _censoring(self) -> ast.Call | None:
        return next(iter(censoring_calls(self.spec.outcome.expression, self.spec.context)), None)

    @cached_property
    def _measured(self) -> list[ast.expr]:
        """What censored() is given, or the ends of interval()."""
        if (call := self._censoring) is None:
            return []
        given = [*call.args, *(k.value for k in call.keywords if k.arg in ("y", "low", "high"))]
        return given if getattr(call.func, "id", "") == "interval" else given[:1]

    @cached_property
    def _transforms_inside(self) -> bool:
        """Whether censoring comes after a transform. An interval's ends may be sums, as in y - 0.5."""
        if len(self._measured) == 1:
            return not isinstance(self._measured[0], ast.Name)
        nodes = (node for end in self._measured for node in ast.walk(end))
        return any(isinstance(node, ast.Call | ast.Mult | ast.Div | ast.Pow) for node in nodes)

    @property
    def is_plain(self) -> bool:
        """Whether it is the measurement itself, censored or not."""
        expression = self.spec.outcome.expression
        return expression.is_column or (self._censoring is expression.tree and not self._transforms_inside)

    @cached_property
    def column(self) -> str:
        """The name of what is transformed."""
        outcome, call = self.spec.outcome, self._censoring
        if not outcome.rowwise:
            raise TransformError(f"{outcome.name} gives each row a value that depends on the other rows.")
        columns = outcome.columns
        if call is not None:
            outside = set(ast.walk(outcome.expression.tree)) - set(ast.walk(call))
            names = (node for node in outside if isinstance(node, ast.Name))
            others = sorted({column for name in names for column in columns_in(name, columns)})
            own = dict.fromkeys(column for part in self._measured for column in columns_in(part, columns))
            if len(self._measured) > 1 and self._transforms_inside:
                raise TransformError(
                    f"{outcome.name} transforms each end on its own. Put the transform outside, as in "
                    "log(interval(low, high))."
                )
            measured = own if len(self._measured) == 1 else [" to ".join(own)]
            columns = tuple(dict.fromkeys([*measured, *others]))
        if len(columns) > 1:
            raise TransformError(f"{outcome.name} uses several columns ({listing(columns)}), and not one.")
        return columns[0]

    def values(self, column: Floats) -> Floats:
        outcome, given = self.spec.outcome, pd.Series(column)
        evaluation = Evaluation(outcome.expression, {self.column: given}, self.spec.context, outcome.state)
        if self._censoring is not None:
            evaluation.uncensored = evaluation.part(self._measured[0]) if self._transforms_inside else given
        return as_numbers(evaluation.result(), outcome.name)

    def __call__(self, column: Floats) -> Floats:
        """Its values, with NaN where it is undefined, even if a function raises an error there."""
        try:
            return self.values(column.ravel()).reshape(column.shape)
        except MixedRobustError:
            if column.size < 2:
                return np.full(column.shape, np.nan)
            halves = np.array_split(column.ravel(), 2)
            return np.concatenate([self(half) for half in halves]).reshape(column.shape)

    def recorded(self, design: Design) -> ResponseBounds:
        """Each row's bounds in the column's units. Those that only the inverse can give are NaN."""
        name, outcome = self.column, self.spec.outcome
        if design.bounds is not None and not self._transforms_inside:
            evaluation = EvaluatedRows(design.frame, self.spec.context).evaluation(outcome)
            evaluation.result()
            assert evaluation.bounds is not None
            return evaluation.bounds
        if kind_of(design.frame[name]) != "number":
            raise TransformError(f"{outcome.name} is made from {name}, which does not hold numbers.")
        values = as_numbers(design.frame[name], name)
        if design.bounds is not None:
            values = np.where(design.bounds.exact, values, np.nan)
        return ResponseBounds(values, values)

    def knots(self, design: Design) -> Floats:
        """Some of the column's values with its extremes, once it is seen to be monotone on all of them."""
        bounds = self.recorded(design)
        seen = np.unique(np.r_[bounds.lower, bounds.upper])
        if not len(seen := seen[np.isfinite(seen)]):
            return seen
        values = self.values(seen)
        seen, values = (
            seen[np.isfinite(values)],
            values[np.isfinite(values)],
        )  # an interval may start at log 0
        self.check_monotone(seen, values)
        return _thinned(seen)

    def check_monotone(self, column: Floats, values: Floats) -> None:
        """`column` is in rising order."""
        if len(column) < 2:
            return
        start = f"{self.spec.response} is not monotone on the data"
        if (undefined := ~np.isfinite(values)).any():
            raise TransformError(f"{start}: it is undefined at {self.column} = {column[undefined][0]:g}.")
        rises, rounding = np.diff(values), MONOTONE_ROUNDING * (np.abs(values[1:]) + np.ptp(values))
        up, down = rises > rounding, rises < -rounding
        if up.any() and down.any():
            turn = column[max(up.argmax(), down.argmax())]
            raise TransformError(f"{start}: it turns near {self.column} = {turn:g}.")
        if (flat := (rises == 0) & (np.diff(column) > FLAT_STRETCH * np.ptp(column))).any():
            raise TransformError(f"{start}: it is flat near {self.column} = {column[flat.argmax()]:g}.")


@dataclass(frozen=True, eq=False)
class ResponseTransform:
    """The left side on the widest stretch around the data where it is monotone. `knots` span the data."""

    function: LeftSide
    knots: Floats

    @classmethod
    def of(cls, spec: Spec, knots_of_parts: Iterable[Floats]) -> "ResponseTransform":
        function, seen = LeftSide(spec), np.unique(np.concatenate(list(knots_of_parts)))
        if len(seen) < 2:
            raise TransformError(f"{spec.response} was measured at fewer than two values.")
        knots = np.union1d(_thinned(seen), np.linspace(seen[0], seen[-1], _KNOTS))
        for column in (seen, knots):
            function.check_monotone(column, function(column))
        transform = cls(function, knots)
        transform._check_continuous()
        return transform

    @property
    def name(self) -> str:
        return self.function.spec.response

    @property
    def column(self) -> str:
        return self.function.column

    @cached_property
    def direction(self) -> float:
        """1 if it rises, and -1 if it falls."""
        return float(np.sign(np.diff(self.function(self.knots[[0, -1]]))[0]))

    def _rising(self, column: Floats) -> Floats:
        return self.direction * self.function(column)

    def _check_continuous(self) -> None:
        """Follow the steepest part of each gap between knots down to neighbouring floats."""
        low, high, rows = self.knots[:-1], self.knots[1:], np.arange(len(self.knots) - 1)
        for _ in range(_ROUNDS // 2 + 1):  # evenly at first, since a jump is lost in a wide part
            points = np.linspace(low, high, _PARTS + 1, axis=1)
            steepest = np.diff(self._rising(points)).argmax(axis=1)
            low, high = points[rows, steepest], points[rows, steepest + 1]
        for _ in range(_ROUNDS):
            points = _floats_between(low, high)
            rises = np.diff(self._rising(points))
            steepest = rises.argmax(axis=1)
            low, high = points[rows, steepest], points[rows, steepest + 1]
        if (jumps := ~(rises[rows, steepest] < JUMP * np.ptp(self.function(self.knots)))).any():
            raise TransformError(
                f"{self.name} is not smooth on the data: it jumps at {self.column} = {low[jumps][0]:g}."
            )

    def slope(self, column: Floats) -> Floats:
        """By ever shorter central differences, until they agree. It is NaN where they never do."""
        column = np.asarray(column, dtype=float)
        slopes, errors = np.full(len(column), np.nan), np.full(len(column), USABLE_SLOPE)
        rows = np.flatnonzero(np.isfinite(column))
        typical = np.median(np.abs(self.knots))
        steps, previous = np.maximum(np.abs(column[rows]), typical) / 256, np.full(len(rows), np.nan)
        with np.errstate(all="ignore"):
            while len(rows):
                points = column[rows] + np.outer([-1, 1], steps)
                current = (np.diff(self.function(points), axis=0) / np.diff(points, axis=0))[0]
                error = np.abs(current / previous - 1)
                better = error < errors[rows]
                slopes[rows[better]] = (current + (current - previous) / 15)[better]  # Richardson's step
                errors[rows[better]] = error[better]
                shortest = 64 * np.spacing(np.abs(column[rows]) + (column[rows] == 0) * typical)
                go_on = (errors[rows] > SETTLED_SLOPE) & (steps > shortest)
                rows, steps, previous = rows[go_on], steps[go_on] / 4, current[go_on]
        return slopes

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        """The column and the rising values, from one end of the monotone stretch to the other."""
        column = np.r_[self._beyond(-1)[::-1], self.knots, self._beyond(1)]
        return column, np.maximum.accumulate(self._rising(column))

    def _beyond(self, side: int) -> Floats:
        """Points that lead away from the data, as far as the function is defined and keeps its direction."""
        end, reach = self.knots[0 if side < 0 else -1], np.ptp(self.function(self.knots))
        with np.errstate(over="ignore"):
            points = end + side * np.ptp(self.knots) * np.r_[0, _OUTWARDS]
        points, passed = points[np.isfinite(points)], np.empty(0)
        for refining in range(2 * _ROUNDS):
            values = side * self._rising(points)
            with np.errstate(invalid="ignore"):
                rounding = MONOTONE_ROUNDING * (np.abs(np.nan_to_num(values[:-1])) + reach)
                good = values[1:] >= values[:-1] - (0 if refining else rounding)
            if good.all():
                return np.r_[passed, points]
            first_bad = good.argmin() + 1
            safe = max(first_bad - 2, 0)  # a turn may lie before the last good point
            passed = np.r_[passed, points[: safe + 1]]
            last_good = points[first_bad - 1]
            if np.nextafter(last_good, points[first_bad]) == points[first_bad]:
                break
            points = _floats_between(points[safe], points[first_bad])
        return np.r_[passed, last_good]

    @cached_property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest value that the inverse can give."""
        ends = self._table[0][[0, -1]]
        far = np.abs(ends - self.knots[[0, -1]]) > np.ptp(self.knots) * _UNBOUNDED
        ends = np.where(np.abs(ends) < FLAT_STRETCH * np.abs(self.knots).min(), 0.0, ends)
        low, high = np.where(far, [-np.inf, np.inf], ends)
        return float(low), float(high)

    def misses(self, values: Floats) -> Bools:
        """Whether no value of the column leads to each of these."""
        least, greatest = self._table[1][[0, -1]]
        return (self.direction * values < least) | (self.direction * values > greatest)

    def inverse(self, values: Floats) -> Floats:
        """The column's values. For one that the transform `misses`, it is the nearer of the `ends`."""
        wanted, (column, table) = self.direction * np.ravel(values), self._table
        above, rows = np.clip(np.searchsorted(table, wanted), 1, len(table) - 1), np.arange(len(wanted))
        low, high = column[above - 1], column[above]
        for _ in range(_ROUNDS):
            points = _floats_between(low, high)
            above = np.clip((self._rising(points) < wanted[:, None]).sum(axis=1), 1, _PARTS)
            low, high = points[rows, above - 1], points[rows, above]
        cases = [np.isnan(wanted), wanted <= table[0], wanted >= table[-1]]
        return np.select(cases, [np.nan, *self.ends], high).reshape(np.shape(values))

    def _multiple_of(self, curve: Callable[[Floats], Floats], farther: Floats) -> float | None:
        """b, if the transform is a + b × the curve, both on the data and at points `farther` out."""
        column = np.r_[self.knots, farther]
        with np.errstate(all="ignore"):
            known, own = curve(column), self.function(column)
            rounding = 32 * np.spacing(np.abs(own))
            known, own, last = known - known[0], own - own[0], len(self.knots) - 1
            multiple = own[last] / known[last]
            same = np.abs(own - multiple * known) <= SAME_CURVE * (np.abs(own) + abs(own[last])) + rounding
        return float(multiple) if same.all() and np.isfinite(own + known).all() else None

    @cached_property
    def is_linear(self) -> bool:
        """Whether it only changes the units, and so keeps means."""
        reach = np.abs(self.knots).max()
        return self._multiple_of(np.asarray, np.array([-2 * reach, 2 * reach])) is not None

    @cached_property
    def ratios(self) -> Ratios | None:
        """For a log to any base, or the logit of a share of any whole."""
        small = self.knots[:1] / 1e6  # where log(y + 1) is no longer like log(y)
        if unit := self._multiple_of(np.log, small):
            return Ratios("ratio", unit)
        unit = self._multiple_of(lambda y: np.log(y / (self.ends[1] - y)), small)
        return Ratios("odds ratio", unit) if unit else None

    def original(self, design: Design) -> ResponseBounds:
        """Each row's bounds in the column's own units."""
        bounds = self.function.recorded(design)
        if design.bounds is None or not (hidden := np.isnan(bounds.lower)).any():
            return bounds
        ends = np.r_[design.bounds.lower[hidden], design.bounds.upper[hidden]]
        limits, places = np.unique(ends, return_inverse=True)
        back = np.where(np.isinf(limits), self.direction * limits, self.inverse(limits))
        lower, upper = bounds.lower.copy(), bounds.upper.copy()
        lower[hidden], upper[hidden] = np.sort(back[places].reshape(2, -1), axis=0)
        return ResponseBounds(lower, upper)

    def log_jacobian(self, original: ResponseBounds) -> float:
        """What a log-likelihood gains in the column's units. The chance of a censored row gains nothing."""
        values, counts = np.unique(original.lower[original.exact], return_counts=True)
        slopes = self.direction * self.slope(values)
        if (wrong := ~(slopes > 0)).any():
            raise TransformError(
                f"The slope of {self.name} is zero or infinite at {self.column} = {values[wrong][0]:g}, so "
                f"that value has no density. Shift {self.column}, or censor such rows."
            )
        return float(counts @ np.log(slopes))


def _thinned(values: Floats) -> Floats:
    return values[np.unique(np.linspace(0, len(values) - 1, min(len(values), _KNOTS)).round().astype(int))]


def _floats_between(first: Floats, last: Floats) -> Floats:
    """Points along a new last axis, equally many floats apart, so that 1e-200 is as soon found as 1."""

    def mirrored(bits: Floats) -> Floats:  # from the bits of floats to their ranks, and back
        return np.where(bits < 0, _SIGN_BIT - bits, bits)

    start, stop = (mirrored(np.asarray(end, float)[..., None].view(np.int64)) for end in (first, last))
    parts = np.arange(_PARTS + 1)
    whole = start // _PARTS * (_PARTS - parts) + stop // _PARTS * parts  # in two pieces, against overflow
    rest = (start % _PARTS * (_PARTS - parts) + stop % _PARTS * parts) // _PARTS
    return mirrored(whole + rest).view(float)
