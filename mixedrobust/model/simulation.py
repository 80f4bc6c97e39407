"""New responses from a model with known parameters."""

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.laws.family import Parameters
from mixedrobust.problem.sample import Sample


def draw_response(
    sample: Sample,
    parameters: Parameters,
    joint: bool,
    correlation: Correlation | None,
    rng: np.random.Generator,
) -> Floats:
    """A response for each row, with fresh effects. If `joint`, those share their group's latent weight."""
    law, count = parameters.response, len(sample.response)
    owners = sample.all_groupings[0].codes if law.weighs_groups else np.arange(count)
    weights, eta = law.draw_weights(owners.max() + 1, rng), sample.fixed_part(parameters.beta)
    for grouping, effects in zip(sample.groupings, parameters.effects, strict=True):
        drawn = effects.sample(grouping.n_levels, rng, weights if joint else None)
        eta += np.einsum("ij,ij->i", grouping.Z, drawn[grouping.codes])

    def noise() -> Floats:
        if correlation is None:
            normal = rng.standard_normal(count)
        else:
            (order, schedule), normal = sample.schedule(), np.empty(count)
            normal[order] = correlation._process(schedule.time, schedule.starts).draw(
                parameters.correlation, rng
            )
        if sample.counts is not None:
            pooled = sample.counts > 1
            normal[pooled] = np.sqrt(rng.chisquare(sample.counts[pooled]))
        return normal

    return law.draw_given(eta, sample.traits(parameters), weights[owners], noise, rng)
