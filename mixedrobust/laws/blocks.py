"""θ, the vector that a search moves, is a sequence of named blocks. A block knows what its numbers mean.

A coordinate whose bounds are equal is pinned: that is how a law holds a parameter fixed.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Bools, Floats
from mixedrobust.laws.distribution import Distribution
from mixedrobust.laws.mixing.interface import Mixing
from mixedrobust.laws.parameters import Parameter, coordinates_of, values_at
from mixedrobust.laws.terms import Term
from mixedrobust.laws.tolerances import NEAR_NORMAL_LIMIT
from mixedrobust.notes import Note, Urgency

SINGULAR = 1e-4  # lme4's threshold, in units of σ
ENOUGH_FOR_A_SHAPE = 50  # groups


class Block:
    """Methods take the whole of θ. `spread` is a change in η that matters to a row: σ, for errors."""

    place: slice  # set when the blocks are laid end to end

    def __init__(self, name: str, lower: Floats, upper: Floats) -> None:
        self.name, self.lower, self.upper = name, lower, upper

    @classmethod
    def free(cls, name: str, size: int) -> "Block":
        return cls(name, np.full(size, -np.inf), np.full(size, np.inf))

    @property
    def estimated(self) -> Bools:
        return self.lower < self.upper

    @property
    def n_params(self) -> int:
        return int(self.estimated.sum())

    def interior(self, theta: Floats) -> Bools:
        """Its coordinates that are estimated and not on a boundary."""
        return (self.lower < theta[self.place]) & (theta[self.place] < self.upper)

    def adopted(self, other: "Block | None", theta: Floats) -> Floats:
        """Its coordinates for a point of a nested family, in which `other` has this block's name."""
        assert other is not None
        return theta[other.place]

    def simplifications(self, theta: Floats, spread: float) -> Iterator[Floats]:
        """Boundary points that a climb to θ may have been creeping towards."""
        for j in np.flatnonzero(self.interior(theta)):
            for end in (self.lower[j], self.upper[j]):
                if np.isfinite(end):
                    yield np.where(np.arange(len(theta)) == self.place.start + j, end, theta)

    def notes(self, theta: Floats) -> list[Note]:
        """Plain statements of the boundaries that θ lies on."""
        return []

    def within_bounds(self, theta: Floats) -> Floats:
        return self.with_values(theta, theta[self.place])

    def with_values(self, theta: Floats, values: Floats) -> Floats:
        moved = theta.copy()
        moved[self.place] = np.clip(values, self.lower, self.upper)
        return moved


class ParameterBlock(Block):
    """Some named parameters of a law. `owner` is what they belong to, in words.

    `starts` are values to search from, the likeliest first. The block keeps them as coordinates.
    """

    def __init__(
        self,
        name: str,
        parameters: Sequence[Parameter],
        fixed: Mapping[str, float],
        owner: str,
        starts: Sequence[Sequence[float]],
        of_effects: bool = False,
    ) -> None:
        self.parameters, self.owner = parameters, owner
        self.fixed = {p.name: fixed[p.name] for p in parameters if p.name in fixed}
        self.ends = [
            (fixed[p.name],) * 2 if p.name in fixed else p.estimated_range(of_effects) for p in parameters
        ]
        bounds = [
            sorted(map(p.transform.forward, ends)) for p, ends in zip(parameters, self.ends, strict=True)
        ]
        super().__init__(name, *np.reshape(bounds, (-1, 2)).T)
        names = [p.name for p in parameters]
        self.starts = [
            self.coordinates(dict(zip(names, start, strict=True))).clip(self.lower, self.upper)
            for start in starts
        ]
        self._limit = np.array([p.limit_coordinate for p in parameters], float)

    def values(self, theta: Floats) -> dict[str, float]:
        """Fixed parameters are exactly as they were given."""
        return {**values_at(self.parameters, theta[self.place]), **self.fixed}

    def coordinates(self, values: Mapping[str, float]) -> Floats:
        return coordinates_of(self.parameters, values)

    @property
    def plainest(self) -> Floats:
        """Its coordinates at their limits; or at their first start, for those that have none."""
        return np.clip(np.where(np.isnan(self._limit), self.starts[0], self._limit), self.lower, self.upper)

    def adopted(self, other: Block | None, theta: Floats) -> Floats:
        same = isinstance(other, ParameterBlock) and other.parameters is self.parameters
        return theta[other.place] if same and other is not None else self.plainest

    def near_limit(self, theta: Floats) -> bool:
        return bool((self.estimated & (np.abs(theta[self.place] - self._limit) < NEAR_NORMAL_LIMIT)).any())

    def at_limit(self, theta: Floats) -> Floats:
        return self.with_values(theta, self.plainest)

    def notes(self, theta: Floats) -> list[Note]:
        return [Note(f"{statement}.") for _, _, statement in self._on_bounds(theta)]

    def _on_bounds(self, theta: Floats) -> Iterator[tuple[Parameter, bool, str]]:
        """Each estimate on a bound, whether that is the lower one, and the start of a sentence on it."""
        values = self.values(theta)
        for j in np.flatnonzero(self.estimated & ~Block.interior(self, theta)).tolist():
            name = self.parameters[j].name
            lowest = bool(values[name] < self.ends[j][1])
            side = "lower" if lowest else "upper"
            statement = f"The {name} of the {self.owner} is at its {side} limit of {values[name]:g}"
            yield self.parameters[j], lowest, statement


