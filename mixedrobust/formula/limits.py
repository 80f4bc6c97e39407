"""Limits far above real use, checked before anything of that size is made."""

from mixedrobust.errors import FormulaError, ModelError

MAX_LENGTH = 20_000
MAX_NESTING = 30
MAX_EXPANSION = 20_000
MAX_ORDER = 8
MAX_BASIS = 100
MAX_COLUMNS = 2_000
MAX_CELLS = 500_000_000
MAX_EFFECTS = 50
MAX_RANDOM_TERMS = 100


def check_size(what: str, n_rows: int, n_columns: int) -> None:
    """Refuse a matrix that is too wide or too large; `what` is the cause of its width."""
    if n_columns > MAX_COLUMNS:
        limit = f"{MAX_COLUMNS:,} columns"
    elif n_rows * n_columns > MAX_CELLS:
        limit = f"{MAX_CELLS:,} numbers in a matrix"
    else:
        return
    raise ModelError(
        f"With {what} the design has {n_columns:,} columns of {n_rows:,} rows, and the limit is {limit}. "
        "An id belongs after a bar, as in (1|id), and numbers stored as text must be converted."
    )


def whole_number(value: object, argument: str, least: int = 1) -> int:
    """An argument that sets a cost, such as a degree, as a whole number within the limit."""
    if not isinstance(value, int | float) or not least <= value <= MAX_BASIS or value != int(value):
        raise FormulaError(f"{argument} must be a whole number from {least} to {MAX_BASIS}")
    return int(value)
