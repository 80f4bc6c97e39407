"""The laws that can be chosen by name."""

from typing import TypeVar

from mixedrobust.laws.law import Law

Registered = TypeVar("Registered", bound=type[Law])

RANDOM_LAWS: dict[str, type[Law]] = {}
ERROR_LAWS: dict[str, type[Law]] = {}


def register(law: Registered) -> Registered:
    """Offer a law for effects; and for errors too, if it is symmetric and continuous."""
    if law.name in RANDOM_LAWS:
        raise TypeError(f"There is a law named {law.name!r} already.")
    RANDOM_LAWS[law.name] = law
    if not (law._skewed or law._discrete):
        ERROR_LAWS[law.name] = law
    return law


def error_names() -> list[str]:
    return [*ERROR_LAWS, *(f"row-{name}" for name, law in ERROR_LAWS.items() if hasattr(law, "per"))]


def symmetric_twin(law: Law) -> Law:
    """The law without its skewness."""
    twin = next(kind for kind in ERROR_LAWS.values() if kind._mixing is law._mixing)
    return twin()._with(**law._fixed)
