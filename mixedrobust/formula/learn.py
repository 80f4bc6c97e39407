"""Learn a Spec: transforms and levels from rows, then aliased columns from QR triangles.

The two steps are apart so that data in partitions can supply their pooled levels and triangles.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.errors import DataError, DataWarning, ModelError, warn
from mixedrobust.formula.coding import as_two_levels, learn_coding
from mixedrobust.formula.expression import Expression
from mixedrobust.formula.frames import listing
from mixedrobust.formula.grouping import Grouping, group_codes
from mixedrobust.formula.limits import MAX_EFFECTS, check_size
from mixedrobust.formula.matrix import Matrix, plan_matrix
from mixedrobust.formula.plan import Plan
from mixedrobust.formula.spec import Spec
from mixedrobust.formula.syntax import Bar
from mixedrobust.formula.table import Table
from mixedrobust.formula.terms import Term, term_name
from mixedrobust.formula.variables import Variable


def _term_lists(plan: Plan) -> list[tuple[Term, ...]]:
    return [plan.side.terms, *(bar.effects for bar in plan.side.bars), plan.dispersion_terms]


def _covariates(plan: Plan) -> list[Expression]:
    return list(dict.fromkeys(e for terms in _term_lists(plan) for term in terms for e in term))


def _lacks_margin(expression: Expression, plan: Plan) -> bool:
    """Whether it is in a term that does not also occur without it, where a factor needs all its levels."""
    for terms in _term_lists(plan):
        present = set(map(frozenset, terms))
        if any(term - {expression} not in present for term in present):
            return True
    return False


def _bars_by_group(plan: Plan) -> list[list[Bar]]:
    by_group: dict[frozenset[Expression], list[Bar]] = {}
    for bar in plan.side.bars:
        by_group.setdefault(frozenset(bar.group), []).append(bar)
    return list(by_group.values())


def learn_transforms(plan: Plan, table: Table) -> dict[Expression, Variable]:
    return {variable.expression: table.learn(variable) for variable in plan.variables}


def with_levels(
    plan: Plan, table: Table, variables: Mapping[Expression, Variable]
) -> dict[str, list[Variable]]:
    """Every categorical covariate and grouping factor by name, with the variables that it crosses."""
    covariates = [variables[expression] for expression in _covariates(plan)]
    found = {variable.name: [variable] for variable in covariates if table.is_categorical(variable)}
    for first, *_ in _bars_by_group(plan):
        found[term_name(first.group)] = [variables[expression] for expression in first.group]
    return found


def learn_spec(plan: Plan, table: Table, levels: Mapping[str, pd.Index] | None = None) -> Spec:
    """A spec with every column. `levels`, keyed as by `with_levels`, replace those in the rows."""
    levels, n_rows = levels or {}, len(table.frame)
    variables = learn_transforms(plan, table)
    for expression in _covariates(plan):
        variable = variables[expression]
        in_full = table.is_boolean(variable) and _lacks_margin(expression, plan)
        variables[expression] = as_two_levels(variable) if in_full else learn_coding(variable, table, levels)
    groupings = []
    for bars in _bars_by_group(plan):
        name, members = term_name(bars[0].group), tuple(variables[e] for e in bars[0].group)
        grouping = Grouping(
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
        log_sigma=plan_matrix(plan.dispersion_terms, variables, n_rows) if plan.dispersion else None,
    )


def _without_covered(grouping: Grouping) -> Grouping:
    """Leave out a bar term that a correlated one spans: that one's covariance can already hold it."""
    terms = list(zip(grouping.matrices, grouping.independent, strict=True))
    for term in terms[::-1]:
        span = term[0].span
        covers = [
            other for other, apart in terms if other is not term[0] and not apart and span <= other.span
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


def drop_aliased(spec: Spec, triangles: Sequence[Floats], n_rows: int) -> Spec:
    """The spec without aliased columns, given R in the QR of each of `spec.matrices`."""
    pairs = zip(spec.matrices, triangles, strict=True)
    spec = spec.with_matrices([matrix.without_aliased(triangle, n_rows) for matrix, triangle in pairs])
    n_fixed, n_sigma = len(spec.fixed.names), len(spec.log_sigma.names) if spec.log_sigma else 1
    if n_fixed + n_sigma > n_rows:
        raise ModelError(
            f"The model has more parameters than its {n_rows:,} rows can carry: "
            f"{len(spec.fixed.all_names):,} fixed effects and {n_sigma} for the error variance. "
            "Remove terms, or move an id after a bar, as in (1|id)."
        )
    roles = [f"the random effects of {g.name}" for g in spec.groupings for _ in g.matrices]
    for matrix, role in zip(spec.matrices, ["the fixed effects", *roles, "the dispersion"], strict=False):
        if matrix is not spec.fixed and not matrix.names:
            raise DataError(f"In {role}, {listing(matrix.all_names)} is zero in every row. Remove it.")
        _report_dropped(matrix, role)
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
