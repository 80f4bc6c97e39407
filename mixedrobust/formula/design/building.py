"""From a formula and a table to a checked Design.

Transforms and levels are learnt from rows, and then aliased columns from QR triangles. The two steps are
apart so that data in partitions can supply their pooled levels and triangles.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats, Ints
from mixedrobust.errors import DataError, DataWarning, FormulaError, ModelError, warn
from mixedrobust.formula.design.clock import Clock
from mixedrobust.formula.design.design import Design, Factor, GroupingSpec, Spec, group_codes
from mixedrobust.formula.design.matrix import Aliasing, Matrix, find_aliasing, plan_matrix
from mixedrobust.formula.design.plan import INNERMOST, Innermost, Plan, RowOrder, read_plan
from mixedrobust.formula.expressions.censoring import check_not_wholly_censored
from mixedrobust.formula.expressions.outcome import has_categories, learn_categories
from mixedrobust.formula.expressions.variables import EvaluatedRows, Variable, as_two_levels, learn_coding
from mixedrobust.formula.limits import MAX_EFFECTS, check_size
from mixedrobust.formula.syntax.expression import Expression
from mixedrobust.formula.syntax.grammar import Bar, FormulaTerm, split_sides, term_name
from mixedrobust.formula.tables.conversion import column_names
from mixedrobust.formula.tables.frames import listing
from mixedrobust.formula.tolerances import COVARIANCE_RANK
from mixedrobust.laws.response.support import Reading
from mixedrobust.triangles import triangle

_MOST_DIGITS = 150  # half of the exponent of the largest float, with room for a standard error


def build_design(
    formula: str,
    data: Any,
    *,
    dispersion: str | None = None,
    weights: str | None = None,
    time: str | RowOrder | None = None,
    series: str | Innermost | None = None,
    covariance_by: str | None = None,
    context: Mapping[str, Any] | None = None,
    reading: Reading = Reading.MEASUREMENT,
    zeros: str | None = None,
    variances: str | None = None,
) -> Design:
    """The design that the formula learns from the complete rows of `data`, and gives on them.

    `series` names what the errors are correlated within. `context` holds the caller's functions and
    constants. Without one, the formula may use only columns, literals and the listed functions.
    """
    split_sides(formula)  # before the data, so that swapped arguments are blamed on the formula
    plan = read_plan(
        formula,
        column_names(data),
        dispersion=dispersion,
        weights=weights,
        time=time,
        series=series,
        covariance_by=covariance_by,
        context=context,
        reading=reading,
        zeros=zeros,
        variances=variances,
    )
    rows = plan.complete_rows(data)
    report_missing(len(rows.source), len(rows.frame), rows.missing)
    table, n_rows = EvaluatedRows(rows.frame, plan.context, rows.originals), len(rows.frame)
    spec = learn_spec(plan, table)
    y, bounds, _ = spec.read_outcome(table)
    if bounds is not None:
        check_not_wholly_censored(bounds.counts, n_rows, spec.response)
    check_varies(y, spec.response)
    for grouping in spec.groupings:
        check_levels(spec, grouping, n_rows)
    for offset in spec.offsets:
        y = y - table.numbers(offset)

    X, *others = full = [matrix.build_all(table) for matrix in spec.matrices]
    with_response = triangle(X, y[:, None])
    triangles = [with_response[:-1, :-1], *map(triangle, others)]
    check_magnitudes(spec, triangles, with_response[:, -1], n_rows)
    spec = drop_aliased(spec, triangles, n_rows)
    for grouping in spec.groupings:
        check_effect_count(spec, grouping, n_rows)
    check_response(spec, with_response, n_rows)

    built = {matrix: matrix.aliasing.select(array) for matrix, array in zip(spec.matrices, full, strict=True)}
    design = spec.assemble(rows, table, built, response=True, random=True, errors=True)
    check_factors(design, y)
    return design


def report_missing(n_input: int, n_kept: int, missing: Mapping[str, int]) -> None:
    if not n_input:
        raise DataError("The data have no rows. Check the filter or the file that they came from.")
    counts = listing(f"{name}: {count:,}" for name, count in missing.items())
    if not n_kept:
        raise DataError(
            f"Every row has a missing value ({counts}). Fill them in, or leave the emptiest column out."
        )
    if missing:
        warn(f"Dropped {n_input - n_kept:,} of {n_input:,} rows with missing values ({counts}).", DataWarning)


def _term_lists(plan: Plan) -> list[tuple[FormulaTerm, ...]]:
    return [
        plan.side.terms,
        *(bar.effects for bar in plan.side.bars),
        plan.dispersion_terms,
        plan.zeros_terms,
    ]


def covariates_of(plan: Plan) -> list[Expression]:
    return list(dict.fromkeys(e for terms in _term_lists(plan) for term in terms for e in term))


def _lacking_margins(plan: Plan) -> set[Expression]:
    """Expressions in a term that does not also occur without them, where a factor needs all its levels."""
    lacking: set[Expression] = set()
    for terms in _term_lists(plan):
        present = set(map(frozenset, terms))
        lacking.update(e for term in present for e in term if term - {e} not in present)
    return lacking


def bars_by_group(plan: Plan) -> list[list[Bar]]:
    by_group: dict[frozenset[Expression], list[Bar]] = {}
    for bar in plan.side.bars:
        by_group.setdefault(frozenset(bar.group), []).append(bar)
    return list(by_group.values())


def learn_transforms(plan: Plan, table: EvaluatedRows) -> dict[Expression, Variable]:
    return {variable.expression: table.learn(variable) for variable in plan.variables}


def with_levels(
    plan: Plan, table: EvaluatedRows, variables: Mapping[Expression, Variable]
) -> dict[str, list[Variable]]:
    """Every categorical covariate and grouping factor by name, with the variables that it crosses."""
    covariates = [variables[expression] for expression in covariates_of(plan)]
    crossed = {variable.name: [variable] for variable in covariates if table.is_categorical(variable)}
    for first, *_ in bars_by_group(plan):
        crossed[term_name(first.group)] = [variables[expression] for expression in first.group]
    if has_categories(response := variables[plan.response], plan.reading, table):
        crossed[response.name] = [response]
    return crossed


def learn_spec(plan: Plan, table: EvaluatedRows, levels: Mapping[str, pd.Index] | None = None) -> Spec:
    """A spec with every column. `levels`, keyed as by `with_levels`, replace those in the rows."""
    levels, n_rows = levels or {}, len(table.frame)
    variables, lacking = learn_transforms(plan, table), _lacking_margins(plan)
    for expression in covariates_of(plan):
        variable = variables[expression]
        in_full = table.is_boolean(variable) and expression in lacking
        variables[expression] = as_two_levels(variable) if in_full else learn_coding(variable, table, levels)
    groupings = []
    for bars in bars_by_group(plan):
        name, members = term_name(bars[0].group), tuple(variables[e] for e in bars[0].group)
        grouping = GroupingSpec(
            members,
            levels[name] if name in levels else group_codes(members, table)[1],
            tuple(plan_matrix(bar.effects, variables, n_rows) for bar in bars),
            tuple(bar.independent for bar in bars),
        )
        grouping = _without_covered(grouping)
        if len(grouping.columns) > MAX_EFFECTS:
            raise ModelError(
                f"Each level of {name} would have {len(grouping.columns):,} random effects "
                f"({listing(grouping.columns, 3)}), and the limit is {MAX_EFFECTS}. "
                "Effects come before the bar and the grouping factor after it: is the bar reversed?"
            )
        groupings.append(grouping)
    check_size("the random terms", n_rows, sum(len(grouping.columns) for grouping in groupings))
    series = _learn_series(plan, table, groupings, variables)
    return Spec(
        plan.formula,
        plan.dispersion,
        plan.weights,
        plan.time,
        plan.context,
        outcome=variables[plan.response],
        offsets=tuple(variables[offset] for offset in plan.side.offsets),
        fixed=plan_matrix(plan.side.terms, variables, n_rows),
        groupings=tuple(groupings),
        dispersion_matrix=plan_matrix(plan.dispersion_terms, variables, n_rows) if plan.dispersion else None,
        clock=learn_clock(plan, table.frame),
        own_series=series if isinstance(series, GroupingSpec) else None,
        series_factor=series if isinstance(series, int) else 0,
        reading=plan.reading,
        categories=learn_categories(variables[plan.response], plan.reading, table, levels),
        zeros=plan.zeros,
        known_variances=plan.known_variances,
        zeros_matrix=plan_matrix(plan.zeros_terms, variables, n_rows) if plan.zeros else None,
    )


def learn_clock(plan: Plan, columns: pd.DataFrame | Mapping[str, pd.Series]) -> Clock:
    if not isinstance(plan.time, str):
        return Clock()
    times, by = columns[plan.time], plan.covariance_by
    clock = Clock.of(times, plan.time)
    return clock if by is None else clock.stratified(times, columns[by])


def _learn_series(
    plan: Plan, table: EvaluatedRows, groupings: list[GroupingSpec], variables: Mapping[Expression, Variable]
) -> GroupingSpec | int:
    """The correlation's group: the number of the grouping factor that has the same groups, if one has."""
    if plan.series is None or (plan.series is INNERMOST and len(groupings) == 1):
        return 0
    codes = [group_codes(grouping.variables, table)[0] for grouping in groupings]
    if plan.series is INNERMOST:
        for number, own in enumerate(codes):
            if all(is_constant_within(other, own) for other in codes):
                return number
        names = [grouping.name for grouping in groupings]
        cause = f"{listing(names)} are crossed, so none is innermost" if names else "there is no random term"
        raise ModelError(
            f"The correlation needs to know which rows belong together, and {cause}. Name their column with "
            f'group=, as in group="{names[0] if names else "Patient"}".'
        )
    members = tuple(variables[expression] for expression in plan.series)
    own, levels = group_codes(members, table)
    for number, (grouping, other) in enumerate(zip(groupings, codes, strict=True)):
        if len(grouping.levels) == len(levels) and is_constant_within(other, own):
            return number
    return GroupingSpec(members, levels, (), ())


