"""From a formula and a Dask frame to a model whose design has one row, as an example of the columns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.errors import DataError, DataWarning, ModelError, warn
from mixedrobust.formula import (
    INNERMOST,
    ROW_ORDER,
    Clock,
    DesignSummary,
    EvaluatedRows,
    FrameSummary,
    PendingLevels,
    Plan,
    Spec,
    check_times,
    complete_rows,
    group_hashes,
    listing,
    no_random_term,
    report_missing,
    term_name,
)
from mixedrobust.laws.correlation.schedule import Schedule
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.laws.family import Family
from mixedrobust.model.model import Model, sample_of
from mixedrobust.model.partitioned.alignment import AlignedFrame
from mixedrobust.model.partitioned.partitions import FramePartitions
from mixedrobust.model.partitioned.pilot import representative_series
from mixedrobust.model.partitioned.shuffle import AddressedRows, shuffled
from mixedrobust.model.partitioned.tasks import (
    Persisted,
    computed,
    delay,
    each_numbered,
    for_workers,
    reduce_partitions,
)
from mixedrobust.model.partitioned.triangles import compressed_sample, triangle_width
from mixedrobust.model.partitioned.workers import WorkerPart, WorkerParts
from mixedrobust.model.parts import Source
from mixedrobust.problem.distributed import outline_of, triangles_of
from mixedrobust.search.estimate import Controls

_FEW_STRATA = 4
_FEW_ROWS = 50_000  # up to here, round trips to the workers cost more than they save
_PART_ROWS, _FEWEST_PARTS = 250_000, 4
_IN_MEMORY = "or fit rows that are in memory, such as data.compute()"


def model_of_frame(
    plan: Plan,
    data: Any,
    family: Family,
    correlation: Correlation | None,
    controls: Controls,
    by_rows: bool,
) -> Model:
    """The client gets a triangle for each group, if those are few and enough. Else the workers keep them."""
    _check_supported(plan, by_rows)
    complete_rows(pd.DataFrame(columns=data.columns), plan.columns)  # names absent and repeated columns
    frame = data[plan.columns]

    overview = reduce_partitions(frame, partial(FrameSummary.of, for_workers(plan)), FrameSummary.merge)
    missing = {name: overview.missing[name] for name in plan.columns if overview.missing[name]}
    report_missing(overview.n_input, overview.n_rows, missing)
    while not overview.finished:
        plan = overview.taught(plan)
        overview = reduce_partitions(frame, partial(FrameSummary.of, for_workers(plan)), FrameSummary.merge)
    spec, source = overview.spec(plan), Source(data.copy(), overview.fingerprint, AlignedFrame(frame))
    _warn_of_shuffled_turns(spec, source.used)
    family = family.on([grouping.name for grouping in spec.groupings])
    censored = spec.read_outcome(EvaluatedRows(overview.example, spec.context)).bounds is not None
    needs_rows, summary = by_rows or censored or correlation is not None or not spec.groupings, None

    if overview.lists_groups and not needs_rows:
        summary = reduce_partitions(frame, partial(DesignSummary.of, for_workers(spec)), DesignSummary.merge)
        spec = summary.checked(spec, overview.n_rows)
        if (kept := _rows_to_keep(spec, summary.n_cells, overview.n_rows)) is not None:
            sample, example = compressed_sample(frame, spec, kept), spec.own_rows(overview.example)
            _check_count(sample.nobs, overview)
            return Model(example, sample, family, None, controls, FramePartitions(source, spec))
        needs_rows = True

    spec, parts = _distributed(source, spec, overview, summary, needs_rows)
    counts = [grouping.n_levels for grouping in parts.outline.all_groupings]
    levels = [PendingLevels(count, partial(parts.fetch_levels, n)) for n, count in enumerate(counts)]
    example = replace(spec.own_rows(overview.example), spec=spec.with_levels(levels))
    few_rows = overview.n_rows <= _FEW_ROWS
    if correlation is not None:
        correlation = _with_times(correlation, spec.clock, parts, few_rows)
    model = Model(example, parts, family, correlation, controls, parts)
    return model.fetch() if few_rows or controls.method != "auto" else model  # EM's steps are no sums


def _check_supported(plan: Plan, by_rows: bool) -> None:
    if not plan.side.bars and plan.series is INNERMOST:
        raise ModelError(
            "The correlation needs to know which rows belong together, and there is no random term. Name "
            'their column with group=, as in group="Patient".'
        )
    if not plan.side.bars and plan.series is None and not (by_rows or plan.known_variances):
        raise no_random_term(plan.formula)
    factors = {frozenset(bar.group): term_name(bar.group) for bar in plan.side.bars}
    if len(factors) > 1:
        raise ModelError(
            "A fit to a Dask frame takes one grouping factor, and this formula has several "
            f"({listing(factors.values())}). Move the small ones into the fixed effects, {_IN_MEMORY}."
        )


def _warn_of_shuffled_turns(spec: Spec, frame: AlignedFrame) -> None:
    if spec.time is ROW_ORDER and frame.shuffled:
        warn(
            "The correlation takes row order for time, and the Dask frame comes from a shuffle, such as "
            "set_index() or merge(), which keeps no order but the one that it sorts by. Unless that puts "
            'each group in order of time, the fit is wrong. Name a time column, as in AR(1, "visit").',
            DataWarning,
        )


def _check_count(n_rows: int, overview: FrameSummary) -> None:
    if n_rows != overview.n_rows:
        raise DataError(
            "The Dask frame gave different rows each time that it was read. "
            "Call its persist() first, or write it to Parquet and read that."
        )


def _rows_to_keep(spec: Spec, n_cells: float, n_rows: int) -> float | None:
    """A bound on the rows of the compressed sample; None if the dispersion would keep most of them."""
    n_groups = spec.groupings[0].n_levels
    kept = min(max(n_cells, n_groups) * triangle_width(spec), n_rows)
    return None if n_cells > _FEW_STRATA * n_groups and 2 * kept > n_rows else kept


def _distributed(
    source: Source, spec: Spec, overview: FrameSummary, summary: DesignSummary | None, needs_rows: bool
) -> tuple[Spec, WorkerParts]:
    """The checked spec, which knows no groups, and the parts. Without `summary`, the checks are made here."""
    spec, n_rows = spec.without_levels(), overview.n_rows
    count = 1 if n_rows <= _FEW_ROWS else max(_FEWEST_PARTS, -(-n_rows // _PART_ROWS))
    addressed = each_numbered(source.used.partitions, partial(_addressed, for_workers(spec), count))
    rows = Persisted(shuffled(addressed, count))
    of_parts = enumerate(rows.each(partial(_PartSummary.of, for_workers(spec))))
    filled = {number: part for number, part in of_parts if part is not None}
    _check_count(sum(part.n_rows for part in filled.values()), overview)
    n_levels = np.sum([part.n_levels for part in filled.values()], axis=0).tolist()
    if len(n_levels) > 1:
        _check_nested(spec, rows, n_levels[1], all(part.nested for part in filled.values()))
        if n_levels[0] == n_levels[1]:
            spec, n_levels = replace(spec, own_series=None), n_levels[:1]
    if summary is None:
        summary = DesignSummary.merge([part.design for part in filled.values()])
        first = next(iter(filled.values())).first_level
        counted = spec.with_levels([PendingLevels(count, lambda: first) for count in n_levels])
        spec = summary.checked(counted, n_rows).without_levels()

    parts = rows.mapped(partial(WorkerPart, for_workers(spec)), list(filled))
    example, censored = sample_of(spec.own_rows(overview.example)), any(summary.n_censored.values())
    outline = outline_of(example, parts.each(_triangles), n_rows, n_levels, censored)
    return spec, WorkerParts(source, parts, outline, summary.n_censored, overview.dtypes, needs_rows)


def _with_times(correlation: Correlation, clock: Clock, parts: WorkerParts, few_rows: bool) -> Correlation:
    """The structure made ready for the times of all parts."""
    if few_rows:
        return correlation._on(clock.labelled(parts.fetch().schedule()[1]))
    ready = correlation._on(clock.labelled(representative_series(parts.each(_representative_series))))
    parts.each(partial(_check_times, ready, clock))
    return ready


def _representative_series(part: WorkerPart) -> Schedule:
    return representative_series([part.sample.schedule()[1]])


def _check_times(correlation: Correlation, clock: Clock, part: WorkerPart) -> None:
    correlation._check_times(clock.labelled(part.sample.schedule()[1]))


def _addressed(spec: Spec, count: int, partition: pd.DataFrame, number: int) -> AddressedRows | None:
    """Where row order is time, a row with a missing value goes too, since it takes a turn."""
    rows = spec.complete_rows(partition)
    if spec.time is ROW_ORDER:
        rows, in_series = (
            complete_rows(partition, list({c: 0 for g in each for v in g.variables for c in v.columns}))
            for each in (spec.all_groupings, [spec.series])
        )
        if len(rows.frame) < len(in_series.frame):
            raise DataError(
                f"some rows of a {spec.series.name} lack their {spec.all_groupings[0].name}, so their turns "
                "cannot be counted. Fill it in, or give the correlation a time column."
            )
    if not len(rows.frame):
        return None
    keys = rows.positions + number  # without groups, a row may go anywhere
    if spec.all_groupings:
        keys = group_hashes(spec.all_groupings[0], EvaluatedRows(rows.frame, spec.context))
    destinations = (keys % count).astype(np.int32)
    origin = np.full(len(destinations), number, np.int32), rows.positions
    return AddressedRows(partition.take(rows.positions), *origin, destinations)


@dataclass(frozen=True, eq=False)
class _PartSummary:
    """Of one part. It is `nested` if each series lies in one of its groups."""

    n_rows: int
    n_levels: list[int]
    first_level: pd.Index  # for the message, should it be the only one
    nested: bool
    design: DesignSummary

    @classmethod
    def of(cls, spec: Spec, rows: AddressedRows | None) -> "_PartSummary | None":
        if rows is None or not len((design := spec.own_rows(rows.frame)).X):
            return None
        if isinstance(spec.time, str) and design.time is not None:
            check_times(design.time, spec, design.series)
        n_levels, first = (
            [len(f.levels) for f in design.all_factors],
            design.all_factors[0].levels[:1].copy(deep=True) if design.all_factors else pd.Index([]),
        )
        return cls(
            len(design.X), n_levels, first, sample_of(design).outermost == 0, DesignSummary.of_design(design)
        )


def _check_nested(spec: Spec, parts: Persisted, n_series: int, within_parts: bool) -> None:
    """A series that lies in two parts was counted twice, so its labels are shuffled and counted again."""
    if within_parts and len(parts) > 1:
        job: Callable[[AddressedRows | None], AddressedRows | None] = partial(
            _series_labels, for_workers(spec), len(parts)
        )
        labels = shuffled(parts.lazily(job), len(parts))
        within_parts = sum(computed([delay(_count_distinct, each) for each in labels])) == n_series
    if not within_parts:
        raise ModelError(
            f"A fit to a Dask frame needs each level of {spec.series.name} to lie within one level of "
            f"{spec.groupings[0].name}, and some lie in several. Correlate the errors within "
            f"{spec.groupings[0].name}, {_IN_MEMORY}."
        )


def _series_labels(spec: Spec, count: int, rows: AddressedRows | None) -> AddressedRows | None:
    if rows is None:
        return None
    columns = list({c: 0 for variable in spec.series.variables for c in variable.columns})
    labels = spec.complete_rows(rows.frame).frame[columns].drop_duplicates()
    destinations = (group_hashes(spec.series, EvaluatedRows(labels, spec.context)) % count).astype(np.int32)
    return AddressedRows(labels, destinations, destinations, destinations)


def _count_distinct(rows: AddressedRows | None) -> int:
    return 0 if rows is None else len(rows.frame.drop_duplicates())


def _triangles(part: WorkerPart) -> tuple[Floats, Floats]:
    return triangles_of(part.sample)
