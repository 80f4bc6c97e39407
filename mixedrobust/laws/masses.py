"""Laws that put the random effects on a few points, and so assume no shape."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mixedrobust.arguments import check_choice, is_whole
from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import ModelError
from mixedrobust.laws.blocks import EffectsBlock, EffectsSpace, MixingBlock
from mixedrobust.laws.distribution import Distribution
from mixedrobust.laws.law import Law, SavedNumbers
from mixedrobust.laws.mixing.constant import Constant
from mixedrobust.laws.registry import register
from mixedrobust.laws.terms import Term

MOST_MASSES = 200
CRITERIA = ("bic", "aic")


@dataclass(frozen=True, repr=False)
class MassLaw(Law):
    df: ClassVar[float] = float("inf")
    _mixing = Constant
    _discrete = True
    _mirrored: ClassVar[bool] = False
    _size_argument: ClassVar[str]

    def __post_init__(self) -> None:
        criterion, given = self._arguments()["criterion"], self._arguments()[self._size_argument]
        check_choice("criterion", criterion, CRITERIA)
        if given is None:
            return
        several = np.iterable(given)
        sizes = [size for size, _ in zip(given, range(MOST_MASSES + 1), strict=False)] if several else [given]
        if not sizes or not all(is_whole(size, 1) and size <= MOST_MASSES for size in sizes):
            raise ModelError(
                f"{self._size_argument} must be a whole number from 1 to {MOST_MASSES}, several such "
                f"numbers, or None to search upwards; got {given!r}."
            )
        kept = tuple(sorted({int(size) for size in sizes})) if several else int(given)
        object.__setattr__(self, self._size_argument, kept)

    @property
    def points(self) -> Floats:
        """The masses, one to a row, sorted by their first coordinate."""
        return self._fitted().points.copy()

    @property
    def weights(self) -> Floats:
        """The probability of each mass."""
        return self._fitted().weights.copy()

    def _sizes(self) -> tuple[int, ...] | None:
        """The numbers of masses or pairs to choose among; None to search upwards."""
        size = self._arguments()[self._size_argument]
        return (size,) if isinstance(size, int) else size

    def _terms(self, columns: Sequence[str], blocks: Sequence[int], factor: str) -> Iterator[Term]:
        for number, point in enumerate(self.points, 1):
            for column, value in zip(columns, point, strict=True):
                yield Term(f"mass[{number}]({column}|{factor})", float(value), "real", "masses")
        for number, weight in enumerate(self.weights, 1):
            yield Term(f"weight[{number}]({factor})", float(weight), "probability", "masses")

    @property
    def _description(self) -> str:
        return "symmetrically clustered" if self._mirrored else "clustered"

    def _block(self, name: str, space: EffectsSpace, mixing: MixingBlock, n_masses: int) -> "MassBlock":
        return MassBlock(name, space, mixing, Arrangement.holding(n_masses, self._mirrored))

    def _least_parameters(self, blocks: Sequence[int]) -> int:
        q = sum(blocks)
        # The weights add up to one, and free masses have mean zero.
        constraints = 1 if self._mirrored else 1 + q
        return min(self._sizes() or [1]) * (q + 1) - constraints

    def _restored(self, saved: SavedNumbers, q: int) -> "Discrete":
        weights = saved.array("weights", (None,))
        if not ((weights >= 0).all() and abs(weights.sum() - 1) < 1e-8):
            raise ValueError("the weights are not probabilities")
        return Discrete(saved.array("points", (len(weights), q)), weights)

    def _check_factor(self, factor: str, n_levels: int, blocks: Sequence[int]) -> None:
        super()._check_factor(factor, n_levels, blocks)
        if min(sizes := self._sizes() or [1]) > n_levels:
            raise ModelError(
                f"{self!r} asks for more than the {n_levels} levels of {factor} can fill. "
                f"Ask for at most {n_levels}, not {max(sizes)}."
            )

    def _contains(self, other: Law) -> bool:
        return isinstance(other, MassLaw) and (other._mirrored or not self._mirrored)


@register
@dataclass(frozen=True, repr=False)
class SymmetricMasses(MassLaw):
    """Pairs of masses at ±λ with equal weights (Nguyen and McLachlan, 2016).

    Args:
        pairs: The number of pairs, or several candidates; None searches upwards.
        criterion: "bic" or "aic", to choose among the candidates.

    Examples:
        >>> import mixedrobust as mr
        >>> girls = mr.datasets.load("orthodont_girls")
        >>> fit = mr.fit("distance ~ age + (1|Subject)", girls, random=mr.SymmetricMasses(2))
        >>> fit.random["Subject"].points.ravel().round(1).tolist()
        [-3.5, -1.0, 1.0, 3.5]
    """

    name = "symmetric-masses"
    _size_argument = "pairs"
    _mirrored = True
    pairs: int | Iterable[int] | None = None
    criterion: str = "bic"


@register
@dataclass(frozen=True, repr=False)
class PointMasses(MassLaw):
    """Free point masses with mean zero: nonparametric maximum likelihood.

    Args:
        k: The number of masses, or several candidates; None searches upwards.
        criterion: "bic" or "aic", to choose among the candidates.

    Examples:
        >>> import mixedrobust as mr
        >>> girls = mr.datasets.load("orthodont_girls")
        >>> fit = mr.fit("distance ~ age + (1|Subject)", girls, random=mr.PointMasses(4))
        >>> fit.random["Subject"].weights.round(2).tolist()
        [0.09, 0.27, 0.45, 0.18]
    """

    name = "masses"
    _size_argument = "k"
    k: int | Iterable[int] | None = None
    criterion: str = "bic"


@dataclass(frozen=True, eq=False)
class Discrete(Distribution):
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

    def sample(self, n: int, rng: np.random.Generator, shared: Floats | None = None) -> Floats:
        return self.points[rng.choice(len(self.weights), n, p=self.weights)]

    def centred(self) -> "Discrete":
        return Discrete(self.points - self.mean, self.weights)

    def state(self) -> dict[str, Floats | float]:
        return {"points": self.points, "weights": self.weights}

    @property
    def n_masses(self) -> int:
        return len(self.weights)


@dataclass(frozen=True)
class Arrangement:
    """`size` free masses with mean zero, or `size` pairs whose mirror images follow them.

    With `central`, the first pair has closed into a single mass at zero.
    """

    size: int
    mirrored: bool
    central: bool = False

    @classmethod
    def holding(cls, count: int, mirrored: bool) -> "Arrangement":
        """The arrangement of `count` masses."""
        return cls((count + 1) // 2, True, count % 2 == 1) if mirrored else cls(count, False)

    @property
    def count(self) -> int:
        """The number of masses."""
        return 2 * self.size - self._first_pair if self.mirrored else self.size

    @property
    def _first_pair(self) -> int:
        """The place of the first point that has a mirror image."""
        return 1 if self.central else 0

    @property
    def anchored(self) -> bool:
        """Whether the first point's parameters are pinned: free masses are measured from it."""
        return self.central or not self.mirrored

    def expand(self, free: Floats, logits: Floats) -> tuple[Floats, Floats]:
        """All the points and their weights, from the free points and their logits."""
        shares = np.exp(np.maximum(logits - logits.max(), -300))
        shares /= shares.sum()
        if not self.mirrored:
            return free - shares @ free, shares
        shares[self._first_pair :] /= 2
        return np.concatenate([free, -free[self._first_pair :]]), np.concatenate(
            [shares, shares[self._first_pair :]]
        )

    def fold(self, values: Floats, sign: int = 1) -> Floats:
        """A value for each free point: its own, plus `sign` times that of its mirror image."""
        folded = values[: self.size].copy()
        if self.mirrored:
            folded[self._first_pair :] += sign * values[self.size :]
        return folded

    def contract(self, points: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The inverse of `expand`."""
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

    def slopes(self, points: Floats, weights: Floats) -> Floats:
        """Each mass's log weight and point, differentiated in the free points and then the logits."""
        q, shares = points.shape[1], self.fold(weights)
        own = np.eye(self.size)
        images = own[self._first_pair : self.count - self.size + self._first_pair]
        by_free = np.vstack([own, -images]) if self.mirrored else own - shares
        slopes = np.zeros((self.count, 1 + q, self.size * (q + 1)))
        slopes[:, 0, -self.size :] = np.vstack([own, images]) - shares
        for column in range(q):
            slopes[:, 1 + column, column : -self.size : q] = by_free
        if not self.mirrored:
            slopes[:, 1:, -self.size :] = -points.T * shares
        return slopes

    def bending(self, points: Floats, weights: Floats, by_shift: Floats, groups: int) -> Floats:
        """What the second derivatives of `expand` add to the information in the free points and logits.

        `by_shift` is the score for a shift of all the points.
        """
        shares, first_logit = self.fold(weights), self.size * points.shape[1]
        spread = np.diag(shares) - np.outer(shares, shares)
        bending = np.zeros((first_logit + self.size,) * 2)
        bending[first_logit:, first_logit:] = groups * spread
        if not self.mirrored:
            across, by_logits = spread[:, None] * by_shift[:, None], spread * (points @ by_shift)
            bending[:first_logit, first_logit:] = across.reshape(first_logit, -1)
            bending[first_logit:, :first_logit] = bending[:first_logit, first_logit:].T
            bending[first_logit:, first_logit:] += by_logits - np.outer(shares * (points @ by_shift), shares)
        return bending

    def order_from_sorted(self) -> Ints:
        """Where its masses stand in the sorted list, in which mirror images face each other."""
        if not self.mirrored:
            return np.arange(self.size)
        upper = np.arange(self.count - self.size, self.count)
        return np.concatenate([upper, self.count - 1 - upper[self._first_pair :]])


class MassBlock(EffectsBlock):
    """The points that are free to move, and then the logits of their weights."""

    def __init__(self, name: str, space: EffectsSpace, mixing: MixingBlock, arrangement: Arrangement) -> None:
        q, self.arrangement = len(space.to_data), arrangement
        super().__init__(name, arrangement.size * (q + 1), space, mixing)
        self._first_logit = arrangement.size * q
        self.in_units[self._first_logit :] = False
        pinned = np.r_[: q if arrangement.anchored else 0, self._first_logit]
        self.lower[pinned] = self.upper[pinned] = 0

    @property
    def n_params(self) -> int:
        # A pair that closed at zero was estimated there, and counts as a variance of zero does.
        return super().n_params + (self.q if self.arrangement.central else 0)

    def masses(self, theta: Floats) -> tuple[Floats, Floats]:
        """All the points and their weights, standardised."""
        own, first = theta[self.place], self._first_logit
        return self.arrangement.expand(own[:first].reshape(-1, self.q), own[first:])

    def place_masses(self, points: Floats, weights: Floats, theta: Floats) -> None:
        """The inverse of `masses`, for points in the arrangement's order."""
        free, logits = self.arrangement.contract(points, weights)
        theta[self.place] = np.r_[free.ravel(), logits]

    def score(self, theta: Floats, by_point: Floats, counts: Floats) -> Floats:
        """Its score, from the points' scores and expected counts."""
        by_free, by_logit = self.arrangement.pull_back(*self.masses(theta), by_point, counts)
        return np.concatenate([by_free.ravel(), by_logit])

    def order(self, theta: Floats) -> Ints:
        """The order in which users see the masses."""
        return np.lexsort((self.space.to_data @ self.masses(theta)[0].T)[::-1])

    def distribution(self, theta: Floats, *, in_order: bool = True) -> Discrete:
        points, weights = self.masses(theta)
        # Masses in a plane can pass each other without meeting.
        in_order |= self.q == 1
        order = self.order(theta) if in_order else np.argsort(self.arrangement.order_from_sorted())
        return Discrete((points @ self.space.to_data.T)[order] + 0.0, weights[order])

    def place_distribution(self, distribution: Distribution, theta: Floats) -> None:
        assert isinstance(distribution, Discrete)
        order = self.arrangement.order_from_sorted()
        self.place_masses(
            distribution.points[order] @ self.space.from_data.T, distribution.weights[order], theta
        )

    def typical_root(self, theta: Floats) -> Floats:
        points, weights = self.masses(theta)
        return points.T * np.sqrt(weights)
