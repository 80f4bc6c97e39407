"""Formulas and tables: text and rows in, a Design out. The only code that imports formulaic."""

from mixedrobust.formula.design.building import (
    build_design,
    check_effect_count,
    check_factors,
    check_levels,
    check_one_stratum,
    check_times,
    report_missing,
)
from mixedrobust.formula.design.clock import Clock
from mixedrobust.formula.design.design import Design, Factor, GroupingSpec, PendingLevels, Spec, group_codes
from mixedrobust.formula.design.hypotheses import (
    boolean_variables,
    read_constraints,
    type_three_rows,
    type_two_rows,
)
from mixedrobust.formula.design.matrix import Aliasing, Matrix, find_aliasing
from mixedrobust.formula.design.partitions import (
    DesignSummary,
    FrameSummary,
    LevelCounts,
    add_fingerprints,
    fingerprint,
    group_hashes,
    row_hashes,
    stacked_frames,
)
from mixedrobust.formula.design.plan import INNERMOST, ROW_ORDER, Plan, RowOrder, read_plan
from mixedrobust.formula.design.reference_grid import ColumnSummaries, Combinations, ReferenceGrid
from mixedrobust.formula.design.response_transform import LeftSide, ResponseTransform, TransformError
from mixedrobust.formula.design.saving import design_from_state, design_to_state
from mixedrobust.formula.expressions.censoring import ResponseBounds
from mixedrobust.formula.expressions.evaluation import Context, TravellingContext, caller_context
from mixedrobust.formula.expressions.variables import EvaluatedRows
from mixedrobust.formula.limits import MAX_CELLS
from mixedrobust.formula.syntax.dots import has_dot, spell_out, update_formula
from mixedrobust.formula.syntax.expression import Expression, quoted
from mixedrobust.formula.syntax.grammar import (
    no_random_term,
    read_dispersion,
    read_model,
    split_sides,
    term_name,
)
from mixedrobust.formula.tables.chronology import warn_of_alphabetical_times
from mixedrobust.formula.tables.columns import kind_of, plain
from mixedrobust.formula.tables.conversion import Snapshot, as_frame, is_dask_frame
from mixedrobust.formula.tables.frames import UnknownColumnError, complete_rows, listing, suggestion
from mixedrobust.formula.tables.levels import extend, factorize
from mixedrobust.formula.tables.marks import is_mark, marks_among_numbers, split_limit
from mixedrobust.formula.tables.store import from_json, to_json

__all__ = [
    "INNERMOST",
    "MAX_CELLS",
    "ROW_ORDER",
    "Aliasing",
    "Clock",
    "ColumnSummaries",
    "Combinations",
    "Context",
    "Design",
    "DesignSummary",
    "EvaluatedRows",
    "Expression",
    "Factor",
    "FrameSummary",
    "GroupingSpec",
    "LeftSide",
    "LevelCounts",
    "Matrix",
    "PendingLevels",
    "Plan",
    "ReferenceGrid",
    "ResponseBounds",
    "ResponseTransform",
    "RowOrder",
    "Snapshot",
    "Spec",
    "TransformError",
    "TravellingContext",
    "UnknownColumnError",
    "add_fingerprints",
    "as_frame",
    "boolean_variables",
    "build_design",
    "caller_context",
    "check_effect_count",
    "check_factors",
    "check_levels",
    "check_one_stratum",
    "check_times",
    "complete_rows",
    "design_from_state",
    "design_to_state",
    "extend",
    "factorize",
    "find_aliasing",
    "fingerprint",
    "from_json",
    "group_codes",
    "group_hashes",
    "has_dot",
    "is_dask_frame",
    "is_mark",
    "kind_of",
    "listing",
    "marks_among_numbers",
    "no_random_term",
    "plain",
    "quoted",
    "read_constraints",
    "read_dispersion",
    "read_model",
    "read_plan",
    "report_missing",
    "row_hashes",
    "spell_out",
    "split_limit",
    "split_sides",
    "stacked_frames",
    "suggestion",
    "term_name",
    "to_json",
    "type_three_rows",
    "type_two_rows",
    "update_formula",
    "warn_of_alphabetical_times",
]
