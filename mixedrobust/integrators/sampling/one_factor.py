"""Independent groups, each as a weighted set of values of its effects. It serves every law.

Point masses are their own values. Everything is in the data's units, and the integrator's posterior only
says where to look.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.integrators.by_rows import ByRows
from mixedrobust.integrators.factor_law import FactorLaw
from mixedrobust.integrators.interface import Integrator
from mixedrobust.integrators.sampling.levels import Run, log_prior, propose, runs, skew_argument
from mixedrobust.integrators.sampling.rows import IndependentRows
from mixedrobust.integrators.tolerances import SAMPLED_W_DEPTH, TYPICAL_W_NODES, UNFELT_DIRECTION
from mixedrobust.laws.masses import Discrete
from mixedrobust.laws.mixing.constant import Constant
from mixedrobust.laws.mixing.interface import NodeRange
from mixedrobust.laws.response.scale_mixture import mixing_of
from mixedrobust.laws.response.scale_mixture_rows import ScaleMixtureRows


class Weighted(NamedTuple):
    """A group's likelihood is the sum of its terms, in each case."""

    run: Run
    effects: Floats  # groups × cases × values × q
    log_terms: Floats  # groups × cases × values × nodes
    log_w: Floats  # groups × nodes: the W that a group's errors share, where it is not summed out


