"""How the covariance of the fixed effects moves with the estimates of the variances.

That gives Satterthwaite's df, and the correction that REML would make to a fit by maximum likelihood. For a
normal model it is exact. Any other continuous law borrows it from the normal model with the same scale
matrices, and supplies its own uncertainty about those, with its tails held at their estimates. A response
with a link borrows it from its working linear model.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from mixedrobust.arrays import Bools, Floats
from mixedrobust.differences import FORWARD, derivatives
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tolerances import NULL_SINGULAR_VALUE, SENSITIVITY_STEP, UNRESOLVED_MOVE
from mixedrobust.inference.uncertainty.matrices import clipped, inverse_root, power, variances
from mixedrobust.inference.uncertainty.working_model import working_information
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
    most_df: float = np.inf
    intercept_shift: Floats | float = 0.0  # what an intercept that is not in `cov` adds to `reml_shift`

    def df(self, rows: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            df = 2 / ((variances(rows, self.slopes) / variances(rows, self.cov)) ** 2).sum(0)
        return np.minimum(df, self.most_df)

    def joint_df(self, rows: Floats) -> float:
        """A harmonic mean of the df over the span of the rows, whichever rows were chosen for it."""
        white = power(rows @ self.cov @ rows.T, -0.5) @ rows
        with np.errstate(divide="ignore"):
            return min(float(2 * len(rows) / ((white @ self.slopes @ white.T) ** 2).sum()), self.most_df)

    @cached_property
    def reml_shift(self) -> Floats:
        """The move from ML towards REML, along each of `moves`: the slope of ½ log det `cov`."""
        return np.einsum("jk,mkj->m", power(self.cov, -1), self.slopes) / 2 + self.intercept_shift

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
    # With σ known, a variance near zero would otherwise be taken for known too.
    known = fit.model.spec.known_variances and fit.model.spec.groupings
    most_df = max(fit.model.outline.nobs - p, 1) if known else np.inf
    if curvature.beta_cov_slopes is not None:
        root = curvature.root[:p]
        return Sensitivity(
            root @ root.T, curvature.beta_cov_slopes, curvature.root[:, p:], most_lost, most_df
        )
    if fit.model.family.discrete:
        return None
    if not fit.model.family.response.additive:
        return _of_working_model(fit)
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

    moves, steps = _moves(fit, held=likelihood.tails)
    with fit.model.threads():
        cov = cov_at(fit.theta)
        slopes = derivatives(cov_at, fit.theta, steps, directions=moves.T, scheme=FORWARD, value=cov)
    return Sensitivity(cov, slopes, moves, most_lost, most_df)


def _of_working_model(fit: Fit) -> Sensitivity:
    """Without a random term or a dispersion nothing moves, and the tests are z tests."""
    likelihood, model, p = fit.likelihood, fit.model, len(fit.parameters.beta)
    count = p + (fit.parameters.response.thresholds is not None)
    of_tails = np.zeros(len(fit.theta), bool)
    for law in likelihood.laws:
        of_tails[law.mixing.place] = True
    moves, steps = _moves(fit, held=of_tails)
    with model.threads():
        information = working_information(fit, fit.theta, moves, steps)
    cov, root = power(information.fixed, -1), inverse_root(information.variances, UNRESOLVED_MOVE)
    falls = np.tensordot(root.T, information.falls, 1)
    # The intercept's own share of ½ log det `cov` is −½ log of its information.
    intercept_shift = falls[:, p, p] / information.fixed[p, p] / 2 if count > p else 0.0
    has_variances = model.outline.groupings or likelihood.estimated[likelihood.dispersion].any()
    return Sensitivity(
        cov[:p, :p],
        (cov @ falls @ cov)[:, :p, :p],
        moves @ root,
        min(count / fewest_levels(model), _MOST_LOST),
        max(model.outline.nobs - count, 1) if has_variances else np.inf,
        intercept_shift,
    )


def _moves(fit: Fit, held: Bools | slice) -> tuple[Floats, Floats]:
    """A root of the variances' covariance, with some places in θ `held`, and a step for each column."""
    likelihood, root = fit.likelihood, fit.curvature.root
    root = root @ linalg.null_space(root[held]) if root[held].any() else root
    _, sizes, axes = np.linalg.svd(root[likelihood.beta.stop : likelihood.tails.start], full_matrices=False)
    moves = root @ axes[sizes > NULL_SINGULAR_VALUE * sizes.max(initial=0)].T
    return moves, SENSITIVITY_STEP / np.abs(moves / likelihood.scales(fit.theta)[:, None]).max(axis=0)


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
