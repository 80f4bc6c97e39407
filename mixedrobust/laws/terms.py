"""Named parameters, as tables report them."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np

from mixedrobust.arrays import Floats

# The range of a parameter decides the scale of its interval. Only a coefficient has a valid Wald test.
Kind = Literal["coefficient", "real", "positive", "correlation", "probability", "df", "shape"]
# The table of the summary that a term belongs to.
Section = Literal["fixed", "spread", "masses", "tails", "structure"]


class Term(NamedTuple):
    name: str
    value: float
    kind: Kind
    section: Section = "spread"
    least: float = 0.0  # the lowest value that a df may be estimated at


def spread_terms(
    matrix: Floats, columns: Sequence[str], blocks: Sequence[int], factor: str, labels: tuple[str, str]
) -> Iterator[Term]:
    """The roots of a matrix's diagonal, then its correlations within each block."""
    roots = np.sqrt(np.maximum(np.diag(matrix), 0))
    for column, root in zip(columns, roots, strict=True):
        yield Term(f"{labels[0]}({column}|{factor})", float(root), "positive")
    for end, size in zip(np.cumsum(blocks), blocks, strict=True):
        for i, j in combinations(range(end - size, end), 2):
            product = roots[i] * roots[j]
            value = matrix[i, j] / product if 0 < product < np.inf else np.nan
            if abs(value) > 1 - 1e-14:
                value = np.sign(value)
            yield Term(f"{labels[1]}({columns[i]},{columns[j]}|{factor})", float(value), "correlation")
