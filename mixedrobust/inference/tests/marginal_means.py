"""Estimated marginal means, and their differences with Tukey's adjustment, as emmeans defines them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.display.frames import with_notes
from mixedrobust.display.numbers import format_number
from mixedrobust.errors import ModelError
from mixedrobust.families.arguments import check_flag
from mixedrobust.families.distributions import Continuous
from mixedrobust.formula import ReferenceGrid, listing, suggestion
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.tables import wald_table
from mixedrobust.inference.tests.contrasts import contrast_errors
from mixedrobust.triangles import spans

_QUANTILE_NODES = 5


def marginal_means(fit: Fit, by: str | Sequence[str], pairwise: bool, level: float) -> pd.DataFrame:
    fit.model.require_rows("marginal_means()")
    check_flag("pairwise", pairwise)
    fit = fit if fit.model.family.centered else _centred(fit)
    grid = ReferenceGrid(fit.model.design)
    names = _factor_names(grid, by)
    means = grid.means(names)
    X, offsets = means.X, means.offset
    cells = pd.MultiIndex.from_product([grid.factors[name].index for name in names], names=names)
    notes = list(_grid_notes(grid, names))
    if pairwise:
        first, second = np.triu_indices(len(cells), 1)
        labels = [", ".join(map(str, cell)) for cell in cells]
        index = pd.Index(
            [f"{labels[i]} - {labels[j]}" for i, j in zip(first, second, strict=True)], name="pair"
        )
        table = _table(fit, X[first] - X[second], offsets[first] - offsets[second], level)
        if len(cells) > 2:
            table = _tukey(table, len(cells), level)
            notes.append(f"p-values and intervals have Tukey's adjustment for {len(cells)} means.")
    else:
        index = cells if len(names) > 1 else cells.get_level_values(0)
        table = _table(fit, X, offsets, level)
        if grid.mean_offset is not None:
            notes.append(f"The offset is at its mean, {format_number(grid.mean_offset)}.")
    if table["estimate"].isna().any():
        notes.append(
            "Rows of NaN cannot be estimated: they involve a cell without data or an aliased column."
        )
    return with_notes(table.set_axis(index), notes)


def _centred(fit: Fit) -> Fit:
    """The same model with the mean of its skew law moved into the fixed effects."""
    X, (grouping,), (law,) = fit.model.sample.X, fit.model.sample.groupings, fit.parameters.effects
    assert isinstance(law, Continuous)
    if not spans(X, grouping.Z):
        raise ModelError(
            "With centered=False the mean response depends on random terms that are not among the fixed "
            "ones, so marginal_means has no grid for it. Add them to the fixed part, or use centered=True."
        )
    basis, upper = np.linalg.qr(X)
    beta = fit.parameters.beta + np.linalg.solve(upper, basis.T @ (grouping.Z @ law.mean))
    parameters = replace(fit.parameters, beta=beta, effects=(replace(law, location=-law.mean),))
    model = fit.model.with_family(fit.model.family.with_centring())
    return Fit(model, replace(fit.estimate, parameters=parameters))


def _factor_names(grid: ReferenceGrid, by: str | Sequence[str]) -> list[str]:
    spec = grid.spec
    columns = {
        v.name: v.columns[0]
        for v in spec.fixed.variables
        if v.categorical and len(v.columns) == 1 and v.name not in grid.factors
    }
    given = list(by) if isinstance(by, list | tuple | pd.Index) else [by]
    names = [columns.get(str(name), str(name)) for name in given]
    if not names or len(set(names)) < len(names):
        raise ModelError(f"by must name one factor, or list several different ones; got {by!r}.")
    for name in names:
        if name in grid.covariates:
            raise ModelError(
                f"{name} is a covariate, so it has no levels to give means for. Write factor({name}) in the "
                "formula, or use predict(newdata, population=True) at the values that you want."
            )
        if name not in grid.factors:
            raise ModelError(
                f"{name!r} is not a factor in the fixed part of the formula.{suggestion(name, grid.factors)} "
                f"Its factors are: {listing(grid.factors) or 'none'}."
            )
    return names


def _grid_notes(grid: ReferenceGrid, by: list[str]) -> Iterator[str]:
    if others := [name for name in grid.factors if name not in by]:
        yield f"Averaged with equal weights over the levels of {listing(others)}."
    if grid.covariates:
        means = (
            f"{k} = {format_number(x) if isinstance(x, float) else x}" for k, x in grid.covariates.items()
        )
        yield f"Covariates are at their means: {listing(means)}."


def _table(fit: Fit, X: Floats, offset: Floats, level: float) -> pd.DataFrame:
    aliasing = fit.model.spec.aliasing
    rows = aliasing.select(X)
    estimates = pd.Series(rows @ fit.parameters.beta + offset)
    df = fit.curvature.contrast_df(rows)
    table = wald_table(estimates, contrast_errors(fit, rows), df, level)
    table.loc[aliasing.violations(X).any(axis=1)] = np.nan
    return table


def _tukey(table: pd.DataFrame, count: int, level: float) -> pd.DataFrame:
    from scipy.stats import studentized_range

    known = table.dropna(subset=["statistic", "df"])
    if known.empty:
        return table
    df = known["df"].to_numpy()
    p_values = studentized_range.sf(np.sqrt(2) * known["statistic"].abs(), count, df)
    # The integral is lost in rounding far in the tail, where these two bounds on it take over.
    p_values = np.clip(p_values, known["p_value"], known["p_value"] * count * (count - 1) / 2)
    margin = known["std_error"] * _range_quantiles(level, count, df) / np.sqrt(2)
    return table.assign(
        p_value=pd.Series(p_values, known.index),
        conf_low=table["estimate"] - margin,
        conf_high=table["estimate"] + margin,
    )


def _range_quantiles(level: float, count: int, df: Floats) -> Floats:
    """Each takes SciPy a good part of a second, so many are interpolated in 1/df."""
    from scipy.stats import studentized_range

    distinct, which = np.unique(df.round(4), return_inverse=True)
    if len(distinct) <= _QUANTILE_NODES:
        return studentized_range.ppf(level, count, distinct)[which]
    curve = np.polynomial.Chebyshev.interpolate(
        lambda x: np.log(studentized_range.ppf(level, count, 1 / x)),
        _QUANTILE_NODES - 1,
        1 / distinct[[-1, 0]],
    )
    return np.exp(curve(1 / df))
