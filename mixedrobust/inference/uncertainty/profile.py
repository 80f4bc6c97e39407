"""Profile-likelihood intervals for any term h(θ) of any family.

The maximum of loglik(θ) − ½((h(θ) − aim) / width)² has the highest likelihood of all θ with its value of h,
so it lies on the profile, whose slope there is the penalty's. Newton's method on the root of the deviance
then finds the cut-off in a few such climbs, each started from the last point within the interval.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.differences import FORWARD, derivatives
from mixedrobust.display.frames import with_notes
from mixedrobust.errors import ConvergenceWarning, ModelError, warn
from mixedrobust.formula import listing
from mixedrobust.inference.fit import Fit, require_maximum
from mixedrobust.inference.tests.comparison import by_ml
from mixedrobust.inference.tolerances import (
    ABOVE_DF_FLOOR,
    ABOVE_MAXIMUM,
    AT_EDGE,
    CLOSE_TO_CUTOFF,
    ENDLESS_PROFILE,
    FAR_STRIDE,
    LEVEL_DEVIANCE,
    LEVEL_STRIDE,
    MOST_PROFILE_POINTS,
    MOST_PROFILE_STEPS,
    NARROW_BRACKET,
    OFF_SADDLE,
    PENALTY_WIDTH,
    PROFILE_GAIN,
    PROFILE_GRADIENT_STEP,
    WEAK_CURVATURE,
)
from mixedrobust.inference.uncertainty.curvature import varies_along
from mixedrobust.inference.uncertainty.wald import LIMITS
from mixedrobust.laws.terms import Term, signed_power
from mixedrobust.parallel import run_tasks
from mixedrobust.search.newton import Climb, climb


class WorkingScale(NamedTuple):
    """A rising map of a term's range, under which a boundary is finite and smooth in θ."""

    forward: Callable[[float], float]
    back: Callable[[float], float]
    ends: tuple[float, float]  # in the term's own units


def _scale(term: Term, typical: float) -> WorkingScale:
    if term.kind == "positive":
        return WorkingScale(
            lambda x: 1 / (1 + np.divide(typical, x) ** 2),
            lambda h: typical * np.sqrt(h / (1 - h)),
            (0, np.inf),
        )
    if term.kind == "df":
        return WorkingScale(lambda x: -1 / x, lambda h: -1 / h, (term.least, np.inf))
    if term.kind == "shape":
        return WorkingScale(lambda x: np.sin(np.arctan(x)), lambda h: np.tan(np.arcsin(h)), (-np.inf, np.inf))
    if term.kind == "probability" and term.least > 0:  # its range spans many powers of ten
        return WorkingScale(np.log, np.exp, (term.least, 1))
    if term.kind == "correlation" and (step := term.lags[0]) > 1:
        return WorkingScale(partial(signed_power, power=step), partial(signed_power, power=1 / step), (-1, 1))
    if term.kind == "decay":
        return WorkingScale(float, lambda h: max(h, 0) ** (1 / _telling_lag(term)), (0, 1))
    ends = {"correlation": (-1, 1), "probability": (0, 1), "exponent": (0, 2)}
    return WorkingScale(float, float, ends.get(term.kind, (-np.inf, np.inf)))


def _telling_lag(decay: Term) -> float:
    """A lag of the data at which the correlation is neither 0 nor 1, whatever the unit of time."""
    return float(np.clip(np.exp(-decay.log_rate), *decay.lags))


