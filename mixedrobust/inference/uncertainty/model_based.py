"""The two methods that take the fitted model's word for the covariance of its estimates."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mixedrobust.arrays import Floats
from mixedrobust.inference.tolerances import EQUAL_DF
from mixedrobust.inference.uncertainty.interface import FReference, Uncertainty
from mixedrobust.inference.uncertainty.sensitivity import Sensitivity, sensitivity_of
from mixedrobust.model import Model


class Wald(Uncertainty):
    name = "wald"
    t_tests = "Wald z tests"
    f_tests = "Wald tests: num_df times the statistic is referred to a chi-squared distribution"

    def df(self, rows: Floats) -> Floats:
        return np.full(len(rows), np.inf)

    def reference(self, rows: Floats, root: Floats) -> FReference:
        return FReference(1.0, np.inf)

    def spread_limits(self, level: float) -> dict[str, Floats]:
        return {}

    def notes(self) -> Iterator[str]:
        if self.fit.model.family.discrete:
            yield (
                "Standard errors take the masses to be the true law. If the effects are really continuous, "
                "they are too small for whatever varies only between groups, such as the intercept."
            )


class Satterthwaite(Uncertainty):
    name = "satterthwaite"
    t_tests = "t tests with Satterthwaite's df"
    f_tests = "F tests, with Satterthwaite's denominator degrees of freedom"

    @classmethod
    def refusal(cls, model: Model) -> str | None:
        if model.family.discrete:
            return "Satterthwaite's df need a continuous law, and point masses are not one."
        return None

    @cached_property
    def sensitivity(self) -> Sensitivity:
        sensitivity = self.fit.derived(sensitivity_of)
        assert sensitivity is not None
        return sensitivity

    def df(self, rows: Floats) -> Floats:
        return self.sensitivity.df(rows)

    def reference(self, rows: Floats, root: Floats) -> FReference:
        """The F whose mean is that of independent squared t's (Fai and Cornelius, 1996)."""
        dfs = self.df(np.linalg.svd(root)[0].T @ rows)
        if np.allclose(dfs, dfs[0], rtol=EQUAL_DF):
            return FReference(1.0, float(dfs[0]))
        return FReference(1.0, 2.0 if dfs.min() <= 2 else float(2 + 1 / np.mean(1 / (dfs - 2))))
