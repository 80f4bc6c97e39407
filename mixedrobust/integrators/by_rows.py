"""What the integrators that read single rows have in common."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.integrators.interface import Integrator, RowPosterior
from mixedrobust.laws.family import Family
from mixedrobust.laws.response.rows import RowLaw
from mixedrobust.problem.clusters import Clusters
from mixedrobust.problem.problem import Problem

NEARBY = 5e-3  # a step in θ, in its scales, that may be meant as a difference


@dataclass(frozen=True, eq=False)
class RowScores:
    """Each row's share of the score, from the expected derivatives of its log-likelihood."""

    alpha: Floats  # in its linear predictor
    by_log_scale: Floats
    by_parameters: Floats  # coordinates × rows, if the response law has free ones that act on single rows


class ByRows(Integrator):
    """Rows are independent given the effects, or given those and their group's mixing variable."""

    by_rows = True

    @classmethod
    def refusal(cls, problem: Problem, family: Family) -> str | None:
        response = family.response
        needs = "Censoring" if problem.censored else "Row-wise errors" if response.by_rows else None
        if not response.additive:
            needs = f'family="{response.name}"'
        if problem.correlation is not None and needs is None and family.response.weighs_groups:
            return (
                "Per-group and joint errors take one grouping factor, and this formula has several. With "
                "correlation, keep one factor, or choose normal laws for both the errors and the effects."
            )
        if problem.correlation is not None:
            return (
                f"{needs or 'Non-normal effects on several factors'} and correlation cannot be combined. "
                "Leave out correlation: a random slope in time often serves instead."
            )
        if not problem.has_rows:
            return (
                f"{needs or 'This model'} cannot be fitted to the summaries of groups that this fit keeps. "
                "Fit the Dask frame again, with fit() or update()."
            )
        if family.reml:
            return "REML is not defined for a censored response. Leave out reml=True."
        if problem.n_factors != 1 and family.discrete:
            return (
                "Point masses take one grouping factor, and this formula has several. Keep one factor, and "
                "move a small one into the fixed effects; or choose a continuous law."
            )
        if problem.n_factors != 1 and family.response.weighs_groups:
            return (
                "Per-group and joint errors take one grouping factor, and this formula has "
                f'{"several" if problem.n_factors else "none"}. Use row-wise errors, such as "row-t".'
            )
        return None

    def row_law(self, theta: Floats, slopes: bool = True, which: Ints | slice = slice(None)) -> RowLaw:
        """The likelihoods of these rows at θ. With `slopes`, they give the score in the law's parameters."""
        rows, response = self.problem.rows, self.response
        traits = self.traits(theta, rows, which)
        return response.known(theta).row_law(
            rows.lower[which], rows.upper[which], traits, slopes and response.has_free_shapes
        )

    @property
    def unit_shift(self) -> float:
        """What the response's unit adds to the log-likelihood."""
        return float(self.problem.rows.log_constant.sum())

    def in_data_units(self, logliks: Floats, factor: int = 0) -> Floats:
        """The log-likelihoods of a factor's levels, with their shares of `unit_shift`."""
        rows = self.problem.rows
        return logliks + np.bincount(rows.groupings[factor].codes, rows.log_constant)

    def score_of_rows(self, shares: RowScores) -> Floats:
        """The score in all but the laws of effects."""
        rows, score = self.problem.rows, np.zeros(len(self.lower))
        score[self.beta], score[self.dispersion] = shares.alpha @ rows.X, shares.by_log_scale.sum()
        score[self.structure] = shares.by_log_scale @ rows.D
        if len(shares.by_parameters):
            of_shapes, of_zeros = self._split(shares.by_parameters)
            score[self.response.shape_places], score[self.zeros] = of_shapes.sum(1), of_zeros.sum(0) @ rows.E
        return score

    def cluster_scores_of_rows(self, shares: RowScores, clusters: Clusters) -> Floats:
        """Each cluster's share of `score_of_rows`."""
        rows, scores = self.problem.rows, np.zeros((len(self.lower), clusters.count))
        scores[self.beta] = clusters.sum_rows(shares.alpha * rows.X.T)
        scores[self.dispersion] = clusters.sum_rows(shares.by_log_scale[None])[0]
        scores[self.structure] = clusters.sum_rows(shares.by_log_scale * rows.D.T)
        if len(shares.by_parameters):
            of_shapes, of_zeros = self._split(shares.by_parameters)
            scores[self.response.shape_places] = clusters.sum_rows(of_shapes)
            scores[self.zeros] = clusters.sum_rows(of_zeros.sum(0) * rows.E.T)
        return scores

    def _split(self, by_parameters: Floats) -> tuple[Floats, Floats]:
        """The slopes in the law's own parameters; and those in the logit of an extra zero, if it has any."""
        count = len(self.family.response.parameters)
        return by_parameters[:count], by_parameters[count:]

    @abstractmethod
    def standard_row_posterior(self, theta: Floats) -> RowPosterior:
        """With the responses standardised."""

    def row_posterior(self, theta: Floats) -> RowPosterior:
        standard, rows = self.standard_row_posterior(theta), self.problem.rows
        response = np.where(
            rows.seen, self.problem.whole.y, rows.origin + self.coordinates.unit * standard.response
        )
        return RowPosterior(standard.weight, response)
