"""The result of `select`: families ranked by a criterion."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedrobust.display.numbers import format_column, format_p
from mixedrobust.display.summary import Summary, Table
from mixedrobust.errors import ModelError
from mixedrobust.formula import Snapshot, listing
from mixedrobust.inference.diagnostics.approximation import doubt_about_lead
from mixedrobust.inference.diagnostics.lopsided import lopsidedness
from mixedrobust.inference.diagnostics.whole_numbers import whole_numbers
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tests.comparison import criteria
from mixedrobust.results.plots import plot_ranking
from mixedrobust.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CLOSE = 2.0
_MOST_NAMES = 4  # of families left out for one reason; the table has them all
# The bands of Kass and Raftery (1995).
_STRENGTHS = ((10, "very strong evidence"), (6, "strong evidence"), (2, "some evidence"))


class Selection:
    """Families ranked by an information criterion.

    Attributes:
        table: A row for each family, best first. One that has no fit comes last, with the reason as its note.
        fits: The results, by the table's index.
        best: The first of them.
        criterion: "bic" or "aic".

    Examples:
        >>> import mixedrobust as mr
        >>> data = mr.datasets.load("orthodont")
        >>> families = ["normal/normal", "normal/t"]
        >>> selection = mr.select("distance ~ age + (1|Subject)", data, families=families)
        >>> selection.table["delta_bic"].round().to_dict()
        {'normal/t': 0.0, 'normal/normal': 13.0}
    """

    def __init__(self, outcomes: dict[str, Fit | str], criterion: str, source: Any) -> None:
        fits = {name: fit for name, fit in outcomes.items() if isinstance(fit, Fit)}
        reasons = {name: reason for name, reason in outcomes.items() if isinstance(reason, str)}
        if not fits:
            raise ModelError(f"No family could be fitted. {next(iter(reasons.values()))}")
        table = criteria(list(fits.values()), list(fits))
        # Rounding lets the simpler family win a tie.
        order = np.argsort(table[criterion].round(5).to_numpy(), kind="stable")
        table = table.reindex([*table.index[order], *reasons]).rename_axis("family")
        table["note"] = [_remarks(fits[name]) if name in fits else reasons[name] for name in table.index]
        self.table, self.criterion = table, criterion
        source = Snapshot.of(source)
        self.fits = {name: Result(fits[name], source) for name in table.index if name in fits}
        self.best = next(iter(self.fits.values()))

    def summary(self) -> Summary:
        """The ranking, and in plain words what won and by how much.

        Returns:
            The report that printing the selection shows, with `as_html()` and `as_latex()`.

        Examples:
            >>> import mixedrobust as mr
            >>> data = mr.datasets.load("orthodont")
            >>> families = ["normal/normal", "normal/t"]
            >>> selection = mr.select("distance ~ age + (1|Subject)", data, families=families)
            >>> "Best: normal/t" in selection.summary().as_text()
            True
        """
        ranked, label = self.table.loc[list(self.fits)], self.criterion.upper()
        shown = pd.DataFrame({"Parameters": ranked["n_params"].map("{:.0f}".format)})
        for title, column in (
            ("logLik", "loglik"),
            (label, self.criterion),
            ("Behind", f"delta_{self.criterion}"),
        ):
            shown[title] = ranked[column].map("{:.2f}".format)
        shown["Note"] = ranked["note"].str.ljust(ranked["note"].str.len().max())
        second = "errors" if all(fit.errors is not None for fit in self.fits.values()) else "response"
        title = f"Families (random effects/{second}) ranked by {label}; lower is better"
        return Summary(title, [Table("", shown), self._verdict(), *self._near_ties(), *self._reasons()])

    def plot(self) -> "Figure":
        """The ranking as a chart.

        Returns:
            A matplotlib figure of how far each family is behind the best.

        Examples:
            >>> import mixedrobust as mr
            >>> data = mr.datasets.load("orthodont")
            >>> families = ["normal/normal", "normal/t"]
            >>> selection = mr.select("distance ~ age + (1|Subject)", data, families=families)
            >>> selection.plot().axes[0].get_title()
            'Families ranked by BIC'
        """
        return plot_ranking(
            self.table, self.criterion, [name for name, fit in self.fits.items() if not fit.converged]
        )

    def _verdict(self) -> str:
        behind, label = self.table.loc[list(self.fits), f"delta_{self.criterion}"], self.criterion.upper()
        sentences = [f"Best: {behind.index[0]}, which has {self.best._fit.model.family.description}."]
        if any(law.n_masses == 1 for law in self.best._fit.parameters.effects):
            sentences.append(
                "It has a single mass, so it has no group effect at all: it treats the groups as alike."
            )
        if self.best._fit.derived(whole_numbers) is not None:
            sentences.append(
                "The response holds small whole numbers, but these families are continuous: read best.notes."
            )
        elif self.best.converged and self.best._fit.derived(lopsidedness) is not None:
            sentences.append("Its errors are symmetric but its residuals are lopsided: read best.notes.")
        for name in dict.fromkeys([*behind.index[1:2], *behind.index[1:].intersection(self._usual())]):
            who = "the usual normal model" if self.fits[name]._fit.model.family.normal else name
            strength = _strength_of_lead(behind[name])
            if (
                error := doubt_about_lead(behind[name] / 2, self.best._fit, self.fits[name]._fit)
            ) is not None:
                strength = f"within the error of the approximate likelihood ({2 * error:.1f} points)"
            sentences.append(f"It leads {who} by {behind[name]:.1f} {label} points: {strength}.")
        if (behind.iloc[1:] < _CLOSE).any():
            sentences.append("Among families within 2 points of each other, prefer the simplest.")
        if stopped := [name for name, fit in self.fits.items() if not fit.converged]:
            sentences.append(
                f"The ranking is provisional, since {', '.join(stopped)} did not converge and may do better."
            )
        return " ".join(sentences)

    def _usual(self) -> list[str]:
        """The families with normal effects and a plain response, which other packages would fit."""
        families = {name: fit._fit.model.family for name, fit in self.fits.items()}
        return [name for name, f in families.items() if f == f.with_normal_effects().with_normal_errors()]

    def _near_ties(self) -> Iterator[Table | str]:
        """A sentence on whether the families close to the best agree, and a table of where they do not."""
        behind = self.table.loc[list(self.fits), f"delta_{self.criterion}"]
        close = [name for name in behind.index[behind < _CLOSE] if self.fits[name].converged]
        if len(close) < 2 or not len(self.best.fixef()):
            return
        tables = pd.concat({name: self.fits[name].tidy() for name in close}, names=["Family", "Term"])
        disputed = [term for term, rows in tables.groupby("Term", sort=False) if _disagree(rows)]
        subject = f"The {len(close)} families within {_CLOSE:g} points of the best"
        if not disputed:
            yield f"{subject} agree on every fixed effect."
            return
        yield (
            f"{subject} disagree on {listing(disputed)}: their estimates are over a standard error apart, or "
            "only some have p below 0.05. Report them all."
        )
        rows = tables.swaplevel().loc[disputed]
        shown = rows[["estimate", "std_error"]].apply(format_column).assign(p=rows["p_value"].map(format_p))
        yield Table("", shown.set_axis(["Estimate", "Std. Error", "p-value"], axis=1))

    def _reasons(self) -> Iterator[str]:
        """One paragraph for all the families that were left out for one reason."""
        families: dict[str, list[str]] = {}
        for name, why in self.table["note"].drop(list(self.fits)).items():
            families.setdefault(why, []).append(name)
        return (f"Not fitted: {listing(names, _MOST_NAMES)}. {why}" for why, names in families.items())

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> Any:
        return self.summary().as_html()


def _disagree(rows: pd.DataFrame) -> bool:
    """Whether several fits' rows for one coefficient lead to different conclusions."""
    apart = rows["estimate"].max() - rows["estimate"].min() > rows["std_error"].min()
    return bool(apart or rows["p_value"].min() < 0.05 <= rows["p_value"].max())


def _remarks(fit: Fit) -> str:
    masses = sum(law.n_masses for law in fit.parameters.effects)
    infinite = {term.kind for term in fit.terms if np.isinf(term.value)}
    law = fit.parameters.response
    flags = {
        "did not converge": not fit.estimate.converged,
        f"{masses} mass{'es' if masses > 1 else ''}": masses > 0,
        "approximate": not fit.model.integrator.exact,
        "singular": fit.estimate.singular,
        "infinite df": "df" in infinite,
        "infinite shape": "shape" in infinite,
        f"infinite {law.dispersion}": law.dispersion_at(fit.parameters.log_dispersion) == np.inf,
    }
    return ", ".join(flag for flag, raised in flags.items() if raised)


def _strength_of_lead(points: float) -> str:
    return next((words for least, words in _STRENGTHS if points > least), "too close to call")