def _without_covered(grouping: GroupingSpec) -> GroupingSpec:
    """The grouping without any bar term that a correlated one spans, whose covariance can hold it."""
    terms = list(zip(grouping.matrices, grouping.independent, strict=True))
    for term in terms[::-1]:
        covers = [
            other for other, apart in terms if other is not term[0] and not apart and other.spans(term[0])
        ]
        if covers:
            terms.remove(term)
            warn(
                f"Dropped from the random effects of {grouping.name}: the term with {listing(term[0].names)} "
                f"(aliased with the one with {listing(covers[0].names)}). The likelihood is the same.",
                DataWarning,
            )
    matrices, independent = zip(*terms, strict=True)
    return replace(grouping, matrices=matrices, independent=independent)


def check_magnitudes(spec: Spec, triangles: Sequence[Floats], response: Floats, n_rows: int) -> None:
    """Refuse sizes whose squares, the units of a variance, floating point cannot hold.

    `triangles` are as for `drop_aliased`, and `response` is the response's column of X's triangle.
    """

    def powers_of_ten(columns: Floats) -> Floats:
        sizes = np.hypot.reduce(columns / np.sqrt(n_rows), axis=0, initial=0.0)
        return np.log10(np.where(sizes == 0, 1, np.fmin(sizes, np.finfo(float).max)))

    (response_power,) = powers_of_ten(response[:, None])
    magnitudes = [(f"The response {spec.response} is", response_power)]
    for matrix, upper in zip(spec.matrices, triangles, strict=True):
        for name, power in zip(matrix.all_names, powers_of_ten(upper), strict=True):
            magnitudes += [
                (f"{name} is", power),
                (f"The effect of {name} on {spec.response} would be", response_power - power),
            ]
    for subject, power in magnitudes:
        if abs(power) > _MOST_DIGITS:
            raise DataError(
                f"{subject} of the order of 1e{power:+.0f}, and variances of that size cannot be stored. "
                "Change the units, or look for a code that stands for a missing value."
            )


