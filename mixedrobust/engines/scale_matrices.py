"""The part of θ that holds each factor's [γ, L], and how a fit comes to rest on a singular one."""

from collections.abc import Iterator
from itertools import accumulate

import numpy as np
from scipy import linalg

from mixedrobust.arrays import Bools, Floats
from mixedrobust.engines.coordinates import block_slices
from mixedrobust.engines.likelihood import Likelihood
from mixedrobust.engines.workspace import Workspace
from mixedrobust.families.distributions import Continuous, Distribution
from mixedrobust.families.mixing import half_t_mean, inverse
from mixedrobust.families.registry import Family
from mixedrobust.triangles import lower_root

SINGULAR = 1e-4  # lme4's threshold, in units of σ
_WORTH_TRYING = 0.3


class ScaleLikelihood(Likelihood):
    """`effects` holds, for each factor, γ and then L's lower triangle within each block.

    Neither is constrained, so a singular Ψ = γγ' + LL' and infinite skewness are ordinary points.
    """

    def __init__(self, workspace: Workspace, family: Family) -> None:
        self.blocks = [grouping.blocks for grouping in workspace.sample.groupings]
        self.masks = [_mask(blocks) for blocks in self.blocks]
        edges = list(accumulate([workspace.p, *(int(mask.sum()) for mask in self.masks)]))
        super().__init__(workspace, family, edges[-1] - edges[0])
        self.places = [slice(*edges[f : f + 2]) for f in range(len(self.masks))]
        if not family.skewed:
            for place, mask in zip(self.places, self.masks, strict=True):
                skew = slice(place.start, place.start + len(mask))
                self.lower[skew] = self.upper[skew] = 0

    def matrix(self, theta: Floats, factor: int = 0) -> Floats:
        """A = [γ, L]."""
        transposed = np.zeros(self.masks[factor].T.shape)
        transposed[self.masks[factor].T] = theta[self.places[factor]]
        return transposed.T

    def place_matrix(self, A: Floats, theta: Floats, factor: int = 0) -> None:
        theta[self.places[factor]] = A.T[self.masks[factor].T]

    def centring(self, theta: Floats) -> tuple[float, float]:
        """c(ν) in μ = −c(ν)γ, and its derivative in ε_b."""
        if not (self.family.skewed and self.family.centered):
            return 0.0, 0.0
        return half_t_mean(self.epsilons(theta)[0])

    def distributions(self, theta: Floats) -> tuple[Distribution, ...]:
        shift, df = self.centring(theta)[0], self.dfs(theta)[0]
        matrices = (
            self.coordinates.effects_to_data(self.matrix(theta, f), f) for f in range(len(self.masks))
        )
        return tuple(Continuous(0.0 - shift * A[:, 0], A[:, 0], A[:, 1:], df) for A in matrices)

    def place_distributions(self, effects: tuple[Distribution, ...], theta: Floats) -> None:
        for factor, law in enumerate(effects):
            assert isinstance(law, Continuous)
            A = self.coordinates.effects_from_data(np.column_stack([law.skew, law.root]), factor)
            self.place_matrix(self.triangular(A, factor), theta, factor)
            theta[-2] = inverse(law.df)

    def triangular(self, A: Floats, factor: int = 0) -> Floats:
        """[γ, L] for the same law as A, whose columns after the first may be any root."""
        roots = [lower_root(A[block, 1:]) for block in block_slices(self.blocks[factor])]
        return np.column_stack([A[:, 0], linalg.block_diag(*roots)])

    def interior(self, theta: Floats) -> Bools:
        interior = super().interior(theta)
        for factor, place in enumerate(self.places):
            A = self.matrix(theta, factor)
            interior[place] &= np.broadcast_to(A.any(axis=0), A.shape).T[self.masks[factor].T]
        return interior

    def is_singular(self, theta: Floats) -> bool:
        smallest = min(np.linalg.svd(self.matrix(theta, f))[1].min() for f in range(len(self.masks)))
        return bool(smallest < SINGULAR * np.exp(theta[self.log_sigma]))

    def simplifications(self, theta: Floats) -> Iterator[Floats]:
        """Nearby points with one rank less, in Ψ or in L alone, and the one without skewness."""
        yield from super().simplifications(theta)
        sigma = float(np.exp(theta[self.log_sigma]))
        for factor, blocks in enumerate(self.blocks):
            A = self.matrix(theta, factor)
            candidates = [_thinner(A, block, sigma) for block in block_slices(blocks)]
            if A[:, 0].any():
                candidates += [_thinner(A, slice(None), sigma, whole=True), _without_skew(A)]
            for simpler in candidates:
                if simpler is not None:
                    moved = theta.copy()
                    self.place_matrix(self.triangular(simpler, factor), moved, factor)
                    yield moved

    def notes(self, theta: Floats) -> list[str]:
        notes, A = super().notes(theta), self.matrix(theta)
        if np.isinf(Continuous(A[:, 0], A[:, 0], A[:, 1:], np.inf).shape).any():
            notes.append(
                "The skewness is at its limit: the shape is infinite, and the fitted law is cut off on one "
                "side like a half-normal. That is a true maximum, and common with few groups."
            )
        elif self.family.skewed and not A[:, 0].any():
            notes.append("The estimated skewness is zero, where it has no standard error.")
        return notes


def _mask(blocks: tuple[int, ...]) -> Bools:
    triangles = linalg.block_diag(*(np.tri(size) for size in blocks))
    return np.column_stack([np.ones(len(triangles)), triangles]).astype(bool)


def _thinner(A: Floats, rows: slice, sigma: float, whole: bool = False) -> Floats | None:
    """A without the weakest direction of L (or of the whole of A), if that is weak enough to try."""
    part = A[rows] if whole else A[rows, 1:]
    left, values, _ = np.linalg.svd(part, full_matrices=False)
    rank = int((values > 1e-14 * values[0]).sum())
    if rank == 0 or values[rank - 1] > _WORTH_TRYING * sigma:
        return None
    thinner, kept = A.copy(), left[:, : rank - 1]
    thinner[rows, 1:] = 0
    if whole:
        thinner[:, 0] = kept @ (kept.T @ A[:, 0])
        thinner[:, 1:rank] = kept @ lower_root(kept.T @ A[:, 1:])
    else:
        thinner[rows, 1:rank] = kept * values[: rank - 1]
    return thinner


def _without_skew(A: Floats) -> Floats:
    return np.column_stack([np.zeros(len(A)), lower_root(A * np.r_[np.sqrt(1 - 2 / np.pi), np.ones(len(A))])])
