"""A chunk of whole groups in standardised coordinates, and the structure of their errors.

The errors of a group have scale matrix σ² S C S, where S = diag exp(Dη) and C is a correlation matrix.
`structure` is η followed by the raw parameters of C. Precision weights are already in the rows.

Once whitened, a group's rows are split into the part that its random effects can explain and the rest.
With Z = QR for a group, `top` is Q'[Z X y] and `rest` is [X y] less its projection on Q. Groups lie
along the last axis, so that one NumPy operation serves them all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.differences import derivatives
from mixedrobust.laws.correlation.processes import Process, Whitened
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.problem.tolerances import (
    CANCELLING_SQUARES,
    JACOBI_TOLERANCE,
    MOST_JACOBI_SWEEPS,
    SPANNED_IN_GROUP,
    STRUCTURE_STEP,
)


class Residuals(NamedTuple):
    """r = y − Xβ, whitened and split by the span of each group's Z."""

    between: Floats  # Q'r, as q × groups
    within: Floats  # the rest, by row
    squares: Floats  # the rest's sum of squares, by group


class Diagonalised(NamedTuple):
    """Groups lie along the last axis."""

    B: Floats
    turn: Floats  # the rotation E
    lam: Floats  # the squared lengths of B's rows


class DistinctSizes(NamedTuple):
    sizes: Floats
    which: Ints  # each group's place among them


@dataclass(frozen=True, eq=False)
class Summaries:
    top: Floats  # q × (q + p + 1) × groups
    rest: Floats  # (p + 1) × rows
    starts: Ints
    sizes: Ints
    logdet: Floats  # of each group's Σ / σ²

    @cached_property
    def R(self) -> Floats:
        return np.ascontiguousarray(self.top[:, : len(self.top)])

    @property
    def between(self) -> Floats:
        """Q'[X y]."""
        return self.top[:, len(self.top) :]

    @cached_property
    def pooled(self) -> Floats:
        """The cross-products of `rest` over all groups."""
        return self.rest @ self.rest.T

    def pooled_squares(self, coefficients: Floats) -> float:
        """The sum of squares of a combination of `rest`; from the rows, where the products would cancel."""
        squares = coefficients @ self.pooled @ coefficients
        if squares < CANCELLING_SQUARES * (coefficients**2 @ self.pooled.diagonal()):
            within = coefficients @ self.rest
            squares = within @ within
        return float(squares)

    @cached_property
    def gram(self) -> Floats:
        """Z'Z, q × q × groups."""
        return np.einsum("jag,jbg->abg", self.R, self.R)

    def residuals(self, beta: Floats) -> Residuals:
        """The parts of y − Xβ. Here and in the scores, a stack of β adds an axis before the last."""
        coefficients = np.concatenate([-beta, np.ones((*beta.shape[:-1], 1))], axis=-1)
        within = coefficients @ self.rest
        return Residuals(
            coefficients @ self.between, within, np.add.reduceat(within * within, self.starts, -1)
        )

    def beta_score(self, residual: Floats, within: Floats, weight: Floats) -> Floats:
        """Σ X'(Q·residual + weight·within), with β along the first axis."""
        score = self.rest @ (within * weight.repeat(self.sizes, -1)).T
        for between, part in zip(self.between, residual, strict=True):
            score += between @ part.T
        return score[:-1]

    def beta_scores(self, residual: Floats, within: Floats, weight: Floats) -> Floats:
        """Each group's share of `beta_score`."""
        rest = [np.add.reduceat(row * within, self.starts, -1) for row in self.rest[:-1]]
        scores = np.einsum("jcg,j...g->c...g", self.between[:, :-1], residual)
        return scores + weight * np.reshape(rest, scores.shape)

    def weighted_gram(self, weight: Floats) -> Floats:
        """Σ weight·[X y]'[X y]."""
        between = ((self.between * weight) @ self.between.transpose(0, 2, 1)).sum(0)
        return between + (self.rest * weight.repeat(self.sizes)) @ self.rest.T

    def group_grams(self) -> Floats:
        """[X y]'[X y], with the groups along the last axis."""
        within = np.stack([np.add.reduceat(self.rest * row, self.starts, axis=1) for row in self.rest])
        return within + np.einsum("jag,jbg->abg", self.between, self.between)


def summarise(rows: Floats, q: int, starts: Ints, logdet: Floats) -> Summaries:
    """The summaries, by modified Gram–Schmidt on the first q of `rows`, which it overwrites."""
    sizes = np.diff(starts, append=rows.shape[1])
    # Row by row through one buffer, since fresh memory costs more than the arithmetic.
    top, scratch = np.zeros((q, len(rows), len(starts))), np.empty(rows.shape[1])
    for j in range(q):
        products = np.array(
            [np.add.reduceat(np.multiply(row, rows[j], out=scratch), starts) for row in rows[j:]]
        )
        spanned = products[0] <= SPANNED_IN_GROUP * (top[:j, j] ** 2).sum(0)
        square = np.where(spanned, np.inf, products[0])
        top[j, j:] = products / np.sqrt(square)
        for row, slope in zip(rows[j + 1 :], products[1:] / square, strict=True):
            row -= np.multiply(slope.repeat(sizes), rows[j], out=scratch)
    return Summaries(top, rows[q:], starts, sizes, logdet)


