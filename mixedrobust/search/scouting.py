"""Many starts climbed side by side, to learn which hills there are.

A likelihood of a few hundred groups spends most of its time in calls to NumPy, and little in arithmetic. So
all the scouts take each quasi-Newton step in one evaluation. They keep the tails and the error structure that
they set out with, and a scout stops once it has joined another or cannot catch up.
"""

from dataclasses import dataclass, fields

import numpy as np

from mixedrobust.arrays import Bools, Floats, Ints
from mixedrobust.differences import changes_at_once
from mixedrobust.search.likelihood import MANY_GROUPS, Likelihood
from mixedrobust.search.newton import Neighbourhood, on_iteration
from mixedrobust.search.starts import search_effort
from mixedrobust.search.tolerances import (
    ALL_BUT_REACHED,
    HESSIAN_STEP,
    LEAST_CURVATURE,
    LONGEST_STEP,
    PROMISE_ALLOWANCE,
    SAME_HILL,
    SCOUTING_REACH,
    SCOUTING_ROUNDS,
    SCOUTS_TOGETHER,
    STEPS_ON_TRUST,
    SUFFICIENT_GAIN,
)


@dataclass(eq=False)
class _Scouts:
    """Scouts lie along the first axis. Scores and information are those of the parameters that move."""

    theta: Floats
    loglik: Floats
    score: Floats
    information: Floats
    length: Floats  # of the next step, as a share of Newton's
    steps: Floats  # how many it has taken

    def only(self, kept: Bools) -> "_Scouts":
        return _Scouts(*(getattr(self, each.name)[kept] for each in fields(self)))


def scouted(likelihood: Likelihood, centre: Floats, starts: list[Floats], max_iter: int) -> list[Floats]:
    """A point near the top of each hill that the starts lead to, unless it is far below the highest.

    The starts take all but their leading parameters from the `centre`.
    """
    nearby, theta = likelihood.neighbourhood(centre, scouting=True), np.tile(centre, (len(starts), 1))
    theta[:, likelihood.leading] = np.array(starts)[:, likelihood.leading]
    moving = np.flatnonzero(likelihood.estimated[likelihood.leading])
    with np.errstate(all="ignore"):
        scouts = _set_out(likelihood, nearby, theta, moving)
        if not len(scouts.theta):
            return []
        for _ in range(min(SCOUTING_ROUNDS, max_iter)):
            direction = np.linalg.solve(scouts.information, scouts.score[..., None])[..., 0]
            promised = 0.5 * (direction * scouts.score).sum(1)
            behind = scouts.loglik.max() - scouts.loglik
            hopeless = (scouts.steps >= STEPS_ON_TRUST) & (
                behind > SCOUTING_REACH + PROMISE_ALLOWANCE * promised
            )
            kept = ~(hopeless | _joined(likelihood, scouts, moving, promised))
            scouts, direction, climbing = scouts.only(kept), direction[kept], promised[kept] > ALL_BUT_REACHED
            if not climbing.any():
                break
            _step(likelihood, nearby, scouts, moving, direction, climbing)
            on_iteration.get()()
    return list(scouts.theta[scouts.loglik > scouts.loglik.max() - SCOUTING_REACH])


