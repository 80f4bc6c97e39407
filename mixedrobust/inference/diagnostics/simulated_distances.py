"""Groups' distances for row-wise errors, censoring or a link, with p-values from simulation.

A censored row takes the value within its bounds that makes its group's distance least. The simulated samples
are censored as the data were and measured in the same way, so the p-values allow for that.
"""

import numpy as np
from scipy import sparse

from mixedrobust.arrays import Floats
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tolerances import SAME_DISCRETE_DISTANCE, SAME_DISTANCE
from mixedrobust.laws.response.errors import errors_of

_FEWEST, _MOST, _ROWS = 199, 1999, 2_000_000  # samples, and the rows in all of them
_CELLS_AT_ONCE = 200_000
_MOST_STEPS = 8


def simulated_distances(fit: Fit) -> Floats:
    """Each group's distance, and below it the chance of one at least as large."""
    model, measure, rng = fit.model, _Distance(fit), np.random.default_rng(0)
    (observed,) = measure(model.sample.limits[None])
    count = int(np.clip(_ROWS // model.outline.nobs, _FEWEST, _MOST))
    step, larger = max(1, _CELLS_AT_ONCE // model.outline.nobs), np.zeros(len(observed))
    for done in range(0, count, step):
        drawn = [
            model.with_response(model.draw(fit.parameters, rng), rng) for _ in range(min(step, count - done))
        ]
        larger += (
            measure(np.array([each.sample.limits for each in drawn])) >= observed * (1 - SAME_DISTANCE)
        ).sum(0)
    return np.array([observed, (1 + larger) / (1 + count)])


def pearson_distances(fit: Fit) -> Floats:
    """The same for any response law. Every sample's effects must be predicted, so the samples are few."""
    model, rng = fit.model, np.random.default_rng(0)
    observed = _pearson_distance(fit)
    larger = np.zeros(len(observed))
    for _ in range(_FEWEST):
        drawn = Fit(model.with_response(model.draw(fit.parameters, rng), rng), fit.estimate)
        larger += ~(_pearson_distance(drawn) < observed * (1 - SAME_DISCRETE_DISTANCE))
    return np.array([observed, (1 + larger) / (1 + _FEWEST)])


def _pearson_distance(fit: Fit) -> Floats:
    sample, parameters, effects = fit.model.sample, fit.parameters, fit.posterior[0].mean
    (grouping,), law, traits = sample.groupings, parameters.response, sample.traits(parameters)
    eta = sample.fixed_part(parameters.beta) + np.einsum("ij,ij->i", grouping.Z, effects[grouping.codes])
    squares = (sample.response - law.mean(eta, traits)) ** 2
    squares /= np.maximum(law.variance(eta, traits), np.finfo(float).eps ** 2)
    centre, scale = parameters.effects[0].location_and_scale
    away = effects - centre
    of_effects = np.einsum("ga,ab,gb->g", away, np.linalg.pinv(scale, hermitian=True), away)
    return np.bincount(grouping.codes, squares, grouping.n_levels) + of_effects


class _Distance:
    """The least of ‖u‖² + ‖r − ZΨ^½u‖² over u, with r in units of each row's error scale."""

    def __init__(self, fit: Fit) -> None:
        sample, parameters = fit.model.sample, fit.parameters
        (grouping,), (law,) = sample.groupings, parameters.effects
        centre, scale = law.location_and_scale
        values, axes = np.linalg.eigh(scale)
        self._codes, self._scale = (
            grouping.codes,
            errors_of(parameters.response).scale(0.0, sample.traits(parameters)),
        )
        self._centre = sample.X @ parameters.beta + grouping.Z @ centre
        self._loads = grouping.Z @ (axes * np.sqrt(np.maximum(values, 0))) / self._scale[:, None]
        self._sums = sparse.csr_array((np.ones(sample.nobs), (self._codes, np.arange(sample.nobs))))

    def __call__(self, limits: Floats) -> Floats:
        """Samples × groups, from samples × rows × 2. Newton's steps leave out rows that are within bounds."""
        lower, upper = (limits.T - self._centre[:, None]) / self._scale[:, None]
        loads, least = self._loads[:, None], np.inf
        target, active = np.clip(0, lower, upper), np.ones(lower.shape, bool)
        for _ in range(_MOST_STEPS):
            used = loads * active[..., None]
            precision = self._by_group(used[..., None] * loads[:, :, None]) + np.eye(loads.shape[2])
            u = np.linalg.solve(precision, self._by_group(used * target[..., None])[..., None])[..., 0]
            fitted = (loads * u[self._codes]).sum(2)
            nearest = np.clip(fitted, lower, upper)
            least = np.minimum(least, (u * u).sum(2) + self._by_group((nearest - fitted) ** 2))
            outside = (nearest != fitted) | (lower == upper)
            if np.array_equal(outside, active) and np.array_equal(nearest[active], target[active]):
                break
            target, active = nearest, outside
        return np.transpose(least)

    def _by_group(self, values: Floats) -> Floats:
        return (self._sums @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
