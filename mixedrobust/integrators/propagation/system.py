"""The weighted normal mixed model that expectation propagation solves in each sweep.

Each level has standard normal effects t, a row's predictor is η = Σ_factors load't, and the row's site is
exp(ν η − τ η²/2). Only the entries of the posterior covariance on the pattern of Z'Z are ever formed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mixedrobust.arrays import Floats
from mixedrobust.integrators.sparse.factorisation import Factorisation
from mixedrobust.integrators.sparse.pattern import entries_of
from mixedrobust.integrators.sparse.plan import make_plan
from mixedrobust.integrators.stacks import applied, flipped, inverse_root, log_diagonal, product
from mixedrobust.problem.sample import Grouping


class Marginals(NamedTuple):
    """Lists have an entry for each factor."""

    means: list[Floats]  # levels × q
    covs: list[Floats]  # levels × q × q
    with_rows: list[Floats]  # q × rows: Cov(t, η) for each row's own level
    log_det: float  # of the posterior precision
    # If asked for, by pair of factors, q × q × rows: the covariance of each row's two levels.
    between: dict[tuple[int, int], Floats]


class SiteSystem:
    def __init__(self, groupings: Sequence[Grouping]) -> None:
        self.groupings = groupings
        if len(self.groupings) > 1:
            self._order = np.argsort([-g.n_levels * g.Z.shape[1] for g in self.groupings], kind="stable")
            ordered = [self.groupings[f] for f in self._order]
            self._plan = make_plan(ordered, reweighted=True)
            self._entries = [
                e._replace(f=self._order[e.f], g=self._order[e.g])
                for e in entries_of(self._plan.layout, ordered)
            ]
            self._slots = np.split(
                self._plan.entry_slots, np.cumsum([len(e.rows) for e in self._entries])[:-1]
            )

    def solve(self, loads: Sequence[Floats], tau: Floats, nu: Floats, *, linked: bool = False) -> Marginals:
        """The posterior of t, with `between` if `linked`. `loads` are q × rows."""
        linear = [
            np.array([np.bincount(g.codes, row * nu, g.n_levels) for row in load]).T
            for g, load in zip(self.groupings, loads, strict=True)
        ]
        if len(loads) == 1:
            return self._one_factor(loads[0], tau, linear[0], linked)
        order, plan = self._order, self._plan
        G, weighted = np.zeros(len(plan.G)), [load * tau for load in loads]
        for e, slots in zip(self._entries, self._slots, strict=True):
            G[slots] = np.bincount(e.cell, weighted[e.f][e.i] * loads[e.g][e.j], len(slots))
        solved = self._sparsely if plan.stages else self._densely
        mean, inverse, log_det = solved(G, np.concatenate([linear[f].ravel() for f in order]))
        means = plan.layout.split(mean)
        covs = [
            np.empty((g.n_levels, len(load), len(load)))
            for g, load in zip(self.groupings, loads, strict=True)
        ]
        with_rows = [np.zeros(load.shape) for load in loads]
        between = {
            (f, g): np.empty((len(loads[f]), *loads[g].shape))
            for f, g in np.ndindex(len(loads), len(loads))
            if linked
        }
        for e, slots in zip(self._entries, self._slots, strict=True):
            by_row = (by_cell := inverse[slots])[e.cell]
            with_rows[e.f][e.i] += by_row * loads[e.g][e.j]
            if (e.f, e.i) != (e.g, e.j):
                with_rows[e.g][e.j] += by_row * loads[e.f][e.i]
            if e.f == e.g:
                covs[e.f][:, e.i, e.j] = covs[e.f][:, e.j, e.i] = by_cell
            if linked:
                between[e.f, e.g][e.i, e.j] = between[e.g, e.f][e.j, e.i] = by_row
        return Marginals([means[place] for place in np.argsort(order)], covs, with_rows, log_det, between)

    def _sparsely(self, G: Floats, linear: Floats) -> tuple[Floats, Floats, float]:
        """For A = I + G: the solution, the inverse by slot, and the log determinant. It uses G up."""
        A = Factorisation(self._plan, [np.eye(q) for q in self._plan.layout.widths], G)
        mean = A.solve(linear[:, None])[0][:, 0]
        A.invert(with_slopes=False)
        return mean, A.values, A.log_det

    def _densely(self, G: Floats, linear: Floats) -> tuple[Floats, Floats, float]:
        """The same where the slots are the upper triangle of one small square."""
        G[:: len(linear) + 1] += 1
        root, failed = lapack.dpotrf(self._plan.tail_of(G).T, lower=True, clean=False, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("a pivot is not positive")
        mean, log_det = lapack.dpotrs(root, linear, lower=True)[0], 2 * float(np.log(root.diagonal()).sum())
        return mean, lapack.dpotri(root, lower=True, overwrite_c=True)[0].T.ravel(), log_det

    def _one_factor(self, load: Floats, tau: Floats, linear: Floats, linked: bool) -> Marginals:
        (grouping,), q, weighted = self.groupings, len(load), load * tau
        precision = np.empty((q, q, grouping.n_levels))
        for i in range(q):
            for j in range(i + 1):
                precision[i, j] = precision[j, i] = np.bincount(grouping.codes, weighted[i] * load[j]) + (
                    i == j
                )
        root = inverse_root(precision)
        cov = product(root, flipped(root))
        by_row, log_det = cov.take(grouping.codes, axis=2), -2 * float(log_diagonal(root).sum())
        between = {(0, 0): by_row} if linked else {}
        return Marginals([applied(cov, linear.T).T], [cov.T], [applied(by_row, load)], log_det, between)
