"""Formulas and tables: text and rows in, a Design out. The only code that imports formulaic."""

from mixedrobust.formula.build import build_design, report_missing
from mixedrobust.formula.constraints import read_constraints
from mixedrobust.formula.context import Context, TravellingContext, caller_context
from mixedrobust.formula.design import Design
from mixedrobust.formula.expression import Expression
from mixedrobust.formula.frames import as_frame, complete_rows, is_dask_frame, listing, suggestion
from mixedrobust.formula.grouping import Factor, Grouping
from mixedrobust.formula.levels import extend, factorize
from mixedrobust.formula.limits import MAX_CELLS
from mixedrobust.formula.plan import ROW_ORDER, Plan, RowOrder, read_plan
from mixedrobust.formula.pooled.census import Census, add_fingerprints, fingerprint
from mixedrobust.formula.pooled.evidence import Evidence
from mixedrobust.formula.reference_grid import ReferenceGrid
from mixedrobust.formula.scalars import from_json, to_json
from mixedrobust.formula.spec import Spec
from mixedrobust.formula.state import design_from_state, design_to_state
from mixedrobust.formula.syntax import read_dispersion, read_model, split_sides
from mixedrobust.formula.tables.marks import is_mark, marks_among_numbers, split_limit
from mixedrobust.formula.terms import term_name
from mixedrobust.formula.tokens import quoted
from mixedrobust.formula.type_three import boolean_variables, type_three_rows
from mixedrobust.formula.update import has_dot, spell_out, update_formula

__all__ = [
    "MAX_CELLS",
    "ROW_ORDER",
    "Census",
    "Context",
    "Design",
    "Evidence",
    "Expression",
    "Factor",
    "Grouping",
    "Plan",
    "ReferenceGrid",
    "RowOrder",
    "Spec",
    "TravellingContext",
    "add_fingerprints",
    "as_frame",
    "boolean_variables",
    "build_design",
    "caller_context",
    "complete_rows",
    "design_from_state",
    "design_to_state",
    "extend",
    "factorize",
    "fingerprint",
    "from_json",
    "has_dot",
    "is_dask_frame",
    "is_mark",
    "listing",
    "marks_among_numbers",
    "quoted",
    "read_constraints",
    "read_dispersion",
    "read_model",
    "read_plan",
    "report_missing",
    "spell_out",
    "split_limit",
    "split_sides",
    "suggestion",
    "term_name",
    "to_json",
    "type_three_rows",
    "update_formula",
]