class ProfiledTerm:
    """The term in row `row` of the fit's terms, on its working scale."""

    def __init__(self, fit: Fit, row: int) -> None:
        self.fit, self.row, likelihood = fit, row, fit.likelihood
        self.linear = row < len(fit.parameters.beta)
        self.upper = likelihood.upper.copy()
        for place in (law.mixing.place for law in likelihood.laws):
            self.upper[place] *= 1 - ABOVE_DF_FLOOR * likelihood.estimated[place]
        self.origin = np.minimum(fit.theta, self.upper)
        self.nearby = self._nearby()
        self.scale = _scale(fit.terms[row], self._term(self.nearby))
        self._moving = np.flatnonzero(likelihood.estimated)
        # Only the parts of θ that the term depends on are worth differencing.
        depends = np.abs(self.gradient(self.nearby)) > 0
        for law in likelihood.laws:
            depends[law.place] = depends[law.place].any()
        self._moving = np.flatnonzero(depends & likelihood.estimated)
        # The likelihood is flat along separated directions, and a climb would follow them for ever.
        separation = fit.model.separation
        flat = (
            fit.curvature.flat[:, : separation.directions.shape[1]]
            if separation
            else np.empty((len(fit.theta), 0))
        )
        self.held = flat[:, :0] if varies_along(self.gradient(self.nearby)[None], flat).any() else flat

    @property
    def constant(self) -> bool:
        return not len(self._moving)

    def __call__(self, theta: Floats) -> float:
        with np.errstate(all="ignore"):
            return float(self.scale.forward(self._term(theta)))

    def gradient(self, theta: Floats) -> Floats:
        likelihood, gradient = self.fit.likelihood, np.zeros(len(theta))
        if self.linear:
            gradient[likelihood.beta] = likelihood.coordinates.beta_jacobian[self.row]
            return gradient
        steps, moving = PROFILE_GRADIENT_STEP * likelihood.scales(theta), self._moving
        steps[theta + steps > self.upper] *= -1
        directions = np.eye(len(theta))[moving]
        gradient[moving] = derivatives(self, theta, steps[moving], directions=directions, scheme=FORWARD)
        return gradient

    def _term(self, theta: Floats) -> float:
        terms = self.fit.model.terms(self.fit.likelihood.decode(theta, in_order=False))
        term, fitted = next(islice(terms, self.row, None)), self.fit.terms[self.row]
        if term.kind == "decay":
            with np.errstate(over="ignore"):
                return float(np.exp(-np.exp(term.log_rate) * _telling_lag(fitted)))
        return term.value

    def _nearby(self) -> Floats:
        """A point near the estimate that lies on no boundary and has no symmetry."""
        likelihood, theta = self.fit.likelihood, self.origin
        steps = np.copysign(np.linspace(0.05, 0.1, len(theta)), theta) * likelihood.scales(theta)
        margin = np.minimum((self.upper - likelihood.lower) / 10, 0.1)
        return likelihood.off_plateau(np.clip(theta + steps, likelihood.lower + margin, self.upper - margin))


class ProfileFailure(Exception):
    """The message says why an end could not be found."""


class _ProfilePoint(NamedTuple):
    theta: Floats
    distance: float  # from the estimate, on the working scale
    root: float  # of the deviance
    slope: float  # the fall in log-likelihood for a unit of distance
    converged: bool


class _Peak(NamedTuple):
    loglik: float
    tilt: Floats  # what a correction adds to the score of an approximate likelihood


def _peak(fit: Fit) -> _Peak:
    """Climbs follow the quick approximation, tilted to have its maximum where the corrected value has."""
    likelihood, theta = fit.likelihood, fit.theta
    if likelihood.exact:
        return _Peak(fit.estimate.loglik, np.zeros(len(theta)))
    tilt = -likelihood.objective()(theta)[1] * likelihood.interior(theta)
    return _Peak(likelihood.corrected(theta).loglik, tilt)


