"""New responses from a model with known parameters."""

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.laws.family import Family, Parameters
from mixedrobust.problem.sample import Sample


def draw_response(
    sample: Sample,
    parameters: Parameters,
    family: Family,
    correlation: Correlation | None,
    rng: np.random.Generator,
) -> Floats:
    """Xβ + Zb + e with fresh effects and errors, without the offset."""
    owners = sample.all_groupings[0].codes if family.mixes_groups else np.arange(len(sample.y))
    mixing = parameters.error_mixing.draw(owners.max() + 1, rng)
    y = sample.X @ parameters.beta
    for grouping, law in zip(sample.groupings, parameters.effects, strict=True):
        effects = law.sample(grouping.n_levels, rng, mixing if family.joint else None)
        y += np.einsum("ij,ij->i", grouping.Z, effects[grouping.codes])

    if correlation is None:
        noise = rng.standard_normal(len(y))
    else:
        order, schedule = sample.schedule()
        noise = np.empty(len(y))
        noise[order] = correlation._process(schedule.time, schedule.starts).draw(parameters.correlation, rng)
    if sample.counts is not None:
        pooled = sample.counts > 1
        noise[pooled] = np.sqrt(rng.chisquare(sample.counts[pooled]))
    return y + noise * np.exp(sample.log_error_scale(parameters.dispersion)) / np.sqrt(mixing[owners])
