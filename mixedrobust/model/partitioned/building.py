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
    Census,
    EvaluatedRows,
    Evidence,
    PendingLevels,
    Plan,
    Spec,
    check_times_differ,
    complete_rows,
    group_hashes,
    listing,
    no_random_term,
    report_missing,
    term_name,
)
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.laws.family import Family
from mixedrobust.model.model import Model, Source, sample_of
from mixedrobust.model.partitioned.alignment import AlignedFrame
from mixedrobust.model.partitioned.cells import compressed_sample, triangle_width
from mixedrobust.model.partitioned.parted import PartedModel
from mixedrobust.model.partitioned.parts import Part, Parts, part_of
from mixedrobust.model.partitioned.shuffle import Parcel, delivered
from mixedrobust.model.partitioned.tasks import Kept, computed, fold, for_workers, later, numbered
from mixedrobust.problem.parted import outline_of, triangles_of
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
    _check_supported(plan)
    complete_rows(pd.DataFrame(columns=data.columns), plan.columns)  # names absent and repeated columns
    frame = data[plan.columns]

    census = fold(frame, partial(Census.of, for_workers(plan)), Census.merge)
    missing = {name: census.missing[name] for name in plan.columns if census.missing[name]}
    report_missing(census.n_input, census.n_rows, missing)
    while not census.finished:
        plan = census.taught(plan)
        census = fold(frame, partial(Census.of, for_workers(plan)), Census.merge)
    spec, source = census.spec(plan), Source(data.copy(), census.fingerprint, AlignedFrame(frame))
    _warn_of_shuffled_turns(spec, source.used)
    family = family.on([grouping.name for grouping in spec.groupings])
    censored = EvaluatedRows(census.example, spec.context).response(spec.outcome)[1] is not None
    with_rows, evidence = by_rows or censored or correlation is not None, None

    if census.lists_groups and not with_rows:
        evidence = fold(frame, partial(Evidence.of, for_workers(spec)), Evidence.merge)
        spec = evidence.checked(spec, census.n_rows)
        if (kept := _rows_to_keep(spec, evidence.n_cells, census.n_rows)) is not None:
            sample = compressed_sample(frame, spec, kept)
            _check_count(sample.nobs, census)
            return Model(spec.own_rows(census.example), sample, family, None, controls, source, True)
        with_rows = True

    spec, parts, evidence = _in_parts(source.used, spec, census, evidence, with_rows)
    example = spec.own_rows(census.example)
    return PartedModel(example, parts, evidence.n_censored, family, correlation, controls, source)


def _check_supported(plan: Plan) -> None:
    if not plan.side.bars and plan.series is INNERMOST:
        raise ModelError(
            "The correlation needs to know which rows belong together, and there is no random term. Name "
            'their column with group=, as in group="Patient".'
        )
    if not plan.side.bars and plan.series is None:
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


def _check_count(n_rows: int, census: Census) -> None:
    if n_rows != census.n_rows:
        raise DataError(
            "The Dask frame gave different rows each time that it was read. "
            "Call its persist() first, or write it to Parquet and read that."
        )


def _rows_to_keep(spec: Spec, n_cells: float, n_rows: int) -> float | None:
    """A bound on the rows of the compressed sample; None if the dispersion would keep most of them."""
    n_groups = spec.groupings[0].n_levels
    kept = min(max(n_cells, n_groups) * triangle_width(spec), n_rows)
    return None if n_cells > _FEW_STRATA * n_groups and 2 * kept > n_rows else kept


