"""The part of a fit that gives values to rows. It is small enough to send to a Dask frame's workers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.engines.estimate import Parameters
from mixedrobust.engines.sample import sort_rows
from mixedrobust.errors import DataError
from mixedrobust.families.correlation import Correlation
from mixedrobust.families.mixing import draw_mixing
from mixedrobust.families.registry import Family
from mixedrobust.formula import Design, Spec, as_frame, listing
from mixedrobust.inference.fit import Fit
from mixedrobust.model import sample_of


@dataclass(frozen=True, eq=False)
class Predictor:
    """`effects` holds each factor's E[b | y], or is None for the population. `example` is one fitted row."""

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

    def expected(self, design: Design) -> Floats:
        mean = self._fixed_part(design)
        for number, factor in enumerate(design.factors):
            prior = self.parameters.effects[number].mean
            if self.effects is None:
                mean += factor.Z @ prior
            else:
                effects = np.vstack([self.effects[number], prior])
                mean += np.einsum("ij,ij->i", factor.Z, effects[np.minimum(factor.codes, len(effects) - 1)])
        return mean

    def residuals(self, design: Design, kind: str) -> Floats:
        values = design.y - self.expected(design)
        if kind in ("response", "marginal"):
            return values
        sample = sample_of(design)
        values *= np.exp(-sample.log_error_scale(self.parameters.dispersion))
        if kind == "standardized" and self.correlation is not None:
            order, starts = sort_rows(sample.groupings[0].codes, sample.time)
            process = self.correlation._process(sample.times[order], starts)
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
        mixing = draw_mixing(self.parameters.error_df, len(factor.levels), shared)
        effects = law.sample(len(factor.levels), shared, mixing if self.family.joint else None)
        own = np.random.default_rng(np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, number)))
        scale = np.exp(sample_of(design).log_error_scale(self.parameters.dispersion))
        errors = own.standard_normal(len(scale)) * scale / np.sqrt(mixing[factor.codes])
        return self._fixed_part(design) + np.einsum("ij,ij->i", factor.Z, effects[factor.codes]) + errors

    def _fixed_part(self, design: Design) -> Floats:
        return design.X @ self.parameters.beta + (0 if design.offset is None else design.offset)

    def _in_any_group(self, newdata: Any) -> pd.DataFrame:
        """The mean of an uncentred law needs Z, but not the groups."""
        (grouping,) = self.spec.groupings
        variables = [variable for matrix in self.spec.matrices for variable in matrix.variables]
        needed = {column for variable in variables for column in variable.columns}
        labels = {column for variable in grouping.variables for column in variable.columns} - needed
        return as_frame(newdata).assign(**{column: self.example[column].iloc[0] for column in labels})

    def _refuse_new_levels(self, design: Design) -> None:
        for factor, grouping in zip(design.factors, self.spec.groupings, strict=True):
            if len(new := factor.levels[len(grouping.levels) :]):
                raise DataError(
                    f"{factor.name} has levels that were not in the fit: {listing(new)}. Pass "
                    "allow_new_levels=True to give them the population mean."
                )