class MixingBlock(ParameterBlock):
    """The parameters of one mixing law."""

    def __init__(
        self, name: str, kind: type[Mixing], fixed: Mapping[str, float], owner: str, of_effects: bool
    ) -> None:
        super().__init__(name, kind.parameters, fixed, owner, kind.starts, of_effects)
        self.kind = kind
        if kind.parameters and self._never_varies:
            self.starts = [self.plainest]

    def mixing(self, theta: Floats) -> Mixing:
        return self.kind(**self.values(theta))

    def with_wider_outliers(self, theta: Floats, factor: float) -> Floats | None:
        """θ with the outliers' scale multiplied, even past its bound; None if that is not estimated."""
        if (wider := self.mixing(theta).with_wider_outliers(factor)) is None:
            return None
        moved = theta.copy()
        moved[self.place] = wider.coordinates
        return moved if np.allclose(moved[self.place][~self.estimated], self.lower[~self.estimated]) else None

    def interior(self, theta: Floats) -> Bools:
        # At the normal limit of one parameter, the others mean nothing.
        return super().interior(theta) & (not self.mixing(theta).normal)

    def simplifications(self, theta: Floats, spread: float) -> Iterator[Floats]:
        if (
            self.parameters
            and self.mixing(theta).normal
            and not np.array_equal(normal := self.at_limit(theta), theta)
        ):
            yield normal
        yield from super().simplifications(theta, spread)

    def normal_limit(self, theta: Floats) -> str | None:
        """In words, the estimate that makes the law normal, as in "df is infinite"; None if none does."""
        values = self.mixing(theta).values
        for parameter, estimated in zip(self.kind.parameters, self.estimated, strict=True):
            if estimated and values[parameter.name] == parameter.limit and not self._never_varies:
                shown = "infinite" if parameter.limit == np.inf else f"{parameter.limit:g}"
                return f"{parameter.name} is {shown}"
        return None

    def notes(self, theta: Floats) -> list[Note]:
        if not self.parameters:
            return []
        mixing, notes = self.mixing(theta), []
        if self.estimated.any() and self._never_varies:
            free = self.parameters[int(self.estimated.argmax())].name
            given = " and ".join(f"{name} is fixed at {x:g}" for name, x in self.fixed.items())
            return [
                Note(f"The {free} of the {self.owner} is undetermined: the law is normal when its {given}.")
            ]
        if self.normal_limit(theta) is not None:
            return []  # `light_tails` says it for all the laws at once
        for parameter, lowest, statement in self._on_bounds(theta):
            text = f"{statement}."
            if np.isinf(mixing.moment(-1)):
                advice = "The data may have even heavier tails; look for gross outliers."
                text = f"{statement}, so their variance is infinite. {advice}"
            if lowest:
                notes.append(Note(f"{text} {parameter.at_least}".rstrip(), Urgency.ACTION))
            else:
                notes.append(Note(text))
        if self.estimated.any() and mixing.caution:
            notes.append(Note(mixing.caution.format(self.owner), Urgency.ACTION))
        return notes

    @property
    def _never_varies(self) -> bool:
        """Whether the fixed parameters make W a constant, whatever the others are."""
        typical = self.kind.at(self.starts[0])
        return bool(typical.moment(1) * typical.moment(-1) < 1 + 1e-12)


