"""Parameters that the data leave without a finite estimate.

A row is open on one side if its likelihood never falls as η goes that way: it is censored there, or its
response is the least or the greatest that the law allows. If some change in β moves rows only towards their
open sides, the likelihood rises along it for ever. That is separation, and a linear programme finds it
(Silvapulle and Burridge, 1986).

Likewise, a σ that no seen row has may run to zero or to infinity. Whether it does depends on the means, so
that is judged after the search.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from mixedrobust.arrays import Bools, Floats, Ints
from mixedrobust.differences import FORWARD, derivatives
from mixedrobust.errors import DataError
from mixedrobust.formula import Design, listing
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.laws.response.rows import OpenSides
from mixedrobust.laws.response.support import Reading
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import Sample
from mixedrobust.search.estimate import Controls, Estimate
from mixedrobust.search.likelihood import Likelihood
from mixedrobust.triangles import triangle

_ROUNDING, _MOVED = 1e-9, 1e-6
_SCREENED_ROWS, _SCREEN_STEPS, _SCREEN_CONDITION = 2000, 15, 1e10
_CUTS_AT_ONCE = 100  # the rows of each part that join the linear programme in one round
_STEPS_IF_COMPLETE, _GAIN_NOT_PURSUED = 25, 1e-4
_IDLE_STEPS, _IDLE_GAIN = 5, 1e-2  # a search has settled if its last steps gained less than this in all
_FAR_LOG_SCALE, _NO_FALL = 3.0, 0.01  # a change in log σ, and a loss in log-likelihood that it must exceed

SidesOf = Callable[[Sample, slice], OpenSides]


class Separation(NamedTuple):
    terms: list[str]  # the fixed effects without a finite estimate, those that run furthest first
    directions: Floats  # unit columns that span the changes in standardised β which no other row resists
    thresholds: Bools  # which of any thresholds run with them
    complete: bool  # every row is predicted perfectly, so that no parameter has an estimate
    positions: Ints  # of the rows that they move, each within its part
    below: bool  # whether some are open below,
    above: bool  # and some above

    @property
    def statement(self) -> str:
        """What a user is told of it."""
        start = f"Separation: {listing(self.terms)} can run to infinity, and so predict"
        if self.complete:
            return (
                f"{start} every row perfectly. The estimates only mark where the search stopped, and have no "
                "standard errors or tests. Look for a term that restates the response, or use fewer terms."
            )
        return (
            f"{start} {len(self.positions):,} of the rows perfectly. Such an estimate only marks where the "
            "search stopped, and has no standard error or test. Test the term with compare(), merge its "
            "level with another, or drop it."
        )

    def shortened(self, controls: Controls) -> Controls:
        """Controls under which a search does not follow these terms far."""
        most = min(controls.max_iter, _STEPS_IF_COMPLETE) if self.complete else controls.max_iter
        return replace(controls, max_iter=most, tol=max(controls.tol, _GAIN_NOT_PURSUED))

    def settled(self, estimate: Estimate) -> Estimate:
        """The estimate, which counts as converged if only these terms were still moving."""
        if self.complete:
            return replace(estimate, converged=True, singular=False, notes=(), collapsed=False)
        last = estimate.history[-_IDLE_STEPS - 1 :]
        idle = len(last) > _IDLE_STEPS and np.ptp(last[:-1]) < _IDLE_GAIN and not estimate.collapsed
        return replace(estimate, converged=True) if idle else estimate


class _Walls(NamedTuple):
    """What the rows ask of a change in the standardised β and in any thresholds."""

    closed: Floats  # rows that it must not move
    outwards: Floats  # rows that it may move only forwards
    owners: Ints  # the position of each of those in the sample


def _walls(sides_of: SidesOf, problem: Problem, rows: slice = slice(None)) -> _Walls:
    sides, coordinates = sides_of(problem.whole, rows), problem.coordinates
    X = coordinates.centred(problem.whole.X[rows]) @ coordinates.x_map
    if sides.category is None:
        closed = ~(sides.below | sides.above)
        owners = np.flatnonzero(sides.below != sides.above)
        return _Walls(X[closed], X[owners] * np.where(sides.above[owners], 1.0, -1.0)[:, None], owners)
    # A category lies between two thresholds, and each may only recede from its η.
    floored, capped = np.flatnonzero(~sides.below), np.flatnonzero(~sides.above)
    thresholds = np.eye(sides.n_categories - 1)
    outwards = np.block(
        [
            [X[floored], -thresholds[sides.category[floored] - 1]],
            [-X[capped], thresholds[sides.category[capped]]],
        ]
    )
    return _Walls(outwards[:0], outwards, np.r_[floored, capped])


def _unseen_directions(closed: Floats, nobs: int) -> Floats:
    _, sizes, axes = np.linalg.svd(triangle(closed))
    return axes[sizes < _ROUNDING * np.sqrt(nobs)].T


def _overlaps(sides_of: SidesOf, problem: Problem) -> bool:
    """Whether some of these rows prove that there is no separation. A few thousand usually do."""
    strides = dict.fromkeys([1 + problem.nobs // _SCREENED_ROWS, 1])
    return any(_balanced(_walls(sides_of, problem, slice(None, None, stride))) for stride in strides)


def _balanced(walls: _Walls) -> bool:
    """Whether positive weights were found under which the rows add to zero, so that none can move alone.

    A step of Newton's method for a logistic regression on the rows gives such weights, unless it is long.
    """
    unseen = _unseen_directions(walls.closed, len(walls.closed) + len(walls.outwards))
    if not unseen.size:
        return True
    rows, margins = walls.outwards @ unseen, np.zeros(len(walls.outwards))
    for _ in range(_SCREEN_STEPS):
        weights = special.expit(-margins)
        information = (rows.T * (weights * (1 - weights))) @ rows
        curvatures = np.linalg.eigvalsh(information)
        if not curvatures[0] > max(curvatures[-1], 1) / _SCREEN_CONDITION:
            return False
        steps = rows @ np.linalg.solve(information, weights @ rows)
        if np.max(steps * (1 - weights)) < 0.9:
            return True
        margins += steps
    return False


@dataclass(frozen=True, eq=False)
class _Part:
    """Questions to a part of the rows, about changes among the `unseen` directions."""

    sides_of: SidesOf
    unseen: Floats

    def _outwards(self, problem: Problem) -> Floats:
        outwards = _walls(self.sides_of, problem).outwards @ self.unseen
        outwards[np.abs(outwards) < _ROUNDING] = 0
        return outwards

    def sum_of_still(self, change: Floats, problem: Problem) -> Floats:
        """The sum of the rows that the change does not move."""
        outwards = self._outwards(problem)
        return outwards[outwards @ change <= _MOVED].sum(0)

    def moved_backwards(self, change: Floats, problem: Problem) -> Floats:
        """Some of the rows that it moves the wrong way, from the worst to the least."""
        outwards = self._outwards(problem)
        moves = outwards @ change
        wrong = np.flatnonzero(moves < -_MOVED / 2)
        return outwards[wrong[np.argsort(moves[wrong])[:: 1 + len(wrong) // _CUTS_AT_ONCE]]]

    def outcome(self, change: Floats, problem: Problem) -> "_Outcome":
        walls = _walls(self.sides_of, problem)
        outwards, sides = walls.outwards @ self.unseen, self.sides_of(problem.whole, slice(None))
        moved: Bools = outwards @ change > _MOVED
        rows = np.unique(walls.owners[moved])
        return _Outcome(triangle(outwards[~moved]), rows, sides.below[rows], sides.above[rows])


class _Outcome(NamedTuple):
    """The triangle of the rows that a change leaves still; and the others, with their open sides."""

    still: Floats
    positions: Ints
    below: Bools
    above: Bools


def _widest_change(problem: Problem, part: _Part) -> Floats:
    """A change that moves every row that can be moved; zero if none can.

    The programme starts without constraints, and takes in only the rows that its solutions offend.
    """
    from scipy.optimize import linprog

    change, cuts = np.zeros(part.unseen.shape[1]), np.empty((0, part.unseen.shape[1]))
    for _ in change:  # each round that moves further rows adds a dimension
        total = np.sum(problem.each(partial(part.sum_of_still, change)), axis=0)
        while True:
            programme = linprog(-total, -cuts, np.zeros(len(cuts)), bounds=(-1, 1))
            if not programme.success or -programme.fun <= _MOVED:
                return change
            offended = np.vstack(problem.each(partial(part.moved_backwards, programme.x)))
            if not len(offended):
                break
            cuts = np.vstack([cuts, offended])
        change = change + programme.x
    return change


def _closed_rows(sides_of: SidesOf, problem: Problem) -> Floats:
    return triangle(_walls(sides_of, problem).closed)


def _separation(sides_of: SidesOf, problem: Problem, names: tuple[str, ...]) -> Separation | None:
    if not (problem.has_rows and problem.p) or any(problem.each(partial(_overlaps, sides_of))):
        return None
    unseen = _unseen_directions(np.vstack(problem.each(partial(_closed_rows, sides_of))), problem.nobs)
    part = _Part(sides_of, unseen)
    if not unseen.size or not (change := _widest_change(problem, part)).any():
        return None
    outcome = _Outcome(*map(np.concatenate, zip(*problem.each(partial(part.outcome, change)), strict=True)))
    free, of_thresholds = np.split(unseen @ _unseen_directions(outcome.still, problem.nobs), [problem.p])
    if not (len(outcome.positions) and free.size):
        return None
    x_map = problem.coordinates.x_map
    to_terms = x_map / np.linalg.norm(x_map, axis=1, keepdims=True)
    running = np.abs(to_terms @ free).max(1) > _MOVED
    furthest = np.argsort(-np.abs(to_terms @ (unseen @ change)[: problem.p]).round(6), kind="stable")
    axes, sizes, _ = np.linalg.svd(free, full_matrices=False)
    return Separation(
        [names[column] for column in furthest if running[column]],
        axes[:, sizes > _MOVED],
        np.abs(of_thresholds + problem.coordinates.centre @ x_map @ free).max(1, initial=0) > _MOVED,
        len(outcome.positions) == problem.nobs and not outcome.still.any(),
        outcome.positions,
        bool(outcome.below.any()),
        bool(outcome.above.any()),
    )


def _sides_of_response(law: ResponseLaw, sample: Sample, rows: slice) -> OpenSides:
    return law.open_sides(sample.response[rows])


def _sides_of_ranks(present: Floats, sample: Sample, rows: slice) -> OpenSides:
    """Among the ranks that are `present`. A refit may lack one, whose thresholds would then seem free."""
    category = np.searchsorted(present, sample.response[rows])
    return OpenSides(category == 0, category == len(present) - 1, category, len(present))


def _ranks(problem: Problem) -> Floats:
    return np.unique(problem.whole.response)


def separation_of(problem: Problem, law: ResponseLaw, design: Design) -> Separation | None:
    """That of a discrete response, if it has any."""
    if problem.has_rows and design.spec.categories is not None and law.reading is Reading.RANK:
        present = np.unique(np.concatenate(problem.each(_ranks)))
        if 1 < len(present) < len(design.spec.categories):
            return _separation(partial(_sides_of_ranks, present), problem, design.x_names)
    return _separation(partial(_sides_of_response, law), problem, design.x_names)


def _censored_sides(sample: Sample, rows: slice) -> OpenSides:
    return OpenSides(*np.isinf(sample.limits[rows]).T)


def check_separation(problem: Problem, design: Design) -> None:
    """Refuse separation by censoring. The design supplies names, and has other rows in some refits."""
    if not problem.censored or (separation := _separation(_censored_sides, problem, design.x_names)) is None:
        return
    sides = [side for side, open_ in (("left", separation.below), ("right", separation.above)) if open_]
    own_rows = len(design.X) == problem.nobs
    named = f" ({listing(design.index[separation.positions].tolist())})" if own_rows else ""
    raise DataError(
        f"The likelihood has no maximum: {listing(separation.terms)} can run to infinity, because the "
        f"{len(separation.positions):,} rows that would move{named} are all censored on the "
        f"{' or the '.join(sides)}. Leave those rows out; or merge their level with another, use a trend "
        "instead of the levels, or drop the term."
    )


def _seen_dispersion(problem: Problem) -> Floats:
    """The triangle of the dispersion's columns, with its intercept, at the rows that were seen."""
    rows = problem.rows
    return triangle(np.ones((rows.seen.sum(), 1)), rows.D[rows.seen])


