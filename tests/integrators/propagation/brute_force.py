"""Likelihoods of y ~ x with several factors, by sums over even grids. Nothing is shared with the package."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import mixedrobust as mr


def simulated(
    levels, rows=3, *, inside=None, across=None, sd=(1, 2), errors=2.5, effects=np.inf, slope=0, seed=2
):
    """Levels of b, of which so many lie `inside` each level of a, or which run `across` so many of them."""
    rng, b = np.random.default_rng(seed), np.repeat(np.arange(levels), rows)
    a, x = b // inside if inside else rng.integers(0, across, len(b)), rng.normal(size=len(b))

    def draws(df, count):
        return rng.standard_t(min(df, 1e9), count)

    y = x + sd[0] * draws(effects, levels)[a] + sd[1] * draws(effects, levels)[b] + draws(errors, len(b))
    return pd.DataFrame(
        {"y": y + slope * x * rng.normal(size=levels)[b], "x": x, "a": a, "b": b, "c": a // 2}
    )


class Point(NamedTuple):
    beta: np.ndarray
    sigma: float
    df: float
    laws: dict  # by factor, the density of its intercepts
    slope_sd: float = 0.0  # of b


def point_of(fit):
    def density(law):
        width = np.sqrt(law.scale[0, 0])
        if isinstance(law, mr.SkewNormal):
            return stats.skewnorm(np.clip(law.shape[0], -1e3, 1e3), law.location[0], width)
        return stats.t(getattr(law, "df", np.inf), 0, max(width, 1e-9))

    laws, of_b = {name: density(law) for name, law in fit.random.items()}, fit.random["b"].scale
    slope_sd = np.sqrt(of_b[1, 1]) if len(of_b) > 1 else 0.0
    return Point(fit.fixef().to_numpy(), fit.sigma, getattr(fit.errors, "df", np.inf), laws, slope_sd)


def _rows(data, at, shifts, left):
    """Each row's log-likelihood, when these are added to its mean."""
    y, mean = (
        data["y"].to_numpy()[:, None],
        (at.beta[0] + at.beta[1] * data["x"].to_numpy())[:, None] + shifts,
    )
    law = stats.norm if np.isinf(at.df) else stats.t(at.df)
    logs, low = law.logpdf((y - mean) / at.sigma) - np.log(at.sigma), y[:, 0] <= left
    logs[low] = law.logcdf((left - mean[low]) / at.sigma)
    return logs


def _masses(law, grid):
    """The density times the step, or the cells' probabilities where the density is too sharp for that."""
    step = grid[1] - grid[0]
    masses = step * law.pdf(grid)
    smooth = law.dist.name == "t" and law.kwds.get("scale", law.args[-1]) > step
    return masses if smooth else law.cdf(grid + step / 2) - law.cdf(grid - step / 2)


def _by(codes, values):
    return pd.DataFrame(values).groupby(np.asarray(codes)).sum().to_numpy()


def nested(data, at, left=-np.inf, step=0.15, reach=20):
    """Each factor in turn is summed out, from the innermost."""
    grid, x = step * np.arange(-int(reach / step), int(reach / step) + 1), data["x"].to_numpy()[:, None]
    slopes = np.linspace(-5, 5, 41) if at.slope_sd else np.zeros(1)
    tables = [_by(data["b"], _rows(data, at, grid + at.slope_sd * slope * x, left)) for slope in slopes]
    logs = special.logsumexp(tables, axis=0, b=special.softmax(-(slopes**2) / 2)[:, None, None])
    names = [name for name in "bac" if name in at.laws]
    for inner, outer in pairwise(names):
        peaks, masses = logs.max(1, keepdims=True), _masses(at.laws[inner], grid)
        summed = [np.correlate(level, masses, "same") for level in np.exp(logs - peaks)]
        logs = _by(data.groupby(inner)[outer].first(), peaks + np.log(np.maximum(summed, 1e-300)))
    return special.logsumexp(logs, axis=1, b=_masses(at.laws[names[-1]], grid)).sum()


def crossed_with_two(data, at, left=-np.inf, step=0.06, reach=5):
    """The effects of the two levels of a make a plane. Given those, the levels of b are independent."""
    outer = step * np.arange(-int(reach / step), int(reach / step) + 1)
    inner = np.linspace(-5.5, 5.5, 201) * at.laws["b"].std()
    table = np.linspace(inner[0] - reach, inner[-1] + reach, 4001)
    rows, total = _rows(data, at, table, left), at.laws["a"].logpdf(outer) + np.log(step)
    total = total[:, None] + total
    for level in data.groupby("b").indices.values():
        sides = (rows[level[data["a"].to_numpy()[level] == side]].sum(0) for side in (0, 1))
        first, second = (np.exp(np.interp(outer[:, None] + inner, table, side)) for side in sides)
        total += np.log(np.maximum(first * _masses(at.laws["b"], inner) @ second.T, 1e-300))
    return special.logsumexp(total)