class LimitSearch:
    """The search for one limit: the lower if `sign` is −1, or the upper. `information` is the estimate's."""

    def __init__(self, target: ProfiledTerm, sign: int, level: float, information: Floats | None) -> None:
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
        # A decay can round to its edge in the data's unit of time, and yet have room on its working scale.
        if target.constant or (estimate == self.edge and not self.room > AT_EDGE):
            return estimate
        inside, outside = _ProfilePoint(target.origin, 0.0, 0.0, 0.0, True), np.inf
        first = wanted = self._first_step()
        slope, endless = self.cut**2 / wanted, ENDLESS_PROFILE * first
        for _ in range(MOST_PROFILE_POINTS):
            point = self._climb(inside, wanted, slope)
            if self._is_close(point):
                point = self._best_branch(point)
            if self._is_close(point):
                return self.edge if self._is_at_law_limit(point) else self._value(self._newton(point))
            if point.root >= self.cut:
                outside = point.distance if inside.distance < point.distance < outside else wanted
            elif self._at_edge(point) or point.distance > endless or self._has_levelled_off(inside, point):
                return self.edge
            elif self._is_blocked(point):
                return self._value(point.distance)
            else:
                # Once it is this close, the point outside may have been a lesser maximum: try it again.
                near = outside - point.distance < NARROW_BRACKET * self._span(point.distance)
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

    def _at_edge(self, point: _ProfilePoint) -> bool:
        return point.distance >= self.room * (1 - AT_EDGE)

    def _has_levelled_off(self, last: _ProfilePoint, point: _ProfilePoint) -> bool:
        """Whether a coefficient is so far from zero that the likelihood has stopped feeling it.

        A logit or a log does that, as with a chance of extra zeros that may be nil.
        """
        if self.target.fit.terms[self.target.row].kind not in ("coefficient", "real"):
            return False
        level = self._is_outwards(last) and abs(point.root**2 - last.root**2) < LEVEL_DEVIANCE
        return level and self._in_theta(point.distance - last.distance, point) > LEVEL_STRIDE

    def _is_at_law_limit(self, point: _ProfilePoint) -> bool:
        """Whether a coefficient of the dispersion is held back only by the bound that stands for infinity."""
        fit = self.target.fit
        if (
            fit.terms[self.target.row].section != "structure"
            or fit.parameters.response.ordinary.limit is None
        ):
            return False
        place = fit.likelihood.dispersion
        at_bound = (point.theta[place] >= fit.likelihood.upper[place]).all()
        return bool(
            at_bound and self._is_outwards(point) and self._in_theta(point.distance, point) > FAR_STRIDE
        )

    def _is_outwards(self, point: _ProfilePoint) -> bool:
        """Whether the search leads away from zero there."""
        return self.sign * self.start + point.distance > 0

    def _in_theta(self, distance: float, point: _ProfilePoint) -> float:
        return float(distance / np.linalg.norm(self.target.gradient(point.theta)))

    def _newton(self, point: _ProfilePoint) -> float:
        if not point.converged or point.slope <= 0 or self._at_edge(point):
            return np.inf
        return point.distance + (self.cut - point.root) * point.root / point.slope

    def _is_close(self, point: _ProfilePoint) -> bool:
        step = abs(self._newton(point) - point.distance)
        return abs(point.root - self.cut) < CLOSE_TO_CUTOFF and step < CLOSE_TO_CUTOFF * self._span(
            point.distance
        )

    def _best_branch(self, point: _ProfilePoint) -> _ProfilePoint:
        """The point, or a higher one in another direction of skewness, as each has its own maximum."""
        for theta in (
            other for law in self.target.fit.likelihood.laws for other in law.branches(point.theta)
        ):
            other = self._climb(point._replace(theta=theta), point.distance, point.slope)
            if other.root < self.cut - CLOSE_TO_CUTOFF and other.distance > point.distance:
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

    def _is_blocked(self, point: _ProfilePoint) -> bool:
        """Whether the term has met a limit of a correlation or a mixing law, short of its natural edge."""
        likelihood, onwards = self.target.fit.likelihood, self.sign * self.target.gradient(point.theta)
        free = likelihood.objective().movable(point.theta, onwards)
        return bool(onwards[likelihood.structure.start :].any() and not onwards[free].any())

    def _climb(self, start: _ProfilePoint, distance: float, slope: float) -> _ProfilePoint:
        """The point of the profile at about that distance, given a guess at its slope there."""
        target, fit, to_edge = self.target, self.target.fit, distance >= self.room
        width = PENALTY_WIDTH * (self.room - start.distance if to_edge else self._span(distance))
        aim = self.start + self.sign * (distance + (width if to_edge else width**2 * slope))
        peak = fit.derived(_peak)

        def penalised(theta: Floats) -> tuple[float, Floats]:
            loglik, score = fit.likelihood(theta)
            loglik, score = loglik + peak.tilt @ (theta - fit.theta), score + peak.tilt
            miss, drift = (target(theta) - aim) / width, (theta - fit.theta) @ target.held
            loglik, score = loglik - drift @ drift / 2, score - target.held @ drift
            return loglik - miss**2 / 2, score - miss / width * target.gradient(theta)

        objective = replace(
            fit.likelihood.objective(), function=penalised, upper=target.upper, rough_near=None, guess=None
        )
        at = objective.begin(self._off_saddles(start.theta))
        self._warm_up(at, width)
        plain = target.linear and fit.likelihood.gaussian and self.information is not None
        climb(objective, at, MOST_PROFILE_STEPS, PROFILE_GAIN, verify=not plain)
        value, fall = target(at.theta), peak.loglik - fit.likelihood.corrected(at.theta).loglik
        if fall < -ABOVE_MAXIMUM * (1 if fit.likelihood.exact else 10):
            raise ProfileFailure("the profile rises above the fit, which is not the highest maximum")
        if np.isnan(value):
            raise ProfileFailure("the term is undefined near the estimate")
        return _ProfilePoint(
            at.theta,
            self.sign * (value - self.start),
            float(np.sqrt(2 * max(fall, 0))),
            self.sign * (aim - value) / width**2,
            at.converged,
        )

    def _off_saddles(self, theta: Floats) -> Floats:
        likelihood = self.target.fit.likelihood
        for law in likelihood.laws:
            theta = law.off_saddles(theta, OFF_SADDLE * likelihood.spread(theta))
        return likelihood.off_plateau(theta)

    def _warm_up(self, at: Climb, width: float) -> None:
        if self.information is not None:
            gradient = self.target.gradient(at.theta) / width
            at.information = self.information + np.outer(gradient, gradient)


