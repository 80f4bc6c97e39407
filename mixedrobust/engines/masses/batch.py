"""The ECM step for β, masses, weights and σ, for many candidate solutions at once.

Given ω, the masses are p_k = H_k⁻¹ C_k (−β, 1), with H_k = Σ ω Z'Z and C_k = Σ ω Z'[X y]. Substituting them
leaves the Schur complement Σ ω [X y]'[X y] − Σ C_k'H_k⁻¹C_k for β. A mirror image adds to its partner's H and
subtracts from its C. (Equation 11 of Nguyen and McLachlan, 2016, leaves the weights out of H.) Free masses
are held to mean zero by a Lagrange multiplier. The df and the error structure stay fixed here.
"""

from dataclasses import dataclass, fields

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.engines.masses.likelihood import posterior_probabilities
from mixedrobust.engines.workspace import Workspace
from mixedrobust.families.mixing import log_t_constant

_RIDGE = 1e-9  # keeps H invertible for a mass that holds no group
_CELLS_AT_ONCE = 60_000


@dataclass(frozen=True, eq=False)
class Batch:
    """Candidates lie along the first axis. A pair has one point, and the weight of both its masses."""

    beta: Floats
    points: Floats
    weights: Floats
    variance: Floats

    def __len__(self) -> int:
        return len(self.variance)

    def __getitem__(self, chosen: Ints | slice) -> "Batch":
        return Batch(*(getattr(self, field.name)[chosen] for field in fields(self)))


def joined(batches: list[Batch]) -> Batch:
    return Batch(*(np.concatenate([getattr(b, field.name) for b in batches]) for field in fields(Batch)))


class BatchEm:
    def __init__(self, workspace: Workspace, structure: Floats, eps: float, mirrored: bool) -> None:
        self.eps, self.mirrored, self.nobs = eps, mirrored, workspace.nobs
        self.p, self.q = workspace.p, workspace.q
        self._parts = [groups.summaries(structure) for groups in workspace.chunks]
        self.n = np.concatenate([groups.n for groups in workspace.chunks])
        # Z'[Z X y] by group
        self.products = np.concatenate([np.einsum("jag,jcg->acg", s.R, s.top) for s in self._parts], axis=2)
        self._constant = log_t_constant(self.n, eps)[0].sum() - 0.5 * sum(s.logdet.sum() for s in self._parts)
        self._pooled = sum(s.weighted_gram(np.ones(len(s.sizes))) for s in self._parts)
        self._grams = None  # [X y]'[X y] by group, where that is small
        if len(self.n) * (self.p + 1) ** 2 < 5e6:
            self._grams = np.concatenate([s.group_grams() for s in self._parts], axis=2).reshape(
                -1, len(self.n)
            )

    def residuals(self, beta: Floats) -> tuple[Floats, Floats]:
        """r'r as candidates × groups, and Z'r as candidates × q × groups."""
        c = np.column_stack([-beta, np.ones(len(beta))])
        if self._grams is None:
            parts = [[s.residuals(b) for s in self._parts] for b in beta]
            squares = np.array([np.concatenate([(z * z).sum(0) + s for z, _, s in each]) for each in parts])
        else:
            squares = (c[:, :, None] * c[:, None]).reshape(len(c), -1) @ self._grams
        return squares, (c @ self.products[:, self.q :]).transpose(1, 0, 2)

    def log_terms(self, batch: Batch) -> tuple[Floats, Floats | None]:
        """log π f as candidates × masses × groups, without constants; and E[W_e] unless it is 1."""
        squares, z_r = self.residuals(batch.beta)
        points, log_weights = batch.points, np.log(np.maximum(batch.weights, 1e-100))
        outer = (points[..., None] * points[:, :, None]).reshape(-1, self.q**2)
        delta = (outer @ self.products[:, : self.q].reshape(self.q**2, -1)).reshape(*log_weights.shape, -1)
        delta += squares[:, None]
        cross = 2 * points @ z_r
        if self.mirrored:
            delta = np.concatenate([delta - cross, delta + cross], axis=1)
            log_weights = np.concatenate([log_weights, log_weights], axis=1) - np.log(2)
        else:
            delta -= cross
        precision = 1 / batch.variance[:, None, None]
        if not self.eps:
            return delta * (-0.5 * precision) + log_weights[..., None], None
        spread, growth = 1 + np.maximum(delta, 0) * (self.eps * precision), 1 + self.eps * self.n
        return np.log(spread) * (-0.5 * growth / self.eps) + log_weights[..., None], growth / spread

    def step(self, batch: Batch) -> tuple[Floats, Batch]:
        """Each candidate's log-likelihood, and where one step takes it."""
        terms, mixing = self.log_terms(batch)
        tau, loglik = posterior_probabilities(terms)
        omega = tau if mixing is None else tau * mixing
        (count, size), p, q = batch.weights.shape, self.p, self.q
        sums = omega.reshape(-1, len(self.n)) @ self.products.reshape(-1, len(self.n)).T
        sums, weights = sums.reshape(count, -1, q, q + p + 1), tau.mean(2)
        H, C = sums[:, :size, :, :q] + _RIDGE * np.eye(q), sums[:, :size, :, q:]
        if self.mirrored:
            H, C = H + sums[:, size:, :, :q], C - sums[:, size:, :, q:]
            weights = weights[:, :size] + weights[:, size:]
        inverse = 1 / H if q == 1 else np.linalg.inv(H)
        maps = inverse @ C
        if not self.mirrored:
            give = inverse * weights[..., None, None]
            mean = np.einsum("sk,skac->sac", weights, maps)
            maps = maps - give @ np.linalg.solve(np.einsum("sk,skab->sab", weights, give), mean)[:, None]
        explained = C.reshape(count, -1, p + 1).transpose(0, 2, 1) @ maps.reshape(count, -1, p + 1)
        schur = (self._pooled if mixing is None else self._gram(omega.sum(1))) - explained
        beta = np.linalg.solve(schur[:, :p, :p] + _RIDGE * np.eye(p), schur[:, :p, p:])[..., 0]
        c = np.column_stack([-beta, np.ones(count)])
        variance = np.maximum(np.einsum("sa,sab,sb->s", c, schur, c) / self.nobs, 1e-24)
        total = loglik.sum(1) + self._constant - 0.5 * self.nobs * np.log(batch.variance)
        return total, Batch(beta, np.einsum("skac,sc->ska", maps, c), weights, variance)

    def _gram(self, weights: Floats) -> Floats:
        if self._grams is not None:
            return (weights @ self._grams.T).reshape(-1, self.p + 1, self.p + 1)
        edges = np.cumsum([len(s.sizes) for s in self._parts])[:-1]
        pieces = [zip(self._parts, np.split(each, edges), strict=True) for each in weights]
        return np.array([sum(s.weighted_gram(w) for s, w in each) for each in pieces])

    def run(self, batch: Batch, steps: int, tol: float) -> tuple[Floats, Batch]:
        """Up to `steps` steps for each candidate: their log-likelihoods by step, and where they end."""
        at_once = max(1, _CELLS_AT_ONCE // (batch.weights.shape[1] * (1 + self.mirrored) * len(self.n)))
        paths, finished = np.full((len(batch), steps), -np.inf), []
        for first in range(0, len(batch), at_once):
            part, path = batch[first : first + at_once], paths[first : first + at_once]
            for number in range(steps):
                loglik, part = self.step(part)
                rising = np.any(loglik - path[:, number] > tol)
                path[:, number:] = np.where(np.isnan(loglik), -np.inf, loglik)[:, None]
                if not rising:
                    break
            finished.append(part)
        return paths, joined(finished)
