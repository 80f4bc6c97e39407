"""The covariance of the estimates, from the Hessian: differences of the score, or a closed form.

Parameters on a boundary are held there, so the others get the standard errors of the smaller model.
Normal models follow lme4 and lmerTest: β has covariance (X'V⁻¹X)⁻¹, the other parameters use the likelihood
with β profiled out, and the derivatives of (X'V⁻¹X)⁻¹ give Satterthwaite's degrees of freedom.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Bools, Floats
from mixedrobust.differences import CENTRAL, FORWARD, changes_at_once, derivatives
from mixedrobust.inference.tolerances import (
    CORRECTED_INFORMATION_STEP,
    FLAT_CURVATURE,
    FLAT_SHARE,
    HOPELESS_ERROR,
    INFORMATION_STEP,
    LARGE_CORRECTION,
    ONE_SIDED_SHARE,
    SECOND_PASS_FLOOR,
    SECOND_PASS_STEP,
    WEAK_CURVATURE,
    WEAK_ONE_SIDED_CURVATURE,
)
from mixedrobust.integrators.interface import Integrator
from mixedrobust.search.likelihood import MANY_GROUPS, Likelihood


@dataclass(frozen=True, eq=False)
class Curvature:
    """Var[θ] = root·root'. The columns of `flat` are unit directions that the data do not determine."""

    root: Floats
    flat: Floats
    beta_cov: Floats  # in the data's units
    beta_cov_slopes: Floats | None  # normal models: its standardised change along the later columns of `root`

    def propagate(self, jacobian: Floats) -> Floats:
        """The covariance of functions of θ; NaN for those that vary along a flat direction."""
        spread = jacobian @ self.root
        spread[varies_along(jacobian, self.flat)] = np.nan
        return spread @ spread.T


def varies_along(jacobian: Floats, flat: Floats, share: float = FLAT_SHARE) -> Bools:
    """The functions that vary along a flat direction, by more than a share of their slope."""
    return (np.abs(jacobian @ flat) > share * np.linalg.norm(jacobian, axis=1, keepdims=True)).any(axis=1)


def steps_at(likelihood: Likelihood, theta: Floats, size: float = INFORMATION_STEP) -> Floats:
    """A small step for each interior parameter, as the columns of a matrix. None crosses a bound."""
    steps = np.minimum(size * likelihood.scales(theta), _room(likelihood, theta))
    return np.diag(steps)[:, likelihood.interior(theta)]


def steps_along(likelihood: Likelihood, theta: Floats, axes: Floats, size: float, reach: int = 1) -> Floats:
    """The length of a step along each column: `size`, or less if `reach` of them would near a bound."""
    room = _room(likelihood, theta)[:, None] / reach
    longest = np.divide(room, np.abs(axes), out=np.full(axes.shape, np.inf), where=axes != 0)
    return longest.min(axis=0, initial=size)


def _room(likelihood: Likelihood, theta: Floats) -> Floats:
    return np.minimum(theta - likelihood.lower, likelihood.upper - theta) / 2


# How the score, and whatever follows it, changes along each column of the steps: one row for each. The flag
# asks for central differences, where differences are needed.
_Changes = Callable[[Floats, bool], Floats]


class _Inverse(NamedTuple):
    root: Floats  # of the inverse information
    flat: Floats
    slopes: Floats  # of whatever follows the score, along the columns of `root`


class _PrincipalAxes(NamedTuple):
    values: Floats  # the information's eigenvalues at unit diagonal
    axes: Floats  # in units of the steps
    slopes: Floats  # of whatever follows the score, along the steps


def curvature_at(
    likelihood: Integrator, theta: Floats, separated: Floats | None = None, loglik: float | None = None
) -> Curvature:
    """The `separated` directions of β are held still, since their noise would spoil the others' errors.

    `loglik` is the reported value at θ, which tells whether an approximation needs its correction.
    """
    steps, coordinates, p = steps_at(likelihood, theta), likelihood.coordinates, likelihood.problem.p
    if not likelihood.gaussian:
        held = np.zeros((len(theta), 0))
        if separated is not None:
            held = separated / np.linalg.norm(separated, axis=0)
            others = np.linalg.svd(separated[:p])[0][:, separated.shape[1] :]
            steps = np.hstack([np.pad(others, [(0, len(theta) - p), (0, 0)]) * steps[0, 0], steps[:, p:]])
        root, flat, _ = _inverted(likelihood, _score_changes(likelihood, theta, loglik), theta, steps)
        flat = np.hstack([held, flat])
        jacobian = np.zeros((p, len(theta)))
        jacobian[:, :p] = coordinates.beta_jacobian
        return Curvature(root, flat, Curvature(root, flat, np.empty(0), None).propagate(jacobian), None)

    beta_cov, changes = _profiled_changes(likelihood, theta)
    root, flat, slopes = _inverted(likelihood, changes, theta, steps[:, p:])
    beta_root = np.zeros((len(theta), p))
    beta_root[:p] = np.linalg.cholesky(beta_cov)
    slopes = slopes.T.reshape(root.shape[1], p, p)
    return Curvature(np.hstack([beta_root, root]), flat, coordinates.beta_cov_to_data(beta_cov), slopes)


