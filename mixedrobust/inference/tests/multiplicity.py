"""p-values and intervals that hold for a whole family of comparisons at once."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from mixedrobust.arrays import Floats, Ints
from mixedrobust.inference.tolerances import (
    BONFERRONI_TAIL,
    CRITICAL_VALUE_ERROR,
    DUNNETT_GRID,
    DUNNETT_POINTS,
    QUANTILE_NODES,
)

ADJUSTMENTS = ("tukey", "dunnett", "holm", "bonferroni", "none")


def adjusted(
    table: pd.DataFrame,
    families: Ints,
    method: str,
    level: float,
    n_means: Ints,
    covariance: Callable[[Ints], Floats],
) -> pd.DataFrame:
    """The table of separate t tests with its p-values and limits adjusted, in each of the `families`.

    `n_means` has the number of means that each family compares, and `covariance` gives that of some rows'
    estimates. A row without a test counts in no family.
    """
    tested = np.flatnonzero(table["p_value"].notna())
    if method == "none" or not len(tested) or np.bincount(families).max() == 1:
        return table
    t, df, single = np.abs(table[["statistic", "df", "p_value"]].to_numpy()).T
    p_values, critical = np.full((2, len(table)), np.nan)
    if method == "tukey":
        for count in np.unique(n_means[families[tested]]):
            rows = tested[n_means[families[tested]] == count]
            p_values[rows], critical[rows] = _tukey(t[rows], df[rows], count, level)
    else:
        for rows in np.split(tested, np.flatnonzero(np.diff(families[tested])) + 1):
            if method == "dunnett" and len(rows) > 1:
                p_values[rows], critical[rows] = _dunnett(t[rows], df[rows], covariance(rows), level)
            else:
                p_values[rows] = _holm(single[rows]) if method == "holm" else len(rows) * single[rows]
                critical[rows] = _t_beyond((1 - level) / len(rows), df[rows])
    # An integral can be lost in rounding far in the tail, where these two bounds on it take over.
    n_tests = np.bincount(families, table["p_value"].notna())[families]
    p_values = np.clip(p_values, single, np.minimum(single * n_tests, 1))
    margin = table["std_error"] * np.nan_to_num(critical)
    margin = margin.where(table["p_value"].notna() | (table["std_error"] == 0))
    return table.assign(
        p_value=p_values, conf_low=table["estimate"] - margin, conf_high=table["estimate"] + margin
    )


def describe_adjustment(method: str, means: Ints, tests: Ints) -> str:
    """The start of a note under the table, or nothing, from each family's numbers of means and of tests."""
    if tests.max() < 2:
        return ""
    n_means, n_tests = (
        " to ".join(map(str, np.unique([counts.min(), counts.max()])))
        for counts in (means[tests > 0], tests[tests > 0])
    )
    return {
        "tukey": f"p-values and intervals have Tukey's adjustment for {n_means} means",
        "dunnett": f"p-values and intervals have Dunnett's adjustment for {n_tests} comparisons",
        "holm": f"p-values have Holm's adjustment for {n_tests} tests, and intervals have Bonferroni's",
        "bonferroni": f"p-values and intervals have Bonferroni's adjustment for {n_tests} tests",
    }.get(method, "")


def _t_beyond(chance: Floats | float, df: Floats | float) -> Floats:
    """The value that |t| exceeds with this chance."""
    return -np.where(np.isinf(df), special.ndtri(chance / 2), special.stdtrit(df, chance / 2))


