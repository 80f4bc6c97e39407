"""The sum over masses where rows are independent given the mass, laid out for the many climbs of a search.

Arrays have the rows, group by group, along their last axis.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.integrators.by_rows import ByRows, RowScores
from mixedrobust.integrators.masses.batch import mass_block
from mixedrobust.integrators.masses.information import MassDerivatives, derivatives_fit, with_information
from mixedrobust.integrators.tolerances import MASS_CURVATURE_STEP
from mixedrobust.laws.mixing.interface import normalised
from mixedrobust.laws.response.rows import RowLaw, Tilted
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import sort_rows
from mixedrobust.search.newton import Objective


class GroupedRows(NamedTuple):
    order: Ints  # their places in the sample
    starts: Ints
    sizes: Ints
    columns: Floats  # [Z X]'

    @classmethod
    def of(cls, problem: Problem) -> "GroupedRows":
        (grouping,) = problem.rows.groupings
        order, starts = sort_rows(grouping.codes)
        columns = np.ascontiguousarray(np.hstack([grouping.Z, problem.rows.X])[order].T)
        return cls(order, starts, np.diff(starts, append=len(order)), columns)

    def sum(self, values: Floats) -> Floats:
        """By group."""
        return np.add.reduceat(values, self.starts, axis=-1)


class _Expectation(NamedTuple):
    theta: Floats
    law: RowLaw
    eta: Floats  # masses × rows
    terms: Tilted  # with the rows before the masses
    tau: Floats  # masses × groups
    loglik: float


def quickened(objective: Objective, likelihood: ByRows) -> Objective:
    """The same objective by a shorter route, unless a group's rows share a W, or the rows are too many."""
    if likelihood.family.response.weighs_groups or not derivatives_fit(likelihood, likelihood.problem.nobs):
        return objective
    row_sum = _RowSum(likelihood)
    return with_information(replace(objective, function=row_sum), likelihood, row_sum.derivatives)


class _RowSum:
    def __init__(self, likelihood: ByRows) -> None:
        self._likelihood, self._rows = likelihood, likelihood.problem.prepared(GroupedRows.of)
        self._block = mass_block(likelihood)
        self._Z = self._rows.columns[: self._block.q]
        self._latest: _Expectation | None = None

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        """The log-likelihood and its score."""
        expected, rows = self._expect(theta), self._rows
        tau, terms = expected.tau.repeat(rows.sizes, axis=1), expected.terms
        alpha = tau * terms.alpha.T
        shares = np.empty((2 + len(terms.by_parameters), len(rows.order)))
        shares[:, rows.order] = [
            alpha.sum(0),
            *(np.einsum("kr,rk->r", tau, each) for each in (terms.by_log_scale, *terms.by_parameters)),
        ]
        score = self._likelihood.score_of_rows(RowScores(shares[0], shares[1], shares[2:]))
        score[self._block.place] = self._block.score(theta, alpha @ self._Z.T, expected.tau.sum(1))
        return expected.loglik, score

    def derivatives(self, theta: Floats) -> MassDerivatives:
        expected, rows = self._expect(theta), self._rows
        alpha, step = expected.terms.alpha.T, MASS_CURVATURE_STEP * self._likelihood.spread(theta)
        kappa = (alpha - expected.law.given(rows.order, (expected.eta + step).T).alpha.T) / step
        kappa *= expected.tau.repeat(rows.sizes, axis=1)
        return MassDerivatives(
            expected.tau,
            rows.sum(alpha[:, None] * rows.columns),
            (kappa[:, None] * rows.columns) @ rows.columns.T,
        )

    def _expect(self, theta: Floats) -> _Expectation:
        """The latest is kept, since the information is wanted where the score has just been."""
        if self._latest is None or not np.array_equal(self._latest.theta, theta):
            likelihood, rows = self._likelihood, self._rows
            (points, weights), law = self._block.masses(theta), likelihood.row_law(theta)
            eta = points @ self._Z + likelihood.problem.rows.fixed_part(theta[likelihood.beta])[rows.order]
            terms = law.given(rows.order, eta.T)
            tau, logliks = normalised(rows.sum(terms.log_z.T) + np.log(weights)[:, None])
            loglik = float(logliks.sum()) + likelihood.unit_shift
            self._latest = _Expectation(theta.copy(), law, eta, terms, tau, loglik)
        return self._latest
