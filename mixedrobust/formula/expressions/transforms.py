"""Transforms that learn from the fit's rows. Each keeps what it learnt in `state`, as plain numbers."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.errors import DataError, FormulaError
from mixedrobust.formula.limits import check_size, whole_number
from mixedrobust.formula.tables.columns import Basis, as_numbers, check_finite

State: TypeAlias = dict[str, Any]


def first_argument(column: Any, width: int = 1) -> Floats:
    x = as_numbers(column, "its first argument")
    check_finite(x, "its first argument", column.index)
    check_size("this basis", len(x), width)
    return x


def _labels(first: int, count: int) -> tuple[str, ...]:
    return tuple(map(str, range(first, first + count)))


def check_scalable(center: Any, scale: Any, width: float) -> None:
    if scale is True and center is True and width == 0:
        raise DataError("a constant cannot be scaled; remove the term")


def check_degree(degree: int, n_distinct: int) -> None:
    if degree >= n_distinct:
        raise DataError(f"the degree must be below the number of distinct values, {n_distinct}")


def scale(state: State, column: Any, center: Any = True, scale: Any = True, ddof: float = 1) -> pd.Series:
    x = first_argument(column)
    if not state:
        state["center"] = float(x.mean() if center is True else center)
        squares = np.sum((x - state["center"]) ** 2)
        state["scale"] = float(np.sqrt(squares / (len(x) - ddof)) if scale is True else scale or 1)
        check_scalable(center, scale, np.ptp(x))
    return pd.Series((x - state["center"]) / state["scale"], column.index)


def center(state: State, column: Any) -> pd.Series:
    return scale(state, column, scale=False)


def poly(state: State, column: Any, degree: Any = 1, raw: bool = False) -> Basis:
    from formulaic.transforms import poly as orthogonal

    degree = whole_number(degree, "the degree")
    x = first_argument(column, degree)
    if raw:
        return Basis(x[:, None] ** np.arange(1, degree + 1), _labels(0, degree))
    learnt = {key: dict(enumerate(values)) for key, values in state.items()}
    if not state:
        check_degree(degree, len(pd.unique(x)))
    matrix = np.asarray(orthogonal(x, degree, _state=learnt))
    for key in ("alpha", "norms2"):
        state[key] = [float(value) for _, value in sorted(learnt[key].items())]
    return Basis(matrix, _labels(1, degree))


def _learn_knots(state: State, x: Floats, n_inner: int, knots: Any, bounds: list[Any]) -> None:
    low = float(x.min() if bounds[0] is None else bounds[0])
    high = float(x.max() if bounds[1] is None else bounds[1])
    if knots is None:
        knots = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, n_inner + 2)[1:-1])
    knots = np.sort(np.asarray(knots, dtype=float).ravel())
    whole_number(len(knots), "the number of knots", least=0)
    if not (low < high and np.all((knots > low) & (knots < high))):
        raise DataError(f"the knots must lie strictly between {low:g} and {high:g}; lower df or give knots")
    state.update(knots=knots.tolist(), bounds=[low, high])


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
) -> Basis:
    """B-splines, which continue as polynomials beyond the boundary."""
    from formulaic.transforms import basis_spline

    intercept, bounds = _r_options(options, include_intercept, [lower_bound, upper_bound])
    degree = whole_number(degree, "the degree")
    if not state:
        n_inner = 0 if df is None else whole_number(df, "df", degree + intercept) - degree - intercept
        _learn_knots(state, first_argument(column), n_inner, knots, bounds)
    x = first_argument(column, len(state["knots"]) + degree + intercept)
    columns = basis_spline(x, None, state["knots"], degree, intercept, *state["bounds"], "extend")
    return Basis(np.column_stack(list(columns.values())), tuple(map(str, columns)), intercept)


def ns(state: State, column: Any, df: Any = None, knots: Any = None, **options: Any) -> Basis:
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
    return Basis(matrix, _labels(1, matrix.shape[1]))
