"""The interface between an engine and everything that climbs or differentiates its likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import accumulate, pairwise

import numpy as np

from mixedrobust.arrays import Bools, Floats
from mixedrobust.engines.estimate import Parameters, Posterior
from mixedrobust.engines.newton import Landscape
from mixedrobust.engines.workspace import Workspace
from mixedrobust.families.distributions import Distribution
from mixedrobust.families.mixing import NEGLIGIBLE, inverse
from mixedrobust.families.registry import LEAST_ERROR_DF, LEAST_RANDOM_DF, Family

# σ this far below the spread of the response means that the likelihood has no maximum.
_LEAST_LOG_SIGMA, _COLLAPSED_LOG_SIGMA = -27.0, -20.0


class Likelihood(ABC):
    """A log-likelihood over θ = (β, effects, weights, log σ, structure, ε_b, ε_e), all standardised.

    `effects` are in the response's units, and `weights` are the logits of masses. A parameter whose
    bounds are equal is pinned: that is how a family leaves out a feature.
    """

    def __init__(self, workspace: Workspace, family: Family, n_effects: int, n_weights: int = 0) -> None:
        self.workspace, self.family, self.coordinates = workspace, family, workspace.coordinates
        _, lower, upper = workspace.structure_range
        edges = list(accumulate([0, workspace.p, n_effects, n_weights, 1, len(lower), 2]))
        self.beta, self.effects, self.weights, _, self.structure, self.tails = (
            slice(*pair) for pair in pairwise(edges)
        )
        self.log_sigma = edges[3]
        self.lower, self.upper = np.full(edges[-1], -np.inf), np.full(edges[-1], np.inf)
        self.lower[self.log_sigma] = _LEAST_LOG_SIGMA
        self.lower[self.structure], self.upper[self.structure] = lower, upper
        error_df = np.inf if family.joint else family.error_df
        for place, df, least in ((-2, family.random_df, LEAST_RANDOM_DF), (-1, error_df, LEAST_ERROR_DF)):
            self.lower[place], self.upper[place] = (0, 1 / least) if df is None else (1 / df, 1 / df)

    @abstractmethod
    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        """The log-likelihood and its gradient."""

    @abstractmethod
    def distributions(self, theta: Floats) -> tuple[Distribution, ...]:
        """Each factor's distribution of effects, in the data's units."""

    @abstractmethod
    def place_distributions(self, effects: tuple[Distribution, ...], theta: Floats) -> None:
        """The inverse of `distributions`, written into θ."""

    @abstractmethod
    def posterior(self, theta: Floats) -> tuple[Posterior, ...]:
        """For each factor, in the data's units."""

    @property
    def estimated(self) -> Bools:
        return self.lower < self.upper

    @property
    def n_params(self) -> int:
        return int(self.estimated.sum())

    def interior(self, theta: Floats) -> Bools:
        """The parameters that are estimated and not on a boundary."""
        return (self.lower < theta) & (theta < self.upper)

    def has_collapsed(self, theta: Floats) -> bool:
        return bool(theta[self.log_sigma] < _COLLAPSED_LOG_SIGMA)

    def scales(self, theta: Floats) -> Floats:
        """For each parameter, a change that matters to one observation."""
        scales = np.ones(len(theta))
        scales[: self.effects.stop] = np.exp(theta[self.log_sigma])
        return scales

    def epsilons(self, theta: Floats) -> tuple[float, float]:
        """1/df for the effects and for the errors."""
        eps_b, eps_e = (float(eps) if eps > NEGLIGIBLE else 0.0 for eps in theta[self.tails])
        return eps_b, eps_b if self.family.joint else eps_e

    def dfs(self, theta: Floats) -> tuple[float, float]:
        """The df of the effects and of the errors; fixed ones exactly as they were given."""
        eps_b, eps_e = self.epsilons(theta)
        return float(self.family.random_df or inverse(eps_b)), float(self.family.error_df or inverse(eps_e))

    def decode(self, theta: Floats) -> Parameters:
        log_sigma, n_eta = float(theta[self.log_sigma]), self.workspace.n_eta
        structure = theta[self.structure]
        return Parameters(
            self.coordinates.beta_to_data(theta[self.beta]),
            self.distributions(theta),
            self.coordinates.dispersion_to_data(log_sigma, structure[:n_eta]),
            log_sigma + float(np.log(self.coordinates.unit)),
            structure[n_eta:].copy(),
            self.dfs(theta)[1],
        )

    def encode(self, parameters: Parameters) -> Floats:
        theta = np.zeros(len(self.lower))
        theta[self.beta] = self.coordinates.beta_from_data(parameters.beta)
        theta[self.log_sigma], eta = self.coordinates.dispersion_from_data(parameters.dispersion)
        theta[self.structure] = np.concatenate([eta, parameters.correlation])
        theta[-1] = inverse(parameters.error_df)
        self.place_distributions(parameters.effects, theta)
        return np.clip(theta, self.lower, self.upper)

    def landscape(self) -> Landscape:
        return Landscape(self, self.lower, self.upper, self.scales)

    def simplifications(self, theta: Floats) -> Iterator[Floats]:
        """Boundary points that a climb to θ may have been creeping towards."""
        for j in range(self.structure.start, len(theta)):
            if self.lower[j] < theta[j] < self.upper[j]:
                for end in (self.lower[j], self.upper[j]):
                    if np.isfinite(end):
                        yield np.where(np.arange(len(theta)) == j, end, theta)

    @abstractmethod
    def is_singular(self, theta: Floats) -> bool:
        """Whether some combination of the random effects does not vary."""

    def notes(self, theta: Floats) -> list[str]:
        """Plain statements of the boundaries that θ lies on."""
        notes = []
        owners = ("effects and errors" if self.family.joint else "random effects", "errors")
        for j, owner in zip((-2, -1), owners, strict=True):
            if self.estimated[j] and theta[j] <= NEGLIGIBLE:
                notes.append(f"The df of the {owner} is infinite: these data show no heavy tails there.")
            elif self.estimated[j] and theta[j] == self.upper[j]:
                notes.append(
                    f"The df of the {owner} is at its lower limit of {1 / theta[j]:g}, so their variance is "
                    "infinite. The data may have even heavier tails; look for gross outliers."
                )
        if not self.interior(theta)[self.structure].all():
            notes.append("The correlation of the errors is at a limit of its range.")
        return notes
