"""A sample's rows one by one in standardised coordinates, for laws that summaries of groups cannot serve."""

from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Bools, Floats
from mixedrobust.problem.coordinates import Coordinates
from mixedrobust.problem.sample import Grouping, Sample

_MAD_TO_SD = 1.4826
_MOST_REWEIGHTINGS = 60


@dataclass(frozen=True, eq=False)
class Rows:
    """In the sample's order. A row's errors have scale σ·exp(Dη + log_scale)."""

    y: Floats
    lower: Floats
    upper: Floats
    seen: Bools  # the rows that are not censored
    X: Floats
    groupings: tuple[Grouping, ...]
    D: Floats
    log_scale: Floats
    origin: Floats  # a response in the data's units is origin + unit·y

    @classmethod
    def of(cls, sample: Sample, coordinates: Coordinates) -> "Rows":
        origin, n = sample.X @ coordinates.origin, len(sample.y)
        lower, upper = sample.limits.T
        y, low, high = ((values - origin) / coordinates.unit for values in (sample.y, lower, upper))
        return cls(
            y,
            low,
            high,
            lower == upper,
            sample.X @ coordinates.x_map,
            tuple(
                Grouping(g.codes, g.n_levels, g.Z @ z_map, g.blocks)
                for g, z_map in zip(sample.groupings, coordinates.z_maps, strict=True)
            ),
            np.zeros((n, 0)) if sample.D is None else sample.D @ coordinates.d_map[:, 1:],
            np.zeros(n) if sample.weights is None else -0.5 * np.log(sample.weights),
            origin,
        )


def robust_regression(rows: Rows) -> tuple[Floats, float]:
    """β and the spread of the residuals, by Cauchy weights on the scale of the median residual."""
    precision, beta, spread = np.exp(-rows.log_scale), np.zeros(rows.X.shape[1]), np.inf
    for _ in range(_MOST_REWEIGHTINGS):
        residuals, earlier = (rows.y - rows.X @ beta) * precision, spread
        # Ties at a limit, or in a coarse response, can put more than half of the rows on the fit.
        sizes = np.abs(residuals[rows.seen if 4 * rows.seen.sum() > len(residuals) else slice(None)])
        spread = max(_MAD_TO_SD * np.median(sizes), np.quantile(sizes, 0.8) / 3) or float(np.std(residuals))
        if abs(spread - earlier) < 1e-3 * spread:
            break
        weighted = rows.X.T * (precision**2 / (1 + (residuals / (2 * spread)) ** 2))
        beta = np.linalg.lstsq(weighted @ rows.X, weighted @ rows.y, rcond=None)[0]
    return beta, float(spread)
