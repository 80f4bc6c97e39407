"""Tables of estimates with Wald tests and intervals, and the delta method."""

import warnings
from collections.abc import Callable, Mapping
from functools import cache, partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.display.frames import with_notes
from mixedrobust.display.numbers import above_zero
from mixedrobust.errors import ModelError
from mixedrobust.inference.tolerances import (
    BOUNDARY_PROBE,
    DERIVE_STEP_FLOOR,
    DERIVE_STEPS,
    LONGEST_DERIVE_STEP,
)

Derivation = Callable[[pd.Series], Mapping[str, float]]
Null = float | Mapping[str, float]

LIMITS = ["conf_low", "conf_high"]
_COLUMNS = pd.Index(["estimate", "std_error", "statistic", "df", "p_value", *LIMITS])


def check_level(level: float) -> None:
    """Refuse a confidence level outside (0, 1)."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ModelError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")


def wald_table(estimate: pd.Series, std_error: Any, df: Any = np.inf, level: float = 0.95) -> pd.DataFrame:
    """t tests against zero, and intervals; z tests where `df` is infinite.

    `std_error` and `df` are numbers, or arrays in the order of `estimate`.
    """
    check_level(level)
    values = estimate.to_numpy(dtype=float)
    errors, df = (np.broadcast_to(np.asarray(x, dtype=float), values.shape) for x in (std_error, df))
    normal, upper = np.isposinf(df), (1 + level) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = values / errors
        tail = np.where(normal, special.ndtr(-abs(statistic)), special.stdtr(df, -abs(statistic)))
        margin = errors * np.where(normal, special.ndtri(upper), special.stdtrit(df, upper))
        columns = values, errors, statistic, df, above_zero(2 * tail), values - margin, values + margin
    index = estimate.index
    index = index.copy() if index.name == "term" else pd.Index(list(index), name="term", tupleize_cols=False)
    return pd.DataFrame(np.array(columns).T, index, _COLUMNS.copy(deep=True), copy=False)


def tested_against(table: pd.DataFrame, null: Null) -> pd.DataFrame:
    """A `wald_table` with its tests against these values, and a note that says what they are."""
    nulls = _null_values(null, table.index)
    tests = wald_table(table["estimate"] - nulls, table["std_error"], table["df"])
    table = table.assign(**{column: tests[column].to_numpy() for column in ("statistic", "p_value")})
    names: dict[float, list[str]] = {}
    for name, value in zip(table.index, nulls, strict=True):
        names.setdefault(value, []).append(str(name))
    parts = [f"{value:.15g}" + f" for {', '.join(own)}" * (len(names) > 1) for value, own in names.items()]
    advice = "" if nulls.any() else " A ratio needs null=1."
    return with_notes(table, [f"The tests are against {'; and against '.join(parts)}.{advice}"])


def _null_values(null: Null, names: pd.Index) -> Floats:
    """One for each name. Those that a dict leaves out are zero."""
    given = dict(null.items()) if isinstance(null, Mapping | pd.Series) else dict.fromkeys(names, null)
    for name, value in given.items():
        if name not in list(names):
            returned = ", ".join(map(repr, names))
            raise ModelError(f"null names {name!r}, which the function does not return. It gives {returned}.")
        if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
            raise ModelError(f"null must be a finite number, or a dict of them by name; got {value!r}.")
    return np.array([given.get(name, 0) for name in names], dtype=float)


def derived_values(function: Derivation, estimates: pd.Series) -> pd.Series:
    """What a user's function makes of the estimates, checked to be named numbers."""
    example = "such as lambda p: {'square': p[" + repr(estimates.index[-1]) + "] ** 2}"
    if not callable(function):
        raise ModelError(f"derive needs a function of the estimates, {example}.")
    try:
        with np.errstate(all="ignore"):
            answer = function(estimates.copy())
    except KeyError as error:
        terms = ", ".join(map(str, estimates.index))
        raise ModelError(f"The function asks for {error}, which is not among the terms: {terms}.") from error
    if isinstance(answer, Mapping | pd.Series) and len(answer):
        try:
            return pd.Series({name: float(value) for name, value in answer.items()})
        except (TypeError, ValueError):
            pass
    raise ModelError(f"The function must return a dict with one number for each name, {example}.")


def delta_table(
    function: Derivation,
    estimates: pd.Series,
    cov: Floats,
    level: float = 0.95,
    df: Callable[[Floats], Floats] | None = None,
) -> pd.DataFrame:
    """`wald_table` for a function of estimates whose covariance is `cov`.

    A term on a boundary has NaN for its variance; the outputs that depend on it get NaN errors.
    `df` maps the outputs' slopes in the estimates to their df. Without it the tests are z tests.
    """
    estimates, cov = estimates.astype(float), np.asarray(cov, dtype=float)
    values = derived_values(function, estimates)
    variances = np.diag(cov)
    known = np.isfinite(variances) & np.isfinite(estimates.to_numpy())

    def moved(position: int, to: float) -> Floats:
        point = estimates.copy()
        point.iloc[position] = to
        try:
            return derived_values(function, point).reindex(values.index).to_numpy()
        except (ArithmeticError, ValueError):  # the step left the function's domain
            return np.full(len(values), np.nan)

    jacobian = np.zeros((len(values), len(estimates)))
    undefined = ~np.isfinite(values.to_numpy())
    for j, x in enumerate(estimates):
        if not known[j]:
            probes = np.array([moved(j, to) for to in _neighbours(x)])
            undefined |= ((probes != values.to_numpy()) & ~np.isnan(probes)).any(axis=0)
        elif variances[j] > 0:
            step = max(LONGEST_DERIVE_STEP * np.sqrt(variances[j]), DERIVE_STEP_FLOOR * abs(x))
            jacobian[:, j] = _slopes(partial(moved, j), x, step, values.to_numpy())
    slopes = jacobian[:, known]
    with np.errstate(invalid="ignore"):
        variance = np.einsum("ij,jk,ik->i", slopes, cov[np.ix_(known, known)], slopes)
    errors = np.where(undefined, np.nan, np.sqrt(np.maximum(variance, 0)))
    return wald_table(values, errors, np.inf if df is None else df(jacobian), level)


def _slopes(function: Callable[[float], Floats], x: float, longest_step: float, values: Floats) -> Floats:
    """The derivative at `x` of each output of a user's function, which has these `values` there.

    Nothing says on what scale it bends, so numdifftools extrapolates from many steps and takes the steadiest.
    """
    import numdifftools

    at = cache(lambda step: function(x + step))
    steps = numdifftools.MaxStepGenerator(longest_step, step_ratio=2, num_steps=DERIVE_STEPS, step_nom=1)
    slopes = np.where(np.isfinite(values), 0.0, np.nan)
    varying = np.isfinite(values) & ((at(longest_step) != values) | (at(-longest_step) != values))
    with warnings.catch_warnings(action="ignore"):  # of the steps that leave the function's domain
        for output in np.flatnonzero(varying):
            slopes[output] = numdifftools.Derivative(lambda step, k: at(float(step))[k], steps)(0.0, output)
    return slopes


def _neighbours(x: float) -> tuple[float, float]:
    """Values on either side of `x`, to see whether an output depends on it."""
    if np.isnan(x):
        return 0.25, 0.5
    if np.isinf(x):
        return np.sign(x) * 10.0, np.sign(x) * 100.0
    step = BOUNDARY_PROBE * (abs(x) or 1.0)
    return x - step, x + step
