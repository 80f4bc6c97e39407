"""How free and mirrored masses follow from their parameters."""

from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Floats, Ints


@dataclass(frozen=True)
class Layout:
    """`size` free masses with mean zero, or `size` pairs whose mirror images follow them.

    With `central`, the first pair has closed into a single mass at zero.
    """

    size: int
    mirrored: bool
    central: bool = False

    @classmethod
    def holding(cls, count: int, mirrored: bool) -> "Layout":
        """The layout of `count` masses."""
        return cls((count + 1) // 2, True, count % 2 == 1) if mirrored else cls(count, False)

    @property
    def count(self) -> int:
        return 2 * self.size - self.central if self.mirrored else self.size

    @property
    def anchored(self) -> bool:
        """Whether the first point's parameters are pinned: free masses are measured from it."""
        return self.central or not self.mirrored

    def expand(self, free: Floats, logits: Floats) -> tuple[Floats, Floats]:
        shares = np.exp(np.maximum(logits - logits.max(), -300))
        shares /= shares.sum()
        if not self.mirrored:
            return free - shares @ free, shares
        shares[self.central :] /= 2
        return np.concatenate([free, -free[self.central :]]), np.concatenate([shares, shares[self.central :]])

    def fold(self, values: Floats, sign: int = 1) -> Floats:
        """Add each mirror image's value to its partner's."""
        folded = values[: self.size].copy()
        if self.mirrored:
            folded[self.central :] += sign * values[self.size :]
        return folded

    def contract(self, points: Floats, weights: Floats) -> tuple[Floats, Floats]:
        logits = np.log(np.maximum(self.fold(weights), 1e-100))
        return points[: self.size] - (0 if self.mirrored else points[0]), logits - logits[0]

    def pull_back(
        self, points: Floats, weights: Floats, by_point: Floats, counts: Floats
    ) -> tuple[Floats, Floats]:
        """The scores of the free points and logits, from all points' scores and expected counts."""
        by_logit = self.fold(counts - counts.sum() * weights)
        if self.mirrored:
            return self.fold(by_point, -1), by_logit
        total = by_point.sum(0)
        return by_point - np.outer(weights, total), by_logit - weights * (points @ total)

    def order_from_sorted(self) -> Ints:
        """Where this layout's masses stand in the sorted list, in which mirror images face each other."""
        if not self.mirrored:
            return np.arange(self.size)
        upper = np.arange(self.count - self.size, self.count)
        return np.concatenate([upper, self.count - 1 - upper[self.central :]])
