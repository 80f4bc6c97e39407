"""What a search is told, and what it returns."""

from dataclasses import dataclass
from typing import NamedTuple

from mixedrobust.arrays import Floats
from mixedrobust.laws.family import Parameters
from mixedrobust.notes import Note

METHODS = ("auto", "ecm", "ecme")


@dataclass(frozen=True)
class Controls:
    """How to search. `tol` is the gain in log-likelihood that is too small to pursue."""

    method: str = "auto"
    starts: int | None = None
    seed: int = 0
    max_iter: int = 1000
    tol: float = 1e-8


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
    notes: tuple[Note, ...] = ()
    candidates: tuple[Candidate, ...] = ()

    collapsed: bool = False  # the likelihood ran off to infinity, so its value means nothing
