"""The laws that can be chosen by name. One that is incomplete is refused, lest it fit as something else."""

import inspect
from collections.abc import Iterator
from dataclasses import fields, replace
from typing import TypeVar

import numpy as np

from mixedrobust.arguments import unknown_choice
from mixedrobust.errors import ModelError
from mixedrobust.laws.law import Law
from mixedrobust.laws.mixing.interface import Mixing, NodeKernel, NodeRange
from mixedrobust.laws.tolerances import LAWS_AGREE, REGISTRATION_DRAWS

Registered = TypeVar("Registered", bound=type[Law])

RANDOM_LAWS: dict[str, type[Law]] = {}
ERROR_LAWS: dict[str, type[Law]] = {}


def register(law: Registered) -> Registered:
    """Offer a law for effects; and for errors too, if it is symmetric and continuous or has `per`."""
    for fault in _faults_of_law(law):
        raise TypeError(f"{law.__name__} cannot be registered: {fault}.")
    RANDOM_LAWS[law.name] = law
    if not (law._skewed or law._discrete):
        ERROR_LAWS[law.name] = law
    return law


def chosen_law(given: object, argument: str, laws: dict[str, type[Law]], names: list[str]) -> Law:
    """One of the laws, from a user's name or object. `names` are those that an error lists."""
    if isinstance(given, str) and given in laws:
        return laws[given]()
    if isinstance(given, Law) and not is_registered(given):
        raise ModelError(
            f"{argument} is a {type(given).__name__}, which is not a registered law. The manual's page on "
            "extending shows how to add one."
        )
    if isinstance(given, Law) and given.name in laws:
        return replace(given, _distribution=None)
    if any(given is law for law in laws.values()):
        raise ModelError(f"{argument} needs a law object, not its class: add the brackets, as in Normal().")
    raise unknown_choice(argument, given, names)


def symmetric_twin(law: Law) -> Law:
    """The law without its skewness."""
    twin = next(kind for kind in ERROR_LAWS.values() if kind._mixing is law._mixing)
    return twin()._with(**law._fixed)


def is_registered(law: Law) -> bool:
    """A subclass of a registered law counts only if it changes none of that law's behaviour."""
    kind, known = type(law), RANDOM_LAWS.get(getattr(law, "name", ""))
    if known is None or kind is known or not issubclass(kind, known):
        return kind is known
    members = inspect.getmembers_static(known, lambda x: callable(x) or isinstance(x, property))
    return all(inspect.getattr_static(kind, name) is x for name, x in members if not name.startswith("__"))


def _faults_of_law(law: type[Law]) -> Iterator[str]:
    if "name" not in vars(law) or not hasattr(law, "_mixing"):
        yield "it needs its own name, and a _mixing"
    if law.name in RANDOM_LAWS:
        yield f"there is a law named {law.name!r} already"
    if law._discrete:
        return
    alike = {
        other._skewed: other
        for other in RANDOM_LAWS.values()
        if other._mixing is law._mixing and not other._discrete
    }
    if law._skewed in alike:
        yield f"it has the _mixing of {alike[law._skewed].__name__}, and so would fit as that law"
    if law._skewed and not alike:
        yield "the symmetric law with its _mixing must be registered first"
    defaults = {f.name: f.default for f in fields(law)}
    for parameter in law._mixing.parameters if hasattr(law._mixing, "parameters") else ():
        if defaults.get(parameter.name, 0) is not None:
            yield f"it must be a dataclass with a field {parameter.name} whose default is None"
    if law._skewed and "centered" not in defaults:
        yield "it must be a dataclass with a field centered"
    if not alike:
        yield from (f"{law._mixing.__name__} {fault}" for fault in _faults_of_mixing(law._mixing))


def _faults_of_mixing(kind: type[Mixing]) -> Iterator[str]:
    """Its nodes, moments, draws and closed forms are separate statements of one law, so they must agree."""
    lacking = [name for name in ("parameters", "starts") if not hasattr(kind, name)]
    if lacking := [*lacking, *sorted(kind.__abstractmethods__)]:
        yield f"lacks {', '.join(lacking)}"
    if [f.name for f in fields(kind)] != [parameter.name for parameter in kind.parameters]:
        yield "must be a dataclass whose fields are its parameters"
    if not kind.starts or any(len(start) != len(kind.parameters) for start in kind.starts):
        yield "needs at least one start, with a value for each parameter"
    mixing, powers = kind(*kind.starts[0]), np.array([0, -0.5, 1])
    nodes = mixing.nodes(NodeRange(-1.0, 2.0, 0.0, 9.0))
    summed = np.exp(nodes.log_weight + powers * nodes.log_w).sum(0)
    for power, value in zip(powers, summed, strict=True):
        # Laplace's E[W] is infinite.
        if np.isfinite(mixing.moment(power)) and not abs(value / mixing.moment(power) - 1) < LAWS_AGREE:
            yield f"gives E[W^{power:g}] as {mixing.moment(power):.5g} by moment(), but {value:.5g} by nodes"
    limits = {p.name: p.limit for p in kind.parameters if p.limit is not None}
    if limits and not np.allclose([replace(mixing, **limits).moment(x) for x in powers], 1):
        yield "must have W = 1 at the limits of its parameters"
    drawn = np.sqrt(mixing.draw(REGISTRATION_DRAWS, np.random.default_rng(0)))
    if not abs(drawn.mean() - mixing.moment(0.5)) <= 5 * drawn.std() / np.sqrt(REGISTRATION_DRAWS):
        yield "draws from another law than that of its moments"
    sizes, point = np.ones(1), (np.zeros(1, np.intp), np.array([9.0]))
    own, general = mixing.kernel(sizes, skewed=False)(*point), NodeKernel(mixing, sizes, False)(*point)
    if not np.allclose(own.log_density, general.log_density, rtol=0, atol=LAWS_AGREE):
        yield "has the kernel of another law than that of its density"
