"""Laws that put the random effects on a few points, and so assume no shape."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.families.arguments import check_choice, is_whole
from mixedrobust.families.laws import Law
from mixedrobust.families.terms import Term

MOST_MASSES = 200
CRITERIA = ("bic", "aic")


@dataclass(frozen=True, repr=False)
class MassLaw(Law):
    df: ClassVar[float] = float("inf")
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
        size = self._arguments()[self._size_argument]
        return (size,) if isinstance(size, int) else size

    def _terms(self, columns: Sequence[str], blocks: Sequence[int], factor: str) -> Iterator[Term]:
        for number, point in enumerate(self.points, 1):
            for column, value in zip(columns, point, strict=True):
                yield Term(f"mass[{number}]({column}|{factor})", float(value), "real")
        for number, weight in enumerate(self.weights, 1):
            yield Term(f"weight[{number}]({factor})", float(weight), "probability")


@dataclass(frozen=True, repr=False)
class PointMasses(MassLaw):
    """Free point masses with mean zero: nonparametric maximum likelihood.

    Args:
        k: The number of masses, or several candidates; None searches upwards.
        criterion: "bic" or "aic", to choose among the candidates.
    """

    name = "masses"
    _size_argument = "k"
    k: int | Iterable[int] | None = None
    criterion: str = "bic"


@dataclass(frozen=True, repr=False)
class SymmetricMasses(MassLaw):
    """Pairs of masses at ±λ with equal weights (Nguyen and McLachlan, 2016).

    Args:
        pairs: The number of pairs, or several candidates; None searches upwards.
        criterion: "bic" or "aic", to choose among the candidates.
    """

    name = "symmetric-masses"
    _size_argument = "pairs"
    pairs: int | Iterable[int] | None = None
    criterion: str = "bic"