def drop_aliased(spec: Spec, triangles: Sequence[Floats], n_rows: int) -> Spec:
    """The spec without aliased columns, given R in the QR of each of `spec.matrices`."""
    pairs = zip(spec.matrices, triangles, strict=True)
    spec = spec.with_matrices([matrix.without_aliased(triangle, n_rows) for matrix, triangle in pairs])
    n_dispersion = len(spec.dispersion_matrix.names) if spec.dispersion_matrix else 1
    # Other laws may have no dispersion, so the model counts their parameters.
    if spec.reading is Reading.MEASUREMENT and len(spec.fixed.names) + n_dispersion > n_rows:
        raise ModelError(
            f"The model has more parameters than its {n_rows:,} rows can carry: "
            f"{len(spec.fixed.all_names):,} fixed effects and {n_dispersion} for the error variance. "
            "Remove terms, or move an id after a bar, as in (1|id)."
        )
    roles = [f"the random effects of {g.name}" for g in spec.groupings for _ in g.matrices]
    roles += ["the dispersion"] * bool(spec.dispersion) + ["the zeros"] * bool(spec.zeros)
    for matrix, role in zip(spec.matrices, ["the fixed effects", *roles], strict=True):
        if matrix is not spec.fixed and not matrix.names:
            raise DataError(f"In {role}, {listing(matrix.all_names)} is zero in every row. Remove it.")
        _report_dropped(matrix, role)
    if spec.reading is Reading.RANK:
        return replace(spec, fixed=spec.fixed.with_aliasing(spec.aliasing.without_intercept()))
    return spec


