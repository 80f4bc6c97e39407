"""The covariance of the estimates, from the numerical Hessian: differences of the exact score.

Parameters on a boundary are held there, so the others get the standard errors of the smaller model.
Normal models follow lme4 and lmerTest: β has covariance (X'V⁻¹X)⁻¹, the other parameters use the likelihood
with β profiled out, and the derivatives of (X'V⁻¹X)⁻¹ give Satterthwaite's degrees of freedom.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Bools, Floats
from mixedrobust.integrators.interface import Integrator
from mixedrobust.search.likelihood import MANY_GROUPS, Likelihood

_STEP = 1e-3
_WEAK = 1e-4  # an eigenvalue of the scaled Hessian that the first differences do not resolve
# With many groups, differences on one side over this share of a step do as well at half the cost.
_SHORT, _WEAK_ONE_SIDED = 2e-3, 2e-3
_FLAT = 1e-6
_HOPELESS = 1e3  # a standard error, in standardised coordinates
_LEAK = 1e-2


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
        spread[leaks(jacobian, self.flat)] = np.nan
        return spread @ spread.T


def leaks(jacobian: Floats, flat: Floats, share: float = _LEAK) -> Bools:
    """The functions that vary along a flat direction, by more than a share of their slope."""
    return (np.abs(jacobian @ flat) > share * np.linalg.norm(jacobian, axis=1, keepdims=True)).any(axis=1)


def steps_at(likelihood: Likelihood, theta: Floats, size: float = _STEP) -> Floats:
    """A small step for each interior parameter, as the columns of a matrix. None crosses a bound."""
    steps = np.minimum(size * likelihood.scales(theta), _room(likelihood, theta))
    return np.diag(steps)[:, likelihood.interior(theta)]


def _room(likelihood: Likelihood, theta: Floats) -> Floats:
    return np.minimum(theta - likelihood.lower, likelihood.upper - theta) / 2


def curvature_at(likelihood: Integrator, theta: Floats) -> Curvature:
    steps, coordinates, p = steps_at(likelihood, theta), likelihood.coordinates, likelihood.problem.p
    if not likelihood.gaussian:
        root, flat, _ = _inverted(likelihood, lambda point: likelihood(point)[1], theta, steps)
        jacobian = np.zeros((p, len(theta)))
        jacobian[:, :p] = coordinates.beta_jacobian
        return Curvature(root, flat, Curvature(root, flat, np.empty(0), None).propagate(jacobian), None)

    def score_and_cov(point: Floats) -> Floats:
        found = likelihood.profiled(point)
        return np.concatenate([found.score, found.beta_cov.ravel()])

    beta_cov = likelihood.profiled(theta).beta_cov
    root, flat, slopes = _inverted(likelihood, score_and_cov, theta, steps[:, p:])
    beta_root = np.zeros((len(theta), p))
    beta_root[:p] = np.linalg.cholesky(beta_cov)
    slopes = slopes.T.reshape(root.shape[1], p, p)
    return Curvature(np.hstack([beta_root, root]), flat, coordinates.beta_cov_to_data(beta_cov), slopes)


def _inverted(
    likelihood: Likelihood, function: Callable[[Floats], Floats], theta: Floats, steps: Floats
) -> tuple[Floats, Floats, Floats]:
    """A root of the inverse information, the flat directions, and the slopes of what follows the score."""
    one_sided = likelihood.splits_by_group and likelihood.problem.n_groups >= MANY_GROUPS
    values, axes, slopes = _principal_axes(function, theta, steps, central=not one_sided)
    if values.min(initial=1) < (_WEAK_ONE_SIDED if one_sided else _WEAK):
        # Strong curvature has swamped weak: difference again along the axes, each with a step to suit it.
        steps = steps @ axes * (0.01 / np.sqrt(np.maximum(np.abs(values), 1e-12)))
        limit = np.minimum(_STEP, _room(likelihood, theta))[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            steps /= np.maximum(np.nanmax(np.abs(steps) / limit, axis=0), 1)
        values, axes, slopes = _principal_axes(function, theta, steps)
    directions = steps @ axes
    lengths = np.linalg.norm(directions, axis=0)
    firm = values > np.maximum(_FLAT, (lengths / _HOPELESS) ** 2)
    spread = 1 / np.sqrt(values[firm])
    return directions[:, firm] * spread, (directions / lengths)[:, ~firm], slopes @ axes[:, firm] * spread


def _principal_axes(
    function: Callable[[Floats], Floats], theta: Floats, steps: Floats, *, central: bool = True
) -> tuple[Floats, Floats, Floats]:
    """The information's eigenvalues at unit diagonal, and its axes in units of the steps."""
    with np.errstate(all="ignore"):
        here = function(theta)  # first, since an iterative integrator sets out from its last solution
        if not steps.shape[1]:
            return np.zeros(0), np.zeros((0, 0)), np.zeros((len(here) - len(theta), 0))
        if central:
            changes = [(function(theta + step) - function(theta - step)) / 2 for step in steps.T]
        else:
            changes = [(function(theta + _SHORT * step) - here) / _SHORT for step in steps.T]
    jacobian, slopes = np.split(np.nan_to_num(changes).T, [len(theta)])
    information = -steps.T @ jacobian
    size = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-300))
    values, vectors = np.linalg.eigh((information + information.T) / 2 / size / size[:, None])
    return values, vectors / size[:, None], slopes
