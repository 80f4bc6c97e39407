"""The predictive law of each new response, as a finite mixture, and its quantiles.

A component is a node of the quadrature or a point mass. It is location + scale·Y, where (Y, R) is bivariate
t with correlation `rho`, given that R > −`cut`. Without skewness there is no R.

A component's distribution function is thus that of the extended skew-t law, P(Y ≤ h | R ≤ k). As in Owen
(1956), the quadrant is split into two wedges of a spherical law, whose radius has the survival function S(r²)
= (1 + r²/ν)^(−ν/2). For h > 0 and a ≥ 0,

    Q(h, a) = P(X₁ > h, X₂ > aX₁) = 1/2π ∫ S(h² cosh² u) / cosh u du,  from asinh a to ∞

and Q(h, −a) = T(−h) − Q(h, a). Everything is taken relative to T(k), which is tiny for an outlying group.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats, Ints
from mixedrobust.integrators.tolerances import (
    LONGEST_QUANTILE_STEP,
    MOST_QUANTILE_STEPS,
    QUANTILE_TOLERANCE,
    WEDGE_DEPTH,
    WEDGE_NEAR_ZERO,
    WEDGE_NORMAL_DF,
)
from mixedrobust.laws.mixing.interface import normal_mills


@dataclass(frozen=True, eq=False)
class Mixture:
    """Components of many rows, in one flat list. Every row has some."""

    row: Ints
    weight: Floats
    location: Floats
    scale: Floats
    df: Floats
    rho: Floats | None = None
    cut: Floats | None = None
    mixing: Floats | float = 1.0  # the mean of the t law's mixing variable, which the cut moves from 1

    def widened(self, variance: Floats) -> "Mixture":
        """The mixture with an error of that variance added to each row's squared scale."""
        scale = np.sqrt(self.scale**2 + variance[self.row] * self.mixing)
        return replace(self, scale=scale, rho=None if self.rho is None else self.rho * self.scale / scale)

    def limits(self, tail: float) -> tuple[Floats, Floats]:
        """Each row's quantiles with that probability below and above."""
        mirror = replace(self, location=-self.location, rho=None if self.rho is None else -self.rho)
        return self._quantile(tail), -mirror._quantile(tail)

    @cached_property
    def _log_kept(self) -> Floats:
        """For each component, log P(R > −cut)."""
        return np.zeros(len(self.row)) if self.cut is None else log_student_cdf(self.cut, self.df)

    @cached_property
    def _total(self) -> Floats:
        return np.bincount(self.row, self.weight)

    def _average(self, values: Floats, at: Ints | slice = slice(None)) -> Floats:
        """Each row's weighted mean of values for the components `at`."""
        return np.bincount(self.row[at], self.weight[at] * values, len(self._total)) / self._total

    def _cdf(self, x: Floats, at: Ints) -> Floats:
        """The distribution function at x, for the rows whose components are `at`."""
        h = (x[self.row[at]] - self.location[at]) / self.scale[at]
        if self.rho is None or self.cut is None:
            return self._average(student_cdf(h, self.df[at]), at)
        values = conditional_cdf(h, self.cut[at], -self.rho[at], self.df[at], self._log_kept[at])
        return self._average(values, at)

    def _rough_moments(self) -> tuple[Floats, Floats]:
        """A centre and a spread for each row, as if its components were normal and equally wide."""
        centres, scale = self.location, self.scale
        if self.rho is not None and self.cut is not None:
            mills = normal_mills(self.cut)
            centres = centres + scale * self.rho * mills
            scale = scale * np.sqrt(1 - self.rho**2 * np.clip(mills * (mills + self.cut), 0, 0.99))
        centre = self._average(centres)
        between = self._average(np.abs(centres - centre[self.row]))
        return centre, np.hypot(np.exp(self._average(np.log(scale))), between)

    def _quantile(self, probability: float) -> Floats:
        """Each row's quantile, or NaN if the search for it fails.

        It takes secant steps inside a bracket, in u = asinh(x standardised) against asinh(normal score).
        On those scales the distribution function is nearly straight, whatever its tails.
        """
        centre, spread = self._rough_moments()
        target = np.arcsinh(special.ndtri(probability))
        u = np.full(len(centre), target)
        low, high = np.full(len(u), -np.inf), np.full(len(u), np.inf)
        last_u, last_gap = np.full((2, len(u)), np.nan)
        active = np.ones(len(u), bool)
        for _ in range(MOST_QUANTILE_STEPS):
            cdf = self._cdf(centre + spread * np.sinh(u), np.flatnonzero(active[self.row]))
            gap = np.arcsinh(special.ndtri(np.clip(cdf, 1e-300, 1 - 1e-16))) - target
            low, high = np.where(gap < 0, u, low), np.where(gap > 0, u, high)
            active &= ~((np.abs(gap) < QUANTILE_TOLERANCE / 3) | (high - low < 1e-13))
            if not active.any():
                break
            moved = np.abs(u - last_u) > 0
            slope = np.divide(gap - last_gap, u - last_u, out=np.ones(len(u)), where=moved)
            trial = u - np.clip(gap / np.fmax(slope, 1e-300), -LONGEST_QUANTILE_STEP, LONGEST_QUANTILE_STEP)
            stalled = (trial <= low) | (trial >= high) | (np.abs(gap) > 0.5 * np.abs(last_gap))
            trial = np.where(stalled & np.isfinite(high - low), (low + high) / 2, trial)
            last_u, last_gap, u = u, gap, np.where(active, trial, u)
        return np.where(active, np.nan, centre + spread * np.sinh(u))


