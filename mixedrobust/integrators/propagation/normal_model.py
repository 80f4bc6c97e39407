"""The normal model that expectation propagation ends with, as a joint law of all levels' effects.

A level's u is its posterior mean plus root·t, where the root is that of its site's covariance. All the t
together then have precision A = I + Z'τZ.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.propagation.levels import LevelSites
from mixedrobust.integrators.propagation.likelihood import Propagation
from mixedrobust.integrators.sparse.factorisation import Factorisation
from mixedrobust.integrators.sparse.plan import make_plan
from mixedrobust.problem.sample import Grouping


class NormalModel:
    """Standardised. Lists have an entry for each factor, and `groupings` hold the rows' loads on t."""

    def __init__(self, likelihood: Propagation, theta: Floats) -> None:
        (sweeps, sweep), rows = likelihood.converged(theta), likelihood.problem.rows
        self.laws, self.tau, self.means = sweeps.laws, sweep.sites.tau, sweep.marginals.means
        self.loads = [grouping.Z @ law.root for grouping, law in zip(rows.groupings, self.laws, strict=True)]
        self.roots, self.predictor = [], rows.fixed_part(theta[likelihood.beta])
        for grouping, law, sites, mean in zip(
            rows.groupings, self.laws, sweep.sites.levels, self.means, strict=True
        ):
            precision = (sites or LevelSites.of_prior(law, grouping.n_levels)).precision
            self.roots.append(np.linalg.cholesky(np.linalg.inv(precision)))
            self.predictor += (grouping.Z * (law.location + mean @ law.root.T)[grouping.codes]).sum(1)
        self.groupings = self._on_t(rows.groupings)
        self.order = np.argsort([-g.n_levels * g.Z.shape[1] for g in self.groupings], kind="stable")
        weighted = [replace(g, Z=g.Z * np.sqrt(self.tau)[:, None]) for g in self._ordered(self.groupings)]
        self._plan = make_plan(weighted)
        self._design, self._factorisation = self._plan.layout.design(weighted), self._factorised()
        self.log_det = self._factorisation.log_det

    def to_u(self, factor: int, t: Floats) -> Floats:
        """Levels × draws × q, from levels × q × draws."""
        return self.means[factor][:, None] + (self.roots[factor] @ t).swapaxes(1, 2)

    def level_precisions(self, factor: int) -> Floats:
        """Of each level's t, given all the others."""
        grouping = self.groupings[factor]
        precisions = np.tile(np.eye(grouping.Z.shape[1]), (grouping.n_levels, 1, 1))
        np.add.at(precisions, grouping.codes, np.einsum("r,ri,rj->rij", self.tau, grouping.Z, grouping.Z))
        return precisions

    def deviations(self, count: int, rng: np.random.Generator) -> list[Floats]:
        """Draws of t, levels × q × count. A normal vector with covariance A is solved for."""
        rows, size = self._design.shape
        noise = self._design.T @ rng.standard_normal((rows, count)) + rng.standard_normal((size, count))
        parts = self._plan.layout.split(self._factorisation.solve(noise)[0])
        return [parts[place] for place in np.argsort(self.order)]

    def cov_of_effects(self, new: Sequence[Grouping], *, full: bool) -> Floats:
        """Of Σ z'b at new rows, or its diagonal. Levels that the model lacks add nothing."""
        design = self._plan.layout.design(self._ordered(self._on_t(new)))
        return self._factorised().quadratic(design, full=full)

    def _factorised(self) -> Factorisation:
        return Factorisation(self._plan, [np.eye(q) for q in self._plan.layout.widths])

    def _ordered(self, groupings: Sequence[Grouping]) -> list[Grouping]:
        return [groupings[f] for f in self.order]

    def _on_t(self, groupings: Sequence[Grouping]) -> list[Grouping]:
        return [
            replace(g, Z=np.einsum("ri,rij->rj", g.Z @ law.root, root[np.minimum(g.codes, len(root) - 1)]))
            for g, law, root in zip(groupings, self.laws, self.roots, strict=True)
        ]