def light_tails(blocks: Sequence[MixingBlock], theta: Floats) -> list[Note]:
    """A note for all the mixing laws that one parameter's estimate has made normal."""
    owners: dict[str, list[str]] = {}
    for block in blocks:
        if (limit := block.normal_limit(theta)) is not None:
            owners.setdefault(limit, []).append(f"the {block.owner}")
    return [
        Note(f"No heavy tails in {' or '.join(names)}: {limit}.", Urgency.ROUTINE)
        for limit, names in owners.items()
    ]


def mixing_terms(mixing: Mixing, owner: str, of_effects: bool) -> Iterator[Term]:
    for parameter, value in zip(mixing.parameters, mixing.values.values(), strict=True):
        least = parameter.estimated_range(of_effects)[0]
        yield Term(f"{parameter.name}({owner})", value, parameter.kind, "tails", least)


class EffectsSpace(NamedTuple):
    """Where one factor's effects lie: the maps between their standardised units and the data's."""

    to_data: Floats
    from_data: Floats
    independent: Sequence[slice]  # the runs of effects that are independent of each other
    label: str  # what to add to a note to say which factor it is about; empty if there is only one
    n_levels: int


class EffectsBlock(Block, ABC):
    """One factor's law of effects, in standardised units, but for its mixing law."""

    def __init__(self, name: str, size: int, space: EffectsSpace, mixing: MixingBlock) -> None:
        super().__init__(name, np.full(size, -np.inf), np.full(size, np.inf))
        self.space, self.mixing, self.q = space, mixing, len(space.to_data)
        self.in_units = np.ones(size, bool)  # the coordinates that have the response's unit

    @abstractmethod
    def distribution(self, theta: Floats, *, in_order: bool = True) -> Distribution:
        """In the data's units. Without `in_order`, its parts keep the numbers that they had in the fit."""

    @abstractmethod
    def place_distribution(self, distribution: Distribution, theta: Floats) -> None:
        """The inverse of `distribution`, written into θ."""

    @abstractmethod
    def typical_root(self, theta: Floats) -> Floats:
        """A matrix with a row for each effect, whose product with its transpose is their typical scatter."""

    def is_singular(self, theta: Floats, spread: float) -> bool:
        """Whether some combination of the effects does not vary."""
        spreads = np.linalg.svd(self.typical_root(theta), compute_uv=False)
        return bool((spreads >= SINGULAR * spread).sum() < self.q)

    def without_variance(self, theta: Floats, spread: float) -> Bools:
        """For each of the formula's effects, whether it does not vary at all."""
        spreads = np.linalg.norm(self.space.to_data @ self.typical_root(theta), axis=1)
        return spreads * np.linalg.norm(self.space.from_data, axis=0) < SINGULAR * spread

    def inflation(self, theta: Floats) -> float:
        """How much larger the effects are than their coordinates in θ."""
        return self.mixing.mixing(theta).inflation

    def branches(self, theta: Floats) -> Iterator[Floats]:
        """Points like θ from which a climb may reach another maximum."""
        return iter(())

    def off_saddles(self, theta: Floats, nudge: float) -> Floats:
        """The score vanishes where effects that are zero have no direction, so a climb would stay there."""
        values = theta[self.place]
        return self.with_values(
            theta, np.where(self.in_units & (np.abs(values) < 1e-3 * nudge), nudge, values)
        )