_POINTS, _WEIGHTS = special.roots_sh_legendre(20)


def student_cdf(x: Floats, df: Floats) -> Floats:
    """T(x), for df that are all finite or all infinite."""
    return special.ndtr(x) if np.isinf(df).all() else special.stdtr(df, x)


def log_student_cdf(x: Floats, df: Floats) -> Floats:
    """log T(x), also where T underflows."""
    value = student_cdf(x, df)
    log_cdf, far = np.log(np.maximum(value, 1e-300)), value < 1e-290
    log_cdf[far] = np.log(2) + _log_wedge(-x[far], np.zeros(far.sum()), df[far])
    return log_cdf


def conditional_cdf(h: Floats, k: Floats, correlation: Floats, df: Floats, log_given: Floats) -> Floats:
    """P(Y ≤ h | R ≤ k), where `log_given` is log T(k)."""
    h, k = (np.where(np.abs(x) < WEDGE_NEAR_ZERO, WEDGE_NEAR_ZERO, x) for x in (h, k))
    root = np.sqrt(np.maximum((1 - correlation) * (1 + correlation), 1e-16))
    total = np.exp(np.where((h > 0) & (k > 0), -log_given, -np.inf))
    for edge, other in ((h, k), (k, h)):
        distance = np.abs(edge)
        slope = (correlation * edge - other) / (distance * root)
        wedge, wide = np.exp(_log_wedge(distance, np.abs(slope), df) - log_given), slope < 0
        wedge[wide] = np.exp(log_student_cdf(-distance[wide], df[wide]) - log_given[wide]) - wedge[wide]
        total -= np.sign(edge) * wedge
    return total


def _log_wedge(h: Floats, a: Floats, df: Floats) -> Floats:
    """log Q(h, a)."""
    df = np.minimum(df, WEDGE_NORMAL_DF)
    nearest = h * h * (1 + a * a)
    farthest = nearest + (df + nearest) * np.expm1(2 * WEDGE_DEPTH / df)
    start = np.arcsinh(a)
    width = np.clip(np.arccosh(np.sqrt(farthest) / h) - start, 1e-300, WEDGE_DEPTH)
    cosh = np.cosh(start + _POINTS[:, None] * width)
    fall = np.log1p(np.maximum((h * cosh) ** 2 - nearest, 0) / (df + nearest))
    integral = _WEIGHTS @ (np.exp(-0.5 * df * fall) / cosh)
    return np.log(integral / (2 * np.pi)) + np.log(width) - 0.5 * df * np.log1p(nearest / df)
