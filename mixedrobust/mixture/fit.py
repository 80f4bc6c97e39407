"""The way in: a formula and a table to a fitted mixture."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mixedrobust.arrays import Ints
from mixedrobust.errors import DataError, DataWarning, FormulaError, warn
from mixedrobust.formula import (
    Design,
    build_design,
    caller_context,
    complete_rows,
    kind_of,
    warn_of_alphabetical_times,
)
from mixedrobust.mixture.estimators import check_options, estimate
from mixedrobust.mixture.result import Labels, MixtureResult
from mixedrobust.mixture.sample import Measurements, rank_within
from mixedrobust.parallel import seeds

# Occasions count as shared when this much of the table of groups by occasions is filled.
_SHARED = 2 / 3
# By chance, a third of groups of three are in rising or falling order, and fewer of larger ones.
_SORTED = 0.9


def fit_mixture(
    formula: str,
    data: Any,
    *,
    method: str = "el",
    occasion: str | None = None,
    triples: int | None = None,
    cuts: ArrayLike | None = None,
    seed: int | None = 0,
) -> MixtureResult:
    """Fit two components to groups with three or more repeated measurements.

    Each group belongs to one component, and its measurements are independent draws from it.

    Args:
        formula: A response and one grouping factor, such as `"rt ~ (1|child)"`.
        data: A table with a row for each measurement.
        method: `"el"`, the empirical likelihood of Fu et al. (2020), which assumes no shape;
            `"normal"`; or `"multinomial"`, on counts between cut points.
        occasion: The column that says which measurement is which. Without it, row order does.
        triples: For `"el"`, how many triples of occasions to use. By default all, up to 56.
        cuts: For `"multinomial"`, the cut points. By default the deciles.
        seed: The seed for the choice of triples, when not all are used.

    Returns:
        The two components, numbered by rising mean.

    Raises:
        DataError: No group has three measurements.
        ModelError: The data show no sign of two components, or the estimate does not exist.

    Examples:
        >>> import mixedrobust as mr
        >>> fit = mr.fit_mixture("rt ~ (1|child)", mr.datasets.load("reaction_times"))
        >>> fit.means.round(1).tolist()
        [1.7, 2.9]
    """
    check_options(method, triples, cuts)
    rng = np.random.default_rng(seeds(seed, 1)[0])
    sample, labels = _read_measurements(formula, data, occasion, caller_context())
    if method == "el" and occasion is None:
        sample = _shuffle_if_sorted(sample, rng)
    return MixtureResult(formula, method, labels, sample, estimate(sample, method, rng, triples, cuts))


def _read_measurements(
    formula: str, data: Any, occasion: str | None, context: Mapping[str, Any]
) -> tuple[Measurements, Labels]:
    """The responses by group and occasion; without `occasion`, in row order."""
    design = build_design(formula, data, context=context)
    _check_formula(design)
    if occasion is None:
        occasions = rank_within(design.factors[0].codes, design.positions)
    else:
        design, occasions = _read_occasions(design, data, occasion)
    (factor,) = design.factors
    sample = Measurements(np.asarray(design.y), factor.codes.astype(np.int64), occasions)
    if sample.sizes.max() < 3:
        raise DataError(
            f"No level of {factor.name} has more than {sample.sizes.max()} measurements. A mixture of "
            "unknown shape needs three or more in a group; with two, very different mixtures fit alike."
        )
    groups = factor.levels if factor.levels.nlevels > 1 else factor.levels.rename(factor.name)
    return sample, Labels(design.spec.response, factor.name, groups)


def _shuffle_if_sorted(sample: Measurements, rng: np.random.Generator) -> Measurements:
    """The sample, shuffled within groups if a sort by the response made first measurements the least."""
    order = np.lexsort((sample.occasion, sample.subject))
    subject, steps = sample.subject[order], np.diff(sample.y[order])
    within, long = np.diff(subject) == 0, sample.sizes >= 3
    rises, falls = (
        long & (np.bincount(subject[1:], within & moves, len(long)) > 0) for moves in (steps > 0, steps < 0)
    )
    if max((rises & ~falls).sum(), (falls & ~rises).sum()) <= _SORTED * (rises | falls).sum():
        return sample
    warn(
        "The rows are sorted by the response within groups, so their order cannot say which measurement is "
        "which; they were shuffled. Name the column that does with occasion=. If the order is a real trend, "
        "this model does not apply.",
        DataWarning,
    )
    return replace(sample, occasion=rank_within(sample.subject, rng.random(len(sample.y))))


def _check_formula(design: Design) -> None:
    if design.bounds is not None:
        raise FormulaError(f"A mixture takes no censored response. For {design.spec.response}, use fit().")
    effects = [factor.columns for factor in design.factors]
    if design.x_names != ("Intercept",) or effects != [("Intercept",)] or design.offset is not None:
        group = design.factors[0].name if design.factors else "group"
        raise FormulaError(
            f"A mixture takes a response and one grouping factor, as in '{design.spec.response} ~ "
            f"(1|{group})', with no covariates, slopes or offsets. For a model with those, use fit() with "
            "random='masses'."
        )


def _read_occasions(design: Design, data: Any, name: str) -> tuple[Design, Ints]:
    """The rows that have an occasion, and its code."""
    if not isinstance(name, str):
        raise DataError("occasion must name a column. Add the values to the data, and give that name.")
    rows = complete_rows(data, [name])
    known = np.isin(design.positions, rows.positions)
    if not known.any():
        raise DataError(
            f"The column {name!r} is missing in every row used. Fill it in, or leave occasion out."
        )
    if not known.all():
        warn(f"Dropped {(~known).sum():,} of {len(known):,} rows with missing values in {name}.", DataWarning)
        design = design.take(known)
    values = rows.frame[name].iloc[np.searchsorted(rows.positions, design.positions)]
    codes, levels = pd.factorize(values, sort=True)
    (factor,) = design.factors
    if len(repeats := np.flatnonzero(pd.MultiIndex.from_arrays([factor.codes, codes]).duplicated())):
        raise DataError(
            f"{factor.name} {factor.levels[factor.codes[repeats[0]]]} has more than one row with {name} = "
            f"{values.iloc[repeats[0]]}. Occasions must differ within a group: correct or remove the repeats."
        )
    shared = len(codes) >= _SHARED * len(factor.levels) * len(levels)
    if shared:
        return design, codes
    if kind_of(values) == "label":
        warn_of_alphabetical_times(pd.Index(levels.tolist()), values.dtype, name)
    return design, rank_within(factor.codes, codes)
