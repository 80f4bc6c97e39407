"""Continuous laws: b = μ + (γ|T| + L N) / √W, with any mixing law for W, and γ = 0 unless they are skewed.

One is seen in three ways: as the user's choice (`ContinuousLaw`), as a block of θ (`ScaleBlock`), and as a
distribution with known parameters (`Continuous`).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mixedrobust.arguments import check_choice, check_flag
from mixedrobust.arrays import Bools, Floats
from mixedrobust.errors import ModelError
from mixedrobust.laws.blocks import ENOUGH_FOR_A_SHAPE, EffectsBlock, EffectsSpace, MixingBlock
from mixedrobust.laws.distribution import Distribution
from mixedrobust.laws.law import Law, SavedNumbers
from mixedrobust.laws.mixing.interface import Mixing
from mixedrobust.laws.terms import Kind, Term, spread_terms
from mixedrobust.notes import Note, Urgency
from mixedrobust.triangles import block_diagonal, lower_root

_RANK_TOLERANCE = 1e-12
_WORTH_TRYING = 0.3
_HALF_NORMAL_VARIANCE = 1 - 2 / np.pi
_LEFT_NORMAL = 0.4  # the share of an axis's SD that another branch does not hand to the skewness
# Shares of the variance along the skew direction that the half-normal part starts with.
_SKEW_SHARES = (0.6, 0.95, 0.998)


@dataclass(frozen=True, repr=False)
class ContinuousLaw(Law):
    """A symmetric law, which serves for effects and for errors."""

    def __post_init__(self) -> None:
        for parameter in self._mixing.parameters:
            parameter.check(getattr(self, parameter.name))
        check_choice("per", self._arguments().get("per", "group"), ("group", "row"))

    @property
    def location(self) -> Floats:
        """The location μ: zero, unless it shifts skewed effects to mean zero."""
        return self._fitted().location.copy()

    @property
    def scale(self) -> Floats:
        """The scale matrix Ψ, which is the covariance only for normal effects."""
        return self._fitted().scale

    @property
    def skew(self) -> Floats:
        """The skewness γ, in the units of the effects. It is positive for a long right tail."""
        return self._fitted().skew.copy()

    def pdf(self, b: ArrayLike) -> Any:
        """The density of the fitted distribution of the effects.

        Args:
            b: One point, or an array whose last axis runs over the effects.

        Returns:
            The density at each point.

        Examples:
            >>> import mixedrobust as mr
            >>> data = mr.datasets.load("orthodont")
            >>> fit = mr.fit("distance ~ age + (1|Subject)", data)
            >>> fit.random["Subject"].pdf([[0], [2]]).round(2).tolist()
            [0.19, 0.12]
        """
        q = len(self.skew)
        try:
            points = np.asarray(b, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(f"pdf() needs an array of numbers; got {type(b).__name__}.") from None
        if q == 1 and (points.ndim < 2 or points.shape[-1] != 1):
            points = points[..., None]
        if points.shape[-1:] != (q,):
            raise ModelError(f"pdf() needs points with {q} coordinates, but b has shape {np.shape(b)}.")
        return self._fitted().pdf(points.reshape(-1, q)).reshape(points.shape[:-1])[()]

    def _holding(self, distribution: Distribution) -> Self:
        assert isinstance(distribution, Continuous)
        return replace(self._with(**distribution.mixing.values), _distribution=distribution)

    @property
    def _description(self) -> str:
        features = ["skewed"] * self._skewed + ["heavy-tailed"] * self._mixing.varies
        return ", ".join(features) or "normal"

    def _block(self, name: str, space: EffectsSpace, mixing: MixingBlock, n_masses: int) -> "ScaleBlock":
        return ScaleBlock(name, space, mixing, self._skewed, self._centered)

    def _least_parameters(self, blocks: Sequence[int]) -> int:
        return sum(size * self._skewed + size * (size + 1) // 2 for size in blocks)

    def _terms(self, columns: Sequence[str], blocks: Sequence[int], factor: str) -> Iterator[Term]:
        if self._skewed or self._mixing.varies:
            yield from spread_terms(self.scale, columns, blocks, factor, ("scale", "scale_cor"))

    def _restored(self, saved: SavedNumbers, q: int) -> "Continuous":
        skew = saved.array("skew", (q,))
        if skew.any() and not self._skewed:
            raise ValueError("a symmetric law is skewed")
        location, root = saved.array("location", (q,)), saved.array("root", (q, q))
        return Continuous(location, skew, root, self._restored_mixing(saved))


@dataclass(frozen=True, repr=False)
class SkewLaw(ContinuousLaw):
    """A skew law. It has a field `centered`. With a field `per`, it serves for row-wise errors too."""

    _skewed = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("centered", self._arguments()["centered"])
        if self._per_row:
            self._check_for_errors()
        if not self._n_free and np.isinf(self._mixing(**self._fixed).moment(-0.5)):
            name, value = next(iter(self._fixed.items()))
            raise ModelError(
                f"{name} must be a number above {value:g}, where a {self.name} law has a mean, or None to "
                f"estimate it; got {getattr(self, name)!r}."
            )

    def _check_for_errors(self) -> None:
        if not self._centered:
            raise ModelError("Skewed errors always have mean zero. Leave out centered=False.")
        for parameter in self._mixing.parameters:
            replace(parameter, ends=parameter.estimated_range(True)).check(getattr(self, parameter.name))

    @property
    def shape(self) -> Any:
        """Azzalini's shape: a number for errors, and one for each effect, which is infinite at a cut-off."""
        law = self._fitted()
        return float(f"{law.skew[0] / law.root[0, 0]:.15g}") if self._per_row else law.shape

    def _terms(self, columns: Sequence[str], blocks: Sequence[int], factor: str) -> Iterator[Term]:
        yield from super()._terms(columns, blocks, factor)
        rows: list[tuple[str, Floats, Kind]] = [("skew", self.skew, "real"), ("shape", self.shape, "shape")]
        for label, values, kind in rows:
            for column, value in zip(columns, values, strict=True):
                yield Term(f"{label}({column}|{factor})", float(value), kind)


