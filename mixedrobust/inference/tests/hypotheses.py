"""Wald tests of linear hypotheses, and the result that every single test returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.display.numbers import format_column, format_number, format_p
from mixedrobust.display.summary import wrapped
from mixedrobust.errors import ModelError, printable
from mixedrobust.formula import read_constraints
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tests.contrasts import contrast_table, f_test, why_no_test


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
        estimates: For a linear hypothesis, a row for each equation: its left side less its right, with a
            standard error, a test and an interval that take no account of the other rows.

    Examples:
        >>> import mixedrobust as mr
        >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
        >>> test = fit.test("Days = 10")
        >>> test.distribution, test.df, round(test.p_value, 2)
        ('F', 1, 0.76)
    """

    title: str
    distribution: str
    statistic: float
    df: int
    p_value: float
    den_df: float = math.inf
    effects: pd.DataFrame | None = None
    note: str = ""
    estimates: pd.DataFrame | None = None

    def __repr__(self) -> str:
        name = "statistic" if self.distribution == "bootstrap" else self.distribution
        df = f"{self.df} and {format_number(self.den_df)}" if name == "F" else self.df
        p_value = f"= {format_p(self.p_value)}".replace("= <", "< ")
        text = f"{self.title}\n{name} = {format_number(self.statistic)} on {df} df, p {p_value}"
        if self.effects is None:
            return printable(text)
        rows = self.effects.assign(
            statistic=format_column(self.effects["statistic"]), p_value=self.effects["p_value"].map(format_p)
        )
        return printable(f"{text}\n\n{rows.to_string(index_names=False)}\n\n{wrapped(self.note)}".rstrip())


def wald_test(fit: Fit, hypothesis: str, level: float) -> HypothesisTest:
    rows, values = read_constraints(hypothesis, fit.model.spec.fixed)
    test = f_test(fit, rows, values)
    if math.isnan(test.statistic):
        raise ModelError(
            f"{hypothesis!r} has no Wald test: {why_no_test(fit, rows)}. Or fit the smaller model too, and "
            "use compare()."
        )
    title = f"Wald test of {hypothesis.strip()}"
    names = [_written(row, value, fit.model.design.x_names) for row, value in zip(rows, values, strict=True)]
    estimates = contrast_table(fit, rows, -values, level).set_axis(pd.Index(names, name="term"))
    distribution, scale = ("F", 1) if math.isfinite(test.den_df) else ("chi-squared", test.num_df)
    return HypothesisTest(
        title,
        distribution,
        scale * test.statistic,
        test.num_df,
        test.p_value,
        test.den_df,
        estimates=estimates,
    )


def _written(row: Floats, value: float, names: Sequence[str]) -> str:
    """The text of row·β − value, with what is added before what is subtracted."""
    terms = [
        (w, name if abs(w) == 1 else f"{abs(w):g}*{name}") for w, name in zip(row, names, strict=True) if w
    ]
    terms.sort(key=lambda term: term[0] < 0)
    if value:
        terms.append((-value, f"{abs(value):g}"))
    text = " ".join(f"{'-' if weight < 0 else '+'} {term}" for weight, term in terms)
    return text[2:] if text[0] == "+" else f"-{text[2:]}"
