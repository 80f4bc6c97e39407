"""A response law's share of θ: the mean log of its dispersion, if it has one, and its other parameters."""

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.laws.blocks import Block, MixingBlock
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.laws.response.skewed import SkewnessBlock


class ResponseBlocks:
    """Methods take the whole of θ. In a `joint` family, the effects share the first of `mixings`."""

    def __init__(self, law: ResponseLaw, joint: bool) -> None:
        self.law, fixed = law, law.fixed_dispersion
        ends = law.dispersion_range if fixed is None else (np.log(fixed),) * 2
        self.dispersion = Block("log dispersion", *(np.full(int(bool(law.dispersion)), end) for end in ends))
        self.shapes = law.blocks(joint)
        self.mixings = [block for block in self.shapes if isinstance(block, MixingBlock)]
        self.skewness = next((block for block in self.shapes if isinstance(block, SkewnessBlock)), None)

    @property
    def shape_places(self) -> slice:
        """Where the law's `parameters` lie, at the end of θ."""
        return slice(self.shapes[0].place.start, self.shapes[-1].place.stop) if self.shapes else slice(0)

    @property
    def has_free_shapes(self) -> bool:
        return any(block.estimated.any() for block in self.shapes)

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

    def rescaled(self, theta: Floats, mixing: MixingBlock, factor: float) -> Floats:
        """θ with the errors' scale multiplied by a factor, if they have this mixing law."""
        moved = theta.copy()
        if mixing in self.mixings:
            moved[self.dispersion.place] += np.log(factor)
        return moved