def _report_dropped(matrix: Matrix, role: str) -> None:
    sizes = dict(zip(matrix.aliasing.dropped, matrix.aliasing.sizes, strict=True))
    empty = [matrix.all_names[column] for column, size in sizes.items() if size == 0]
    aliased = [matrix.all_names[column] for column, size in sizes.items() if size > 0]
    reasons = [
        f"{listing(names, 50)} ({reason})"
        for names, reason in ((empty, "zero in every row"), (aliased, "aliased with earlier columns"))
        if names
    ]
    if reasons:
        warn(f"Dropped from {role}: {'; '.join(reasons)}.", DataWarning)


def check_levels(spec: Spec, grouping: GroupingSpec, n_rows: int) -> None:
    name, n_levels = grouping.name, grouping.n_levels
    if n_levels < 2:
        raise DataError(
            f"The grouping factor {name} has only one level, {listing(grouping.levels)}, in the rows used. "
            "A variance needs several groups: remove the term, or group by another column."
        )
    if n_levels >= n_rows and spec.estimates_sigma:
        raise DataError(
            f"The grouping factor {name} has one row in each of its {n_levels:,} levels, so its effects "
            "cannot be told from the errors. Group by a column whose values repeat. If each row is an "
            "estimate with a known variance, as in a meta-analysis, name that column with variances=."
        )


def check_effect_count(spec: Spec, grouping: GroupingSpec, n_rows: int) -> None:
    """Refuse a correlated block that has as many effects in all as there are rows, as lme4 does.

    A law without a σ to estimate can carry exactly as many.
    """
    n_levels, width = grouping.n_levels, max(grouping.blocks)
    if n_levels * width >= n_rows + (not spec.estimates_sigma):
        raise ModelError(
            f"{grouping.name} has {n_levels * width:,} random effects ({n_levels:,} levels × {width}: "
            f"{listing(grouping.columns, 4)}) for only {n_rows:,} rows, so they cannot be told from the "
            "errors. Use fewer effects, and check that the grouping factor is after the bar, not before it."
        )


def check_response(spec: Spec, upper: Floats, n_rows: int) -> None:
    """Refuse a response that the fixed terms explain exactly.

    `upper` is R in the QR of all columns of X and then the response less its offset.
    """
    kept = list(spec.aliasing.kept)
    if (
        spec.reading is Reading.MEASUREMENT
        and len(kept) in find_aliasing(upper[:, [*kept, -1]], n_rows).dropped
    ):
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
        constant = len(factor.levels) < len(y) and is_constant_within(y, factor.codes)
        check_varies_within(design.spec, grouping, constant)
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
    if design.time is not None and isinstance(design.spec.time, str) and design.all_factors:
        check_times(design.time, design.spec, design.series)


