"""The likelihood of nested or crossed factors, by importance sampling.

Given the effects of the other factors, the levels of the largest are independent, and are integrated one by
one. The others are drawn together, from the normal model of expectation propagation with t tails added. Parts
of the design that share no level, such as the outermost groups of a nested one, are separate integrals, so
the error grows only with the root of their number.
"""

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from mixedrobust.arrays import Floats, Ints
from mixedrobust.integrators.propagation.likelihood import Propagation
from mixedrobust.integrators.propagation.normal_model import NormalModel
from mixedrobust.integrators.sampling.levels import CELLS_AT_ONCE, log_mean, log_prior, propose, runs

_LEAST_DF = 4
_FEWEST_POINTS, _MOST_POINTS = 24, 200  # for a level with one effect


class FactorSampler:
    def __init__(self, likelihood: Propagation, theta: Floats) -> None:
        self._model = model = NormalModel(likelihood, theta)
        self._row_law, self._shift = likelihood.row_law(theta, False), likelihood.unit_shift
        self._inner, *self._outer = model.order
        self._parts = _parts([grouping.codes for grouping in model.groupings])
        self._sums = [_summing(part) for part in self._parts]
        inner = model.groupings[self._inner]
        self._row_sums, self._level_sums = (
            _summing(self._parts[self._inner][inner.codes]),
            _summing(inner.codes),
        )
        self._covs = np.linalg.inv(model.level_precisions(self._inner))
        self._sizes = sum(np.bincount(self._parts[f]) * model.groupings[f].Z.shape[1] for f in self._outer)
        # The levels of one part multiply their errors.
        points = np.clip(
            3 * np.sqrt(np.bincount(self._parts[self._inner]).max()), _FEWEST_POINTS, _MOST_POINTS
        )
        self._points = int(points) * min(2 ** (inner.Z.shape[1] - 1), 8)
        self.cost = self._points * len(inner.codes)

    def loglik(self, draws: int, rng: np.random.Generator) -> tuple[float, float]:
        """The estimate and its standard error."""
        step = int(np.clip(10 * CELLS_AT_ONCE // len(self._model.tau), 1, 128))
        batches = [self._log_weights(min(step, draws - done), rng) for done in range(0, draws, step)]
        value, error = log_mean(np.hstack(batches))
        outer_log_det = self._model.log_det + np.linalg.slogdet(self._covs)[1].sum()
        return value - outer_log_det / 2 + self._shift, error

    def _log_weights(self, count: int, rng: np.random.Generator) -> Floats:
        """Parts × draws, but for the determinant of the proposal."""
        model, inner, size = self._model, self._inner, np.asarray(self._sizes)[:, None]
        deviations, df = model.deviations(count, rng), np.maximum(2 * size, _LEAST_DF)
        stretch = np.sqrt(df / rng.chisquare(df, (len(df), count)))
        moved, squares, total = np.zeros((len(model.tau), count)), 0.0, 0.0
        for f in self._outer:
            t, grouping = deviations[f] * stretch[self._parts[f], None], model.groupings[f]
            moved += np.einsum("rq,rqd->rd", grouping.Z, t[grouping.codes])
            squares += self._sums[f] @ (t * t).sum(1)
            prior = log_prior(model.laws[f], model.to_u(f, t)) + np.linalg.slogdet(model.roots[f])[1][:, None]
            total += self._sums[f] @ prior
        pulls = np.stack(
            [self._level_sums @ (moved * (model.tau * z)[:, None]) for z in model.groupings[inner].Z.T], 1
        )
        back = self._covs @ pulls
        squares += self._row_sums @ (model.tau[:, None] * moved**2) - self._sums[inner] @ (pulls * back).sum(
            1
        )
        constant = special.gammaln((df + size) / 2) - special.gammaln(df / 2) - size / 2 * np.log(np.pi * df)
        proposal = constant - (df + size) / 2 * np.log1p(squares / df)
        return (
            total - proposal + self._sums[inner] @ self._inner_logliks(moved, model.to_u(inner, -back), rng)
        )

    def _inner_logliks(self, moved: Floats, centres: Floats, rng: np.random.Generator) -> Floats:
        """Levels × draws, given how far the other factors have moved each row's predictor."""
        model, f = self._model, self._inner
        codes, loads, logliks = model.groupings[f].codes, model.loads[f], np.empty(centres.shape[:2])
        others = (model.predictor - (loads * model.means[f][codes]).sum(1))[:, None] + moved
        roots = model.roots[f] @ np.linalg.cholesky(self._covs)
        for run in runs(codes, moved.shape[1] * self._points):
            u, log_volume = propose(centres[run.levels], roots[run.levels], self._points, rng)
            predictor = others[run.rows, :, None] + np.einsum("rq,rdkq->rdk", loads[run.rows], u[run.owner])
            rows = np.add.reduceat(self._row_law.log_density(run.rows, predictor), run.starts)
            logliks[run.levels] = special.logsumexp(rows + log_volume + log_prior(model.laws[f], u), axis=2)
        return logliks


def _parts(codes: list[Ints]) -> list[Ints]:
    """For each factor, the connected part of the design that each level lies in."""
    edges = np.cumsum([0, *(each.max() + 1 for each in codes)])
    others = np.concatenate([each + edge for each, edge in zip(codes[1:], edges[1:], strict=False)])
    links = (np.ones(len(others)), (np.tile(codes[0], len(codes) - 1), others))
    labels = connected_components(sparse.csr_matrix(links, shape=(edges[-1],) * 2), directed=False)[1]
    return np.split(labels, edges[1:-1])


def _summing(codes: Ints) -> sparse.csr_array:
    """The matrix that sums by code."""
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
