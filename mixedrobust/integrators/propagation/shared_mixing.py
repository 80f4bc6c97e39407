"""Censored groups with several effects, whose errors share a mixing variable.

Given W the rows are independent. So each group is copied for each of W's nodes, all the copies go through
the sweeps as one problem, and a group's likelihood is the weighted sum of its copies'.
"""

from dataclasses import replace

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.by_rows import ByRows, RowScores
from mixedrobust.integrators.factor_law import FactorLaw
from mixedrobust.integrators.interface import Corrected, Posterior, RowPosterior
from mixedrobust.integrators.propagation.groups import group_logliks
from mixedrobust.integrators.propagation.likelihood import Propagation, Shares
from mixedrobust.integrators.propagation.sweeps import Sweep, Sweeps
from mixedrobust.integrators.propagation.system import SiteSystem
from mixedrobust.integrators.tolerances import SWEPT_W_DEPTH, UNCORRECTED_DOUBT
from mixedrobust.laws.family import Family
from mixedrobust.laws.mixing.constant import Constant
from mixedrobust.laws.mixing.interface import NodeRange, Nodes, normalised
from mixedrobust.laws.response.scale_mixture_rows import ScaleMixtureRows
from mixedrobust.problem.problem import Problem


class _Copies(Sweeps):
    """Rows and levels run copy by copy."""

    nodes: Nodes

    def posterior(self, sweep: Sweep) -> tuple[Floats, Floats]:
        """Each copy's probability, as nodes × groups, and each group's log-likelihood."""
        return normalised(
            self.by_copy(group_logliks(self, sweep, self.system.groupings[0].codes)) + self.nodes.log_weight
        )

    def by_copy(self, values: Floats) -> Floats:
        return values.reshape(*values.shape[:-1], len(self.nodes.log_w), -1)


class SharedMixingPropagation(Propagation):
    @classmethod
    def refusal(cls, problem: Problem, family: Family) -> str | None:
        return ByRows.refusal(problem, family)

    def corrected(self, theta: Floats, *, with_score: bool = False) -> Corrected:
        """The plain value, since a group's rows depend on each other. It is exact up to one censored row."""
        rows = self.problem.rows
        doubtful = np.count_nonzero(np.bincount(rows.groupings[0].codes, ~rows.seen) > 1)
        return Corrected(*self.objective()(theta), UNCORRECTED_DOUBT * doubtful)

    def _plain_posteriors(self, theta: Floats) -> tuple[Posterior, ...]:
        return self.posterior(theta)

    def sweeps(self, theta: Floats) -> _Copies:
        rows, block, joint = self.problem.rows, self.error_mixing, self.family.joint
        (grouping,), law = rows.groupings, FactorLaw(self.scale_blocks[0], theta, self.rough, joint)
        fixed, scale, codes = self.located(theta, [law]), self.row_law(theta).scale, grouping.codes
        missed = np.maximum(np.maximum(rows.lower - fixed, fixed - rows.upper), 0) / scale
        least = np.maximum(np.bincount(codes, rows.seen) - self.problem.q, 0)
        node_range = NodeRange(least, np.bincount(codes) + 1.0, 0.0, np.bincount(codes, missed**2))
        nodes = block.mixing(theta).nodes(node_range, SWEPT_W_DEPTH, bool(block.estimated.any()))
        count = len(nodes.log_w)
        stretch = np.exp(-0.5 * np.broadcast_to(nodes.log_w, (count, grouping.n_levels))[:, codes]).ravel()
        copied = replace(
            grouping,
            codes=(codes + grouping.n_levels * np.arange(count)[:, None]).ravel(),
            n_levels=count * grouping.n_levels,
            Z=np.tile(grouping.Z, (count, 1)),
        )
        lower, upper, y, fixed, scale = (
            np.tile(x, count) for x in (rows.lower, rows.upper, rows.y, fixed, scale)
        )
        row_law = ScaleMixtureRows(lower, upper, scale * stretch, Constant(), False)
        copies = _Copies(SiteSystem([copied]), [law], row_law, y, fixed, stretch if joint else 1.0)
        copies.nodes = nodes
        return copies

    def shares(self, sweeps: Sweeps, sweep: Sweep) -> Shares:
        assert isinstance(sweeps, _Copies)
        (probability, logliks), own = sweeps.posterior(sweep), super().shares(sweeps, sweep)
        codes, (by_effects,), (by_mixing,) = (
            self.problem.rows.groupings[0].codes,
            own.by_effects,
            own.by_mixing,
        )

        def by_row(values: Floats) -> Floats:
            return (sweeps.by_copy(values) * probability[:, codes]).sum(-2)

        # W divides the variance of the errors, and in a joint model that of the effects too.
        stretched = own.rows.by_log_scale + self.family.joint * (sweeps.loads[0] * by_effects[:-1]).sum(0)
        by_log_w = (
            -0.5 * probability * sweeps.by_copy(np.bincount(sweeps.system.groupings[0].codes, stretched))
        )
        return Shares(
            float(logliks.sum()),
            RowScores(by_row(own.rows.alpha), by_row(own.rows.by_log_scale), np.zeros((0, len(codes)))),
            [by_row(by_effects * sweeps.stretch)],
            [None if by_mixing is None else (sweeps.by_copy(by_mixing) * probability).sum(1)],
            sweeps.nodes.scores(probability, lambda: by_log_w) if self.error_mixing.estimated.any() else None,
        )

    def posterior(self, theta: Floats) -> tuple[Posterior, ...]:
        sweeps, sweep = self.converged(theta)
        assert isinstance(sweeps, _Copies)
        (probability, logliks), w = sweeps.posterior(sweep), np.exp(sweeps.nodes.log_w)
        means, covs, weights = (sweeps.by_copy(x.T) for x in sweeps.moments(sweep, 0))
        if self.family.joint:
            means, covs, weights = means / np.sqrt(w), covs / w, weights * w
        mean = (means * probability).sum(1)
        means = means - mean[:, None]
        cov = ((covs + means * means[:, None]) * probability).sum(2)
        moments = self.coordinates.moments_to_data(sweeps.laws[0].location + mean.T, cov.T)
        return (
            Posterior(
                *moments,
                self.in_data_units(logliks),
                (weights * probability).sum(0),
                (w * probability).sum(0),
            ),
        )

    def standard_row_posterior(self, theta: Floats) -> RowPosterior:
        sweeps, sweep = self.converged(theta)
        assert isinstance(sweeps, _Copies)
        probability, codes = sweeps.posterior(sweep)[0], self.problem.rows.groupings[0].codes
        weight = (np.exp(sweeps.nodes.log_w) * probability).sum(0)
        return RowPosterior(
            weight[codes], (sweeps.by_copy(sweep.rows.response) * probability[:, codes]).sum(0)
        )