def check_varies_within(spec: Spec, grouping: GroupingSpec, constant: bool) -> None:
    """Counts, and events out of several trials, have a spread of their own however alike the rows are."""
    binary = spec.reading is Reading.EVENTS and spec.weights is None and not spec.counts_events
    shows_errors = binary or spec.estimates_sigma or spec.reading is Reading.RANK
    if constant and "Intercept" in grouping.columns and shows_errors:
        raise DataError(
            f"The response {spec.response} is constant within every level of {grouping.name}, so there is "
            "no error variance beside its effects. Keep one row for each level and fit a model without "
            "that term."
        )


def check_terms_differ(factor: GroupingSpec, upper: Floats, n_rows: int) -> None:
    """Refuse terms that overlap, unless their variances stay distinct. `upper` is R in the QR of Z."""
    aliasing, names = find_aliasing(upper, n_rows), factor.columns
    if aliasing.dropped and (len(set(names)) < len(names) or _variances_overlap(factor, upper, aliasing)):
        raise FormulaError(
            f"The random terms on {factor.name} overlap: {listing(names[c] for c in aliasing.dropped)} "
            "repeats earlier effects. Give each effect once; a term has an intercept unless it starts "
            f"with 0, as in (0 + x|{factor.name})."
        )


def _variances_overlap(factor: GroupingSpec, upper: Floats, aliasing: Aliasing) -> bool:
    """Whether two covariances of the effects can give the same covariance of the rows."""
    norms, kept = np.linalg.norm(upper, axis=0), list(aliasing.kept)
    on_kept = np.empty((len(kept), len(norms)))
    on_kept[:, kept + list(aliasing.dropped)] = np.hstack([np.eye(len(kept)), aliasing.relation])
    blocks = np.split((norms[kept, None] * on_kept / norms).T, np.cumsum(factor.blocks)[:-1])
    pairs = [pair for block in blocks for pair in combinations_with_replacement(block, 2)]
    patterns = [(np.outer(a, b) + np.outer(b, a)).ravel() for a, b in pairs]
    return bool(np.linalg.matrix_rank(patterns, tol=COVARIANCE_RANK) < len(pairs))


def is_constant_within(values: Floats, codes: Ints) -> bool:
    one_each = np.empty(codes.max() + 1, dtype=values.dtype)
    for rows in (slice(5000), slice(None)):  # the first rows nearly always settle it
        one_each[codes[rows]] = values[rows]
        if np.any(one_each[codes[rows]] != values[rows]):
            return False
    return True


def check_one_stratum(time: Floats, codes: Ints, spec: Spec, factor: Factor) -> None:
    """Refuse a group whose rows have different levels of `by`. The `codes` are those of the factor."""
    if (strata := spec.clock.strata) is None or is_constant_within(strata.level_codes(time), codes):
        return
    group = pd.Series(strata.level_codes(time)).groupby(codes).nunique().gt(1).idxmax()
    levels = dict.fromkeys(strata.texts(np.sort(time[codes == group])))
    raise DataError(
        f"{strata.by} changes within {factor.name} {factor.levels[[group]].tolist()[0]} ({listing(levels)}), "
        f"and a covariance for each level of {strata.by} needs one level in each group. Correct those rows, "
        "or give them separate groups."
    )


def check_times(time: Floats, spec: Spec, factor: Factor) -> None:
    """Refuse a group that has one time twice, or that lies in two strata."""
    check_one_stratum(time, factor.codes, spec, factor)
    order = np.lexsort((time, factor.codes))
    repeats = order[1:][(np.diff(time[order]) == 0) & (np.diff(factor.codes[order]) == 0)]
    if len(repeats):
        raise DataError(
            f"{factor.name} {factor.levels[factor.codes[repeats[:1]]].tolist()[0]} has several rows at "
            f"{spec.time} = {spec.clock.texts(time[repeats[:1]])[0]}. Times must differ within a group: "
            "correct or average them."
        )