def _holm(p_values: Floats) -> Floats:
    order, stepped = np.argsort(p_values), np.empty(len(p_values))
    stepped[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return stepped


def _tukey(t: Floats, df: Floats, n_means: int, level: float) -> tuple[Floats, Floats]:
    from scipy.stats import studentized_range

    quantiles = _by_df(partial(studentized_range.ppf, level, n_means), df)
    return studentized_range.sf(np.sqrt(2) * t, n_means, df), quantiles / np.sqrt(2)


def _dunnett(t: Floats, df: Floats, cov: Floats, level: float) -> tuple[Floats, Floats]:
    largest = _LargestT(cov)
    p_values = np.array([largest.beyond(*row) for row in zip(t, df, strict=True)])
    return p_values, _by_df(np.vectorize(partial(largest.quantile, level)), df)


def _by_df(quantile: Callable[[Floats], Floats], df: Floats) -> Floats:
    """Each quantile can take a good part of a second, so many are interpolated in 1/df."""
    distinct, which = np.unique(df.round(4), return_inverse=True)
    if len(distinct) <= QUANTILE_NODES:
        return quantile(distinct)[which]
    curve = np.polynomial.Chebyshev.interpolate(
        lambda x: np.log(quantile(1 / x)), QUANTILE_NODES - 1, 1 / distinct[[-1, 0]]
    )
    return np.exp(curve(1 / df))


class _Interpolator:
    """Many points, at which slow but smooth functions are interpolated from a few."""

    def __init__(self, points: Floats) -> None:
        self._grid = np.linspace(points.min(), points.max(), DUNNETT_GRID)
        places = np.interp(points, self._grid, np.arange(DUNNETT_GRID))
        self._below = np.minimum(places.astype(np.intp), DUNNETT_GRID - 2)
        self._share = places - self._below

    def of(self, function: Callable[[Floats], Floats]) -> Floats:
        values = function(self._grid)
        return values[self._below] + self._share * np.diff(values)[self._below]


class _LargestT:
    """The law of the largest |t| among estimates with any covariance and one estimate of their scale.

    The chance that some statistic exceeds t is the sum of each one's chance, times the mean of one over the
    number that exceed t when that one does (Owen, Maximov and Chertkov, 2019). That mean is taken on a fixed
    Sobol' net, so it is the same on every run. Its error is relative, so the smallest p-values keep their
    digits, which they do not in SciPy's multivariate t.
    """

    def __init__(self, cov: Floats) -> None:
        from scipy.stats import qmc

        errors = np.sqrt(np.diag(cov))
        correlation = cov / np.outer(errors, errors)
        values, vectors = np.linalg.eigh(correlation)
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        # Each statistic has its own block of the sequence, so that their errors average out.
        count = len(cov)
        each = 2 ** max(int(np.log2(DUNNETT_POINTS / count)), 5)
        total = 2 ** int(np.ceil(np.log2(count * each)))
        points = qmc.Sobol(count + 2, scramble=False).random(total)[: count * each] + 0.5 / total
        self._tail, self._scale = (
            _Interpolator(np.log(points[:, 0])),
            _Interpolator(special.ndtri(points[:, 1])),
        )
        normal, own = root @ special.ndtri(points.T[2:]), np.repeat(np.arange(count), each)
        self._slopes = correlation[:, own]
        self._rest = normal - self._slopes * normal[own, np.arange(len(own))]

    def beyond(self, t: float, df: float) -> float:
        single = 2 * (special.ndtr(-t) if np.isinf(df) else special.stdtr(df, -t))
        if single < BONFERRONI_TAIL:
            return len(self._rest) * single
        given, spread = self._tail.of(lambda x: _t_beyond(single * np.exp(x), df)), np.ones(1)
        if np.isfinite(df):  # given one statistic, the others are t with one more df
            spread = np.hypot(np.sqrt(df), given) * self._scale.of(
                lambda z: special.chdtri(df + 1, special.ndtr(z)) ** -0.5
            )
        exceed = (np.abs(self._slopes * given + spread * self._rest) >= t).sum(axis=0)
        return float(len(self._rest) * single * np.mean(1 / np.maximum(exceed, 1)))

    def quantile(self, level: float, df: float) -> float:
        from scipy.optimize import brentq

        # It lies between those of one test and of Bonferroni's rule.
        low, high = (float(_t_beyond((1 - level) / count, df)) for count in (0.999, 1.001 * len(self._rest)))
        return float(
            brentq(lambda t: np.log(self.beyond(t, df) / (1 - level)), low, high, xtol=CRITICAL_VALUE_ERROR)
        )
