"""The command's marginal means, slopes and differences: their flags, and the tables that they ask for."""

from argparse import Namespace
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

import pandas as pd

from mixedrobust.cli.arguments import chosen, refuse
from mixedrobust.cli.console import UsageError
from mixedrobust.display.numbers import format_column, format_p
from mixedrobust.display.summary import Summary, Table
from mixedrobust.inference.tests.marginal_means import Question
from mixedrobust.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OPTIONS = ("within", "pairwise", "versus", "adjust", "level", "scale")


@dataclass(frozen=True)
class Comparisons:
    """Marginal means; or with `of`, slopes in that column."""

    question: Question
    of: str | None

    @classmethod
    def asked(cls, flags: Namespace) -> "Comparisons | None":
        """What the flags ask for, checked as far as it can be without the fit."""
        if flags.means is not None:
            refuse(flags, ["slopes"], "cannot go with --means. Save the fit, and show it once for each")
            of, by = None, flags.means
        elif flags.slopes is not None:
            of, *by = flags.slopes
        else:
            refuse(flags, (*_OPTIONS, "at", "mean_weights"), "needs --means or --slopes")
            return None
        options = chosen(flags, _OPTIONS)
        options["weights"] = flags.mean_weights or "equal"
        return cls(Question(by or None, at=_settings(flags.at or ()), **options), of)

    def tables(self, result: Result) -> dict[str, pd.DataFrame]:
        """The tables by their keys in the JSON. Differences come with the means or slopes behind them."""

        def table(question: Question) -> pd.DataFrame:
            if self.of is None:
                return result.marginal_means(**asdict(question))
            return result.marginal_slopes(self.of, **asdict(question))

        key = "marginal_means" if self.of is None else "marginal_slopes"
        if not self.question.compares:
            return {key: table(self.question)}
        alone = replace(self.question, pairwise=False, versus=None, adjust=None)
        return {key: table(alone), "differences": table(self.question)}

    def text(self, result: Result) -> str:
        tables, parts = self.tables(result), []
        for key, table in tables.items():
            tested = key != "marginal_means"  # that a mean is zero is rarely in question
            title = key.replace("_", " ").capitalize()
            if key == "differences" and self.question.scale != "link":  # they may be ratios
                title = "Comparisons"
            parts.append(Table(title, formatted_estimates(table, self.question.level, tested)))
        notes = dict.fromkeys(note for table in tables.values() for note in table.attrs["notes"])
        return Summary("", [*parts, *notes]).as_text()

    def plot(self, result: Result, kind: str) -> "Figure":
        """The means; or the curves whose slopes were asked for, over the whole range of their column."""
        question = self.question
        if kind == "marginal_means":
            return result.plot(kind, **asdict(question))
        by = [name for name in (*(question.by or ()), *(question.within or ())) if name != self.of]
        at = {name: values for name, values in (question.at or {}).items() if name != self.of}
        options = {name: getattr(question, name) for name in ("level", "scale", "weights")}
        return result.plot(kind, x=self.of, by=by or None, at=at, **options)


def formatted_estimates(table: pd.DataFrame, level: float = 0.95, tested: bool = True) -> pd.DataFrame:
    """A table like `tidy()`'s, as text."""
    columns = {
        "Estimate": format_column(table["estimate"]),
        "Std. Error": format_column(table["std_error"]),
        "df": ["" if pd.isna(df) else f"{df:.1f}" for df in table["df"]],
        f"{50 - 50 * level:g}%": format_column(table["conf_low"]),
        f"{50 + 50 * level:g}%": format_column(table["conf_high"]),
    }
    if tested:
        columns["p-value"] = list(map(format_p, table["p_value"]))
    return pd.DataFrame(columns, table.index, dtype=object)


def _settings(words: Iterable[str]) -> dict[str, list[str]]:
    settings = {}
    for word in words:
        name, _, values = word.partition("=")
        if not (name and values) or name in settings:
            raise UsageError(f"--at takes each column once, as in age=14 or age=8,14; not {word!r}.")
        settings[name] = values.split(",")
    return settings
