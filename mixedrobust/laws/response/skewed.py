"""What skewed errors share: a shape, at whose zero they are symmetric, and a mean of zero at any shape.

A shape lengthens one tail, and so widens the error. θ holds the log of that width in place of log σ, so that
a search can change the shape without changing the spread.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mixedrobust.arrays import Bools, Floats
from mixedrobust.laws.blocks import Block, ParameterBlock
from mixedrobust.laws.parameters import Parameter, Transform
from mixedrobust.laws.response.errors import Errors
from mixedrobust.notes import Note, Urgency

GREATEST_SHAPE = 1000.0
ASINH = Transform(np.arcsinh, np.sinh)  # like the shape itself near zero, and like its log far out


class SkewnessBlock(ParameterBlock):
    """The errors' shape. Its score may vanish at zero, so a climb starts from each of its `sides`."""

    def __init__(self, shape: Parameter, fixed: dict[str, float], sides: tuple[float, ...]) -> None:
        super().__init__("skewness errors", (shape,), fixed, "errors", [(0.0,)])
        self.sides = [self.coordinates({shape.name: side}) for side in sides if self.estimated.any()]

    def adopted(self, other: Block | None, theta: Floats) -> Floats:
        return self.plainest if other is None else theta[other.place]

    def interior(self, theta: Floats) -> Bools:
        return super().interior(theta) & (theta[self.place] != 0)

    def simplifications(self, theta: Floats, spread: float) -> Iterator[Floats]:
        """A climb cannot have been creeping towards the bound on the other side of zero."""
        points = super().simplifications(theta, spread)
        return (point for point in points if point[self.place] @ theta[self.place] >= 0)

    def notes(self, theta: Floats) -> list[Note]:
        if self.estimated.any() and not theta[self.place].any():
            return [Note("The estimated shape of the errors is zero: they are symmetric.", Urgency.ROUTINE)]
        cause = (
            "the fitted law is cut off on its short side. Either the errors are at least as skewed as this "
            "law can be, or there are too few rows to show that side"
        )
        return [Note(f"{statement}: {cause}.") for _, _, statement in self._on_bounds(theta)]


@dataclass(frozen=True)
class SkewedErrors(Errors):
    """Each row has an error of its own. The shape is the last of the `parameters`."""

    sides: ClassVar[tuple[float, ...]]  # shapes to search from

    @property
    def shape(self) -> float:
        return self.values["shape"]

    @property
    @abstractmethod
    def log_width(self) -> float: ...

    @property
    def edge_share(self) -> float:
        return 1 / abs(self.shape) if self.shape else np.inf

    @property
    def symmetric(self) -> bool:
        return self.always_normal

    @property
    def name(self) -> str:
        return f"row-{self.choice.name}"

    def blocks(self, joint: bool) -> list[ParameterBlock]:
        return [SkewnessBlock(self.parameters[-1], self.fixed, self.sides)]
