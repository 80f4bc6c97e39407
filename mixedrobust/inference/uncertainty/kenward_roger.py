"""Kenward and Roger's (1997) covariance, df and scaled F, in the linear form.

Let Φ = (X'V⁻¹X)⁻¹, and move V along straight lines, one for each column of a root of the covariance of its
parameters. The adjusted covariance is then Φ − Σ Φ'', and the df need only the Φ'. Along straight lines the
expected information is also a second derivative: that of −½ (log det V − log det Φ). So differences give
everything, and each point costs one sparse factorisation.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.inference.uncertainty.interface import Reference, Uncertainty
from mixedrobust.inference.uncertainty.matrices import power
from mixedrobust.inference.uncertainty.response_cov import ResponseCov, Variances
from mixedrobust.inference.uncertainty.sensitivity import Sensitivity
from mixedrobust.model import Model

_STEP = 3e-3  # a relative change in V
_TANGENT_STEP = 1e-5
_UNRESOLVED = 1e-7
_LEAST_MATCHED_DF = 3.0


class KenwardRoger(Uncertainty):
    name = "kenward-roger"
    t_tests = "t tests with Kenward-Roger's standard errors and df"
    f_tests = "F tests, with Kenward-Roger's scaling and denominator degrees of freedom"

    @classmethod
    def refusal(cls, model: Model) -> str | None:
        if not model.integrator.gaussian:
            return "Kenward-Roger's method is for normal models without censoring, fitted by REML."
        return None if model.family.reml else "Kenward-Roger's method needs a REML fit: give reml=True."

    @cached_property
    def _expansion(self) -> tuple[Sensitivity, Floats]:
        """Φ with its first derivatives, and the sum of its second."""
        fit, responses = self.fit, ResponseCov(self.fit)
        centre = responses.variances(fit.theta)
        axes, free = _axes(responses, centre)

        def at(move: Floats) -> Floats:
            """Φ, and last the part of the REML log-likelihood that does not depend on the responses."""
            point = centre
            for axis, times in zip(axes, move, strict=True):
                point = point.plus(axis, times) if times else point
            solved = responses.solve(point)
            loglik = -0.5 * (solved.logdet + np.linalg.slogdet(solved.information)[1])
            return np.append(np.linalg.inv(solved.information), loglik)

        with fit.model.threads():
            middle = at(np.zeros(len(axes)))
            if responses.groupings:
                root = _inverse_root(_second_derivatives(lambda move: at(move)[-1] - middle[-1], len(axes)))
            else:
                root = fit.curvature.root[free, self.p :]
            steps = _STEP / np.abs(root).max(axis=0)
            up, down = (np.array([at(move) - middle for move in (sign * steps * root).T]) for sign in (1, -1))
        shape = (len(steps), self.p, self.p)
        slopes = ((up - down)[:, :-1] / (2 * steps[:, None])).reshape(shape)
        bends = ((up + down)[:, :-1] / steps[:, None] ** 2).reshape(shape)
        return Sensitivity(middle[:-1].reshape(shape[1:]), slopes, root), bends.sum(0)

    @cached_property
    def cov(self) -> Floats:
        return self._expansion[0].cov - self._expansion[1]

    def df(self, rows: Floats) -> Floats:
        """For one row their formula comes to Satterthwaite's, with the unadjusted covariance."""
        return self._expansion[0].df(rows)

    def reference(self, rows: Floats, root: Floats) -> Reference:
        """The F that matches the statistic's first two moments, in the paper's symbols.

        Their formulas have the ratio (1 − A₂/q) / (1 − c₂B). It is 1 for the exact tests of a balanced design
        and of Hotelling, but 0/0 at 2 df, and has a pole near there otherwise. With so few df it is set to 1.
        """
        sensitivity, q = self._expansion[0], len(rows)
        white = power(rows @ sensitivity.cov @ rows.T, -0.5) @ rows
        slopes = white @ sensitivity.slopes @ white.T
        a1, a2 = (np.trace(slopes, axis1=1, axis2=2) ** 2).sum(), (slopes**2).sum()
        b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        divisor = 3 * q + 2 * (1 - g)
        den_df = divisor / b + 2 - q + g
        scale = den_df * b / divisor
        if den_df > _LEAST_MATCHED_DF:
            c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / divisor
            ratio = (1 - a2 / q) / (1 - c2 * b)
            den_df = 4 + (q + 2) * (1 - c3 * b) / (ratio**2 * (1 + c1 * b) - (1 - c3 * b))
            scale = den_df * (1 - a2 / q) / (den_df - 2)
        return Reference(float(scale), float(den_df)) if min(scale, den_df) > 0 else Reference(np.nan, np.nan)

    def why_undetermined(self, rows: Floats) -> str:
        return 'the groups are too few for Kenward and Roger\'s adjustment. Use inference="satterthwaite"'


def _axes(responses: ResponseCov, centre: Variances) -> tuple[list[Variances], Floats]:
    """The directions in which V can change, and the places in θ of those that belong to the errors."""
    likelihood, theta = responses.fit.likelihood, responses.fit.theta
    free = np.flatnonzero(likelihood.interior(theta))
    free, axes = free[free >= likelihood.log_sigma], list(responses.linear_directions(centre))
    for step in _TANGENT_STEP * np.eye(len(theta))[free]:
        change = responses.variances(theta + step).plus(responses.variances(theta - step), -1)
        axes.append(centre.zero().plus(change, 0.5 / _TANGENT_STEP))
    return axes, free


def _second_derivatives(function: Callable[[Floats], float], count: int) -> Floats:
    """At zero, of a function that is zero there."""
    steps = _STEP * np.eye(count)
    found = np.diag([function(step) + function(-step) for step in steps])
    for j, k in combinations(range(count), 2):
        both = function(steps[j] + steps[k]) + function(-steps[j] - steps[k])
        found[j, k] = found[k, j] = (both - found[j, j] - found[k, k]) / 2
    return found / _STEP**2


def _inverse_root(information: Floats) -> Floats:
    """Without the directions that the design cannot tell apart."""
    size = np.sqrt(np.maximum(np.diag(information), _UNRESOLVED))
    values, vectors = np.linalg.eigh(information / np.outer(size, size))
    kept = values > _UNRESOLVED * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept]) / size[:, None]
