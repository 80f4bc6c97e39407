"""From a maximum on the search's grids to that of the reported log-likelihood, whose grids are finer.

The coarser grids move the maximum a little, and more with many groups or with errors that have a sharp edge.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.integrators.corrected_climb import corrected_climb
from mixedrobust.integrators.interface import Corrected, Integrator
from mixedrobust.integrators.tolerances import (
    DOUBTFUL_LOGLIK,
    LAST_STEP_GAIN,
    TRUSTED_GAIN_PER_GROUP,
    UNPURSUED_GAIN,
    UNPURSUED_GAIN_PER_GROUP,
)
from mixedrobust.notes import Note
from mixedrobust.search.estimate import Controls, Estimate
from mixedrobust.search.finishing import indistinguishable, is_unbounded, to_estimate
from mixedrobust.search.newton import Climb
from mixedrobust.search.tolerances import PLATEAU_SHAPE


class _Reports:
    """The reported values that have been computed. Each has a fresh grid, and so its own small error."""

    def __init__(self, likelihood: Integrator) -> None:
        self._likelihood = likelihood
        self._values: dict[bytes, Corrected] = {}

    def with_score(self, theta: Floats) -> tuple[float, Floats]:
        value = self._values[theta.tobytes()] = self._likelihood.corrected(theta, with_score=True)
        return value.loglik, value.score

    def at(self, theta: Floats) -> Corrected:
        if (key := theta.tobytes()) not in self._values:
            self._values[key] = self._likelihood.corrected(theta)
        return self._values[key]

    def take_on_trust(self, end: Climb) -> None:
        self._values.setdefault(end.theta.tobytes(), self.at(self.highest)._replace(loglik=end.loglik))

    @property
    def highest(self) -> Floats:
        logliks = np.nan_to_num([value.loglik for value in self._values.values()], nan=-np.inf)
        return np.frombuffer(list(self._values)[np.argmax(logliks)]).copy()


def reported_estimate(
    likelihood: Integrator, at: Climb, rivals: Sequence[Climb], controls: Controls
) -> Estimate:
    if not np.isfinite(at.loglik) or is_unbounded(likelihood, at):
        return to_estimate(likelihood, at)
    reports, start = _Reports(likelihood), _as_saved(likelihood, at)
    theta = _highest_near(likelihood, reports, start, controls) if at.converged else start.theta
    final = reports.at(theta)
    shift = reports.at(start.theta).loglik - at.loglik
    history = [*np.minimum(np.add(at.history[:-1], shift), final.loglik), final.loglik]
    # The rivals keep the search's values, so they are compared with this climb's.
    estimate = to_estimate(likelihood, replace(start, theta=theta, history=history), rivals)
    notes = estimate.notes
    if final.doubt > DOUBTFUL_LOGLIK[likelihood.problem.q]:
        text = (
            f"The log-likelihood may be off by about {final.doubt:.2g}, since some groups' "
            "effects have too irregular a posterior. check_loglik() measures the error."
        )
        notes += (Note(text),)
    return replace(estimate, loglik=final.loglik, notes=notes)


def _as_saved(likelihood: Integrator, at: Climb) -> Climb:
    """With the root that the estimate will have, so that the standard errors can use the same grid."""
    theta = likelihood.encode(likelihood.decode(at.theta))
    signs = likelihood.signs_towards(at.theta, theta)
    if not np.allclose(signs * at.theta, theta):
        return at
    information = None if at.information is None else at.information * np.outer(signs, signs)
    return replace(at, theta=theta, score=signs * at.score, information=information)


def _highest_near(likelihood: Integrator, reports: _Reports, start: Climb, controls: Controls) -> Floats:
    if likelihood.climbs_reported_value:
        return start.theta
    objective = replace(likelihood.objective(), function=reports.with_score, exact=False, jitter=0.0)
    n_groups = likelihood.problem.n_groups
    negligible = max(np.clip(UNPURSUED_GAIN_PER_GROUP * n_groups, *UNPURSUED_GAIN), controls.tol)
    # With very many groups, a grid is costly and has a larger error than the predicted gain of a short step.
    if (trusted := TRUSTED_GAIN_PER_GROUP * n_groups) > LAST_STEP_GAIN:
        reports.take_on_trust(corrected_climb(likelihood, objective, start, negligible, trusted))
    else:
        reports.at(corrected_climb(likelihood, objective, start, negligible).theta)
    return _off_level_shape(likelihood, reports, reports.highest)


def _off_level_shape(likelihood: Integrator, reports: _Reports, theta: Floats) -> Floats:
    """θ with a large shape of the errors at its limit, unless that is lower. Climbs only creep there."""
    shape = likelihood.response.skewness
    if shape is None or np.abs(theta[shape.place]).max() <= PLATEAU_SHAPE:
        return theta
    floor = reports.at(theta).loglik - indistinguishable(likelihood)
    limits = shape.simplifications(theta, likelihood.spread(theta))
    return next((limit for limit in limits if reports.at(limit).loglik > floor), theta)
