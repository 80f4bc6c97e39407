"""Fitted values, predictions, residuals and simulated responses, row by row; lazy for a Dask frame."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arguments import check_choice, check_count, check_flag
from mixedrobust.arrays import Floats
from mixedrobust.errors import DataError, ModelError
from mixedrobust.formula import Design, Spec, as_frame, is_dask_frame, listing
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.parts import by_row
from mixedrobust.inference.prediction.censored import expected_responses, with_drawn_responses
from mixedrobust.inference.prediction.population import existing_mean, population_of, spec_for_means
from mixedrobust.inference.prediction.quantile_residuals import fixed_places, normal_scores
from mixedrobust.integrators.predictive.population import Population
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.laws.family import Family, Parameters
from mixedrobust.laws.response.rows import RowTraits
from mixedrobust.laws.response.support import Reading
from mixedrobust.model import sample_of
from mixedrobust.model.partitioned.alignment import AlignedFrame
from mixedrobust.model.partitioned.tasks import for_workers
from mixedrobust.parallel import seeds


@dataclass(frozen=True, eq=False)
class Predictor:
    """The part of a fit that gives values to rows. It is small enough to send to a Dask frame's workers.

    `effects` holds each factor's E[b | y], or is None for the population. `example` is one fitted row.
    """

    spec: Spec
    family: Family
    correlation: Correlation | None
    parameters: Parameters
    effects: tuple[Floats, ...] | None
    example: pd.DataFrame

    @classmethod
    def of(cls, fit: Fit, population: bool) -> "Predictor":
        model, effects = fit.model, None if population else tuple(each.mean for each in fit.posterior)
        example = model.design.frame.iloc[:1]
        return cls(model.spec, model.family, model.correlation, fit.parameters, effects, example)

    def linear_predictor(self, design: Design) -> Floats:
        eta = design.fixed_part(self.parameters.beta)
        for number, factor in enumerate(design.factors):
            prior = self.parameters.effects[number].mean
            if self.effects is None:
                eta += factor.Z @ prior
            else:
                effects = np.vstack([self.effects[number], prior])
                eta += np.einsum("ij,ij->i", factor.Z, effects[np.minimum(factor.codes, len(effects) - 1)])
        return eta

    def expected(self, design: Design) -> Floats:
        law = self.parameters.response
        if law.additive:
            return self.linear_predictor(design)
        population = self._population(design)
        if not any(Z.any() for Z in population.loads):
            return law.mean(population.eta, population.traits)
        return existing_mean(population, [factor.name for factor in design.factors])

    def on_scale(self, design: Design, type: str) -> Floats:
        return self.expected(design) if type == "response" else self.linear_predictor(design)

    def probabilities(self, design: Design) -> Floats:
        """Rows × categories."""
        return self._population(design).expectations(self.parameters.response.probabilities)

    def residuals(self, design: Design, kind: str, places: Floats | None = None) -> Floats:
        """`places` are the uniform numbers of quantile residuals, which are otherwise fixed."""
        law = self.parameters.response
        if kind == "quantile" or (kind == "standardized" and not law.additive):
            return self._normal_scores(design, places)
        values = design.y - self.expected(design)
        if kind in ("response", "marginal"):
            return values
        sample = sample_of(design)
        values /= law.scale(self.linear_predictor(design), sample.traits(self.parameters))
        if self.correlation is None:
            return values
        if kind == "pearson":
            return values / self.correlation._scales(sample.times, self.parameters.correlation)
        order, schedule = sample.schedule()
        process = self.correlation._process(schedule.time, schedule.starts)
        values[order] = process.innovations(values[order], self.parameters.correlation)
        return values

    def predict(self, newdata: Any, allow_new_levels: bool, type: str = "response") -> pd.Series:
        design = self.design_of(newdata, allow_new_levels, type)
        values = np.full(design.n_input, np.nan)
        values[design.positions] = self.on_scale(design, type)
        return pd.Series(values, design.input_index, name=self.spec.response)

    def predict_categories(self, newdata: Any, allow_new_levels: bool) -> pd.DataFrame:
        design = self.design_of(newdata, allow_new_levels)
        table = _probabilities(self, design).set_axis(design.positions)
        return table.reindex(range(design.n_input)).set_axis(design.input_index)

    def design_of(self, newdata: Any, allow_new_levels: bool = False, type: str = "response") -> Design:
        """The design of new rows, which need only the columns that a prediction depends on."""
        spec, through_link = self.spec, type == "response" and not self.parameters.response.additive
        if through_link:
            spec = spec_for_means(spec, self.parameters)
        errors = through_link and bool(spec.row_matrices)
        if self.effects is None:
            if self.family.centered and not through_link:
                return spec.replay(newdata, random=False)
            return spec.replay(self._in_any_group(spec, newdata), errors=errors)
        design = spec.replay(newdata, errors=errors)
        if not allow_new_levels:
            self._refuse_new_levels(design)
        return design

    def draw_partition(self, design: Design, seed: np.random.SeedSequence, number: int) -> Floats:
        """Responses for one partition. All partitions draw the same groups, and errors of their own."""
        (factor,), (law,), shared = design.factors, self.parameters.effects, np.random.default_rng(seed)
        response = self.parameters.response
        weights = response.draw_weights(len(factor.levels), shared)
        effects = law.sample(len(factor.levels), shared, weights if self.family.joint else None)
        own = np.random.default_rng(np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, number)))
        eta = design.fixed_part(self.parameters.beta) + np.einsum("ij,ij->i", factor.Z, effects[factor.codes])
        traits = sample_of(design).traits(self.parameters)
        return response.draw_given(
            eta, traits, weights[factor.codes], lambda: own.standard_normal(len(eta)), own
        )

    def _population(self, design: Design) -> Population:
        """η with the effects of the known levels, and the loads of those that are yet to be averaged over."""
        sample, eta, loads = sample_of(design), design.fixed_part(self.parameters.beta), []
        for number, factor in enumerate(design.factors):
            known = np.zeros(len(eta), bool)
            if self.effects is not None:
                known = factor.codes < len(self.effects[number])
                eta[known] += np.einsum(
                    "ij,ij->i", factor.Z[known], self.effects[number][factor.codes[known]]
                )
            loads.append(factor.Z * ~known[:, None])
        return replace(population_of(self.parameters, sample), eta=eta, loads=loads)

    def _normal_scores(self, design: Design, places: Floats | None) -> Floats:
        law, y, bounds = self.parameters.response, np.asarray(design.y), design.bounds
        eta, traits = self.linear_predictor(design), sample_of(design).traits(self.parameters)
        if law.additive and (bounds is None or bounds.exact.all()):
            y, bounds = self.residuals(design, "standardized"), None
            if law.normal:
                return y
            eta, traits = np.zeros(len(y)), RowTraits(np.zeros(len(y)))
        lower, upper = (y, y) if bounds is None else (bounds.lower, bounds.upper)
        places = fixed_places(design.index, y) if places is None else places
        return normal_scores(law, lower, upper, eta, traits, places)

    def _in_any_group(self, spec: Spec, newdata: Any) -> pd.DataFrame:
        """A mean over a law of effects needs Z, but not the groups."""
        variables = [*spec.offsets, *(variable for matrix in spec.matrices for variable in matrix.variables)]
        needed = {column for variable in variables for column in variable.columns}
        labels = {
            column
            for grouping in spec.groupings
            for variable in grouping.variables
            for column in variable.columns
        } - needed
        return as_frame(newdata).assign(**{column: self.example[column].iloc[0] for column in labels})

    def _refuse_new_levels(self, design: Design) -> None:
        for factor, grouping in zip(design.factors, self.spec.groupings, strict=True):
            if len(new := factor.levels[len(grouping.levels) :]):
                raise DataError(
                    f"{factor.name} has levels that were not in the fit: {listing(new)}. Pass "
                    "allow_new_levels=True to give them the population mean."
                )


RESIDUALS = ("response", "marginal", "pearson", "standardized", "quantile")
TYPES = ("response", "link")


def expected(fit: Fit, design: Design, population: bool = False) -> Floats:
    """The mean at E[b | y]. New levels, and all rows with `population`, get the mean over b's law."""
    return Predictor.of(fit, population).expected(design)


