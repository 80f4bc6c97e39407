"""What an integrator is: a likelihood, with all else that depends on how the effects are integrated out."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np
from scipy import special

from mixedrobust.arrays import Bools, Floats, Ints
from mixedrobust.errors import ModelError
from mixedrobust.laws.blocks import MixingBlock
from mixedrobust.laws.family import Family, Parameters
from mixedrobust.notes import Note
from mixedrobust.problem.clusters import Clusters
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import Sample
from mixedrobust.search.estimate import Controls, Estimate
from mixedrobust.search.far_masses import far_mass_note, flat_moves, held_places
from mixedrobust.search.finishing import rest_on_boundary, to_estimate
from mixedrobust.search.likelihood import Likelihood
from mixedrobust.search.maxima import MaximaOf, climb_from, find_maxima
from mixedrobust.search.newton import Climb
from mixedrobust.triangles import triangle


@dataclass(frozen=True, eq=False)
class Posterior:
    """What the responses say about each level of a factor, with levels along the first axis."""

    mean: Floats
    cov: Floats
    loglik: Floats | None = None  # None where the levels are not independent
    random_weight: Floats | None = None  # E[W_b | y]
    error_weight: Floats | None = None  # E[W_e | y]
    probabilities: Floats | None = None  # of each mass


@dataclass(frozen=True, eq=False)
class RowPosterior:
    """What the responses say about each row of the sample."""

    weight: Floats  # E[W | y] for its error
    response: Floats  # E[y | data], without the offset


@dataclass(frozen=True, eq=False)
class Profiled:
    """The likelihood at the best β for the other parameters, in standardised coordinates."""

    score: Floats
    beta_cov: Floats  # (X'V⁻¹X)⁻¹


class ProfiledSlopes(NamedTuple):
    """The derivatives of the fields of `Profiled`, with θ along the first axis."""

    hessian: Floats
    beta_cov: Floats  # itself, which they bring with them
    beta_cov_slopes: Floats


class Corrected(NamedTuple):
    """The log-likelihood as it is reported. Each field adds up over independent parts of the data."""

    loglik: float
    score: Floats  # it may be left at zero unless it was asked for
    doubt: float = 0.0  # about how far the value may be from the truth


class Predictive(Protocol):
    """The law of new responses, in the data's units. With additive errors it is without their offset."""

    def summary(self, tail: float) -> Floats:
        """Rows × (mean, standard error, and the limits that leave `tail` on each side)."""

    def cov(self) -> Floats:
        """Of the forecasts' errors."""


class Builder(Protocol):
    """What makes an integrator's likelihoods: its class, or one that sums them over a problem's parts."""

    def __call__(self, problem: Problem, family: Family, n_masses: int = 0) -> "Integrator": ...

    def at(self, problem: Problem, family: Family, parameters: Parameters) -> "Integrator": ...


