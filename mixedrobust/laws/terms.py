"""Named parameters, as tables report them."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any, Literal, NamedTuple

import numpy as np

from mixedrobust.arrays import Floats

# The range of a parameter decides the scale of its interval. Only a coefficient has a valid Wald test.
Kind = Literal[
    "coefficient", "real", "positive", "correlation", "probability", "df", "shape", "decay", "exponent"
]
# The table of the summary that a term belongs to.
Section = Literal["fixed", "spread", "masses", "tails", "response", "structure", "zeros"]


class Term(NamedTuple):
    name: str
    value: float
    kind: Kind
    section: Section = "spread"
    least: float = 0.0  # the lowest value that a mixing parameter may be estimated at
    # A decay is exp(−rate) over one unit of time. Inference works on the rate, which the unit only scales.
    log_rate: float = 0.0
    # A serial correlation is likewise judged at a lag that the data have.
    lags: tuple[float, float] = (1.0, 1.0)  # the shortest and a typical one in the data
    factor: str | None = None  # of the effects whose spread it describes
    column: int = 0  # for an SD or a scale, its effect's place among the factor's
    groups: int | None = None  # for a spread of the errors that only some groups have, their number

    @property
    def working(self) -> float:
        """What has a standard error in any unit of time. A decay over a long unit underflows."""
        return self.log_rate if self.kind == "decay" else self.value

    @property
    def slope(self) -> float:
        """Of the value in `working`."""
        if self.kind != "decay":
            return 1.0
        return float(-self.value * np.exp(self.log_rate)) if self.value else 0.0


def signed_power(values: Any, power: float) -> Any:
    return np.sign(values) * np.abs(values) ** power


def decay_term(name: str, log_rate: float, lags: tuple[float, float]) -> Term:
    with np.errstate(over="ignore"):
        return Term(name, float(np.exp(-np.exp(log_rate))), "decay", "structure", 0.0, float(log_rate), lags)


def spread_terms(
    matrix: Floats, columns: Sequence[str], blocks: Sequence[int], factor: str, labels: tuple[str, str]
) -> Iterator[Term]:
    """The roots of a matrix's diagonal, then its correlations within each block."""
    roots = np.sqrt(np.maximum(np.diag(matrix), 0))
    for place, (column, root) in enumerate(zip(columns, roots, strict=True)):
        yield Term(f"{labels[0]}({column}|{factor})", float(root), "positive", factor=factor, column=place)
    for end, size in zip(np.cumsum(blocks), blocks, strict=True):
        for i, j in combinations(range(end - size, end), 2):
            product = roots[i] * roots[j]
            value = matrix[i, j] / product if 0 < product < np.inf else np.nan
            if abs(value) > 1 - 1e-14:
                value = np.sign(value)
            name = f"{labels[1]}({columns[i]},{columns[j]}|{factor})"
            yield Term(name, float(value), "correlation", factor=factor)
