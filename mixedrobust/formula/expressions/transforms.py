"""Transforms that learn from the fit's rows. Each keeps what it learnt in `state`, as plain numbers."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.errors import DataError, FormulaError
from mixedrobust.formula.expressions.operators import NumericColumns
from mixedrobust.formula.limits import check_size, whole_number
from mixedrobust.formula.tables.columns import as_numbers, check_finite

State: TypeAlias = dict[str, Any]


def first_argument(column: Any, width: int = 1) -> Floats:
    x = as_numbers(column, "its first argument")
    check_finite(x, "its first argument", column.index)
    check_size("this basis", len(x), width)
    return x


def _labels(first: int, count: int) -> tuple[str, ...]:
    return tuple(map(str, range(first, first + count)))


def check_degree(degree: int, n_distinct: int) -> None:
    if degree >= n_distinct:
        raise DataError(f"the degree must be below the number of distinct values, {n_distinct}")


def numeric_columns(value: Any) -> list[Floats]:
    """One column, or each of a basis."""
    if not isinstance(value, NumericColumns):
        return [first_argument(value)]
    return list(value.matrix.T)


def scale(state: State, column: Any, center: Any = True, scale: Any = True, ddof: float = 1) -> Any:
    columns = numeric_columns(column)
    if not state:
        summaries = [(x.mean(), np.sum((x - x.mean()) ** 2), np.ptp(x)) for x in columns]
        state.update(scale_state(summaries, len(columns[0]), center, scale, ddof))
    if isinstance(column, NumericColumns):
        return NumericColumns((column.matrix - state["center"]) / state["scale"], column.labels)
    return pd.Series((columns[0] - state["center"]) / state["scale"], column.index)


def scale_state(summaries: list[Any], count: int, center: Any, scale: Any, ddof: float) -> State:
    """What scale() learns from each column's mean, sum of squares about it, and range."""
    means, squares, ranges = np.array(summaries, dtype=float).T
    if scale is True and center is True and not ranges.all():
        raise DataError("a constant cannot be scaled; remove the term")
    centres = means if center is True else np.full(len(means), center, dtype=float)
    spreads = np.sqrt((squares + count * (means - centres) ** 2) / (count - ddof))
    scales = spreads if scale is True else np.full(len(means), scale or 1, dtype=float)
    return {"center": centres.squeeze().tolist(), "scale": scales.squeeze().tolist()}


def center(state: State, column: Any) -> Any:
    return scale(state, column, scale=False)


def poly(state: State, column: Any, degree: Any = 1, raw: bool = False) -> NumericColumns:
    """Orthonormal polynomials, by the three-term recurrence with the coefficients `alpha` and `norms2`."""
    degree = whole_number(degree, "the degree")
    x = first_argument(column, degree)
    if raw:
        return NumericColumns(x[:, None] ** np.arange(1, degree + 1), _labels(0, degree))
    if learning := not state:
        check_degree(degree, len(pd.unique(x)))
        state.update(alpha=[], norms2=[float(len(x))])
    alpha, norms2, monic = state["alpha"], state["norms2"], np.ones((degree + 1, len(x)))
    for k in range(degree):
        if learning:
            alpha.append(float(np.sum(x * monic[k] ** 2) / norms2[k]))
        monic[k + 1] = (x - alpha[k]) * monic[k] - (norms2[k] / norms2[k - 1] * monic[k - 1] if k else 0)
        if learning:
            norms2.append(float(np.sum(monic[k + 1] ** 2)))
    return NumericColumns(monic[1:].T / np.sqrt(norms2[1:]), _labels(1, degree))


def _learn_knots(state: State, x: Floats, n_inner: int, knots: Any, bounds: list[Any]) -> None:
    low = float(x.min() if bounds[0] is None else bounds[0])
    high = float(x.max() if bounds[1] is None else bounds[1])
    if knots is None:
        knots = _quantile_knots(x[(x >= low) & (x <= high)], n_inner, low, high)
    knots = np.sort(np.asarray(knots, dtype=float).ravel())
    whole_number(len(knots), "the number of knots", least=0)
    if not (low < high and np.all((knots > low) & (knots < high))):
        raise DataError(f"the knots must lie strictly between {low:g} and {high:g}; lower df or give knots")
    state.update(knots=knots.tolist(), bounds=[low, high])


def _quantile_knots(x: Floats, count: int, low: float, high: float) -> Floats:
    """As in R, a knot that ties put on the boundary moves an eighth of the way to the next one.

    If there is no next one, where R gives up, the knots are quantiles of the distinct values.
    """
    shares = np.linspace(0, 1, count + 2)[1:-1]
    knots = np.quantile(x, shares)
    for edge in (low, high):
        if (tied := knots == edge).any():
            if tied.all():
                return np.quantile(np.unique(x), shares)
            gaps = knots[~tied] - edge
            knots[tied] += gaps[np.abs(gaps).argmin()] / 8
    return knots


def _r_options(options: dict[str, Any], intercept: bool, bounds: list[Any]) -> tuple[bool, list[Any]]:
    """R's names for the options of a spline, which override formulaic's."""
    intercept = options.pop("intercept", intercept)
    bounds = options.pop("Boundary.knots", bounds)
    if options:
        raise FormulaError(f"there is no option {next(iter(options))!r}")
    return bool(intercept), bounds


def bs(
    state: State,
    column: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    **options: Any,
) -> NumericColumns:
    """B-splines, which continue as polynomials beyond the boundary."""
    from formulaic.transforms import basis_spline

    intercept, bounds = _r_options(options, include_intercept, [lower_bound, upper_bound])
    degree = whole_number(degree, "the degree")
    if not state:
        n_inner = 0 if df is None else whole_number(df, "df", degree + intercept) - degree - intercept
        _learn_knots(state, first_argument(column), n_inner, knots, bounds)
    x = first_argument(column, len(state["knots"]) + degree + intercept)
    columns = basis_spline(x, None, state["knots"], degree, intercept, *state["bounds"], "extend")
    return NumericColumns(np.column_stack(list(columns.values())), tuple(map(str, columns)), intercept)


def ns(state: State, column: Any, df: Any = None, knots: Any = None, **options: Any) -> NumericColumns:
    """Natural cubic splines: the B-splines without curvature at the boundary, and linear beyond it."""
    from scipy.interpolate import BSpline

    intercept, bounds = _r_options(options, False, [None, None])
    if not state:
        n_inner = 0 if df is None else whole_number(df, "df", 1 + intercept) - 1 - intercept
        _learn_knots(state, first_argument(column), n_inner, knots, bounds)
    low, high = state["bounds"]
    size = len(state["knots"]) + 4
    x = first_argument(column, size)
    splines = BSpline([low] * 4 + state["knots"] + [high] * 4, np.eye(size)[:, 1 - intercept :], 3)
    natural = np.linalg.qr(splines([low, high], nu=2).T, mode="complete")[0][:, 2:]
    inside = np.clip(x, low, high)
    matrix = (splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)) @ natural
    return NumericColumns(matrix, _labels(1, matrix.shape[1]))
