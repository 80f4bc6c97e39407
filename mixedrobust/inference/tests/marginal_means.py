"""The population's mean response: at given rows, or averaged over a grid, as emmeans defines it.

Marginal means and slopes share one table, whose rows are cells, or differences between cells.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arguments import check_choice, check_flag
from mixedrobust.arrays import Floats, Ints
from mixedrobust.display.frames import with_notes
from mixedrobust.display.numbers import format_number
from mixedrobust.errors import ConvergenceWarning, DataError, ModelError, warn
from mixedrobust.formula import ColumnSummaries, Combinations, ReferenceGrid, listing, suggestion
from mixedrobust.formula.limits import MAX_CELLS
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tests.contrasts import contrast_cov, contrast_table, missing_errors
from mixedrobust.inference.tests.multiplicity import ADJUSTMENTS, adjusted, describe_adjustment
from mixedrobust.inference.uncertainty.wald import check_level
from mixedrobust.model import Model
from mixedrobust.triangles import spans

Factors = str | Sequence[str] | None


@dataclass(frozen=True)
class Question:
    """The arguments that `marginal_means` and `marginal_slopes` share."""

    by: Factors
    within: Factors = None
    at: Mapping[str, Any] | None = None
    pairwise: bool = False
    versus: Any = None
    adjust: str | None = None
    level: float = 0.95

    def __post_init__(self) -> None:
        check_flag("pairwise", self.pairwise)
        check_level(self.level)
        if not isinstance(self.at, Mapping | None):
            raise ModelError(
                f"at must be a dict, such as {{'age': 14}} or {{'age': [8, 14]}}; got {self.at!r}."
            )
        if self.pairwise and self.versus is not None:
            raise ModelError(
                "Give pairwise=True for all pairs, or versus for those with one level, not both."
            )
        if self.adjust is not None:
            check_choice("adjust", self.adjust, ADJUSTMENTS)
        if self.adjust in ("tukey", "dunnett") and self.adjust != self._usual_adjustment:
            needs = "pairwise=True" if self.adjust == "tukey" else "versus"
            raise ModelError(f'adjust="{self.adjust}" needs {needs}. "holm" and "bonferroni" suit any table.')

    @property
    def compares(self) -> bool:
        return bool(self.pairwise) or self.versus is not None

    @property
    def adjustment(self) -> str:
        return self.adjust or self._usual_adjustment

    @property
    def _usual_adjustment(self) -> str:
        return "tukey" if self.pairwise else "none" if self.versus is None else "dunnett"


@dataclass(frozen=True)
class _Cells:
    """Every combination of some factors' levels. No factors make one cell."""

    factors: list[str]
    labels: list[tuple[Any, ...]]

    def __len__(self) -> int:
        return len(self.labels)


def marginal_means(fit: Fit, question: Question) -> pd.DataFrame:
    if question.by is None:
        raise ModelError("by must name one factor, or list several different ones; got None.")
    grid = ReferenceGrid(fit.model.spec, fit.derived(_column_summaries), question.at)
    within, by = _factors(grid, question)
    notes = list(_grid_notes(grid, within + by))
    if grid.mean_offset is not None and not question.compares:
        notes.append(f"The offset is at its mean, {format_number(grid.mean_offset)}.")
    table = _table(_centred(fit), grid.means(within + by), _cells(grid, within), _cells(grid, by), question)
    return with_notes(table, notes + table.attrs["notes"])


def marginal_slopes(fit: Fit, of: str, question: Question) -> pd.DataFrame:
    grid = ReferenceGrid(fit.model.spec, fit.derived(_column_summaries), question.at)
    within, by = _factors(grid, question)
    slopes = grid.slopes(of, within + by)
    cells = _cells(grid, by) if by else _Cells(["slope"], [(of,)])
    table = _table(_centred(fit), slopes, _cells(grid, within), cells, question)
    heading = f"Slopes of {fit.model.spec.response} in {of}."
    return with_notes(table, [heading, *_grid_notes(grid, within + by), *table.attrs["notes"]])


def _column_summaries(fit: Fit) -> ColumnSummaries:
    parts = fit.model.each_part(_summaries_of_part, "design", "A marginal mean or slope")
    return parts[0] if fit.model.holds("design") else ColumnSummaries.merge(parts, fit.model.design.frame)