class Integrator(Likelihood):
    gaussian: ClassVar[bool] = False  # the responses are jointly normal, so `profiled` and REML exist
    _far_masses: tuple[Floats, Ints] | None = None

    # The closed forms know that errors are a scale mixture.

    @property
    def log_sigma(self) -> int:
        """Its place in θ."""
        return self.dispersion.start

    @property
    def error_mixing(self) -> MixingBlock:
        return self.response.mixings[0]

    def sigma(self, theta: Floats) -> float:
        return float(np.exp(theta[self.log_sigma]))

    @classmethod
    @abstractmethod
    def refusal(cls, problem: Problem, family: Family) -> str | None:
        """Why it cannot fit this family to this problem; None if it can."""

    @classmethod
    def at(cls, problem: Problem, family: Family, parameters: Parameters) -> "Integrator":
        """The likelihood whose θ can hold these parameters."""
        return cls(problem, family, sum(law.n_masses for law in parameters.effects))

    def on(self, problem: Problem) -> Self:
        """The likelihood of the same continuous family on other groups, such as the pilot's."""
        return type(self)(problem, self.family)

    @classmethod
    def estimate(
        cls,
        problem: Problem,
        family: Family,
        controls: Controls,
        start: Parameters | None,
        maxima_of: MaximaOf,
        build: Builder,
    ) -> Estimate:
        """Search for the best maximum, or climb from `start` to the nearest. `build` makes likelihoods."""
        if start is None:
            likelihood, (best, *rivals) = maxima_of(problem, family, controls)  # with its last integrals
        else:
            likelihood = build(problem, family)
            best, rivals = (
                likelihood.climb_from(likelihood.response.off_plateau(likelihood.encode(start)), controls),
                [],
            )
        assert isinstance(likelihood, Integrator)
        return cls.finished(likelihood, rest_on_boundary(likelihood, replace(best)), rivals, controls)

    @classmethod
    def finished(
        cls, likelihood: "Integrator", at: Climb, rivals: list[Climb], controls: Controls
    ) -> Estimate:
        """The estimate from the end of the search, which found the `rivals` too."""
        return to_estimate(likelihood, at, rivals)

    def interior(self, theta: Floats) -> Bools:
        interior = super().interior(theta)
        interior[self._held_for_far_masses(theta)] = False
        return interior

    def notes(self, theta: Floats) -> list[Note]:
        return super().notes(theta) + ([far_mass_note(self)] if len(self._held_for_far_masses(theta)) else [])

    def _held_for_far_masses(self, theta: Floats) -> Ints:
        """Finding them takes a Hessian, so the last answer is kept."""
        if self._far_masses is None or not np.array_equal(self._far_masses[0], theta):
            self._far_masses = theta.copy(), held_places(self, flat_moves(self, theta))
        return self._far_masses[1]

    def maxima(self, controls: Controls, maxima_of: MaximaOf) -> list[Climb]:
        return find_maxima(self, controls, maxima_of)

    def climb_from(self, theta: Floats, controls: Controls) -> Climb:
        return climb_from(self, theta, controls)

    @property
    def climbs_reported_value(self) -> bool:
        """Whether `corrected` is known to add nothing to the accuracy of the search."""
        return False

    def corrected(self, theta: Floats, *, with_score: bool = False) -> Corrected:
        """The value to report, where the one that a search climbs is only a quick approximation to it."""
        return Corrected(*self.objective()(theta))

    @abstractmethod
    def posterior(self, theta: Floats) -> tuple[Posterior, ...]:
        """For each factor, in the data's units."""

    @abstractmethod
    def cluster_scores(self, theta: Floats, clusters: Clusters) -> Floats:
        """Each cluster's share of the ML score: parameters × clusters."""

    def group_posterior(self, theta: Floats) -> Posterior:
        """That of the only factor; or, without random effects, of the correlation's groups."""
        return self.posterior(theta)[0]

    @property
    def splits_by_group(self) -> bool:
        return self.problem.by_groups and self.exact and not self.gaussian

    def group_scores(self, theta: Floats) -> Floats:
        return self.cluster_scores(
            theta, _own_groups(self.problem.whole if self.by_rows else self.problem.given)
        )

    def score_root(self, theta: Floats) -> Floats:
        """A square matrix whose rows have the same products as those of the independent groups' scores."""
        sample = self.problem.whole if self.by_rows else self.problem.given
        codes = np.arange(len(sample.y)) if sample.groups is None else sample.groups.codes
        scores = self.cluster_scores(theta, Clusters.of(sample, codes))
        return triangle(np.nan_to_num(scores).T).T

    def entropy(self, theta: Floats) -> float:
        """Of the groups' assignment to point masses."""
        return float(special.entr(np.asarray(self.posterior(theta)[0].probabilities)).sum())

    def effect_means(self, theta: Floats) -> list[Floats]:
        return [posterior.mean for posterior in self.posterior(theta)]

    def row_posterior(self, theta: Floats) -> RowPosterior:
        """Unless errors are row-wise or censored, a row has its group's weight and its own response."""
        sample, weight = self.problem.whole, np.ones(self.problem.nobs)
        if self.family.response.weighs_groups:
            weight = np.asarray(self.group_posterior(theta).error_weight)[sample.all_groupings[0].codes]
        return RowPosterior(weight, sample.y)

    def predictive(self, theta: Floats, root: Floats, past: list[Sample], new: Sample) -> Predictive:
        """Given the rows of `past`, of which the first are the fitted ones. `root` is a root of Var[θ]."""
        raise NotImplementedError("The integrators that read rows share one forecast: see the registry.")

    def distances(self, theta: Floats) -> Floats:
        """With one factor: each group's Mahalanobis distance, and below it the chance of a larger one."""
        raise ModelError(f"{self.family.name} models of this design have no distances for their groups.")

    def profiled(self, theta: Floats) -> Profiled:
        raise NotImplementedError("Only jointly normal responses give β in closed form.")

    def profiled_slopes(self, theta: Floats) -> ProfiledSlopes | None:
        """None, unless they have a closed form."""
        return None


def _own_groups(sample: Sample) -> Clusters:
    (grouping,) = sample.groupings
    return Clusters(grouping.n_levels, grouping.codes, (np.arange(grouping.n_levels),))
