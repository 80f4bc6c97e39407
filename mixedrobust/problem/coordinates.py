"""Standardised coordinates, in which no fit depends on the units or origin of any column.

X, each block of Z and the matrices of the dispersion and the zeros get orthogonal columns of unit mean
square. A measured response is replaced by its least-squares residual, scaled in the same way. Where
thresholds take the place of an intercept, X is centred first.
"""

from copy import copy
from itertools import accumulate

import numpy as np
from scipy import linalg

from mixedrobust.arrays import Floats
from mixedrobust.errors import DataError
from mixedrobust.laws.response.support import Reading
from mixedrobust.problem.sample import Grouping, Sample
from mixedrobust.problem.tolerances import COLLINEAR
from mixedrobust.triangles import block_diagonal, triangle


def block_slices(blocks: tuple[int, ...]) -> list[slice]:
    return [slice(int(end - size), int(end)) for end, size in zip(accumulate(blocks), blocks, strict=True)]


def _inverse(R: Floats, what: str) -> Floats:
    if not len(R):
        return R
    if np.any(np.diag(R) <= COLLINEAR * np.linalg.norm(R, axis=0)):
        raise DataError(f"The columns of {what} are collinear in these rows. Drop one of them.")
    return linalg.lapack.dtrtri(R)[0]


class Coordinates:
    """The maps between a sample's units and the standardised ones."""

    robust = False  # wild rows have not set the origin and the unit

    def __init__(self, sample: Sample) -> None:
        self.nobs = sample.nobs
        self.moves_response = sample.reading is Reading.MEASUREMENT  # else the origin is 0 and the unit 1
        weights = sample.weights if self.moves_response else sample.counts
        self.root_weights = None if weights is None else np.sqrt(weights)
        self.centre = np.zeros(sample.X.shape[1])
        if sample.reading is Reading.RANK:
            self.centre = np.average(sample.X, axis=0, weights=weights) if len(self.centre) else self.centre
        R = triangle(self.centred(sample.X), sample.y[:, None], scale=self.root_weights) / np.sqrt(self.nobs)
        self._x_root = R[:-1, :-1]
        self.x_map = _inverse(self._x_root, "the fixed effects")
        self.origin, self.unit = np.zeros(len(self.x_map)), 1.0
        if self.moves_response:
            self.origin, self.unit = self.x_map @ R[:-1, -1], float(R[-1, -1])
        if not self.unit > 0:
            raise DataError("The fixed effects explain the response exactly, so nothing is left to fit.")
        self._e_root = np.empty((0, 0))
        if sample.E is not None:
            self._e_root = triangle(sample.E, scale=self.root_weights) / np.sqrt(self.nobs)
        self.e_map = _inverse(self._e_root, "the formula of zeros")
        self._z_roots = [self._z_root(grouping) for grouping in sample.groupings]
        self.z_maps = [_inverse(root, "the random effects") for root in self._z_roots]
        self._standardise_dispersion(sample)

    def centred(self, X: Floats) -> Floats:
        return X - self.centre if self.centre.any() else X

    def _z_root(self, grouping: Grouping) -> Floats:
        roots = [triangle(grouping.Z[:, b], scale=self.root_weights) for b in block_slices(grouping.blocks)]
        return block_diagonal(roots) / np.sqrt(self.nobs)

    def _standardise_dispersion(self, sample: Sample) -> None:
        """Write D·coefficients as their mean plus the centred columns D·d_map[:, 1:] times slopes."""
        self.d_map = self._d_root = np.ones((1, 1))
        if sample.D is None:
            return
        scale = None if sample.counts is None else np.sqrt(sample.counts)
        R = triangle(sample.D, np.ones((len(sample.D), 1)), scale=scale) / np.sqrt(self.nobs)
        if R[-1, -1] > 1e-6:
            raise DataError(
                "The dispersion formula needs an intercept, or its value would be 1 in whatever unit the "
                "response has. Remove its `0 +` or `- 1`."
            )
        basis = np.linalg.qr(R[:-1, -1:], mode="complete")[0]
        basis[:, 0] = R[:-1, -1]
        self.d_map = _inverse(R[:-1, :-1], "the dispersion formula") @ basis
        # Its inverse, kept because elimination is not accurate for columns of very different sizes.
        self._d_root = np.linalg.solve(basis, R[:-1, :-1])

    def moved_to(self, beta: Floats, spread: float) -> "Coordinates":
        """With a robust fit, which is given in these coordinates, in place of least squares."""
        moved = copy(self)
        moved.origin, moved.unit, moved.robust = self.beta_to_data(beta), self.unit * spread, True
        return moved

    def restricted_shift(self) -> float:
        """What the change of X's and y's units adds to the REML log-likelihood."""
        return float(len(self.origin) * np.log(self.unit) - np.log(np.diag(self._x_root)).sum())

    @property
    def beta_jacobian(self) -> Floats:
        """The derivative of β in the data's units with respect to the standardised β."""
        return self.unit * self.x_map

    def beta_to_data(self, beta: Floats) -> Floats:
        return self.origin + self.unit * (self.x_map @ beta)

    def beta_from_data(self, beta: Floats) -> Floats:
        return self._x_root @ (beta - self.origin) / self.unit

    def beta_cov_to_data(self, cov: Floats) -> Floats:
        return self.unit**2 * (self.x_map @ cov @ self.x_map.T)

    def effects_to_data(self, columns: Floats, factor: int = 0) -> Floats:
        return self.unit * (self.z_maps[factor] @ columns)

    def effects_from_data(self, columns: Floats, factor: int = 0) -> Floats:
        return self._z_roots[factor] @ columns / self.unit

    def moments_to_data(self, mean: Floats, cov: Floats, factor: int = 0) -> tuple[Floats, Floats]:
        """Levels × q means and levels × q × q covariances."""
        to_data = self.unit * self.z_maps[factor]
        return mean @ to_data.T, np.einsum("ab,gbc,dc->gad", to_data, cov, to_data, optimize=True)

    def dispersion_to_data(self, mean: float, slopes: Floats) -> Floats:
        """The coefficients of the log dispersion, from its mean over the rows and its standardised slopes."""
        return self.d_map @ np.concatenate([[mean + np.log(self.unit)], slopes])

    def dispersion_from_data(self, coefficients: Floats) -> tuple[float, Floats]:
        """The inverse of `dispersion_to_data`."""
        both = self._d_root @ coefficients
        return float(both[0] - np.log(self.unit)), both[1:]

    def zeros_from_data(self, coefficients: Floats) -> Floats:
        """The inverse of multiplying by `e_map`."""
        return self._e_root @ coefficients
