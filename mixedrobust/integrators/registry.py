"""A family goes to the first integrator that supports it on the problem."""

from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.integrators.gaussian.likelihood import Gaussian
from mixedrobust.integrators.interface import Builder, Integrator, Predictive
from mixedrobust.integrators.link_forecast import LinkForecast
from mixedrobust.integrators.marginal import Marginal
from mixedrobust.integrators.masses.likelihood import MassSum
from mixedrobust.integrators.propagation.likelihood import Propagation
from mixedrobust.integrators.propagation.shared_mixing import SharedMixingPropagation
from mixedrobust.integrators.quadrature.likelihood import Quadrature
from mixedrobust.integrators.row_forecast import RowForecast
from mixedrobust.integrators.scale_mixture.likelihood import ScaleMixture
from mixedrobust.integrators.summed import OverParts
from mixedrobust.laws.family import Family, Parameters
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import Sample
from mixedrobust.search.estimate import Controls, Estimate
from mixedrobust.search.likelihood import Likelihood
from mixedrobust.search.newton import Climb

# The quickest come first. The last is the most general, so its refusal is the one that users see.
INTEGRATORS: tuple[type[Integrator], ...] = (
    Gaussian,
    Marginal,
    ScaleMixture,
    MassSum,
    Quadrature,
    Propagation,
    SharedMixingPropagation,
)


def integrator_for(problem: Problem, family: Family) -> type[Integrator]:
    if problem.n_factors == 1 and not problem.by_groups and not family.normal:
        raise ModelError(
            f"The groups of {problem.correlation!r} run across the levels of the random term, which only "
            "normal models allow. Correlate the errors within those levels."
        )
    for integrator in INTEGRATORS:
        if (refusal := integrator.refusal(problem, family)) is None:
            return integrator
    raise ModelError(refusal)


def builder_for(problem: Problem, family: Family) -> Builder:
    """What makes the family's likelihoods on this problem, wherever its groups are."""
    return OverParts(integrator_for(problem, family))


def estimate(
    problem: Problem, family: Family, controls: Controls, start: Parameters | None = None
) -> Estimate:
    """Search for the maximum; or climb from `start`, whose number of masses is then kept."""
    integrator = integrator_for(problem, family)
    return integrator.estimate(problem, family, controls, start, maxima_of, OverParts(integrator))


def maxima_of(problem: Problem, family: Family, controls: Controls) -> tuple[Likelihood, list[Climb]]:
    """Each family is searched once, however many richer ones start from it."""
    likelihood, key = builder_for(problem, family)(problem, family), (family, controls)
    if key not in problem.maxima:
        problem.maxima[key] = likelihood.maxima(controls, maxima_of)
    return likelihood, problem.maxima[key]


def predictive(
    likelihood: Integrator, theta: Floats, root: Floats, past: list[Sample], new: Sample
) -> Predictive:
    """The law of new responses, as `Integrator.predictive` describes it."""
    if not likelihood.family.response.additive:
        return LinkForecast(likelihood, theta, root, past, new)
    if likelihood.by_rows:
        return RowForecast(likelihood, theta, root, past, new)
    return likelihood.predictive(theta, root, past, new)
