"""From a formula and a Dask frame to a design without its rows, and the sample that stands for them."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from mixedrobust.errors import DataError, ModelError
from mixedrobust.formula import (
    Census,
    Design,
    Evidence,
    Plan,
    Spec,
    complete_rows,
    listing,
    no_random_term,
    read_plan,
    report_missing,
    term_name,
)
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.model.model import Source
from mixedrobust.model.partitioned.cells import compressed_sample, triangle_width
from mixedrobust.model.partitioned.tasks import fold, for_workers
from mixedrobust.problem.sample import Sample

_FEW_STRATA = 4
_IN_MEMORY = "or fit rows that are in memory, such as data.compute()"


def reduce_frame(
    formula: str,
    data: Any,
    dispersion: str | None,
    correlation: Correlation | None,
    weights: str | None,
    context: Mapping[str, Any] | None,
) -> tuple[Design, Sample, Source]:
    """The design holds one row, as an example of the columns."""
    plan = read_plan(formula, list(data.columns), dispersion=dispersion, weights=weights, context=context)
    _check_supported(plan, correlation)
    complete_rows(pd.DataFrame(columns=data.columns), plan.columns)  # names absent and repeated columns
    frame = data[plan.columns]

    census = fold(frame, partial(Census.of, for_workers(plan)), Census.merge)
    missing = {name: census.missing[name] for name in plan.columns if census.missing[name]}
    report_missing(census.n_input, census.n_rows, missing)
    while not census.finished:
        plan = census.taught(plan)
        census = fold(frame, partial(Census.of, for_workers(plan)), Census.merge)
    spec = census.spec(plan)

    evidence = fold(frame, partial(Evidence.of, for_workers(spec)), Evidence.merge)
    spec = evidence.checked(spec, census.n_rows)
    sample = compressed_sample(frame, spec, _rows_to_keep(spec, evidence.n_cells, census.n_rows))
    if sample.nobs != census.n_rows:
        raise DataError(
            "The Dask frame gave different rows each time that it was read. "
            "Call its persist() first, or write it to Parquet and read that."
        )
    return spec.own_rows(census.example), sample, Source(data.copy(), census.fingerprint)


def _check_supported(plan: Plan, correlation: Correlation | None) -> None:
    if not plan.side.bars:
        raise no_random_term(plan.formula)
    if correlation is not None:
        raise ModelError(
            f"correlation={correlation!r} needs each group's rows together, which a fit to a Dask frame "
            f"does not keep. Leave it out (dispersion, weights and offset() do work), {_IN_MEMORY}."
        )
    factors = {frozenset(bar.group): term_name(bar.group) for bar in plan.side.bars}
    if len(factors) > 1:
        raise ModelError(
            "A fit to a Dask frame takes one grouping factor, and this formula has several "
            f"({listing(factors.values())}). Move the small ones into the fixed effects, {_IN_MEMORY}."
        )


def _rows_to_keep(spec: Spec, n_cells: float, n_rows: int) -> float:
    """A bound on the rows of the compressed sample; an error if the dispersion would keep most of them."""
    n_groups = len(spec.groupings[0].levels)
    kept = min(max(n_cells, n_groups) * triangle_width(spec), n_rows)
    if n_cells > _FEW_STRATA * n_groups and 2 * kept > n_rows:
        raise ModelError(
            f"dispersion={spec.dispersion!r} takes about {n_cells / n_groups:,.0f} values in each level of "
            f"{spec.groupings[0].name}, so the Dask frame's rows cannot be summarised. Use terms that are "
            f"constant within a group or have few values, as from cut(), {_IN_MEMORY}."
        )
    return kept
