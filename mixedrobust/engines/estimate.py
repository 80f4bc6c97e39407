"""What every engine is told, and what it returns."""

from dataclasses import dataclass
from typing import NamedTuple

from mixedrobust.arrays import Floats
from mixedrobust.families.distributions import Distribution

METHODS = ("auto", "ecm", "ecme")
COLLAPSED = "sigma fell to zero: the model fits some groups exactly, so the likelihood has no maximum."


@dataclass(frozen=True)
class Controls:
    """How to search. `tol` is the gain in log-likelihood that is too small to pursue."""

    method: str = "auto"
    starts: int | None = None
    seed: int = 0
    max_iter: int = 1000
    tol: float = 1e-8


@dataclass(frozen=True, eq=False)
class Parameters:
    """A model's parameters in the data's own units."""

    beta: Floats
    effects: tuple[Distribution, ...]
    dispersion: Floats  # coefficients of log sigma
    log_sigma: float  # its mean over the rows
    correlation: Floats  # the structure's raw parameters
    error_df: float


class Candidate(NamedTuple):
    """The best fit with one number of masses."""

    size: int
    masses: int
    n_params: int
    loglik: float


@dataclass(frozen=True, eq=False)
class Estimate:
    parameters: Parameters
    loglik: float
    history: Floats
    converged: bool
    n_params: int
    singular: bool
    notes: tuple[str, ...] = ()
    candidates: tuple[Candidate, ...] = ()

    @property
    def collapsed(self) -> bool:
        """Whether the likelihood ran off to infinity, so that its value means nothing."""
        return COLLAPSED in self.notes


@dataclass(frozen=True, eq=False)
class Posterior:
    """What the responses say about each level of a factor, with levels along the first axis."""

    mean: Floats
    cov: Floats
    loglik: Floats | None = None  # None with several factors, where groups are not independent
    random_weight: Floats | None = None  # E[W_b | y]
    error_weight: Floats | None = None  # E[W_e | y]
    probabilities: Floats | None = None  # of each mass
