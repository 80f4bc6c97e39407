"""A factor's continuous law at one θ, in the coordinates that the integrators by rows work in.

Write A = SQ, where Q has orthonormal rows, so that b = μ + Su with u = Qw. The half-normal part is
w₁ = δ'u + ρe, where δ is Q's first column and e is the direction of w that b does not see.
"""

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.laws.continuous import ScaleBlock
from mixedrobust.laws.mixing.constant import Constant


class FactorLaw:
    """If `given_w`, its mixing variable is known, and is left to the caller."""

    def __init__(self, block: ScaleBlock, theta: Floats, rough: bool = False, given_w: bool = False) -> None:
        self.rough = rough
        self.block, self.mixing, A = block, block.mixing.mixing(theta), block.matrix(theta)
        self.skew, self.shift = A[:, 0], block.shift(self.mixing)
        self.location = -self.shift * self.skew
        self.slopes = bool(block.mixing.estimated.any())
        self.shift_slopes = self.mixing.half_normal_mean_slopes
        if given_w:
            self.mixing, self.slopes = Constant(), False
        self.normal = self.mixing.normal and not (block.skewed or self.slopes)  # so it needs no sites
        # The columns of `turn` are Q's rows, and then e's direction.
        self.root, self.turn = A[:, 1:], np.roll(np.eye(block.q + 1), -1, axis=1)
        if block.skewed and A.any():
            turn, upper = np.linalg.qr(A.T, mode="complete")
            signs = np.r_[np.where(np.diag(upper) < 0, -1, 1), 1]
            self.root, self.turn = (upper * signs[:, None])[:-1].T, turn * signs
