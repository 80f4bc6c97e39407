"""Point masses that run off to infinity, as one does that holds only groups without any event.

The likelihood is then flat along some moves of the masses, each with the move of β or of the thresholds that
keeps the other masses' η as it is. Such a mass is on a boundary: it stops at a place that does not depend on
the search, and is held there.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from mixedrobust.arrays import Floats, Ints
from mixedrobust.differences import derivatives
from mixedrobust.laws.masses import MassBlock
from mixedrobust.notes import Note
from mixedrobust.search.likelihood import Likelihood
from mixedrobust.search.newton import Climb, Objective, climb
from mixedrobust.search.tolerances import (
    FAR_MASS_CURVATURE,
    FAR_MASS_GAIN,
    FAR_MASS_PULL,
    FAR_MASS_SHARE,
    FAR_MASS_STEP,
    MOST_FAR_MASS_STEPS,
)


def flat_moves(likelihood: Likelihood, theta: Floats) -> Floats:
    """Orthonormal columns: the moves of θ that shift some mass, and that the likelihood does not feel."""
    if not (likelihood.family.discrete and likelihood.family.response.support.discrete):
        return np.empty((len(theta), 0))
    points, moving = _point_places(likelihood), np.zeros(len(theta), bool)
    moving[likelihood.beta] = moving[points] = moving[likelihood.response.shape_places] = True
    axes = np.eye(len(theta))[moving & (likelihood.lower < theta) & (theta < likelihood.upper)]
    objective, bounds = likelihood.objective(), (likelihood.lower, likelihood.upper)
    if not axes[:, points].any():
        return np.empty((len(theta), 0))
    slopes = derivatives(lambda at: objective(at)[1], theta, FAR_MASS_STEP, directions=axes, bounds=bounds)
    values, vectors = np.linalg.eigh((slopes @ axes.T + axes @ slopes.T) / 2)
    flat = axes.T @ vectors[:, np.abs(values) < FAR_MASS_CURVATURE]
    if not flat.size:
        return flat
    _, shares, turn = np.linalg.svd(flat[points], full_matrices=False)
    return flat @ turn[shares > FAR_MASS_SHARE].T


def held_places(likelihood: Likelihood, moves: Floats) -> Ints:
    """For each flat move, a coordinate of a mass that stops it when held."""
    if not moves.size:
        return np.empty(0, np.intp)
    points = _point_places(likelihood)
    # Rounding must not choose among coordinates that move alike.
    return points[linalg.qr(moves[points].T.round(3), mode="r", pivoting=True)[1][: moves.shape[1]]]


def drawn_in(likelihood: Likelihood, at: Climb) -> Climb:
    """The climb, with any far masses where the likelihood's push just balances a faint pull inwards."""
    if not (moves := flat_moves(likelihood, at.theta)).size:
        return at
    law, objective = _block(likelihood), likelihood.objective()

    def pulled(lengths: Floats) -> tuple[float, Floats]:
        theta = at.theta + moves @ lengths
        (value, score), (points, weights) = objective(theta), law.masses(theta)
        score[law.place] -= FAR_MASS_PULL * law.score(theta, points, 0 * weights)
        return value - at.loglik - FAR_MASS_PULL * float(np.vdot(points, points)) / 2, score @ moves

    ends = np.full(moves.shape[1], np.inf)
    along = Objective(pulled, -ends, ends, np.ones_like)
    rest = climb(along, along.begin(np.zeros(len(ends))), MOST_FAR_MASS_STEPS, FAR_MASS_GAIN, verify=False)
    end = objective.begin(at.theta + moves @ rest.theta)
    history = [*(value for value in at.history if value < end.loglik), end.loglik]
    return replace(at, theta=end.theta, loglik=end.loglik, score=end.score, history=history)


def far_mass_note(likelihood: Likelihood) -> Note:
    centre = "the fixed effects of their columns" if _block(likelihood).q > 1 else "their mean"
    return Note(
        "A mass is at the limit of infinity, as when some groups have only zeros, and is held where the "
        f"likelihood stops rising. That place is arbitrary, and so are the SD of the masses and {centre}, "
        "such as the intercept or thresholds. Other effects, and the population's means, do not depend on it."
    )


def _block(likelihood: Likelihood) -> MassBlock:
    (law,) = likelihood.laws
    assert isinstance(law, MassBlock)
    return law


def _point_places(likelihood: Likelihood) -> Ints:
    law = _block(likelihood)
    return law.place.start + np.flatnonzero(law.in_units & law.estimated)