def _summaries_of_part(part: Model) -> ColumnSummaries:
    return ColumnSummaries.of(part.design, thin=part.place is not None)


def population_mean(fit: Fit, newdata: Any, level: float) -> pd.DataFrame:
    check_level(level)
    if newdata is None:
        raise DataError("population_mean() needs newdata, a table of the rows to give the mean for.")
    design = fit.model.spec.replay(newdata, random=False)
    offset = np.zeros(len(design.X)) if design.offset is None else design.offset
    fit = _centred(fit)
    table = contrast_table(fit, design.X, offset, level)
    if message := missing_errors(fit, design.X, table):
        warn(message, ConvergenceWarning)
    return table.set_axis(design.positions).reindex(range(design.n_input)).set_axis(design.input_index)


def _centred(fit: Fit) -> Fit:
    """The same model with the mean of its skew law moved into the fixed effects."""
    if fit.model.family.centered:
        return fit
    X, effects = fit.model.outline.X, fit.parameters.effects
    laws = zip(fit.model.outline.groupings, fit.model.family.effects, strict=True)
    if not all(law._centered or spans(X, grouping.Z) for grouping, law in laws):
        raise ModelError(
            "With centered=False the mean response depends on random terms that are not among the fixed "
            "ones. Add them to the fixed part, or use centered=True."
        )
    beta = fit.mean_coefficients()
    parameters = replace(fit.parameters, beta=beta, effects=tuple(law.centred() for law in effects))
    model = fit.model.with_family(fit.model.family.with_centring())
    return replace(fit, model=model, estimate=replace(fit.estimate, parameters=parameters))


def _factors(grid: ReferenceGrid, question: Question) -> tuple[list[str], list[str]]:
    """The grid's names for the factors in `within` and in `by`."""
    within, by = _factor_names(grid, question.within, "within"), _factor_names(grid, question.by, "by")
    if both := [name for name in by if name in within]:
        raise ModelError(f"{both[0]} is in both by and within. Compare the levels of one within another.")
    return within, by


def _factor_names(grid: ReferenceGrid, given: Factors, argument: str) -> list[str]:
    if given is None:
        return []
    # `factor(x)` goes by the name of its column, and spaces do not matter.
    aliases = {
        v.name: v.columns[0] for v in grid.spec.fixed.variables if v.categorical and len(v.columns) == 1
    }
    aliases |= {name: name for name in grid.factors}
    aliases = {"".join(alias.split()): name for alias, name in aliases.items()} | aliases
    listed = map(str, given if isinstance(given, list | tuple | pd.Index) else [given])
    names = [aliases.get(name) or aliases.get("".join(name.split()), name) for name in listed]
    if not names or len(set(names)) < len(names):
        raise ModelError(f"{argument} must name one factor, or list several different ones; got {given!r}.")
    for name in names:
        if name in grid.covariates:
            raise ModelError(
                f"{name} is a covariate, so it has no levels. Choose values with at={{{name!r}: [...]}}, "
                f"or see its trend with marginal_slopes({name!r})."
            )
        if name not in grid.factors:
            raise ModelError(
                f"{name!r} is not a factor in the fixed part of the formula.{suggestion(name, grid.factors)} "
                f"Its factors are: {listing(grid.factors) or 'none'}."
            )
    return names


def _cells(grid: ReferenceGrid, names: list[str]) -> _Cells:
    return _Cells(names, list(product(*(grid.factors[name].index for name in names))))


def _grid_notes(grid: ReferenceGrid, shown: list[str]) -> Iterator[str]:
    def settings(values: Mapping[str, object]) -> str:
        return listing(f"{k} = {format_number(x) if isinstance(x, float) else x}" for k, x in values.items())

    others = {name: values.index for name, values in grid.factors.items() if name not in shown}
    if averaged := [name for name, labels in others.items() if len(labels) > 1]:
        yield f"Averaged with equal weights over the levels of {listing(averaged)}."
    if chosen := {name: labels[0] for name, labels in others.items() if len(labels) == 1}:
        yield f"At {settings(chosen)}."
    if grid.covariates:
        yield f"Covariates are at their means: {settings(grid.covariates)}."


