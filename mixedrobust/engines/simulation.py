"""New responses from a model with known parameters."""

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.engines.estimate import Parameters
from mixedrobust.engines.sample import Sample, sort_rows
from mixedrobust.families.correlation import Correlation
from mixedrobust.families.mixing import draw_mixing


def draw_response(
    sample: Sample,
    parameters: Parameters,
    joint: bool,
    correlation: Correlation | None,
    rng: np.random.Generator,
) -> Floats:
    """Xβ + Zb + e with fresh effects and errors, without the offset."""
    first = sample.groupings[0]
    mixing = draw_mixing(parameters.error_df, first.n_levels, rng)
    y = sample.X @ parameters.beta
    for grouping, law in zip(sample.groupings, parameters.effects, strict=True):
        effects = law.sample(grouping.n_levels, rng, mixing if joint else None)
        y += np.einsum("ij,ij->i", grouping.Z, effects[grouping.codes])

    if correlation is None:
        noise = rng.standard_normal(len(y))
    else:
        order, starts = sort_rows(first.codes, sample.time)
        noise = np.empty(len(y))
        noise[order] = correlation._process(sample.times[order], starts).draw(parameters.correlation, rng)
    if sample.counts is not None:
        pooled = sample.counts > 1
        noise[pooled] = np.sqrt(rng.chisquare(sample.counts[pooled]))
    return y + noise * np.exp(sample.log_error_scale(parameters.dispersion)) / np.sqrt(mixing[first.codes])