def diagonalise(R: Floats, A: Floats) -> Diagonalised:
    """For each group: B = E·R·A with orthogonal rows, the rotation E, and the rows' squared lengths λ.

    One-sided Jacobi rotations keep small λ accurate beside large ones, and two rows need just one.
    For a stack of A, the groups come once for each.
    """
    q, k = A.shape[-2:]
    turned = A.reshape(-1, q, k).transpose(2, 0, 1).reshape(-1, q) @ R
    rows = np.zeros((q, k + q, turned.size // (q * k)))
    rows[:, :k] = turned.reshape(q, k, -1)
    for j in range(q):
        rows[j, k + j] = 1
    B = rows[:, :k]
    for _ in range(MOST_JACOBI_SWEEPS if q > 2 else q - 1):
        largest = 0.0
        for i in range(q - 1):
            for j in range(i + 1, q):
                pair = B[i : j + 1 : j - i]
                (first, cross), (_, second) = np.einsum("akg,bkg->abg", pair, pair)
                half = 0.5 * (first - second)
                tangent = cross / (half + np.copysign(np.sqrt(half * half + cross * cross) + 1e-300, half))
                cosine = 1 / np.sqrt(1 + tangent * tangent)
                turned = rows[i] + tangent * rows[j]
                rows[j] -= tangent * rows[i]
                rows[j] *= cosine
                np.multiply(turned, cosine, out=rows[i])
                if q > 2:
                    largest = max(largest, np.max(cross * cross / ((first + 1e-6) * (second + 1e-6))))
        # Convergence is quadratic, so the sweep that met only such small angles has finished the job.
        if not largest > JACOBI_TOLERANCE:
            break
    return Diagonalised(B, rows[:, k:], np.einsum("jkg,jkg->jg", B, B))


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
    series: Ints | None = None  # where each series starts, if a group can hold several
    repeats: Floats | None = None  # how many series each one stands for, if they have been pooled
    _latest: tuple[bytes, Summaries] | None = None

    @cached_property
    def rows(self) -> Floats:
        """[Z X y]', kept only when asked for: without an error structure, a fit needs only the summaries."""
        return self.read()

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.starts, append=self.D.shape[1])

    @cached_property
    def distinct_n(self) -> DistinctSizes:
        return DistinctSizes(*np.unique(self.n, return_inverse=True))

    @cached_property
    def process(self) -> Process | None:
        if self.correlation is None:
            return None
        time = np.zeros(self.D.shape[1]) if self.time is None else self.time
        return self.correlation._process(time, self.starts if self.series is None else self.series)

    @cached_property
    def _first_series(self) -> Ints:
        return np.searchsorted(self.starts if self.series is None else self.series, self.starts)

    @cached_property
    def white_starts(self) -> Ints:
        """Where each group's whitened rows begin."""
        return self.starts if self.process is None else self.process.white_starts[self._first_series]

    def whiten(self, rows: Floats, structure: Floats) -> Whitened:
        """A whitened copy of the rows, and each group's log det(Σ / σ²)."""
        eta, raw = structure[: len(self.D)], structure[len(self.D) :]
        rows = rows * np.exp(-eta @ self.D) if len(eta) or self.process is None else rows
        logdet = self.logdet + 2 * (eta @ self.D_totals)
        if self.process is None:
            return Whitened(rows, logdet)
        rows, of_correlation = self.process.whiten(rows, raw)
        of_correlation = of_correlation if self.repeats is None else of_correlation * self.repeats
        of_correlation = (
            of_correlation if self.series is None else np.add.reduceat(of_correlation, self._first_series)
        )
        return Whitened(rows, logdet + of_correlation)

    def summaries(self, structure: Floats) -> Summaries:
        """The summaries of the rows as this structure whitens them. The latest are kept."""
        latest = self._latest
        if latest is None or latest[0] != structure.tobytes():
            rows, logdet = self.whiten(self.rows, structure) if len(structure) else (self.read(), self.logdet)
            latest = self._latest = structure.tobytes(), summarise(rows, self.q, self.white_starts, logdet)
        return latest[1]

    def effects_by_row(self, effects: Floats) -> Floats:
        """Zb for each of several b: … × q × groups gives … × rows."""
        return (effects.repeat(self.sizes, axis=-1) * self.rows[: self.q]).sum(-2)

    def expected_errors(
        self, beta: Floats, sigma: float, weight: Floats, first: Floats, second: Floats
    ) -> "ExpectedErrors":
        """The errors' expected products, from each group's E[W_e], E[W_e b] and E[W_e bb']."""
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

    def group_scores(self, structure: Floats) -> Floats:
        """Each group's share of `score`: parameters × groups."""
        groups, count = self.groups, len(self.left)
        rows = np.vstack([self.left, self.right])

        def deviances(point: Floats) -> Floats:
            white, logdet = groups.whiten(rows, point)
            return logdet + np.add.reduceat((white[:count] * white[count:]).sum(0), groups.white_starts)

        return -0.5 * derivatives(deviances, structure, STRUCTURE_STEP)

    def score(self, structure: Floats) -> Floats:
        """The gradient of `loglik`: by Fisher's identity, the score where the expectation was taken."""
        groups = self.groups
        if groups.process is None:
            misfit = (self.left * self.right).sum(0) * np.exp(-2 * structure @ groups.D)
            return groups.D @ misfit - groups.D_totals.sum(1)
        eta, raw = np.split(structure, [len(groups.D)])
        left, right = self.left, self.right
        if len(eta):
            scale = np.exp(-eta @ groups.D)
            left, right = left * scale, right * scale
        repeats = np.ones(len(groups.process.starts)) if groups.repeats is None else groups.repeats
        if (exact := groups.process.score(left, right, raw, repeats)) is not None:
            return np.r_[groups.D @ exact.misfit - groups.D_totals.sum(1), exact.raw_score]
        return derivatives(self.loglik, structure, STRUCTURE_STEP)
