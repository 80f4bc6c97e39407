"""Named checks that the data can carry the model."""

from itertools import combinations, combinations_with_replacement

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import DataError, FormulaError, ModelError
from mixedrobust.formula.design import Design
from mixedrobust.formula.frames import listing
from mixedrobust.formula.grouping import Factor, Grouping
from mixedrobust.formula.rank import Aliasing, find_aliasing
from mixedrobust.formula.spec import Spec
from mixedrobust.triangles import triangle


def check_levels(grouping: Grouping, n_rows: int) -> None:
    name, n_levels = grouping.name, len(grouping.levels)
    if n_levels < 2:
        raise DataError(
            f"The grouping factor {name} has only one level, {listing(grouping.levels)}, in the rows used. "
            "A variance needs several groups: remove the term, or group by another column."
        )
    if n_levels >= n_rows:
        raise DataError(
            f"The grouping factor {name} has one row in each of its {n_levels:,} levels, so its effects "
            "cannot be told from the errors. Group by a column whose values repeat."
        )


def check_effect_count(grouping: Grouping, n_rows: int) -> None:
    """lme4's rule: each correlated block has fewer effects in all than there are rows."""
    n_levels, width = len(grouping.levels), max(grouping.blocks)
    if n_levels * width >= n_rows:
        raise ModelError(
            f"{grouping.name} has {n_levels * width:,} random effects ({n_levels:,} levels × {width}: "
            f"{listing(grouping.columns, 4)}) for only {n_rows:,} rows, so they cannot be told from the "
            "errors. Use fewer effects, and check that the grouping factor is after the bar, not before it."
        )


def check_response(spec: Spec, upper: Floats, n_rows: int) -> None:
    """`upper` is R in the QR of all columns of X and then the response less its offset."""
    kept = list(spec.aliasing.kept)
    if len(kept) in find_aliasing(upper[:, [*kept, -1]], n_rows).dropped:
        raise DataError(
            f"The fixed terms explain the response {spec.response} exactly, which leaves no variance to "
            "model. Remove the term that the response was computed from."
        )


def check_varies(y: Floats, name: str) -> None:
    if y.min() == y.max():
        raise DataError(f"The response {name} is {y[0]:g} in every row used. Choose a response that varies.")


def check_factors(design: Design, y: Floats) -> None:
    for factor, grouping in zip(design.factors, design.spec.groupings, strict=True):
        if len(grouping.matrices) > 1:
            check_terms_differ(grouping, triangle(factor.Z), len(y))
        check_varies_within(design.spec, grouping, is_constant_within(y, factor.codes))
    for first, second in combinations(design.factors, 2):
        shared = set(first.columns) & set(second.columns)
        if (
            shared
            and len(first.levels) == len(second.levels)
            and is_constant_within(first.codes, second.codes)
        ):
            raise ModelError(
                f"{first.name} and {second.name} put the rows into the same groups, so their variances "
                "cannot be told apart. Remove one of the two terms."
            )
    if design.time is not None and isinstance(design.spec.time, str):
        _check_times_differ(design.time, design.spec.time, design.factors[0])


def check_varies_within(spec: Spec, grouping: Grouping, constant: bool) -> None:
    if constant and "Intercept" in grouping.columns:
        raise DataError(
            f"The response {spec.response} is constant within every level of {grouping.name}, so "
            "there is no error variance. Keep one row for each level and fit a model without that term."
        )


def check_terms_differ(factor: Grouping, upper: Floats, n_rows: int) -> None:
    """`upper` is R in the QR of the factor's Z. Its terms may overlap if their variances stay distinct."""
    aliasing, names = find_aliasing(upper, n_rows), factor.columns
    if aliasing.dropped and (len(set(names)) < len(names) or _variances_overlap(factor, upper, aliasing)):
        raise FormulaError(
            f"The random terms on {factor.name} overlap: {listing(names[c] for c in aliasing.dropped)} "
            "repeats earlier effects. Give each effect once; a term has an intercept unless it starts "
            f"with 0, as in (0 + x|{factor.name})."
        )


def _variances_overlap(factor: Grouping, upper: Floats, aliasing: Aliasing) -> bool:
    """Whether two covariances of the effects can give the same covariance of the rows."""
    norms, kept = np.linalg.norm(upper, axis=0), list(aliasing.kept)
    on_kept = np.empty((len(kept), len(norms)))
    on_kept[:, kept + list(aliasing.dropped)] = np.hstack([np.eye(len(kept)), aliasing.relation])
    blocks = np.split((norms[kept, None] * on_kept / norms).T, np.cumsum(factor.blocks)[:-1])
    pairs = [pair for block in blocks for pair in combinations_with_replacement(block, 2)]
    patterns = [(np.outer(a, b) + np.outer(b, a)).ravel() for a, b in pairs]
    return bool(np.linalg.matrix_rank(patterns, tol=1e-6) < len(pairs))


def is_constant_within(values: Floats, codes: Ints) -> bool:
    one_each = np.empty(codes.max() + 1, dtype=values.dtype)
    for rows in (slice(5000), slice(None)):  # the first rows nearly always settle it
        one_each[codes[rows]] = values[rows]
        if np.any(one_each[codes[rows]] != values[rows]):
            return False
    return True


def _check_times_differ(time: Floats, name: str, factor: Factor) -> None:
    order = np.lexsort((time, factor.codes))
    repeats = order[1:][(np.diff(time[order]) == 0) & (np.diff(factor.codes[order]) == 0)]
    if len(repeats):
        raise DataError(
            f"{factor.name} {factor.levels[factor.codes[repeats[:1]]].tolist()[0]} has several rows at "
            f"{name} = {time[repeats[0]]:.15g}. Times must differ within a group: correct or average them."
        )
