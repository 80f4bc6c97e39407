"""Forecasts of responses with a link: their law given η, averaged over what is not known of η.

The mean is that at the estimates, whose error adds to the variance by the delta method. For the limits, that
error is a further normal shift in η.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from mixedrobust.arrays import Bools, Floats, Ints, expand
from mixedrobust.integrators.interface import Integrator
from mixedrobust.integrators.predictive.population import (
    Population,
    grows_exponentially,
    mean_range,
    response_variance,
)
from mixedrobust.integrators.predictive.shifts import Bins, Shifts, log_mean_exp, total_shifts
from mixedrobust.integrators.row_forecast import PredictorForecast, row_batches
from mixedrobust.integrators.tolerances import (
    FAR_SHIFT,
    FINEST_SHIFT_BIN,
    FORECAST_ROWS_AT_ONCE,
    MOST_QUANTILE_STEPS,
    QUANTILE_TOLERANCE,
    ROW_ESTIMATE_STEP,
    SATURATED_SHIFT,
    SHIFT_BIN,
    SHIFT_CORE,
)
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.laws.response.rows import RowTraits
from mixedrobust.laws.response.support import Interval
from mixedrobust.laws.tolerances import RESPONSE_STEP
from mixedrobust.problem.sample import Sample, sort_rows


class LinkForecast(PredictorForecast):
    """Forecasts of `new`, with its offset. A moment that does not exist is infinite."""

    def __init__(
        self, likelihood: Integrator, theta: Floats, root: Floats, past: list[Sample], new: Sample
    ) -> None:
        super().__init__(likelihood, theta, root, past, new)
        self._law, effects = self._parameters.response, self._parameters.effects
        loads = [g.Z * ~known[:, None] for g, known in zip(self._new.groupings, self._known, strict=True)]
        eta = self._mean + (0 if new.offset is None else new.offset)
        eta -= sum(Z @ law.mean for Z, law in zip(loads, effects, strict=True))
        self._population = Population(self._law, effects, eta, loads, new.traits(self._parameters))
        self._known_spread = np.sqrt(np.maximum(self._known_variance(), 0))

    def summary(self, tail: float) -> Floats:
        table = np.empty((len(self._mean), 4))
        for rows, shifts in self._shifts():
            part = self._population.take(rows)
            table[rows, 0], variance, slopes = self._moments(rows, shifts)
            table[rows, 1] = np.sqrt(variance + (slopes**2).sum(1))
            bins = self._bins.take(rows)
            widened = shifts.plus(Shifts.normal(self._estimation_variance(rows, shifts), bins), bins)
            for column, probability in ((2, tail), (3, 1 - tail)):
                table[rows, column] = _quantiles(part, widened, probability)
        return table

    def cov(self) -> Floats:
        """Two rows that share an infinite variance have none."""
        count, groupings = len(self._mean), self._new.groupings
        slopes, variance = np.empty(self._slopes.shape), np.empty(count)
        for rows, shifts in self._shifts():
            _, variance[rows], slopes[rows] = self._moments(rows, shifts)
        normal_cov = self._cov_of_factors(full=True) if len(groupings) > 1 else None
        cov = self._population.cov_of_means([g.codes for g in groupings], normal_cov)
        if len(groupings) == 1 and self._informed:
            self._add_known_groups(cov)
        endless = np.isinf(variance)
        cov[(cov != 0) & (endless[:, None] | endless)] = np.nan
        np.fill_diagonal(cov, variance)
        return cov + slopes @ slopes.T

    def _add_known_groups(self, cov: Floats) -> None:
        """The rows of a group see the same values of its effects."""
        codes = self._new.groupings[0].codes
        centred: dict[int, Floats] = {}
        for rows, shifts in self._posterior_shifts():
            means = self._means(
                self._law, self._population.eta[rows], self._population.traits.take(rows), shifts
            )
            with np.errstate(all="ignore"):
                away = (means - shifts.mean_of(means)[:, None]) * np.sqrt(shifts.probability)
            centred.update(zip(rows.tolist(), np.where(shifts.probability > 0, away, 0), strict=True))
        for code in np.unique(codes[self._known[0]]):
            rows = np.flatnonzero(codes == code)
            away = np.array([centred[row] for row in rows.tolist()])
            cov[np.ix_(rows, rows)] = away @ away.T

    def _moments(self, rows: Ints, shifts: Shifts) -> tuple[Floats, Floats, Floats]:
        """The mean, the variance, and rows × the mean's slopes along the root of Var[θ]."""
        part, new = self._population.take(rows), self._new.take(rows)
        no_mean, no_variance = (lacking[rows] for lacking in self._lacks_moments)
        slopes = np.zeros(self._slopes[rows].shape)
        with np.errstate(all="ignore"):
            mean = shifts.mean_of(self._means(self._law, part.eta, part.traits, shifts))
            for number, parameters in enumerate(self._nearby):
                eta = part.eta + ROW_ESTIMATE_STEP * self._slopes[rows, number]
                moved = shifts.mean_of(self._means(parameters.response, eta, new.traits(parameters), shifts))
                slopes[:, number] = np.where(no_mean, 0, moved - mean) / ROW_ESTIMATE_STEP
        variance = response_variance(self._law, part.eta, part.traits, shifts)
        return np.where(no_mean, np.inf, mean), np.where(no_variance, np.inf, variance), slopes

    def _estimation_variance(self, rows: Ints, shifts: Shifts) -> Floats:
        """Of the shift in η that stands for the estimates' error. To move thresholds is to move η."""
        part, slopes = self._population.take(rows), self._slopes[rows].copy()
        if self._law.parameters:
            near = Shifts(np.clip(shifts.values, -SHIFT_CORE, SHIFT_CORE), shifts.probability)

            def mean(law: ResponseLaw, change: float = 0.0) -> Floats:
                return near.mean_of(self._means(law, part.eta + change, part.traits, near))

            here = mean(self._law)
            by_eta = (mean(self._law, RESPONSE_STEP) - here) / RESPONSE_STEP
            for number, parameters in enumerate(self._nearby):
                change = (mean(parameters.response) - here) / ROW_ESTIMATE_STEP
                slopes[:, number] += np.divide(change, by_eta, out=np.zeros(len(rows)), where=by_eta != 0)
        return (slopes**2).sum(1)

    @staticmethod
    def _means(law: ResponseLaw, eta: Floats, traits: RowTraits, shifts: Shifts) -> Floats:
        with np.errstate(over="ignore"):
            return law.mean(eta[:, None] + shifts.values, traits.take(slice(None), 2))

    def _shifts(self) -> Iterator[tuple[Ints, Shifts]]:
        """All the rows, some at a time, with the laws of their η about `_population.eta`."""
        rest = np.arange(len(self._mean))
        if len(self._known) == 1 and self._informed:
            rest = rest[~self._known[0]]
            for rows, shifts in self._posterior_shifts():
                yield rows, shifts.condensed(self._bins.take(rows))
        for rows in row_batches(rest, FORECAST_ROWS_AT_ONCE):
            part, variance = self._population.take(rows), self._known_spread[rows] ** 2
            yield rows, total_shifts(part.effects, part.loads, variance, self._bins.take(rows))

    def _posterior_shifts(self) -> Iterator[tuple[Ints, Shifts]]:
        for rows, probability, values, _ in self._given_groups():
            # The sampler gives even an impossible value a trace of weight, which exp could make count.
            probability = probability[..., 0]
            yield rows, Shifts(values[..., 0], np.where(probability > 1e-60, probability, 0))

    @cached_property
    def _bins(self) -> Bins:
        """They are narrow where y says much about η, as a large count does, so that limits are precise."""
        population, variance = (
            self._population,
            np.where(np.isfinite(self._known_spread), self._known_spread, 1) ** 2,
        )
        for effects, Z in zip(population.effects, population.loads, strict=True):
            variance = variance + ((Z @ effects.location_and_scale[1]) * Z).sum(1)
        spread = np.sqrt(variance + (self._slopes**2).sum(1))
        eta = population.eta[:, None] + np.outer(np.minimum(spread, 2), [-2, 0, 2])
        law, traits = self._law.ordinary, population.traits.take(slice(None), 2)
        with np.errstate(all="ignore"):
            rise = law.mean(eta + RESPONSE_STEP, traits) - law.mean(eta, traits)
            noise = np.fmin.reduce(law.scale(eta, traits) * RESPONSE_STEP / np.abs(rise), axis=1)
        # Far enough out a chance has reached its limit, and a count has lost all meaning.
        levels_off = grows_exponentially(law) or np.isfinite(mean_range(law)).all()
        reach = SATURATED_SHIFT + float(np.abs(population.eta).max()) if levels_off else np.inf
        width = np.fmin(np.maximum(noise / 2, FINEST_SHIFT_BIN * spread), SHIFT_BIN)
        return Bins(width, np.clip(4 * spread, width * SHIFT_CORE / SHIFT_BIN, SHIFT_CORE), reach)

    @cached_property
    def _lacks_moments(self) -> tuple[Bools, Bools]:
        """The rows without a mean, and those without a variance."""
        no_mean, no_variance = (
            self._population.lacks_moment(order).any(axis=0) | self._keeps_heavy_tail(order)
            for order in (1, 2)
        )
        return no_mean, no_variance | no_mean

    def _keeps_heavy_tail(self, order: int) -> Bools:
        """The rows of known levels whose past does not rule out effects that make this moment infinite.

        That is so where the level's log-likelihood falls more slowly than `order` times the shift in η, as
        it does if all its rows may be extra zeros.
        """
        endless = np.zeros(len(self._mean), bool)
        if not (self._informed and grows_exponentially(self._law)):
            return endless
        past = self._likelihood.problem.whole
        for law, old, new, known in zip(
            self._parameters.effects, past.groupings, self._new.groupings, self._known, strict=True
        ):
            asked = np.flatnonzero(known & np.isinf(log_mean_exp(law, order * new.Z)))
            by_level, starts = sort_rows(old.codes)
            for rows in row_batches(asked, FORECAST_ROWS_AT_ONCE):
                Z, codes = new.Z[rows], new.codes[rows]
                direction = Z @ law.location_and_scale[1]
                direction /= (direction * Z).sum(1, keepdims=True)
                owner, place = expand(np.bincount(old.codes)[codes])
                seen = by_level[starts[codes][owner] + place]
                far = FAR_SHIFT * np.outer((old.Z[seen] * direction[owner]).sum(1), [1, 2])
                eta = past.fixed_part(self._parameters.beta)[seen, None] + far
                with np.errstate(all="ignore"):
                    logliks = self._law.log_density(
                        past.response[seen, None], eta, past.traits(self._parameters).take(seen, 2)
                    )
                    endless[rows] |= np.bincount(owner, logliks[:, 0] - logliks[:, 1]) < order * FAR_SHIFT
        return endless


