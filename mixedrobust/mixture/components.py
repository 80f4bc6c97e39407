"""The components' distribution functions, and membership, without assuming a shape.

With m₁ = P(X ≤ t) and m₂ = P(two of a subject's measurements ≤ t),

    F₁ = m₁ + (1 − π) d,    F₂ = m₁ − π d,    d² = (m₂ − m₁²) / (π (1 − π)).

d = F₁ − F₂ is negative past a crossing. Its sign is that of −Cov(1(X ≤ t), X'), for another measurement X'
of the same subject, since that covariance is π (1 − π) d (μ₁ − μ₂).
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from mixedrobust.arrays import Floats
from mixedrobust.mixture.sample import Measurements, rank_within


@dataclass(frozen=True, eq=False)
class StepCdfs:
    """Two step functions that rise to `heights` (points × 2) at the sorted `points`."""

    points: Floats
    heights: Floats

    def __call__(self, values: Floats) -> Floats:
        below = np.searchsorted(self.points, values, side="right")
        return np.where(below[:, None] > 0, self.heights[below - 1], 0.0)


def weighted_cdfs(sample: Measurements, posterior: Floats) -> StepCdfs:
    """Empirical CDFs in which each measurement counts by its subject's membership."""
    points, place = np.unique(sample.y, return_inverse=True)
    mass = np.column_stack([np.bincount(place, p[sample.subject]) for p in posterior.T]).cumsum(axis=0)
    return StepCdfs(points, mass / mass[-1])


def moment_cdfs(sample: Measurements, pi: float) -> StepCdfs:
    """F₁ and F₂ from the equations above, kept within [0, 1] and made monotone."""
    points, place = np.unique(sample.y, return_inverse=True)
    size = sample.sizes[sample.subject]
    others = np.maximum(size - 1, 1)
    share = (size > 1) / size / (sample.sizes > 1).sum()  # subjects with a pair count alike

    def accumulated(values: Floats | float) -> Floats:
        return np.bincount(place, share * values).cumsum()

    z = sample.standardized - share @ sample.standardized
    m1 = np.minimum(accumulated(1.0), 1.0)
    m2 = accumulated(2 * rank_within(sample.subject, sample.y) / others)
    covariance = accumulated((sample.totals(z)[sample.subject] - z) / others)
    d = -np.sign(covariance) * np.sqrt(np.maximum(m2 - m1**2, 0) / (pi * (1 - pi)))
    # Bounding d, and not each CDF, leaves their mixture equal to the data's CDF.
    d = np.clip(d, -np.minimum(m1 / (1 - pi), (1 - m1) / pi), np.minimum(m1 / pi, (1 - m1) / (1 - pi)))
    raw = (m1 + (1 - pi) * d, m1 - pi * d)
    heights = np.column_stack([optimize.isotonic_regression(f).x for f in raw]).clip(0, 1)
    heights[-1] = 1
    return StepCdfs(points, heights)


def binned_posterior(sample: Measurements, pi: float, cdf: StepCdfs) -> Floats:
    """Each subject's probabilities of membership, with bins between the deciles in place of densities."""
    cuts, weights = sample.deciles(), np.array([pi, 1 - pi])
    mass = np.diff(cdf(cuts), axis=0, prepend=0.0, append=1.0)
    # Half a count in each bin keeps one measurement from ruling a component out.
    counts = mass * weights * len(sample.y) + 0.5
    log_joint = np.log(weights) + sample.bin_counts(cuts) @ np.log(counts / counts.sum(axis=0))
    return special.softmax(log_joint, axis=1)
