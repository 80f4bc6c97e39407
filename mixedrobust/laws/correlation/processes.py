"""Correlated errors within groups: how to remove their correlation, and how to put it in.

Rows are sorted by group and time and lie along the last axis. `raw` is a structure's unconstrained
parameter vector. The processes here take time linear in the number of rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from mixedrobust.arrays import Floats, Ints


class Whitened(NamedTuple):
    """Rows with their correlation removed."""

    rows: Floats
    logdet: Floats  # of each group's matrix


class ProcessScore(NamedTuple):
    """What a matrix E of expected products of errors says about C."""

    misfit: Floats  # the diagonal of C⁻¹E
    raw_score: Floats  # the slopes of −½ Σ (repeats·log det C + tr C⁻¹E)


class Predictors(NamedTuple):
    """Entry j of each is for the prediction of a value from the j before it."""

    coefficients: Floats
    sd: Floats  # of its error


class Process(ABC):
    """A correlation matrix C for each run of rows that begins at one of `starts`."""

    def __init__(self, time: Floats, starts: Ints) -> None:
        self.starts = starts
        self.sizes = np.diff(starts, append=len(time))
        self.white_starts = starts

    @abstractmethod
    def whiten(self, u: Floats, raw: Floats) -> Whitened:
        """Rows w, grouped by `white_starts`, with ww' = uC⁻¹u' in each group; and each log det C."""

    @abstractmethod
    def draw(self, raw: Floats, rng: np.random.Generator) -> Floats:
        """One normal vector with these correlations and unit variances."""

    def innovations(self, u: Floats, raw: Floats) -> Floats:
        """One uncorrelated value of unit variance for each entry of the vector u."""
        return self.whiten(u[None], raw).rows[0]

    def score(self, left: Floats, right: Floats, raw: Floats, repeats: Floats) -> ProcessScore | None:
        """The score at E = left'·right; or None if there is no quicker way to it than differences."""
        return None

    def information(self, raw: Floats, repeats: Floats) -> Floats | None:
        """The expected information of normal errors about log σ and `raw`, if it is quick to find."""
        return None


class Markov(Process):
    """Each row has correlation `decay(gap, raw)` with the one before, and no other memory."""

    def __init__(self, time: Floats, starts: Ints, decay: Callable[[Floats, Floats], Floats]) -> None:
        super().__init__(time, starts)
        gaps = np.diff(time, prepend=0.0)
        gaps[starts] = 1
        self._gaps, self._which = np.unique(gaps, return_inverse=True)
        self._decay = decay

    def _links(self, raw: Floats) -> tuple[Floats, Floats]:
        """Each row's correlation with the one before, and the SD of its innovation."""
        rho = self._decay(self._gaps, raw)[self._which]
        rho[self.starts] = 0
        return rho, np.sqrt((1 - rho) * (1 + rho))

    def whiten(self, u: Floats, raw: Floats) -> Whitened:
        rho, sd = self._links(raw)
        white = u.copy()
        white[:, 1:] -= rho[1:] * u[:, :-1]
        white /= sd
        return Whitened(white, 2 * np.add.reduceat(np.log(sd), self.starts))

    def draw(self, raw: Floats, rng: np.random.Generator) -> Floats:
        rho, sd = self._links(raw)
        bands = np.stack([np.ones_like(rho), -np.roll(rho, -1)])
        return linalg.solve_banded((1, 0), bands, sd * rng.standard_normal(len(sd)))


class Equicorrelated(Process):
    """Every pair of a group's rows has correlation tanh(raw)."""

    def _times_power(self, u: Floats, raw: Floats, power: float) -> tuple[Floats, Floats]:
        """u times that power of C, and each log det C."""
        rho = np.tanh(raw[0])
        along, across = 1 + (self.sizes - 1) * rho, 1 - rho
        means = np.add.reduceat(u, self.starts, axis=-1) / self.sizes
        shift = np.repeat(means * (along**power - across**power), self.sizes, axis=-1)
        return u * across**power + shift, np.log(along) + (self.sizes - 1) * np.log(across)

    def whiten(self, u: Floats, raw: Floats) -> Whitened:
        return Whitened(*self._times_power(u, raw, -0.5))

    def draw(self, raw: Floats, rng: np.random.Generator) -> Floats:
        return self._times_power(rng.standard_normal(self.sizes.sum()), raw, 0.5)[0]


def levinson(raw: Floats) -> Predictors:
    """The best linear predictors of a series with partial autocorrelations tanh(raw)."""
    partial = np.tanh(raw)
    predictors = np.zeros((len(raw) + 1, len(raw)))
    for j, value in enumerate(partial):
        predictors[j + 1, :j] = predictors[j, :j] - value * predictors[j, :j][::-1]
        predictors[j + 1, j] = value
    return Predictors(predictors, np.cumprod(np.r_[1, 1 / np.cosh(raw)]))


