"""Forecasts where errors are row-wise or censored, or several factors have non-normal laws.

A new response is the sum of independent parts: the effects of levels that have a past, the effects of each
new level, the error, and the error in the estimates. Each is a mixture of normals. With one factor, a group's
posterior is a weighted set of its effects, so it keeps its skewness and its peaks. With several, the known
levels' effects are jointly normal, as in expectation propagation. All is in the data's units.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mixedrobust.arrays import Bools, Floats, Ints
from mixedrobust.integrators.interface import Integrator
from mixedrobust.integrators.predictive.normals import Normals
from mixedrobust.integrators.propagation.likelihood import Propagation
from mixedrobust.integrators.propagation.normal_model import NormalModel
from mixedrobust.integrators.sampling.one_factor import GroupSampler
from mixedrobust.integrators.tolerances import (
    FORECAST_CELLS_AT_ONCE,
    FORECAST_DRAWS,
    FORECAST_ROWS_AT_ONCE,
    ROW_ESTIMATE_STEP,
)
from mixedrobust.laws.continuous import Continuous
from mixedrobust.laws.masses import Discrete
from mixedrobust.laws.mixing.interface import normalised
from mixedrobust.laws.response.errors import errors_of
from mixedrobust.laws.response.scale_mixture import mixing_of
from mixedrobust.laws.slices import half_normal_slices
from mixedrobust.problem.problem import Problem
from mixedrobust.problem.sample import Sample, stack


class PredictorForecast:
    """What the rows of `past` say of η at those of `new`, without its offset. `root` is a root of Var[θ]."""

    def __init__(
        self, likelihood: Integrator, theta: Floats, root: Floats, past: list[Sample], new: Sample
    ) -> None:
        self._theta, self._family, self._parameters = theta, likelihood.family, likelihood.decode(theta)
        self._likelihood, self._new, self._known = _given(likelihood, theta, past, new)
        # Whether any row's level has a past.
        self._informed = any(known.any() for known in self._known)
        self._posteriors = self._likelihood.posterior(theta) if self._informed else ()
        self._mean = self._mean_at(theta)
        points = np.clip(theta + ROW_ESTIMATE_STEP * root.T, likelihood.lower, likelihood.upper)
        self._nearby = [likelihood.decode(point) for point in points]
        changes = [self._mean_at(point) - self._mean for point in points]
        self._slopes = np.reshape(changes, (len(points), len(self._mean))).T / ROW_ESTIMATE_STEP

    def _mean_at(self, theta: Floats) -> Floats:
        parameters = self._likelihood.decode(theta)
        mean = self._new.X @ parameters.beta
        means = self._likelihood.effect_means(theta) if self._informed else []
        for f, (grouping, law) in enumerate(zip(self._new.groupings, parameters.effects, strict=True)):
            effects = np.tile(law.mean, (len(mean), 1))
            if means:
                effects[self._known[f]] = means[f][grouping.codes[self._known[f]]]
            mean += (grouping.Z * effects).sum(1)
        return mean

    def _known_variance(self) -> Floats:
        if len(self._known) > 1:
            return self._cov_of_factors(full=False)
        variance = np.zeros(len(self._mean))
        if self._informed:
            (known,), (grouping,) = self._known, self._new.groupings
            Z = grouping.Z[known]
            variance[known] = np.einsum("ra,rab,rb->r", Z, self._posteriors[0].cov[grouping.codes[known]], Z)
        return variance

    def _cov_of_factors(self, *, full: bool) -> Floats:
        assert isinstance(self._likelihood, Propagation)
        maps = self._likelihood.coordinates
        new = [
            replace(g, Z=maps.unit * g.Z @ z_map)
            for g, z_map in zip(self._new.groupings, maps.z_maps, strict=True)
        ]
        return NormalModel(self._likelihood, self._theta).cov_of_effects(new, full=full)

    def _given_groups(self) -> Iterator[tuple[Ints, Floats, Floats, Floats]]:
        """Rows of known groups; and as rows × values × nodes, the probabilities of z'b and of a shared
        1/W.
        """
        sampler, (grouping,) = GroupSampler(self._likelihood, self._theta), self._new.groupings
        order = np.argsort(grouping.codes, kind="stable")
        codes = grouping.codes[order]
        for draws in sampler.weighted(1, FORECAST_DRAWS[grouping.Z.shape[1] > 1], np.random.default_rng(0)):
            levels, terms = draws.run.levels, draws.log_terms[:, 0]
            probability = normalised(terms.reshape(len(terms), -1), 1)[0].reshape(terms.shape)
            effects = draws.effects[:, 0] - self._posteriors[0].mean[levels, None]
            asked = order[slice(*np.searchsorted(codes, [levels.start, levels.stop]))]
            for rows in row_batches(asked, max(1, FORECAST_CELLS_AT_ONCE // terms[0].size)):
                group = grouping.codes[rows] - levels.start
                values = np.einsum("rq,rkq->rk", grouping.Z[rows], effects[group])[..., None]
                yield rows, probability[group], values, np.exp(-draws.log_w[group])[:, None]


class RowForecast(PredictorForecast):
    """Forecasts of a response with additive errors."""

    def __init__(
        self, likelihood: Integrator, theta: Floats, root: Floats, past: list[Sample], new: Sample
    ) -> None:
        super().__init__(likelihood, theta, root, past, new)
        self._errors = errors_of(self._parameters.response)
        self._scale = self._errors.scale(0.0, new.traits(self._parameters))

    def summary(self, tail: float) -> Floats:
        estimation, table = (self._slopes**2).sum(1), np.empty((len(self._mean), 4))
        known, error = self._known_variance(), self._error_variance()
        laws = self._laws_of_groups() if len(self._known) == 1 else self._laws_of_factors(known)
        for rows, law in laws:
            table[rows, 2:] = np.column_stack(law.moved(self._mean[rows], estimation[rows]).limits(tail))
        table[:, 0], table[:, 1] = self._mean, np.sqrt(known + self._new_variance() + error + estimation)
        return table

    def cov(self) -> Floats:
        """Two rows that share a new level whose variance is infinite have none."""
        cov, error = self._slopes @ self._slopes.T, self._error_variance()
        diagonal = cov.diagonal() + self._known_variance() + self._new_variance() + error
        if len(self._known) > 1:
            cov += self._cov_of_factors(full=True)
        for f, (grouping, law) in enumerate(zip(self._new.groupings, self._parameters.effects, strict=True)):
            first, second = np.nonzero(grouping.codes[:, None] == grouping.codes)
            known, Z = self._known[f][first], grouping.Z
            spread = np.where(known[:, None, None], 0, np.where(np.isfinite(law.cov), law.cov, np.nan))
            if len(self._known) == 1 and self._informed:
                spread[known] = self._posteriors[0].cov[grouping.codes[first[known]]]
            cov[first, second] += np.einsum("ra,rab,rb->r", Z[first], spread, Z[second])
        np.fill_diagonal(cov, diagonal)
        return (cov + cov.T) / 2

    def _new_variance(self) -> Floats:
        variance = np.zeros(len(self._mean))
        for grouping, law, known in zip(
            self._new.groupings, self._parameters.effects, self._known, strict=True
        ):
            Z = grouping.Z[~known]
            if isinstance(law, Continuous) and not np.isfinite(law.cov).all():
                variance[~known] += np.where(((Z @ law.scale) * Z).sum(1) > 0, np.inf, 0)
            else:
                variance[~known] += ((Z @ law.cov) * Z).sum(1)
        return variance

    def _error_variance(self) -> Floats:
        """A group's past tells of a W that its errors share."""
        factor = np.full(len(self._mean), self._errors.standard_variance)
        if self._family.response.weighs_groups and self._informed:
            past = self._likelihood.problem.rows
            seen = np.bincount(past.groupings[0].codes, np.isfinite(past.upper - past.lower))
            for rows, probability, _, over_w in self._given_groups():
                finite = mixing_of(self._errors).tail_index + seen[self._new.groupings[0].codes[rows]] > 2
                factor[rows] = np.where(finite, (probability * over_w).sum((1, 2)), np.inf)
        return factor * self._scale**2

    # The laws that follow are those of a response less its mean, without the error in the estimates.

    def _laws_of_factors(self, known_variance: Floats) -> Iterator[tuple[Ints, Normals]]:
        for rows in row_batches(np.arange(len(self._mean)), FORECAST_ROWS_AT_ONCE):
            law = Normals.errors(self._errors, self._scale[rows])
            law = law.moved(np.zeros(len(rows)), known_variance[rows])
            for f, known in enumerate(self._known):
                if not known[rows].all():
                    law += self._new_level(f, rows, np.zeros(len(rows)))
            yield rows, law

    def _laws_of_groups(self) -> Iterator[tuple[Ints, Normals]]:
        for rows in row_batches(np.flatnonzero(~self._known[0]), FORECAST_ROWS_AT_ONCE):
            scale = self._scale[rows]
            if self._family.joint:
                yield rows, self._new_level(0, rows, scale)
            else:
                yield rows, self._new_level(0, rows, 0 * scale) + Normals.errors(self._errors, scale)
        for rows, probability, values, over_w in self._given_groups() if self._informed else ():
            scale = self._scale[rows]
            if self._family.response.weighs_groups:
                yield rows, Normals.of(probability, values, over_w * scale[:, None, None] ** 2).thinned()
            else:
                yield (
                    rows,
                    Normals.of(probability, values, 0.0).thinned() + Normals.errors(self._errors, scale),
                )

    def _new_level(self, factor: int, rows: Ints, shared_scale: Floats) -> Normals:
        """Of z'b, and of an error that shares its W. It is zero for a row whose level is known."""
        law, Z = self._parameters.effects[factor], self._new.groupings[factor].Z[rows]
        Z = Z * ~self._known[factor][rows, None]
        if isinstance(law, Discrete):
            return Normals.of(law.weights, Z @ (law.points - law.mean).T, 0.0)
        assert isinstance(law, Continuous)
        weight, w = (x[:, None] for x in law.mixing.atoms())
        share, mean, variance = half_normal_slices() if law.skew.any() else np.array([[1.0], [0], [0]])
        skew, centre, normal = (
            x[:, None, None]
            for x in (
                Z @ law.skew,
                Z @ (law.location - law.mean),
                ((Z @ law.root) ** 2).sum(1) + shared_scale**2,
            )
        )
        return Normals.of(
            weight * share, centre + skew * mean / np.sqrt(w), (normal + skew**2 * variance) / w
        ).thinned()


def _given(
    likelihood: Integrator, theta: Floats, past: list[Sample], new: Sample
) -> tuple[Integrator, Sample, list[Bools]]:
    """The likelihood of the past rows that matter, `new` in its codes, and the rows whose level it has."""
    sample = stack(past)
    rows = np.arange(len(sample.y))
    if len(sample.groupings) == 1:
        rows = rows[np.isin(sample.groupings[0].codes, new.groupings[0].codes)]
    groupings, known = [], []
    for old, grouping in zip(sample.groupings, new.groupings, strict=True):
        present = np.unique(old.codes[rows])
        known.append(np.isin(grouping.codes, present))
        codes = np.where(known[-1], np.searchsorted(present, grouping.codes), len(present) + grouping.codes)
        groupings.append(replace(grouping, codes=codes))
    if len(rows) and (len(past) > 1 or len(rows) < len(sample.y)):
        problem = Problem(sample.take(rows), None, likelihood.coordinates)
        likelihood = likelihood.at(problem, likelihood.family, likelihood.decode(theta))
    return likelihood, replace(new, groupings=tuple(groupings)), known


def row_batches(rows: Ints, size: int) -> Iterator[Ints]:
    return (rows[first : first + size] for first in range(0, len(rows), size))
