"""The named parameters of a law: their ranges, and the coordinates in which a search moves them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.laws.terms import Kind
from mixedrobust.laws.tolerances import NEGLIGIBLE_RECIPROCAL


class Transform(NamedTuple):
    """The map from a parameter to its coordinate in θ, and back."""

    forward: Callable[[float], float]
    back: Callable[[float], float]


IDENTITY = Transform(float, float)
LOG = Transform(np.log, np.exp)
# An infinite df is then the ordinary point zero.
RECIPROCAL = Transform(lambda df: 1 / df, lambda eps: 1 / eps if eps > NEGLIGIBLE_RECIPROCAL else np.inf)


@dataclass(frozen=True)
class Parameter:
    """One parameter of a law, with values as users give them."""

    name: str
    kind: Kind
    transform: Transform
    ends: tuple[float, float]
    limit: float | None = None  # the value, if any, at which the law is a plainer one, such as the normal
    least_for_effects: float = -np.inf
    least_estimate_for_effects: float = -np.inf
    at_least: str = ""  # what an estimate at the lower end says of the data

    def value_at(self, coordinate: float) -> float:
        """The value at a coordinate. An end comes back exactly, although the transform rounds."""
        value = float(self.transform.back(coordinate))
        return next((end for end in self.ends if math.isclose(value, end, rel_tol=1e-13)), value)

    @property
    def limit_coordinate(self) -> float:
        """That of `limit`; NaN if there is none."""
        return np.nan if self.limit is None else self.transform.forward(self.limit)

    def estimated_range(self, of_effects: bool) -> tuple[float, float]:
        """The least and the greatest estimate, in a law of effects or of errors."""
        least = max(self.least_for_effects, self.least_estimate_for_effects) if of_effects else -np.inf
        return max(self.ends[0], least), self.ends[1]

    def check(self, value: object) -> None:
        """Refuse a user's value unless it is in range, or None."""
        low, high = self.ends
        if value is not None and (
            isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high
        ):
            allowed = f"of {low:g} or more" if np.isinf(high) else f"from {low:g} to {high:g}"
            raise ModelError(
                f"{self.name} must be a number {allowed}, or None to estimate it; got {value!r}."
            )


def coordinates_of(parameters: Sequence[Parameter], values: Mapping[str, float]) -> Floats:
    return np.array([p.transform.forward(values[p.name]) for p in parameters], float)


def values_at(parameters: Sequence[Parameter], coordinates: Floats) -> dict[str, float]:
    return {p.name: p.value_at(x) for p, x in zip(parameters, coordinates, strict=True)}


def given_values(parameters: Sequence[Parameter], choice: object) -> dict[str, float]:
    """The parameters that a user's choice of a law fixes, by name."""
    values = {p.name: getattr(choice, p.name) for p in parameters}
    return {name: float(value) for name, value in values.items() if value is not None}


def restored_values(
    parameters: Sequence[Parameter], fixed: Mapping[str, float], saved: Callable[[str], float]
) -> dict[str, float]:
    """The values that a file holds. They raise `ValueError` if they are out of range, or not as `fixed`."""
    values = {p.name: saved(p.name) for p in parameters}
    for p in parameters:
        value, expected = values[p.name], fixed.get(p.name, values[p.name])
        # A fixed parameter may have come back rounded from its coordinate.
        within = p.ends[0] - 1e-9 * abs(p.ends[0]) <= value <= p.ends[1]
        if not (within and abs(p.transform.forward(value) - p.transform.forward(expected)) < 1e-6):
            raise ValueError(f"{p.name} does not suit the family")
    return {**values, **fixed}


def boundaries_within(
    parameters: Sequence[Parameter], inner: Mapping[str, float], outer: Mapping[str, float], of_effects: bool
) -> int | None:
    """Zero if a law that fixes `inner` is a special case of the same law with `outer` fixed; else None."""
    for parameter in parameters:
        low, high = parameter.estimated_range(of_effects)
        if parameter.name in outer:
            if inner.get(parameter.name) != outer[parameter.name]:
                return None
        elif not low <= inner.get(parameter.name, low) <= high:
            return None
    return 0
