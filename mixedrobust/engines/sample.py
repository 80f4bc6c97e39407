"""The numbers that an engine fits."""

from dataclasses import dataclass

from mixedrobust.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Grouping:
    """One grouping factor: each row's level, and the rows × q design of its effects."""

    codes: Ints
    n_levels: int
    Z: Floats
    blocks: tuple[int, ...]  # sizes of the runs of Z's columns that are independent of each other
