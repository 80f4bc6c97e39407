"""Censored responses: `censored()` and `interval()`, their bounds, and the censoring of simulated values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Bools, Floats
from mixedrobust.errors import DataError, FormulaError
from mixedrobust.formula.expressions.operators import check_operands, floats
from mixedrobust.formula.tables.columns import as_numbers, check_finite, kind_of, parsed_numbers, row_name
from mixedrobust.formula.tables.levels import factorize
from mixedrobust.formula.tables.marks import split_limit
from mixedrobust.formula.tolerances import AT_LIMIT, ENDS_ROUNDING, FAR_END, MONOTONE_ROUNDING, MONOTONE_STEP

_SIDES = {"left": -1, "none": 0, "right": 1, "-1": -1, "0": 0, "1": 1, -1: -1, 0: 0, 1: 1}


@dataclass(frozen=True, eq=False)
class ResponseBounds:
    """Row i's response lies from `lower[i]` to `upper[i]`: equal if it is exact, infinite at an open end.

    All are on the scale of the formula's left side, with no offset subtracted. `left_limit` and
    `right_limit` are each row's limits of measurement if the formula states them, and otherwise None.
    """

    lower: Floats
    upper: Floats
    left_limit: Floats | None = None
    right_limit: Floats | None = None

    @property
    def exact(self) -> Bools:
        return self.lower == self.upper

    @property
    def counts(self) -> dict[str, int]:
        """The numbers of rows that are censored on the left, on the right and to an interval."""
        left, right = int(np.isinf(self.lower).sum()), int(np.isinf(self.upper).sum())
        return {"left": left, "right": right, "interval": int((~self.exact).sum()) - left - right}

    @property
    def stand_in(self) -> Floats:
        """A finite value for each row: itself, its limit, or the middle of its interval.

        An end that lies far beyond all the data, such as 1e9 written for infinity, counts as open.
        """
        low = np.where(np.isinf(self.lower), self.upper, self.lower)
        high = np.where(np.isinf(self.upper), self.lower, self.upper)
        if (low < high).any():
            nearest = np.clip(np.median(np.concatenate([low, high])), low, high)
            if reach := FAR_END * np.ptp(nearest):
                low, high = (np.where(np.abs(end - nearest) > reach, nearest, end) for end in (low, high))
        return low + (high - low) / 2

    def take(self, rows: Any) -> "ResponseBounds":
        return replace(self, **{name: array[rows] for name, array in vars(self).items() if array is not None})

    def censor(self, y: Floats, rng: np.random.Generator) -> "ResponseBounds":
        """The bounds that would have been recorded, had the responses been `y` (with any offset in it).

        Stated limits apply to every row. Otherwise a censored row keeps its limit, and the other rows draw
        theirs from the limits in the data. Between its limits, a row is recorded as coarsely as it was.
        """
        if self.left_limit is not None and self.right_limit is not None:
            left, right, lower, upper = self.left_limit, self.right_limit, y, y
        else:
            left = -_drawn_right_limits(-self.upper, -self.lower, rng)
            right = _drawn_right_limits(self.lower, self.upper, rng)
            lower, upper = self._coarsened(y, rng)
        below = y <= left
        above = (y >= right) & ~below
        return replace(
            self,
            lower=np.select([below, above], [-np.inf, right], np.maximum(lower, left)),
            upper=np.select([below, above], [left, np.inf], np.minimum(upper, right)),
        )

    def _coarsened(self, y: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The interval around each value: one of the data's classes, or else a shift of the row's own."""
        closed = np.isfinite(self.lower) & np.isfinite(self.upper)
        if not (coarse := closed & ~self.exact).any():
            return y, y
        # A row that was beyond a limit does not show how finely it is measured, so it follows another.
        like = np.where(closed, np.arange(len(y)), rng.choice(np.flatnonzero(closed), len(y)))
        start, width = self.lower[like], self.upper[like] - self.lower[like]
        steps = np.floor((y - start) / np.where(width > 0, width, 1))
        lower, upper = start + steps * width, start + (steps + 1) * width
        starts, ends = np.unique(np.column_stack([self.lower, self.upper])[coarse], axis=0).T
        if np.array_equal(starts[1:], ends[:-1]):
            inside = (starts[0] <= y) & (y < ends[-1])
            which = np.searchsorted(ends, y[inside], side="right")
            lower[inside], upper[inside] = starts[which], ends[which]
        return np.where(width > 0, lower, y), np.where(width > 0, upper, y)

    def transformed(
        self, transform: Callable[[Floats], Floats], index: pd.Index, name: str, same_in_all_rows: bool
    ) -> "ResponseBounds":
        """The bounds of an increasing function of the response. Open ends stay open."""
        inner = self.stand_in

        def image(values: Floats) -> Floats:
            known = np.isfinite(values)
            return np.where(known, transform(np.where(known, values, inner)), values)

        lower, upper = image(self.lower), image(self.upper)
        falls = lower > upper
        for values, images in ((self.lower, lower), (self.upper, upper)):
            nudge = MONOTONE_STEP * (np.abs(values) + (np.median(np.abs(inner)) or 1))
            with np.errstate(invalid="ignore"):
                ahead, behind = image(values + nudge), image(values - nudge)
            falls |= np.isfinite(images) & np.where(np.isnan(ahead), behind >= images, ahead <= images)
        if same_in_all_rows:
            order = np.argsort(inner)
            images = image(inner)[order]
            falls[order[1:]] |= images[1:] < images[:-1] - MONOTONE_ROUNDING * np.abs(images[1:])
        if falls.any():
            raise DataError(
                f"{name} is not increasing in the censored value, near {inner[falls.argmax()]:g} in "
                f"{row_name(index, falls.argmax())}, so it would not keep the bounds in order. Use an "
                "increasing transform, or transform the columns and write interval(low, high)."
            )
        undefined = ~((lower < np.inf) & (upper > -np.inf) & (np.isfinite(lower) | np.isfinite(upper)))
        check_finite(np.where(undefined, np.nan, 0), name, index)
        if self.left_limit is None or self.right_limit is None:
            return ResponseBounds(lower, upper)
        # No value can pass a limit at which the transform is undefined.
        left, right = np.fmax(image(self.left_limit), -np.inf), np.fmin(image(self.right_limit), np.inf)
        return ResponseBounds(lower, upper, left, right)