def predict(
    fit: Fit, newdata: Any, population: bool, allow_new_levels: bool, type: str = "response"
) -> pd.Series:
    check_flag("population", population)
    check_flag("allow_new_levels", allow_new_levels)
    check_choice("type", type, TYPES)
    predictor = Predictor.of(fit, population)
    if newdata is None:
        return _at_own_rows(fit, predictor, partial(_fitted, type), "fitted(), or predict() without newdata,")
    return _at_new_rows(
        predictor, partial(Predictor.predict, allow_new_levels=allow_new_levels, type=type), newdata
    )


def probabilities(fit: Fit, newdata: Any, population: bool, allow_new_levels: bool) -> pd.DataFrame:
    check_flag("population", population)
    check_flag("allow_new_levels", allow_new_levels)
    if fit.model.spec.reading is not Reading.RANK:
        raise ModelError(
            f"probabilities() is for ordinal responses, and this fit is {fit.model.family.name}. predict() "
            "gives the mean, which for a binomial response is the chance of an event."
        )
    predictor = Predictor.of(fit, population)
    if newdata is None:
        return _at_own_rows(fit, predictor, _probabilities, "probabilities() without newdata")
    return _at_new_rows(
        predictor, partial(Predictor.predict_categories, allow_new_levels=allow_new_levels), newdata
    )


