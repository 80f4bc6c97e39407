"""The population's mean response: at given rows, or averaged over a grid, as emmeans defines it.

Marginal means and slopes share one table, whose rows are cells, or comparisons between cells.
`scales` says what is estimated on each scale.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arguments import check_choice, check_flag
from mixedrobust.arrays import Ints
from mixedrobust.display.frames import with_notes
from mixedrobust.display.numbers import format_number
from mixedrobust.errors import ConvergenceWarning, DataError, ModelError, warn
from mixedrobust.formula import ColumnSummaries, Design, ReferenceGrid, listing, suggestion
from mixedrobust.formula.limits import MAX_CELLS
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.prediction.fitted import Predictor
from mixedrobust.inference.tests.contrasts import contrast_table, missing_errors
from mixedrobust.inference.tests.multiplicity import ADJUSTMENTS, adjusted, describe_adjustment
from mixedrobust.inference.tests.scales import SCALES, GridRows, Scale, Scaled, centred
from mixedrobust.inference.uncertainty.wald import check_level
from mixedrobust.model import Model, sample_of

Factors = str | Sequence[str] | None

WEIGHTS = ("equal", "proportional")
_CURVE_POINTS = 101
_WIDE_RANGE = 20  # the ratio of a positive column's extremes at which a log bends too fast for even steps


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
    scale: str = "link"
    weights: str = "equal"

    def __post_init__(self) -> None:
        check_choice("scale", self.scale, SCALES)
        check_choice("weights", self.weights, WEIGHTS)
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
    scale = Scale(fit, question.scale)
    grid = _grid(scale, question)
    within, by = _factors(grid, question)
    notes = [*scale.notes("means", question.compares), *_grid_notes(grid, within + by)]
    if grid.mean_offset is not None and not (question.compares and (scale.linear or scale.ratio)):
        notes.append(f"The offset is at its mean, {format_number(grid.mean_offset)}.")
    means = scale.means(scale.rows(partial(grid.means, within + by)), question.compares)
    table = _table(means, _cells(grid, within), _cells(grid, by), question, "/" if scale.ratio else "-")
    return with_notes(table, notes + table.attrs["notes"])


def marginal_slopes(fit: Fit, of: str, question: Question) -> pd.DataFrame:
    scale = Scale(fit, question.scale)
    grid = _grid(scale, question)
    within, by = _factors(grid, question)
    slopes = scale.slopes(scale.rows(partial(grid.slopes, of, within + by)), partial(grid.means, within + by))
    cells = _cells(grid, by) if by else _Cells(["slope"], [(of,)])
    table = _table(slopes, _cells(grid, within), cells, question, "-")
    notes = [f"Slopes of {scale.response} in {of}.", *scale.notes("slopes", question.compares)]
    notes += _grid_notes(grid, within + by)
    if grid.mean_offset is not None and not scale.linear:
        notes.append(f"The offset is at its mean, {format_number(grid.mean_offset)}.")
    return with_notes(table, notes + table.attrs["notes"])


def marginal_curve(fit: Fit, x: str | None, question: Question) -> pd.DataFrame:
    """The means at close values of `x`, which is the first level of the index, in each cell of `by`."""
    grid = _grid(Scale(fit, question.scale), Question(None, scale=question.scale))
    at, ranges = dict(question.at or {}), grid.ranges
    if x is None:
        free = [name for name in ranges if name in grid.covariates] or list(ranges)
        x = free[0] if len(free) == 1 else None
    if not isinstance(x, str) or x not in ranges:
        raise ModelError(
            f"x must name a numeric covariate in the fixed part of the formula; got {x!r}."
            f"{suggestion(str(x), ranges) if x else ''} Those are: {listing(ranges) or 'none'}."
        )
    by = [] if question.by is None else _listed(question.by)
    if x in by:
        raise ModelError(f"{x} runs along the axis, so it cannot also be in by.")
    low, high = ranges[x]
    if x in at:
        ends = _grid(Scale(fit, question.scale), Question(None, at={x: at[x]})).factors[x]
        low, high = ends.min(), ends.max()
    if not low < high:
        raise ModelError(f"A curve needs a range of {x}. Give its two ends, as in at={{{x!r}: [0, 10]}}.")
    points = np.linspace(low, high, _CURVE_POINTS)
    if high > _WIDE_RANGE * low > 0:
        points = np.union1d(points, np.geomspace(low, high, _CURVE_POINTS // 2))
    return marginal_means(fit, replace(question, by=[x, *by], at=at | {x: points.tolist()}))


def _grid(scale: Scale, question: Question) -> ReferenceGrid:
    fit = scale.fit
    grid = ReferenceGrid(fit.model.spec, fit.derived(_column_summaries), question.at, scale.spec.matrices[1:])
    if question.weights == "proportional":
        grid.weigh_by_rows(lambda count: fit.model.each_part(partial(_on_design, count), "design", "weights"))
    return grid


def _on_design(function: Callable[[Design], Any], part: Model) -> Any:
    return function(part.design)


def _column_summaries(fit: Fit) -> ColumnSummaries:
    parts = fit.model.each_part(_summaries_of_part, "design", "A marginal mean or slope")
    return parts[0] if fit.model.holds("design") else ColumnSummaries.merge(parts, fit.model.design.frame)


def _summaries_of_part(part: Model) -> ColumnSummaries:
    return ColumnSummaries.of(part.design, thin=part.place is not None)


def population_mean(fit: Fit, newdata: Any, level: float) -> pd.DataFrame:
    check_level(level)
    if newdata is None:
        raise DataError("population_mean() needs newdata, a table of the rows to give the mean for.")
    if fit.parameters.response.additive:
        design = fit.model.spec.replay(newdata, random=False)
        offset = np.zeros(len(design.X)) if design.offset is None else design.offset
        fit = centred(fit)
        table = contrast_table(fit, design.X, offset, level)
        message = missing_errors(fit, design.X, table)
    else:
        design = Predictor.of(fit, population=True).design_of(newdata)
        means = Scale(fit, "population").means(GridRows(None, sample_of(design)), compared=False)
        table = means.shown(means.estimates.table(level))
        message = means.estimates.missing_errors(table)
    if message:
        warn(message, ConvergenceWarning)
    return table.set_axis(design.positions).reindex(range(design.n_input)).set_axis(design.input_index)


def _factors(grid: ReferenceGrid, question: Question) -> tuple[list[str], list[str]]:
    """The grid's names for the factors in `within` and in `by`."""
    within, by = _factor_names(grid, question.within, "within"), _factor_names(grid, question.by, "by")
    if both := [name for name in by if name in within]:
        raise ModelError(f"{both[0]} is in both by and within. Compare the levels of one within another.")
    return within, by


