"""Newton-type ascent within bounds: BFGS from a differenced Hessian, with a line search."""

from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from mixedrobust.arrays import Bools, Floats
from mixedrobust.differences import FORWARD, derivatives
from mixedrobust.search.tolerances import (
    APPROXIMATE_HESSIAN_STEP,
    APPROXIMATION_SLACK,
    FAR_FROM_MAXIMUM,
    HESSIAN_LASTS,
    HESSIAN_STEP,
    IDLE_STEPS,
    LASTING_CURVATURE,
    LEAST_CURVATURE,
    LOGLIK_ROUNDING,
    LONGEST_STEP,
    MOST_APPROXIMATE_HALVINGS,
    MOST_HALVINGS,
    NOISY_SHARE,
    PATIENCE_WITH_SHIFTS,
    QUADRATURE_ROUNDING,
    SADDLE_CURVATURE,
    STEPS_BETWEEN_RIDGES,
    SUFFICIENT_GAIN,
    UNREACHABLE_GAIN,
)

ValueAndScore = Callable[[Floats], tuple[float, Floats]]


class AtPoints(NamedTuple):
    """Points lie along the first axis."""

    logliks: Floats
    scores: Floats


class Neighbourhood(Protocol):
    def __call__(self, points: Floats, by_group: bool = False) -> AtPoints:
        """The likelihood at each row. With `by_group`, the scores gain a last axis for the groups."""


# Called after every step of every climb, so that a progress bar can follow a whole search.
on_iteration: ContextVar[Callable[[], object]] = ContextVar("on_iteration", default=lambda: None)


@dataclass(eq=False)
class Climb:
    """A point, and the climb that led to it."""

    theta: Floats
    loglik: float
    score: Floats
    history: list[float] = field(default_factory=list)
    converged: bool = False
    information: Floats | None = None  # an estimate of minus the Hessian
    promised: float = np.inf  # the gain of the next Newton step
    firm_until: float = -np.inf  # the value up to which a clearly definite Hessian stands behind it
    shifts: int = 0  # how often the value has changed under it,
    resolution: float = 0.0  # and the gain that it has therefore given up on
    greatest_shift: float = 0.0

    def informed_by(self, other: "Climb", factor: float) -> "Climb":
        """This climb, given the curvature of one on `factor` times less data."""
        self.information = None if other.information is None else factor * other.information
        return self

    def move(self, theta: Floats, loglik: float, score: Floats) -> None:
        self.theta, self.loglik, self.score = theta, loglik, score
        self.history.append(loglik)
        on_iteration.get()()


