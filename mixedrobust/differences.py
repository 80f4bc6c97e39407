"""Derivatives by finite differences, which never evaluate a function outside its bounds.

The caller chooses the steps, which suits functions of standardised coordinates, whose scale is known.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from mixedrobust.arrays import Floats


class Scheme(NamedTuple):
    """A formula for a derivative at zero, from a function of one number and a step h."""

    formula: Callable[[Callable[[float], Any], float], Any]
    behind: int  # how many steps it reaches to each side
    ahead: int


FORWARD = Scheme(lambda f, h: (f(h) - f(0)) / h, behind=0, ahead=1)
CENTRAL = Scheme(lambda f, h: (f(h) - f(-h)) / (2 * h), behind=1, ahead=1)
# Its error shrinks with h², as the central one's does.
ONE_SIDED = Scheme(lambda f, h: (2 * f(h) - 1.5 * f(0) - 0.5 * f(2 * h)) / h, behind=0, ahead=2)
# Its error shrinks with h⁴.
FIVE_POINT = Scheme(lambda f, h: (8 * (f(h) - f(-h)) - (f(2 * h) - f(-2 * h))) / (12 * h), behind=2, ahead=2)
SECOND_FORWARD = Scheme(lambda f, h: (f(2 * h) - 2 * f(h) + f(0)) / h**2, behind=0, ahead=2)  # gives f″


def derivatives(
    function: Callable[[Floats], Any],
    point: Floats,
    steps: Floats | float,
    *,
    directions: Floats | None = None,
    scheme: Scheme = CENTRAL,
    bounds: tuple[Floats, Floats] | None = None,
    value: Any = None,
) -> Floats:
    """The derivatives of function(point + t·direction) at t = 0, with the directions along a new first axis.

    Args:
        function: It returns a number, or an array of any shape.
        point: Where to differentiate it.
        steps: The step in t, for all directions or for each. A negative one looks backwards.
        directions: One to a row. The default is each coordinate in turn.
        scheme: Where it would cross a bound, it looks to the side with more room instead: a scheme that has
            two sides gives way to `ONE_SIDED`, and the step shrinks if it must.
        bounds: The lower and the upper ones. They must leave some room along every direction.
        value: The function at the point, if that is known. Otherwise it is computed at most once.
    """
    directions = np.eye(len(point)) if directions is None else directions

    def at(direction: Floats, t: float) -> Any:
        return at_point() if t == 0 else function(point + t * direction)

    def at_bound(direction: Floats, t: float) -> Any:
        # Rounding may carry a step that just fits over its bound.
        moved = np.where(direction, np.clip(point + t * direction, lower, upper), point)
        return at_point() if t == 0 else function(moved)

    def at_point() -> Any:
        nonlocal value
        if value is None:
            value = function(point)
        return value

    if not len(directions):
        return np.empty((0, *np.shape(at_point())))
    if not scheme.behind:
        at_point()  # first, since an iterative function sets out from its last solution
    steps, crossing = np.full(len(directions), steps, float), np.zeros(len(directions), bool)
    if bounds is not None:
        lower, upper = bounds
        ends = point + np.multiply.outer([scheme.ahead, -scheme.behind], steps)[..., None] * directions
        crossing = (((ends < lower) | (ends > upper)) & (directions != 0)).any(axis=(0, 2))
    slopes = []
    for direction, step, crosses in zip(directions, steps.tolist(), crossing, strict=True):
        if crosses:
            one_sided = ONE_SIDED if scheme.behind else scheme
            step = _step_that_fits(step, one_sided.ahead, point, direction, (lower, upper))
            slopes.append(one_sided.formula(partial(at_bound, direction), step))
        else:
            slopes.append(scheme.formula(partial(at, direction), step))
    return np.array(slopes)


def changes_at_once(
    function: Callable[[Floats], Floats], point: Floats, moves: Floats, central: bool = False
) -> tuple[Floats, Floats]:
    """The value, and its change along each row of `moves`, from one call of a function of many points.

    That takes points as rows, and gives a row for each. `point` may be several rows too. No bound is checked.
    """
    sides = [moves, -moves] if central else [moves]
    shifts = np.vstack([*sides, np.zeros(moves.shape[1])])
    points = np.expand_dims(shifts, tuple(range(1, point.ndim))) + point
    values = function(points.reshape(-1, moves.shape[1])).reshape(*points.shape[:-1], -1)
    ahead = values[: len(moves)]
    return values[-1], (ahead - values[len(moves) : -1]) / 2 if central else ahead - values[-1]


class Expansion(NamedTuple):
    """A function to second order. The directions lie along the last axes of its derivatives."""

    value: Floats
    slopes: Floats
    second: Floats


def expansion(
    function: Callable[[Floats], Any], point: Floats, steps: Floats, directions: Floats
) -> Expansion:
    """By central differences along the rows of `directions`. Any two steps at once must stay in bounds."""
    moves, count = steps[:, None] * directions, len(steps)
    value = np.asarray(function(point))
    up, down = (np.array([function(point + sign * move) for move in moves]) - value for sign in (1, -1))
    bends, second = up + down, np.empty((*value.shape, count, count))
    second[..., range(count), range(count)] = np.moveaxis(bends, 0, -1) / steps**2
    for j, k in combinations(range(count), 2):
        both = function(point + moves[j] + moves[k]) + function(point - moves[j] - moves[k]) - 2 * value
        second[..., j, k] = second[..., k, j] = (both - bends[j] - bends[k]) / (2 * steps[j] * steps[k])
    return Expansion(value, np.moveaxis(up - down, 0, -1) / (2 * steps), second)


def _step_that_fits(
    step: float, reach: int, point: Floats, direction: Floats, bounds: tuple[Floats, Floats]
) -> float:
    """The step, turned to the side with more room, and shortened until `reach` of them stay in bounds."""
    moving = direction != 0
    to_lower, to_upper = ((bound - point)[moving] / (step * direction[moving]) for bound in bounds)
    steps_ahead, steps_behind = np.maximum(to_lower, to_upper).min(), -np.minimum(to_lower, to_upper).max()
    if (room := max(steps_ahead, steps_behind)) <= 0:
        raise ValueError("the bounds leave no room for a difference along this direction")
    return (step if steps_ahead >= steps_behind else -step) * min(room / reach, 1.0)
