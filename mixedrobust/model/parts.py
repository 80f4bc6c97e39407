"""Where a model's rows are, when they are those of a Dask frame and its design has only an example."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

from mixedrobust.formula import Design
from mixedrobust.model.partitioned.alignment import AlignedFrame
from mixedrobust.problem import distributed
from mixedrobust.problem.distributed import Answer

# How much a function needs of a part: whole groups, for which their triangles will do; the numbers of single
# rows; or the design, which also has the rows' labels and columns.
Detail = Literal["groups", "rows", "design"]


class Place(NamedTuple):
    """Which part of a larger model this is. A partition of the frame may have only some rows of a group."""

    number: int
    whole_groups: bool


class Part(distributed.Part, Protocol):
    @property
    def design(self) -> Design: ...

    @property
    def place(self) -> Place: ...


@dataclass(frozen=True, eq=False)
class Source:
    """The Dask frame that a model was built from, the fingerprint of its rows, and the columns `used`."""

    frame: Any
    fingerprint: int
    used: AlignedFrame


class Parts(ABC):
    """Functions go to the rows, and their answers come back."""

    def __init__(self, source: Source) -> None:
        self.source = source

    @abstractmethod
    def each(self, function: Callable[[Part], Answer]) -> list[Answer]:
        """The function's value on each part that has rows, always in one order."""

    @abstractmethod
    def by_row(self, function: Callable[[Part], Any], like: Any) -> Any:
        """From each part's series or frame, a lazy one like `like` that lines up with the Dask frame."""


class LostParts:
    """Those of a saved or pickled model, which keeps its sample but not the frame."""