@dataclass(frozen=True, eq=False)
class Continuous(Distribution):
    """b = μ + (γ|T| + L N) / √W, with T and N standard normal and W from the mixing law."""

    location: Floats
    skew: Floats
    root: Floats
    mixing: Mixing

    @property
    def scale(self) -> Floats:
        return np.outer(self.skew, self.skew) + self.root @ self.root.T

    @property
    def location_and_scale(self) -> tuple[Floats, Floats]:
        return self.location, self.scale

    @property
    def mean(self) -> Floats:
        if not self.skew.any():
            return self.location.copy()
        return self.location + self.mixing.half_normal_mean() * self.skew

    @property
    def cov(self) -> Floats:
        scale, factor = self.scale, self.mixing.moment(-1)
        if np.isinf(factor):
            # Infinite variances leave the covariances undefined.
            return np.where(scale == 0, 0.0, np.where(np.eye(len(scale)), np.inf, np.nan))
        shift = self.mean - self.location
        return factor * scale - np.outer(shift, shift)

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

    def sample(self, n: int, rng: np.random.Generator, shared: Floats | None = None) -> Floats:
        normal = rng.standard_normal((n, 1 + len(self.skew)))
        spread = np.abs(normal[:, :1]) * self.skew + normal[:, 1:] @ self.root.T
        w = self.mixing.draw(n, rng) if shared is None else shared
        return self.location + spread / np.sqrt(w)[:, None]

    def pdf(self, b: Floats) -> Floats:
        """The density at each row of b."""
        A, lengths, rotation, rank = self._factorised()
        q = len(self.skew)
        if rank < q:
            raise ModelError("This law has no density: its scale matrix is singular. Use sample() instead.")
        square = A / lengths[:, None] @ rotation[:q].T
        w = np.linalg.solve(square, ((b - self.location) / lengths).T)
        xi = rotation[:q, 0] @ w / max(abs(rotation[q, 0]), 1e-100)
        kernel = self.mixing.kernel(np.array([float(q)]), skewed=bool(self.skew.any()))
        with np.errstate(all="ignore"):  # at infinity, and in unused moments beyond a cut-off law's edge
            distance = (w * w).sum(0)
            value = kernel(np.zeros(len(b), np.intp), distance, xi)
        density = np.exp(value.log_density - np.linalg.slogdet(square)[1] - np.log(lengths).sum())
        return np.where(np.isinf(distance), 0, density)

    def centred(self) -> "Continuous":
        return replace(self, location=self.location - self.mean)

    def state(self) -> dict[str, Floats | float]:
        return {"location": self.location, "skew": self.skew, "root": self.root, **self.mixing.values}

    def _factorised(self) -> tuple[Floats, Floats, Floats, int]:
        """A = [γ, L], its rows' lengths, a basis that starts with its row space, and its rank."""
        A = np.column_stack([self.skew, self.root])
        lengths = np.linalg.norm(A, axis=1)
        _, values, rotation = np.linalg.svd(A / np.where(lengths > 0, lengths, 1)[:, None])
        return A, lengths, rotation, int((values > _RANK_TOLERANCE).sum())


