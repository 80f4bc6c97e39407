"""The covariance of the estimates, from the Hessian: differences of the score, or a closed form.

Parameters on a boundary are held there, so the others get the standard errors of the smaller model.
Normal models follow lme4 and lmerTest: β has covariance (X'V⁻¹X)⁻¹, the other parameters use the likelihood
with β profiled out, and the derivatives of (X'V⁻¹X)⁻¹ give Satterthwaite's degrees of freedom.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Bools, Floats
from mixedrobust.differences import CENTRAL, FORWARD, derivatives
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
        root, flat, _ = _inverted(likelihood, _score_near(likelihood, theta, loglik), theta, steps)
        flat = np.hstack([held, flat])
        jacobian = np.zeros((p, len(theta)))
        jacobian[:, :p] = coordinates.beta_jacobian
        return Curvature(root, flat, Curvature(root, flat, np.empty(0), None).propagate(jacobian), None)

    exact = likelihood.profiled_slopes(theta)
    beta_cov = (exact or likelihood.profiled(theta)).beta_cov
    linear = exact and np.concatenate([exact.hessian, exact.beta_cov_slopes.reshape(len(theta), -1)], axis=1)

    def score_and_cov(point: Floats) -> Floats:
        if linear is not None:
            return (point - theta) @ linear
        profiled = likelihood.profiled(point)
        return np.concatenate([profiled.score, profiled.beta_cov.ravel()])

    root, flat, slopes = _inverted(likelihood, score_and_cov, theta, steps[:, p:])
    beta_root = np.zeros((len(theta), p))
    beta_root[:p] = np.linalg.cholesky(beta_cov)
    slopes = slopes.T.reshape(root.shape[1], p, p)
    return Curvature(np.hstack([beta_root, root]), flat, coordinates.beta_cov_to_data(beta_cov), slopes)


def _score_near(likelihood: Integrator, theta: Floats, loglik: float | None) -> Callable[[Floats], Floats]:
    """The score, with the slopes of its correction where that is large, as with binary rows and wide effects.

    The corrected score is too costly and too rough to be differenced again and again.
    """

    def plain(point: Floats) -> Floats:
        return likelihood(point)[1]

    if (information := likelihood.information(theta)) is not None:
        return lambda point: information @ (theta - point)
    if likelihood.exact or likelihood.family.response.additive or loglik is None:
        return plain
    if not abs(loglik - likelihood.objective()(theta)[0]) > LARGE_CORRECTION * likelihood.problem.n_groups:
        return plain
    steps = steps_at(likelihood, theta, CORRECTED_INFORMATION_STEP)
    changes = derivatives(
        lambda point: likelihood.corrected(point, with_score=True).score - plain(point),
        theta,
        1.0,
        directions=steps.T,
        scheme=FORWARD,
    )
    slopes = changes.T @ np.linalg.pinv(steps)
    return lambda point: plain(point) + slopes @ (point - theta)


def _inverted(
    likelihood: Likelihood, function: Callable[[Floats], Floats], theta: Floats, steps: Floats
) -> _Inverse:
    """The inverse of the information, from a function whose first values are the score."""
    one_sided = likelihood.splits_by_group and likelihood.problem.n_groups >= MANY_GROUPS
    if likelihood.has_neighbourhoods:
        values, axes, slopes = _axes_of(_information_at_once(likelihood, theta, steps, not one_sided))
    else:
        values, axes, slopes = _principal_axes(function, theta, steps, central=not one_sided)
    if values.min(initial=1) < (WEAK_ONE_SIDED_CURVATURE if one_sided else WEAK_CURVATURE):
        # Strong curvature has swamped weak: difference again along the axes, each with a step to suit it.
        steps = steps @ axes * (SECOND_PASS_STEP / np.sqrt(np.maximum(np.abs(values), SECOND_PASS_FLOOR)))
        limit = np.minimum(INFORMATION_STEP, _room(likelihood, theta))[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            steps /= np.maximum(np.nanmax(np.abs(steps) / limit, axis=0), 1)
        values, axes, slopes = _principal_axes(function, theta, steps)
    directions, firm = steps @ axes, values > FLAT_CURVATURE
    flat = directions[:, ~firm] / np.linalg.norm(directions[:, ~firm], axis=0)
    axes = axes[:, firm] / np.sqrt(values[firm])
    # Axes of like curvature can mix a hopeless direction with a sound one. Those of the covariance do not.
    principal, errors, turn = np.linalg.svd(steps @ axes, full_matrices=False)
    if (hopeless := errors > HOPELESS_ERROR).any():
        axes, flat = axes @ turn[~hopeless].T, np.hstack([flat, principal[:, hopeless]])
    return _Inverse(steps @ axes, flat, slopes @ axes)


def _principal_axes(
    function: Callable[[Floats], Floats], theta: Floats, steps: Floats, *, central: bool = True
) -> _PrincipalAxes:
    """The information's axes, by differences along the steps."""
    scheme, size = (CENTRAL, 1.0) if central else (FORWARD, ONE_SIDED_SHARE)
    with np.errstate(all="ignore"):
        here = function(theta)  # first, since an iterative integrator sets out from its last solution
        changes = derivatives(function, theta, size, directions=steps.T, scheme=scheme, value=here)
    jacobian, slopes = np.split(np.nan_to_num(changes).T, [len(theta)])
    return _axes_of(-steps.T @ jacobian)._replace(slopes=slopes)


def _information_at_once(likelihood: Likelihood, theta: Floats, steps: Floats, central: bool) -> Floats:
    """In units of the steps. All the differences in the leading parameters come from one evaluation."""
    scheme, size = (CENTRAL, 1.0) if central else (FORWARD, ONE_SIDED_SHARE)
    later = steps[likelihood.leading.stop :].any(0)
    moves, changes = size * steps.T[~later], np.zeros(steps.T.shape)
    points = theta + np.vstack([moves, -moves if central else 0 * theta])
    ahead, behind = np.split(likelihood.neighbourhood(theta)(points).scores, [len(moves)])
    changes[~later] = (ahead - behind) / (size * (1 + central))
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
