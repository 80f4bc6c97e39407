"""Wald tests of linear hypotheses, and the result that every single test returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
from scipy import special

from mixedrobust.arguments import check_choice
from mixedrobust.arrays import Floats
from mixedrobust.display.numbers import above_zero, format_column, format_number, format_p
from mixedrobust.display.summary import wrapped
from mixedrobust.errors import ModelError, printable
from mixedrobust.formula import read_constraints
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tests.contrasts import contrast_table, f_test, why_no_test

_SIDES = {"less": -1, "greater": 1}


@dataclass(frozen=True, eq=False, repr=False)
class HypothesisTest:
    """The result of a test.

    Attributes:
        title: What was tested, and how.
        distribution: What the statistic is referred to: "F", "chi-squared" or "bootstrap"; or, in a
            one-sided test, "t" or "normal".
        statistic: The test statistic.
        df: The number of constraints.
        p_value: The chance of a statistic at least as extreme, if the hypothesis holds.
        den_df: The denominator df of an F statistic, or the df of a t; otherwise `inf`.
        effects: For the score test of skewness, each random effect's own z statistic and p-value.
        note: What to bear in mind when reading it, if anything.
        estimates: For a linear hypothesis, a row for each equation: its left side less its right, with a
            standard error, a test and an interval that take no account of the other rows. In a one-sided test
            the p-value and the interval are one-sided too.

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
        name = {"bootstrap": "statistic", "normal": "z"}.get(self.distribution, self.distribution)
        den_df = format_number(self.den_df)
        df = {"F": f"{self.df} and {den_df}", "t": den_df}.get(name, self.df)
        on_df = "" if name == "z" else f" on {df} df"
        p_value = f"= {format_p(self.p_value)}".replace("= <", "< ")
        text = f"{self.title}\n{name} = {format_number(self.statistic)}{on_df}, p {p_value}"
        if self.estimates is not None and self.note:
            text += f"\n{wrapped(self.note)}"
        if self.effects is None:
            return printable(text)
        rows = self.effects.assign(
            statistic=format_column(self.effects["statistic"]), p_value=self.effects["p_value"].map(format_p)
        )
        return printable(f"{text}\n\n{rows.to_string(index_names=False)}\n\n{wrapped(self.note)}".rstrip())


def wald_test(fit: Fit, hypothesis: str, level: float, alternative: str = "two-sided") -> HypothesisTest:
    check_choice("alternative", alternative, ("two-sided", *_SIDES))
    rows, values = read_constraints(hypothesis, fit.model.spec.fixed)
    if alternative in _SIDES and len(rows) > 1:
        raise ModelError(
            f'alternative="{alternative}" takes one equation, and {hypothesis!r} has {len(rows)}. Test each '
            "on its own."
        )
    test = f_test(fit, rows, values)
    if math.isnan(test.statistic):
        raise ModelError(
            f"{hypothesis!r} has no Wald test: {why_no_test(fit, rows)}. Or fit the smaller model too, and "
            "use compare()."
        )
    title = f"Wald test of {hypothesis.strip()}"
    names = [_written(row, value, fit.model.design.x_names) for row, value in zip(rows, values, strict=True)]
    estimates = contrast_table(fit, rows, -values, level).set_axis(pd.Index(names, name="term"))
    if alternative in _SIDES:
        return _one_sided(title, estimates, _SIDES[alternative], level)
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


def _one_sided(title: str, two_sided: pd.DataFrame, side: int, level: float) -> HypothesisTest:
    """The test against a difference whose sign is `side`. Its one limit excludes zero when it rejects."""
    (name,), row = two_sided.index, two_sided.iloc[0]
    statistic, df = float(row["statistic"]), float(row["df"])
    normal = math.isinf(df)
    tail = special.ndtr(-side * statistic) if normal else special.stdtr(df, -side * statistic)
    quantile = special.ndtri(level) if normal else special.stdtrit(df, level)
    p_value, limit = float(above_zero(tail)), row["estimate"] - side * quantile * row["std_error"]
    low, high = sorted((limit, side * math.inf))
    sign, end = (">", "lower") if side > 0 else ("<", "upper")
    return HypothesisTest(
        f"{title}, one-sided: the alternative is {name} {sign} 0",
        "normal" if normal else "t",
        statistic,
        1,
        p_value,
        df,
        note=(
            f"{name} is estimated at {format_number(row['estimate'])}, with a one-sided {100 * level:g}% "
            f"{end} limit of {format_number(limit)}."
        ),
        estimates=two_sided.assign(p_value=p_value, conf_low=low, conf_high=high),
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