def _drawn_right_limits(lower: Floats, upper: Floats, rng: np.random.Generator) -> Floats:
    """Each row's own limit, or a draw from the Kaplan–Meier law of the limits, given that it was not reached.

    This is the conditional bootstrap of Davison and Hinkley (1997, section 3.5).
    """
    reached = np.isinf(upper)
    limits, counts = np.unique(lower[reached], return_counts=True)
    short = np.sort(upper[~reached])
    at_risk = np.cumsum(counts[::-1])[::-1] + len(short) - np.searchsorted(short, limits, side="right")
    survival = np.cumprod(1 - counts / at_risk)
    possible = np.append(1.0, survival)[np.searchsorted(limits, upper)]
    drawn = np.searchsorted(-survival, -possible * (1 - rng.random(len(lower))), side="right")
    return np.where(reached, lower, np.append(limits, np.inf)[drawn])


def censored(y: Any, status: Any = None, *, left: Any = None, right: Any = None) -> ResponseBounds:
    if not isinstance(y, pd.Series):
        raise FormulaError("its first argument must be one column")
    has_limits = left is not None or right is not None
    if status is not None and (has_limits or not isinstance(status, pd.Series)):
        raise FormulaError("give either a column of status, or limits by name, as in censored(y, left=0.5)")
    if status is None and not has_limits and kind_of(y) == "label":
        sides, values = _read_marked(y)
    else:
        sides, values = 0 if status is None else _read_status(status), as_numbers(y, "the response")
    if has_limits:
        return _within_limits(values, _limit(left, y, -np.inf), _limit(right, y, np.inf), y.index)
    check_finite(values, "the response", y.index)
    return ResponseBounds(np.where(sides < 0, -np.inf, values), np.where(sides > 0, np.inf, values))


def _limit(value: Any, y: pd.Series, default: float) -> Floats:
    if value is None:
        return np.full(len(y), default)
    check_operands(y, value)
    limit = np.full(len(y), floats(value))
    check_finite(np.where(np.isnan(limit), np.nan, 0), "a limit", y.index)
    return limit


