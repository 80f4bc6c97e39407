"""Tables from files as people save them, with a module for each format."""

from mixedrobust.io.tables.columns import FEW_LEVELS, advice_on_marks, is_text
from mixedrobust.io.tables.reading import read_numbered, read_table
from mixedrobust.io.tables.text import write_csv

__all__ = ["FEW_LEVELS", "advice_on_marks", "is_text", "read_numbered", "read_table", "write_csv"]