class GroupSampler:
    def __init__(self, likelihood: Integrator, theta: Floats) -> None:
        self._likelihood, self._theta, self._family = likelihood, theta, likelihood.family
        self._parameters = likelihood.decode(theta)
        (self._effects,), self._shares_w = self._parameters.effects, self._family.response.weighs_groups
        self.exact = isinstance(self._effects, Discrete)

    @cached_property
    def rows(self) -> IndependentRows:
        """For errors that the closed forms take, or that share a W."""
        return IndependentRows.of(self._likelihood.problem, self._parameters)

    @property
    def cost(self) -> int:
        """The work for one value of every group's effects, in rows."""
        lower, upper = self._likelihood.problem.whole.limits.T
        return len(lower) + TYPICAL_W_NODES * int((lower < upper).sum()) * self._shares_w

    def weighted(self, cases: int, count: int, rng: np.random.Generator) -> Iterator[Weighted]:
        """`cases` independent sets of `count` values for each group."""
        problem, joint, by_nodes = self._likelihood.problem, self._family.joint, False
        if isinstance(self._likelihood, ByRows):
            by_nodes, (grouping,) = self._shares_w, problem.whole.groupings
            row_law, fixed = (
                self._likelihood.row_law(self._theta, False),
                problem.rows.fixed_part(self._theta[self._likelihood.beta]),
            )
        else:
            (grouping,) = self.rows.groupings
        for run in runs(grouping.codes, cases * count * (TYPICAL_W_NODES // 3 if by_nodes else 1)):
            b, u, log_weight = self._values(run, cases, count, rng)
            shift = np.einsum("rq,rckq->rck", grouping.Z[run.rows], b[run.owner])
            log_w = np.zeros((len(b), 1))
            if u is not None and not joint:
                log_weight = log_weight + log_prior(self._law, u)
            if by_nodes:
                log_terms, log_w = self._by_nodes(run, shift, u if joint else None)
            elif self._likelihood.by_rows:
                eta = fixed[run.rows, None, None] + shift / problem.coordinates.unit
                by_row = row_law.log_density(run.rows, eta) + problem.rows.log_constant[run.rows, None, None]
                log_terms = np.add.reduceat(by_row, run.starts)[..., None]
            else:
                log_terms = self._by_kernel(run, shift, u if joint else None)[..., None]
            yield Weighted(run, b, log_terms + log_weight[..., None], log_w)

    def _values(
        self, run: Run, cases: int, count: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats | None, Floats]:
        """b, u, and the log of each value's volume or mass."""
        if isinstance(law := self._effects, Discrete):
            with np.errstate(divide="ignore"):
                log_mass = np.log(law.weights)
            return np.broadcast_to(law.points, (len(run.starts), 1, *law.points.shape)), None, log_mass
        mean, root = (x[run.levels] for x in self._guess)
        u, log_volume = propose(np.repeat(mean[:, None], cases, axis=1), root, count, rng)
        return (self._law.location + u @ self._law.root.T) @ self._law.block.space.to_data.T, u, log_volume

    @cached_property
    def _law(self) -> FactorLaw:
        return FactorLaw(self._likelihood.scale_blocks[0], self._theta)

    @cached_property
    def _guess(self) -> tuple[Floats, Floats]:
        """The posterior mean of each group's u, and a root of its covariance."""
        law, (posterior,) = self._law, self._likelihood.posterior(self._theta)
        left, sizes, right = np.linalg.svd(law.root)
        felt = sizes > UNFELT_DIRECTION * max(sizes[0], self._likelihood.spread(self._theta))
        inverse = (right[felt].T / sizes[felt]) @ left[:, felt].T
        from_data = inverse @ law.block.space.from_data
        known = np.isfinite(posterior.cov.sum((1, 2)))
        cov = np.tile(np.eye(len(sizes)), (len(known), 1, 1))
        cov[known] = from_data @ posterior.cov[known] @ from_data.T + right[~felt].T @ right[~felt]
        values, axes = np.linalg.eigh(cov)
        spreads = np.sqrt(np.maximum(values, 1e-14 * values[:, -1:] + 1e-200))
        return posterior.mean @ from_data.T - inverse @ law.location, axes * spreads[:, None]

    def _squares(self, run: Run, shift: Floats) -> tuple[Floats, Floats, Floats]:
        """Of each group's seen rows: their number, their squared distance, and the log of their scales."""
        rows, at = self.rows, run.rows
        seen = rows.lower[at] == rows.upper[at]
        scaled = (np.where(seen, rows.lower[at], 0)[:, None, None] - shift) * (seen / rows.scale[at])[
            :, None, None
        ]
        n, squares, log_scales = (
            np.add.reduceat(x, run.starts)
            for x in (rows.counts[at] * seen, scaled * scaled, rows.log_scales[at] * seen)
        )
        return n, squares, log_scales[:, None, None]

    def _by_kernel(self, run: Run, shift: Floats, shared: Floats | None) -> Floats:
        """`shared` is u, if it has the errors' W. It then counts as further responses."""
        (n, squares, log_scales), xi = self._squares(run, shift), None
        if shared is not None:
            n, squares = n + shared.shape[-1], squares + (shared * shared).sum(-1)
            xi = skew_argument(self._law, shared)
        sizes, which = np.unique(n, return_inverse=True)
        with np.errstate(all="ignore"):
            value = mixing_of(self._parameters.response).kernel(sizes, skewed=xi is not None)(
                which, squares.T, None if xi is None else xi.T
            )
        return value.log_density.T - log_scales

    def _by_nodes(self, run: Run, shift: Floats, shared: Floats | None) -> tuple[Floats, Floats]:
        rows, (n, squares, log_scales) = self.rows, self._squares(run, shift)
        if shared is not None:
            n, squares = n + shared.shape[-1], squares + (shared * shared).sum(-1)
        hidden = rows.lower[run.rows] < rows.upper[run.rows]
        lower, upper, scale = (x[run.rows[hidden], None, None] for x in (rows.lower, rows.upper, rows.scale))
        distance = squares.copy()
        missed = np.maximum(np.maximum(lower - shift[hidden], shift[hidden] - upper), 0) / scale
        np.add.at(distance, run.owner[hidden], missed * missed)
        far = np.quantile(distance, 0.6, axis=(1, 2))
        nodes = mixing_of(self._parameters.response).nodes(
            NodeRange(n - 2, n + np.bincount(run.owner, hidden), 0.0, far), SAMPLED_W_DEPTH
        )
        log_w, log_weight = (np.broadcast_to(x, (len(x), len(n))).T[:, None, None] for x in nodes[:2])
        w, count = np.exp(log_w), n[:, None, None, None]
        terms = log_weight + 0.5 * (count * (log_w - np.log(2 * np.pi)) - w * squares[..., None])
        if shared is not None and (xi := skew_argument(self._law, shared)) is not None:
            terms += np.log(2) + special.log_ndtr(np.sqrt(w) * xi[..., None])
        normal_rows = ScaleMixtureRows(rows.lower, rows.upper, rows.scale, Constant(), False)
        for row, owner, at in zip(run.rows[hidden], run.owner[hidden], shift[hidden], strict=True):
            terms[owner] += normal_rows.given(row[None], at[None, ..., None], precision=w[owner]).log_z[0]
        return terms - log_scales[..., None], log_w[:, 0, 0]