def check_censored_scale(likelihood: Likelihood, estimate: Estimate, design: Design) -> None:
    """Refuse an estimate from which the likelihood does not fall as some censored rows' σ runs off."""
    problem = likelihood.problem
    unseen = _unseen_directions(np.vstack(problem.each(_seen_dispersion)), problem.nobs)
    if not unseen.size:
        return
    objective, places = likelihood.objective(), slice(likelihood.dispersion.start, likelihood.structure.stop)
    theta, directions = (
        likelihood.encode(estimate.parameters),
        np.zeros((unseen.shape[1], len(likelihood.lower))),
    )
    directions[:, places] = unseen.T
    loglik, score = objective(theta)
    slopes = derivatives(
        lambda x: objective(x)[1], theta, 1e-2, directions=directions, scheme=FORWARD, value=score
    )
    curvature = -slopes @ directions.T
    flattest = np.linalg.eigh(curvature + curvature.T)[1][:, 0] @ directions
    patterns = np.column_stack([np.ones(len(problem.dispersion_patterns)), problem.dispersion_patterns])
    most_moved = patterns[np.abs(patterns @ flattest[places]).argmax()]
    flattest /= most_moved @ flattest[places]
    ways = [(-1, "zero"), (1, "infinity")]
    # Far along a plateau both ways are flat, and the one that the search took is the one to name.
    for sign, limit in reversed(ways) if most_moved @ theta[places] > _FAR_LOG_SCALE else ways:
        if objective(theta + sign * _FAR_LOG_SCALE * flattest)[0] > loglik - _NO_FALL:
            raise DataError(_runaway_scale(design, limit, problem.coordinates.d_map @ flattest[places]))


def _runaway_scale(design: Design, limit: str, change: Floats) -> str:
    """`change` is the direction in which the dispersion's coefficients run off."""
    if design.spec.dispersion is None:
        return (
            f"The likelihood has no maximum: sigma can run to {limit}, because no response was seen "
            "exactly and the bounds do not show how large the errors are. Use narrower intervals, or drop "
            "some terms."
        )
    terms = [
        name
        for name, size in zip(design.d_names, np.abs(change), strict=True)
        if size > 1e-2 * np.abs(change).max()
    ]
    return (
        f"The likelihood has no maximum: the dispersion's {listing(terms)} can take sigma to {limit}, "
        "because the rows that would move are all censored. Merge their level with another in dispersion, "
        "or leave those rows out."
    )
