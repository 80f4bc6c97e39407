"""The engines that the registry names."""

from collections.abc import Callable
from typing import NamedTuple

from mixedrobust.engines import continuous, masses, normal
from mixedrobust.engines.estimate import Controls, Estimate, Parameters
from mixedrobust.engines.likelihood import Likelihood
from mixedrobust.engines.workspace import Workspace
from mixedrobust.families.registry import Family


class Engine(NamedTuple):
    """`fit` searches for the maximum, or climbs from given parameters; `likelihood` suits given ones."""

    fit: Callable[[Workspace, Family, Controls, Parameters | None], Estimate]
    likelihood: Callable[[Workspace, Family, Parameters], Likelihood]


ENGINES = {
    "normal": Engine(normal.fit, lambda workspace, family, _: normal.NormalLikelihood(workspace, family)),
    "continuous": Engine(
        continuous.fit, lambda workspace, family, _: continuous.ContinuousLikelihood(workspace, family)
    ),
    "masses": Engine(masses.fit, masses.likelihood_at),
}