def autocorrelations(raw: Floats, longest: int) -> Floats:
    """The correlations at lags 0 to `longest` of an AR process with partial autocorrelations tanh(raw)."""
    predictors, order, acf = levinson(raw).coefficients, len(raw), np.ones(longest + 1)
    for lag in range(1, len(acf)):
        memory = min(lag, order)
        acf[lag] = predictors[memory, :memory] @ acf[lag - memory : lag][::-1]
    return acf


class Autoregression(Process):
    """A stationary AR(p) process seen at whole-number times.

    The series is laid on the full grid of times, where its precision Q = F'F is banded. Filling each
    gap m with its conditional mean, −Q_mm⁻¹ Q_mo u, leaves the quadratic form of the observed rows
    unchanged, and log det C is that of the full grid plus log det Q_mm.
    """

    def __init__(self, time: Floats, starts: Ints, order: int) -> None:
        super().__init__(time, starts)
        since_first = np.rint(time - np.repeat(time[starts], self.sizes)).astype(np.intp)
        self._spans = since_first[starts + self.sizes - 1] + 1
        self.white_starts = np.cumsum(self._spans) - self._spans
        self._seen = since_first + np.repeat(self.white_starts, self.sizes)
        self._age = np.arange(self._spans.sum()) - np.repeat(self.white_starts, self._spans)
        self._missing = np.delete(np.arange(len(self._age)), self._seen)
        self._order = order

    def _bands(self, raw: Floats) -> Floats:
        """F in LAPACK's lower band storage: entry [lag, t] is F[t + lag, t]."""
        predictors, sd = levinson(raw)
        rows = np.column_stack([np.ones(len(sd)), -predictors]) / sd[:, None]
        memory = np.minimum(self._age, self._order)
        return np.stack([np.roll(rows[memory, lag], -lag) for lag in range(self._order + 1)])

    def whiten(self, u: Floats, raw: Floats) -> Whitened:
        bands, missing = self._bands(raw), self._missing
        full = np.zeros((len(u), bands.shape[1]))
        full[:, self._seen] = u
        white, logdet = _filter(bands, full), -2 * np.log(bands[0])
        if len(missing):
            factor = linalg.cholesky_banded(self._gap_precision(bands), lower=True, check_finite=False)
            last = bands.shape[1] - 1
            pull: Any = sum(
                b[missing] * white[:, np.minimum(missing + lag, last)] for lag, b in enumerate(bands)
            )
            full[:, missing] = -linalg.cho_solve_banded((factor, True), pull.T, check_finite=False).T
            white = _filter(bands, full)
            logdet[missing] += 2 * np.log(factor[0])
        return Whitened(white, np.add.reduceat(logdet, self.white_starts))

    def _gap_precision(self, bands: Floats) -> Floats:
        """Q_mm in LAPACK's lower band storage."""
        missing, width = self._missing, min(self._order + 1, len(self._missing))
        precision = np.zeros((width, len(missing)))
        for offset in range(width):
            first, second = missing[: len(missing) - offset], missing[offset:]
            for lag in range(self._order + 1):
                other = lag - (second - first)
                product = bands[lag, first] * bands[np.maximum(other, 0), second]
                precision[offset, : len(first)] += np.where(other >= 0, product, 0)
        return precision

    def draw(self, raw: Floats, rng: np.random.Generator) -> Floats:
        bands = self._bands(raw)
        return linalg.solve_banded((self._order, 0), bands, rng.standard_normal(bands.shape[1]))[self._seen]

    def innovations(self, u: Floats, raw: Floats) -> Floats:
        if not len(self._missing):
            return super().innovations(u, raw)
        # Gaps make each prediction depend on the whole past: a Kalman filter, all groups in step.
        predictors, sd = levinson(raw)
        values = np.full(len(self._age), np.nan)
        values[self._seen] = u
        longest_first = np.argsort(-self._spans, kind="stable")
        firsts, spans = self.white_starts[longest_first], self._spans[longest_first]
        state = np.zeros((len(firsts), self._order))
        cov = np.zeros((len(firsts), self._order, self._order))
        advance = np.eye(self._order, k=-1)
        for age, alive in enumerate(np.searchsorted(-spans, -np.arange(spans[0]))):
            advance[0] = predictors[min(age, self._order)]
            state, cov = state[:alive] @ advance.T, advance @ cov[:alive] @ advance.T
            cov[:, 0, 0] += sd[min(age, self._order)] ** 2
            here, spread = firsts[:alive] + age, np.sqrt(cov[:, 0, 0])
            values[here] = (values[here] - state[:, 0]) / spread
            gain = np.where(np.isfinite(values[here])[:, None], cov[:, 0] / spread[:, None], 0)
            state += gain * np.nan_to_num(values[here])[:, None]
            cov -= gain[:, :, None] * gain[:, None, :]
        return values[self._seen]


def _filter(bands: Floats, u: Floats) -> Floats:
    """Fu for each row of u."""
    white = bands[0] * u
    for lag in range(1, len(bands)):
        white[:, lag:] += bands[lag, :-lag] * u[:, :-lag]
    return white