def _within_limits(values: Floats, left: Floats, right: Floats, index: pd.Index) -> ResponseBounds:
    if (crossed := left >= right).any():
        row = crossed.argmax()
        raise DataError(
            f"the left limit, {left[row]:g}, is not below the right one, {right[row]:g}, in "
            f"{row_name(index, row)}. Correct or swap them"
        )
    values = np.clip(values, left, right)  # so the log of a zero may stand for a value below the limit
    check_finite(values, "the response", index)
    # A limit that was stored in single precision, or written to a text file, is no longer quite equal.
    for limit in (left, right):
        slack = np.minimum(AT_LIMIT * np.abs(limit), 10 * AT_LIMIT * np.ptp(values))
        values = np.where(np.abs(values - limit) <= slack, limit, values)
    lower, upper = np.where(values == left, -np.inf, values), np.where(values == right, np.inf, values)
    return ResponseBounds(lower, upper, left, right)


def _read_status(status: pd.Series) -> Any:
    codes, labels = factorize(status, "the status")
    keys = [label.strip().lower() if isinstance(label, str) else label for label in labels.tolist()]
    # True would mean an observed event to some and a censored value to others.
    sides = np.array([np.nan if isinstance(key, bool) else _SIDES.get(key, np.nan) for key in keys])[codes]
    _check_read(sides, status, "the status", "Use 'left', 'none' and 'right', or -1, 0 and 1")
    return sides


def _read_marked(text: pd.Series) -> tuple[Any, Floats]:
    codes, cells = pd.factorize(text.astype(str))
    parts = [split_limit(cell) for cell in cells.tolist()]
    values = parsed_numbers(pd.Index([rest for _, rest in parts])).to_numpy(dtype=float)[codes]
    _check_read(values, text, "the value", "Write a number, with < or > before it if it is a limit: <0.5")
    return np.array([side for side, _ in parts])[codes], values


def _check_read(numbers: Floats, column: pd.Series, what: str, advice: str) -> None:
    if len(unread := np.flatnonzero(np.isnan(numbers))):
        label = column.iloc[unread[:1]].tolist()[0]
        raise DataError(f"{what} {label!r} in {row_name(column.index, unread[0])} is unknown. {advice}")


def interval(low: Any, high: Any) -> ResponseBounds:
    """Missing ends arrive as `pd.NA`, so NaN is an end that a transform left undefined."""
    check_operands(low, high)
    column = low if isinstance(low, pd.Series) else high
    if not isinstance(column, pd.Series):
        raise FormulaError("one end at least must be a column")
    lower, upper = _end(low, column, -np.inf), _end(high, column, np.inf)
    # Ends that differ by rounding alone, in either direction, are one exact value.
    upper = np.where(np.isclose(lower, upper, rtol=ENDS_ROUNDING, atol=0), lower, upper)
    for faulty, fault in (
        (np.isnan(lower) | np.isnan(upper), "has an undefined end"),
        (lower > upper, "has its lower end above its upper end"),
        (np.isinf(lower) & np.isinf(upper), "has no finite end"),
    ):
        if faulty.any():
            row = faulty.argmax()
            raise DataError(
                f"the interval from {lower[row]:g} to {upper[row]:g} in {row_name(column.index, row)} "
                f"{fault}. Correct or remove that row"
            )
    return ResponseBounds(lower, upper)


def _end(value: Any, column: pd.Series, open_end: float) -> Floats:
    if isinstance(value, pd.Series) and value.dtype == "Float64":
        return value.to_numpy(dtype=float, na_value=open_end)
    return np.full(len(column), open_end if value is None else floats(value))


def check_not_wholly_censored(counts: dict[str, int], n_rows: int, name: str) -> None:
    if counts["left"] + counts["right"] == n_rows:
        raise DataError(
            f"Every row of {name} is censored ({counts['left']:,} on the left and {counts['right']:,} on the "
            "right), so the data hold no measurement to fit. Check the limits and their units."
        )


CENSORING: dict[str, Callable[..., ResponseBounds]] = {"censored": censored, "interval": interval}
