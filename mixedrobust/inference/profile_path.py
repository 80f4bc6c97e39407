"""Follow one term's profile from the estimate to one end of its interval.

The maximum of loglik(θ) − ½((h(θ) − aim) / width)² has the highest likelihood of all θ with its value of h,
so it lies on the profile, whose slope there is the penalty's. Newton's method on the root of the deviance
then finds the cut-off in a few such climbs, each started from the last point within the interval.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.engines.newton import Ascent, Landscape, climb
from mixedrobust.inference.profile_target import Target

_MOST_POINTS, _MOST_STEPS = 30, 200
_TOLERANCE = 1e-7  # in log-likelihood
_CLOSE = 0.01  # in the root of the deviance; one more Newton step, which needs no climb, squares it
_WIDTH = 0.05  # of the penalty, as a share of the distance from the estimate
_AT_EDGE = 1e-6
_ENDLESS = 1e4  # first steps, after which a profile that is still flat is taken never to fall
_HIGHER = 0.01
_NUDGE = 0.01


class ProfileFailure(Exception):
    """The message says why an end could not be found."""


class _Point(NamedTuple):
    theta: Floats
    distance: float  # from the estimate, on the working scale
    root: float  # of the deviance
    slope: float  # the fall in log-likelihood for a unit of distance
    converged: bool


class Path:
    """`sign` is −1 towards the lower end and +1 towards the upper. `information` is that at the estimate."""

    def __init__(self, target: Target, sign: int, level: float, information: Floats | None) -> None:
        self.target, self.sign, self.information = target, sign, information
        self.cut = float(special.ndtri((1 + level) / 2))
        self.start = target(target.origin)
        self.edge = float(target.scale.ends[sign > 0])
        with np.errstate(all="ignore"):
            self.room = sign * (target.scale.forward(self.edge) - self.start)

    def end(self) -> float:
        target = self.target
        estimate = target.fit.terms[target.row].value
        if np.isnan(estimate) and (target.constant or np.isnan(self.start)):
            raise ProfileFailure("the term is undefined at the estimate")
        if target.constant or estimate == self.edge:
            return estimate
        inside, outside = _Point(target.origin, 0.0, 0.0, 0.0, True), np.inf
        first = wanted = self._first_step()
        slope = self.cut**2 / wanted
        for _ in range(_MOST_POINTS):
            point = self._climb(inside, wanted, slope)
            if self._is_close(point):
                point = self._best_branch(point)
            if self._is_close(point):
                return self._value(self._newton(point))
            if point.root >= self.cut:
                outside = point.distance if inside.distance < point.distance < outside else wanted
            elif self._at_edge(point) or point.distance > _ENDLESS * first:
                return self.edge
            elif self._is_blocked(point):
                return self._value(point.distance)
            else:
                # Once it is this close, the point outside may have been a lesser maximum: try it again.
                near = outside - point.distance < 0.02 * self._span(point.distance)
                inside, outside = point, np.inf if near else outside
            reach, newton = min(outside, 3 * max(inside.distance, wanted), self.room), self._newton(point)
            if inside.distance < newton < reach:
                wanted, slope = newton, point.slope * self.cut / max(point.root, 0.5)
            elif point is inside and point.distance < wanted / 2:
                # The profile is too steep for so wide a penalty, as it can be beside a boundary.
                wanted, slope = point.distance + wanted / 10, point.slope
            else:
                wanted = (inside.distance + outside) / 2 if np.isfinite(outside) else reach
                slope = min(inside.slope, self.cut**2 / wanted)
        raise ProfileFailure("the profile could not be followed to its cut-off")

    def _span(self, distance: float) -> float:
        """The length over which the profile may change its course, which is short near the edge."""
        return min(distance, self.room - distance)

    def _at_edge(self, point: _Point) -> bool:
        return point.distance >= self.room * (1 - _AT_EDGE)

    def _newton(self, point: _Point) -> float:
        if not point.converged or point.slope <= 0 or self._at_edge(point):
            return np.inf
        return point.distance + (self.cut - point.root) * point.root / point.slope

    def _is_close(self, point: _Point) -> bool:
        step = abs(self._newton(point) - point.distance)
        return abs(point.root - self.cut) < _CLOSE and step < _CLOSE * self._span(point.distance)

    def _best_branch(self, point: _Point) -> _Point:
        """A skew likelihood has a maximum for each direction of skewness, and another may be higher here."""
        for theta in self.target.other_skews(point.theta):
            other = self._climb(point._replace(theta=theta), point.distance, point.slope)
            if other.root < self.cut - _CLOSE and other.distance > point.distance:
                return other
        return point

    def _value(self, distance: float) -> float:
        return float(self.target.scale.back(self.start + self.sign * distance))

    def _first_step(self) -> float:
        """Part of the way to the Wald limit, if there is one."""
        target = self.target
        step = abs(target(target.nearby) - self.start)
        if self.information is not None:
            gradient = target.gradient(target.origin)
            wald = self.cut * float(np.sqrt(gradient @ np.linalg.solve(self.information, gradient)))
            step = (wald if target.linear else 0.6 * wald) if wald > 0 else step
        return float(min(step, self.room / 2))

    def _is_blocked(self, point: _Point) -> bool:
        """Whether the term has met a limit of the errors' correlation, short of its natural edge."""
        likelihood, onwards = self.target.fit.likelihood, self.sign * self.target.gradient(point.theta)
        free = likelihood.landscape().movable(point.theta, onwards)
        return bool(onwards[likelihood.structure].any() and not onwards[free].any())

    def _climb(self, start: _Point, distance: float, slope: float) -> _Point:
        """The point of the profile at about that distance, given a guess at its slope there."""
        target, fit, to_edge = self.target, self.target.fit, distance >= self.room
        width = _WIDTH * (self.room - start.distance if to_edge else self._span(distance))
        aim = self.start + self.sign * (distance + (width if to_edge else width**2 * slope))

        def penalised(theta: Floats) -> tuple[float, Floats]:
            loglik, score = fit.likelihood(theta)
            miss = (target(theta) - aim) / width
            return loglik - miss**2 / 2, score - miss / width * target.gradient(theta)

        land = Landscape(penalised, fit.likelihood.lower, target.upper, fit.likelihood.scales)
        at = land.begin(self._off_saddles(start.theta))
        self._warm_up(at, width)
        plain = target.linear and fit.model.family.normal and self.information is not None
        climb(land, at, _MOST_STEPS, _TOLERANCE, verify=not plain)
        value, fall = target(at.theta), fit.estimate.loglik - fit.likelihood.landscape()(at.theta)[0]
        if fall < -_HIGHER:
            raise ProfileFailure("the profile rises above the fit, which is not the highest maximum")
        if np.isnan(value):
            raise ProfileFailure("the term is undefined near the estimate")
        return _Point(
            at.theta,
            self.sign * (value - self.start),
            float(np.sqrt(2 * max(fall, 0))),
            self.sign * (aim - value) / width**2,
            at.converged,
        )

    def _off_saddles(self, theta: Floats) -> Floats:
        """The score vanishes at a zero column of a scale matrix's root, so a climb would stay there."""
        likelihood, theta = self.target.fit.likelihood, theta.copy()
        effects, nudge = theta[likelihood.effects], _NUDGE * np.exp(theta[likelihood.log_sigma])
        effects[np.abs(effects) < 1e-3 * nudge] = nudge
        return theta

    def _warm_up(self, at: Ascent, width: float) -> None:
        if self.information is not None:
            gradient = self.target.gradient(at.theta) / width
            at.information = self.information + np.outer(gradient, gradient)
