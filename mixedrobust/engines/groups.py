"""A chunk of whole groups in standardised coordinates, and the structure of their errors.

The errors of a group have scale matrix σ² S C S, where S = diag exp(Dη) and C is a correlation matrix.
`structure` is η followed by the raw parameters of C. Precision weights are already in the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.engines.summaries import Summaries, summarise
from mixedrobust.families.correlation import Correlation
from mixedrobust.families.processes import Process

_STEP = 1e-5


@dataclass(eq=False)
class Groups:
    read: Callable[[], Floats]  # a fresh [Z X y]', (q + p + 1) × rows, sorted by group and time
    q: int
    starts: Ints
    n: Floats  # observations in each group
    logdet: Floats  # what weights and the response's unit add to each group's log det Σ
    D: Floats  # columns × rows
    D_totals: Floats  # columns × groups, over observations
    time: Floats | None
    correlation: Correlation | None
    _latest: tuple[bytes, Summaries] | None = None

    @cached_property
    def rows(self) -> Floats:
        """Kept only when asked for: without an error structure, the summaries are all that a fit needs."""
        return self.read()

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.starts, append=self.D.shape[1])

    @cached_property
    def distinct_n(self) -> tuple[Floats, Ints]:
        return np.unique(self.n, return_inverse=True)

    @cached_property
    def process(self) -> Process | None:
        if self.correlation is None:
            return None
        time = np.zeros(self.D.shape[1]) if self.time is None else self.time
        return self.correlation._process(time, self.starts)

    def whiten(self, rows: Floats, structure: Floats) -> tuple[Floats, Floats]:
        """A whitened copy of the rows, and each group's log det(Σ / σ²)."""
        eta, raw = structure[: len(self.D)], structure[len(self.D) :]
        rows = rows * np.exp(-eta @ self.D) if len(eta) else rows.copy()
        logdet = self.logdet + 2 * (eta @ self.D_totals)
        if self.process is None:
            return rows, logdet
        rows, more = self.process.whiten(rows, raw)
        return rows, logdet + more

    def summaries(self, structure: Floats) -> Summaries:
        latest = self._latest
        if latest is None or latest[0] != structure.tobytes():
            rows, logdet = self.whiten(self.rows, structure) if len(structure) else (self.read(), self.logdet)
            starts = self.starts if self.process is None else self.process.white_starts
            latest = self._latest = structure.tobytes(), summarise(rows, self.q, starts, logdet)
        return latest[1]

    def effects_by_row(self, effects: Floats) -> Floats:
        """Zb for each of several b: … × q × groups gives … × rows."""
        return (effects.repeat(self.sizes, axis=-1) * self.rows[: self.q]).sum(-2)

    def expected_errors(
        self, beta: Floats, sigma: float, weight: Floats, first: Floats, second: Floats
    ) -> "ExpectedErrors":
        """From each group's E[W_e], E[W_e b] and E[W_e bb']."""
        mean = first / weight
        residual = np.append(-beta, 1) @ self.rows[self.q :] - self.effects_by_row(mean)
        spread = self.effects_by_row(second - first[:, None] * mean)
        left = np.vstack([residual, self.rows[: self.q]])
        right = np.vstack([residual * weight.repeat(self.sizes), spread])
        return ExpectedErrors(self, left / sigma, right / sigma)


@dataclass(frozen=True, eq=False)
class ExpectedErrors:
    """E[W_e ee' | y] / σ² = left'·right within each group: all that the error structure can learn from."""

    groups: Groups
    left: Floats
    right: Floats

    def loglik(self, structure: Floats) -> float:
        """The expected complete-data log-likelihood, up to a constant."""
        white, logdet = self.groups.whiten(np.vstack([self.left, self.right]), structure)
        return -0.5 * float(logdet.sum() + np.vdot(white[: len(self.left)], white[len(self.left) :]))

    def score(self, structure: Floats) -> Floats:
        """Its gradient, which by Fisher's identity is the score where the expectation was taken."""
        groups = self.groups
        if groups.process is None:
            misfit = (self.left * self.right).sum(0) * np.exp(-2 * structure @ groups.D)
            return groups.D @ misfit - groups.D_totals.sum(1)
        steps = _STEP * np.eye(len(structure))
        return np.array([self.loglik(structure + h) - self.loglik(structure - h) for h in steps]) / (
            2 * _STEP
        )