@dataclass(frozen=True, eq=False)
class Objective:
    """An objective with its bounds, and the size of a step that matters for each parameter.

    Unless it is `exact`, its score is not quite its gradient, and the point sought is the score's root.
    """

    function: ValueAndScore
    lower: Floats
    upper: Floats
    scales: Callable[[Floats], Floats]
    exact: bool = True
    rough_near: Callable[[Floats], ValueAndScore] | None = None  # cheaper, and good enough to difference
    along_ridges: Callable[[Floats], Iterable[Floats]] = lambda theta: ()  # where straight steps only creep
    guess: Callable[[Floats], Floats] | None = None  # a quick estimate of the information, to set out with
    jitter: float = 0.0  # the score is a better guide than a change in the value that is smaller than this
    keeps_guessing: bool = False  # far from the maximum, a fresh `guess` is a better guide than BFGS
    own_information: Callable[[Floats], Floats | None] = lambda theta: None  # it spares the differences
    leading_information: Callable[[Floats], Floats | None] = lambda theta: None  # or those in the first few

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        """The objective, or −∞ where it cannot be computed."""
        try:
            with np.errstate(all="ignore"):
                value, score = self.function(theta)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(theta))
        if np.isfinite(value) and np.isfinite(score).all():
            return float(value), score
        return -np.inf, np.zeros(len(theta))

    def within(self, lower: Floats, upper: Floats) -> "Objective":
        return replace(self, lower=lower, upper=upper, leading_information=lambda theta: None)

    def begin(self, theta: Floats) -> Climb:
        """A climb that stands at the nearest point within the bounds."""
        theta = np.clip(theta, self.lower, self.upper)
        value, score = self(theta)
        return Climb(theta, value, score, [value])

    def movable(self, theta: Floats, direction: Floats) -> Bools:
        """The parameters that no bound holds against this direction."""
        return ((theta > self.lower) | (direction > 0)) & ((theta < self.upper) | (direction < 0))

    def information(self, at: Climb, like: Floats | None = None, anew: slice = slice(None)) -> Floats:
        """Minus the Hessian, by forward differences of the score. Outside `anew` it is copied from `like`."""
        with np.errstate(all="ignore"):
            if (own := self.own_information(at.theta)) is not None and np.isfinite(own).all():
                return own
        if like is None and (leading := self.leading_information(at.theta)) is not None:
            count = len(at.theta)
            like, anew = np.pad(leading, (0, count - len(leading))), slice(len(leading), count)
        matrix = np.zeros((len(at.theta),) * 2) if like is None else like.copy()
        free = self.lower < self.upper
        moving = np.arange(len(free))[anew][free[anew]]
        if self.rough_near is not None and len(moving):
            rough = Objective(
                self.rough_near(at.theta), self.lower, self.upper, self.scales, self.exact, jitter=self.jitter
            )
            return rough.information(rough.begin(at.theta), like, anew)
        steps = (HESSIAN_STEP if self.exact and not self.jitter else APPROXIMATE_HESSIAN_STEP) * self.scales(
            at.theta
        )
        hessian_rows = derivatives(
            lambda theta: self(theta)[1],
            at.theta,
            steps[moving],
            directions=np.eye(len(free))[moving],
            scheme=FORWARD,
            bounds=(self.lower, self.upper),
            value=at.score,
        )
        matrix[moving] = np.where(free, -hessian_rows, 0)
        if like is not None:
            matrix[np.r_[: anew.start, anew.stop : len(free)], anew] = np.delete(matrix[anew], anew, axis=1).T
        return (matrix + matrix.T) / 2

    def follow_ridges(self, at: Climb) -> bool:
        """Whether the climb moved along the curved ridges, which it tries now and then while they rise."""
        start = at.theta
        rising = self.exact and len(at.history) % STEPS_BETWEEN_RIDGES == 0
        while rising:
            rising = False
            for far in self.along_ridges(at.theta):
                value, score = self(theta := np.clip(far, self.lower, self.upper))
                if rising := value > at.loglik:
                    at.move(theta, value, score)
                    break
        return at.theta is not start

    def _has_shifted(self, at: Climb) -> bool:
        """Whether the value at the climb's point has changed, as its integrals were laid out afresh.

        The climb then takes the new value. If that keeps happening, it cannot resolve a smaller gain.
        """
        earlier, (at.loglik, at.score) = at.loglik, self(at.theta)
        if abs(at.loglik - earlier) <= UNREACHABLE_GAIN * 1e-4:
            return False
        at.shifts, at.greatest_shift = at.shifts + 1, max(at.greatest_shift, abs(at.loglik - earlier))
        if at.shifts > PATIENCE_WITH_SHIFTS:
            at.resolution = max(2 * at.resolution, min(abs(at.loglik - earlier), self.jitter))
        return True

    def line_search(self, at: Climb, direction: Floats, halvings: int = MOST_HALVINGS) -> bool:
        """Whether the climb moved along the direction, bent to the bounds, by a step that gains enough."""
        length = min(1.0, LONGEST_STEP / max(np.abs(direction).max(), 1e-300))
        # Beyond a bound the other parameters' moves no longer fit together, so stop on the first one.
        with np.errstate(divide="ignore", invalid="ignore"):
            room = (np.where(direction > 0, self.upper, self.lower) - at.theta) / direction
        length = min(length, (1 + 1e-9) * room.min(where=(direction != 0) & (room > 1e-6), initial=np.inf))
        for _ in range(halvings if self.exact else min(halvings, MOST_APPROXIMATE_HALVINGS)):
            theta = (at.theta + length * direction).clip(self.lower, self.upper)
            promised = float(at.score @ (theta - at.theta))
            if 0 < promised < 1e-15 * abs(at.loglik):
                break
            value, score = self(theta)
            if self.jitter and promised < 1 and at.loglik - 1 < value < at.loglik and self._has_shifted(at):
                return True
            gain = value - at.loglik
            if jitter := self.jitter if self.exact else APPROXIMATION_SLACK:
                by_score = float((at.score + score) @ (theta - at.theta)) / 2
                gain = by_score if abs(by_score - gain) < jitter and promised < 1 else gain
            if gain > max(SUFFICIENT_GAIN * promised, 0):
                at.move(theta, value, score)
                return True
            length *= min(max(0.5 * promised / (promised - gain), 0.1), 0.5) if promised > 0 else 0.3
        return False


