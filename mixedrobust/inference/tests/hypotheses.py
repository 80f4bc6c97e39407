"""Wald tests of linear hypotheses, and the result that every single test returns."""

import math
from dataclasses import dataclass

import pandas as pd

from mixedrobust.display.numbers import format_column, format_number, format_p
from mixedrobust.display.summary import wrapped
from mixedrobust.errors import ModelError
from mixedrobust.formula import read_constraints
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tests.contrasts import f_test


@dataclass(frozen=True, eq=False, repr=False)
class HypothesisTest:
    """The result of a test.

    Attributes:
        title: What was tested, and how.
        distribution: What the statistic is referred to: "F", "chi-squared" or "bootstrap".
        statistic: The test statistic.
        df: The number of constraints.
        p_value: The chance of a statistic at least as large, if the hypothesis holds.
        den_df: The denominator df of an F statistic; otherwise `inf`.
        effects: For the score test of skewness, each random effect's own z statistic and p-value.
        note: What to bear in mind when reading it, if anything.
    """

    title: str
    distribution: str
    statistic: float
    df: int
    p_value: float
    den_df: float = math.inf
    effects: pd.DataFrame | None = None
    note: str = ""

    def __repr__(self) -> str:
        name = "statistic" if self.distribution == "bootstrap" else self.distribution
        df = f"{self.df} and {format_number(self.den_df)}" if name == "F" else self.df
        p_value = f"= {format_p(self.p_value)}".replace("= <", "< ")
        text = f"{self.title}\n{name} = {format_number(self.statistic)} on {df} df, p {p_value}"
        if self.effects is None:
            return text
        rows = self.effects.assign(
            statistic=format_column(self.effects["statistic"]), p_value=self.effects["p_value"].map(format_p)
        )
        return f"{text}\n\n{rows.to_string(index_names=False)}\n\n{wrapped(self.note)}".rstrip()


def wald_test(fit: Fit, hypothesis: str) -> HypothesisTest:
    test = f_test(fit, *read_constraints(hypothesis, fit.model.spec.fixed))
    if math.isnan(test.statistic):
        raise ModelError(
            f"{hypothesis!r} has no Wald test: the likelihood is flat along those coefficients. "
            "Fit the smaller model too, and use compare()."
        )
    title = f"Wald test of {hypothesis.strip()}"
    if fit.model.family.normal:
        return HypothesisTest(title, "F", test.statistic, test.num_df, test.p_value, test.den_df)
    return HypothesisTest(title, "chi-squared", test.num_df * test.statistic, test.num_df, test.p_value)