def _set_out(likelihood: Likelihood, nearby: Neighbourhood, theta: Floats, moving: Ints) -> _Scouts:
    """With many groups, the spread of their scores gives the curvature. With few, differences are cheap."""
    scales, count = likelihood.scales(theta[0])[moving], len(theta)
    if likelihood.problem.n_groups >= MANY_GROUPS:
        loglik, by_group = nearby(theta, by_group=True)
        by_group = by_group[:, moving]
        score = by_group.sum(2)
        by_group -= by_group.mean(2, keepdims=True)
        information = by_group @ by_group.transpose(0, 2, 1) + np.diag(scales**-2.0)
        # The likelihood is even in a root's last entry, so near zero the scores hide its curvature.
        last = likelihood.effects.stop - 1
        information[:, last, last] += np.abs(score[:, last] / theta[:, last])
    else:
        steps = HESSIAN_STEP * scales
        moves = np.eye(theta.shape[1])[moving] * steps[:, None]
        here, changes = changes_at_once(lambda points: np.column_stack(nearby(points)), theta, moves)
        loglik, score = here[:, 0], here[:, 1 + moving]
        information = -changes[..., 1 + moving].transpose(1, 2, 0) / steps
    sound = np.isfinite(loglik) & np.isfinite(information).all((1, 2))
    scouts = _Scouts(theta, loglik, score, information, np.ones(count), np.zeros(count)).only(sound)
    size = np.sqrt(np.abs(scouts.information.diagonal(0, 1, 2)) + LEAST_CURVATURE / scales**2)
    size = size[:, :, None] * size[:, None]
    values, vectors = np.linalg.eigh(
        (scouts.information + scouts.information.transpose(0, 2, 1)) / (2 * size)
    )
    values = np.maximum(np.abs(values), LEAST_CURVATURE)
    scouts.information = (vectors * values[:, None]) @ vectors.transpose(0, 2, 1) * size
    return scouts


def _joined(likelihood: Likelihood, scouts: _Scouts, moving: Ints, promised: Floats) -> Bools:
    """The scouts that stand beside a higher one, or on the slope of a top that one has all but reached."""
    own, other = scouts.theta[None], scouts.theta[:, None]
    signs = likelihood.signs_towards(own, other)[..., moving]
    gap = signs * own[..., moving] - other[..., moving]  # other × own × parameters
    fall = 0.5 * ((gap @ scouts.information) * gap).sum(2)
    seen = scouts.loglik[:, None] - scouts.loglik
    on_slope = (
        (fall < SAME_HILL) & (fall / 2 < seen) & (seen < 2 * fall) & (promised[:, None] < ALL_BUT_REACHED)
    )
    on_slope &= (signs * gap * scouts.score).sum(2) < 0
    beside = (np.maximum(fall, fall.T) < SCOUTS_TOGETHER / search_effort(likelihood.problem) ** 2) & (
        seen > 0
    )
    return (on_slope | beside).any(0)


def _step(
    likelihood: Likelihood,
    nearby: Neighbourhood,
    scouts: _Scouts,
    moving: Ints,
    direction: Floats,
    climbing: Bools,
) -> None:
    """Try a step for each scout that is climbing. One that gains too little is shorter the next time."""
    who = np.flatnonzero(climbing)
    length = scouts.length[who] * np.minimum(1, LONGEST_STEP / np.abs(direction[who]).max(1))
    trial = scouts.theta[who]
    trial[:, moving] += length[:, None] * direction[who]
    np.clip(trial, likelihood.lower, likelihood.upper, out=trial)
    loglik, score = nearby(trial)
    step, score = (trial - scouts.theta[who])[:, moving], score[:, moving]
    expected = (step * scouts.score[who]).sum(1)
    gain = np.where(np.isfinite(loglik + score.sum(1)), loglik - scouts.loglik[who], -np.inf)
    good = gain > SUFFICIENT_GAIN * np.abs(expected)
    shorter = np.fmin(np.fmax(0.5 * expected / (expected - gain), 0.1), 0.5)
    scouts.length[who] = np.where(good, 1, scouts.length[who] * shorter)
    who = who[good]
    scouts.information[who] = _revised(scouts.information[who], step[good], scouts.score[who] - score[good])
    scouts.theta[who], scouts.loglik[who], scouts.score[who] = trial[good], loglik[good], score[good]
    scouts.steps[who] += 1


def _revised(information: Floats, step: Floats, fall: Floats) -> Floats:
    """`bfgs_update` for a stack."""
    expected = (information @ step[..., None])[..., 0]
    curvature, observed = ((step * x).sum(1, keepdims=True) for x in (expected, fall))
    share = np.where(observed < 0.2 * curvature, 0.8 * curvature / (curvature - observed), 1)
    fall, observed = share * fall + (1 - share) * expected, np.maximum(observed, 0.2 * curvature)
    revised = information - expected[..., None] * (expected / curvature)[:, None]
    revised += fall[..., None] * (fall / observed)[:, None]
    return np.where((revised.diagonal(0, 1, 2) > 0).all(1)[:, None, None], revised, information)