def _at_new_rows(predictor: Predictor, values: Callable[[Predictor, Any], Any], newdata: Any) -> Any:
    if not is_dask_frame(newdata):
        return values(predictor, newdata)
    frame = AlignedFrame(newdata[[name for name in predictor.spec.columns if name in newdata.columns]])
    # Without rows, this names a column that is absent now rather than at compute().
    like = values(predictor, pd.DataFrame(columns=newdata.columns))
    return frame.row_by_row(partial(values, _travelling(predictor)), like)


def residual_values(fit: Fit, kind: str, rng: np.random.Generator) -> Floats:
    """For plots: that of a censored row is drawn within its bounds, and a quantile's place afresh."""
    design = fit.model.design
    if kind == "quantile" or not fit.parameters.response.additive:
        return _residual_predictor(fit, kind).residuals(design, kind, rng.random(len(design.X)))
    design = with_drawn_responses(fit, expected(fit, design), rng)
    return _residual_predictor(fit, kind).residuals(design, kind)


def residuals(fit: Fit, kind: str) -> pd.Series:
    check_choice("kind", kind, RESIDUALS)
    model = fit.model
    imputes = model.problem.censored and kind != "quantile"
    if imputes or (kind in ("standardized", "quantile") and model.correlation):
        return by_row(fit, partial(_residuals_in_groups, kind), _no_rows("residual"), "residuals()")
    return _at_own_rows(fit, _residual_predictor(fit, kind), partial(_residuals, kind), "residuals()")


def _residuals_in_groups(kind: str, fit: Fit) -> pd.Series:
    """They depend on the other rows of a group in more ways than through its effects."""
    design = fit.model.design
    completed = replace(design, y=expected_responses(fit)) if fit.model.problem.censored else design
    return _residuals(kind, _residual_predictor(fit, kind), completed)


def simulate(fit: Fit, n: int, seed: int | None) -> pd.DataFrame:
    check_count("n", n, 1)
    # Labels get their type only from a row.
    like = _as_given(fit.parameters, fit.model.design.take(slice(1)), [np.ones(1)] * n).iloc[:0]
    return by_row(fit, partial(_simulated_part, seeds(seed, n)), like, "simulate()")