def _profiled_changes(likelihood: Integrator, theta: Floats) -> tuple[Floats, _Changes]:
    """A normal model's covariance of β; and the changes in its profiled score, followed by those in that."""
    if (exact := likelihood.profiled_slopes(theta)) is not None:
        slopes = np.concatenate([exact.hessian, exact.beta_cov_slopes.reshape(len(theta), -1)], axis=1)
        return exact.beta_cov, lambda steps, central: steps.T @ slopes

    def score_and_cov(point: Floats) -> Floats:
        profiled = likelihood.profiled(point)
        return np.concatenate([profiled.score, profiled.beta_cov.ravel()])

    return likelihood.profiled(theta).beta_cov, partial(_differenced, score_and_cov, theta)


def _score_changes(likelihood: Integrator, theta: Floats, loglik: float | None) -> _Changes:
    """With the slopes of the score's correction where that is large, as with binary rows and wide effects.

    The corrected score is too costly and too rough to be differenced again and again.
    """

    def plain(point: Floats) -> Floats:
        return likelihood(point)[1]

    if (information := likelihood.information(theta)) is not None:
        return lambda steps, central: -steps.T @ information
    of_plain = partial(_differenced, plain, theta)
    if likelihood.exact or likelihood.family.response.additive or loglik is None:
        return of_plain
    if not abs(loglik - likelihood.objective()(theta)[0]) > LARGE_CORRECTION * likelihood.problem.n_groups:
        return of_plain
    steps = steps_at(likelihood, theta, CORRECTED_INFORMATION_STEP)
    changes = derivatives(
        lambda point: likelihood.corrected(point, with_score=True).score - plain(point),
        theta,
        1.0,
        directions=steps.T,
        scheme=FORWARD,
    )
    slopes = changes.T @ np.linalg.pinv(steps)
    return lambda steps, central: of_plain(steps, central) + (slopes @ steps).T


def _differenced(function: Callable[[Floats], Floats], theta: Floats, steps: Floats, central: bool) -> Floats:
    scheme, size = (CENTRAL, 1.0) if central else (FORWARD, ONE_SIDED_SHARE)
    with np.errstate(all="ignore"):
        here = function(theta)  # first, since an iterative integrator sets out from its last solution
        changes = derivatives(function, theta, size, directions=steps.T, scheme=scheme, value=here)
    return np.nan_to_num(changes)


def _inverted(likelihood: Likelihood, changes: _Changes, theta: Floats, steps: Floats) -> _Inverse:
    """The inverse of the information."""
    one_sided = likelihood.splits_by_group and likelihood.problem.n_groups >= MANY_GROUPS
    if likelihood.has_neighbourhoods:
        values, axes, slopes = _axes_of(_information_at_once(likelihood, theta, steps, not one_sided))
    else:
        values, axes, slopes = _principal_axes(changes(steps, not one_sided), steps)
    if values.min(initial=1) < (WEAK_ONE_SIDED_CURVATURE if one_sided else WEAK_CURVATURE):
        # Strong curvature has swamped weak: difference again along the axes, each with a step to suit it.
        steps = steps @ axes * (SECOND_PASS_STEP / np.sqrt(np.maximum(np.abs(values), SECOND_PASS_FLOOR)))
        limit = np.minimum(INFORMATION_STEP, _room(likelihood, theta))[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            steps /= np.maximum(np.nanmax(np.abs(steps) / limit, axis=0), 1)
        values, axes, slopes = _principal_axes(changes(steps, True), steps)
    directions, firm = steps @ axes, values > FLAT_CURVATURE
    flat = directions[:, ~firm] / np.linalg.norm(directions[:, ~firm], axis=0)
    axes = axes[:, firm] / np.sqrt(values[firm])
    # Axes of like curvature can mix a hopeless direction with a sound one. Those of the covariance do not.
    principal, errors, turn = np.linalg.svd(steps @ axes, full_matrices=False)
    if (hopeless := errors > HOPELESS_ERROR).any():
        axes, flat = axes @ turn[~hopeless].T, np.hstack([flat, principal[:, hopeless]])
    return _Inverse(steps @ axes, flat, slopes @ axes)


def _principal_axes(changes: Floats, steps: Floats) -> _PrincipalAxes:
    """The information's axes, from the changes along the steps."""
    return _axes_of(-changes[:, : len(steps)] @ steps)._replace(slopes=changes[:, len(steps) :].T)


def _information_at_once(likelihood: Likelihood, theta: Floats, steps: Floats, central: bool) -> Floats:
    """In units of the steps. All the differences in the leading parameters come from one evaluation."""
    scheme, size = (CENTRAL, 1.0) if central else (FORWARD, ONE_SIDED_SHARE)
    later = steps[likelihood.leading.stop :].any(0)
    moves, changes = size * steps.T[~later], np.zeros(steps.T.shape)
    nearby = likelihood.neighbourhood(theta)
    changes[~later] = changes_at_once(lambda points: nearby(points).scores, theta, moves, central)[1] / size
    if later.any():
        with np.errstate(all="ignore"):
            changes[later] = derivatives(
                lambda point: likelihood(point)[1], theta, size, directions=steps.T[later], scheme=scheme
            )
    information = -np.nan_to_num(changes) @ steps
    information[:, later] = information[later].T
    return information


def _axes_of(information: Floats) -> _PrincipalAxes:
    scales = np.sqrt(np.maximum(np.abs(np.diag(information)), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh((information + information.T) / 2 / scales / scales[:, None])
    return _PrincipalAxes(values, vectors / scales[:, None], np.empty((0, len(values))))