def _listed(given: Factors) -> list[str]:
    return [str(name) for name in (given if isinstance(given, list | tuple | pd.Index) else [given])]


def _factor_names(grid: ReferenceGrid, given: Factors, argument: str) -> list[str]:
    if given is None:
        return []
    # `factor(x)` goes by the name of its column, and spaces do not matter.
    aliases = {
        v.name: v.columns[0] for v in grid.spec.fixed.variables if v.categorical and len(v.columns) == 1
    }
    aliases |= {name: name for name in grid.factors}
    aliases = {"".join(alias.split()): name for alias, name in aliases.items()} | aliases
    names = [aliases.get(name) or aliases.get("".join(name.split()), name) for name in _listed(given)]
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
    averaged = [name for name, labels in others.items() if len(labels) > 1]
    if weighted := [name for name in averaged if name in grid.weighted]:
        yield f"Averaged over the levels of {listing(weighted)} by their shares of the rows."
    if equal := [name for name in averaged if name not in grid.weighted]:
        yield f"Averaged with equal weights over the levels of {listing(equal)}."
    if chosen := {name: labels[0] for name, labels in others.items() if len(labels) == 1}:
        yield f"At {settings(chosen)}."
    if grid.covariates:
        yield f"Covariates are at their means: {settings(grid.covariates)}."


def _table(scaled: Scaled, strata: _Cells, cells: _Cells, question: Question, sign: str) -> pd.DataFrame:
    """The table of cells or of their pairs, in which each stratum is a family of tests.

    There is an estimate for each of the cells in each of the strata. `sign` joins the names of a pair.
    """
    estimates, shown = scaled.estimates, cells
    first = second = np.arange(len(cells))
    if question.compares:
        _check_number_of_pairs(
            len(strata), len(cells), len(estimates.fit.model.spec.fixed.all_names), question
        )
        first, second = _pairs(cells, question)
        starts = len(cells) * np.arange(len(strata))[:, None]
        estimates = estimates.differences((starts + first).ravel(), (starts + second).ravel())
        names = list(map(_printed, cells.labels))
        pairs = [(f"{names[i]} {sign} {names[j]}",) for i, j in zip(first, second, strict=True)]
        shown = _Cells(["pair"], pairs)
    table = estimates.table(question.level)
    families = np.repeat(np.arange(len(strata)), len(shown))
    tested = table["p_value"].notna().to_numpy().reshape(len(strata), len(shown))
    n_means = np.array([len(np.union1d(first[own], second[own])) for own in tested])
    table = adjusted(table, families, question.adjustment, question.level, n_means, estimates.cov)
    notes = []
    if note := describe_adjustment(question.adjustment, n_means, tested.sum(axis=1)):
        notes.append(
            note + (f", within each level of {listing(strata.factors)}." if len(strata) > 1 else ".")
        )
    notes += scaled.notes(table)
    if missing := estimates.missing_errors(table):
        notes.append(missing)
    if (table["std_error"] == 0).any():
        notes.append(
            "Rows with a standard error of 0 are fixed by the formula, which may lack an interaction."
        )
    index = pd.MultiIndex.from_tuples(
        [(*stratum, *label) for stratum in strata.labels for label in shown.labels],
        names=strata.factors + shown.factors,
    )
    return with_notes(
        scaled.shown(table).set_axis(index if index.nlevels > 1 else index.get_level_values(0)), notes
    )


def _check_number_of_pairs(strata: int, cells: int, columns: int, question: Question) -> None:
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
