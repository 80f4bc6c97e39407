"""Kenward and Roger's (1997) covariance, df and scaled F, in the linear form.

Let Φ = (X'V⁻¹X)⁻¹, and move V along straight lines, one for each column of a root of the covariance of its
parameters. The adjusted covariance is then Φ − Σ Φ'', and the df need only the Φ'. Along straight lines the
expected information is also a second derivative: that of −½ (log det V − log det Φ). So differences give
everything, and each point costs one sparse factorisation.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.differences import expansion
from mixedrobust.inference.tolerances import STRAIGHT_STEP, TANGENT_STEP
from mixedrobust.inference.uncertainty.interface import FReference, Uncertainty
from mixedrobust.inference.uncertainty.matrices import inverse_root, power
from mixedrobust.inference.uncertainty.response_cov import GlsSolution, ResponseCov, Variances
from mixedrobust.inference.uncertainty.sensitivity import Sensitivity
from mixedrobust.model import Model

_LEAST_MATCHED_DF = 3.0


class _Adjustment(NamedTuple):
    sensitivity: Sensitivity  # Φ and its first derivatives
    bends: Floats  # the sum of its second


class KenwardRoger(Uncertainty):
    name = "kenward-roger"
    from_sums = False
    t_tests = "t tests with Kenward-Roger's standard errors and df"
    f_tests = "F tests, with Kenward-Roger's scaling and denominator degrees of freedom"

    @classmethod
    def refusal(cls, model: Model) -> str | None:
        if not model.integrator.gaussian:
            return "Kenward-Roger's method is for normal models without censoring, fitted by REML."
        if model.common_effect:
            return "Kenward-Roger's method is for estimated variances, and a common-effect model has none."
        return None if model.family.reml else "Kenward-Roger's method needs a REML fit: give reml=True."

    @cached_property
    def _adjustment(self) -> _Adjustment:
        fit, responses = self.fit, ResponseCov(self.fit)
        centre = responses.variances(fit.theta)
        axes, free = _axes(responses, centre)
        origin = np.zeros(len(axes))

        def solved(move: Floats) -> GlsSolution:
            point = centre
            for axis, times in zip(axes, move, strict=True):
                point = point.plus(axis, times) if times else point
            return responses.solve(point)

        def log_determinants(move: Floats) -> float:
            """The part of the REML log-likelihood that does not depend on the responses."""
            solution = solved(move)
            return -0.5 * (solution.logdet + np.linalg.slogdet(solution.information)[1])

        def cov_at(move: Floats) -> Floats:
            return np.linalg.inv(solved(move).information)

        with fit.model.threads():
            if responses.groupings:
                steps = np.full(len(axes), STRAIGHT_STEP)
                root = inverse_root(expansion(log_determinants, origin, steps, np.eye(len(axes))).second)
            else:
                root = fit.curvature.root[free, self.p :]
            # One pair of points along each column gives both derivatives.
            cov, steps = cov_at(origin), STRAIGHT_STEP / np.abs(root).max(axis=0)
            up, down = (
                np.array([cov_at(move) - cov for move in (sign * steps * root).T]) for sign in (1, -1)
            )
        steps = steps[:, None, None]
        return _Adjustment(Sensitivity(cov, (up - down) / (2 * steps), root), ((up + down) / steps**2).sum(0))

    @cached_property
    def cov(self) -> Floats:
        return self._adjustment.sensitivity.cov - self._adjustment.bends

    def df(self, rows: Floats) -> Floats:
        """Satterthwaite's df with the unadjusted covariance, which is what their formula gives one row."""
        return self._adjustment.sensitivity.df(rows)

    def reference(self, rows: Floats, root: Floats) -> FReference:
        """The F that matches the statistic's first two moments, in the paper's symbols.

        Their formulas have the ratio (1 − A₂/q) / (1 − c₂B). It is 1 for the exact tests of a balanced design
        and of Hotelling, but 0/0 at 2 df, and has a pole near there otherwise. With so few df it is set to 1.
        """
        sensitivity, q = self._adjustment.sensitivity, len(rows)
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
        return (
            FReference(float(scale), float(den_df)) if min(scale, den_df) > 0 else FReference(np.nan, np.nan)
        )

    def why_undetermined(self, rows: Floats) -> str:
        return 'the groups are too few for Kenward and Roger\'s adjustment. Use inference="satterthwaite"'


def _axes(responses: ResponseCov, centre: Variances) -> tuple[list[Variances], Floats]:
    """The directions in which V can change, and the places in θ of those that belong to the errors."""
    likelihood, theta = responses.fit.likelihood, responses.fit.theta
    free = np.flatnonzero(likelihood.interior(theta))
    free, axes = free[free >= likelihood.dispersion.start], list(responses.linear_directions(centre))
    for step in TANGENT_STEP * np.eye(len(theta))[free]:
        change = responses.variances(theta + step).plus(responses.variances(theta - step), -1)
        axes.append(centre.zero().plus(change, 0.5 / TANGENT_STEP))
    return axes, free
