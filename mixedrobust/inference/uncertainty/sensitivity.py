"""How the covariance of the fixed effects moves with the estimates of the variances.

That gives Satterthwaite's df, and the correction that REML would make to a fit by maximum likelihood. For a
normal model it is exact. Any other continuous law borrows it from the normal model with the same scale
matrices, and supplies its own uncertainty about those, with its tails held at their estimates.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from mixedrobust.arrays import Floats
from mixedrobust.differences import FORWARD, derivatives
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tolerances import NULL_SINGULAR_VALUE, SENSITIVITY_STEP
from mixedrobust.inference.uncertainty.matrices import clipped, power, variances
from mixedrobust.integrators.interface import Integrator
from mixedrobust.integrators.registry import builder_for
from mixedrobust.model import Model

_MOST_LOST = 0.75


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """`slopes` is the change in `cov` along each column of `moves`, a root of the variances' covariance."""

    cov: Floats
    slopes: Floats
    moves: Floats
    most_lost: float = 0.0  # the share of a variance that ML can lose to the fixed effects; 0 under REML

    def df(self, rows: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2 / ((variances(rows, self.slopes) / variances(rows, self.cov)) ** 2).sum(0)

    def joint_df(self, rows: Floats) -> float:
        """A harmonic mean of the df over the span of the rows, whichever rows were chosen for it."""
        white = power(rows @ self.cov @ rows.T, -0.5) @ rows
        with np.errstate(divide="ignore"):
            return float(2 * len(rows) / ((white @ self.slopes @ white.T) ** 2).sum())

    @cached_property
    def reml_shift(self) -> Floats:
        """The move from ML towards REML, along each of `moves`: the slope of ½ log det `cov`."""
        return np.einsum("jk,mkj->m", power(self.cov, -1), self.slopes) / 2

    def reml_inflation(self, exponent: float = 0.5) -> Floats:
        """The T for which T·cov·T' is REML's. With G groups and r terms between them, T² is G / (G − r)."""
        root, inverse = power(self.cov, 0.5), power(self.cov, -0.5)
        lost = clipped(inverse @ np.tensordot(self.reml_shift, self.slopes, 1) @ inverse, 0, self.most_lost)
        return root @ power(np.eye(len(lost)) - lost, -exponent) @ inverse

    def restricted(self) -> "Sensitivity":
        """The same sensitivity, with REML's df in place of those of maximum likelihood."""
        inflation = self.reml_inflation(0.25)
        return replace(self, slopes=inflation @ self.slopes @ inflation.T)


def sensitivity_of(fit: Fit) -> Sensitivity | None:
    """The fit's sensitivity; None for point masses, which have no scale matrix."""
    likelihood, curvature, p = fit.likelihood, fit.curvature, len(fit.parameters.beta)
    most_lost = 0.0 if fit.model.family.reml else min(p / fewest_levels(fit.model), _MOST_LOST)
    if curvature.beta_cov_slopes is not None:
        root = curvature.root[:p]
        return Sensitivity(root @ root.T, curvature.beta_cov_slopes, curvature.root[:, p:], most_lost)
    if fit.model.family.discrete or not fit.model.family.response.additive:
        return None
    normal = _normal_twin(likelihood)

    def cov_at(theta: Floats) -> Floats:
        point = np.zeros(len(normal.lower))
        point[normal.dispersion], point[normal.structure] = (
            theta[likelihood.dispersion],
            theta[likelihood.structure],
        )
        for theirs, ours in zip(normal.scale_blocks, likelihood.scale_blocks, strict=True):
            point = theirs.with_root(point, np.column_stack([np.zeros(ours.q), ours.spread_root(theta)]))
        return normal.profiled(np.clip(point, normal.lower, normal.upper)).beta_cov

    tails, root = curvature.root[likelihood.tails], curvature.root
    root = root @ linalg.null_space(tails) if tails.any() else root
    _, sizes, axes = np.linalg.svd(root[p : likelihood.tails.start], full_matrices=False)
    moves = root @ axes[sizes > NULL_SINGULAR_VALUE * sizes.max(initial=0)].T
    steps = SENSITIVITY_STEP / np.abs(moves / likelihood.scales(fit.theta)[:, None]).max(axis=0)
    with fit.model.threads():
        cov = cov_at(fit.theta)
        slopes = derivatives(cov_at, fit.theta, steps, directions=moves.T, scheme=FORWARD, value=cov)
    return Sensitivity(cov, slopes, moves, most_lost)


def fewest_levels(model: Model) -> int:
    """The least number of levels of any grouping factor; the number of rows if there is none."""
    return min((grouping.n_levels for grouping in model.outline.all_groupings), default=model.outline.nobs)


def least_df(model: Model) -> float:
    """The df that would be left if every fixed effect varied only between the smallest factor's levels."""
    return float(max(fewest_levels(model) - model.outline.X.shape[1], 1))


def _normal_twin(likelihood: Integrator) -> Integrator:
    problem = likelihood.problem
    family = likelihood.family.with_normal_effects().with_normal_errors()
    if problem.censored:
        problem = problem.uncensored
    return builder_for(problem, family)(problem, family)
