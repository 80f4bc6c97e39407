"""The mean of a response with a link over all groups, and a scale on which to set limits to it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.formula import Spec
from mixedrobust.integrators.predictive.population import Population, mean_range, plain_mean
from mixedrobust.laws.family import Parameters
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.laws.response.links import Link
from mixedrobust.problem.sample import Sample


def spec_for_means(spec: Spec, parameters: Parameters) -> Spec:
    """The spec without the trials, and without the dispersion's formula unless the mean depends on it."""
    one, other = (plain_mean(parameters.response, np.zeros(1), log_dispersion) for log_dispersion in (0, 1))
    return replace(spec, weights=None, dispersion_matrix=None if one == other else spec.dispersion_matrix)


def population_of(parameters: Parameters, sample: Sample) -> Population:
    """The sample's rows, in groups of which nothing is known."""
    loads = [grouping.Z for grouping in sample.groupings]
    eta = sample.fixed_part(parameters.beta)
    return Population(parameters.response, parameters.effects, eta, loads, sample.traits(parameters))


def existing_mean(population: Population, factors: Sequence[str]) -> Floats:
    """E[y] for each row. An error names the factors whose effects leave it without one."""
    means = population.mean()
    if len(endless := np.flatnonzero(np.isinf(means))):
        lacking = population.take(endless).lacks_moment(1)
        if names := [name for name, rows in zip(factors, lacking, strict=True) if rows.any()]:
            raise ModelError(
                f"The mean over all groups does not exist: with a {population.law.link.name} link, the heavy "
                f"tails of the effects of {' and '.join(names)} make it infinite. Describe a group whose "
                'effects are zero, with predict(type="link") or marginal_means(scale="response"); or refit '
                "with normal, skew-normal or point-mass effects."
            )
    return means


def link_over_range(law: ResponseLaw) -> Link:
    """The law's link, stretched over the range of its mean, such as the ranks from 1 to K."""
    link, (low, high) = law.link, mean_range(law)
    if not np.isfinite(high - low):
        return link
    return Link(
        link.name,
        lambda mean: link.predictor((mean - low) / (high - low)),
        lambda eta: low + (high - low) * link.mean(eta),
    )
