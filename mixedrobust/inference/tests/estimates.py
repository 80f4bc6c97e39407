"""Quantities to tabulate and compare: linear in the fixed effects, or smooth in all the parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats, Ints
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tests.contrasts import contrast_cov, contrast_table, missing_errors
from mixedrobust.inference.tolerances import SMOOTH_ESTIMATE_STEP
from mixedrobust.inference.uncertainty.curvature import steps_at, varies_along
from mixedrobust.inference.uncertainty.matrices import transport
from mixedrobust.inference.uncertainty.methods import uncertainty_of
from mixedrobust.inference.uncertainty.wald import wald_table
from mixedrobust.laws.family import Parameters


@dataclass(frozen=True, eq=False)
class Estimates(ABC):
    fit: Fit

    @abstractmethod
    def differences(self, first: Ints, second: Ints) -> Self: ...

    @abstractmethod
    def table(self, level: float) -> pd.DataFrame:
        """The columns of `tidy`, with NaN in the rows that cannot be estimated."""

    @abstractmethod
    def cov(self, rows: Ints) -> Floats: ...

    @abstractmethod
    def missing_errors(self, table: pd.DataFrame) -> str | None:
        """A sentence on the rows that have an estimate but no standard error."""


@dataclass(frozen=True, eq=False)
class Linear(Estimates):
    """Xβ + offset. X has the aliased columns too, which say what is estimable."""

    X: Floats
    offset: Floats

    @cached_property
    def _rows(self) -> Floats:
        return self.fit.model.spec.aliasing.select(self.X)

    def differences(self, first: Ints, second: Ints) -> Self:
        return replace(
            self, X=self.X[first] - self.X[second], offset=self.offset[first] - self.offset[second]
        )

    def table(self, level: float) -> pd.DataFrame:
        table = contrast_table(self.fit, self._rows, self.offset, level)
        table.loc[self.fit.model.spec.aliasing.violations(self.X).any(axis=1)] = np.nan
        return table

    def cov(self, rows: Ints) -> Floats:
        return contrast_cov(self.fit, self._rows[rows])

    def missing_errors(self, table: pd.DataFrame) -> str | None:
        return missing_errors(self.fit, self._rows, table)


@dataclass(frozen=True, eq=False)
class Smooth(Estimates):
    """Functions of the parameters, with their `slopes` in θ for the delta method."""

    values: Floats
    slopes: Floats

    @classmethod
    def of(cls, fit: Fit, function: Callable[[Parameters], Floats], X: Floats | None = None) -> "Smooth":
        """A parameter on a boundary is held there. `X`, as in `Linear`, says what is estimable."""
        likelihood, values = fit.likelihood, function(fit.parameters)
        slopes = np.zeros((len(values), len(fit.theta)))
        for step in steps_at(likelihood, fit.theta, SMOOTH_ESTIMATE_STEP).T:
            up, down = (function(likelihood.decode(fit.theta + sign * step)) for sign in (1, -1))
            with np.errstate(invalid="ignore"):
                slopes[:, np.argmax(step)] = (up - down) / (2 * step.max())
        if X is not None:
            values = np.where(fit.model.spec.aliasing.violations(X).any(axis=1), np.nan, values)
        return cls(fit, values, slopes)

    @cached_property
    def _spread(self) -> Floats:
        """A root of their covariance, in which the fixed effects have that of the fit's method."""
        uncertainty, curvature, p = (
            uncertainty_of(self.fit),
            self.fit.curvature,
            len(self.fit.parameters.beta),
        )
        of_beta = curvature.root[:p]
        root = np.vstack([transport(of_beta @ of_beta.T, uncertainty.cov) @ of_beta, curvature.root[p:]])
        return np.where(varies_along(self.slopes, curvature.flat)[:, None], np.nan, self.slopes @ root)

    def differences(self, first: Ints, second: Ints) -> Self:
        values, slopes = (x[first] - x[second] for x in (self.values, self.slopes))
        return replace(self, values=values, slopes=slopes)

    def table(self, level: float) -> pd.DataFrame:
        uncertainty, p = uncertainty_of(self.fit), len(self.fit.parameters.beta)
        slopes, errors = np.nan_to_num(self.slopes), np.linalg.norm(self._spread, axis=1)
        # As in `derive`, the df are the least among those of the parts.
        df = np.where(slopes[:, p:].any(axis=1), uncertainty.term_df.min(initial=np.inf), np.inf)
        if (by_beta := slopes[:, :p].any(axis=1)).any():
            df[by_beta] = np.fmin(df[by_beta], uncertainty.df(slopes[by_beta, :p]))
        table = wald_table(pd.Series(self.values), errors, df, level).reset_index(drop=True)
        table.loc[errors == 0, ["statistic", "df", "p_value"]] = np.nan
        table.loc[np.isnan(self.values)] = np.nan
        return table

    def cov(self, rows: Ints) -> Floats:
        return self._spread[rows] @ self._spread[rows].T

    def missing_errors(self, table: pd.DataFrame) -> str | None:
        if not (table["estimate"].notna() & table["std_error"].isna()).any():
            return None
        return "Some rows have no standard error: the likelihood is flat there, or they are at a limit."
