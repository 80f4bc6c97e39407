"""How far a fit's log-likelihood is from the true one, and whether that could overturn a lead."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from mixedrobust.arguments import check_count
from mixedrobust.errors import ConvergenceWarning, ModelError, warn
from mixedrobust.inference.fit import Fit, advice
from mixedrobust.inference.parts import each_part
from mixedrobust.integrators.sampling.check import FEWEST_DRAWS, true_loglik
from mixedrobust.parallel import seeds

_UNRELIABLE = 0.5  # a standard error at which a few draws carry all the weight
# A lead beyond this is far above the approximation's errors, and not worth the cost of a check.
_BEYOND_DOUBT, _FOR_EACH_ROW = 10.0, 0.02


@dataclass(frozen=True, repr=False)
class LoglikCheck:
    """The true log-likelihood at a fit's estimates, found independently of the fit's own.

    Attributes:
        loglik: The estimate of it.
        std_error: Its Monte Carlo standard error, which is 0 where the route is exact.
        reported: The fit's own log-likelihood.
        draws: The number of draws, which is 0 where the route is exact.

    Examples:
        >>> import mixedrobust as mr
        >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
        >>> check = fit.check_loglik()
        >>> round(check.loglik, 1), check.std_error
        (-876.0, 0.0)
    """

    loglik: float
    std_error: float
    reported: float
    draws: int

    def __repr__(self) -> str:
        route = f"standard error {self.std_error:.3f}, from {self.draws:,} draws" if self.draws else "exact"
        return (
            f"True log-likelihood: {self.loglik:.3f} ({route})\n"
            f"The fit reports {self.reported:.3f}, which differs by {abs(self.reported - self.loglik):.3f}."
        )


def check_loglik(fit: Fit, draws: int | None, seed: int | None) -> LoglikCheck:
    if draws is not None:
        check_count("draws", draws, FEWEST_DRAWS)
    if fit.estimate.collapsed:
        raise ModelError(f"This fit has no log-likelihood to check. {advice(fit)}")
    check = _check(fit, draws, seed)
    if check.std_error > _UNRELIABLE:
        warn(
            f"The check has a standard error of {check.std_error:.2f}, and may well be too low by more than "
            f"that. Raise draws above {check.draws:,}.",
            ConvergenceWarning,
        )
    return check


def _true_loglik(draws: int | None, seed: int | None, fit: Fit) -> tuple[float, float, int]:
    number = 0 if fit.model.place is None else fit.model.place.number
    rng = np.random.default_rng(seeds(seed, number + 1)[number])
    return true_loglik(fit.likelihood, fit.theta, draws, rng)


def _check(fit: Fit, draws: int | None, seed: int | None) -> LoglikCheck:
    value = error = np.nan
    with fit.model.threads(), suppress(np.linalg.LinAlgError):
        of_part = partial(_true_loglik, draws, seed)
        parts = np.array(each_part(fit, of_part, "groups", "check_loglik()"))
        value, error, used = (
            float(parts[:, 0].sum()),
            float(np.linalg.norm(parts[:, 1])),
            int(parts[:, 2].max()),
        )
    if not np.isfinite(value + error):
        raise ModelError("The likelihood cannot be checked at these estimates. See the fit's notes.")
    return LoglikCheck(float(value), error, fit.estimate.loglik, used)


def doubt_about_lead(lead: float, *fits: Fit) -> float | None:
    """The fits' errors of approximation together, if they could undo this lead in log-likelihood."""
    approximate = [fit for fit in fits if not fit.model.integrator.exact]
    if not (approximate and abs(lead) < _BEYOND_DOUBT + _FOR_EACH_ROW * fits[0].model.outline.nobs):
        return None
    if not all(fit.estimate.converged for fit in fits):  # which is said already, and matters more
        return None
    error = sum(fit.derived(_error) for fit in approximate)
    return error if abs(lead) <= error else None


def _error(fit: Fit) -> float:
    try:
        check = _check(fit, None, 0)
    except ModelError:
        return np.inf
    return abs(check.loglik - check.reported) + 2 * check.std_error
