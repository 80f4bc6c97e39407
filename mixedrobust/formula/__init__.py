"""Formulas and tables: text and rows in, a Design out. The only code that imports formulaic."""

from mixedrobust.formula.build import build_design
from mixedrobust.formula.context import Context, caller_context
from mixedrobust.formula.design import Design
from mixedrobust.formula.frames import as_frame
from mixedrobust.formula.grouping import Factor
from mixedrobust.formula.plan import ROW_ORDER, RowOrder
from mixedrobust.formula.spec import Spec
from mixedrobust.formula.state import design_from_state, design_to_state
from mixedrobust.formula.update import update_formula

__all__ = [
    "ROW_ORDER",
    "Context",
    "Design",
    "Factor",
    "RowOrder",
    "Spec",
    "as_frame",
    "build_design",
    "caller_context",
    "design_from_state",
    "design_to_state",
    "update_formula",
]
