"""The response laws that can be chosen by name. One whose parts contradict each other is refused."""

from collections.abc import Iterator
from dataclasses import fields
from typing import TypeVar

import numpy as np

from mixedrobust.laws.response.beta import Beta
from mixedrobust.laws.response.beta_binomial import BetaBinomial
from mixedrobust.laws.response.binomial import Binomial
from mixedrobust.laws.response.density_rows import DensityRows
from mixedrobust.laws.response.gamma import Gamma
from mixedrobust.laws.response.law import ResponseChoice, ResponseLaw
from mixedrobust.laws.response.negative_binomial import NegativeBinomial
from mixedrobust.laws.response.ordinal import Ordinal
from mixedrobust.laws.response.poisson import Poisson
from mixedrobust.laws.response.rows import RowTraits
from mixedrobust.laws.tolerances import REGISTRATION_DRAWS, SMOOTH_DENSITY

Registered = TypeVar("Registered", bound=type[ResponseChoice])

# The tests examine these, so that importing the package does not have to.
BUILT_IN = (Binomial, BetaBinomial, Poisson, NegativeBinomial, Gamma, Beta, Ordinal)
RESPONSES: dict[str, type[ResponseChoice]] = {choice.name: choice for choice in BUILT_IN}

_ETA, _SHARES = 0.3, np.array([0.1, 0.5, 0.9])  # where a law is examined
_FINE_NODES = (101, 2001)


def register_response(choice: Registered) -> Registered:
    """Offer a law as a `family`. It may take the name of a built-in one."""
    for fault in _faults(choice):
        raise TypeError(f"{choice.__name__} cannot be registered: {fault}.")
    RESPONSES[choice.name] = choice
    return choice


def _faults(choice: type[ResponseChoice]) -> Iterator[str]:
    if "name" not in vars(choice) or not hasattr(choice, "_law"):
        yield "it needs its own name, and a _law"
    if choice.name in RESPONSES and RESPONSES[choice.name] not in BUILT_IN:
        yield f"there is a family named {choice.name!r} already"
    kind = choice._law
    lacking = [name for name in ("support", "links") if not hasattr(kind, name)]
    if lacking := [*lacking, *sorted(kind.__abstractmethods__)]:
        yield f"{kind.__name__} lacks {', '.join(lacking)}"
    law, defaults = kind(None, kind.links[0]), {f.name: f.default for f in fields(choice)}
    names = [parameter.name for parameter in law.parameters]
    for name in [*filter(None, [law.dispersion]), *names]:
        if defaults.get(name, 0) is not None:
            yield f"it must be a dataclass with a field {name} whose default is None"
    if len(law.first_values) != len(names):
        yield f"{kind.__name__} needs first_values, with one for each parameter"
    typical = kind(choice(), kind.links[0], dict(zip(names, law.first_values, strict=True)))
    yield from (f"{kind.__name__} {fault}" for fault in contradictions(typical))


def contradictions(law: ResponseLaw) -> Iterator[str]:
    """Its density, its draws and its link are separate statements of one law, so they must agree."""
    eta, rows = np.full(REGISTRATION_DRAWS, _ETA), RowTraits(np.full(REGISTRATION_DRAWS, 0.5))
    drawn = law.draw(eta, rows, np.random.default_rng(0))
    y, some = np.quantile(drawn, _SHARES, method="lower"), rows.take(slice(len(_SHARES)))
    shares = (drawn <= y[:, None]).mean(1)
    if not np.allclose(law.cdf(y, eta[: len(y)], some), shares, rtol=0, atol=2.5 / np.sqrt(len(drawn))):
        yield "draws from another law than that of its density, or that density does not integrate to 1"
    if not abs(drawn.mean() - law.mean(eta, rows)[0]) <= 5 * drawn.std() / np.sqrt(len(drawn)):
        yield "has another mean than its link gives"
    own = law.row_law(y, y, some, False)
    cavity = own.working + 0.3 * own.scale, own.scale**2
    fine, finest = (DensityRows(law, y, some, False, count).tilted(*cavity).log_z for count in _FINE_NODES)
    if isinstance(own, DensityRows) and not np.allclose(fine, finest, rtol=0, atol=SMOOTH_DENSITY):
        yield "has a density that is not smooth in η, as at a cusp, and so needs a row_law of its own"
