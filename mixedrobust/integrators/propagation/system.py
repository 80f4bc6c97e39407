"""The weighted normal mixed model that expectation propagation solves in each sweep.

Each level has standard normal effects t, a row's predictor is η = Σ_factors load't, and the row's site is
exp(ν η − τ η²/2). Only the entries of the posterior covariance on the pattern of Z'Z are ever formed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.propagation.stacks import applied, flipped, inverse_root, log_diagonal, product
from mixedrobust.integrators.sparse.factorisation import Factorisation
from mixedrobust.integrators.sparse.pattern import entries_of
from mixedrobust.integrators.sparse.plan import make_plan
from mixedrobust.problem.sample import Grouping


class Marginals(NamedTuple):
    """Lists have an entry for each factor."""

    means: list[Floats]  # levels × q
    covs: list[Floats]  # levels × q × q
    with_rows: list[Floats]  # q × rows: Cov(t, η) for each row's own level
    log_det: float  # of the posterior precision


class SiteSystem:
    def __init__(self, groupings: Sequence[Grouping]) -> None:
        self.groupings = groupings
        if len(self.groupings) > 1:
            self._order = np.argsort([-g.n_levels * g.Z.shape[1] for g in self.groupings], kind="stable")
            ordered = [self.groupings[f] for f in self._order]
            self._plan = make_plan(ordered, reweighted=True)
            self._entries = list(entries_of(self._plan.layout, ordered))
            self._slots = np.split(
                self._plan.entry_slots, np.cumsum([len(e.rows) for e in self._entries])[:-1]
            )

    def solve(self, loads: Sequence[Floats], tau: Floats, nu: Floats) -> Marginals:
        """`loads` are q × rows."""
        linear = [
            np.array([np.bincount(g.codes, row * nu, g.n_levels) for row in load]).T
            for g, load in zip(self.groupings, loads, strict=True)
        ]
        if len(loads) == 1:
            return self._one_factor(loads[0], tau, linear[0])
        loads, plan, place = [loads[f] for f in self._order], self._plan, np.argsort(self._order)
        G, weighted = np.zeros(len(plan.G)), [load * tau for load in loads]
        for e, slots in zip(self._entries, self._slots, strict=True):
            G[slots] = np.bincount(e.cell, weighted[e.f][e.i] * loads[e.g][e.j], len(slots))
        A = Factorisation(plan, [np.eye(len(load)) for load in loads], G)
        means = plan.layout.split(
            A.solve(np.concatenate([linear[f].ravel() for f in self._order])[:, None])[0][:, 0]
        )
        covs, with_rows = A.invert(with_slopes=False)[0], [np.zeros(load.shape) for load in loads]
        for e, slots in zip(self._entries, self._slots, strict=True):
            entry = A.values[slots][e.cell]
            with_rows[e.f][e.i] += entry * loads[e.g][e.j]
            if (e.f, e.i) != (e.g, e.j):
                with_rows[e.g][e.j] += entry * loads[e.f][e.i]
        return Marginals(
            [means[f] for f in place], [covs[f] for f in place], [with_rows[f] for f in place], A.log_det
        )

    def _one_factor(self, load: Floats, tau: Floats, linear: Floats) -> Marginals:
        (grouping,), q, weighted = self.groupings, len(load), load * tau
        precision = np.empty((q, q, grouping.n_levels))
        for i in range(q):
            for j in range(i + 1):
                precision[i, j] = precision[j, i] = np.bincount(grouping.codes, weighted[i] * load[j]) + (
                    i == j
                )
        root = inverse_root(precision)
        cov = product(root, flipped(root))
        with_rows = applied(cov.take(grouping.codes, axis=2), load)
        return Marginals(
            [applied(cov, linear.T).T], [cov.T], [with_rows], -2 * float(log_diagonal(root).sum())
        )
