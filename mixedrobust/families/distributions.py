"""Distributions of random effects with known parameters, as the engines estimate them."""

from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.families.kernel import Kernel
from mixedrobust.families.mixing import draw_mixing, half_t_mean, inverse, variance_factor

_RANK_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Continuous:
    """b = μ + (γ|T| + L N) / √W, with T and N standard normal and W ~ Gamma(df/2, df/2)."""

    location: Floats
    skew: Floats
    root: Floats
    df: float

    @property
    def scale(self) -> Floats:
        return np.outer(self.skew, self.skew) + self.root @ self.root.T

    @property
    def mean(self) -> Floats:
        if not self.skew.any():
            return self.location.copy()
        return self.location + half_t_mean(inverse(self.df))[0] * self.skew

    @property
    def cov(self) -> Floats:
        scale = self.scale
        if self.df <= 2:
            # Infinite variances leave the covariances undefined.
            return np.where(scale == 0, 0.0, np.where(np.eye(len(scale)), np.inf, np.nan))
        shift = self.mean - self.location
        return variance_factor(self.df) * scale - np.outer(shift, shift)

    @property
    def shape(self) -> Floats:
        """λ = δ / √(1 − δ'δ) with δ = Ψ^(−½) γ; infinite where the law is a folded one."""
        if not self.skew.any():
            return np.zeros_like(self.skew)
        A, _, rotation, rank = self._factorised()
        left, _, right = np.linalg.svd(A @ rotation[:rank].T, full_matrices=False)
        delta = left @ right @ rotation[:rank, 0]
        remainder = np.linalg.norm(rotation[rank:, 0])
        if remainder < 1e-9:
            return np.where(np.abs(delta) < _RANK_TOLERANCE, 0.0, np.copysign(np.inf, delta))
        return delta / remainder

    def sample(self, n: int, rng: np.random.Generator, mixing: Floats | None = None) -> Floats:
        normal = rng.standard_normal((n, 1 + len(self.skew)))
        spread = np.abs(normal[:, :1]) * self.skew + normal[:, 1:] @ self.root.T
        if mixing is None:
            mixing = draw_mixing(self.df, n, rng)
        return self.location + spread / np.sqrt(mixing)[:, None]

    def pdf(self, b: Floats) -> Floats:
        """The density at each row of b."""
        A, lengths, rotation, rank = self._factorised()
        q = len(self.skew)
        if rank < q:
            raise ModelError("This law has no density: its scale matrix is singular. Use sample() instead.")
        square = A / lengths[:, None] @ rotation[:q].T
        w = np.linalg.solve(square, ((b - self.location) / lengths).T)
        xi = rotation[:q, 0] @ w / max(abs(rotation[q, 0]), 1e-100)
        kernel = Kernel(inverse(self.df), np.array([float(q)]), skewed=bool(self.skew.any()))
        with np.errstate(over="ignore", invalid="ignore"):  # in unused moments, beyond a cut-off law's edge
            value = kernel(np.zeros(len(b), np.intp), (w * w).sum(0), xi)
        return np.exp(value.log_density - np.linalg.slogdet(square)[1] - np.log(lengths).sum())

    def _factorised(self) -> tuple[Floats, Floats, Floats, int]:
        """A = [γ, L], its rows' lengths, a basis that starts with its row space, and its rank."""
        A = np.column_stack([self.skew, self.root])
        lengths = np.linalg.norm(A, axis=1)
        _, values, rotation = np.linalg.svd(A / np.where(lengths > 0, lengths, 1)[:, None])
        return A, lengths, rotation, int((values > _RANK_TOLERANCE).sum())


@dataclass(frozen=True, eq=False)
class Discrete:
    """b is `points[k]` with probability `weights[k]`."""

    points: Floats
    weights: Floats

    @property
    def mean(self) -> Floats:
        return self.weights @ self.points

    @property
    def cov(self) -> Floats:
        centred = self.points - self.mean
        return (centred.T * self.weights) @ centred

    def sample(self, n: int, rng: np.random.Generator, mixing: Floats | None = None) -> Floats:
        return self.points[rng.choice(len(self.weights), n, p=self.weights)]


Distribution = Continuous | Discrete