def _table(fit: Fit, values: Combinations, strata: _Cells, cells: _Cells, question: Question) -> pd.DataFrame:
    """The table of cells or of their pairs, in which each stratum is a family of tests.

    `values` has a row for each of the cells in each of the strata.
    """
    X = values.X.reshape(len(strata), len(cells), values.X.shape[1])
    offset, shown = values.offset.reshape(X.shape[:2]), cells
    first = second = np.arange(len(cells))
    if question.compares:
        _check_number_of_pairs(X, question)
        first, second = _pairs(cells, question)
        X, offset = X[:, first] - X[:, second], offset[:, first] - offset[:, second]
        names = list(map(_printed, cells.labels))
        pairs = [(f"{names[i]} - {names[j]}",) for i, j in zip(first, second, strict=True)]
        shown = _Cells(["pair"], pairs)
    aliasing, all_columns = fit.model.spec.aliasing, X.reshape(offset.size, X.shape[2])
    rows = aliasing.select(all_columns)
    table = contrast_table(fit, rows, offset.ravel(), question.level)
    table.loc[aliasing.violations(all_columns).any(axis=1)] = np.nan
    families = np.repeat(np.arange(len(strata)), len(shown))
    tested = table["p_value"].notna().to_numpy().reshape(len(strata), len(shown))
    n_means = np.array([len(np.union1d(first[own], second[own])) for own in tested])
    table = adjusted(
        table,
        families,
        question.adjustment,
        question.level,
        n_means,
        lambda some: contrast_cov(fit, rows[some]),
    )
    notes = []
    if note := describe_adjustment(question.adjustment, n_means, tested.sum(axis=1)):
        notes.append(
            note + (f", within each level of {listing(strata.factors)}." if len(strata) > 1 else ".")
        )
    if table["estimate"].isna().any():
        notes.append(
            "Rows of NaN cannot be estimated: they involve a cell without data or an aliased column."
        )
    if missing := missing_errors(fit, rows, table):
        notes.append(missing)
    if (table["std_error"] == 0).any():
        notes.append(
            "Rows with a standard error of 0 are fixed by the formula, which may lack an interaction."
        )
    index = pd.MultiIndex.from_tuples(
        [(*stratum, *label) for stratum in strata.labels for label in shown.labels],
        names=strata.factors + shown.factors,
    )
    return with_notes(table.set_axis(index if index.nlevels > 1 else index.get_level_values(0)), notes)


def _check_number_of_pairs(X: Floats, question: Question) -> None:
    """`X` is strata × cells × columns."""
    strata, cells, columns = X.shape
    if question.pairwise and (pairs := strata * cells * (cells - 1) // 2) * columns > MAX_CELLS:
        raise ModelError(
            f"These means make {pairs:,} pairs, too many to hold. Compare them with one level by versus, or "
            "choose fewer with at."
        )


def _pairs(cells: _Cells, question: Question) -> tuple[Ints, ...]:
    """The cells to subtract from, and those to subtract."""
    if len(cells) < 2:
        raise ModelError("There is nothing to compare: by must name a factor with at least two levels.")
    if question.pairwise:
        return np.triu_indices(len(cells), 1)
    wanted = tuple(question.versus) if isinstance(question.versus, list | tuple) else (question.versus,)
    if all(map(pd.api.types.is_scalar, wanted)):
        # A level may also be written as the table prints it.
        spellings: list[tuple[list[Any], Any]] = [
            (cells.labels, wanted),
            (list(map(_printed, cells.labels)), _printed(wanted)),
        ]
        for keys, key in spellings:
            if key in keys:
                others = np.delete(np.arange(len(cells)), keys.index(key))
                return others, np.full(len(others), keys.index(key))
    levels = [cell[0] if len(cell) == 1 else cell for cell in cells.labels]
    raise ModelError(
        f"versus must be a level of {' and '.join(cells.factors)}, and {question.versus!r} is none."
        f"{suggestion(str(question.versus), levels)} The levels are {listing(map(repr, levels))}."
    )


def _printed(cell: tuple[Any, ...]) -> str:
    return ", ".join(map(str, cell))