class End(NamedTuple):
    term: str
    sign: int  # −1 for its lower end, and +1 for its upper


class _Limit(NamedTuple):
    value: float
    failure: str | None = None  # why the value is NaN


_SIGNS = (-1, 1)


def profile_intervals(
    fit: Fit, terms: Sequence[str], level: float, n_jobs: int | None, progress: bool | None
) -> pd.DataFrame:
    notes = []
    if fit.model.family.reml:
        notes.append("The REML fit was refitted, and profiled, by maximum likelihood.")
    if fit.model.family.discrete:
        notes.append(
            "These profiles follow the fit's own maximum, with its number of masses. There are others."
        )
    fit = by_ml(fit)
    require_maximum(fit, "A profile")
    if fit.all_undetermined:
        raise ModelError("A profile starts from the maximum, and complete separation leaves this fit none.")
    task = partial(_end, fit, level, _information(fit))
    limits: dict[End, _Limit] = {}

    def find(ends: list[End]) -> None:
        ends = [end for end in dict.fromkeys(ends) if end not in limits]
        answers = run_tasks(task, ends, n_jobs=n_jobs, progress=progress if ends else False, label="Profile")
        limits.update(zip(ends, answers, strict=True))

    # If either effect may vanish, then their correlation may be anything.
    spreads = {term: pair for term, pair in _spreads_by_correlation(fit).items() if term in terms}
    find([End(spread, -1) for pair in spreads.values() for spread in pair])
    for term, pair in spreads.items():
        if any(limits[End(spread, -1)].value == 0 for spread in pair):
            limits |= {End(term, sign): _Limit(sign) for sign in _SIGNS}
    wanted = [End(term, sign) for term in terms for sign in _SIGNS]
    find(wanted)

    for reason in filter(None, dict.fromkeys(limits[end].failure for end in wanted)):
        failed = listing(dict.fromkeys(end.term for end in wanted if limits[end].failure == reason))
        warn(f'Profile limits of {failed} are NaN: {reason}. Try confint("bootstrap").', ConvergenceWarning)
    values = np.reshape([limits[end].value for end in wanted], (-1, 2))
    table = pd.DataFrame(values, pd.Index(terms, name="term"), LIMITS, dtype=float)
    return with_notes(table, notes) if notes else table


def _end(fit: Fit, level: float, information: Floats | None, end: End) -> _Limit:
    """One limit, or the reason that it could not be found."""
    try:
        with fit.model.threads():
            row = [term.name for term in fit.terms].index(end.term)
            return _Limit(LimitSearch(ProfiledTerm(fit, row), end.sign, level, information).end())
    except ProfileFailure as failure:
        return _Limit(np.nan, str(failure))


def _information(fit: Fit) -> Floats | None:
    """Minus the Hessian, to start every climb with, if it is positive definite and off the boundaries."""
    likelihood = fit.likelihood
    if (likelihood.estimated != likelihood.interior(fit.theta)).any():
        return None
    objective = likelihood.objective()
    with fit.model.threads():
        information = objective.information(objective.begin(fit.theta)) + np.diag(1.0 * ~likelihood.estimated)
    size = np.sqrt(np.abs(np.diag(information)))
    if not size.all() or np.linalg.eigvalsh(information / size / size[:, None])[0] < WEAK_CURVATURE:
        return None
    return information


def _spreads_by_correlation(fit: Fit) -> dict[str, list[str]]:
    return {
        f"{correlation}({first},{second}|{grouping.name})": [
            f"{spread}({column}|{grouping.name})" for column in (first, second)
        ]
        for grouping in fit.model.spec.groupings
        for first, second in combinations(grouping.columns, 2)
        for spread, correlation in (("sd", "cor"), ("scale", "scale_cor"))
    }
