"""What the integrators that read single rows have in common."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.interface import Integrator, Predictive, RowPosterior
from mixedrobust.laws.family import Family
from mixedrobust.laws.mixing.constant import Constant
from mixedrobust.laws.rows import ScaleMixtureRows
from mixedrobust.problem.clusters import Clusters
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import Sample

NEARBY = 5e-3  # a step in θ, in its scales, that may be meant as a difference


@dataclass(frozen=True, eq=False)
class RowScores:
    """Each row's share of the score, from the expected derivatives of its log-likelihood."""

    alpha: Floats  # in its linear predictor
    by_log_scale: Floats
    by_mixing: Floats  # coordinates × rows, if the errors' mixing law is estimated and row-wise


class ByRows(Integrator):
    """Rows are independent given the effects, or given those and their group's mixing variable."""

    by_rows = True

    @classmethod
    def refusal(cls, problem: Problem, family: Family) -> str | None:
        needs = "Censoring" if problem.censored else "Row-wise errors" if family.mixes_rows else None
        if problem.correlation is not None and needs is None and family.mixes_groups:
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
        if problem.n_factors != 1 and family.mixes_groups:
            return (
                "Per-group and joint errors take one grouping factor, and this formula has "
                f'{"several" if problem.n_factors else "none"}. Use row-wise errors, such as "row-t".'
            )
        return None

    def row_law(self, theta: Floats, slopes: bool = True) -> ScaleMixtureRows:
        """Given its group's mixing variable, a row is normal."""
        rows, mixing = self.problem.rows, self.error_mixing
        scale = np.exp(theta[self.log_sigma] + rows.log_scale + rows.D @ theta[self.structure])
        if not self.family.mixes_rows:
            return ScaleMixtureRows(rows.lower, rows.upper, scale, Constant(), False)
        return ScaleMixtureRows(
            rows.lower, rows.upper, scale, mixing.mixing(theta), slopes and bool(mixing.estimated.any())
        )

    @property
    def unit_shift(self) -> float:
        """What the response's unit adds to the log-likelihood."""
        return -float(np.log(self.coordinates.unit)) * int(self.problem.rows.seen.sum())

    def in_data_units(self, logliks: Floats, factor: int = 0) -> Floats:
        """The log-likelihoods of a factor's levels, with their shares of `unit_shift`."""
        rows = self.problem.rows
        return logliks - np.log(self.coordinates.unit) * np.bincount(rows.groupings[factor].codes, rows.seen)

    def score_of_rows(self, found: RowScores) -> Floats:
        """The score in all but the laws of effects."""
        rows, score = self.problem.rows, np.zeros(len(self.lower))
        score[self.beta], score[self.log_sigma] = found.alpha @ rows.X, found.by_log_scale.sum()
        score[self.structure] = found.by_log_scale @ rows.D
        if len(found.by_mixing):
            score[self.error_mixing.place] = found.by_mixing.sum(1)
        return score

    def cluster_scores_of_rows(self, found: RowScores, clusters: Clusters) -> Floats:
        """Each cluster's share of `score_of_rows`."""
        rows, scores = self.problem.rows, np.zeros((len(self.lower), clusters.count))
        scores[self.beta] = clusters.sum_rows(found.alpha * rows.X.T)
        scores[self.log_sigma] = clusters.sum_rows(found.by_log_scale[None])[0]
        scores[self.structure] = clusters.sum_rows(found.by_log_scale * rows.D.T)
        if len(found.by_mixing):
            scores[self.error_mixing.place] = clusters.sum_rows(found.by_mixing)
        return scores

    @abstractmethod
    def standard_row_posterior(self, theta: Floats) -> RowPosterior:
        """With the responses standardised."""

    def row_posterior(self, theta: Floats) -> RowPosterior:
        found, rows = self.standard_row_posterior(theta), self.problem.rows
        response = np.where(
            rows.seen, self.problem.whole.y, rows.origin + self.coordinates.unit * found.response
        )
        return RowPosterior(found.weight, response)

    def predictive(self, theta: Floats, root: Floats, past: list[Sample], new: Sample) -> Predictive:
        # The forecast draws on integrators that are built on this class.
        from mixedrobust.integrators.predictive.by_rows import RowForecast

        return RowForecast(self, theta, root, past, new)