def _quantiles(population: Population, shifts: Shifts, probability: float) -> Floats:
    """The least y of each row that has this probability at or below it."""
    law, traits = population.law, population.traits
    eta, support = population.eta[:, None] + shifts.values, law.support

    def reaches(y: Floats, rows: Ints) -> Bools:
        with np.errstate(all="ignore"):
            below = law.cdf(y[:, None], eta[rows], traits.take(rows, 2))
        return shifts.take(rows).mean_of(np.nan_to_num(below)) >= probability

    centre = law.mean(population.eta, traits)
    if isinstance(support, Interval):
        with np.errstate(all="ignore"):
            start = np.nan_to_num(support.to_line(centre), posinf=0.0, neginf=0.0)
            return support.from_line(
                _first(lambda x, rows: reaches(support.from_line(x), rows), start, False)
            )
    in_a_unit = np.rint(np.ones(len(eta)) / support.step(traits))
    start = np.rint(centre * in_a_unit)
    return _first(lambda x, rows: reaches(x / in_a_unit[rows], rows), start, True) / in_a_unit


def _first(holds: Callable[[Floats, Ints], Bools], start: Floats, whole: bool) -> Floats:
    """For each row the least number, or `whole` number, from which on a condition holds.

    Steps from `start` double until they cross it, and bisection does the rest. It is infinite if none does.
    """
    low, high = np.full(len(start), -np.inf), np.full(len(start), np.inf)
    trial, rows = start.astype(float), np.arange(len(start))
    for number in range(MOST_QUANTILE_STEPS):
        good = holds(trial, rows)
        high[rows[good]], low[rows[~good]] = trial[good], trial[~good]
        gap = high - low
        rows = np.flatnonzero(
            np.isinf(gap) | (gap > np.maximum(whole, QUANTILE_TOLERANCE * np.maximum(np.abs(high), 1)))
        )
        if not len(rows):
            break
        below, above, step = low[rows], high[rows], 2.0**number
        trial = np.where(
            np.isinf(above),
            below + step,
            np.where(np.isinf(below), above - step, below + gap[rows].clip(max=1e300) / 2),
        )
        trial = np.floor(trial) if whole else trial
    return high
