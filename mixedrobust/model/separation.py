"""Parameters that censoring leaves without a finite estimate.

If some change in β moves no seen row, and moves censored rows only further beyond their limits, the
likelihood rises along it for ever. It is the separation of logistic regression, and a linear programme
finds it (Silvapulle and Burridge, 1986).

Likewise, a σ that no seen row has may run to zero or to infinity. Whether it does depends on the means, so
that is judged after the search.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.differences import FORWARD, derivatives
from mixedrobust.errors import DataError
from mixedrobust.formula import Design, listing
from mixedrobust.problem.problem import Problem
from mixedrobust.search.estimate import Estimate
from mixedrobust.search.likelihood import Likelihood
from mixedrobust.triangles import triangle

_ROUNDING, _MOVED = 1e-9, 1e-6
_FAR_LOG_SCALE, _NO_FALL = 3.0, 0.01  # a change in log σ, and a loss in log-likelihood that it must exceed


def closed_rows(problem: Problem) -> Floats:
    """The triangle of X at the rows that are bounded on both sides."""
    rows = problem.rows
    return triangle(rows.X[np.isinf(rows.upper) == np.isinf(rows.lower)])


def unseen_directions(closed: Floats, nobs: int) -> Floats:
    _, sizes, axes = np.linalg.svd(triangle(closed))
    return axes[sizes < _ROUNDING * np.sqrt(nobs)].T


class _Movable(NamedTuple):
    """The censored rows that the unseen directions move, and the largest value in each column of all X."""

    positions: Ints
    sides: Floats  # −1 for left, and 1 for right
    outwards: Floats  # how far each direction moves each row beyond its limit
    largest: Floats


def _movable(unseen: Floats, problem: Problem) -> _Movable:
    rows = problem.rows
    side = np.isinf(rows.upper).astype(float) - np.isinf(rows.lower)
    outwards = side[:, None] * (rows.X @ unseen)
    outwards[np.abs(outwards) < _ROUNDING] = 0
    moving = np.flatnonzero(outwards.any(axis=1))
    return _Movable(moving, side[moving], outwards[moving], np.abs(problem.whole.X).max(0, keepdims=True))


def check_separation(problem: Problem, design: Design) -> None:
    """The design supplies names. It has other rows than the problem in some refits."""
    if not (problem.censored and problem.has_rows and problem.p):
        return
    unseen = unseen_directions(np.vstack(problem.each(closed_rows)), problem.nobs)
    if not unseen.size:
        return
    from scipy.optimize import linprog

    rows = _Movable(*map(np.concatenate, zip(*problem.each(partial(_movable, unseen)), strict=True)))
    if not len(outwards := rows.outwards):
        return
    programme = linprog(-outwards.sum(0), -outwards, np.zeros(len(outwards)), bounds=(-1, 1))
    if not programme.success or not (moved := outwards @ programme.x > _MOVED).any():
        return
    change = np.abs(problem.coordinates.x_map @ unseen @ programme.x) * rows.largest.max(0)
    terms = [name for name, size in zip(design.x_names, change, strict=True) if size > _MOVED * change.max()]
    sides = " or the ".join("left" if each < 0 else "right" for each in np.unique(rows.sides[moved]))
    own_rows = len(design.X) == problem.nobs
    named = f" ({listing(design.index[rows.positions[moved]].tolist())})" if own_rows else ""
    raise DataError(
        f"The likelihood has no maximum: {listing(terms)} can run to infinity, because the "
        f"{moved.sum():,} rows that would move{named} are all censored on the {sides}. Leave those rows "
        "out; or merge their level with another, use a trend instead of the levels, or drop the term."
    )


def _seen_dispersion(problem: Problem) -> Floats:
    """The triangle of the dispersion's columns, with its intercept, at the rows that were seen."""
    rows = problem.rows
    return triangle(np.ones((rows.seen.sum(), 1)), rows.D[rows.seen])


def check_censored_scale(likelihood: Likelihood, estimate: Estimate, design: Design) -> None:
    """Refuse an estimate from which the likelihood does not fall as some censored rows' σ runs off."""
    problem = likelihood.problem
    unseen = unseen_directions(np.vstack(problem.each(_seen_dispersion)), problem.nobs)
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
