"""Derivatives by finite differences, which never evaluate a function outside its bounds.

The caller chooses the steps, which suits functions of standardised coordinates, whose scale is known.
"""

from collections.abc import Callable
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

    def along(direction: Floats, step: float) -> Any:
        def on_line(t: float) -> Any:
            if t == 0:
                return at_point()
            moved = point + t * direction
            # Rounding may carry a step that just fits over its bound.
            return function(moved if bounds is None else np.where(direction, np.clip(moved, *bounds), point))

        if bounds is None:
            return scheme.formula(on_line, step)
        fitting, step = _within_bounds(scheme, step, point, direction, bounds)
        return fitting.formula(on_line, step)

    def at_point() -> Any:
        nonlocal value
        if value is None:
            value = function(point)
        return value

    if not len(directions):
        return np.empty((0, *np.shape(at_point())))
    if not scheme.behind:
        at_point()  # first, since an iterative function sets out from its last solution
    each_step = np.full(len(directions), steps, float).tolist()
    return np.array([along(direction, step) for direction, step in zip(directions, each_step, strict=True)])


def _within_bounds(
    scheme: Scheme, step: float, point: Floats, direction: Floats, bounds: tuple[Floats, Floats]
) -> tuple[Scheme, float]:
    """The scheme and the step as they are if they stay within the bounds, and otherwise a pair that does."""
    moving = direction != 0
    to_lower, to_upper = ((bound - point)[moving] / (step * direction[moving]) for bound in bounds)
    # Both are counted in steps.
    ahead = np.maximum(to_lower, to_upper).min(initial=np.inf)
    behind = -np.minimum(to_lower, to_upper).max(initial=-np.inf)
    if not (ahead < scheme.ahead or (scheme.behind and behind < scheme.behind)):
        return scheme, step
    if (room := max(ahead, behind)) <= 0:
        raise ValueError("the bounds leave no room for a difference along this direction")
    scheme = ONE_SIDED if scheme.behind else scheme
    return scheme, (step if ahead >= behind else -step) * min(room / scheme.ahead, 1.0)
