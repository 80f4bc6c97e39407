"""What a law is. Users choose one, and a fit returns the same class with its estimates filled in."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from mixedrobust.arguments import check_count
from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.laws.blocks import EffectsBlock, EffectsSpace, MixingBlock
from mixedrobust.laws.choice import Choice, NotFittedError
from mixedrobust.laws.distribution import Distribution
from mixedrobust.laws.mixing.interface import Mixing
from mixedrobust.laws.parameters import boundaries_within, given_values, restored_values
from mixedrobust.laws.terms import Term


class SavedNumbers(ABC):
    """Numbers from a file, which may be damaged. Each method raises `ValueError` if they are."""

    @abstractmethod
    def array(self, name: str, shape: tuple[int | None, ...]) -> Floats: ...

    @abstractmethod
    def number(self, name: str) -> float: ...


@dataclass(frozen=True, repr=False)
class Law(Choice, ABC):
    """Its fields are the user's arguments. A parameter of `_mixing` that is None there is estimated."""

    name: ClassVar[str]
    _mixing: ClassVar[type[Mixing]]
    _skewed: ClassVar[bool] = False
    _discrete: ClassVar[bool] = False
    _distribution: Distribution | None = field(default=None, kw_only=True, compare=False)

    @property
    def mean(self) -> Floats:
        """The mean of the effects, which is zero unless centring was turned off."""
        return self._fitted().mean

    @property
    def cov(self) -> Floats:
        """The effects' covariance. If the tails are too heavy, variances are `inf` and covariances NaN."""
        return self._fitted().cov

    def sample(self, n: int, seed: int | np.random.Generator | None = None) -> Floats:
        """Draw random effects from the fitted distribution.

        Args:
            n: The number of draws.
            seed: A seed or a NumPy generator.

        Returns:
            A row for each draw, and a column for each effect.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> fit.random["Subject"].sample(5, seed=1).shape
            (5, 2)
        """
        check_count("n", n, 0)
        try:
            rng = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise ModelError(
                f"seed must be a whole number, a NumPy generator or None; got {seed!r}."
            ) from None
        return self._fitted().sample(n, rng)

    def _fitted(self) -> Any:
        if self._distribution is None:
            raise NotFittedError(f"{self!r} has no estimates of random effects. Take a law from fit.random.")
        return self._distribution

    def _holding(self, distribution: Distribution) -> Self:
        return replace(self, _distribution=distribution)

    @property
    def _per_row(self) -> bool:
        return self._arguments().get("per") == "row"

    @property
    def _label(self) -> str:
        return "row-" * self._per_row + self.name

    @property
    def _centered(self) -> bool:
        return bool(self._arguments().get("centered", True))

    @property
    def _fixed(self) -> dict[str, float]:
        """The parameters of its mixing law that the user gave."""
        return given_values(self._mixing.parameters, self)

    @property
    def _n_free(self) -> int:
        """How many of those parameters are estimated."""
        return len(self._mixing.parameters) - len(self._fixed)

    @property
    def _reaches_normal(self) -> bool:
        """Whether W may be always 1."""
        parameters, fixed = self._mixing.parameters, self._fixed
        reached = (p.limit is not None and fixed.get(p.name, p.limit) == p.limit for p in parameters)
        return not self._mixing.varies or any(reached)

    @property
    def _always_normal(self) -> bool:
        """Whether W must be."""
        parameters, fixed = self._mixing.parameters, self._fixed
        return not self._mixing.varies or any(fixed.get(p.name, np.nan) == p.limit for p in parameters)

    def _restored_mixing(self, saved: SavedNumbers) -> Mixing:
        return self._mixing(**restored_values(self._mixing.parameters, self._fixed, saved.number))

    @property
    @abstractmethod
    def _description(self) -> str:
        """What effects with this law are like, in a few plain words."""

    @abstractmethod
    def _block(self, name: str, space: EffectsSpace, mixing: MixingBlock, n_masses: int) -> EffectsBlock:
        """Its block of θ, as the law of one factor's effects."""

    @abstractmethod
    def _least_parameters(self, blocks: Sequence[int]) -> int:
        """The size of that block, at its smallest, for independent runs of effects of these sizes."""

    @abstractmethod
    def _terms(self, columns: Sequence[str], blocks: Sequence[int], factor: str) -> Iterator[Term]:
        """Once it is fitted, its own rows in a table, beside the SDs, correlations and mixing parameters."""

    @abstractmethod
    def _restored(self, saved: SavedNumbers, q: int) -> Distribution:
        """The inverse of `Distribution.state`."""

    def _check_factor(self, factor: str, n_levels: int, blocks: Sequence[int]) -> None:
        """Refuse a grouping factor that cannot have this law."""
        if len(blocks) > 1 and (self._skewed or self._discrete):
            raise ModelError(
                f"`||` and several terms on {factor} work with normal and other symmetric continuous laws, "
                "but not with skew laws or masses. Put all its effects into one term with a single bar."
            )

    def _contains(self, other: "Law") -> bool:
        """Whether the other law of effects is a special case of this one, their mixing laws aside."""
        return not other._discrete and self._skewed >= other._skewed


def tail_boundaries(small: Law, large: Law, of_effects: bool) -> int | None:
    """How many of `large`'s mixing parameters `small` holds on a boundary; None if it is no special case."""
    if small._always_normal:
        return (0 if large._always_normal else large._n_free) if large._reaches_normal else None
    if small._mixing is not large._mixing or small._per_row != large._per_row:
        return None
    return boundaries_within(large._mixing.parameters, small._fixed, large._fixed, of_effects)
