"""An EM-type algorithm run to convergence, accelerated by a secant correction.

The EM step M(θ) − θ is the score times the inverse of the complete-data information. A correction S,
learnt from successive steps, makes up for the missing information: the search direction is
M(θ) − θ + S·score. Each iteration keeps the better of that and the plain step, so the likelihood never falls.
"""

from collections.abc import Callable

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.engines.newton import Ascent, Landscape, remaining_gain

Step = Callable[[Floats], Floats]

_CLOSE_ENOUGH = 1e-3
_PATIENCE = 5


def take_steps(land: Landscape, step: Step, at: Ascent, count: int) -> Ascent:
    """Plain steps, for as long as they gain."""
    for _ in range(count):
        if not np.isfinite(at.loglik) or not _move_if_higher(land, at, step(at.theta)):
            break
    return at


def iterate(land: Landscape, step: Step, at: Ascent, max_iter: int, tol: float) -> Ascent:
    if not np.isfinite(at.loglik):
        return at
    correction = np.zeros((len(at.theta),) * 2)
    plain, idle = step(at.theta) - at.theta, 0
    while len(at.history) <= max_iter and idle < _PATIENCE:
        theta, score, loglik, length = at.theta, at.score, at.loglik, len(at.history)
        free = land.movable(theta, score)
        direction = free * (plain + correction @ (free * score))
        # EM cannot leave a bound, so approach it no faster than geometrically.
        direction = np.clip(direction, 0.9 * (land.lower - theta), 0.9 * (land.upper - theta))
        if not (score @ direction > 0 and land.line_search(at, direction, halvings=6)):
            correction[:] = 0
        _move_if_higher(land, at, theta + plain)
        at.history[length:] = [at.loglik]
        idle = idle + 1 if at.loglik - loglik < tol + 2e-14 * abs(loglik) else 0

        earlier, plain = plain, step(at.theta) - at.theta
        moved, fall = at.theta - theta, free * (score - at.score)
        if (curvature := moved @ fall) > 0:
            mapped = earlier - plain + correction @ fall
            correction += np.outer(moved, (1 + fall @ mapped / curvature) * moved - mapped) / curvature
            correction -= np.outer(mapped, moved) / curvature
    at.converged = remaining_gain(land, at) < max(_CLOSE_ENOUGH, tol) and idle > 0
    return at


def _move_if_higher(land: Landscape, at: Ascent, theta: Floats) -> bool:
    theta = np.clip(theta, land.lower, land.upper)
    value, score = land(theta)
    if value <= at.loglik:
        return False
    at.move(theta, value, score)
    return True