def _simulated_part(streams: Sequence[np.random.SeedSequence], fit: Fit) -> pd.DataFrame:
    if (place := fit.model.place) is None:
        return _simulated(fit, streams)
    if not place.whole_groups:
        return _simulated_partition(streams, Predictor.of(fit, True), fit.model.design, place.number)
    return _simulated(
        fit, [np.random.SeedSequence(s.entropy, spawn_key=(*s.spawn_key, place.number)) for s in streams]
    )


def _simulated(fit: Fit, streams: Sequence[np.random.SeedSequence]) -> pd.DataFrame:
    draws = [fit.model.draw(fit.parameters, np.random.default_rng(s)) for s in streams]
    return _as_given(fit.parameters, fit.model.design, draws)


def _as_given(parameters: Parameters, design: Design, draws: Sequence[Floats]) -> pd.DataFrame:
    if parameters.response.support.discrete and design.weights is None:
        # Heavy tails can draw a count that no integer holds.
        draws = [y.astype(np.int64) if np.all(y < 2.0**62) else y for y in draws]
    columns = {number: design.spec.as_given(y, design.weights) for number, y in enumerate(draws)}
    return pd.DataFrame(columns, design.index).set_axis(pd.RangeIndex(len(draws)), axis=1)


def _residual_predictor(fit: Fit, kind: str) -> Predictor:
    check_choice("kind", kind, RESIDUALS)
    return Predictor.of(fit, population=kind == "marginal")


def _no_rows(name: str) -> pd.Series:
    return pd.Series([], dtype=float, name=name)


def _travelling(predictor: Predictor) -> Predictor:
    return replace(predictor, spec=for_workers(predictor.spec))


def _at_own_rows(
    fit: Fit, predictor: Predictor, values: Callable[[Predictor, Design], Any], caller: str
) -> Any:
    return fit.model.row_by_row(partial(values, _travelling(predictor)), caller)


def _fitted(type: str, predictor: Predictor, design: Design) -> pd.Series:
    return pd.Series(predictor.on_scale(design, type), design.index, name=predictor.spec.response)


def _probabilities(predictor: Predictor, design: Design) -> pd.DataFrame:
    return pd.DataFrame(predictor.probabilities(design), design.index, predictor.spec.categories)


def _residuals(kind: str, predictor: Predictor, design: Design) -> pd.Series:
    return pd.Series(predictor.residuals(design, kind), design.index, name="residual")


def _simulated_partition(
    streams: Sequence[np.random.SeedSequence], predictor: Predictor, design: Design, number: int
) -> pd.DataFrame:
    return _as_given(
        predictor.parameters, design, [predictor.draw_partition(design, seed, number) for seed in streams]
    )


def row_weights(fit: Fit) -> pd.Series:
    if fit.model.family.response.weighs_rows:
        return by_row(fit, _own_weights, _no_rows("weight"), "row_weights()")
    weights = None
    if fit.model.family.response.weighs_groups:
        with fit.model.threads():
            weights = fit.likelihood.group_posterior(fit.theta).error_weight
    return fit.model.row_by_row(partial(_group_weights, weights), "row_weights()")


def imputed(fit: Fit) -> pd.Series:
    if fit.model.problem.censored:
        return by_row(fit, _expected_responses, _no_rows(fit.model.spec.response), "imputed()")
    return fit.model.row_by_row(_responses, "imputed()")


def _own_weights(fit: Fit) -> pd.Series:
    return pd.Series(fit.row_posterior.weight, fit.model.design.index, name="weight", copy=True)


def _group_weights(weights: Floats | None, design: Design) -> pd.Series:
    values = np.ones(len(design.X)) if weights is None else weights[design.all_factors[0].codes]
    return pd.Series(values, design.index, name="weight")


def _expected_responses(fit: Fit) -> pd.Series:
    return pd.Series(expected_responses(fit), fit.model.design.index, name=fit.model.spec.response)


def _responses(design: Design) -> pd.Series:
    return pd.Series(design.y, design.index, name=design.spec.response, copy=True)