def _in_parts(
    frame: AlignedFrame, spec: Spec, census: Census, evidence: Evidence | None, with_rows: bool
) -> tuple[Spec, Parts, Evidence]:
    """Without `evidence`, the spec has yet to be checked. The spec that comes back knows no groups."""
    spec = spec.without_levels()
    count = 1 if census.n_rows <= _FEW_ROWS else max(_FEWEST_PARTS, -(-census.n_rows // _PART_ROWS))
    parcels = Kept(
        delivered(numbered(frame.partitions, partial(_addressed, for_workers(spec), count)), count)
    )
    found = parcels.each(partial(_Survey.of, for_workers(spec)))
    surveys = {number: survey for number, survey in enumerate(found) if survey is not None}
    _check_count(sum(survey.n_rows for survey in surveys.values()), census)
    n_levels = np.sum([survey.n_levels for survey in surveys.values()], axis=0).tolist()
    if len(n_levels) > 1:
        _check_nested(spec, parcels, n_levels[1], all(survey.nested for survey in surveys.values()))
        if n_levels[0] == n_levels[1]:
            spec, n_levels = replace(spec, own_series=None), n_levels[:1]
    if evidence is None:
        evidence = Evidence.merge([survey.evidence for survey in surveys.values()])
        first = next(iter(surveys.values())).first_level
        counted = spec.with_levels([PendingLevels(count, lambda: first) for count in n_levels])
        spec = evidence.checked(counted, census.n_rows).without_levels()

    parts = Parts(
        parcels.turned(partial(part_of, for_workers(spec)), list(surveys)),
        frame,
        census.dtypes,
        with_rows,
        count == 1,
    )
    like, censored = sample_of(spec.own_rows(census.example)), any(evidence.n_censored.values())
    parts.outline = outline_of(like, parts.each(_triangles), census.n_rows, n_levels, censored)
    return spec, parts, evidence


def _addressed(spec: Spec, count: int, partition: pd.DataFrame, number: int) -> Parcel | None:
    """Where row order is time, a row with a missing value goes too, since it takes a turn."""
    rows, groups = spec.complete_rows(partition), spec.all_groupings[0]
    if spec.time is ROW_ORDER:
        rows, in_series = (
            complete_rows(partition, list({c: 0 for g in each for v in g.variables for c in v.columns}))
            for each in (spec.all_groupings, [spec.series])
        )
        if len(rows.frame) < len(in_series.frame):
            raise DataError(
                f"some rows of a {spec.series.name} lack their {groups.name}, so their turns cannot be "
                "counted. "
                "Fill it in, or give the correlation a time column."
            )
    if not len(rows.frame):
        return None
    destinations = (group_hashes(groups, EvaluatedRows(rows.frame, spec.context)) % count).astype(np.int32)
    origin = np.full(len(destinations), number, np.int32), rows.positions
    return Parcel(partition.take(rows.positions), *origin, destinations)


@dataclass(frozen=True, eq=False)
class _Survey:
    """Of one part. It is `nested` if each series lies in one of its groups."""

    n_rows: int
    n_levels: list[int]
    first_level: pd.Index  # for the message, should it be the only one
    nested: bool
    evidence: Evidence

    @classmethod
    def of(cls, spec: Spec, parcel: Parcel | None) -> "_Survey | None":
        if parcel is None or not len((design := spec.own_rows(parcel.frame)).X):
            return None
        if isinstance(spec.time, str) and design.time is not None:
            check_times_differ(design.time, spec, design.series)
        n_levels, first = (
            [len(f.levels) for f in design.all_factors],
            design.all_factors[0].levels[:1].copy(deep=True),
        )
        return cls(
            len(design.X), n_levels, first, sample_of(design).outermost == 0, Evidence.of_design(design)
        )


def _check_nested(spec: Spec, parcels: Kept, n_series: int, within_parts: bool) -> None:
    """A series that lies in two parts was counted twice, so its labels are shuffled and counted again."""
    if within_parts and len(parcels) > 1:
        job: Callable[[Parcel | None], Parcel | None] = partial(
            _series_labels, for_workers(spec), len(parcels)
        )
        labels = delivered(parcels.lazily(job), len(parcels))
        within_parts = sum(computed([later(_count_distinct, each) for each in labels])) == n_series
    if not within_parts:
        raise ModelError(
            f"A fit to a Dask frame needs each level of {spec.series.name} to lie within one level of "
            f"{spec.groupings[0].name}, and some lie in several. Correlate the errors within "
            f"{spec.groupings[0].name}, {_IN_MEMORY}."
        )


def _series_labels(spec: Spec, count: int, parcel: Parcel | None) -> Parcel | None:
    if parcel is None:
        return None
    columns = list({c: 0 for variable in spec.series.variables for c in variable.columns})
    labels = spec.complete_rows(parcel.frame).frame[columns].drop_duplicates()
    destinations = (group_hashes(spec.series, EvaluatedRows(labels, spec.context)) % count).astype(np.int32)
    return Parcel(labels, destinations, destinations, destinations)


def _count_distinct(parcel: Parcel | None) -> int:
    return 0 if parcel is None else len(parcel.frame.drop_duplicates())


def _triangles(part: Part) -> tuple[Floats, Floats]:
    return triangles_of(part.sample)
