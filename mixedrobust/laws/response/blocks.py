"""A response law's share of θ: the mean log of its dispersion, its extra zeros, and its other parameters."""

from collections.abc import Iterator

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.laws.blocks import Block, MixingBlock
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.laws.response.skewed import SkewnessBlock
from mixedrobust.laws.response.zeros import ZerosBlock
from mixedrobust.laws.tolerances import PLATEAU_LOG_DISPERSION
from mixedrobust.notes import Note, Urgency


class DispersionBlock(Block):
    """The mean log of the dispersion. It is empty for a law that has none.

    `unit` is that of the standardised response.
    """

    def __init__(self, law: ResponseLaw, unit: float) -> None:
        fixed, ends = law.fixed_dispersion, law.dispersion_range
        if fixed is not None:
            ends = (min(np.log(fixed / unit), ends[1]),) * 2
        super().__init__("log dispersion", *(np.full(int(bool(law.dispersion)), end) for end in ends))
        self._name, self._limit = law.dispersion, law.ordinary.limit if fixed is None else None

    def simplifications(self, theta: Floats, spread: float) -> Iterator[Floats]:
        if self._limit is not None and self.interior(theta).any():
            yield self.with_values(theta, self.upper)

    def partly_infinite(self, theta: Floats, excess: Floats) -> bool:
        """Whether only some rows are all but at the limit, given the `excess` of their logs over the mean."""
        logs = theta[self.place].sum() + excess
        return self._limit is not None and bool(logs.min() < PLATEAU_LOG_DISPERSION < logs.max() / 2)

    def off_plateau(self, theta: Floats) -> Floats:
        """θ with a dispersion that is all but infinite brought back to where the likelihood feels it."""
        if self._limit is None:
            return theta
        return self.with_values(theta, np.minimum(theta[self.place], PLATEAU_LOG_DISPERSION))

    def notes(self, theta: Floats) -> list[Note]:
        if not self.estimated.any() or theta[self.place] < self.upper:
            return []
        if self._limit is None:
            text = f"The {self._name} is at its upper limit: the model fits the rows all but exactly."
            return [Note(f"{text} Drop some terms.", Urgency.ACTION)]
        text = (
            f'The {self._name} is infinite: the data have no more spread than family="{self._limit.name}" '
            "allows, and that family gives the same fit."
        )
        return [Note(text, Urgency.ROUTINE)]


class ResponseBlocks:
    """Methods take the whole of θ. In a `joint` family, the effects share the first of `mixings`."""

    def __init__(self, law: ResponseLaw, joint: bool, zero_patterns: Floats, unit: float) -> None:
        self.law, self.dispersion, self.zeros = law, DispersionBlock(law, unit), ZerosBlock(zero_patterns)
        self.shapes = law.blocks(joint)
        self.mixings = [block for block in self.shapes if isinstance(block, MixingBlock)]
        self.skewness = next((block for block in self.shapes if isinstance(block, SkewnessBlock)), None)

    @property
    def shape_places(self) -> slice:
        """Where the law's `parameters` lie, at the end of θ."""
        return slice(self.shapes[0].place.start, self.shapes[-1].place.stop) if self.shapes else slice(0)

    @property
    def has_free_shapes(self) -> bool:
        """Whether the score needs the rows' slopes in more than η and the dispersion."""
        return any(block.estimated.any() for block in (self.zeros, *self.shapes))

    def known(self, theta: Floats) -> ResponseLaw:
        """The law with its values at θ."""
        return self.law.with_values({k: x for block in self.shapes for k, x in block.values(theta).items()})

    def place(self, law: ResponseLaw, theta: Floats) -> None:
        """The inverse of `known`, written into a θ that holds the log dispersion."""
        for block in self.shapes:
            theta[block.place] = block.coordinates(law.values)
        theta[self.dispersion.place] += law.log_width

    def log_dispersion(self, theta: Floats) -> float:
        """Its mean over the rows; zero for a law that has none."""
        return float(theta[self.dispersion.place].sum()) - (
            self.known(theta).log_width if self.skewness else 0
        )

    def spread(self, theta: Floats, excess: float = 0.0) -> float:
        """A change in η that matters to a row whose log dispersion is `excess` above the mean."""
        return self.law.spread(float(theta[self.dispersion.place].sum()) + excess)

    def off_plateau(self, theta: Floats) -> Floats:
        return self.zeros.off_plateau(self.dispersion.off_plateau(theta))

    def rescaled(self, theta: Floats, mixing: MixingBlock, factor: float) -> Floats:
        """θ with the errors' scale multiplied by a factor, if they have this mixing law."""
        moved = theta.copy()
        if mixing in self.mixings:
            moved[self.dispersion.place] += np.log(factor)
        return moved