def climb(
    objective: Objective,
    at: Climb,
    max_iter: int,
    tol: float,
    *,
    verify: bool = True,
    pointless: Callable[[Climb], bool] | None = None,
) -> Climb:
    """The climb, continued until Newton's step promises less than `tol`.

    With `verify`, that must hold for a fresh Hessian, and a saddle point is left along its rising axis.
    A climb also stops, unconverged, where going on is `pointless`.
    """
    at.converged = False
    if not np.isfinite(at.loglik):
        return at
    rounding = QUADRATURE_ROUNDING if objective.jitter else LOGLIK_ROUNDING
    rounding, wanted = (rounding, tol) if objective.exact else (0.0, max(tol, UNREACHABLE_GAIN / 10))
    fresh, rising, mark = False, None, at.loglik
    idle: list[float] = []  # what the steps promised, since the value last rose by more than its jitter
    if at.information is None and objective.guess is not None:
        at.information = made_definite(objective, at, objective.guess(at.theta))[0]
    for _ in range(max_iter + 1):
        if objective.follow_ridges(at) or at.information is None:
            at.information, rising = made_definite(objective, at, objective.information(at))
            fresh = True
            smooth = objective.exact and not objective.jitter
            firm = smooth and rising is None and least_curvature(at.information) > LASTING_CURVATURE
            at.firm_until = at.loglik + HESSIAN_LASTS if firm else -np.inf
        direction = newton_direction(objective, at, at.information)
        promised = at.promised = 0.5 * float(at.score @ direction)
        mark, idle = (at.loglik, []) if at.loglik > mark + objective.jitter else (mark, [*idle, promised])
        if _lost_in_noise(objective, at, idle):
            at.converged, at.promised = True, min(idle)
            break
        theta, score, tol = at.theta, at.score, max(wanted + rounding * abs(at.loglik), at.resolution)
        if promised >= tol and (len(at.history) > max_iter or (pointless is not None and pointless(at))):
            break
        if promised >= tol and objective.line_search(at, direction):
            if objective.keeps_guessing and objective.guess is not None and promised > FAR_FROM_MAXIMUM:
                at.information = made_definite(objective, at, objective.guess(at.theta))[0]
            at.information = bfgs_update(at.information, at.theta - theta, score - at.score)
            fresh = False
            continue
        unverified = verify and objective.exact and at.loglik > at.firm_until
        needs_fresh_hessian = not fresh and (unverified or promised >= max(UNREACHABLE_GAIN, tol))
        if not needs_fresh_hessian and not (
            fresh and rising is not None and _leave_saddle(objective, at, rising, tol)
        ):
            at.converged = bool(promised < max(UNREACHABLE_GAIN, tol))
            break
        at.information = None
    return at


