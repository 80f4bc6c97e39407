"""Links between a response's mean and its linear predictor."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.laws.tolerances import FARTHEST_EXPONENT, RESPONSE_STEP


@dataclass(frozen=True)
class Link:
    name: str
    predictor: Callable[[Floats], Floats] = field(compare=False, repr=False)  # η, from the mean
    mean: Callable[[Floats], Floats] = field(compare=False, repr=False)  # the mean, from η
    ratio: str | None = field(default=None, compare=False, repr=False)  # what exp of a difference in η is

    @property
    def has_ratios(self) -> bool:
        """Whether exp of a coefficient is a ratio of anything, if only of hazards."""
        return self.ratio is not None

    def slope(self, eta: Floats) -> Floats:
        """Of the mean in η."""
        return (self.mean(eta + RESPONSE_STEP) - self.mean(eta - RESPONSE_STEP)) / (2 * RESPONSE_STEP)


class Chances(NamedTuple):
    """The logs of F(η) and of 1 − F(η), or their slopes in η."""

    event: Floats
    other: Floats


@dataclass(frozen=True)
class ChanceLink(Link, ABC):
    """The mean is F(η), where F is the distribution function of a latent error."""

    latent_variance: float = field(default=1.0, compare=False, repr=False)

    @abstractmethod
    def logs(self, eta: Floats) -> Chances:
        """They are accurate far into both tails."""

    @abstractmethod
    def log_slope(self, eta: Floats) -> Floats:
        """log F'(η)."""

    def slope(self, eta: Floats) -> Floats:
        return np.exp(self.log_slope(eta))

    def slopes_of_logs(self, eta: Floats, logs: Chances) -> Chances:
        log_slope = self.log_slope(eta)
        return Chances(np.exp(log_slope - logs.event), -np.exp(log_slope - logs.other))

    def log_chance(self, events: Floats, trials: Floats | float, eta: Floats) -> Floats:
        """That of one sequence of trials with so many events."""
        logs = self.logs(eta)
        return events * logs.event + (trials - events) * logs.other

    def log_chance_and_slope(
        self, events: Floats, trials: Floats | float, eta: Floats
    ) -> tuple[Floats, Floats]:
        logs, others = self.logs(eta), trials - events
        slopes = self.slopes_of_logs(eta, logs)
        return events * logs.event + others * logs.other, events * slopes.event + others * slopes.other


def bounded_exp(x: Floats) -> Floats:
    """exp x, kept from overflow. The far nodes of a heavy tail go beyond any mean that can be stored."""
    return np.exp(np.minimum(x, FARTHEST_EXPONENT))


@dataclass(frozen=True)
class _Logit(ChanceLink):
    def logs(self, eta: Floats) -> Chances:
        shared = np.log1p(np.exp(-np.abs(eta)))
        return Chances(np.minimum(eta, 0) - shared, -np.maximum(eta, 0) - shared)

    def log_slope(self, eta: Floats) -> Floats:
        return np.add(*self.logs(eta))

    def slopes_of_logs(self, eta: Floats, logs: Chances) -> Chances:
        return Chances(np.exp(logs.other), -np.exp(logs.event))

    def log_chance(self, events: Floats, trials: Floats | float, eta: Floats) -> Floats:
        return self._with_other_chance(events, trials, eta)[0]

    def log_chance_and_slope(
        self, events: Floats, trials: Floats | float, eta: Floats
    ) -> tuple[Floats, Floats]:
        log_chance, one_over_other = self._with_other_chance(events, trials, eta)
        return log_chance, trials / one_over_other + (events - trials)

    def _with_other_chance(
        self, events: Floats, trials: Floats | float, eta: Floats
    ) -> tuple[Floats, Floats]:
        """The log chance, and 1 / (1 − F). Most fits spend their time here: one exp, and one log."""
        if eta.max(initial=0) > FARTHEST_EXPONENT:
            return super().log_chance(events, trials, eta), 1 + bounded_exp(eta)
        one_over_other = np.exp(eta) + 1
        return events * eta - trials * np.log(one_over_other), one_over_other


@dataclass(frozen=True)
class _Probit(ChanceLink):
    def logs(self, eta: Floats) -> Chances:
        tail = special.log_ndtr(-np.abs(eta))
        rest = np.log1p(-np.exp(tail))
        return Chances(np.where(eta < 0, tail, rest), np.where(eta < 0, rest, tail))

    def log_slope(self, eta: Floats) -> Floats:
        return -0.5 * (eta * eta + np.log(2 * np.pi))


@dataclass(frozen=True)
class _Cloglog(ChanceLink):
    @property
    def has_ratios(self) -> bool:
        return True

    def logs(self, eta: Floats) -> Chances:
        near = np.clip(eta, -FARTHEST_EXPONENT, FARTHEST_EXPONENT)
        hazard = np.exp(near)
        return Chances(np.log(-np.expm1(-hazard)) + np.minimum(eta - near, 0), -hazard)

    def log_slope(self, eta: Floats) -> Floats:
        return np.minimum(eta, FARTHEST_EXPONENT) - bounded_exp(eta)

    def slopes_of_logs(self, eta: Floats, logs: Chances) -> Chances:
        return Chances(np.exp(self.log_slope(eta) - logs.event), logs.other)


def _log_hazard(chance: Floats) -> Floats:
    return np.log(-np.log1p(-chance))


def _chance_of_log_hazard(eta: Floats) -> Floats:
    return -np.expm1(-bounded_exp(eta))


IDENTITY_LINK = Link("identity", np.asarray, np.asarray)
LOG_LINK = Link("log", np.log, np.exp, "ratio")
LOGIT_LINK = _Logit("logit", special.logit, special.expit, "odds ratio", np.pi**2 / 3)
CHANCE_LINKS = (
    LOGIT_LINK,
    _Probit("probit", special.ndtri, special.ndtr),
    _Cloglog("cloglog", _log_hazard, _chance_of_log_hazard, None, np.pi**2 / 6),
)