class ScaleBlock(EffectsBlock):
    """γ, and then L's lower triangle within each independent run of effects.

    Neither is constrained, so a singular Ψ = γγ' + LL' and infinite skewness are ordinary points.
    """

    def __init__(
        self, name: str, space: EffectsSpace, mixing: MixingBlock, skewed: bool, centered: bool
    ) -> None:
        q = len(space.to_data)
        self.mask = np.zeros((q, q + 1), bool)
        self.mask[:, 0] = True
        for run in space.independent:
            self.mask[run, 1:][:, run] = np.tri(run.stop - run.start, dtype=bool)
        self.columns, self.rows = np.nonzero(self.mask.T)  # of each coordinate in A
        super().__init__(name, int(self.mask.sum()), space, mixing)
        self.skewed, self.centered = skewed, centered
        if not skewed:
            self.lower[:q] = self.upper[:q] = 0

    def matrix(self, theta: Floats) -> Floats:
        """A = [γ, L]; or a stack of them, for a stack of θ."""
        A = np.zeros((*theta.shape[:-1], self.q, self.q + 1))
        A[..., self.rows, self.columns] = theta[..., self.place]
        return A

    def place_matrix(self, A: Floats, theta: Floats) -> None:
        """A is [γ, L], or L alone. Along further axes it may hold the scores of many groups."""
        lacks = self.q + 1 - A.shape[1]
        theta[self.place] = A[self.rows, self.columns - lacks]
        if lacks:
            theta[self.place.start : self.place.start + self.q] = 0

    def with_root(self, theta: Floats, A: Floats) -> Floats:
        """θ with the law of A, whose columns after the first may be any root."""
        moved = theta.copy()
        roots = [lower_root(A[run, 1:]) for run in self.space.independent]
        self.place_matrix(np.column_stack([A[:, 0], block_diagonal(roots)]), moved)
        return moved

    def shift(self, mixing: Mixing) -> float:
        """c in μ = −cγ."""
        return mixing.half_normal_mean() if self.skewed and self.centered else 0.0

    def distribution(self, theta: Floats, *, in_order: bool = True) -> Continuous:
        A, mixing = self.space.to_data @ self.matrix(theta), self.mixing.mixing(theta)
        return Continuous(0.0 - self.shift(mixing) * A[:, 0], A[:, 0], A[:, 1:], mixing)

    def place_distribution(self, distribution: Distribution, theta: Floats) -> None:
        assert isinstance(distribution, Continuous)
        A = self.space.from_data @ np.column_stack([distribution.skew, distribution.root])
        theta[:] = self.with_root(theta, A)
        theta[self.mixing.place] = distribution.mixing.coordinates

    def interior(self, theta: Floats) -> Bools:
        A = self.matrix(theta)
        return super().interior(theta) & A[:, self.columns].any(axis=0)

    def typical_root(self, theta: Floats) -> Floats:
        return self.matrix(theta) * self.inflation(theta)

    def simplifications(self, theta: Floats, spread: float) -> Iterator[Floats]:
        """Nearby points with one rank less, in Ψ or in L alone, and the one without skewness."""
        A = self.matrix(theta)
        candidates = [_thinner(A, run, spread) for run in self.space.independent]
        if A[:, 0].any():
            candidates.append(_thinner(A, slice(None), spread, whole=True))
            candidates.append(np.column_stack([np.zeros(self.q), A * self._spreads]))
        return (self.with_root(theta, simpler) for simpler in candidates if simpler is not None)

    def notes(self, theta: Floats) -> list[Note]:
        A, label, groups = self.matrix(theta), self.space.label, self.space.n_levels
        if np.isinf(Continuous(A[:, 0], A[:, 0], A[:, 1:], self.mixing.mixing(theta)).shape).any():
            cause = (
                "That is a true maximum, and common with few groups."
                if groups < ENOUGH_FOR_A_SHAPE
                else f"With {groups:,} groups, either the effects are at least as skewed as this law can be, "
                "or each group has too few rows to show the edge."
            )
            limit = "the shape is infinite, and the fitted law is cut off on one side like a half-normal"
            return [Note(f"The skewness{label} is at its limit: {limit}. {cause}")]
        if self.skewed and not A[:, 0].any():
            return [Note(f"The estimated skewness{label} is zero.", Urgency.ROUTINE)]
        return []

    def branches(self, theta: Floats) -> Iterator[Floats]:
        """About the same covariance, with the skewness along each of its axes."""
        axes, lengths, _ = np.linalg.svd(self.matrix(theta) * self._spreads, full_matrices=False)
        for j, sign in product(range(self.q * self.skewed), (-1, 1)):
            root = axes * lengths
            skew = sign * np.sqrt((1 - _LEFT_NORMAL**2) / _HALF_NORMAL_VARIANCE) * root[:, j]
            root[:, j] *= _LEFT_NORMAL
            yield self.with_root(theta, np.column_stack([skew, root]))

    def spread_root(self, theta: Floats) -> Floats:
        """A root of the effects' covariance where W = 1."""
        return self.matrix(theta) * self._spreads

    def widened(self, theta: Floats, ridge: float) -> Floats:
        """With that much more spread in every direction, so that L has full rank."""
        return self.with_root(theta, np.column_stack([self.matrix(theta), ridge * np.eye(self.q)]))

    def skewed_along(self, theta: Floats, direction: Floats, number: int) -> Floats:
        """From a symmetric θ, the `number`-th start with about its covariance, skewed along L·direction."""
        L = self.matrix(theta)[:, 1:]
        share, along = _SKEW_SHARES[number // (2 if self.q == 1 else 1) % len(_SKEW_SHARES)], L @ direction
        root = L - (1 - np.sqrt(1 - share)) * np.outer(along, direction)
        return self.with_root(theta, np.column_stack([along * np.sqrt(share / _HALF_NORMAL_VARIANCE), root]))

    @property
    def _spreads(self) -> Floats:
        """The SDs of |T| and of each N."""
        return np.sqrt([_HALF_NORMAL_VARIANCE] + [1] * self.q)


def _thinner(A: Floats, rows: slice, spread: float, whole: bool = False) -> Floats | None:
    """A without the weakest direction of L (or of the whole of A), if that is weak enough to try."""
    part = A[rows] if whole else A[rows, 1:]
    left, values, _ = np.linalg.svd(part, full_matrices=False)
    rank = int((values > 1e-14 * values[0]).sum())
    if rank == 0 or values[rank - 1] > _WORTH_TRYING * spread:
        return None
    thinner, kept = A.copy(), left[:, : rank - 1]
    thinner[rows, 1:] = 0
    if whole:
        thinner[:, 0] = kept @ (kept.T @ A[:, 0])
        thinner[:, 1:rank] = kept @ lower_root(kept.T @ A[:, 1:])
    else:
        thinner[rows, 1:rank] = kept * values[: rank - 1]
    return thinner