def _lost_in_noise(objective: Objective, at: Climb, idle: list[float]) -> bool:
    """Whether a climb only wanders on a level top, led by the errors of its integrals."""
    noisy = at.greatest_shift > NOISY_SHARE * objective.jitter
    return noisy and len(idle) >= IDLE_STEPS and min(idle) < objective.jitter


def remaining_gain(objective: Objective, at: Climb) -> float:
    """What Newton's step from this point promises."""
    information, _ = made_definite(objective, at, objective.information(at))
    return float(0.5 * at.score @ newton_direction(objective, at, information))


def made_definite(objective: Objective, at: Climb, information: Floats) -> tuple[Floats, Floats | None]:
    """The matrix with its eigenvalues made positive, and a direction of upward curvature if there is one."""
    scales = objective.scales(at.theta)
    diagonal = np.abs(np.diag(information)) * scales**2
    size = np.sqrt(np.maximum(diagonal, 1e-13 * diagonal.max() + 1e-300)) / scales
    # A parameter held by its bound must not lend its curvature to the others.
    free = objective.movable(at.theta, at.score)
    scaled = np.where(np.outer(free, free), information / np.outer(size, size), np.eye(len(size)))
    values, vectors = np.linalg.eigh(scaled)
    definite = (vectors * np.maximum(np.abs(values), LEAST_CURVATURE)) @ vectors.T * np.outer(size, size)
    return definite, vectors[:, 0] / size / np.sqrt(-values[0]) if values[0] < -SADDLE_CURVATURE else None


def least_curvature(information: Floats) -> float:
    """The least eigenvalue at unit diagonal."""
    size = np.sqrt(np.diag(information))
    return float(np.linalg.eigvalsh(information / size / size[:, None])[0])


def newton_direction(objective: Objective, at: Climb, information: Floats) -> Floats:
    """Newton's step in the parameters that no bound blocks."""
    free = objective.movable(at.theta, at.score)
    size = np.sqrt(information.diagonal())
    scaled, slope = information / size / size[:, None], at.score / size
    scaled.flat[:: len(size) + 1] += 1e-13
    while True:
        direction, moving = np.zeros(len(free)), np.flatnonzero(free)
        if len(moving):
            *_, step, singular = lapack.dgesv(scaled.take(moving, 0).take(moving, 1), slope[moving])
            if singular:
                raise np.linalg.LinAlgError("Singular matrix")
            reach = 1e100 * size[moving]  # a flat parameter's step can overflow
            direction[moving] = np.minimum(np.maximum(step, -reach), reach) / size[moving]
        blocked = free & ~objective.movable(at.theta, direction)
        if not blocked.any():
            return direction
        free &= ~blocked


def bfgs_update(information: Floats, step: Floats, fall: Floats) -> Floats:
    """The BFGS update of the information, with Powell's damping to keep the matrix positive definite."""
    fall = np.where(step == 0, 0, fall)
    expected = information @ step
    curvature, observed = step @ expected, step @ fall
    if not curvature > 0:
        return information
    if observed < 0.2 * curvature:
        share = 0.8 * curvature / (curvature - observed)
        fall, observed = share * fall + (1 - share) * expected, 0.2 * curvature
    revised = information - expected[:, None] * (expected / curvature) + fall[:, None] * (fall / observed)
    # Rounding can undo the damping, where curvatures differ by many orders.
    return revised if (revised.diagonal() > 0).all() else information


def _leave_saddle(objective: Objective, at: Climb, rising: Floats, tol: float) -> bool:
    """Whether the climb moved along the axis of upward curvature, either way."""
    rising = rising * min(1.0, LONGEST_STEP / np.abs(rising).max())
    for length in (1, -1, 0.2, -0.2, 0.03, -0.03):
        theta = np.clip(at.theta + length * rising, objective.lower, objective.upper)
        value, score = objective(theta)
        if value > at.loglik + (
            100 * tol + objective.jitter / 50 if objective.exact else APPROXIMATION_SLACK / 2
        ):
            at.move(theta, value, score)
            return True
    return False
