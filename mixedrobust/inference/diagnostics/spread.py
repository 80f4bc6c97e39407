"""Whether a law without a dispersion of its own, such as Poisson's, clearly has too little spread.

The likelihood of its wider relative is taken at a few dispersions, with all else left at the fit's estimates.
Its gain is then less than that of a refit, so the test errs towards silence, and it costs a few passes.
"""

from dataclasses import replace

import numpy as np

from mixedrobust.errors import ModelError
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tolerances import CLEARLY_WIDER, SPREAD_ROWS, VARIANCE_RATIOS
from mixedrobust.integrators.registry import integrator_for
from mixedrobust.laws.family import Family, Parameters
from mixedrobust.laws.response.families import relative
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.laws.response.rows import RowTraits
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import Sample

_LOG_DISPERSIONS = 121  # on a grid over their range


def wider_law_needed(fit: Fit) -> ResponseLaw | None:
    """The relative with more spread, if it clearly fits better. Of many groups, the pilot's are judged."""
    family, parameters = fit.model.family, fit.parameters
    if family.response.dispersion or (wider := relative(family.response)) is None:
        return None
    problem = fit.likelihood.problem.pilot
    ladder = _log_dispersions(parameters.response.ordinary, wider.ordinary, problem.whole)
    if not ladder:
        return None
    try:
        with fit.model.threads():
            own = best = _loglik(problem, family, parameters)
            for log_dispersion in ladder:
                moved = replace(
                    parameters,
                    response=wider,
                    dispersion=np.array([log_dispersion]),
                    log_dispersion=log_dispersion,
                )
                loglik = _loglik(problem, replace(family, response=wider), moved)
                if 2 * (loglik - own) > CLEARLY_WIDER:
                    return wider
                if not loglik > best:
                    break
                best = loglik
    except ModelError:  # the wider law cannot be fitted to this design
        pass
    return None


def _loglik(problem: Problem, family: Family, parameters: Parameters) -> float:
    likelihood = integrator_for(problem, family).at(problem, family, parameters)
    return likelihood.objective()(likelihood.encode(parameters))[0]


def _log_dispersions(law: ResponseLaw, wider: ResponseLaw, sample: Sample) -> list[float]:
    """Those at which the wider law's variance is on average each of the ratios times the law's own."""
    rows = slice(None, None, 1 + sample.nobs // SPREAD_ROWS)
    y = sample.response[rows]
    traits = RowTraits(np.zeros(len(y)), None if sample.weights is None else sample.weights[rows])
    eta, grid = law.working_response(y, traits), np.linspace(*wider.dispersion_range, _LOG_DISPERSIONS)
    variance = law.variance(eta, traits)
    ratios = np.array(
        [
            np.mean(wider.variance(eta, traits._replace(log_dispersion=np.full(len(y), x))) / variance)
            for x in grid
        ]
    )
    order = np.argsort(ratios)
    return [float(np.interp(x, ratios[order], grid[order])) for x in VARIANCE_RATIOS if x < ratios.max()]
