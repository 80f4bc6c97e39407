"""A law of random effects once its parameters are known: what tables, simulation and saved fits use."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from mixedrobust.arrays import Floats


class Distribution(ABC):
    """A law of random effects with known parameters."""

    @property
    @abstractmethod
    def mean(self) -> Floats: ...

    @property
    @abstractmethod
    def cov(self) -> Floats: ...

    @property
    def location_and_scale(self) -> tuple[Floats, Floats]:
        """What distances are measured from, and in. They exist however heavy the tails are."""
        return self.mean, self.cov

    @abstractmethod
    def sample(self, n: int, rng: np.random.Generator, shared: Floats | None = None) -> Floats:
        """n effects. `shared` holds the mixing variables that they share with the errors, if they do."""

    @abstractmethod
    def centred(self) -> Self:
        """The same law, moved to mean zero."""

    @abstractmethod
    def state(self) -> dict[str, Floats | float]:
        """Its numbers by name, as they are saved."""

    @property
    def n_masses(self) -> int:
        """The number of its point masses; none if it is continuous."""
        return 0
