"""Fitted values, predictions, residuals and simulated responses, row by row; lazy for a Dask frame."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arguments import check_choice, check_count, check_flag
from mixedrobust.arrays import Floats
from mixedrobust.errors import DataError
from mixedrobust.formula import Design, Spec, as_frame, is_dask_frame, listing
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.parts import by_row
from mixedrobust.inference.prediction.censored import expected_responses, with_drawn_responses
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.laws.family import Family, Parameters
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
        if population and model.spec.groupings:
            model.require_additive("The population's mean")
        example = model.design.frame.iloc[:1]
        return cls(model.spec, model.family, model.correlation, fit.parameters, effects, example)

    def linear_predictor(self, design: Design) -> Floats:
        eta = self._fixed_part(design)
        for number, factor in enumerate(design.factors):
            prior = self.parameters.effects[number].mean
            if self.effects is None:
                eta += factor.Z @ prior
            else:
                effects = np.vstack([self.effects[number], prior])
                eta += np.einsum("ij,ij->i", factor.Z, effects[np.minimum(factor.codes, len(effects) - 1)])
        return eta

    def expected(self, design: Design) -> Floats:
        law, eta = self.parameters.response, self.linear_predictor(design)
        return eta if law.additive else law.mean(eta, sample_of(design).traits(self.parameters))

    def residuals(self, design: Design, kind: str) -> Floats:
        values = design.y - self.expected(design)
        if kind in ("response", "marginal"):
            return values
        sample = sample_of(design)
        traits = sample.traits(self.parameters)
        values /= self.parameters.response.scale(self.linear_predictor(design), traits)
        if self.correlation is None:
            return values
        if kind == "pearson":
            return values / self.correlation._scales(sample.times, self.parameters.correlation)
        order, schedule = sample.schedule()
        process = self.correlation._process(schedule.time, schedule.starts)
        values[order] = process.innovations(values[order], self.parameters.correlation)
        return values

    def predict(self, newdata: Any, allow_new_levels: bool) -> pd.Series:
        if self.effects is not None:
            design = self.spec.replay(newdata)
            if not allow_new_levels:
                self._refuse_new_levels(design)
        elif self.family.centered:
            design = self.spec.replay(newdata, random=False)
        else:
            design = self.spec.replay(self._in_any_group(newdata))
        values = np.full(design.n_input, np.nan)
        values[design.positions] = self.expected(design)
        return pd.Series(values, design.input_index, name=self.spec.response)

    def draw_partition(self, design: Design, seed: np.random.SeedSequence, number: int) -> Floats:
        """Responses for one partition. All partitions draw the same groups, and errors of their own."""
        (factor,), (law,), shared = design.factors, self.parameters.effects, np.random.default_rng(seed)
        response = self.parameters.response
        weights = response.draw_weights(len(factor.levels), shared)
        effects = law.sample(len(factor.levels), shared, weights if self.family.joint else None)
        own = np.random.default_rng(np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, number)))
        eta = self._fixed_part(design) + np.einsum("ij,ij->i", factor.Z, effects[factor.codes])
        traits = sample_of(design).traits(self.parameters)
        return response.draw_given(
            eta, traits, weights[factor.codes], lambda: own.standard_normal(len(eta)), own
        )

    def _fixed_part(self, design: Design) -> Floats:
        return design.X @ self.parameters.beta + (0 if design.offset is None else design.offset)

    def _in_any_group(self, newdata: Any) -> pd.DataFrame:
        """The mean of an uncentred law needs Z, but not the groups."""
        variables = [variable for matrix in self.spec.matrices for variable in matrix.variables]
        needed = {column for variable in variables for column in variable.columns}
        labels = {
            column
            for grouping in self.spec.groupings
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


RESIDUALS = ("response", "marginal", "pearson", "standardized")


def expected(fit: Fit, design: Design, population: bool = False) -> Floats:
    """Xβ + Z E[b | y] at a design's rows. New levels, and all with `population`, get E[b]."""
    return Predictor.of(fit, population).expected(design)


def predict(fit: Fit, newdata: Any, population: bool, allow_new_levels: bool) -> pd.Series:
    check_flag("population", population)
    check_flag("allow_new_levels", allow_new_levels)
    if allow_new_levels:
        fit.model.require_additive("allow_new_levels")
    predictor = Predictor.of(fit, population)
    if newdata is None:
        return _at_own_rows(fit, predictor, _fitted, "fitted(), or predict() without newdata,")
    if not is_dask_frame(newdata):
        return predictor.predict(newdata, allow_new_levels)
    frame = AlignedFrame(newdata[[name for name in predictor.spec.columns if name in newdata.columns]])
    # Without rows, this names a column that is absent now rather than at compute().
    like = predictor.predict(pd.DataFrame(columns=newdata.columns), allow_new_levels)
    return frame.row_by_row(partial(_travelling(predictor).predict, allow_new_levels=allow_new_levels), like)


def residual_values(fit: Fit, kind: str, rng: np.random.Generator) -> Floats:
    """For plots: that of a censored row is drawn within its bounds."""
    design = with_drawn_responses(fit, expected(fit, fit.model.design), rng)
    return _residual_predictor(fit, kind).residuals(design, kind)


def residuals(fit: Fit, kind: str) -> pd.Series:
    check_choice("kind", kind, RESIDUALS)
    model = fit.model
    if model.problem.censored or (kind == "standardized" and model.correlation):
        return by_row(fit, partial(_residuals_in_groups, kind), _no_rows("residual"), "residuals()")
    return _at_own_rows(fit, _residual_predictor(fit, kind), partial(_residuals, kind), "residuals()")


def _residuals_in_groups(kind: str, fit: Fit) -> pd.Series:
    """They depend on the other rows of a group in more ways than through its effects."""
    design = fit.model.design
    completed = replace(design, y=expected_responses(fit)) if fit.model.problem.censored else design
    return _residuals(kind, _residual_predictor(fit, kind), completed)


def simulate(fit: Fit, n: int, seed: int | None) -> pd.DataFrame:
    check_count("n", n, 1)
    return by_row(fit, partial(_simulated_part, seeds(seed, n)), pd.DataFrame(np.empty((0, n))), "simulate()")


def _simulated_part(streams: Sequence[np.random.SeedSequence], fit: Fit) -> pd.DataFrame:
    if (place := fit.model.place) is None:
        return _simulated(fit, streams)
    if not place.whole_groups:
        return _simulated_partition(streams, Predictor.of(fit, True), fit.model.design, place.number)
    return _simulated(
        fit, [np.random.SeedSequence(s.entropy, spawn_key=(*s.spawn_key, place.number)) for s in streams]
    )


def _simulated(fit: Fit, streams: Sequence[np.random.SeedSequence]) -> pd.DataFrame:
    design = fit.model.design
    draws = np.column_stack([fit.model.draw(fit.parameters, np.random.default_rng(s)) for s in streams])
    return pd.DataFrame(draws, design.index)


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


def _fitted(predictor: Predictor, design: Design) -> pd.Series:
    return pd.Series(predictor.expected(design), design.index, name=predictor.spec.response)


def _residuals(kind: str, predictor: Predictor, design: Design) -> pd.Series:
    return pd.Series(predictor.residuals(design, kind), design.index, name="residual")


def _simulated_partition(
    streams: Sequence[np.random.SeedSequence], predictor: Predictor, design: Design, number: int
) -> pd.DataFrame:
    draws = [predictor.draw_partition(design, seed, number) for seed in streams]
    return pd.DataFrame(np.column_stack(draws), design.index)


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
