"""From a formula and a table to a checked Design."""

from collections.abc import Mapping
from typing import Any

from mixedrobust.errors import DataError, DataWarning, warn
from mixedrobust.formula import checks
from mixedrobust.formula.design import Design
from mixedrobust.formula.frames import column_names, complete_rows, listing
from mixedrobust.formula.learn import drop_aliased, learn_spec
from mixedrobust.formula.plan import RowOrder, read_plan
from mixedrobust.formula.syntax import split_sides
from mixedrobust.formula.table import Table
from mixedrobust.triangles import triangle


def build_design(
    formula: str,
    data: Any,
    *,
    dispersion: str | None = None,
    weights: str | None = None,
    time: str | RowOrder | None = None,
    context: Mapping[str, Any] | None = None,
) -> Design:
    """Learn the formula from the complete rows of `data` and apply it to them.

    `context` holds the caller's functions and constants. Without one, the formula may use only
    columns, literals and the listed functions.
    """
    split_sides(formula)  # before the data, so that swapped arguments are blamed on the formula
    plan = read_plan(
        formula, column_names(data), dispersion=dispersion, weights=weights, time=time, context=context
    )
    rows = complete_rows(data, plan.columns)
    report_missing(len(rows.source), len(rows.frame), rows.missing)
    table, n_rows = Table(rows.frame, plan.context), len(rows.frame)
    spec = learn_spec(plan, table)
    y = table.numbers(spec.outcome)
    checks.check_varies(y, spec.response)
    for grouping in spec.groupings:
        checks.check_levels(grouping, n_rows)
    for offset in spec.offsets:
        y = y - table.numbers(offset)

    X, *others = full = [matrix.build_all(table) for matrix in spec.matrices]
    with_response = triangle(X, y[:, None])
    spec = drop_aliased(spec, [with_response[:-1, :-1], *map(triangle, others)], n_rows)
    for grouping in spec.groupings:
        checks.check_effect_count(grouping, n_rows)
    checks.check_response(spec, with_response, n_rows)

    built = {matrix: matrix.aliasing.select(array) for matrix, array in zip(spec.matrices, full, strict=True)}
    design = spec.assemble(rows, table, built, response=True, random=True, errors=True)
    checks.check_factors(design, y)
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
